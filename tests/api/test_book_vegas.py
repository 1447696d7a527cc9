"""Vegas of simulated trades against closed forms and the PDE, and their errors and sums."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import Trade, book_vegas, calibrate, quote_vegas
from otlsv_cli.market import black

pytestmark = pytest.mark.filterwarnings("ignore:the error of a vega", "ignore:the book's vegas")
VOL, RATE = 0.2, 0.04
ASIAN = Trade(product="asian", strike=100, maturity=1, fixings=4)


def calibrated(folder, skew, settings):
    rows = [f"{t},{100 + d},{VOL - skew * d}" for t in (0.5, 1.0) for d in (-12, 0, 12)]
    (folder / "quotes.csv").write_text("\n".join(["maturity,strike,vol", *rows]))
    (folder / "config.yaml").write_text(f"quotes: quotes.csv\n{settings}\n")
    calibrate(folder / "config.yaml").save(folder / "surface.npz")
    return folder / "surface.npz"


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    market = f"market: {{spot: 100, rate: {RATE}, dividend: {RATE}}}"
    return calibrated(tmp_path_factory.mktemp("flat"), 0.0, f"{market}\nmixing: 0")


def test_a_begun_asian_that_is_paid_late_has_its_share_of_blacks_vega(flat):
    terms = {"maturity": 0.5, "fixings": 1, "past_fixings": 3, "past_average": 96, "payment": 1}
    found = book_vegas(flat, [replace(ASIAN, **terms)]).per_unit  # a quarter of the call at 112
    own = 0.25 * math.exp(-RATE) * black.vega(math.log(1.12), 0.5, VOL)
    miss = np.abs(found.by_quote[0] - own * np.eye(6)[2])
    assert np.all(miss <= found.by_quote_error[0] + 0.002 * own)
    assert found.by_quote_error.max() < 0.05 * own


def test_a_simulated_european_has_the_pdes_vegas_with_cash_and_a_coupling(tmp_path):
    market = "market: {spot: 100, rate: 0.04, dividend: 0, cash_dividends: [{ex: 0.3, amount: 8}]}"
    heston = "heston: {kappa: 1.5, theta: 0.04, xi: 0.4, eta_bar: -0.6, v0: 0.04}"
    surface = calibrated(tmp_path, 0.002, f"{market}\n{heston}\nmodel: classical")
    terms = {"strike": 95, "maturity": 0.8}
    found = book_vegas(surface, [Trade(**terms), replace(ASIAN, fixings=1, **terms)]).per_unit
    solved, simulated = found.by_quote
    assert np.all(np.abs(simulated - solved) <= found.by_quote_error.sum(axis=0))
    assert found.by_quote_error.max() < 0.05 * solved.max()


def test_vegas_by_pde_do_not_depend_on_the_threads(flat, monkeypatch):
    trades = [Trade(product="knock_out", strike=100, upper=up, maturity=0.7) for up in (120, 135)]
    found = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        vegas = book_vegas(flat, trades).per_unit
        found.append([vegas.by_quote, vegas.by_quote_error])
    np.testing.assert_array_equal(*found)


def test_the_errors_are_three_times_the_spread_over_seeds(flat):
    runs = [book_vegas(flat, [ASIAN], paths=1024, seed=seed).book for seed in range(8)]
    spread = np.std([run.by_quote for run in runs], axis=0, ddof=1)
    stated = np.mean([run.by_quote_error for run in runs], axis=0)
    assert np.mean(stated / spread) == pytest.approx(3, rel=0.35)


def test_sums_follow_notionals_and_sides_and_a_hedge_cancels_its_errors(flat):
    put = Trade(type="put", strike=88, maturity=0.5, notional=10, side="sell")
    pair = [replace(ASIAN, notional=5), replace(ASIAN, notional=5, side="sell")]
    found = book_vegas(flat, [*pair, put], paths=1024)
    own = -10 * math.exp(-RATE / 2) * black.vega(math.log(0.88), 0.5, VOL)
    assert list(found.maturities) == [0.5, 1.0]
    assert found.book.by_maturity == pytest.approx([own, 0], abs=-0.005 * own)
    assert found.book.total == pytest.approx(own, rel=0.005)
    assert found.book.by_quote_error == pytest.approx(10 * found.per_unit.by_quote_error[2])
    assert quote_vegas(flat, pair[:1], paths=1024)[0] == pytest.approx(found.per_unit.by_quote[0])


def test_the_command_writes_the_sums_and_says_what_they_assume(otlsv, flat):
    Path("book.csv").write_text(
        "id,product,type,strike,maturity,fixings,notional,side\n"
        "call,european,call,100,1,,200,sell\n"
        "swap,volatility_swap,,,1,4,,\n"
        "late,european,call,100,9,,1,buy\n"
    )
    command = ("price", "--surface", flat, "--trades", "book.csv", "--paths", 4096)
    result = otlsv(*command, "--vega-sums", "sums.csv")
    assert result.exit_code == 2
    assert "book's vega" in result.stdout
    for note in ("vegas leave out the trades", "undiscounted: swap", "vegas count one unit"):
        assert note in result.stderr
    rows = list(csv.DictReader(Path("sums.csv").read_text().split()))
    sums = {(row["sum"], row["id"]): float(row["vega"]) for row in rows if "total" in row["sum"]}
    call = -200 * math.exp(-RATE) * black.vega(0.0, 1.0, VOL)
    swap = 0.01 * math.gamma(2.5) / math.sqrt(2)  # the mean of chi with four degrees, over 2
    assert sums["trade_total", "call"] == pytest.approx(call, rel=0.005)
    assert sums["trade_total", "swap"] == pytest.approx(swap, rel=0.1)
    for kind, count in (("book_quote", 6), ("book_maturity", 2), ("trade_maturity", 4)):
        parts = [float(row["vega"]) for row in rows if row["sum"] == kind]
        assert (len(parts), sum(parts)) == (count, pytest.approx(sums["book_total", ""]))
    twice = otlsv(*command, "--vega-sums", "v.csv", "--quote-vegas", "v.csv")
    assert "--quote-vegas and --vega-sums both name v.csv" in twice.stderr
