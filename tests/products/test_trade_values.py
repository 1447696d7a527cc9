"""`Trade` takes NumPy's numbers, and every way of writing a time that the command line does."""

import csv
import json
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from otlsv_cli import InputError, Trade, calibrate, load_surface, price

MARKET = {"spot": 1.1, "rate": 0.05, "dividend": 0.02, "valuation_date": "2026-03-13"}
QUOTES = "maturity,strike,implied_vol\n1m,1.1,0.2\n1y,1.1,0.2\n"
CALL = {"type": "call", "strike": 1.1}
ASIAN = CALL | {"product": "asian"}
TOUCH = {"product": "no_touch", "lower": 0.9, "upper": 1.3}
TERMS = [
    CALL | {"maturity": "6m"},
    CALL | {"maturity": "2026-09-15", "payment": "2026-09-17"},  # the pair's delivery date
    CALL | {"maturity": 0.5, "payment": "9m"},
    CALL | {"product": "forward_start", "start": "2026-03-13", "maturity": "3m"},
    TOUCH | {"maturity": "6m", "monitoring": "weekly"},
    TOUCH | {"maturity": "6m", "window_start": "2026-01-05", "window_end": "3m"},
    ASIAN | {"maturity": "2026-08-03", "fixings": "monthly"},
    ASIAN | {"maturity": "6m", "dates": "0.1;2026-06-15;6m"},
    ASIAN | {"maturity": "6m", "dates": "2026-02-13;3m;6m", "past_fixings": 1, "past_average": 1.0},
    {
        "product": "volatility_swap",
        "maturity": "3m",
        "fixings": 3,
        "elapsed": "2m",
        "accrued": 0.01,
    },
]


@pytest.mark.parametrize("pair", [{}, {"pair": "EURUSD"}], ids=["no pair", "pair"])
def test_flags_a_file_and_python_give_the_same_price(otlsv, write_config, pair):
    assert otlsv("calibrate", write_config(QUOTES, market=MARKET | pair)).exit_code == 0

    def by_command(*words):
        result = otlsv("price", "--surface", "out.npz", "--paths", 256, "--json", *words)
        [row] = json.loads(result.stdout)
        return row["maturity"], row["price"]

    for terms in TERMS:
        with Path("book.csv").open("w", newline="") as file:
            csv.writer(file).writerows([terms, terms.values()])
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in terms.items()]
        [value] = price("out.npz", [Trade(**terms)], paths=256)
        found = value.trade.maturity, value.price
        assert found == by_command(*flags) == by_command("--trades", "book.csv"), terms


def test_dates_of_python_pandas_and_numpy(write_config):
    model = calibrate(write_config(QUOTES, market=MARKET))
    days = pd.to_datetime(["2026-06-15", "2026-09-15"])
    last = [date(2026, 9, 15), datetime(2026, 9, 15), datetime(2026, 9, 15, tzinfo=UTC), days[-1]]
    last += [np.datetime64("2026-09-15"), np.array(np.datetime64("2026-09-15", "ns"))]
    schedules = [days, pd.Series(days), days.to_numpy(), days.date, [94 / 365, days[-1]]]
    trades = [Trade(**ASIAN, maturity=m, dates=d) for m in last for d in schedules]
    priced = {value.trade for value in price(model, trades, paths=256)}
    assert {replace(trade, id=None) for trade in priced} == {
        Trade(**ASIAN, maturity=186 / 365, dates=(94 / 365, 186 / 365))
    }
    with pytest.raises(
        InputError, match="trade 1: maturity: 2026-03-12 is not after the valuation"
    ):
        price(model, [Trade(**CALL, maturity=date(2026, 3, 12))])


def test_a_tenor_needs_no_valuation_date_but_a_date_does(heston_file):
    surface = load_surface(heston_file())
    one, other = price(surface, [Trade(strike=100, maturity=time) for time in ("6m", 0.5)])
    assert one.price == other.price
    with pytest.raises(InputError, match=r"maturity: 2027-06-18 is a date, .* no valuation date"):
        price(surface, [Trade(strike=100, maturity=date(2027, 6, 18))])
    with pytest.raises(InputError, match=r"payment: 0\.25 is before the maturity"):
        price(surface, [Trade(strike=100, maturity="6m", payment="3m")])


def test_numpy_scalars_become_plain_values(heston_file):
    forward = load_surface(heston_file()).forward_at(1)
    words = {"product": np.str_("asian"), "type": np.array("put")}
    trade = Trade(**words, strike=forward, maturity=np.float32(0.5), fixings=np.int64(4))
    plain = Trade(product="asian", type="put", strike=float(forward), maturity=0.5, fixings=4)
    assert repr(trade) == repr(plain)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (CALL | {"maturity": "soon"}, "maturity: 'soon' is not a maturity"),
        (CALL | {"maturity": "2027-02-30"}, "is not a date"),
        (CALL | {"maturity": "0d"}, "maturity: 0 cannot be priced"),
        (CALL | {"maturity": pd.NaT}, "'NaT' is not a maturity"),
        (CALL | {"maturity": np.datetime64("2027-06")}, "is not a maturity"),
        (CALL | {"maturity": np.timedelta64(1, "ns")}, "Give years, a tenor or a date"),
        ({"strike": np.array([1.0, 2.0])}, "strike: array"),
        ({"strike": -1}, "strike: -1 cannot be priced"),
        (ASIAN, "fixings: missing"),
        (ASIAN | {"fixings": "often"}, "'often' is not a count"),
        (ASIAN | {"dates": ["3m", "later"]}, "dates: 'later' is not a maturity"),
        (TOUCH | {"lower": 1.4}, "is not below upper"),
    ],
)
def test_what_is_wrong_on_any_day_is_refused_at_once(terms, message):
    with pytest.raises(InputError, match=message):
        Trade(**{"maturity": "1y"} | terms)
