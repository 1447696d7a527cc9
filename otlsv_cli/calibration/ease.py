"""Ease the problem in the places where the control is still steep.

Far wings, and quotes near an arbitrage, need features that are too sharp for the smooth leverage.
The centre follows the control there, by a share that grows smoothly from 0. Where even that would
tear the surface, the penalty gives way instead.
"""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import ramp
from otlsv_cli.calibration.classical import (
    blurred,
    likelihood,
    local_mean,
    most_beside_quotes,
    pressed_mass,
)
from otlsv_cli.calibration.descent import Descent
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.smooth_leverage import KNOTS, Basis
from otlsv_cli.calibration.state import State


def run(state: State) -> State:
    problem = state.problem
    if state.is_near or not problem.solver.correction:
        return state
    couples = problem.couples(state.descent.mesh.heston)
    moves = [np.inf, np.inf]
    for _ in range(thresholds.MOST_EASINGS):
        state = state.minimised(problem.rough_goal, thresholds.EASING_STEPS)
        if state.log.exhausted:
            break
        descent, before = state.descent, state.penalty
        if descent.centre.easing:
            state = replace(state, penalty=before.stiffened(_beside_leaps(descent)))
        if not couples and pressed_mass(descent.dual) > thresholds.PRESSED_MASS_TO_ACT:
            state = replace(state, penalty=state.penalty.giving_way(state.pull))
        # Beside an arbitrage the moves stop shrinking, and only swing to and fro.
        state, move = _eased(state, most=thresholds.GAIN * moves[-2])
        moves += [move] if move else []
        if state.descent is descent and state.converged and state.penalty is before:
            break
    return state


def run_again(state: State) -> State:
    """The last basis points can be the steepest. Go back once if the penalty holds them off."""
    held = (np.abs(state.pull) > state.problem.tolerance) & (state.penalty.stiffness == 1)
    if (
        state.eased_again
        or not state.log.affords_restart
        or not (state.problem.solver.correction and held.any())
    ):
        return state
    eased = replace(_eased(state)[0], eased_again=True)
    return (
        eased if eased.descent is state.descent else replace(eased, is_near=False, back_to="ease")
    )


def _eased(state: State, most: float = np.inf) -> tuple[State, float]:
    """Return the state restarted around a centre that has followed a steep control, and how far."""
    dual, centre, heston = state.descent.dual, state.descent.centre, state.descent.mesh.heston
    departure = np.maximum(state.eased, centre.weight) * np.ones(dual.mesh.shape[:2])
    if max(dual.policy.u.max(), 1 / dual.policy.u.min()) < thresholds.STILL_STEEP[0]:
        return state, 0.0
    logs = _wanted(dual)
    mean = local_mean(dual, logs)
    share = _share(dual, mean, departure)
    if not thresholds.LEAST_MOVE < (move := float(np.abs(share * mean).max())) < most:
        return state, 0.0
    values = dual.centre * np.exp(share[:, :, None] * logs)
    easing = max(centre.easing, float(share.max()))
    centre = replace(centre, values=values, easing=easing, recentred=True)
    if state.problem.couples(heston):
        centre = centre.relieved(local_mean(dual, values), heston.eta_bar)
    # A multiplier falls as 1 - share where the control is mild, and as its power p where steep.
    kept = (1 - most_beside_quotes(dual, share)) ** np.sqrt(dual.cost.p)
    moved = state.restarted(dual.mesh, centre, kept)
    return replace(moved, eased=np.maximum(state.eased, share)), move


def _wanted(dual: Dual) -> Floats:
    """Return the blurred ln u, as far as the centre may follow it: (n, nx, nv)."""
    logs, values = np.log(blurred(dual.policy.u)), np.log(dual.centre)
    highest = np.log(thresholds.HIGHEST_CENTRE / np.maximum(dual.cost.coupling, 1.0))[:, :, None]
    lowest = np.minimum(np.log(thresholds.LOWEST_VALUE) - values, 0.0)
    return np.asarray(np.clip(logs, lowest, np.maximum(highest - values, 0.0)))


def _share(dual: Dual, logs: Floats, departure: Floats) -> Floats:
    """Return how much of that it does follow, given how far it has left Heston: all (n, nx).

    A steep place owes its multipliers to the paths that lead there, so the share spreads to the
    strikes around it and to earlier times.
    """
    near, far = np.log([thresholds.STEEP, thresholds.STILL_STEEP])
    start, end = near[:, None, None] + departure * (far - near)[:, None, None]
    if np.all(np.abs(logs) <= start):
        return np.zeros(logs.shape)
    mesh, basis = dual.mesh, Basis.of(dual.targets)
    steep = (np.abs(logs) * likelihood(dual, *thresholds.SEEN) - start) / (end - start)
    shares = ramp(np.maximum.reduceat(steep, basis.starts(mesh.t)), 0.0, 1.0)
    away = (basis.positions(mesh.x)[:, :, None] - KNOTS) / thresholds.EASING_REACH
    knots = (shares[:, :, None] * np.exp(-(away**4) / 2)).max(axis=1)
    for n in range(len(knots) - 2, -1, -1):
        knots[n] = np.maximum(knots[n], thresholds.EASING_BACK * knots[n + 1])
    return basis.expand(knots, mesh.t, mesh.x)


def _beside_leaps(descent: Descent) -> Bools:
    """Mark the quotes near which the control leaps from node to node."""
    leaps = np.abs(np.diff(np.log(local_mean(descent.dual, descent.control())), axis=1))
    return np.asarray(most_beside_quotes(descent.dual, leaps) > np.log(thresholds.LARGEST_LEAP))
