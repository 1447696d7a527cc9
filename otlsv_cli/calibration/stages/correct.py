"""Remove the calibration grid's bias.

Price the surface that would be saved on finer grids, lower each target by what those add to its
vol, and solve again.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.anderson import anderson_mix
from otlsv_cli.calibration.stages.state import State


def run(state: State) -> State:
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
        allowed = np.maximum(allowed, problem.targets.room(vols) / 2)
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
