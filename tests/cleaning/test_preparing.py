import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.cleaning.prepare import prepare_quotes
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, PartialMarket
from otlsv_cli.market.quotes import Quotes

VOLS = "maturity,strike,type,implied_vol\n"
BUTTERFLY = VOLS + "1,95,call,0.2\n1,100,call,0.25\n1,105,call,0.2\n"
FLAT = {"spot": 100, "rate": 0, "dividend": 0}


def row(strike, side, maturity=1.0, **values):
    blank = dict.fromkeys(("vol", "price", "bid", "ask"), np.nan)
    return blank | values | {"maturity": maturity, "strike": strike, "is_call": side == "call"}


def quoted(strike, side, vol=0.2, half_spread=0.02):
    k = np.log(strike / 100)
    mid = 100 * float(black.otm_price(k, 1.0, vol) + black.intrinsic(k, side == "call"))
    return row(strike, side, bid=mid - half_spread, ask=mid + half_spread)


def prepare(*rows, spot=100.0, rate=0.0, dividend=0.0, **facts):
    columns = {name: np.array([r[name] for r in rows]) for name in rows[0]}
    quotes = replace(Quotes("q.csv", np.arange(len(rows)) + 2, **columns), **facts)
    curves = (None if value is None else Curve.flat(value) for value in (rate, dividend))
    return prepare_quotes(quotes, PartialMarket(spot, *curves))


@pytest.mark.parametrize("dividend", [0.0, None])
def test_a_call_below_its_bound_is_dropped_and_the_rest_goes_on(dividend):
    rows = row(2600, "call", 133 / 252, price=1529.75), row(4100, "call", 133 / 252, price=200)
    prepared = prepare(*rows, spot=4127.83, rate=0.01, dividend=dividend)
    assert "below its lower bound of 1541.516" in prepared.reasons[0]
    assert prepared.kept.tolist() == [False, True]
    with_dividend = prepare(*rows, spot=4127.83, rate=0.01, dividend=0.015)
    assert with_dividend.targets.vol[0] == pytest.approx(0.392366, abs=1e-6)


def test_a_premium_in_coin():
    put = row(14000, "put", 0.25, price=0.45224846)
    facts = {"in_coin": True, "forward": np.array([10000.0])}
    prepared = prepare(put, spot=None, rate=None, dividend=None, **facts)
    assert prepared.targets.vol[0] == pytest.approx(0.8, abs=1e-6)
    assert prepared.values.price[0] == pytest.approx(4522.4846)


def test_a_vol_gives_its_price_and_an_untyped_one_its_cheaper_side():
    rows = row(100, "call", vol=0.3), row(120, "put", vol=0.3)
    assert prepare(*rows, rate=0.02, dividend=0.01).values.price[0] == pytest.approx(12.245201)
    assert prepare(*rows, rate=0.02, typed=False).quotes.is_call.tolist() == [False, True]


def test_bid_and_ask_come_first_and_become_an_interval_of_vols():
    targets = prepare(row(100, "call", bid=7.965567, ask=11.923538, price=3, vol=0.9)).targets
    assert [*targets.low, *targets.high] == pytest.approx([0.2, 0.3], abs=1e-6)


def test_a_price_comes_before_a_vol_with_a_warning():
    prepared = prepare(row(100, "call", vol=0.5, price=7.965567))
    assert prepared.targets.vol[0] == pytest.approx(0.2)
    assert "more than one value" in prepared.warnings[0]


def test_spellings_of_one_maturity_are_merged():
    rows = row(100, "call", 1 / 12, vol=0.2), row(101, "call", 0.083333333333, vol=0.2)
    assert len(prepare(*rows).targets.smiles()) == 1


@pytest.mark.parametrize(
    ("unusable", "reason"),
    [
        (row(100, "call", 0.0, vol=0.2), "expired"),
        (row(100, "call", -1.0, price=5), "expired"),
        (row(100, "call"), "no value"),
        (row(100, "call", ask=8), "zero bid"),
        (row(100, "call", bid=0, ask=8), "zero bid"),
        (row(100, "call", bid=8), "no ask"),
        (row(100, "call", bid=8, ask=0), "no ask"),
        (row(100, "call", bid=9, ask=8), "crossed"),
        (row(100, "call", vol=-0.2), "out of bounds"),
        (row(100, "put", price=-1), "out of bounds"),
        (row(80, "call", bid=18, ask=19), "lower bound of 20"),
        (row(100, "call", price=101), "upper bound of 100"),
        (row(80, "call", bid=19, ask=23), "swamped"),
        (row(150, "call", price=0), "no time value"),
        (row(200, "call", 1 / 365, vol=0.2), "no time value"),
        (row(230, "call", vol=0.2), "vanishing vega: the strike is 4.16 standard"),
    ],
)
def test_an_unusable_row_is_dropped_with_its_reason(unusable, reason):
    prepared = prepare(unusable, row(90, "put", vol=0.2))
    assert reason in prepared.reasons[0]
    assert prepared.kept.tolist() == [False, True]
    assert "dropped 1 of 2" in prepared.warnings[-1]


