"""Set out from the Heston reference, or from where an earlier calibration ended."""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.classical import blurred, centre_weight, extreme_logs, presses_floor
from otlsv_cli.calibration.descent import Descent, Log
from otlsv_cli.calibration.dual.objective import Penalty
from otlsv_cli.calibration.grid import build_mesh
from otlsv_cli.calibration.problem import Problem, fit_reference
from otlsv_cli.calibration.settings import GridSettings
from otlsv_cli.calibration.smooth_leverage import SmoothLeverage
from otlsv_cli.calibration.state import State
from otlsv_cli.calibration.warm import Start
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.model.heston import heston_prices

# MERGED calibration.stages.reference


def first_state(problem: Problem, log: Log) -> State:
    targets, warm, none = problem.targets, problem.warm, np.zeros(len(problem.targets))
    if warm:
        heston = warm.reference_model(problem.reference)
    else:
        heston = fit_reference(targets, problem.reference).heston()
    mesh = build_mesh(targets, heston, problem.grid)
    if warm and problem.grid == GridSettings():
        mesh = warm.adapt(mesh, targets)
    start = warm.start(mesh, problem.aims) if warm else Start(none, none, None, Centre(), none)
    centre = start.centre
    if centre.weight:  # the weight is kept, and the leverage follows the new quotes
        smooth = SmoothLeverage(problem.aims, heston).logs(mesh.t, mesh.x)
        centre = centre.following(smooth, centre.weight, heston.eta_bar, problem.couples(heston))
    penalty = Penalty.chosen(problem.aims, problem.solver, problem.repairs)
    descent = Descent(
        problem.aims,
        mesh,
        centre,
        problem.aim(start.bias, penalty.weights, none),
        start.multipliers,
        problem.solver,
        log,
        # One Hessian will serve a warm start, so a small one may as well be exact.
        exact_hessian=bool(warm) and len(targets) <= thresholds.FEW_QUOTES,
    )
    return State(
        problem, log, heston, descent, penalty, none, start.bias, start.finer, trial=start.trial
    )


def run_reference(state: State) -> State:
    """Take a first guess at the grid's bias: the earlier run's, or else that of pure Heston."""
    problem, targets = state.problem, state.problem.targets
    if problem.warm:
        state = state.relaxed().minimised(problem.tolerance, thresholds.WARM_STEPS)
        return replace(state, is_near=state.converged)
    if not problem.solver.correction:
        return state
    exact = heston_prices(state.descent.mesh.heston, targets.maturity, targets.k, accuracy=1e-9)
    vols, grid = problem.vols(exact), problem.vols(state.descent.prices())
    near = np.exp(-(((vols / targets.vol - 1) / thresholds.NEAR_REFERENCE) ** 4)) * (grid > 0)
    return replace(state, bias=near * (vols - grid))


# MERGED calibration.stages.solve
# Match the quotes on the grid: roughly if a correction follows, or else as the paper does.


def run_solve(state: State) -> State:
    problem, targets = state.problem, state.problem.targets
    if not problem.solver.correction:
        return _exactly(state)
    state = state.minimised(np.maximum(problem.rough_goal, thresholds.RESIDUAL * problem.tolerance))
    state, ladder = state.priced()
    descent = state.descent
    if state.finer is None and not (descent.multipliers.any() or descent.centre.moved):
        exact = heston_prices(descent.mesh.heston, targets.maturity, targets.k, accuracy=1e-9)
        state = replace(state, finer=exact - ladder.extrapolate(1))  # the model is still Heston
    # On a dense, far surface the finer grids will move the targets, so precision can wait.
    is_dense = np.sum(targets.low == targets.high) > thresholds.MANY_QUOTES
    return replace(state, hasty=bool(is_dense and descent.centre.moved and ladder.affords(3)))


def _exactly(state: State) -> State:
    problem, maturity = state.problem, state.problem.targets.maturity
    goal: float | Floats = thresholds.RESIDUAL * problem.solver.tolerance_bp * BASIS_POINT
    if problem.solver.price_tolerance is not None:
        market = problem.market
        scale = (market.forward(maturity) - market.escrow(maturity)) * market.discount(maturity)
        goal = problem.solver.price_tolerance / (scale * problem.vega)
    for _ in range(thresholds.MOST_ROUNDS):
        state = state.minimised(goal)
        if not state.converged or np.all(np.abs(state.descent.miss()) <= 2 * goal):
            break
        state = state.relaxed()
    return state


