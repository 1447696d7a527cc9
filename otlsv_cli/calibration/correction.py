"""Match the quotes around a fixed centre, and remove the calibration grid's bias.

The surface that would be saved is priced on finer grids, each target is lowered by what those add
to its vol, and the dual is solved again. The reported prices then come from a finer grid than any
that the model was fitted to.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.control import local_mean
from otlsv_cli.calibration.dual.optimiser import PROGRESS_RATIO
from otlsv_cli.calibration.dual.quasi_newton import anderson_mix
from otlsv_cli.calibration.problem import LARGE_SURFACE
from otlsv_cli.calibration.state import State
from otlsv_cli.numerics.mesh import factor_axis

# The error budget, in tolerances. These three add up to less than 1.
_MAX_RESIDUAL = 0.1  # left by the optimiser
_MAX_MISS = 0.2  # left by the correction
_MAX_PRICING_ERROR = 0.4  # in the reported prices

_MIN_FAILURE = 3.0  # tolerances; a smaller change in the bias, or residual, is never a failure
_PROVISIONAL_SLACK = 40.0  # times the tolerance, until the bias from the fine grids is known
_MAX_ROUNDS = 8  # a converging round divides the error by 3 or more
_NEXT_ROUND_RATIO = 0.15  # the next change in the bias is about this share of the last
_MAX_BIAS_STEP = 0.1  # of a quote's vol in one round; a larger bias is not a smooth one
_ANCHOR_PROGRESS_RATIO = 0.85  # the anchor stops once a move leaves this share of the misses
_EXTRA_V_NODES = 8  # after a correction that failed: half as many again


def solve_on_grid(state: State) -> None:
    """Match the quotes on the grid: roughly if a correction follows, or else as the paper does."""
    problem, targets = state.problem, state.problem.targets
    if not problem.solver.correction:
        _solve_uncorrected(state)
        return
    goal = np.maximum(problem.rough_goal, _MAX_RESIDUAL * problem.tolerance)
    if state.guess and state.fine_prices is None:
        state.bias, state.fine_prices = state.guess.bias, state.guess.fine_prices
        if state.guess.is_close:  # a closer solve may then save a round of pricing
            state.move_anchor()
            goal = np.minimum(goal, problem.tolerance)
    state.minimise(goal)
    is_far = not state.dual.centre.is_heston
    if not (is_far or state.multipliers.any()):  # the model is Heston, whose prices are known
        state.fine_prices = problem.heston_prices - state.levels.extrapolate(1)
    # On a large surface far from Heston, the fine grids will move the targets a long way.
    is_large = np.sum(targets.low == targets.high) > LARGE_SURFACE
    state.is_provisional = bool(is_large and is_far and state.levels.affords(3))


def _solve_uncorrected(state: State) -> None:
    problem, maturity = state.problem, state.problem.calendar_maturity
    goal = _MAX_RESIDUAL * problem.given_tolerance
    if problem.solver.price_tolerance is not None:
        market = problem.market
        scale = (market.forward(maturity) - market.escrow(maturity)) * market.discount(maturity)
        goal = problem.solver.price_tolerance / (scale * problem.vega)
    for _ in range(_MAX_ROUNDS):
        state.minimise(goal)
        if not state.converged or np.all(np.abs(state.optimiser.miss()) <= 2 * goal):
            break
        state.move_anchor()


def correct_bias(state: State) -> bool:
    """Update the bias and solve again, until the saved model matches or gets no better.

    Return False if the rounds diverged, or a solve failed.
    """
    problem, inner = state.problem, state.problem.inner_targets
    if not problem.solver.correction:
        return True
    slack = _PROVISIONAL_SLACK if state.is_provisional else 1.0
    tolerance, goal = slack * problem.tolerance, problem.rough_goal
    history: deque[tuple[Floats, Floats]] = deque(maxlen=3)
    last_size = last_accepted = np.inf
    for _ in range(_MAX_ROUNDS):
        if not state.converged or state.log.exhausted:
            break
        vols = _estimate_vols(state)
        miss = np.abs(inner.miss(vols))
        if np.all(miss <= _MAX_MISS * tolerance):
            break
        change = vols - problem.vols(state.optimiser.prices()) - state.bias
        # Another round would remove both this change and the residual of the last solve.
        removable = np.abs(change) + np.minimum(np.abs(state.optimiser.residual()), goal)
        negligible = np.maximum(_MAX_PRICING_ERROR * tolerance, _MAX_MISS * miss)
        negligible = np.maximum(negligible, problem.targets.margin(vols) / 2)
        # Stiffened quotes are meant to be missed, and must not hide the progress of the others.
        size, worst = np.linalg.norm(miss / state.penalty.stiffness), np.abs(change).max()
        if np.all(removable <= negligible) and size > PROGRESS_RATIO * last_size:
            break
        failure = _MIN_FAILURE * tolerance
        if len(history) > 1 and worst > max(PROGRESS_RATIO * abs(history[-2][1]).max(), *failure):
            return False
        limit = _MAX_BIAS_STEP * inner.vol
        history.append((state.bias + np.clip(change, -limit, limit), change))
        # At the edge of arbitrage a multiplier can grow for no gain, and roughen the surface.
        accepted = np.linalg.norm(state.accepted_miss)
        state.anchor_is_fixed |= bool(accepted > max(_ANCHOR_PROGRESS_RATIO * last_accepted, worst))
        last_size, last_accepted = float(size), float(accepted)
        # There is no point in solving far more closely than the next round will move the targets.
        needed = np.minimum(_NEXT_ROUND_RATIO * worst, slack * problem.rough_goal)
        goal = np.maximum(_MAX_RESIDUAL * tolerance, needed)
        before, state.bias = (state.bias, state.anchor, state.multipliers), anderson_mix(history)
        if not state.anchor_is_fixed:
            state.move_anchor()
        state.minimise(goal)
        if not state.converged:
            return _keep_or_undo(state, failure, *before)
        if worst < tolerance.min():  # probably the last round, so `verify` can start on its grid
            state.levels.begin(2 + len(state.horizons))
    return state.converged


def _estimate_vols(state: State) -> Floats:
    """Return the saved model's vols from the two coarsest levels, and what finer ones added."""
    state.levels.solve_together([0, 1])
    fine = 0.0 if state.fine_prices is None else state.fine_prices
    return state.problem.vols(state.levels.extrapolate(1) + fine)


