"""L-BFGS on the dual, with each quote's interval as an L1 term.

It minimises phi(lambda) - middle'lambda + half_width'|lambda| + penalty |lambda - anchor|^2 / 2.
The penalty keeps that bounded whatever the quotes. At the optimum a price lies in its interval, or
outside it by the penalty times lambda - anchor, which shrinks each time the anchor moves there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual.hessian import Chain, Solver
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.market.quotes import Targets

# MERGED calibration.dual.quadratic
# The step of a quasi-Newton method whose objective has an L1 term.

_MOST_PASSES = 60


class Matrix(Protocol):
    def __matmul__(self, x: Floats) -> Floats: ...

    def within(self, kept: Bools) -> Self: ...

    def solver(self) -> Solver: ...


@dataclass(eq=False)
class Updated:
    """A chain plus the outer products of a few columns: the first added, the next taken away."""

    base: Chain
    terms: Floats
    solved: Floats  # the base's inverse times as many of the terms as have been needed

    @classmethod
    def of(cls, base: Chain) -> "Updated":
        return cls(base, *np.zeros((2, len(base.diagonal()), 0)))

    @property
    def _signs(self) -> Floats:
        return np.tile([1.0, -1.0], self.terms.shape[1] // 2)

    def __matmul__(self, x: Floats) -> Floats:
        return np.asarray(self.base @ x + self.terms @ (self._signs * (x @ self.terms)))

    def traded(self, added: Floats, removed: Floats) -> "Updated":
        return Updated(self.base, np.column_stack([self.terms, added, removed]), self.solved)

    def within(self, kept: Bools) -> "Updated":
        if kept.all():
            return self
        return Updated(self.base.within(kept), self.terms[kept], self.solved[kept, :0])

    def solver(self) -> Solver:
        """By Woodbury's identity."""
        solve, terms = self.base.solver(), self.terms
        self.solved = solved = np.hstack([self.solved, solve(terms[:, self.solved.shape[1] :])])
        core = np.diag(self._signs) + terms.T @ solved
        return lambda right: solve(right) - solved @ np.linalg.solve(core, right @ solved)


def minimise(matrix: Matrix, linear: Floats, widths: Floats, start: Floats, slack: float) -> Floats:
    """Return the z that minimises z'Mz / 2 + linear'z + widths'|z|, by an active-set method.

    A variable stays at 0 while its slope is within its width, give or take `slack`. Every pass
    lowers the objective, so stopping early still gives a direction of descent.
    """
    z, smooth = start.copy(), widths == 0
    if smooth.all():
        return -matrix.solver()(linear)
    for count in range(_MOST_PASSES):
        slope = matrix @ z + linear
        excess = np.where((z == 0) & ~smooth, np.abs(slope) - widths, 0.0)
        # Neighbouring strikes are nearly parallel, so only the worst of each run comes in.
        peak = (excess >= np.r_[0.0, excess[:-1]]) & (excess >= np.r_[excess[1:], 0.0])
        entering = peak & (excess > slack)
        if count and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(z)) * ~smooth
        free = smooth | (signs != 0)
        z[free] = _descend(
            matrix.within(free), (linear + widths * signs)[free], signs[free], z[free]
        )
    return z


def _descend(matrix: Matrix, linear: Floats, signs: Floats, z: Floats) -> Floats:
    """Minimise z'Mz / 2 + linear'z from z, holding at 0 each variable that would change sign."""
    if len(z) == 0:
        return z
    solve = matrix.solver()
    goal = -solve(linear)
    held: Ints = np.zeros(0, np.int64)
    # Holding a variable takes a rank-one term off the inverse, so one factorisation serves all.
    removed = np.empty((np.count_nonzero(signs), len(z)))
    while len(crossing := np.flatnonzero(goal * signs < 0)):
        shares = z[crossing] / (z[crossing] - goal[crossing])
        index = crossing[np.argmin(shares)]
        z = z + shares.min() * (goal - z)
        z[z * signs < 0] = 0.0
        column = solve(1.0 * (np.arange(len(z)) == index))
        column -= removed[: len(held), index] @ removed[: len(held)]
        if column[index] <= 0:  # lost to rounding
            return np.asarray(z)
        removed[len(held)] = column / np.sqrt(column[index])
        held = np.append(held, index)
        goal = goal - column * (goal[index] / column[index])
        goal[held] = z[held] = 0.0
    return goal


# MERGED calibration.dual.curvature
# What L-BFGS knows of the dual's curvature, on the quotes that it is working with.