def test_a_vendors_vol_and_last_price_rescue_no_row():
    extras = {"vol": 0.2, "price": 5.0}
    prepared = prepare(quoted(100, "call") | extras, row(110, "call", **extras))
    assert prepared.reasons[1].startswith("no quote")


def test_a_chain_of_zeros_is_refused_with_its_counts():
    rows = [row(100, "call", maturity, bid=0, ask=0, vol=0.2) for maturity in (0.0, 1.0, 2.0)]
    with pytest.raises(InputError, match=r"no usable quotes \(2 zero bid, 1 expired\)"):
        prepare(*rows, spot=None, rate=None, dividend=None)


def test_duplicates_keep_out_of_the_money_then_the_main_root_then_the_tighter():
    rows = [quoted(90, "call", half_spread=0.01), quoted(90, "put", half_spread=0.1)]
    rows += [quoted(90, "put", half_spread=0.05), quoted(90, "put", half_spread=0.01)]
    assert np.flatnonzero(prepare(*rows).kept).tolist() == [3]
    assert np.flatnonzero(prepare(*rows, series=("A", "A", "A", "B")).kept).tolist() == [2]


@pytest.mark.parametrize(("vol", "kept"), [(0.2, True), (0.21, False)])
def test_a_second_root_fills_in_strikes_unless_it_clashes(vol, kept):
    rows = [quoted(102, "call", vol), *(quoted(strike, "call") for strike in (101, 103, 105))]
    prepared = prepare(*rows, series=("PM", "AM", "AM", "AM"))
    assert (prepared.kept.tolist(), prepared.arbitrage) == ([kept, True, True, True], ())


@pytest.mark.parametrize("side", ["put", "call"])
@pytest.mark.parametrize(("vol", "is_stale"), [(0.2, False), (0.3, True), (0.14, True)])
def test_a_stale_quote_in_the_money_is_dropped_and_moves_no_other(side, vol, is_stale):
    smile = [quoted(strike, side if strike < 100 else "call") for strike in range(70, 135, 5)]
    prepared = prepare(quoted(87, "call", vol), *smile)
    assert prepared.reasons[0].startswith("stale") == is_stale
    assert prepared.reasons[1:] == ("",) * len(smile)


def test_a_butterfly_is_repaired_named_and_judged_as_given(otlsv, write_config):
    config = write_config(BUTTERFLY, market=FLAT)
    result = otlsv("calibrate", config, "--json")
    summary = json.loads(result.stdout)
    left, body, right = csv.DictReader(Path("out.errors.csv").read_text().splitlines())
    assert (result.exit_code, summary["status"], summary["quotes_repaired"]) == (0, "best_fit", 1)
    assert (left["status"], body["status"], body["market_vol"]) == ("fitted", "repaired", "0.25")
    assert float(body["error_bp"]) < -400
    assert max(abs(float(wing["error_bp"])) for wing in (left, right)) < 1
    for text in (body["reason"], result.stderr):
        assert "butterfly priced at -3.470155 on lines 2, 3, 4" in text


def test_strict_refuses_a_repair_that_misses_a_quote(otlsv, write_config, solver_returns):
    solver_returns(converged=False)
    result = otlsv("calibrate", write_config(BUTTERFLY, market=FLAT), "--strict", "--json")
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (3, "best_fit")
    assert not Path("out.npz").exists()


def test_the_share_inside_the_spread_grants_no_tolerance(otlsv, write_config, solver_returns):
    solver_returns(miss_bp=0.5)
    table = "maturity,strike,type,bid,ask\n1,100,call,7.9,8.1\n1,110,call,4.2999,4.3001\n"
    summary = json.loads(otlsv("calibrate", write_config(table, market=FLAT), "--json").stdout)
    assert (summary["status"], summary["share_inside_spread"]) == ("calibrated", 0.5)


def test_check_shows_the_forwards_drops_and_repairs_and_writes_nothing(otlsv, write_config):
    config = write_config(BUTTERFLY + "0,100,put,0.2\n", market=FLAT | {"rate": 0.01})
    text, report = otlsv("check", config), json.loads(otlsv("check", config, "--json").stdout)
    assert text.exit_code == 0
    for words in ("101.005", "1 expired; the first is line 5", "line 3 (100 call): moved by"):
        assert words in text.stdout
    assert report["maturities"][0]["forward"] == pytest.approx(100 * np.exp(0.01))
    assert report["arbitrage"][0]["lines"] == [2, 3, 4]
    assert (report["quotes_kept"], report["dropped_by_reason"]) == (3, {"expired": 1})
    assert sorted(path.name for path in Path().iterdir()) == ["config.yaml", "quotes.csv"]


def test_checking_clean_quotes_loads_no_solver(repository):
    config = repository / "configs/eurusd_2012-08-23.yaml"
    command = [sys.executable, "-X", "importtime", "-m", "otlsv_cli", "check", config]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "50 of 50 quotes kept" in result.stdout
    assert not imported & {"numba", "scipy.optimize"}
