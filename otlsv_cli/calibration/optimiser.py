"""L-BFGS on the dual, with each quote's interval as an L1 term.

It minimises phi(lambda) - middle'lambda + half_width'|lambda| + penalty |lambda - anchor|^2 / 2.
The penalty keeps that bounded whatever the quotes. At the optimum a price lies in its interval, or
outside it by the penalty times lambda - anchor, which shrinks each time the anchor moves there.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import quadratic
from otlsv_cli.calibration.dual import Dual

_MEMORY = 12
_PLAIN_MEMORY = 100  # with no preconditioner, the pairs are all that is known of the curvature
_REBUILD = 0.4  # the Hessian is stale once the multipliers have moved by this share
_SLOW, _MOST_SLOW_STEPS = 0.6, 2  # or once two steps have each left this share of the residual
_MOST_TRIALS = 12
_VALUE_NOISE = 1e-3  # relative; an unfinished policy iteration blurs the value, not the prices


@dataclass(frozen=True, eq=False)
class Point:
    multipliers: Floats
    value: float  # phi
    prices: Floats  # its gradient


class Optimiser:
    """Between steps the dual holds the control of `point`, and the intervals may be moved."""

    def __init__(
        self,
        dual: Dual,
        start: Floats,
        low: Floats,
        high: Floats,
        penalty: Floats,
        preconditioned: bool,
        on_evaluation: Callable[[float], None],
    ) -> None:
        self.dual, self.penalty = dual, penalty
        self._preconditioned, self._on_evaluation = preconditioned, on_evaluation
        self._pairs: deque[tuple[Floats, Floats]] = deque(
            maxlen=_MEMORY if preconditioned else _PLAIN_MEMORY
        )
        self._base: Floats | None = None
        self._slow_steps = 0
        self.anchor = np.zeros(len(start))
        self.aim(low, high)
        self.point = self._built_at = self._evaluate(start)

    def aim(self, low: Floats, high: Floats) -> None:
        self.middle, self.half_width = (low + high) / 2, (high - low) / 2

    def residual(self) -> Floats:
        """Return the objective's least subgradient, which is 0 at the optimum."""
        slope, multipliers = self._slope(self.point), self.point.multipliers
        resting = slope - np.clip(slope, -self.half_width, self.half_width)
        return np.where(multipliers == 0, resting, slope + self.half_width * np.sign(multipliers))

    def pull(self, point: Point) -> Floats:
        """Return the miss that the penalty accepts at this point."""
        pull: Floats = self.penalty * (point.multipliers - self.anchor)
        return pull

    def miss(self, point: Point) -> Floats:
        gap = point.prices - self.middle
        miss: Floats = gap - np.clip(gap, -self.half_width, self.half_width)
        return miss

    def step(self) -> bool:
        """Move to a better point, or return False if there is none to be found."""
        before = np.abs(self.residual()).max()
        for _ in range(2):
            if self._search(self._direction()):
                slow = np.abs(self.residual()).max() > _SLOW * before
                self._slow_steps += bool(slow)
                return True
            self._base = None
            self._pairs.clear()
        return False

    def _evaluate(self, multipliers: Floats) -> Point:
        point = Point(multipliers, *self.dual.evaluate(multipliers))
        self._on_evaluation(float(np.abs(self.miss(point)).max()))
        return point

    def _slope(self, point: Point) -> Floats:
        slope: Floats = point.prices - self.middle + self.pull(point)
        return slope

    def _objective(self, point: Point) -> float:
        z = point.multipliers
        extra = (
            self.half_width @ np.abs(z) + self.pull(point) @ (z - self.anchor) / 2 - self.middle @ z
        )
        return point.value + float(extra)

    def _direction(self) -> Floats:
        here = self.point.multipliers
        matrix = self._curvature()
        matrix.flat[:: len(here) + 1] += self.penalty
        linear = self._slope(self.point) - matrix @ here
        slack = 0.02 * float(np.abs(self.residual()).max())
        return quadratic.minimise(matrix, linear, self.half_width, here, slack) - here

    def _curvature(self) -> Floats:
        """Return the L-BFGS matrix: the base, with the recent pairs applied in order."""
        here = self.point.multipliers
        if self._preconditioned:
            if self._base is None or self._is_stale():
                self._base = self.dual.preconditioner(np.arange(len(here)))
                self._built_at, self._slow_steps = self.point, 0
                while len(self._pairs) > 1:
                    self._pairs.popleft()
            base = self._base
        elif self._pairs:
            step, change = self._pairs[-1]
            base = np.eye(len(here)) * (change @ change) / (step @ change)
        else:
            base = np.eye(len(here)) * np.abs(self.residual()).max()
        added = np.zeros((len(self._pairs), len(here)))
        removed = np.zeros_like(added)
        for n, (step, change) in enumerate(self._pairs):
            pushed = base @ step + (added @ step) @ added - (removed @ step) @ removed
            if step @ pushed > 0:
                added[n] = change / np.sqrt(step @ change)
                removed[n] = pushed / np.sqrt(step @ pushed)
        matrix: Floats = base + np.r_[added, removed].T @ np.r_[added, -removed]
        return matrix

    def _is_stale(self) -> bool:
        if self._slow_steps >= _MOST_SLOW_STEPS:
            return True
        now, then = self.point, self._built_at
        moved = np.abs(now.multipliers - then.multipliers).max()
        # A wing's multiplier is small, but its curvature follows its price.
        repriced = np.abs(now.prices - then.prices) > _REBUILD * np.maximum(now.prices, then.prices)
        return bool(moved > _REBUILD * np.abs(now.multipliers).max() or repriced.any())

    def _search(self, direction: Floats) -> bool:
        start, before = self.point, self._objective(self.point)
        size = np.abs(start.multipliers + direction) - np.abs(start.multipliers)
        descent = float(self._slope(start) @ direction + self.half_width @ size)
        if not descent < 0:
            return False
        length = 1.0
        for _ in range(_MOST_TRIALS):
            trial = self._evaluate(start.multipliers + length * direction)
            if not (np.isfinite(trial.value) and np.isfinite(trial.prices).all()):
                self.dual.reset()
                length /= 10
                continue
            step, change = length * direction, trial.prices - start.prices
            rise = self._objective(trial) - before
            # The slope at the far end still tells descent where the value is lost in its noise.
            ending = descent + float((change + self.penalty * step) @ direction)
            sloped = ending < -0.8 * descent and rise < _VALUE_NOISE * abs(before)
            if rise < 1e-4 * length * descent - _VALUE_NOISE * abs(before) or sloped:
                if step @ change > 0:
                    self._pairs.append((step, change))
                self.point = trial
                return True
            length *= float(np.clip(descent / min(descent - ending, descent), 0.1, 0.5))
        self.point = self._evaluate(start.multipliers)
        return False
