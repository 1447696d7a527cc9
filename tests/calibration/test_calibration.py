from dataclasses import replace

import numpy as np
import pytest

from models import EQUITY, FX, flat_market, heston_targets
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.numerics.european import european_prices

TARGETS = heston_targets(replace(EQUITY, theta=0.06, xi=0.4, eta_bar=-0.5), [0.25, 1.0])


def fit(targets=TARGETS, heston=EQUITY, grid=None, **solver):
    settings = GridSettings(**grid or {}), SolverSettings(**solver)
    return calibrate_model(targets, flat_market(), Reference(**vars(heston)), *settings)


def true_vols(result, targets=TARGETS):
    prices = european_prices(result.surface, targets.maturity, targets.k, tolerance=3e-6).price
    return black.implied_vol(prices, targets.k, targets.maturity)


@pytest.mark.parametrize("heston", [EQUITY, FX])
def test_quotes_made_by_the_reference_leave_it_unchanged(heston):
    result = fit(heston_targets(heston, [0.25, 1.0]), heston)
    np.testing.assert_allclose(result.surface.leverage(), 1, atol=0.01)
    assert result.cost < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 2.0},
        {"algorithm": "single_pass", "grid": {"steps_per_maturity": 30}},
        {"preconditioner": "none"},
        {"grid": {"spacing": "uniform", "time_spacing": "uniform", "v_max": 0.5, "v_nodes": 40}},
    ],
)
def test_the_saved_model_matches_and_its_reported_vols_are_true(options):
    result = fit(**options)
    assert result.converged
    assert np.abs(true_vols(result) - TARGETS.vol).max() < 5e-5
    assert np.abs(true_vols(result) - result.model_vol).max() < 2e-5


def test_without_correction_the_grid_is_matched_and_the_true_error_reported():
    result = fit(correction=False, price_tolerance=1e-6)
    market = black.otm_price(TARGETS.k, TARGETS.maturity, TARGETS.vol)
    assert 100 * np.abs(result.grid_price - market).max() <= 1e-6
    assert np.abs(result.model_vol - TARGETS.vol).max() > 2e-4
    assert np.abs(true_vols(result) - result.model_vol).max() < 2e-5
    assert "solver.correction" in result.causes[0]


def test_the_preconditioner_saves_evaluations():
    assert fit().evaluations < fit(preconditioner="none").evaluations / 1.5


def test_results_follow_the_order_of_the_quotes():
    shuffled = TARGETS.take(np.random.default_rng(0).permutation(len(TARGETS)))
    assert np.abs(fit(shuffled).model_vol - shuffled.vol).max() < 1e-4


def test_a_run_out_of_evaluations_says_so_and_stays_finite():
    result = fit(max_evaluations=2)
    assert not result.converged
    assert "max_evaluations" in " ".join(result.causes)
    assert np.isfinite(result.surface.sigma2).all()


def test_a_grid_over_the_limit_is_refused_before_it_is_allocated():
    with pytest.raises(InputError, match="the limit is 100,000,000"):
        fit(grid={"x_nodes": 4000, "steps_per_maturity": 1000})


def test_a_narrow_or_coarse_grid_is_named():
    with pytest.raises(InputError, match=r"grid\.x_range.*too narrow"):
        fit(grid={"x_range": (-0.1, 0.1)})
    assert "too narrow" in fit(grid={"x_range": (-0.35, 0.35)}).causes[0]
    assert "too coarse" in fit(grid={"x_nodes": 11, "spacing": "uniform"}).causes[0]