class Curvature:
    """A base matrix over `rows`, and recent pairs of a step and the change in the gradient."""

    def __init__(self, count: int, *, preconditioned: bool) -> None:
        self.rows: Ints = np.arange(count)
        self.base: Chain | None = None
        self._memory = thresholds.MEMORY if preconditioned else thresholds.PLAIN_MEMORY
        self._pairs: list[tuple[Floats, Floats]] = []
        # The last matrix, the diagonal in it, and how many of the pairs it has taken in.
        self._last: tuple[Updated, Floats, int] | None = None

    def forget(self) -> None:
        self.base, self._pairs, self._last = None, [], None

    def rebase(self, rows: Ints, base: Chain) -> None:
        self.rows, self.base, self._pairs, self._last = rows, base, self._pairs[-1:], None

    def learn(self, step: Floats, change: Floats) -> None:
        if step @ change > 0:
            self._pairs.append((step, change))
        if len(self._pairs) > self._memory:  # several go at once, since the rest are then redone
            self._pairs, self._last = self._pairs[self._memory // 5 :], None

    def matrix(self, scale: float, diagonal: Floats) -> Updated:
        """Apply the pairs in order to the base plus the diagonal.

        With no base it is a multiple of the identity: `scale`, until a pair gives a better one.
        """
        if self._last and self.base and np.array_equal(diagonal, self._last[1]):
            matrix, _, taken = self._last
        else:
            matrix, taken = Updated.of((self.base or self._identity(scale)).plus(diagonal)), 0
        for pair in self._pairs[taken:]:
            step = pair[0][self.rows]
            change, pushed = pair[1][self.rows] + diagonal * step, matrix @ step
            if step @ pushed > 0 and step @ change > 0:
                matrix = matrix.traded(
                    change / np.sqrt(step @ change), pushed / np.sqrt(step @ pushed)
                )
        self._last = matrix, diagonal, len(self._pairs)
        return matrix

    def _identity(self, scale: float) -> Chain:
        if self._pairs:
            step, change = self._pairs[-1]
            scale = float(change @ change / (step @ change))
        return Chain.of_diagonal(np.full(len(self.rows), scale))


def working_rows(targets: Targets, multipliers: Floats, urgency: Floats) -> Ints:
    """Return the quotes with a multiplier or no spread, and the most urgent in each few strikes.

    Neighbouring strikes pull almost the same way, so on a dense chain a few of them hold the rest
    inside their spreads. Any that is still missed is the most urgent the next time.
    """
    if len(targets) <= thresholds.FEW_QUOTES:
        return np.arange(len(targets))
    bucket = np.floor(targets.k / targets.deviation / thresholds.BUCKET)
    order = np.lexsort((-urgency, bucket, targets.maturity))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(bucket[order]) != 0) | (np.diff(targets.maturity[order]) != 0)
    return np.union1d(
        order[first], np.flatnonzero((multipliers != 0) | (targets.low == targets.high))
    )


# MERGED calibration.dual.optimiser


@dataclass(frozen=True, eq=False)
class Point:
    multipliers: Floats
    value: float  # phi
    prices: Floats  # its gradient


@dataclass(frozen=True, eq=False)
class Aim:
    """The terms of the objective besides phi, each (m,)."""

    middle: Floats
    half_width: Floats
    weights: Floats  # the penalty's
    anchor: Floats


