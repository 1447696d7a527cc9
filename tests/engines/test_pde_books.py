"""Books by PDE: what their trades share, and what must not depend on the threads or on the book."""

import numpy as np
import pytest

from models import EQUITY, FX, cash_surface, heston_surface, skewed_surface
from otlsv_cli.engines.pde import sweeps, vanillas
from otlsv_cli.engines.pde.engine import legs_of, price_pde
from otlsv_cli.engines.pde.refinement import Goal, Refinement
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.products.trade import Trade
from otlsv_cli.progress import listening

SKEWED = skewed_surface(EQUITY)
STRIKES = [
    Trade(product="knock_out", maturity=0.5, strike=strike, type=side, lower=85, upper=120)
    for strike in (97, 100, 103)
    for side in ("call", "put")
]
MIXED = [
    *STRIKES[:2],
    Trade(product="knock_in", maturity=0.3, strike=100, upper=110),
    Trade(product="one_touch", maturity=0.2, lower=92, pay="hit"),
    Trade(product="american", maturity=0.25, strike=105, type="put"),
    Trade(product="digital", maturity=0.4, strike=101),
]


def numbers(values):
    return [(value.price, value.error_estimate, value.delta or 0.0) for value in values]


@pytest.fixture
def forward_sweeps(monkeypatch):
    """The number of claims in each."""
    counts, sweep = [], sweeps.forward_measures

    def counting(grids, claims, count):
        counts.append(len(claims))
        return sweep(grids, claims, count)

    monkeypatch.setattr(sweeps, "forward_measures", counting)
    return counts


def test_prices_do_not_depend_on_the_threads(monkeypatch):
    found = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(numbers(price_pde(SKEWED, MIXED, accuracy=0.01)))
    assert found[0] == found[1]


@pytest.mark.parametrize("surface", [SKEWED, cash_surface()], ids=["skewed", "cash"])
@pytest.mark.parametrize("greeks", [False, True])
def test_strikes_share_sweeps_and_are_priced_as_if_alone(surface, greeks, forward_sweeps):
    options = {"accuracy": 0.02, "greeks": greeks}
    together = numbers(price_pde(surface, STRIKES, **options))
    assert set(forward_sweeps) == {len(STRIKES)}
    alone = [numbers(price_pde(surface, [trade], **options))[0] for trade in STRIKES[2:4]]
    np.testing.assert_allclose(together[2:4], alone, rtol=0, atol=1e-11 * greeks)


@pytest.mark.parametrize(
    ("terms", "solves"),  # 4: levels 1 and 2, and level 1 with either axis halved. 3: three levels.
    [({"lower": 90, "upper": 112}, 4), ({"upper": 115}, 4), ({"lower": 88, "type": "put"}, 3)],
)
def test_two_levels_are_enough_only_with_an_honest_estimate(terms, solves, forward_sweeps):
    surface = heston_surface(FX, rate=0.03, dividend=0.005)
    trade = Trade(product="knock_out", maturity=0.5, strike=100, **terms)
    (value,) = price_pde(surface, [trade], accuracy=0.01)
    assert len(forward_sweeps) == solves
    solve = Refinement(surface, [legs_of(surface, trade)[0].claim], Goal(1e-3, False)).solve
    coarse, fine = solve(3)[0, 0], solve(4)[0, 0]
    assert abs(value.price - (16 * fine - 9 * coarse) / 7) <= value.error_estimate


def test_many_maturities_go_in_batches_and_are_heard(monkeypatch):
    monkeypatch.setattr(vanillas, "_MAX_MATURITIES", 2)
    maturities, heard = np.array([0.9, 0.2, 0.5, 0.2, 1.0]), []
    trades = [Trade(strike=100, maturity=time) for time in maturities]
    with listening(lambda _, share: heard.append(share)):
        values = price_pde(heston_surface(EQUITY), trades)
    expected = 100 * heston_prices(EQUITY, maturities, np.zeros(5))
    np.testing.assert_allclose([value.price for value in values], expected, rtol=2e-4)
    assert heard == [0.0, 0.5, 1.0]


@pytest.mark.parametrize("product", ["european", "digital"])
def test_maturities_that_differ_by_a_rounding_are_one(product):
    trades = [Trade(product=product, strike=100, maturity=time) for time in (0.3, 0.1 + 0.2)]
    first, second = price_pde(heston_surface(EQUITY), trades)
    assert first.price == second.price
    assert first.trade.maturity == 0.3
