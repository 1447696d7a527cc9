from dataclasses import replace

import numpy as np
import pytest

from models import EQUITY, FX, heston_surface, ladder_of_strikes, quantlib_prices
from otlsv_cli.market import black
from otlsv_cli.numerics.european import EuropeanLevels, european_prices, log_contract
from otlsv_cli.numerics.forward import ForwardSolver, surface_sweep


def vol_errors(prices, expected, maturity, k):
    return black.implied_vol(prices, k, maturity) - black.implied_vol(expected, k, maturity)


@pytest.mark.parametrize(
    "heston", [EQUITY, FX, replace(EQUITY, xi=0.01, v0=0.16), replace(FX, eta_bar=0.5, v0=0.1)]
)
def test_pure_heston_matches_quantlib_within_the_estimated_error(heston):
    maturity, k = ladder_of_strikes([1 / 12, 1.0, 5.0], np.sqrt(heston.v0))
    result = european_prices(heston_surface(heston, 5.0), maturity, k)
    expected = quantlib_prices(heston, maturity, k)
    assert np.abs(vol_errors(result.price, expected, maturity, k)).max() < 2e-5
    assert np.abs(result.price - expected).max() < 2 * result.error.max()


@pytest.mark.parametrize("heston", [EQUITY, replace(FX, eta_bar=0.7, xi=1.5)])
def test_leaving_out_the_rows_with_no_mass_changes_no_price(heston):
    surface = heston_surface(heston, 5.0)
    mesh = EuropeanLevels(surface, np.array([0.02, 5.0]), np.zeros(2)).mesh(2)
    everywhere = ForwardSolver(surface, mesh)
    everywhere.mass += 1e-100
    everywhere.advance(0, len(mesh.dt))
    laws = surface_sweep(mesh, surface)
    assert np.mean(laws[0] == 0) > 0.5
    assert (np.abs(laws - everywhere.laws) @ np.maximum(np.exp(mesh.x), 1)).max() < 1e-11


def test_the_scheme_is_of_second_order():
    maturity, k = ladder_of_strikes([1.0], 0.2)
    levels, expected = (
        EuropeanLevels(heston_surface(EQUITY), maturity, k),
        quantlib_prices(EQUITY, maturity, k),
    )
    errors = [np.abs(levels.solved(level) - expected).max() for level in (0, 1, 3)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.2)


def test_the_spot_is_a_martingale_under_any_leverage():
    base = heston_surface(FX)
    x, t = np.linspace(-0.5, 0.5, 21), np.linspace(0, 1, 5)
    leverage = np.random.default_rng(3).uniform(0.3, 3, (4, 21, 3))
    surface = replace(
        base, t=t, x=x, sigma2=leverage * base.v, forward=np.ones(5), discount=np.ones(5)
    )
    mesh = EuropeanLevels(surface, np.ones(1), np.zeros(1)).mesh(1)
    laws = surface_sweep(mesh, surface)
    np.testing.assert_allclose(laws.sum(axis=1), 1, atol=1e-11)
    np.testing.assert_allclose(laws @ np.exp(mesh.x), 1, atol=1e-11)


def test_a_constant_leverage_is_heston_with_other_parameters():
    base = heston_surface(EQUITY)
    scaled = replace(EQUITY, theta=0.16, v0=0.16, xi=0.6, eta_bar=-0.35)
    maturity, k = ladder_of_strikes([0.5, 1.0], 0.4)
    prices = european_prices(replace(base, sigma2=4 * base.sigma2), maturity, k).price
    assert (
        np.abs(vol_errors(prices, quantlib_prices(scaled, maturity, k), maturity, k)).max() < 2e-5
    )


def test_a_node_just_beside_zero_does_no_harm():
    base, x = heston_surface(FX), np.linspace(-0.5, 0.5, 41) + 1e-6
    surface = replace(base, x=x, sigma2=np.tile(base.v, (1, 41, 1)))
    maturity, k = ladder_of_strikes([1.0], 0.1)
    prices = european_prices(surface, maturity, k).price
    assert np.abs(vol_errors(prices, quantlib_prices(FX, maturity, k), maturity, k)).max() < 2e-5


@pytest.mark.parametrize("heston", [EQUITY, FX])
def test_the_log_contract_is_worth_the_mean_variance(heston):
    value, error = log_contract(heston_surface(heston), 0.7, 5e-4)
    assert value == pytest.approx(heston.total_variance(0.7) / 0.7, rel=2e-4)
    assert error <= 5e-4 * value
