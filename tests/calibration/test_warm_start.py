from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from models import EQUITY, flat_market, heston_targets
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.market.quotes import Targets

JOB = load_job(Path(__file__).parents[2] / "configs" / "eurusd_2012-08-23.yaml")
FX_TARGETS, PINNED = JOB.prepared.targets, JOB.settings.reference


def fit(targets, old=None, reference=PINNED):
    warm = old and WarmStart(old.record, old.surface.heston)
    settings = reference, GridSettings(), SolverSettings()
    return calibrate_model(targets, flat_market(), *settings, warm=warm)


def moved(targets, vol=1e-3, spot=1e-3, days=0):
    return Targets.exact(targets.maturity - days / 365, targets.k - spot, targets.vol + vol)


def worst(result, targets):
    return np.abs(result.model_vol - targets.vol).max()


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


def test_a_recentred_run_with_a_fitted_reference_carries_both_over():
    far = heston_targets(replace(EQUITY, v0=0.5, theta=0.5), [0.25, 1.0])
    reference = Reference(v0=0.04, theta=0.04)
    old, targets = fit(far, reference=reference), moved(far)
    warm = fit(targets, old, reference)
    assert old.surface.coupling.max() > 4
    assert (warm.record.recentred, warm.record.smoothed) == (True, False)
    assert warm.surface.heston == old.surface.heston
    assert 2 * warm.evaluations <= old.evaluations
    assert worst(warm, targets) < 1e-4


@pytest.mark.parametrize(
    ("targets", "reference", "why"),
    [
        (moved(FX_TARGETS, vol=0.05), PINNED, "its vols differ"),
        (heston_targets(EQUITY, [10.0, 20.0]), PINNED, "maturities that it lacks"),
        (FX_TARGETS, replace(PINNED, xi=0.3), "it has xi"),
        (FX_TARGETS, Reference(mixing=0.5), "mixing"),
    ],
)
def test_an_unsuitable_run_means_a_cold_start_and_a_warning(yesterday, targets, reference, why):
    result = fit(targets, yesterday, reference)
    assert not result.warm
    assert why in result.warnings[0]
    assert worst(result, targets) < 1e-4
