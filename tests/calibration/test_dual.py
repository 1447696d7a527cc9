from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from models import EQUITY, FX, heston_targets
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.grid import build_mesh
from otlsv_cli.calibration.settings import GridSettings
from otlsv_cli.numerics.forward import douglas_sweep

TARGETS = heston_targets(FX, [0.25, 1.0])
MULTIPLIERS = np.random.default_rng(0).normal(0, 200, len(TARGETS))
EXACT = hjb.Iteration(passes=50, tolerance=1e-10)


def make_dual(heston=FX, p=4.0, iteration=EXACT, **grid):
    return Dual(build_mesh(TARGETS, heston, GridSettings(**grid)), TARGETS, p, iteration)


def differences(dual, part, step):
    bumps = step * np.eye(len(TARGETS))
    ups = np.array([dual.evaluate(MULTIPLIERS + bump)[part] for bump in bumps])
    downs = np.array([dual.evaluate(MULTIPLIERS - bump)[part] for bump in bumps])
    return (ups - downs) / (2 * step)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 2.5, "v_nodes": 13},
        {"heston": EQUITY, "spacing": "uniform", "v_max": 0.5, "x_nodes": 61},
        {"heston": replace(FX, xi=0.0, eta_bar=0.0)},
    ],
)
def test_the_gradient_matches_finite_differences(options):
    dual = make_dual(**options)
    gradient = dual.evaluate(MULTIPLIERS)[1]
    np.testing.assert_allclose(gradient, differences(dual, 0, 1e-2), atol=1e-9)


@pytest.mark.parametrize("heston", [FX, replace(FX, xi=0.0, eta_bar=0.0)])
def test_the_hessian_matches_finite_differences(heston):
    dual = make_dual(heston)
    dual.evaluate(MULTIPLIERS)
    hessian = dual.linearised().hessian(dual.payoffs, dual.ends) @ np.eye(len(TARGETS))
    np.testing.assert_allclose(hessian, differences(dual, 1, 1e-2), atol=1e-3 * hessian.max())


def test_the_preconditioner_is_close_to_the_hessian():
    dual = make_dual()
    dual.evaluate(MULTIPLIERS)
    hessian = dual.linearised().hessian(dual.payoffs, dual.ends) @ np.eye(len(TARGETS))
    ratios = eigvalsh(hessian, dual.preconditioner(np.arange(len(TARGETS))) @ np.eye(len(TARGETS)))
    assert ratios.max() / ratios.min() < 4


@pytest.mark.parametrize("iteration", [EXACT, hjb.Iteration(passes=0, tolerance=0.0)])
def test_the_backward_value_is_the_forward_prices_less_the_cost(iteration):
    dual = make_dual(iteration=iteration)
    value, prices = dual.evaluate(MULTIPLIERS)
    cost = np.einsum("k,kij,kij->", dual.mesh.dt, dual.weights, dual.policy.running)
    assert cost > 0.1
    assert value == pytest.approx(MULTIPLIERS @ prices - cost, abs=1e-9)


def test_mass_and_forward_are_conserved_so_parity_is_exact():
    dual = make_dual()
    dual.evaluate(10 * MULTIPLIERS)
    laws = douglas_sweep(dual.mesh, dual.policy.sigma2, dual.weights)
    gain = np.exp(dual.mesh.x) - 1.07
    np.testing.assert_allclose(laws.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(laws @ np.exp(dual.mesh.x), 1, atol=1e-12)
    calls, puts = laws @ np.maximum(gain, 0), laws @ np.maximum(-gain, 0)
    np.testing.assert_allclose(calls - puts, 1 - 1.07, atol=1e-12)


def test_a_single_pass_approaches_policy_iteration_as_steps_shrink():
    def gap(steps):
        duals = (
            make_dual(iteration=iteration, steps_per_maturity=steps)
            for iteration in (EXACT, hjb.Iteration(passes=0, tolerance=0.0))
        )
        return np.abs(np.subtract(*(dual.evaluate(MULTIPLIERS)[1] for dual in duals))).max()

    assert gap(80) < gap(20) / 2.5
