from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import minimize_scalar

from models import EQUITY, FX, ladder_of_strikes, quantlib_prices
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Semiseparable
from otlsv_cli.calibration.dual.quasi_newton import minimise_quadratic
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.numerics import operators


def test_black_matches_quantlib():
    for k, side in ((0.2, ql.Option.Call), (-0.3, ql.Option.Put)):
        expected = ql.blackFormula(side, np.exp(k), 1.0, 0.25 * np.sqrt(2.0))
        assert black.otm_price(k, 2.0, 0.25) == pytest.approx(expected, rel=1e-12)


def test_implied_vol_inverts_black_from_hours_to_decades():
    random = np.random.default_rng(1)
    maturity, vol = 10 ** random.uniform(-4, 1.5, 5000), 10 ** random.uniform(-2.6, 0, 5000)
    k = random.uniform(-6, 6, 5000) * vol * np.sqrt(maturity)
    found = black.implied_vol(black.otm_price(k, maturity, vol), k, maturity)
    np.testing.assert_allclose(found, vol, rtol=1e-7)


def test_a_price_out_of_bounds_has_no_vol():
    assert np.isnan(black.implied_vol([-0.1, 1.0, 0.9], [0.1, 0.1, -0.2], 1.0)).all()


def test_curves_are_log_linear_inside_and_keep_their_end_rates():
    curve = Curve(np.array([1.0, 3.0]), np.array([0.01, 0.03]))
    np.testing.assert_allclose(curve.integral([0.5, 2.0, 10.0]), [0.005, 0.05, 0.3])


@pytest.mark.parametrize("heston", [EQUITY, FX, replace(EQUITY, xi=1.5, eta_bar=0.6, kappa=0.1)])
def test_fourier_prices_match_quantlib(heston):
    maturity, k = ladder_of_strikes([1 / 360, 0.25, 2.0, 30.0], 0.2)
    expected = quantlib_prices(heston, maturity, k)
    np.testing.assert_allclose(heston_prices(heston, maturity, k), expected, atol=1e-10)


@pytest.mark.parametrize("xi", [0.0, 1e-7])
def test_fourier_prices_reach_the_black_limit(xi):
    heston = replace(EQUITY, xi=xi, v0=0.09)
    maturity, k = ladder_of_strikes([0.5], 0.2)
    expected = black.otm_price(k, 0.5, np.sqrt(heston.total_variance(0.5) / 0.5))
    np.testing.assert_allclose(heston_prices(heston, maturity, k), expected, atol=1e-8)


@pytest.mark.parametrize("p", [4.0, 2.5])
def test_the_closed_form_control_is_the_optimum(p):
    x = np.array([-0.1, 0.0, 0.1])
    bumps = np.array([-50.0, -1.0, 2.0, 300.0])
    phi = np.zeros((3, 6))
    phi[1, 1:5] = bumps
    span, floor = np.full((3, 4), 0.03), np.full((1, 4), 0.01)
    u, running, sigma2 = np.ones((3, 3, 4))
    gamma = operators.gamma(x)
    coupling = np.full((1, 3), 0.5)
    hjb._improve(gamma, p, floor, coupling, 0, span, phi, 0.0, u, running, sigma2)
    cost = hjb.Cost(p, floor, coupling, span)
    for j, curvature in enumerate(gamma[1, 1] * bumps):
        best = minimize_scalar(
            lambda a, c=curvature: cost.running(a) - 0.03 * a * c,
            bounds=(0.01, 20),
            options={"xatol": 1e-10},
        )
        assert u[1, j] == pytest.approx(best.x, rel=1e-6)
    np.testing.assert_allclose(running[1], cost.running(u[1]), atol=1e-12)
    np.testing.assert_allclose(sigma2[1], 0.5 * 0.01 + 0.03 * u[1])


@pytest.mark.parametrize("seed", range(5))
def test_the_l1_step_meets_its_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    places = np.sort(random.uniform(0, 1, 40))
    matrix = np.exp(-np.abs(places - places[:, None]) / 0.3) + 1e-4 * np.eye(40)
    linear, start = random.normal(size=(2, 40))
    widths = random.uniform(0, 2, 40) * (random.uniform(size=40) < 0.8)
    z = minimise_quadratic(Semiseparable.block_diagonal(matrix), linear, widths, start, 0.0)
    slope, resting = matrix @ z + linear, z == 0
    assert resting.any()
    assert np.all(np.abs(slope[resting]) <= widths[resting] + 1e-9)
    np.testing.assert_allclose(slope[~resting], -(widths * np.sign(z))[~resting], atol=1e-8)