# MERGED calibration.stages.centre
# Centre the cost on a smooth classical leverage, as far as the quotes are from Heston.
#
# The cost grows as u^(1 + p), and is infinite at the correlation floor, so a far market needs huge
# multipliers or has no solution. The paper's own problem is solved first, since how far its control
# goes sets the weight of that leverage. A weight of 0 leaves the paper's model.


def run_centre(state: State) -> State:
    problem, mesh = state.problem, state.descent.mesh
    if problem.solver.model == "classical":
        weight = 1.0
    elif problem.solver.correction and not state.descent.centre.moved:
        state, weight = _measure(state)
        state = replace(state, trial=state.descent.multipliers)
    else:
        return state
    if weight == 0 or state.descent.centre.weight or state.log.exhausted:
        return state
    smooth = SmoothLeverage(problem.aims, mesh.heston).logs(mesh.t, mesh.x)
    centre = Centre().following(smooth, weight, mesh.heston.eta_bar, problem.couples(mesh.heston))
    # The multipliers grow as u^p, and the centre takes this share of ln u.
    kept = (1 - weight) ** problem.solver.p
    return replace(state.restarted(mesh, centre, kept), is_near=False)


def _measure(state: State) -> tuple[State, float]:
    """Solve until the weight is known. The control only moves outward, so 1 is final."""
    closeness = 1.0
    for _ in range(thresholds.MOST_LOOKS):
        goal = closeness * state.problem.rough_goal
        state = state.minimised(goal, thresholds.STEPS_BETWEEN_LOOKS)
        extremes = extreme_logs(state.descent.dual)
        weight = centre_weight(extremes)
        if weight == 1 or state.log.exhausted:
            break
        if state.converged:
            is_surely_near = centre_weight(thresholds.DOUBT * extremes) == 0
            if is_surely_near or closeness == thresholds.CLOSER:
                break
            closeness = thresholds.CLOSER
    return state, weight


# MERGED calibration.stages.lower
# Under `model: paper`, try a weaker fitted correlation, and keep it if it cures the misses.


def run_lower(state: State) -> State:
    problem, mesh = state.problem, state.descent.mesh
    if problem.solver.model != "paper" or problem.reference.eta_bar is not None:
        return state
    fitted = state.as_fitted or state
    if _misses(state) <= thresholds.CURED * _misses(fitted):
        return state
    may_help = problem.solver.correction and presses_floor(state.descent.dual)
    if state.log.exhausted or not may_help:
        return fitted
    heston = replace(mesh.heston, eta_bar=thresholds.LOWERING * mesh.heston.eta_bar)
    penalty = Penalty.chosen(problem.aims, problem.solver, problem.repairs)
    none = np.zeros(len(problem.aims))
    fresh = State(problem, state.log, state.reference, state.descent, penalty, none, none)
    fresh = fresh.restarted(replace(mesh, heston=heston), Centre())
    return replace(fresh, as_fitted=fitted, back_to="centre")


def _misses(state: State) -> int:
    problem = state.problem
    miss = np.abs(problem.targets.miss(state.vols))
    return int(np.sum((miss > problem.solver.tolerance_bp * BASIS_POINT) & (problem.repairs == 0)))


# MERGED calibration.stages.smooth
# Smooth the surface and keep the fit.
#
# The optimum has a spike at each strike just before its maturity. Centring the cost on a blurred
# copy of the control lets the centre do the work, so the multipliers shrink, and the spikes too.


def run_smooth(state: State) -> State:
    """Run the rounds that the settings ask for, unless the model is still its own centre."""
    solver = state.problem.solver
    if state.is_near or not solver.smoothing:
        return state
    if not solver.correction:
        state = state.minimised(state.problem.rough_goal)
    far = state.descent.centre.recentred
    passes = thresholds.FAR_SMOOTHING_BLUR if far else thresholds.SMOOTHING_BLUR
    for _ in range(solver.smoothing):
        descent = state.descent
        if state.log.exhausted or not descent.multipliers.any():
            break
        lowest = min(thresholds.LOWEST_SMOOTHED_CENTRE, descent.dual.centre.min())
        values = np.clip(blurred(descent.control(), passes), lowest, thresholds.HIGHEST_CENTRE)
        state = state.restarted(descent.mesh, replace(descent.centre, values=values, smoothed=True))
        state = state.minimised(thresholds.SMOOTHING_GOAL, thresholds.SMOOTHING_STEPS)
    return state
