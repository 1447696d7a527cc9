"""Move the centre of the cost, where the quotes are far from Heston or smoothing is asked for.

The cost grows as u^(1 + p), and is infinite at the correlation floor. A market far from Heston
would therefore need huge multipliers, or have no solution. The centre moves in two ways, each by a
share that grows smoothly from 0, so that prices are continuous in the quotes:

- globally, toward a smooth classical leverage;
- locally, where far wings or quotes near an arbitrage need sharper features than that has.
"""

from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration.centre import ramp
from otlsv_cli.calibration.control import (
    MIN_CENTRE,
    blurred,
    floor_binds,
    local_mean,
    log_control_range,
    tail_weight,
)
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import PROGRESS_RATIO
from otlsv_cli.calibration.smooth_leverage import KNOTS, Basis, SmoothLeverage
from otlsv_cli.calibration.state import State
from otlsv_cli.market.black import BASIS_POINT

# The global move. Its weight depends on the range of the control u in the paper's own problem.
_NEAR_RANGE = (0.4, 2.6)  # the weight is 0 within it, as it is for the paper's three examples
_FAR_RANGE = (0.15, 5.5)  # and 1 beyond it, where that problem can still just be solved
_STEPS_PER_CHECK, _MAX_CHECKS = 2, 12  # a problem within the far range needs half as many checks
_CONTROL_SAFETY_FACTOR = 1.03  # what solving beyond the rough goal can add to ln u
_WEIGHT_GOAL = 0.2  # of the rough goal, where the weight may be above 0

# Local moves. The share of the control that the centre absorbs rises over a range of u or 1 / u.
EXTREME_CONTROL = (3.2, 5.0)  # the range around Heston; the paper's examples reach 3
_EXTREME_AFTER_MOVE = (2.0, 3.0)  # once the centre has moved, there is no paper's model to keep
_STEPS_PER_LOCAL_MOVE = 6  # an easy problem converges within these
_MAX_LOCAL_MOVES = 8  # each covers a factor of about 3
_MIN_LOCAL_MOVE = 0.1  # in ln u; a smaller one is not worth a new solve
_SPREAD_IN_X = 0.7  # two knots of the basis on either side, to include the neighbouring strikes
_SPREAD_BACK = 0.7  # the part of the share that passes from one maturity to the one before
_MAX_CENTRE = 30.0  # a hole in the density would drive it up without end
_MAX_CONTROL_JUMP = 8.0  # between nodes; beyond it the grid no longer represents the saved model
_CELLS_NEAR_STRIKE = 6  # on either side: as far as the next strike or two

# Smoothing
_SMOOTHING_PASSES = 72  # a Gaussian of six cells, which is about the gap between strikes
_RECENTRED_SMOOTHING_PASSES = 8  # such quotes need sharp features, which more would destroy
_SMOOTHING_GOAL, _SMOOTHING_STEPS = 2 * BASIS_POINT, 8  # loose, as each round starts afresh
_MIN_SMOOTHED_CENTRE = 0.1  # or the rounds would push rare, high variances onto the floor


def recentre_globally(state: State) -> None:
    """Centre the cost on a smooth leverage raised to a weight. A weight of 0 leaves Heston."""
    problem, mesh = state.problem, state.dual.mesh
    if problem.solver.model == "classical":
        weight = 1.0
    elif problem.solver.correction:
        weight = _solve_for_weight(state)
        state.paper_multipliers = state.multipliers
    else:
        return
    if weight == 0 or state.log.exhausted:
        return
    start = state.guess.leverage if state.guess else None
    logs = SmoothLeverage(problem.inner_targets, mesh.heston, start).logs(mesh.t, mesh.x)
    centre = state.dual.centre.with_leverage(
        logs, weight, mesh.heston.eta_bar, problem.has_coupling
    )
    # The multipliers grow as u^p, and the centre takes this share of ln u.
    state.restart(centre, kept=(1 - weight) ** problem.solver.p)


def centre_weight(log_range: Floats) -> float:
    """Return 0 for a control that stays near Heston's, rising smoothly to 1 for a far one."""
    ends = zip(log_range, np.log(_NEAR_RANGE), np.log(_FAR_RANGE), strict=True)
    return float(1 - np.prod([1 - ramp(*end) for end in ends]))


def _solve_for_weight(state: State) -> float:
    """Solve the paper's problem until the weight is known. The range only widens, so 1 is final."""
    is_precise = False
    for _ in range(_MAX_CHECKS):
        goal = state.problem.rough_goal * (_WEIGHT_GOAL if is_precise else 1.0)
        state.minimise(goal, _STEPS_PER_CHECK)
        log_range = log_control_range(state.dual)
        weight = centre_weight(log_range)
        if weight == 1 or state.log.exhausted:
            break
        if state.converged:
            if is_precise or centre_weight(_CONTROL_SAFETY_FACTOR * log_range) == 0:
                return weight
            # The weight must not depend on a warm start's estimate of the bias.
            is_precise, state.bias = True, state.problem.heston_bias
    state.bias = state.problem.heston_bias
    return weight


def recentre_locally(state: State) -> None:
    """Solve roughly, and let the centre absorb the control wherever that is still extreme.

    If the local variance would jump between nodes even so, accept a fit error there.
    """
    problem, moves = state.problem, [np.inf, np.inf]
    if not problem.solver.correction:
        return
    for _ in range(_MAX_LOCAL_MOVES):
        state.minimise(problem.rough_goal, _STEPS_PER_LOCAL_MOVE)
        if state.log.exhausted:
            break
        penalty = state.penalty
        if state.dual.centre.local_share:
            state.penalty = state.penalty.stiffened(_is_near_jump(state.dual))
        if not problem.has_coupling and floor_binds(state.dual):
            state.penalty = state.penalty.stiffened_where_unreachable(state.accepted_miss)
        # Near an arbitrage the moves stop shrinking, and only oscillate.
        if move := _move_locally(state, max_move=PROGRESS_RATIO * moves[-2]):
            moves.append(move)
        elif state.converged and state.penalty is penalty:
            break


