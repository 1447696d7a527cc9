"""Match quoted exotics by the smallest shift of the cost's centre that keeps the vanillas matched.

This is sequential quadratic programming. Each round prices the exotics on the surface that would be
saved, linearises them less their vanilla hedges, steps, and solves the vanillas again.

A quote's *distance* is the root of what it adds to the coefficients' sum of squares, given all the
other quotes. One that contradicts the rest has the greatest. Beyond a limit it is given up: its
weight falls as its distance grows, so that no price jumps, and the others are matched.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration import correction
from otlsv_cli.calibration.adjoint import DualAdjoint
from otlsv_cli.calibration.control import log_control_range
from otlsv_cli.calibration.dual.hessian import Semiseparable
from otlsv_cli.calibration.dual.optimiser import SLOW_STEP_RATIO
from otlsv_cli.calibration.dual.quasi_newton import minimise_quadratic
from otlsv_cli.calibration.fit import ExoticPricer, ExoticTargets, Matching
from otlsv_cli.calibration.shift_basis import ShiftBasis
from otlsv_cli.calibration.state import State
from otlsv_cli.errors import SolverError
from otlsv_cli.numerics.threads import in_parallel

# Prices are in each quote's own tolerances, and lengths are in the shift's coefficients.
MAX_MISS = 0.3  # which leaves the rest of the tolerance for the pricing engine's error
MAX_DISTANCE = 10.0  # prices from another plausible model stay under about 6
RIDGE = 0.03  # the miss accepted per unit of distance; at MAX_DISTANCE it is MAX_MISS
_INTERVAL_SLACK = 0.01  # a smaller miss is not worth a multiplier

STEP_TOLERANCE = 0.05  # of the coefficients' length; other prices then move by under a tolerance
_MAX_STEP = 6.0  # prices are far from linear over a longer one
_STALE_SLOPES = 0.2  # of the coefficients' length; after moving so far, the slopes are renewed
_OSCILLATION = 0.5  # a step that undoes more than this share of the last one is damped
_MAX_SHRINKING_ROUNDS = 8  # that seek the smallest shift; three or four are usual
_MAX_ROUNDS = 12  # the rest only close the misses, which takes two or three

# A step is rejected if the vanillas then need a much rougher surface.
MAX_CONTROL_GROWTH = 2.0  # in the extremes of u; usual matches need 1.2
_MAX_EXTRA_LEVELS = 2  # of the pricing grids; usual matches need none or one
_MAX_VANILLA_STEPS = 25  # of the optimiser, before the control is checked
_MAX_REJECTIONS = 1  # each halves the step; a second means that the shift is at its limit

_DISTANCE_REDUCTION = 0.6  # of the limit on the distance, after an attempt that did not match
_MAX_ATTEMPTS = 4  # by then the limit is 2, which any model can reach


def match_exotics(
    state: State, pricer: ExoticPricer, start: Floats | None = None
) -> tuple[State, Matching]:
    """Return the state with the exotics matched. `start` holds an earlier run's coefficients."""
    state.log.activity = "matching exotics"
    return _Search(state, pricer).run(start)


@dataclass(frozen=True, eq=False)
class Step:
    to_match: Floats  # the shortest step that matches the quotes that are not given up
    to_smallest: Floats  # from there to the smallest coefficients, with the others at their weights
    active: Bools
    given_up: Bools
    distances: Floats  # of the quotes that are not given up


