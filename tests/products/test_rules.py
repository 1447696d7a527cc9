"""The rules that products may declare, beyond the uses that today's products make of them."""

import numpy as np
import pytest

from models import EQUITY, heston_surface
from otlsv_cli import InputError, SolverError, Trade, price
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import maximum
from otlsv_cli.products.table import PRODUCTS

SURFACE = heston_surface(EQUITY, rate=0.03, dividend=0.01)
QUARTERS = (0.25, 0.5, 0.75, 1.0)


def paying(amount, dates=(1.0,), at=1.0, **options):
    """Return the rule that pays this function of the spots."""
    return Cashflows(dates=dates, payoff=lambda path: path.pay(amount(path.spots), at), **options)


@pytest.fixture
def toy(monkeypatch):
    """Declare a one-year product with these rules, and return a trade of it."""

    def declare(*, legs=None, paths=None):
        rules = {"pde": legs and (lambda trade: legs), "paths": paths and (lambda trade: paths)}
        monkeypatch.setitem(PRODUCTS, "toy", Product(name="toy", pays="", size="option", **rules))
        return Trade(product="toy", maturity=1.0)

    return declare


def test_a_payoff_function_matches_the_kernel_on_the_same_paths(toy):
    written = toy(paths=paying(lambda s: maximum(s.mean() - 105, 0), QUARTERS))
    asian = Trade(product="asian", strike=105, maturity=1, fixings=4)
    one, other = price(SURFACE, [written, asian], paths=1024, greeks=True)
    for measure in ("price", "stderr", "delta", "gamma", "theta", "v0_sensitivity"):
        assert getattr(one, measure) == pytest.approx(getattr(other, measure), rel=1e-6)


@pytest.mark.parametrize("discounted", [True, False])
def test_each_payment_has_its_own_discount(toy, discounted):
    rule = paying(lambda s: np.ones(4), QUARTERS, at=QUARTERS, discounted=discounted)
    [value] = price(SURFACE, [toy(paths=rule)], paths=128, greeks=True)
    rate = 0.03 * discounted
    assert value.price == pytest.approx(np.exp(-rate * np.array(QUARTERS)).sum())
    assert value.theta == pytest.approx(rate * value.price, abs=1e-9)


def test_a_date_of_today_gives_todays_spot(toy):
    rule = paying(lambda s: s[0], (0.0, 1.0))
    [value] = price(SURFACE, [toy(paths=rule)], paths=128, greeks=True)
    assert (value.price, value.delta) == pytest.approx(np.exp(-0.03) * np.array([100, 1]))
    assert value.theta is None


def test_a_negative_price_takes_the_paths_that_its_opposite_does(toy):
    values = []
    for sign in (1, -1):
        rule = paying(lambda s, sign=sign: sign * maximum(s[0] - 100, 0))
        values += price(SURFACE, [toy(paths=rule)], accuracy=0.003)
    bought, sold = values
    assert (sold.price, sold.stderr) == (-bought.price, bought.stderr)


def test_legs_add_up_in_prices_greeks_and_gradients(toy):
    held = {
        Trade(strike=110, maturity=1.0): 1.0,
        Trade(product="knock_in", type="put", strike=100, lower=80, maturity=1.0): -2.0,
    }
    legs = [
        Leg(Claim("option", 1.0, 110.0)),
        Leg(Claim("option", 1.0, 100.0, -1.0, lower=80.0), -2.0, knocks_in=True),
        Leg(Claim("cash", 1.0), 3.0),
    ]
    trade = toy(legs=legs)
    whole, *parts = price(SURFACE, [trade, *held], greeks=True)
    weights = np.array(list(held.values()))
    assert whole.price < 0
    assert whole.price == pytest.approx(weights @ [p.price for p in parts] + 3 * np.exp(-0.03))
    assert whole.delta == pytest.approx(weights @ [p.delta for p in parts])
    assert whole.error_estimate == pytest.approx(abs(weights) @ [p.error_estimate for p in parts])
    expected = sum(weight * trade_gradient(SURFACE, part).packed for part, weight in held.items())
    assert trade_gradient(SURFACE, trade).packed == pytest.approx(expected)


def test_each_engine_refuses_a_product_that_has_no_rule_for_it(toy):
    with pytest.raises(InputError, match="Monte Carlo cannot price toy"):
        price_mc(SURFACE, [toy(legs=[Leg(Claim("cash", 1.0))])])
    simulated = toy(paths=paying(lambda s: 1.0))
    with pytest.raises(InputError, match="the PDE cannot price toy"):
        price_pde(SURFACE, [simulated])
    with pytest.raises(InputError, match="the PDE cannot price toy"):
        trade_gradient(SURFACE, simulated)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"dates": (1.5,)}, InputError, "do not run in order"),
        ({"dates": (0.7, 0.3, 1.0)}, InputError, "do not run in order"),
        ({"dates": QUARTERS}, ValueError, "pays 4 amounts at 1 times"),
        ({"amount": lambda spots: np.nan * spots}, SolverError, "a payoff is not finite"),
    ],
)
def test_a_faulty_rule_gives_no_price(toy, changes, error, message):
    rule = paying(**{"amount": lambda spots: spots} | changes)
    with pytest.raises(error, match=message):
        price(SURFACE, [toy(paths=rule)], paths=128)