class Optimiser:
    """Between steps the dual holds the control of `point`, and the aim may be replaced."""

    def __init__(
        self,
        dual: Dual,
        start: Floats,
        aim: Aim,
        preconditioned: bool,
        on_evaluation: Callable[[float], None],
    ) -> None:
        self.dual, self.aim = dual, aim
        self._preconditioned, self._on_evaluation = preconditioned, on_evaluation
        self._curvature = Curvature(len(start), preconditioned=preconditioned)
        self._slow_steps = self._age = 0  # since the last rebuild
        self.point = self._built_at = self._evaluate(start)

    def residual(self) -> Floats:
        """Return the objective's least subgradient, which is 0 at the optimum."""
        slope, multipliers = self._slope(self.point), self.point.multipliers
        half_width = self.aim.half_width
        resting = slope - np.clip(slope, -half_width, half_width)
        return np.where(multipliers == 0, resting, slope + half_width * np.sign(multipliers))

    def _pull(self, point: Point) -> Floats:
        """Return the miss that the penalty accepts at this point."""
        pull: Floats = self.aim.weights * (point.multipliers - self.aim.anchor)
        return pull

    def miss(self, point: Point) -> Floats:
        gap = point.prices - self.aim.middle
        miss: Floats = gap - np.clip(gap, -self.aim.half_width, self.aim.half_width)
        return miss

    def step(self) -> bool:
        """Move to a better point, or return False if there is none to be found."""
        before = np.abs(self.residual()).max()
        for _ in range(2):
            if self._search(self._direction()):
                slow = np.abs(self.residual()).max() > thresholds.SLOW_STEP * before
                self._slow_steps += bool(slow)
                self._age += 1
                return True
            self._curvature.forget()
        return False

    def _evaluate(self, multipliers: Floats) -> Point:
        point = Point(multipliers, *self.dual.evaluate(multipliers))
        self._on_evaluation(float(np.abs(self.miss(point)).max()))
        return point

    def _slope(self, point: Point) -> Floats:
        slope: Floats = point.prices - self.aim.middle + self._pull(point)
        return slope

    def _objective(self, point: Point) -> float:
        z, aim = point.multipliers, self.aim
        penalty = self._pull(point) @ (z - aim.anchor) / 2
        return point.value + float(aim.half_width @ np.abs(z) + penalty - aim.middle @ z)

    def _direction(self) -> Floats:
        residual = np.abs(self.residual())
        if self._preconditioned and self._is_stale(residual):
            self._rebuild(residual)
        rows = self._curvature.rows
        here, worst = self.point.multipliers[rows], float(residual.max())
        matrix = self._curvature.matrix(worst, self.aim.weights[rows])
        linear = self._slope(self.point)[rows] - matrix @ here
        direction = np.zeros(len(residual))
        goal = minimise(
            matrix, linear, self.aim.half_width[rows], here, thresholds.STEP_SLACK * worst
        )
        direction[rows] = goal - here
        return direction

    def _rebuild(self, residual: Floats) -> None:
        multipliers = self.point.multipliers
        excess = np.abs(self._slope(self.point)) - self.aim.half_width
        urgency = np.where(multipliers == 0, excess, thresholds.INCUMBENCY * residual)
        rows = working_rows(self.dual.targets, multipliers, urgency)
        self._curvature.rebase(rows, self.dual.preconditioner(rows))
        self._built_at, self._slow_steps, self._age = self.point, 0, 0

    def _is_stale(self, residual: Floats) -> bool:
        rows = self._curvature.rows
        strikes = len(rows) / len(np.unique(self.dual.ends))
        price = thresholds.REBUILD_STEPS + strikes / thresholds.STRIKES_PER_STEP  # of a rebuild
        if self._curvature.base is None or self._slow_steps >= thresholds.MOST_SLOW_STEPS * price:
            return True
        if residual.max() > thresholds.INCUMBENCY * np.sqrt(price) * residual[rows].max():
            return True
        if self._age < price / 2:
            return False
        now, then = self.point, self._built_at
        moved = np.abs(now.multipliers - then.multipliers).max()
        # A wing's multiplier is small, but its curvature follows its price.
        repriced = np.abs(now.prices - then.prices) > thresholds.STALE_MOVE * np.maximum(
            now.prices, then.prices
        )
        return bool(moved > thresholds.STALE_MOVE * np.abs(now.multipliers).max() or repriced.any())

    def _search(self, direction: Floats) -> bool:
        start, before = self.point, self._objective(self.point)
        size = np.abs(start.multipliers + direction) - np.abs(start.multipliers)
        descent = float(self._slope(start) @ direction + self.aim.half_width @ size)
        if not descent < 0:
            return False
        length = 1.0
        for _ in range(thresholds.MOST_TRIALS):
            trial = self._evaluate(start.multipliers + length * direction)
            if not (np.isfinite(trial.value) and np.isfinite(trial.prices).all()):
                self.dual.reset()
                length /= 10
                continue
            step, change = length * direction, trial.prices - start.prices
            rise = self._objective(trial) - before
            # The slope at the far end still tells descent where the value is lost in its noise.
            ending = descent + float((change + self.aim.weights * step) @ direction)
            sloped = ending < -0.8 * descent and rise < thresholds.VALUE_NOISE * abs(before)
            if rise < 1e-4 * length * descent - thresholds.VALUE_NOISE * abs(before) or sloped:
                self._curvature.learn(step, change)
                self.point = trial
                return True
            length *= float(np.clip(descent / min(descent - ending, descent), 0.1, 0.5))
        self.point = self._evaluate(start.multipliers)
        return False
