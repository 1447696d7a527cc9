"""The parts of the matching: the basis of the shift, its slopes, and the step."""

import numpy as np
import pytest

from models import EQUITY, FX, flat_market, heston_targets
from otlsv_cli.calibration import shift_basis
from otlsv_cli.calibration.adjoint import DualAdjoint
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.control import local_mean
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import SolveLog
from otlsv_cli.calibration.fit import ExoticTargets
from otlsv_cli.calibration.grid import build_mesh
from otlsv_cli.calibration.matching import MAX_DISTANCE, MAX_MISS, next_step
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.saving import build_surface
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.shift_basis import ShiftBasis
from otlsv_cli.calibration.solve import fit_vanillas
from otlsv_cli.model.surface import Gradient


@pytest.fixture(scope="module")
def state():
    targets = heston_targets(EQUITY, [0.5, 1.0])
    reference = Reference(1.0, 0.05, 0.4, -0.4, 0.035)
    problem = Problem(
        targets, np.zeros(len(targets)), flat_market(), reference, GridSettings(), SolverSettings()
    )
    return fit_vanillas(problem, SolveLog(400))


def test_the_transposed_basis_gives_the_slopes_of_the_shift(state):
    basis, random = ShiftBasis(state.dual), np.random.default_rng(1)
    here, direction = random.normal(size=(2, basis.size))
    weights = random.normal(size=state.dual.mesh.shape)
    up, down = (np.vdot(weights, basis.shift(here + h * direction)) for h in (1e-5, -1e-5))
    slope = basis.transposed(here)(weights) @ direction
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)


def test_the_linear_term_nearly_keeps_the_local_variance(state, monkeypatch):
    monkeypatch.setattr(shift_basis, "SCALES", ((2.0, 3.0, 0.0, 0.1, 0.0),))
    dual = state.dual
    basis = ShiftBasis(dual)
    shift = basis.shift(np.ones(basis.size))
    middle = slice(5, None), dual.mesh.origin[0]
    assert np.ptp(shift[middle], axis=1).min() > 0.8
    assert local_mean(dual, np.exp(shift))[middle] == pytest.approx(1.0, abs=0.03)


def test_the_same_coefficients_give_the_same_shift_on_another_grid():
    targets, shifts = heston_targets(FX, [0.5, 1.0]), []
    for nodes in (61, 151):
        mesh = build_mesh(targets, FX, GridSettings(x_nodes=nodes))
        dual = Dual(mesh, targets, 4.0, hjb.Iteration(30, 1e-3))
        dual.evaluate(np.zeros(len(targets)))
        basis = ShiftBasis(dual)
        shift = basis.shift(np.random.default_rng(2).normal(size=basis.size))
        shifts.append(np.interp(np.linspace(-0.1, 0.1, 21), mesh.x, shift[-3, :, 9]))
    assert np.abs(shifts[0] - shifts[1]).max() < 0.2 * np.abs(shifts[1]).max()


def test_the_gradient_in_the_centre_is_that_of_solving_the_hjb_equation_again(state):
    mesh, problem, random = state.dual.mesh, state.problem, np.random.default_rng(3)
    direction, multipliers = random.normal(size=mesh.shape), state.multipliers

    def solved(size):
        dual = Dual(
            mesh, problem.targets, 4.0, hjb.Iteration(30, 1e-9), Centre(shift=size * direction)
        )
        dual.evaluate(multipliers)
        return dual, build_surface(mesh, dual.control(), problem.market, problem.targets)

    dual, surface = solved(0.0)
    gradient = Gradient.zero(surface)
    gradient.sigma2[:] = random.normal(size=surface.sigma2.shape)
    adjoint = DualAdjoint(
        dual, surface, multipliers, 0 * multipliers, dual.cost.response(dual.policy.u)
    )
    found = adjoint.in_centre(gradient, lambda *_: Gradient.zero(surface))
    up, down = (np.vdot(gradient.sigma2, solved(h)[1].sigma2) for h in (1e-5, -1e-5))
    assert np.abs(np.log(dual.policy.u)).max() > 0.3
    assert np.vdot(found, direction) == pytest.approx((up - down) / 2e-5, rel=1e-5)


SLOPES = 30 * np.array([[1.0, 0.0, 0.1], [1.0, 0.1, 0.0], [1.0, 0.0, -0.1], [1.0, -0.1, 0.0]])
SLOPES = np.c_[SLOPES, np.eye(4)]


def landing(low, high=None, slopes=SLOPES, weight=1.0, start=0.0):
    """Return the step from prices that are linear in the coefficients, and where it takes them."""
    low, ones = np.array(low, float), np.ones(len(low))
    targets = ExoticTargets(low, np.array(high or low, float), ones, weight * ones, ones > 0)
    here = start * np.ones(slopes.shape[1])
    step = next_step(slopes, here, slopes @ here, targets, ones < 0, MAX_DISTANCE)
    coefficients = here + step.to_match + step.to_smallest
    return step, coefficients, slopes @ coefficients


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_a_step_lands_on_the_least_coefficients_that_match(start):
    wanted = [30.0, 33.0, 28.0, 29.0]
    step, coefficients, prices = landing(wanted, start=start)
    assert prices == pytest.approx(wanted, abs=0.01)
    assert coefficients == pytest.approx(np.linalg.pinv(SLOPES) @ wanted, abs=0.01)
    assert step.active.all()


def test_a_price_inside_its_interval_is_not_active():
    step, _, prices = landing([30.0, 0.0, 0.0, 0.0], [40.0, 99.0, 99.0, 99.0])
    assert prices[0] == pytest.approx(30.0, abs=0.01)
    assert step.active.tolist() == [True, False, False, False]


@pytest.mark.parametrize(("weight", "kept"), [((1.0, 1.0), 0), ((1.0, 2.0), 1)])
def test_of_two_prices_for_one_trade_the_lighter_or_else_the_farther_is_given_up(weight, kept):
    wanted = [20.0, 60.0]
    step, _, prices = landing(wanted, slopes=SLOPES[[0, 0]], weight=np.array(weight))
    assert step.given_up.tolist() == [kept != 0, kept != 1]
    assert prices == pytest.approx([wanted[kept]] * 2, abs=MAX_MISS)


def test_a_quote_that_drifts_out_of_reach_moves_no_price_by_a_jump_and_spoils_no_other():
    slopes = np.c_[SLOPES[[0, 0, 0, 0, 0], :1], np.eye(5)]
    quotes = np.arange(30.0, 130.0, 0.25)
    steps, _, prices = zip(
        *(landing([q, 30, 30, 30, 30], slopes=slopes) for q in quotes), strict=True
    )
    prices = np.array(prices)
    assert (steps[0].given_up.tolist(), steps[-1].given_up.tolist()) == (
        [False] * 5,
        [True] + [False] * 4,
    )
    assert np.abs(np.diff(prices[:, 0])).max() < 0.26
    assert prices[:, 1:] == pytest.approx(30.0, abs=0.05)
    assert 30.5 < prices[-1, 0] < 32 < prices[:, 0].max()
