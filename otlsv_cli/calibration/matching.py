"""Shift the cost's centre as little as will match the quoted exotics, and keep the vanillas.

This is sequential quadratic programming. Each round prices the exotics on the surface that would be
saved, linearises them less their vanilla hedges, steps, and solves the vanillas again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.calibration import correction as correct
from otlsv_cli.calibration import correction as verify
from otlsv_cli.calibration import stages as solve
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.classical import blurred, extreme_logs, variance_shares
from otlsv_cli.calibration.dual import optimiser as quadratic
from otlsv_cli.calibration.dual.hessian import Chain
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.fit import ExoticAims, ExoticPricer, Matching
from otlsv_cli.calibration.smooth_leverage import Basis
from otlsv_cli.calibration.state import State
from otlsv_cli.calibration.tangent import Tangent
from otlsv_cli.errors import SolverError
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.numerics.threads import in_parallel

# MERGED calibration.matching.shapes
# The shifts of ln(centre) that may match exotics, as functions of independent coefficients.
#
# The shift is a sum of smooth fields of a few widths, the finer ones the smaller. Each is a level,
# plus a tilt and a bend in the variance factor that leave E[sigma2 | x] alone. A coefficient of 1 is
# an ordinary move, so the least move is that with the least sum of squares. No knot depends on the
# grid, and a later run can begin from the same coefficients.

_WEEK = 1 / 52  # earlier times are not told apart
_TIMES = np.log([_WEEK, 60.0])
_STRETCH = 2.0  # deviations, beyond which the knots in x spread out
_PLACES = np.array([-4.0, 4.0])  # seven deviations
_LOW_VARIANCE = 0.05  # of the usual one; lower variances are not told apart
_LEAST_SPREAD = 0.3  # of its logarithm. The tilt is per spread, so it acts alike at any mixing.
_FAR_VARIANCE = 2.0  # spreads, where the tilt levels off


@dataclass(frozen=True, eq=False)
class _Scale:
    in_time: Floats  # (n, time knots)
    in_x: Floats  # (n, nx, x knots)
    sizes: Floats  # (3,) of the level, the tilt and the bend

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.sizes), self.in_time.shape[1], self.in_x.shape[2]

    def expand(self, coefficients: Floats) -> Floats:
        """Return the three fields, (n, nx, 3)."""
        by_step = self.in_time @ coefficients.reshape(self.shape)
        return np.asarray(self.in_x @ by_step.transpose(1, 2, 0) * self.sizes)

    def collect(self, fields: Floats) -> Floats:
        """The transpose of `expand`."""
        by_step = self.in_x.transpose(0, 2, 1) @ (fields * self.sizes)
        return np.asarray(self.in_time.T @ by_step.transpose(2, 0, 1)).ravel()


class Shapes:
    """On the grid of this dual, whose paths say which variances are usual at each place."""

    def __init__(self, dual: Dual) -> None:
        mesh, basis = dual.mesh, Basis.of(dual.targets)
        middles = mesh.t[:-1] + mesh.dt / 2
        vols = np.interp(middles, basis.maturities, basis.deviations / np.sqrt(basis.maturities))
        deviations = vols * np.sqrt(middles + _WEEK / 4)
        places = _STRETCH * np.arcsinh(mesh.x / (_STRETCH * deviations[:, None]))
        times = np.log(middles + _WEEK)
        self._scales = [
            _Scale(_bumps(times, _TIMES, long), _bumps(places, _PLACES, wide), np.array(sizes))
            for long, wide, *sizes in thresholds.SHIFT_SCALES
        ]
        self._ends = np.cumsum([np.prod(scale.shape) for scale in self._scales])
        self._shares = _normalised(blurred(variance_shares(dual) + 1e-9, thresholds.SHARE_BLUR))
        roots = np.sqrt(mesh.v[:, None])
        usual = np.sum(self._shares * roots, axis=2, keepdims=True) ** 2
        logs = np.log((roots**2 / usual + _LOW_VARIANCE) / (1 + _LOW_VARIANCE))
        spread = np.sqrt(np.sum(self._shares * logs**2, axis=2, keepdims=True))
        logs /= np.hypot(spread, _LEAST_SPREAD)
        tilt = logs / np.hypot(1.0, logs / _FAR_VARIANCE)
        self._in_v = np.stack([tilt, tilt**2 / 2], axis=3)  # (n, nx, nv, 2)

    @property
    def size(self) -> int:
        return int(self._ends[-1])

    def shift(self, coefficients: Floats) -> Floats:
        """Return ln(centre) less its value with no exotics: (n, nx, nv)."""
        return self._shift(coefficients)[0]

    def transposed(self, coefficients: Floats) -> Callable[[Floats], Floats]:
        """Return the map from a gradient in the shift to that in the coefficients, near these."""
        shift, shares = self._shift(coefficients)
        yielding = 1 - (shift / thresholds.LARGEST_CENTRE_SHIFT) ** 2
        centred = self._in_v - shares[:, :, None] @ self._in_v
        in_v = np.concatenate([np.ones((*shift.shape, 1)), centred], axis=3) * yielding[..., None]

        def carry(by_shift: Floats) -> Floats:
            fields = (by_shift[:, :, None] @ in_v)[:, :, 0]
            return np.concatenate([scale.collect(fields) for scale in self._scales])

        return carry

    def _shift(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return it, and each node's share of E[sigma2 | x] after it."""
        parts = zip(self._scales, np.split(coefficients, self._ends[:-1]), strict=True)
        fields = np.sum([scale.expand(part) for scale, part in parts], axis=0)
        logs = (self._in_v @ fields[:, :, 1:, None])[..., 0]
        shares = self._shares * np.exp(logs)
        logs += fields[:, :, :1] - np.log(shares.sum(axis=2, keepdims=True))
        most = thresholds.LARGEST_CENTRE_SHIFT
        return most * np.tanh(logs / most), _normalised(shares)


