"""Solving for a term."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from models import heston_surface
from otlsv_cli import InputError, Trade, price
from otlsv_cli.model.heston import Heston

SURFACE = heston_surface(Heston(1.0, 0.04, 0.0, 0.0, 0.04), rate=0.05)


@pytest.mark.parametrize("method", ["pde", "mc"])
def test_the_strike_of_blacks_price(method):
    trade = Trade(strike=130, maturity=1)
    [value] = price(SURFACE, [trade], solve={"strike": 10.450584}, method=method)
    assert value.price == pytest.approx(10.450584, abs=1e-4)
    assert value.trade.strike == pytest.approx(100, abs=value.solved_error + 1e-4)
    assert (value.id, value.solved) == ("1", "strike")
    assert value.solved_error < 0.1


def test_a_zero_cost_strike_holds_on_other_paths():
    trade = Trade(product="tarf", strike=100, maturity=1, fixings=4, target=20, gearing=2)
    [value] = price(SURFACE, [trade], solve="strike=0", paths=2**14)
    assert abs(value.price) < 0.05 * value.error_estimate  # each path jumps at the target
    [other] = price(SURFACE, [value.trade], paths=2**14, seed=1)
    assert other.price == pytest.approx(0, abs=2 * other.error_estimate)


def test_with_no_solution_the_range_of_prices_is_given():
    trade = Trade(product="one_touch", upper=120, maturity=1)
    with pytest.raises(InputError, match=r"no upper gives a price of 2.*between \S+ and 0.951229"):
        price(SURFACE, [trade], solve="upper=2", accuracy=0.05)
    for text, message in {"coupon=1": "has no coupon", "upper": "Write coupon=1"}.items():
        with pytest.raises(InputError, match=message):
            price(SURFACE, [replace(trade, id="a")], solve=text)


def test_the_term_may_be_left_out_of_a_file_or_the_flags(otlsv, heston_file):
    heston_file()
    Path("book.csv").write_text("type;maturity;notional\nput;0,5;2,5\n")
    common = ("price", "--surface", "heston.npz", "--solve", "strike=4", "--json")
    [row] = json.loads(otlsv(*common, "--trades", "book.csv").stdout)
    [same] = json.loads(otlsv(*common, "--type", "put", "--maturity", "0.5").stdout)
    assert (row["value"], row["strike"]) == pytest.approx((10, same["strike"]), rel=1e-5)
