from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli.api.calibrate import load_job, run_job
from otlsv_cli.market import black
from otlsv_cli.numerics.european import european_prices

JOB = load_job(Path(__file__).parents[2] / "configs" / "eurusd_2012-08-23.yaml")
SMOOTHED = replace(
    JOB, settings=replace(JOB.settings, solver=replace(JOB.settings.solver, smoothing=8))
)


@pytest.fixture(scope="module")
def smoothed():
    return run_job(SMOOTHED)


def variation(surface):
    """Across x, within 2.5 deviations of the forward and for V up to 4 times its mean."""
    total = 0.0
    for end, leverage in zip(surface.t[1:], surface.leverage(), strict=True):
        near = np.abs(surface.x) < 2.5 * np.sqrt(surface.heston.total_variance(end))
        usual = surface.v[1:] < 4 * surface.heston.mean_variance(end)
        total += np.abs(np.diff(np.log(leverage[near][:, usual]), axis=0)).sum()
    return total


def test_smoothing_cuts_the_variation_by_a_third_and_keeps_the_fit(smoothed):
    assert variation(smoothed.surface) < 2 / 3 * variation(run_job(JOB).surface)
    targets = JOB.prepared.targets
    prices = european_prices(smoothed.surface, targets.maturity, targets.k, 5e-6).price
    assert np.abs(black.implied_vol(prices, targets.k, targets.maturity) - targets.vol).max() < 5e-5


def test_a_smoothed_centre_is_not_a_recentred_one(smoothed):
    record = smoothed._provenance.dual
    assert (record.recentred, record.smoothed) == (False, True)


def test_a_warm_start_is_smoothed_only_if_its_own_settings_say_so(smoothed):
    plain = run_job(JOB)
    for job, cold in ((SMOOTHED, smoothed), (JOB, plain)):
        for earlier in (smoothed, plain):
            warm = run_job(job, warm_start=earlier)
            assert warm.summary["warm_start"]
            assert warm.summary["evaluations"] < cold.summary["evaluations"]
            assert variation(warm.surface) == pytest.approx(variation(cold.surface), rel=0.01)
