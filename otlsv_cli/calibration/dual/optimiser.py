"""L-BFGS on the dual, with each quote's interval as an L1 term.

It minimises phi(lambda) - middle'lambda + half_width'|lambda| + penalty |lambda - anchor|^2 / 2.
The penalty keeps that bounded whatever the quotes. At the optimum a price lies in its interval, or
outside it by the penalty times lambda - anchor, which shrinks each time the anchor moves there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.dual import quadratic
from otlsv_cli.calibration.dual.curvature import Curvature, working_rows
from otlsv_cli.calibration.dual.objective import Dual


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
        goal = quadratic.minimise(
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
