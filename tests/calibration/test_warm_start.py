"""A warm start gives the result of a cold one, in less time."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from models import EQUITY, flat_market, heston_targets, ladder_of_strikes
from otlsv_cli import Trade, price
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.market.quotes import Targets

JOB = load_job(Path(__file__).parents[2] / "configs" / "eurusd_2012-08-23.yaml")
FX_TARGETS, PINNED = JOB.prepared.targets, JOB.settings.reference


def fit(targets, old=None, reference=PINNED, **solver):
    warm = old and WarmStart(old.record, old.surface.heston)
    settings = reference, GridSettings(), SolverSettings(**solver)
    return calibrate_model(targets, flat_market(), *settings, warm=warm)


def moved(targets, vol=1e-3, spot=1e-3, days=0):
    return Targets.exact(targets.maturity - days / 365, targets.k - spot, targets.vol + vol)


def worst(result, targets):
    return np.abs(result.model_vol - targets.vol).max()


def assert_same_model(warm, cold):
    assert warm.warm
    assert warm.surface.heston == cold.surface.heston
    assert np.array_equal(warm.surface.x, cold.surface.x)
    assert warm.centre_weight == pytest.approx(cold.centre_weight, abs=0.01)
    move = np.exp(np.sqrt(cold.surface.heston.total_variance(0.8)))
    lower, upper = cold.surface.spot / move, cold.surface.spot * move
    touches = [
        Trade(product="one_touch", lower=lower, maturity=0.8),
        Trade(product="no_touch", lower=lower, upper=upper, maturity=0.8),
    ]
    found, wanted = ([value.price for value in price(f.surface, touches)] for f in (warm, cold))
    assert found == pytest.approx(wanted, abs=3e-4)


def history(event_variance, days=5):
    """Yield smiles whose level, slope, skew and curvature follow random walks."""
    random, walk = np.random.default_rng(0), np.zeros(4)
    for _ in range(days):
        walk += random.normal(size=4)
        level, slope, skew, curvature = [0.1, 0.05, -0.08, 0.03] + walk * [2e-3, 5e-3, 4e-3, 1e-3]
        maturity, k = ladder_of_strikes([0.02, 0.08, 0.25, 0.5, 1.0], level)
        z = k / (level * np.sqrt(maturity))
        vol = level * (1 + slope * np.sqrt(maturity) + skew * z + curvature * z**2)
        yield Targets.exact(
            maturity, k, np.sqrt(vol**2 + event_variance * (maturity > 0.05) / maturity)
        )


@pytest.fixture(scope="module")
def yesterday():
    return fit(FX_TARGETS)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_move_takes_half_the_solves(yesterday, sign):
    targets = moved(FX_TARGETS, sign * 1e-3)
    warm, cold = fit(targets, yesterday), fit(targets)
    assert warm.warm
    assert 2 * warm.evaluations <= cold.evaluations
    assert worst(warm, targets) < 5e-5
    assert warm.cost == pytest.approx(cold.cost, rel=0.02)


def test_a_day_later_with_other_quotes_it_still_helps(yesterday):
    targets = moved(FX_TARGETS.take(np.r_[0:7, 8:20, 25:50]), days=1)
    warm = fit(targets, yesterday)
    assert warm.evaluations <= fit(targets).evaluations
    assert worst(warm, targets) < 5e-5


@pytest.mark.parametrize(("event_variance", "is_recentred"), [(0.0, False), (2e-3, True)])
def test_a_chain_of_warm_starts_gives_each_days_cold_model_in_fewer_solves(
    event_variance, is_recentred
):
    first, *later = history(event_variance)
    warm, saved = fit(first, reference=Reference()), 0
    for targets in later:
        warm, cold = fit(targets, warm, Reference()), fit(targets, reference=Reference())
        assert cold.record.recentred == is_recentred
        assert_same_model(warm, cold)
        assert worst(warm, targets) < 1e-4
        saved += cold.evaluations - warm.evaluations
    assert saved > 0


def test_a_run_far_from_heston_fits_its_reference_and_its_centre_again():
    far = heston_targets(replace(EQUITY, v0=0.5, theta=0.5), [0.25, 1.0])
    reference = Reference(v0=0.04, theta=0.04)
    old, targets = fit(far, reference=reference), moved(far)
    warm, cold = fit(targets, old, reference), fit(targets, reference=reference)
    assert old.surface.coupling.max() > 4
    assert_same_model(warm, cold)
    assert warm.evaluations < cold.evaluations
    assert worst(warm, targets) < 1e-4


@pytest.mark.parametrize(
    ("reference", "solver"),
    [
        (replace(PINNED, xi=0.3), {}),
        (Reference(mixing=0.5), {}),
        (PINNED, {"model": "paper"}),
        (PINNED, {"correction": False}),
    ],
)
def test_a_run_with_other_settings_leaves_no_trace(yesterday, reference, solver):
    warm, cold = (fit(FX_TARGETS, old, reference, **solver) for old in (yesterday, None))
    assert_same_model(warm, cold)


@pytest.mark.parametrize(
    ("targets", "solver", "why"),
    [
        (moved(FX_TARGETS, vol=0.05), {}, "its vols differ"),
        (heston_targets(EQUITY, [10.0, 20.0]), {}, "maturities that it lacks"),
        (FX_TARGETS, {"p": 3.0}, "solver.p = 4, not 3"),
    ],
)
def test_an_unsuitable_run_means_a_cold_start_and_a_warning(yesterday, targets, solver, why):
    result = fit(targets, yesterday, **solver)
    assert not result.warm
    assert why in result.warnings[0]
    assert worst(result, targets) < 1e-4
