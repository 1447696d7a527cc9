"""Gradients and Greeks on a calibrated surface, against finite differences."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.numerics.european import EuropeanLevels
from otlsv_cli.products.trade import Trade

TRADES = [
    Trade(id="1", maturity=0.25, **terms)
    for terms in [
        {"strike": 1.24},
        {"product": "digital", "strike": 1.2},
        {"product": "knock_out", "strike": 1.25, "upper": 1.35},
        {"product": "knock_in", "strike": 1.25, "lower": 1.18, "type": "put"},
        {"product": "one_touch", "lower": 1.2, "upper": 1.33},
        {"product": "american", "strike": 1.29, "type": "put"},
        {"product": "variance_swap"},
    ]
]


@pytest.fixture(scope="module")
def surface():
    config = Path(__file__).parents[2] / "configs" / "eurusd_2012-08-23.yaml"
    calibrated = otlsv_cli.calibrate(config).surface
    # Enough carry to move the leverage through a barrier's grid, and to make exercise pay.
    growth = np.exp(0.04 * calibrated.t)
    forward, discount = calibrated.forward * growth, calibrated.discount / growth
    return replace(calibrated, forward=forward, discount=discount)


def rough_direction(surface):
    """Return sigma2 ln L, which has every spike and jump of the calibrated leverage."""
    direction = np.zeros(surface.sigma2.shape)
    direction[:, :, 1:] = surface.sigma2[:, :, 1:] * np.log(surface.leverage())
    return direction


def slope(surface, price, bump=1e-3):
    change = bump * rough_direction(surface)
    up, down = (price(replace(surface, sigma2=surface.sigma2 + s * change)) for s in (1, -1))
    return (up - down) / (2 * bump)


@pytest.mark.parametrize("trade", TRADES, ids=lambda trade: trade.product)
def test_a_trades_gradient_matches_a_rough_bump(surface, trade):
    bumped = slope(surface, lambda moved: price_pde(moved, [trade])[0].price, bump=0.02)
    predicted = np.sum(trade_gradient(surface, trade).sigma2 * rough_direction(surface))
    assert predicted == pytest.approx(bumped, rel=5e-3)


def test_a_portfolios_gradient_matches_a_rough_bump(surface):
    maturity = np.array([1 / 12, 0.25, 0.25, 0.4])
    k, weights = np.array([0.02, -0.05, 0.0, 0.1]), np.array([1.0, 2.0, -0.5, 3.0])
    bumped = slope(
        surface, lambda moved: weights @ EuropeanLevels(moved, maturity, k).extrapolate(3)
    )
    predicted = np.sum(
        portfolio_gradient(surface, maturity, k, weights).sigma2 * rough_direction(surface)
    )
    assert predicted == pytest.approx(bumped, rel=5e-3)


def test_a_breached_barrier_has_no_gradient(surface):
    assert not trade_gradient(
        surface, Trade(product="no_touch", maturity=0.25, lower=1.3)
    ).packed.any()


@pytest.mark.parametrize("trade", TRADES[:3], ids=lambda trade: trade.product)
def test_delta_holds_the_surface_fixed_in_the_spot(surface, trade):
    def price(ratio):
        moved = replace(surface, x=surface.x - np.log(ratio), forward=surface.forward * ratio)
        return price_pde(moved, [trade], accuracy=2e-4)[0].price

    (result,) = price_pde(surface, [trade], greeks=True)
    bumped = (price(1.002) - price(0.998)) / (0.004 * surface.spot)
    assert result.delta == pytest.approx(bumped, rel=2e-3)
