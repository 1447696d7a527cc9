"""Remove the calibration grid's bias.

Price the surface that would be saved on finer grids, lower each target by what those add to its
vol, and solve again.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.classical import local_mean
from otlsv_cli.calibration.smooth_leverage import anderson_mix
from otlsv_cli.calibration.state import State
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.numerics import mesh as axes

# MERGED calibration.stages.correct


def run_correct(state: State) -> State:
    """Shift and solve until the first rung's prices, plus `finer`, match or get no better."""
    problem, aims = state.problem, state.problem.aims
    if not problem.solver.correction:
        return state
    haste = thresholds.HASTE if state.hasty else 1.0
    tolerance = haste * problem.tolerance
    stray, finer = thresholds.STRAY * tolerance, 0.0 if state.finer is None else state.finer
    tried: deque[tuple[Floats, Floats]] = deque(maxlen=3)
    last = last_pull = np.inf
    goal = problem.rough_goal
    for _ in range(thresholds.MOST_ROUNDS):
        if not state.converged or state.log.exhausted:
            break
        state, ladder = state.priced()
        ladder.solve_together([0, 1])
        vols = problem.vols(ladder.extrapolate(1) + finer)
        miss = np.abs(aims.miss(vols))
        # A quote that is meant to bear a miss must not hide what the others still gain.
        size = float(np.linalg.norm(miss / state.penalty.stiffness))
        drift = vols - problem.vols(state.descent.prices()) - state.bias
        is_matched = np.all(miss <= thresholds.SETTLED * tolerance)
        allowed = np.maximum(thresholds.CERTAIN * tolerance, thresholds.SETTLED * miss)
        allowed = np.maximum(allowed, problem.targets.margin(vols) / 2)
        # Another round would remove both the drift and what the last solve was allowed to leave.
        left = np.abs(drift) + np.minimum(np.abs(state.descent.residual()), goal)
        if is_matched or (np.all(left <= allowed) and size > thresholds.GAIN * last):
            break
        worst, last = float(np.abs(drift).max()), size
        if len(tried) > 1 and worst > max(thresholds.GAIN * abs(tried[-2][1]).max(), stray.max()):
            return replace(state, contracting=False)
        step = thresholds.LARGEST_SHIFT * aims.vol
        tried.append((state.bias + np.clip(drift, -step, step), drift))
        # A quote at the edge of arbitrage takes any multiplier for no gain, and tears the surface.
        pull = float(np.linalg.norm(state.pull))
        if pull > max(thresholds.PULL_GAIN * last_pull, worst) and len(tried) > 1:
            state = replace(state, anchored=True)
        before, multipliers, last_pull = state, state.descent.multipliers, pull
        state = replace(state if state.anchored else state.relaxed(), bias=anderson_mix(tried))
        # There is no point in solving far more closely than the next round will shift.
        needed = np.minimum(thresholds.ROUND_SLACK * worst, haste * problem.rough_goal)
        goal = np.maximum(thresholds.RESIDUAL * tolerance, needed)
        state = state.minimised(goal)
        if not state.converged:
            if np.all(np.abs(state.descent.residual()) < stray):  # it stalled at the optimum
                return replace(state, converged=True, contracting=True)
            state.descent.return_to(multipliers)
            return replace(before, contracting=False)
        if worst < tolerance.min():  # likely the last round, so its check can start
            state, ladder = state.priced()
            ladder.begin(2 + len(state.horizons))
    return replace(state, contracting=state.converged)


# MERGED calibration.stages.regroup
# After a correction that did not settle, start again on more variance nodes.
#
# With a strong correlation and few of them, the grid's mass turns negative in the thin wing, and its
# prices there stop following the model's.


def run_regroup(state: State) -> State:
    """Leave alone an axis that the user chose."""
    mesh, centre = state.descent.mesh, state.descent.centre
    is_late = state.prices or state.regroups == thresholds.MOST_REGROUPS
    may_refine = state.problem.grid.chooses_variance_axis and mesh.heston.xi > 0
    if state.contracting or is_late or not (may_refine and state.log.affords_restart):
        return state
    if centre.values is not None:  # they lie on the old axis
        dual = state.descent.dual
        centre = replace(centre, values=local_mean(dual, dual.centre)[:, :, None], smoothed=False)
    w = axes.factor_axis(mesh.heston, mesh.t[-1], len(mesh.w) + thresholds.MORE_V_NODES)
    state = state.restarted(replace(mesh, w=w), centre)
    return replace(state, regroups=state.regroups + 1, is_near=False, back_to="ease")


# MERGED calibration.stages.verify
# Price the surface on a finer grid than any that it was fitted to. Those prices are reported.


def run_verify(state: State) -> State:
    """Where a price is in doubt, correct for what this rung shows, and come back for the next."""
    problem = state.problem
    state, ladder = state.priced()
    prices = ladder.europeans()
    finer, doubt = prices.price - ladder.extrapolate(1), prices.error
    known = np.zeros(len(finer)) if state.finer is None else state.finer
    if problem.solver.correction:
        doubt = np.maximum(doubt, np.abs(finer - known))
    vols = problem.vols(prices.price)
    room = problem.targets.margin(vols)
    # The verdict allows the tolerance plus the room that is really left inside a spread.
    usual = np.minimum(
        thresholds.CERTAIN * problem.tolerance, room + problem.solver.tolerance_bp * BASIS_POINT
    )
    # A quote that is missed anyway, or well inside its spread, needs that gap only to a tenth.
    allowed = (
        np.maximum(usual, np.maximum(np.abs(problem.aims.miss(vols)), room) / 10) * problem.vega
    )
    # A surface that the solver failed on is not worth finer grids.
    checked = ladder.refine((doubt > allowed) & state.converged)
    if not (checked.any() or state.hasty):
        return replace(state, prices=prices, finer=finer)
    # What the next rung will not check is not fitted to this one.
    state = replace(state, prices=prices, finer=np.where(checked, finer, known), hasty=False)
    return replace(state, horizons=ladder.horizons, back_to="correct")