class _Search:
    """`_state` always matches the vanillas, and `_prices` are the exotics' on its surface."""

    def __init__(self, state: State, pricer: ExoticPricer) -> None:
        self._state, self._pricer, surface = state, pricer, state.surface
        self._targets, self._prices = pricer.targets(surface), pricer.prices(surface)
        self._basis = ShiftBasis(state.dual)
        self._coefficients = np.zeros(self._basis.size)
        self._active = self._given_up = np.zeros(len(self._prices), bool)
        # Vanillas that were matched must stay so, and the others must get no worse.
        tolerance = state.problem.given_tolerance
        misses = np.abs(state.problem.targets.miss(state.vols))
        self._allowed_misses = tolerance + np.where(misses > tolerance, misses, 0.0)
        self._max_horizons = len(state.horizons) + _MAX_EXTRA_LEVELS
        self._control_range = log_control_range(state.dual)

    def run(self, start: Floats | None) -> tuple[State, Matching]:
        unmatched, log = self._state, self._state.log
        if unmatched.converged and self._targets.feasible.any():
            if start is not None and start.size == self._basis.size and not log.exhausted:
                self._move_to(start)
            limit = MAX_DISTANCE
            for _ in range(_MAX_ATTEMPTS):
                step = self._attempt(limit)
                if self._worst_miss() <= 2 * MAX_MISS or log.exhausted:
                    break
                # Give up the most distant quotes, so that the others can be matched.
                greatest = limit if step.given_up.any() else step.distances.max()
                limit = _DISTANCE_REDUCTION * greatest
        return self._state, Matching(
            unmatched.surface,
            unmatched.multipliers,
            self._coefficients,
            self._active,
            self._given_up,
            log.exhausted,
        )

    def _attempt(self, max_distance: float) -> Step:
        """Seek the smallest coefficients while that converges, and then only close the misses."""
        damping, max_step, rejections = 1.0, _MAX_STEP, 0
        slopes, travelled, last = self._slopes(), 0.0, np.zeros(self._basis.size)
        for count in range(1, _MAX_ROUNDS + 1):
            settled = self._given_up & (damping < 1)
            step = next_step(
                slopes, self._coefficients, self._prices, self._targets, settled, max_distance
            )
            self._active, self._given_up = step.active, step.given_up
            if count > _MAX_SHRINKING_ROUNDS:
                damping = 0.0
            elif step.to_smallest @ last < -_OSCILLATION * (last @ last):
                damping /= 2
            change, miss = step.to_match + damping * step.to_smallest, self._worst_miss()
            size, length = _norm(change), max(_norm(self._coefficients), 1.0)
            last = step.to_smallest * (_norm(step.to_smallest) > STEP_TOLERANCE * length)
            is_smallest = size <= STEP_TOLERANCE * length or not damping
            if (miss <= MAX_MISS and is_smallest) or self._state.log.exhausted:
                break
            if self._move_to(self._coefficients + change * min(1.0, max_step / size)):
                travelled += min(size, max_step)
                is_slow = self._worst_miss() > max(SLOW_STEP_RATIO * miss, MAX_MISS)
                if is_slow or travelled > _STALE_SLOPES * length:
                    slopes, travelled = self._slopes(), 0.0
            elif (rejections := rejections + 1) <= _MAX_REJECTIONS:
                max_step = min(max_step, size) / 2
            else:
                break
        return step

    def _worst_miss(self) -> float:
        kept = self._targets.feasible & ~self._given_up
        return float(np.max(np.abs(self._targets.miss(self._prices)) * kept))

    def _slopes(self) -> Floats:
        """Return the change in each price per unit of each coefficient, with the vanillas fixed."""
        state, dual, surface = self._state, self._state.dual, self._state.surface
        penalty, response = state.penalty.final_weights, dual.cost.response(dual.policy.u)
        adjoint = DualAdjoint(dual, surface, state.multipliers, penalty, response)
        portfolio = partial(self._pricer.portfolio, surface)
        to_coefficients = self._basis.transposed(self._coefficients)

        def slope(row: int) -> Floats:
            gradient = self._pricer.gradient(surface, row)
            return to_coefficients(adjoint.in_centre(gradient, portfolio))

        rows = np.flatnonzero(self._targets.feasible)
        slopes = np.zeros((len(self._prices), self._basis.size))
        slopes[rows] = list(in_parallel(slope, rows.tolist()))
        return slopes

    def _move_to(self, coefficients: Floats) -> bool:
        """Return False, and stay, if the move would lose a vanilla or make the surface rough."""
        centre = replace(self._state.dual.centre, shift=self._basis.shift(coefficients))
        state = self._state.branch(centre)
        try:
            if not self._match_vanillas(state):
                return False
            self._prices = self._pricer.prices(state.surface)
        except SolverError:
            return False
        self._state, self._coefficients = state, coefficients
        return True

    def _match_vanillas(self, state: State) -> bool:
        goal = state.problem.rough_goal
        state.minimise(goal, _MAX_VANILLA_STEPS)
        growth = (log_control_range(state.dual) - self._control_range) * (-1, 1)
        if not growth.max() <= np.log(MAX_CONTROL_GROWTH):
            return False
        correction.solve_on_grid(state)
        state.is_provisional = False
        while state.converged and len(state.horizons) <= self._max_horizons:
            correction.correct_bias(state)
            if correction.verify(state):
                misses = np.abs(state.problem.targets.miss(state.vols))
                return state.converged and bool(np.all(misses <= self._allowed_misses))
        return False