def recentre_for_misses(state: State) -> bool:
    """Move locally if the corrected fit still misses quotes, and return whether the centre moved.

    The last few basis points of a quote can need the most extreme control.
    """
    problem = state.problem
    is_missed = (np.abs(state.accepted_miss) > problem.tolerance) & (state.penalty.stiffness == 1)
    may_move = problem.solver.correction and state.log.affords_restart
    return bool(may_move and is_missed.any() and _move_locally(state))


def _move_locally(state: State, max_move: float = np.inf) -> float:
    """Restart around a centre that has absorbed an extreme control. Return the move, or 0."""
    dual, centre = state.dual, state.dual.centre
    if max(dual.policy.u.max(), 1 / dual.policy.u.min()) < _EXTREME_AFTER_MOVE[0]:
        return 0.0
    logs = _bounded_log_control(dual)
    mean = local_mean(dual, logs)
    share = _absorbed_share(dual, mean, np.maximum(state.local_share, centre.weight))
    move = float(np.abs(share * mean).max())
    if not _MIN_LOCAL_MOVE < move < max_move:
        return 0.0
    values = dual.centre_values * np.exp(share[:, :, None] * logs)
    largest_share = max(centre.local_share, float(share.max()))
    centre = replace(centre, values=values, local_share=largest_share, recentred=True)
    if state.problem.has_coupling:
        centre = centre.with_lower_floor(local_mean(dual, values), dual.mesh.heston.eta_bar)
    # A multiplier falls as 1 - share where u is near 1, and as its power p where u is extreme.
    state.restart(centre, kept=(1 - _max_near_strikes(dual, share)) ** np.sqrt(dual.cost.p))
    state.local_share = np.maximum(state.local_share, share)
    return move


def _bounded_log_control(dual: Dual) -> Floats:
    """Return the blurred ln u, clipped so that the centre stays within its bounds: (n, nx, nv)."""
    logs, values = np.log(blurred(dual.policy.u)), np.log(dual.centre_values)
    highest = np.log(_MAX_CENTRE / np.maximum(dual.cost.coupling, 1.0))[:, :, None]
    lowest = np.minimum(np.log(MIN_CENTRE) - values, 0.0)
    return np.asarray(np.clip(logs, lowest, np.maximum(highest - values, 0.0)))


def _absorbed_share(dual: Dual, logs: Floats, moved: Floats) -> Floats:
    """Return the share of ln u that the centre absorbs, given the share `moved` so far: (n, nx).

    The multipliers of an extreme place also act on the paths that lead there, so the share is
    spread to the strikes around it and to earlier times.
    """
    before, after = np.log([EXTREME_CONTROL, _EXTREME_AFTER_MOVE])
    start, end = before[:, None, None] + moved * (after - before)[:, None, None]
    if np.all(np.abs(logs) <= start):
        return np.zeros(logs.shape)
    mesh, basis = dual.mesh, Basis.of(dual.targets)
    excess = (np.abs(logs) * tail_weight(dual) - start) / (end - start)
    shares = ramp(np.maximum.reduceat(excess, basis.starts(mesh.t)), 0.0, 1.0)
    distance = (basis.positions(mesh.x)[:, :, None] - KNOTS) / _SPREAD_IN_X
    knots = (shares[:, :, None] * np.exp(-(distance**4) / 2)).max(axis=1)
    for n in range(len(knots) - 2, -1, -1):
        knots[n] = np.maximum(knots[n], _SPREAD_BACK * knots[n + 1])
    return basis.expand(knots, mesh.t, mesh.x)


def _is_near_jump(dual: Dual) -> Bools:
    """Mark the quotes near which the control jumps from node to node."""
    jumps = np.abs(np.diff(np.log(local_mean(dual, dual.control())), axis=1))
    return np.asarray(_max_near_strikes(dual, jumps) > np.log(_MAX_CONTROL_JUMP))


def _max_near_strikes(dual: Dual, field: Floats) -> Floats:
    """Return the greatest value of a field, (n, nx), near each quote's strike at its maturity."""
    cells = np.searchsorted(dual.mesh.x, dual.targets.k) - 1
    offsets = np.arange(-_CELLS_NEAR_STRIKE, _CELLS_NEAR_STRIKE + 1)[:, None]
    return np.asarray(field[dual.ends, np.clip(cells + offsets, 0, field.shape[1] - 1)].max(axis=0))


def smooth(state: State) -> None:
    """Run the rounds of smoothing that the settings ask for.

    The optimum has a spike at each strike just before its maturity. Around a blurred copy of the
    control, the same fit needs smaller multipliers, and so has smaller spikes.
    """
    solver = state.problem.solver
    if solver.smoothing and not solver.correction:
        state.minimise(state.problem.rough_goal)
    passes = _RECENTRED_SMOOTHING_PASSES if state.dual.centre.recentred else _SMOOTHING_PASSES
    for _ in range(solver.smoothing):
        if state.log.exhausted or not state.multipliers.any():
            break
        dual = state.dual
        lowest = min(_MIN_SMOOTHED_CENTRE, dual.centre_values.min())
        values = np.clip(blurred(dual.control(), passes), lowest, _MAX_CENTRE)
        state.restart(replace(dual.centre, values=values, smoothed=True))
        state.minimise(_SMOOTHING_GOAL, _SMOOTHING_STEPS)