def _keep_or_undo(
    state: State, failure: Floats, bias: Floats, anchor: Floats, multipliers: Floats
) -> bool:
    """Keep a solve that stalled at the optimum, and return True. Else restore these values."""
    is_at_optimum = bool(np.all(np.abs(state.optimiser.residual()) < failure))
    if not is_at_optimum:
        state.bias, state.anchor = bias, anchor
        state.optimiser.return_to(multipliers)
    state.converged = True
    return is_at_optimum


def refine_variance_axis(state: State) -> bool:
    """Restart on more variance nodes, unless the user chose them, and return whether it did.

    With a strong correlation and too few nodes, the grid's mass turns negative in the thin wing.
    Its prices there no longer follow the saved model's, and the correction diverges.
    """
    dual, mesh, centre = state.dual, state.dual.mesh, state.dual.centre
    may_refine = state.problem.grid.chooses_variance_axis and mesh.heston.xi > 0
    if not (may_refine and state.log.affords_restart):
        return False
    if centre.values is not None:  # they lie on the old axis
        centre = replace(centre, values=local_mean(dual, centre.values)[:, :, None], smoothed=False)
    w = factor_axis(mesh.heston, mesh.t[-1], len(mesh.w) + _EXTRA_V_NODES)
    state.restart(centre, mesh=replace(mesh, w=w))
    return True


def verify(state: State) -> bool:
    """Price the surface on a finer grid than it was fitted to, and return whether that is final.

    If not, the state now holds what that grid adds and asks for a finer one still. The caller
    should correct the bias again, and come back.
    """
    problem, levels = state.problem, state.levels
    state.verified = prices = levels.europeans()
    fine, error = prices.price - levels.extrapolate(1), prices.error
    known = np.zeros(len(fine)) if state.fine_prices is None else state.fine_prices
    if problem.solver.correction:
        error = np.maximum(error, np.abs(fine - known))
    vols = state.vols
    inside, miss = problem.targets.margin(vols), np.abs(problem.inner_targets.miss(vols))
    # The verdict allows the tolerance plus the distance to the nearer end of the spread.
    allowed = inside + problem.given_tolerance
    allowed = np.minimum(allowed, _MAX_PRICING_ERROR * problem.tolerance)
    # A miss, or a distance inside the spread, need only be known to a tenth of itself.
    allowed = np.maximum(allowed, np.maximum(miss, inside) / 10)
    # A surface that the solver failed on is not worth finer grids.
    refined = levels.refine((error > allowed * problem.vega) & state.converged)
    is_final = not (refined.any() or state.is_provisional)
    # A price is fitted to this grid only if a finer one will then check it.
    state.fine_prices = fine if is_final else np.where(refined, fine, known)
    state.horizons, state.is_provisional = levels.horizons, False
    return is_final