def _bumps(places: Floats, ends: Floats, width: float) -> Floats:
    """Return bumps a width apart, along a new last axis. Their squares add up to 1."""
    knots = np.arange(ends[0] - width, ends[1] + 2 * width, width)
    bumps = np.exp(-0.5 * ((places.clip(*ends)[..., None] - knots) / width) ** 2)
    return np.asarray(bumps / np.linalg.norm(bumps, axis=-1, keepdims=True))


def _normalised(shares: Floats) -> Floats:
    return np.asarray(shares / shares.sum(axis=2, keepdims=True))


# MERGED calibration.matching.step
# The least coefficients that match the exotics, with their prices taken as linear in them.
#
# A quote's strain is the root of what it adds to the sum of squares, given all the others. One that
# contradicts the rest has the greatest. Beyond a reach it is given up: it pulls the less
# the farther it is, and the others are matched as if it asked for no more than it gets.

_SLACK = 0.01  # tolerances outside an interval that are not worth a multiplier


@dataclass(frozen=True, eq=False)
class Step:
    to_match: Floats  # the shortest step that matches the quotes that are kept
    to_least: Floats  # and from there to the least coefficients, with the pull of those given up
    held: Bools
    given_up: Bools
    strains: Floats  # of those that are kept


def gram(slopes: Floats) -> Floats:
    """Return the products of slopes in tolerances, with a give that keeps twins solvable."""
    return np.asarray(slopes @ slopes.T + thresholds.GIVE**2 * np.eye(len(slopes)))


