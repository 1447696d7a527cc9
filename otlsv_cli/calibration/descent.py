"""The dual on one grid around one centre, and the optimiser that descends it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import Aim, Optimiser, Point
from otlsv_cli.calibration.fit import Progress
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.numerics.mesh import Mesh


class Log:
    """The work done so far, over all the descents of a calibration."""

    def __init__(self, limit: int, progress: Callable[[Progress], None] | None = None) -> None:
        self._limit, self._progress = limit, progress
        self.activity = "fitting"
        self.history: list[float] = []  # the largest miss after each evaluation, in bp

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= self._limit

    @property
    def affords_restart(self) -> bool:
        """Whether enough is left to get as far again."""
        return 2 * len(self.history) <= self._limit

    @property
    def is_gaining(self) -> bool:
        """Whether the last solves came clearly nearer the quotes than any before them."""
        earlier, recent = self.history[: -thresholds.PATIENCE], self.history[-thresholds.PATIENCE :]
        return min(recent) < thresholds.GAIN * min(earlier, default=np.inf)

    def record(self, miss: float) -> None:
        last = self.history[-1] if self.history else 0.0
        self.history.append(miss / black.BASIS_POINT if np.isfinite(miss) else last)
        if self._progress:
            self._progress(Progress(self.activity, len(self.history), self.history[-1]))


class Descent:
    """The targets come in order of maturity, then strike. Only the last two methods move it."""

    def __init__(
        self,
        targets: Targets,
        mesh: Mesh,
        centre: Centre,
        aim: Aim,
        multipliers: Floats,
        settings: SolverSettings,
        log: Log,
        *,
        exact_hessian: bool = False,
    ) -> None:
        self.centre, self._log = centre, log
        self._preconditioned = settings.preconditioner == "hessian"
        strict = settings.stops_on_prices
        iteration = hjb.Iteration(
            passes=thresholds.MOST_PASSES if settings.algorithm == "policy_iteration" else 0,
            tolerance=thresholds.STRICT_POLICY_TOLERANCE if strict else thresholds.POLICY_TOLERANCE,
        )
        mesh = replace(mesh, coupling=centre.coupling)
        values = centre.shifted_values
        self.dual = Dual(mesh, targets, settings.p, iteration, values, exact_hessian)
        self._optimiser = Optimiser(self.dual, multipliers, aim, self._preconditioned, log.record)

    @property
    def mesh(self) -> Mesh:
        return self.dual.mesh

    @property
    def multipliers(self) -> Floats:
        return self._optimiser.point.multipliers

    def control(self) -> Floats:
        """Return u as measured from the classical model of the coupling: (n, nx, nv)."""
        return self.dual.centre * self.dual.policy.u

    def prices(self) -> Floats:
        """Return the grid's prices, in the units of `market.black`."""
        return self._optimiser.point.prices * self.dual.vega

    def residual(self) -> Floats:
        """Return how far each quote is from the optimum last aimed at, in vol."""
        return self._optimiser.residual()

    def miss(self) -> Floats:
        """Return how far each price lies outside the interval last aimed at, in vol."""
        return self._optimiser.miss(self._optimiser.point)

    def return_to(self, multipliers: Floats) -> None:
        """Undo the steps taken since these multipliers."""
        self.dual.reset()
        self._optimiser.point = Point(multipliers, *self.dual.evaluate(multipliers))

    def minimise(self, aim: Aim, goal: float | Floats, steps: float = np.inf) -> bool:
        """Step until no residual is above `goal`, in vol. Return False if that is not reached."""
        self._optimiser.aim = aim
        history = self._log.history
        best, since = np.inf, len(history)
        while (worst := np.max(np.abs(self.residual()) / goal)) > 1:
            if worst < best / 2:
                best, since = worst, len(history)
            stalled = self._preconditioned and len(history) - since > thresholds.PATIENCE
            steps -= 1
            if steps < 0 or self._log.exhausted or stalled or not self._optimiser.step():
                return False
        return True
