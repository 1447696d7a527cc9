"""A reading is checked against the rest of its file, and a heading is read whole."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.dates.calendars import index_settles_at_the_open, trading_day
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes

HERE = Path(__file__).parent
TODAY = {"valuation_date": "2027-03-03"}
MARKET = {"spot": 100, "rate": 0.03, "dividend": 0.01}
FX = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "smile"}


def config(text, market=MARKET, **options):
    Path("q.csv").write_text(text, encoding="utf-8")
    return {"quotes": {"file": "q.csv", **options}, "market": market}


def read(text, market=MARKET, **options):
    return read_quotes(load_config(config(text, market, **options)))


@pytest.mark.parametrize(
    ("name", "count", "days", "vol"),
    [
        ("business_days", 40, [16, 44, 107, 198], 0.3),
        ("contract_codes", 40, [16, 44, 107, 198], 0.3),
        ("sheet_per_expiry", 72, [17, 48, 77, 230], 0.24),
        ("monitor_french", 30, [16, 44, 107], 0.2),
        ("chinese_types", 12, [44, 107], 0.2),
        ("empty_days_column", 6, [107, 289], 0.301),
    ],
)
def test_layouts(name, count, days, vol):
    prepared = load_job(HERE / f"{name}.yaml").prepared
    assert len(prepared.quotes) == count
    assert np.unique(365 * prepared.targets.maturity) == pytest.approx(days)
    assert np.median(prepared.targets.vol) == pytest.approx(vol, abs=1e-3)


def counted(first, second, heading="due"):
    return f"days,{heading},strike,iv\n{first},2027-03-19,100,0.2\n{second},2027-06-18,100,0.2\n"


def test_counts_are_compared_with_the_dates_beside_them():
    assert not read(counted(16, 107), TODAY).warnings
    assert not read(counted(14, 105), TODAY).warnings  # the dates are those of delivery
    assert 365 * read(counted(12, 74), TODAY).maturity == pytest.approx([16, 107])
    assert "disagree with the dates under due" in read(counted(30, 200), TODAY).warnings[0]
    assert not read(counted(30, 200), TODAY, columns={"ignore": "due"}).warnings


def test_counts_are_compared_by_their_steps_if_there_is_no_valuation_date():
    with pytest.raises(InputError, match=r"business days.*market\.valuation_date"):
        read(counted(12, 74, "expiry"))
    in_years_of_250 = "expiry,T,strike,iv\n2027-03-08,0.012,100,0.2\n2027-03-12,0.028,100,0.2\n"
    assert "market.valuation_date" in read(in_years_of_250).warnings[0]


def test_any_words_can_stand_for_call_and_put():
    text = "maturity,strike,flag,iv\n1,100,1,0.2\n1,90,0,0.2\n"
    quotes = read(text, type_labels={"call": 1, "put": [0]})
    assert (quotes.is_call.tolist(), quotes.maturity.tolist()) == ([True, False], [1, 1])
    with pytest.raises(InputError, match="type_labels"):
        read(text.replace("flag", "type"))


def test_a_future_among_symbols_is_left_out():
    text = "instrument_name,strike,iv\nBTC-PERPETUAL,,0\nBTC-25JUN27-90000-C,90000,0.5\n"
    quotes = read(text, TODAY)
    assert len(quotes) == 1
    assert "as futures do" in quotes.warnings[0]


def test_the_repeat_of_an_outlier_takes_its_place():
    prepared = load_job(HERE / "duplicate_of_outlier.yaml").prepared
    kept = set(prepared.quotes.line[prepared.kept].tolist())
    assert (4 in kept, 15 in kept, len(kept)) == (False, True, 22)


def test_a_holiday_moves_a_monthly_to_the_thursday():
    assert index_settles_at_the_open("SPX", date(2026, 6, 18))  # before Juneteenth
    assert index_settles_at_the_open("SPX", date(2025, 4, 17))  # before Good Friday
    assert not index_settles_at_the_open("SPX", date(2026, 7, 16))
    assert trading_day(date(2014, 4, 19)) == date(2014, 4, 17)


def tree(strikes, years, sign, *, american, steps=100):
    """Cox, Ross and Rubinstein's prices at a spot of 100, a vol of 35% and a rate of 4.5%."""
    up, growth = np.exp(0.35 * (years / steps) ** 0.5), np.exp(0.045 * years / steps)
    p = (growth - 1 / up) / (up - 1 / up)

    def gain(n):
        return sign * (100 * up ** np.arange(-n, n + 1, 2) - strikes[:, None])

    value = np.maximum(gain(steps), 0)
    for n in reversed(range(steps)):
        value = (p * value[:, 1:] + (1 - p) * value[:, :-1]) / growth
        value = np.maximum(value, gain(n)) if american else value
    return value[:, 0]