def next_step(
    slopes: Floats,
    coefficients: Floats,
    prices: Floats,
    aims: ExoticAims,
    given_up: Bools,
    reach: float,
) -> Step:
    """`slopes` is (e, coefficients). Quotes that are `given_up` stay so."""
    slopes = slopes / aims.tolerance[:, None]
    matrix, moved = gram(slopes), slopes @ coefficients
    wanted = (np.array([aims.low, aims.high]) - prices) / aims.tolerance
    ends, kept = wanted + moved, aims.pursued & ~given_up
    dropped = np.flatnonzero(aims.pursued & given_up).tolist()
    while True:
        pulls, strains = _pulls(matrix, ends, kept)
        if strains.max() <= reach:
            break
        dropped.append(int(np.argmax((strains > reach) * strains / aims.weight)))
        kept[dropped[-1]] = False
    counted = kept.copy()
    for row in reversed(dropped):
        counted[row], without = True, matrix[row] @ pulls
        share = (reach / max(_pulls(matrix, ends, counted)[1][row], reach)) ** 2
        ends[:, row] = without + share * (np.clip(without, *ends[:, row]) - without)
        pulls = _pulls(matrix, ends, counted)[0]
    held = kept & (pulls != 0)
    # A quote that the least coefficients hold at an end of its interval is matched at that end.
    wanted[:, held] = np.where(pulls > 0, *wanted)[held]
    to_match = _pulls(matrix, wanted, kept)[0] @ slopes
    to_least = pulls @ slopes - coefficients - to_match
    return Step(to_match, to_least, held, aims.pursued & ~kept, strains)


def _pulls(matrix: Floats, ends: Floats, counted: Bools) -> tuple[Floats, Floats]:
    """Return the multipliers that put each counted price within its ends, and their strains."""
    pulls, strains = np.zeros((2, len(matrix)))
    if counted.any():
        (low, high), own = ends[:, counted], Chain.apart(matrix).within(counted)
        middle, half_width = (low + high) / 2, (high - low) / 2
        pulls[counted] = quadratic.minimise(own, -middle, half_width, pulls[counted], _SLACK)
    if (held := pulls != 0).any():
        inverse = Chain.apart(matrix).within(held).solver()(np.eye(held.sum()))
        strains[held] = np.abs(pulls[held]) / np.sqrt(np.diag(inverse))
    return pulls, strains


# MERGED calibration.stages.match


def run(state: State) -> State:
    pricer = state.problem.exotics
    return _Search(state, pricer).run() if pricer else state


