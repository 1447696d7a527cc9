"""What the solver does when a step, a round of correction or a whole grid fails."""

from dataclasses import replace

import numpy as np
import pytest

from models import EQUITY, flat_market, heston_targets
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import Optimiser
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.market import black
from otlsv_cli.numerics import european
from otlsv_cli.numerics.european import european_prices

MARKET = replace(EQUITY, theta=0.06, xi=0.4, eta_bar=-0.5)
TARGETS = heston_targets(MARKET, [0.25, 1.0])


def fit(targets=TARGETS, progress=None, **grid):
    settings = Reference(**vars(EQUITY)), GridSettings(**grid), SolverSettings()
    return calibrate_model(targets, flat_market(), *settings, progress)


def true_miss_bp(result, targets=TARGETS):
    prices = european_prices(result.surface, targets.maturity, targets.k).price
    return 1e4 * np.abs(targets.miss(black.implied_vol(prices, targets.k, targets.maturity))).max()


@pytest.fixture
def coarse_grids_mislead(monkeypatch):
    """Give each new surface on the first variance axis a larger error than the last."""
    sweep, surfaces = european.surface_sweep, []

    def misleading(mesh, surface):
        if surfaces and len(surface.v) > len(surfaces[0].v):
            return sweep(mesh, surface)
        if not any(surface is seen for seen in surfaces):
            surfaces.append(surface)
        scaled = replace(surface, sigma2=surface.sigma2 * (1 + 0.002 * 2 ** len(surfaces)))
        return sweep(mesh, scaled)

    monkeypatch.setattr(european, "surface_sweep", misleading)
    return surfaces


def test_a_diverging_correction_starts_again_on_more_variance_nodes(coarse_grids_mislead):
    result = fit()
    assert len(coarse_grids_mislead) <= 4  # it did not sit out all its rounds
    assert len(result.record.w) == 28
    assert result.surface.heston == EQUITY
    assert true_miss_bp(result) < 1


def test_on_the_users_own_axis_a_diverging_correction_reports_its_misses(coarse_grids_mislead):
    result = fit(v_nodes=16)
    assert len(result.record.w) == 16
    assert np.abs(result.model_vol - TARGETS.vol).min() > 5e-4
    assert result.causes


@pytest.mark.parametrize(("reach_bp", "converged"), [(2.5, True), (1e4, False)])
def test_a_stall_counts_as_the_optimum_only_when_it_is_near(monkeypatch, reach_bp, converged):
    step, stages, refused = Optimiser.step, [], []

    def stalling(self):
        if np.abs(self.residual()).max() < 1e-4 * reach_bp and (
            not converged or stages[-1] == "correcting"
        ):
            refused.append(True)
            return False
        return step(self)

    monkeypatch.setattr(Optimiser, "step", stalling)
    result = fit(progress=lambda progress: stages.append(progress.stage))
    assert refused
    assert result.converged == converged
    assert ("stopped making progress" in " ".join(result.causes)) == (not converged)


@pytest.mark.parametrize("failures", [1, 10**6])
def test_a_line_search_backs_off_from_nan_or_stays_where_it_was(monkeypatch, failures):
    evaluate, failed = Dual.evaluate, []

    def failing(self, multipliers):
        value, prices = evaluate(self, multipliers)
        if multipliers.any() and len(failed) < failures:
            failed.append(True)
            self.policy.u[:] = self.policy.sigma2[:] = value = np.nan
        return value, prices

    monkeypatch.setattr(Dual, "evaluate", failing)
    result = fit()
    assert failed
    assert result.converged == (failures == 1)
    if result.converged:
        assert true_miss_bp(result) < 1
    else:
        assert not result.multipliers.any()
        assert np.ptp(result.surface.leverage(), axis=2).max() < 1e-12


def test_a_dense_chain_is_matched_whole_by_working_with_a_part(monkeypatch):
    mids = heston_targets(MARKET, [0.25, 0.5, 1.0], deviations=np.linspace(-2.5, 2, 120))
    targets = replace(mids, low=mids.vol - 5e-4, high=mids.vol + 5e-4)
    preconditioner, sizes = Dual.preconditioner, []

    def counting(self, rows):
        sizes.append(len(rows))
        return preconditioner(self, rows)

    monkeypatch.setattr(Dual, "preconditioner", counting)
    result = fit(targets)
    assert 0 < max(sizes) < len(targets) / 2
    assert true_miss_bp(result, targets) == 0


def test_a_round_of_correction_that_fails_is_undone(monkeypatch):
    minimise, before = Optimiser.minimise, []

    def wandering(self, terms, goal, steps=np.inf):
        if self._log.activity != "correcting":
            return minimise(self, terms, goal, steps)
        before.append(self.multipliers)
        return minimise(self, replace(terms, middle=1.1 * terms.middle), goal) and minimise(
            self, terms, goal, 0
        )

    monkeypatch.setattr(Optimiser, "minimise", wandering)
    result = fit(v_nodes=16)
    assert result.converged
    assert np.array_equal(result.multipliers, before[0])
    on_grid = black.implied_vol(result.grid_price, TARGETS.k, TARGETS.maturity)
    assert np.abs(on_grid + result.bias - TARGETS.vol).max() < 5e-4  # as the rough solve left it


def test_more_evaluations_are_advised_only_while_they_still_gain(monkeypatch):
    def run(limit):
        settings = Reference(**vars(EQUITY)), GridSettings(), SolverSettings(max_evaluations=limit)
        return " ".join(calibrate_model(TARGETS, flat_market(), *settings).causes)

    assert "max_evaluations" in run(3)
    assert run(400) == ""

    def standing_still(self):
        self._evaluate(self.multipliers)
        return True

    monkeypatch.setattr(Optimiser, "step", standing_still)
    assert "stopped making progress" in run(60)
    assert "max_evaluations" not in run(60)