@pytest.mark.parametrize("american", [True, False])
@pytest.mark.parametrize("width", [0.3, 1.5])
def test_an_american_chain_with_wide_spreads_names_the_key(american, width):
    noise, strikes = np.random.default_rng(0), np.arange(70.0, 141, 5)
    rows = ["maturity,strike,type,bid,ask"]
    for years in (0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.25, 0.35, 0.5, 0.75, 1, 1.5):
        for sign, side in ((1, "call"), (-1, "put")):
            prices = tree(strikes, years, sign, american=american)
            half = np.minimum(width, 0.02 + 0.1 * prices)
            mids = prices + half * noise.uniform(-0.2, 0.2, len(prices))
            rows += [
                f"{years},{k},{side},{max(mid - h, 0):.2f},{mid + h:.2f}"
                for k, mid, h in zip(strikes, mids, half, strict=True)
            ]
    warnings = load_job(config("\n".join(rows), {"spot": 100})).prepared.warnings
    assert any("quotes.exercise" in warning for warning in warnings) == american


def test_an_implausible_yield_names_its_causes():
    text = "maturity,strike,iv,forward\n0.5,100,0.2,104\n1,100,0.2,108.3\n"
    [warning] = load_job(config(text, {"spot": 100, "rate": 0.03})).prepared.warnings
    assert "yield of -5.0%" in warning
    assert not load_job(config(text, {"spot": 100, "rate": 0.08})).prepared.warnings


@pytest.mark.parametrize(("forward", "gap"), [(102.02, 0.0), (107.39, -0.05)])
def test_forwards_far_from_the_files_are_named_under_the_status(
    otlsv, write_config, solver_returns, forward, gap
):
    solver_returns()
    path = write_config(f"maturity,strike,iv,forward\n1,100,0.2,{forward}\n")
    assert ("up to 5.0% below" in otlsv("calibrate", path).stdout) == bool(gap)
    summary = json.loads(otlsv("calibrate", path, "--json").stdout)
    assert summary["forward_gap"] == pytest.approx(gap, abs=1e-4)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("maturity,strike (delta),iv", "delta"),
        ("maturity,strike,price (pips)", "pips"),
        ("maturity,strike,price (%)", "%"),
        ("maturity,strike,IV (daily)", "daily"),
        ("tenor (hours),strike,iv", "hours"),
    ],
)
def test_a_needed_column_with_unknown_words_is_refused_until_it_is_named(header, words):
    text = f"{header}\n0.5,100,0.2\n"
    with pytest.raises(InputError, match=f"'{words}' may change") as error:
        read(text, type="call")
    key = str(error.value).split("quotes.columns.")[1].split(".")[0]
    [heading] = [heading for heading in header.split(",") if "(" in heading]
    assert len(read(text, type="call", columns={key: heading})) == 1


def test_other_columns_with_unknown_words_are_not_read():
    quotes = read("maturity,strike (delta),strike,iv,forward (points)\n0.5,25,100,0.2,12\n")
    assert (quotes.strike[0], quotes.forward) == (100, None)
    assert "forward (points) is not read" in quotes.warnings[0]
    with pytest.raises(InputError, match="'delta' in the corner"):
        read("Strike (delta),1m,3m\n25,0.2,0.21\n50,0.2,0.21\n")


def test_units_with_a_certain_meaning_are_converted():
    quotes = read("tenor (weeks),Strike (USD),IV (% p.a.),rate (bp)\n2,100,20,15\n", {})
    assert (365 * quotes.maturity[0], quotes.vol[0]) == pytest.approx((14, 0.2))
    assert quotes.rate[0] == pytest.approx(0.0015)
    matrix = read("Tenor (weeks),90,100\n2,0.2,0.21\n")
    assert 365 * matrix.maturity == pytest.approx([14, 14])
    dated = read("Expiry (dd/mm/yyyy),strike,iv\n04/05/2027,100,0.2\n", TODAY)
    assert 365 * dated.maturity[0] == pytest.approx(62)
    text = "date (UTC),expiry (EST),strike,iv\n2027-03-03 15:00,2027-03-03 16:00,100,0.2\n"
    assert 365 * 24 * read(text).maturity[0] == pytest.approx(6)


def test_the_headings_of_an_fx_table_are_read_whole():
    table = "Tenor ({}),ATM{},25RR,25BF\n2.5,10,-1,0.3\n"
    assert 365 * read(table.format("weeks", ""), fx=FX).maturity[0] == pytest.approx(17.5)
    for words in (("hours", ""), ("years", " (daily)")):
        with pytest.raises(InputError):
            read(table.format(*words), fx=FX)