class _Search:
    """`_state` always keeps the vanillas, and `_prices` are those of its surface."""

    def __init__(self, state: State, pricer: ExoticPricer) -> None:
        self._state, ladder = state.priced()
        self._pricer, self._unmatched = pricer, ladder.surface
        self._aims, self._prices = pricer.aims(ladder.surface), pricer.prices(ladder.surface)
        self._shapes = Shapes(state.descent.dual)
        self._multipliers = state.descent.multipliers.copy()
        self._coefficients = np.zeros(self._shapes.size)
        # Vanillas that were matched stay so, and the others get no worse.
        tolerance = state.problem.solver.tolerance_bp * BASIS_POINT
        misses = np.abs(state.problem.targets.miss(state.vols))
        self._allowed = tolerance + np.where(misses > tolerance, misses, 0.0)
        self._most_rungs = len(state.horizons) + thresholds.MORE_RUNGS
        self._extremes = extreme_logs(state.descent.dual)
        self._held = self._given_up = np.zeros(len(self._prices), bool)

    def run(self) -> State:
        if self._state.converged and self._aims.pursued.any():
            warm = self._state.problem.warm
            if warm and warm.record.shift_coefficients.size == self._shapes.size:
                self._move(warm.record.shift_coefficients)
            reach = thresholds.REACH
            for _ in range(thresholds.MOST_ATTEMPTS):
                step = self._rounds(reach)
                if self._worst_miss() <= 2 * thresholds.MATCHED or self._state.log.exhausted:
                    break
                # The quotes that ask for most must not cost the others their match.
                reach = thresholds.RETREAT * (reach if step.given_up.any() else step.strains.max())
        found = Matching(
            self._unmatched,
            self._multipliers,
            self._coefficients,
            self._held,
            self._given_up,
            self._state.log.exhausted,
        )
        return replace(self._state, matching=found)

    def _rounds(self, reach: float) -> Step:
        """Seek the least coefficients while that gains, and then only close the misses."""
        boldness, longest, refusals = 1.0, thresholds.LONGEST_STEP, 0
        slopes, drift, last = self._slopes(), 0.0, np.zeros(self._shapes.size)
        for count in range(1, thresholds.MOST_MATCHINGS + 1):
            lost = self._given_up & (boldness < 1)
            step = next_step(slopes, self._coefficients, self._prices, self._aims, lost, reach)
            self._held, self._given_up, miss = step.held, step.given_up, self._worst_miss()
            if step.to_least @ last < -thresholds.SWINGING * (last @ last):
                boldness /= 2
            boldness *= count <= thresholds.LEAST_MATCHINGS
            change = step.to_match + boldness * step.to_least
            size, length = _norm(change), max(_norm(self._coefficients), 1.0)
            last = step.to_least * (_norm(step.to_least) > thresholds.LEAST_STEP * length)
            is_least = size <= thresholds.LEAST_STEP * length or not boldness
            if (miss <= thresholds.MATCHED and is_least) or self._state.log.exhausted:
                break
            if self._move(self._coefficients + change * min(1.0, longest / size)):
                drift += min(size, longest)
                is_slow = self._worst_miss() > max(thresholds.SLOW_STEP * miss, thresholds.MATCHED)
                if is_slow or drift > thresholds.STALE_SLOPES * length:
                    slopes, drift = self._slopes(), 0.0
            elif (refusals := refusals + 1) <= thresholds.MOST_REFUSALS:
                longest = min(longest, size) / 2
            else:
                break
        return step

    def _worst_miss(self) -> float:
        kept = self._aims.pursued & ~self._given_up
        return float(np.max(np.abs(self._aims.miss(self._prices)) * kept))

    def _slopes(self) -> Floats:
        """Return the change in each price per unit of each coefficient, with the vanillas held."""
        state, ladder = self._state.priced()
        dual, surface = state.descent.dual, ladder.surface
        response = dual.cost.response(dual.policy.u)
        tangent = Tangent(dual, surface, state.descent.multipliers, state.penalty.lasting, response)
        portfolio = partial(self._pricer.portfolio, surface)
        to_coefficients = self._shapes.transposed(self._coefficients)

        def slope(row: int) -> Floats:
            return to_coefficients(
                tangent.in_centre(self._pricer.gradient(surface, row), portfolio)
            )

        rows = np.flatnonzero(self._aims.pursued)
        slopes = np.zeros((len(self._prices), self._shapes.size))
        slopes[rows] = list(in_parallel(slope, rows.tolist()))
        return slopes

    def _move(self, coefficients: Floats) -> bool:
        """Go there, unless that loses a vanilla, or makes the surface rough."""
        state = self._state.shifted(self._shapes.shift(coefficients))
        try:
            state = state.minimised(state.problem.rough_goal, thresholds.WARM_STEPS)
            steepening = (extreme_logs(state.descent.dual) - self._extremes) * (-1, 1)
            if not steepening.max() <= np.log(thresholds.MOST_STEEPENING):
                return False
            state = replace(solve.run_solve(state), hasty=False)
            while state.converged and (state.prices is None or state.back_to):
                state = verify.run_verify(correct.run_correct(replace(state, back_to=None)))
                if len(state.horizons) > self._most_rungs:
                    return False
            if not state.converged:
                return False
            if np.any(np.abs(state.problem.targets.miss(state.vols)) > self._allowed):
                return False
            state, ladder = state.priced()
            self._prices = self._pricer.prices(ladder.surface)
        except SolverError:
            return False
        self._state, self._coefficients = state, coefficients
        return True


def _norm(values: Floats) -> float:
    return float(np.linalg.norm(values))
