"""The forward smile and the effective correlation, against Heston's own and Monte Carlo."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ncx2

from models import EQUITY, FX, classical_surface, heston_surface, scaled_heston, skewed_surface
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.pde import dynamics as figures
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.errors import SolverError
from otlsv_cli.market import black
from otlsv_cli.model.heston import Heston, heston_prices
from otlsv_cli.products.trade import Trade


def usual_smile(surface):
    start = figures.usual_start(surface)
    rows = figures.smile_rows(surface, start, 2 * start)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def correlations(surface):
    return [row["correlation"] for row in figures.correlation_rows(surface)]


def hestons_smile(heston, start, tenor, k):
    """Average Fourier prices over V at the start, whose law is weighted by the spot."""
    pull = heston.kappa - heston.eta_bar * heston.xi
    scale = heston.xi**2 * -np.expm1(-pull * start) / (4 * pull)
    freedom = 4 * heston.kappa * heston.theta / heston.xi**2
    nodes, weights = np.polynomial.legendre.leggauss(32)
    factors = scale * ncx2.ppf((1 + nodes) / 2, freedom, heston.v0 * np.exp(-pull * start) / scale)
    prices = [heston_prices(replace(heston, v0=v), np.full(len(k), tenor), k) for v in factors]
    return black.implied_vol(weights @ prices / 2, k, tenor)


@pytest.mark.parametrize(
    ("heston", "horizon"),
    [
        (EQUITY, 1.0),
        (FX, 30.0),
        (replace(EQUITY, eta_bar=0.9, v0=0.09), 0.3),
        (EQUITY, 2 / (24 * 365)),
        (Heston(kappa=5.0, theta=1.0, xi=3.0, eta_bar=0.1, v0=0.6), 0.5),
    ],
    ids=["equity", "feller_fails_for_decades", "positive", "hours", "coin"],
)
@pytest.mark.parametrize("c", [1.0, 0.2])
def test_heston_has_its_own_smile_and_correlation(heston, horizon, c):
    surface = classical_surface(scaled_heston(heston, 1 / c), c, t=(0, horizon), rate=0.05)
    smile, start = usual_smile(surface), min(horizon / 2, 0.5)
    exact = hestons_smile(heston, start, start, smile["log_moneyness"])
    assert np.all(np.abs(smile["implied_vol"] - exact) < smile["uncertainty_bp"] * 1e-4)
    assert np.all(smile["uncertainty_bp"] * 1e-4 < 0.01 * exact)
    np.testing.assert_allclose(smile["implied_vol"], exact, rtol=2e-3)
    assert correlations(surface) == pytest.approx([heston.eta_bar] * len(correlations(surface)))


def test_with_no_vol_of_vol_the_smile_is_flat_at_the_forward_variance():
    heston = Heston(kappa=2.0, theta=0.09, xi=0.0, eta_bar=0.0, v0=0.01)
    surface = heston_surface(heston)
    vol = np.sqrt(np.diff(heston.total_variance([0.5, 1.0]))[0] / 0.5)
    smile = usual_smile(surface)
    assert np.all(np.abs(smile["implied_vol"] - vol) < smile["uncertainty_bp"] * 1e-4)
    np.testing.assert_allclose(smile["implied_vol"], vol, rtol=1e-3)
    assert correlations(surface) == [0, 0, 0]


def test_the_smile_is_that_of_the_forward_start_product():
    surface = skewed_surface(replace(EQUITY, xi=0.5, eta_bar=-0.8), rate=0.08)
    smile = usual_smile(surface)
    k = smile["log_moneyness"]
    trades = [
        Trade(product="forward_start", start=0.5, maturity=1, strike=strike)
        for strike in smile["strike"]
    ]
    scale = surface.forward_at(1.0) * surface.discount_at(1.0)
    price, stderr = np.transpose(
        [(v.price, v.stderr) for v in price_mc(surface, trades, paths=2**16)]
    )
    vol = black.implied_vol(price / scale - black.intrinsic(k, True), k, 0.5)
    allowed = 3 * stderr / scale / black.vega(k, 0.5, vol) + smile["uncertainty_bp"] * 1e-4
    assert np.all(np.abs(smile["implied_vol"] - vol) < allowed)
    assert allowed.max() < 0.002


def test_the_correlation_is_weighted_by_variance_over_time():
    surface = classical_surface(EQUITY, np.array([[1.0], [4.0]]), t=(0, 0.25, 1))
    early, late = (0.25 * 1, -0.7), (0.75 * 4, -0.35)
    whole = np.average([early[1], late[1]], weights=[early[0], late[0]])
    assert correlations(replace(surface, coupling=None)) == pytest.approx([-0.7, -0.7, whole], 1e-4)


def test_the_correlation_is_weighted_by_probability_over_the_spot():
    # With sqrt(C L) = 1, eta sigma2 is eta_bar V, and the mean of sigma2 is a variance swap.
    x = np.linspace(-2, 2, 201)
    surface = classical_surface(EQUITY, 1.5 - 0.7 * np.tanh(4 * x), x)
    surface = replace(surface, coupling=1 / surface.coupling)
    [swap] = price_pde(surface, [Trade(product="variance_swap", maturity=1)])
    assert correlations(surface)[-1] == pytest.approx(-0.7 * 0.04 / swap.price, abs=1e-3)


def test_an_unstable_surface_is_refused():
    surface = classical_surface(EQUITY, 1.0)
    beyond = replace(surface, coupling=1e4 * surface.coupling)  # a correlation of -70
    for solve in usual_smile, correlations:
        with pytest.raises(SolverError, match="unstable"):
            solve(beyond)


def test_the_summary_and_the_closing_lines_hold_them(eurusd):
    path, result = eurusd
    summary = json.loads(path.with_suffix(".summary.json").read_text())
    smile, rows = summary["forward_smile"], summary["effective_correlation"]
    assert [(row["start"], row["maturity"]) for row in smile] == [(0.5, 1.0)] * 3
    assert [row["log_moneyness"] for row in smile] == pytest.approx([-0.07, 0, 0.07], abs=0.011)
    assert max(row["uncertainty_bp"] for row in smile) < 10
    assert [12 * row["maturity"] for row in rows] == pytest.approx([1, 3, 12, 60])
    assert f"Model: {summary['model']}\n" in result.stdout
    assert f"{rows[2]['correlation']:.2f} to 1y" in result.stdout
    assert f"Forward smile, 6m to 1y: {smile[0]['implied_vol']:.2%} at 0.9" in result.stdout


def test_a_summary_says_why_it_has_none(otlsv, write_config, solver_returns, monkeypatch):
    solver_returns()
    monkeypatch.setattr("otlsv_cli.engines.pde.dynamics.MAX_TOTAL_MASS", 0.0)
    result = otlsv("calibrate", write_config(), "--report", "page.html")
    summary = json.loads(Path("out.summary.json").read_text())
    assert (result.exit_code, summary["forward_smile"]) == (0, [])
    assert "no forward smile or effective correlation" in result.stderr
    assert "unstable on the coarse grids" in Path("page.html").read_text(encoding="utf-8")
