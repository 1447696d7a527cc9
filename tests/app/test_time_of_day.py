"""A time stamp means to every command what it meant in the quotes."""

import json
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli.api.calibrate import load_job

CUT, LATER_CUT = "2027-03-05 10:00 EST", "2027-04-05 10:00 EST"
QUOTES = "date,expiry,strike,implied_vol\n" + "".join(
    f"2027-03-05 06:00 EST,{expiry},{strike},0.1\n"
    for expiry, strikes in ((CUT, (1.098, 1.1, 1.102)), (LATER_CUT, (1.07, 1.1, 1.13)))
    for strike in strikes
)
CONFIG = "quotes: q.csv\nmarket: {spot: 1.1, rate: 0, dividend: 0}\nmixing: 0\n"
HOUR = 1 / 24 / 365
BLACK_PRICE = 0.00093774  # at the money, with four hours to run


def write_inputs(folder, more=""):
    (folder / "q.csv").write_text(QUOTES)
    (folder / "c.yaml").write_text(CONFIG + more)
    return folder / "c.yaml"


@pytest.fixture(scope="module")
def surface(otlsv, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expiry_day")
    assert otlsv("calibrate", write_inputs(folder), "--out", folder / "out.npz").exit_code == 0
    return folder / "out.npz"


def with_market(surface, change):
    arrays = dict(np.load(surface))
    settings = json.loads(arrays["settings"].item())
    change(settings["market"])
    np.savez("changed.npz", **arrays | {"settings": json.dumps(settings)})
    return "changed.npz"


def test_the_time_is_saved_in_a_version_1_file(surface):
    with np.load(surface) as arrays:
        market = json.loads(arrays["settings"].item())["market"]
        assert arrays["format_version"] == 1
    assert (market["valuation_date"], market["valuation_time"]) == ("2027-03-05", "06:00:00-05:00")


@pytest.mark.parametrize(
    "words",
    [
        ("--strike", 1.1, "--maturity", CUT),
        ("--strike", 1.1, "--maturity", "2027-03-05T15:00Z"),
        ("--trades", "book.csv"),
    ],
)
def test_a_trade_that_expires_today(otlsv, surface, words):
    Path("book.csv").write_text(f"type,strike,maturity\ncall,1.1,{CUT}\n")
    [row] = json.loads(otlsv("price", "--surface", surface, "--json", *words).stdout)
    assert row["maturity"] == pytest.approx(4 * HOUR, rel=1e-12)
    assert row["price"] == pytest.approx(BLACK_PRICE, rel=1e-4)


def test_a_trade_that_expired_earlier_today_is_worth_its_payoff(otlsv, surface):
    Path("book.csv").write_text("type,strike,maturity\ncall,1.1,2027-03-05 05:00 EST\n")
    result = otlsv("price", "--surface", surface, "--trades", "book.csv")
    assert result.exit_code == 0
    assert "expired" in result.stdout
    assert "no history has today's fixing" in result.stderr


@pytest.mark.parametrize(
    "exotics", ["touches.csv", f"[{{product: no_touch, upper: 1.11, price: 0.9, maturity: {CUT}}}]"]
)
def test_an_exotic_that_expires_today(tmp_path, exotics):
    Path("touches.csv").write_text(f"product,upper,price,maturity\nno_touch,1.11,0.9,{CUT}\n")
    [exotic] = load_job(write_inputs(tmp_path, f"exotics: {exotics}\n")).exotics
    assert exotic.trade.maturity == pytest.approx(4 * HOUR, rel=1e-12)


@pytest.mark.parametrize(
    ("maturities", "hours"),
    [
        (f"{CUT},1d", [4, 24]),
        ("2027-03-05 16:00:00+01:00", [4]),
        ("2027-03-05 10:00:2027-03-06 10:00:12h", [4, 16, 28]),
    ],
)
def test_an_export_lists_time_stamps(otlsv, surface, maturities, hours):
    words = "--what", "implied-vol", "--strikes", 1.1, "--maturities", maturities
    assert otlsv("export", surface, *words, "--out", "t.csv").exit_code == 0
    table = np.genfromtxt("t.csv", delimiter=",", names=True, ndmin=1)
    assert table["maturity"] / HOUR == pytest.approx(hours)
    assert table["call"][0] == pytest.approx(BLACK_PRICE, rel=1e-4)


def test_a_file_with_no_time_counts_whole_days(otlsv, surface):
    path = with_market(surface, lambda market: market.pop("valuation_time"))
    result = otlsv("price", "--surface", path, "--json", "--strike", 1.1, "--maturity", LATER_CUT)
    assert json.loads(result.stdout)[0]["maturity"] == 31 / 365


@pytest.mark.parametrize("clock", ["teatime", 6])
def test_a_damaged_time_is_refused(otlsv, surface, clock):
    path = with_market(surface, lambda market: market.update(valuation_time=clock))
    result = otlsv("price", "--surface", path)
    assert (result.exit_code, "settings is damaged" in result.stderr) == (2, True)


def test_plain_dates_on_a_surface_that_ends_at_an_open(otlsv, repository):
    config = repository / "tests/faults/am_pm.yaml"
    assert otlsv("calibrate", config, "--out", "spx.npz").exit_code == 0
    days = ("2027-03-18", "2027-03-19 09:30 ET", "2027-03-19", "2027-04-16")
    Path("book.csv").write_text(
        "type,strike,maturity\n" + "".join(f"call,5000,{d}\n" for d in days)
    )
    rows = json.loads(
        otlsv("price", "--surface", "spx.npz", "--json", "--trades", "book.csv").stdout
    )
    assert [row["maturity"] / HOUR for row in rows] == pytest.approx([6, 23.5, 30, 695.5])
    assert [row["implied_vol"] for row in rows] == pytest.approx([0.2] * 4, abs=1e-3)