def next_step(
    slopes: Floats,
    coefficients: Floats,
    prices: Floats,
    targets: ExoticTargets,
    given_up: Bools,
    max_distance: float,
) -> Step:
    """Return the step for prices that are linear in the coefficients.

    `slopes` is (exotics, coefficients). Quotes that are `given_up` stay so.
    """
    slopes = slopes / targets.tolerance[:, None]
    matrix = gram(slopes)
    wanted = (np.array([targets.low, targets.high]) - prices) / targets.tolerance
    bounds, kept = wanted + slopes @ coefficients, targets.feasible & ~given_up
    dropped = np.flatnonzero(targets.feasible & given_up).tolist()
    while True:
        multipliers, distances = _least_norm(matrix, bounds, kept)
        if distances.max() <= max_distance:
            break
        dropped.append(int(np.argmax((distances > max_distance) * distances / targets.weight)))
        kept[dropped[-1]] = False
    # Bring each dropped quote back, with its target moved toward the price that it has anyway.
    counted = kept.copy()
    for row in reversed(dropped):
        counted[row], without = True, matrix[row] @ multipliers
        distance = _least_norm(matrix, bounds, counted)[1][row]
        share = (max_distance / max(distance, max_distance)) ** 2
        bounds[:, row] = without + share * (np.clip(without, *bounds[:, row]) - without)
        multipliers = _least_norm(matrix, bounds, counted)[0]
    active = kept & (multipliers != 0)
    # A quote that the smallest coefficients leave at an end of its interval is matched at that end.
    wanted[:, active] = np.where(multipliers > 0, *wanted)[active]
    to_match = _least_norm(matrix, wanted, kept)[0] @ slopes
    to_smallest = multipliers @ slopes - coefficients - to_match
    return Step(to_match, to_smallest, active, targets.feasible & ~kept, distances)


def gram(slopes: Floats) -> Floats:
    """Return the Gram matrix of slopes in tolerances, with a ridge in case two quotes are alike."""
    return np.asarray(slopes @ slopes.T + RIDGE**2 * np.eye(len(slopes)))


def _least_norm(matrix: Floats, bounds: Floats, counted: Bools) -> tuple[Floats, Floats]:
    """Return the multipliers that put each counted price within its bounds, and its distance."""
    multipliers, distances = np.zeros((2, len(matrix)))
    whole = Semiseparable.block_diagonal(matrix)
    if counted.any():
        (low, high), start = bounds[:, counted], multipliers[counted]
        multipliers[counted] = minimise_quadratic(
            whole.submatrix(counted), -(low + high) / 2, (high - low) / 2, start, _INTERVAL_SLACK
        )
    if (active := multipliers != 0).any():
        inverse = whole.submatrix(active).solver()(np.eye(active.sum()))
        distances[active] = np.abs(multipliers[active]) / np.sqrt(np.diag(inverse))
    return multipliers, distances


def _norm(values: Floats) -> float:
    return float(np.linalg.norm(values))
