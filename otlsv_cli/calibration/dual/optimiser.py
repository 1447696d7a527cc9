"""L-BFGS on the dual, with each quote's interval as an L1 term.

It minimises phi(lambda) - middle'lambda + half_width'|lambda| + penalty |lambda - anchor|^2 / 2.
The penalty keeps that bounded whatever the quotes. At the optimum a price lies in its interval, or
outside it by penalty (lambda - anchor). Moving the anchor to the optimum and solving again shrinks
that miss, as in the proximal point method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.quasi_newton import BfgsMemory, minimise_quadratic
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets

PROGRESS_RATIO = 0.7  # an iteration that leaves more than this share of an error has stalled
SLOW_STEP_RATIO = 0.6  # a step with fresh derivatives always leaves less of the residual than this
_STALL_EVALUATIONS = 40  # the preconditioned residual must halve within this many HJB solves

_MAX_LINE_SEARCH_TRIALS = 12
# The relative error that an unfinished policy iteration leaves in the objective:
_USUAL_VALUE_NOISE, _MAX_VALUE_NOISE = 1e-3, 1e-2  # it is largest after a long step
_STEP_SLACK = 0.05  # a step may leave a quote outside its interval by this share of the residual

_STALE_CHANGE = 0.4  # the Hessian is stale once the multipliers or a price change by this share
_MAX_SLOW_STEPS = 2  # or after this many slow steps for each step that a rebuild costs
_REBUILD_COST = 1.5  # in steps, for a few strikes
_STRIKES_PER_STEP = 5  # this many working quotes in a smile add one step to that cost

_MAX_QUOTES_FOR_ALL = 200  # up to this many, working with all is cheaper than choosing some
_STRIKE_BUCKET = 0.25  # in standard deviations; one working quote represents each bucket
_WORKING_ROW_PRIORITY = 2.0  # a newcomer must be missed by this much more, or the choice cycles


class SolveLog:
    """Counts the HJB solves of one calibration against its limit, and reports progress."""

    def __init__(self, limit: int, progress: Callable[[Progress], None] | None = None) -> None:
        self._limit, self._progress = limit, progress
        self.activity = "fitting"
        self.vol_scale: float | Floats = 1.0  # of each miss, over that in calendar time
        self.history: list[float] = []  # the largest miss after each solve, in bp

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= self._limit

    @property
    def affords_restart(self) -> bool:
        """Whether at least as many solves are left as have been used."""
        return 2 * len(self.history) <= self._limit

    @property
    def is_improving(self) -> bool:
        """Whether the recent solves came clearly nearer the quotes than any before them."""
        earlier, recent = self.history[:-_STALL_EVALUATIONS], self.history[-_STALL_EVALUATIONS:]
        return min(recent) < PROGRESS_RATIO * min(earlier, default=np.inf)

    def record(self, misses: Floats) -> None:
        miss = float(np.abs(misses / self.vol_scale).max())
        last = self.history[-1] if self.history else 0.0
        self.history.append(miss / BASIS_POINT if np.isfinite(miss) else last)
        if self._progress:
            self._progress(Progress(self.activity, len(self.history), self.history[-1]))


@dataclass(frozen=True, eq=False)
class ObjectiveTerms:
    """The terms of the objective besides phi, each (m,). Prices are divided by their vegas."""

    middle: Floats  # of each quote's interval
    half_width: Floats
    penalty: Floats
    anchor: Floats


@dataclass(frozen=True, eq=False)
class _Point:
    multipliers: Floats
    value: float  # phi
    prices: Floats  # its gradient


class Optimiser:
    """Between calls, the dual holds the control of the current multipliers."""

    def __init__(
        self, dual: Dual, start: Floats, terms: ObjectiveTerms, preconditioned: bool, log: SolveLog
    ) -> None:
        self.dual, self._terms, self._preconditioned, self._log = dual, terms, preconditioned, log
        self._memory = BfgsMemory(len(start), preconditioned=preconditioned)
        self._slow_steps = self._steps = 0  # since the Hessian was last built
        self._point = self._built_at = self._evaluate(start)

    @property
    def multipliers(self) -> Floats:
        return self._point.multipliers

    def prices(self) -> Floats:
        """Return the grid's prices, in the units of `market.black`."""
        return self._point.prices * self.dual.vega

    def miss(self) -> Floats:
        """Return how far each price lies outside its interval, in vol."""
        return self._miss(self._point)

    def residual(self) -> Floats:
        """Return the objective's smallest subgradient, in vol. It is 0 at the optimum."""
        slope, half_width = self._slope(self._point), self._terms.half_width
        at_zero = slope - np.clip(slope, -half_width, half_width)
        signs = np.sign(self.multipliers)
        return np.where(signs == 0, at_zero, slope + half_width * signs)

    def minimise(self, terms: ObjectiveTerms, goal: float | Floats, steps: float = np.inf) -> bool:
        """Step until no residual is above `goal`. Return False if that is not reached."""
        self._terms, history = terms, self._log.history
        best, since = np.inf, len(history)
        while (worst := np.max(np.abs(self.residual()) / goal)) > 1:
            if worst < best / 2:
                best, since = worst, len(history)
            stalled = self._preconditioned and len(history) - since > _STALL_EVALUATIONS
            steps -= 1
            if steps < 0 or self._log.exhausted or stalled or not self.step():
                return False
        return True

    def step(self) -> bool:
        """Move to a better point, or return False if none is found even with a fresh Hessian."""
        before = np.abs(self.residual()).max()
        for _ in range(2):
            if self._line_search(self._direction()):
                self._slow_steps += bool(np.abs(self.residual()).max() > SLOW_STEP_RATIO * before)
                self._steps += 1
                return True
            self._memory.clear()
        return False

    def return_to(self, multipliers: Floats) -> None:
        """Undo the steps taken since these multipliers."""
        self.dual.reset()
        self._point = _Point(multipliers, *self.dual.evaluate(multipliers))

    def _evaluate(self, multipliers: Floats) -> _Point:
        point = _Point(multipliers, *self.dual.evaluate(multipliers))
        self._log.record(self._miss(point))
        return point

    def _miss(self, point: _Point) -> Floats:
        gap, half_width = point.prices - self._terms.middle, self._terms.half_width
        return np.asarray(gap - np.clip(gap, -half_width, half_width))

    def _slope(self, point: _Point) -> Floats:
        """Return the gradient of the objective without its L1 term."""
        terms = self._terms
        penalty = terms.penalty * (point.multipliers - terms.anchor)
        return np.asarray(point.prices - terms.middle + penalty)

    def _objective(self, point: _Point) -> float:
        z, terms = point.multipliers, self._terms
        penalty = terms.penalty @ (z - terms.anchor) ** 2 / 2
        return point.value + float(terms.half_width @ np.abs(z) + penalty - terms.middle @ z)

    def _direction(self) -> Floats:
        residual = np.abs(self.residual())
        if self._preconditioned and self._hessian_is_stale(residual):
            self._rebuild_hessian(residual)
        rows, terms = self._memory.rows, self._terms
        here, worst = self.multipliers[rows], float(residual.max())
        matrix = self._memory.matrix(worst, terms.penalty[rows])
        linear = self._slope(self._point)[rows] - matrix @ here
        goal = minimise_quadratic(matrix, linear, terms.half_width[rows], here, _STEP_SLACK * worst)
        direction = np.zeros(len(residual))
        direction[rows] = goal - here
        return direction

    def _rebuild_hessian(self, residual: Floats) -> None:
        excess = np.abs(self._slope(self._point)) - self._terms.half_width
        priority = np.where(self.multipliers == 0, excess, _WORKING_ROW_PRIORITY * residual)
        rows = _working_rows(self.dual.targets, self.multipliers, priority)
        self._memory.rebase(rows, self.dual.preconditioner(rows))
        self._built_at, self._slow_steps, self._steps = self._point, 0, 0

    def _hessian_is_stale(self, residual: Floats) -> bool:
        """The dearer a rebuild is, the more evidence it needs."""
        rows = self._memory.rows
        cost = _REBUILD_COST + len(rows) / len(np.unique(self.dual.ends)) / _STRIKES_PER_STEP
        if self._memory.base is None or self._slow_steps >= _MAX_SLOW_STEPS * cost:
            return True
        if residual.max() > _WORKING_ROW_PRIORITY * np.sqrt(cost) * residual[rows].max():
            return True
        if self._steps < cost / 2:
            return False
        now, then = self._point, self._built_at
        moved = np.abs(now.multipliers - then.multipliers).max()
        # In a wing the multiplier is small, but the curvature changes with the price.
        larger = np.maximum(now.prices, then.prices)
        repriced = np.any(np.abs(now.prices - then.prices) > _STALE_CHANGE * larger)
        return bool(moved > _STALE_CHANGE * np.abs(now.multipliers).max() or repriced)

    def _line_search(self, direction: Floats) -> bool:
        start, before, terms = self._point, self._objective(self._point), self._terms
        growth = np.abs(start.multipliers + direction) - np.abs(start.multipliers)
        slope = float(self._slope(start) @ direction + terms.half_width @ growth)
        if not slope < 0:
            return False
        length = 1.0
        for _ in range(_MAX_LINE_SEARCH_TRIALS):
            if self._log.exhausted:
                self.return_to(start.multipliers)
                return False
            trial = self._evaluate(start.multipliers + length * direction)
            if not (np.isfinite(trial.value) and np.isfinite(trial.prices).all()):
                self.dual.reset()
                length /= 10
                continue
            step, change = length * direction, trial.prices - start.prices
            rise = self._objective(trial) - before
            end_slope = slope + float((change + terms.penalty * step) @ direction)
            has_fallen = rise < 1e-4 * length * slope - _USUAL_VALUE_NOISE * abs(before)
            # The prices are more accurate than the value, so the slope judges a small change.
            if has_fallen or (rise < _MAX_VALUE_NOISE * abs(before) and end_slope < -0.8 * slope):
                self._memory.add_pair(step, change)
                self._point = trial
                return True
            length *= float(np.clip(slope / min(slope - end_slope, slope), 0.1, 0.5))
        self._point = self._evaluate(start.multipliers)
        return False


def active_rows(targets: Targets, multipliers: Floats) -> Ints:
    """Return the quotes that constrain the model: those with a multiplier, or with no spread."""
    return np.flatnonzero((multipliers != 0) | (targets.low == targets.high))


def _working_rows(targets: Targets, multipliers: Floats, priority: Floats) -> Ints:
    """Return the active quotes, and the one of highest priority in each bucket of strikes.

    Neighbouring strikes have almost the same effect, so on a dense chain a few of them keep the
    rest inside their spreads. Any that is still missed has the highest priority the next time.
    """
    if len(targets) <= _MAX_QUOTES_FOR_ALL:
        return np.arange(len(targets))
    bucket = np.floor(targets.k / targets.deviation / _STRIKE_BUCKET)
    order = np.lexsort((-priority, bucket, targets.maturity))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(bucket[order]) != 0) | (np.diff(targets.maturity[order]) != 0)
    return np.union1d(order[first], active_rows(targets, multipliers))
