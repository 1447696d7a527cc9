"""One calibration's state on its grid: the dual, its optimiser, and the work done so far."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.calibration import hjb
from otlsv_cli.calibration.curvature import FEW_QUOTES
from otlsv_cli.calibration.dual import Dual
from otlsv_cli.calibration.optimiser import Optimiser
from otlsv_cli.calibration.result import Progress
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.calibration.state import DualState
from otlsv_cli.market import black
from otlsv_cli.market.targets import Targets
from otlsv_cli.pde.mesh import Mesh

_PENALTY = 3e-8
_FARTHEST_BEND = 3.0  # deviations, beyond which the penalty grows no more
_STIFFENING, _STIFFEST = 4.0, 16.0
_SLIGHT_REPAIR, _MOST_DISTRUST = 7.5 * black.BASIS_POINT, 400.0
_MOST_PASSES = 30
_POLICY_TOLERANCE = 3e-3  # Newton's method: the prices are good to about its square
_STRICT_POLICY_TOLERANCE = 1e-5
_PATIENCE = 40  # evaluations in which the preconditioned residual must halve


@dataclass(frozen=True, eq=False)
class Start:
    """Where an earlier calibration ended, carried over to these targets and this grid."""

    multipliers: Floats
    bias: Floats
    finer: Floats  # what the finer pricing grids added to the first rung's prices
    centre: Floats | None


class Descent:
    """The targets come in order of maturity, then strike."""

    def __init__(
        self,
        targets: Targets,
        mesh: Mesh,
        settings: SolverSettings,
        progress: Callable[[Progress], None] | None = None,
        start: Start | None = None,
    ) -> None:
        self.targets, self.settings, self._progress = targets, settings, progress
        self.stage = "fitting"
        self.history: list[float] = []  # the largest miss after each evaluation, in bp
        self.start = start
        self.bias = start.bias if start else np.zeros(len(targets))
        self._stiffness, self._spared = np.ones(len(targets)), np.zeros(len(targets), bool)
        if start:
            self.restart(mesh, start.centre, start.multipliers)
            self.relax()
            if len(targets) <= FEW_QUOTES:  # one Hessian will serve, so it may as well be exact
                self.dual.crude_count = len(mesh.w)
        else:
            self.restart(mesh)

    def restart(
        self, mesh: Mesh, centre: Floats | None = None, multipliers: Floats | None = None
    ) -> None:
        """Begin again from these multipliers or none, with the cost least at `centre`."""
        settings = self.settings
        self.recentred = centre is not None
        strict = settings.price_tolerance is not None
        iteration = hjb.Iteration(
            passes=_MOST_PASSES if settings.algorithm == "policy_iteration" else 0,
            tolerance=_STRICT_POLICY_TOLERANCE if strict else _POLICY_TOLERANCE,
        )
        self.dual = Dual(mesh, self.targets, settings.p, iteration, centre)
        self.optimiser = Optimiser(
            self.dual,
            np.zeros(len(self.targets)) if multipliers is None else multipliers,
            *self._intervals(),
            self._penalty(),
            settings.preconditioner == "hessian",
            self._record,
        )

    def _penalty(self) -> Floats:
        """Scale the penalty by how far a unit multiplier bends the control.

        That is far more in the wings and at short maturities, where an even penalty would let
        one bad quote tear the surface.
        """
        targets, settings = self.targets, self.settings
        if not self.adapts_penalty:
            return np.full(len(targets), settings.penalty or 0.0)
        reach = _FARTHEST_BEND * targets.deviation
        k = np.clip(targets.k, -reach, reach)
        vega = black.vega(k, targets.maturity, targets.vol)
        bend = targets.vol * np.exp(np.minimum(k, 0.0)) / (vega * np.sqrt(targets.maturity))
        penalty: Floats = _PENALTY * self._stiffness * bend
        return penalty

    @property
    def adapts_penalty(self) -> bool:
        return self.settings.penalty is None and self.settings.price_tolerance is None

    def distrust(self, repairs: Floats) -> None:
        """Let each lone repaired quote, and not its neighbours, bear what cannot be matched.

        A repair leaves the quote near the edge of arbitrage, which no diffusion quite reaches. The
        farther it was moved, the less it is worth.
        """
        same_smile = np.diff(self.targets.maturity) == 0

        def beside(rows: Bools) -> Bools:
            return np.append(False, rows[:-1] & same_smile) | np.append(
                rows[1:] & same_smile, False
            )

        lone = (repairs > 0) & ~beside(repairs > 0)
        self._spared = beside(lone) | beside(beside(lone))
        self._stiffness[lone] = np.clip((repairs[lone] / _SLIGHT_REPAIR) ** 3, 1.0, _MOST_DISTRUST)
        self.optimiser.penalty = self._penalty()

    def stiffen(self, rows: Bools) -> bool:
        """Raise these quotes' penalties, up to a limit, and return whether any rose."""
        rows = rows & ~self._spared & (self._stiffness < _STIFFEST) & self.adapts_penalty
        self._stiffness[rows] *= _STIFFENING
        self.optimiser.penalty = self._penalty()
        return bool(rows.any())

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= self.settings.max_evaluations

    @property
    def multipliers(self) -> Floats:
        return self.optimiser.point.multipliers

    def control(self) -> Floats:
        """Return u as measured from Heston: (n, nx, nv)."""
        return self.dual.centre * self.dual.policy.u

    def prices(self) -> Floats:
        """Return the grid's prices, in the units of `market.black`."""
        return self.optimiser.point.prices * self.dual.vega

    def vols(self, prices: Floats) -> Floats:
        """Return the targets' implied vols at these prices, with the bounds just inside reach."""
        k = self.targets.k
        inside = np.clip(prices, 0.0, (1 - 1e-9) * np.exp(np.minimum(k, 0.0)))
        return black.implied_vol(inside, k, self.targets.maturity)

    def shift(self, bias: Floats) -> None:
        """Lower the vols that the grid aims at by this much."""
        self.bias = bias
        self.optimiser.aim(*self._intervals())

    def relax(self) -> None:
        """Let the multipliers pull again from where they stand, but for the stiffened ones."""
        if self.adapts_penalty:
            self.optimiser.anchor = np.where(self._stiffness > 1, 0.0, self.multipliers)

    def state(self, finer: Floats, rows: Ints) -> DualState:
        """Return all that sets up this dual again, with the quotes in the order of `rows`."""
        dual, mesh, optimiser = self.dual, self.dual.mesh, self.optimiser
        # Where the anchor follows the multipliers, it takes nearly all of the penalty away.
        kept = np.where(self.adapts_penalty & (self._stiffness == 1), 1 / 16, 1.0)
        return DualState(
            t=mesh.t,
            x=mesh.x,
            w=mesh.w,
            implicitness=mesh.implicitness,
            centre=dual.centre,
            scalars=np.array([dual.cost.p, dual.iteration.passes, mesh.follows_mean], float),
            quotes=np.array(astuple(self.targets))[:, rows],
            multipliers=self.multipliers[rows],
            bias=self.bias[rows],
            finer=(finer / dual.vega)[rows],
            penalty=(kept * optimiser.penalty)[rows],
        )

    def minimise(self, goal: float | Floats, steps: float = np.inf) -> bool:
        """Step until no residual is above `goal`, in vol. Return False if that is not reached."""
        best, since = np.inf, len(self.history)
        patient = self.settings.preconditioner == "none"
        while (worst := np.max(np.abs(self.optimiser.residual()) / goal)) > 1:
            if worst < best / 2:
                best, since = worst, len(self.history)
            stalled = not patient and len(self.history) - since > _PATIENCE
            steps -= 1
            if steps < 0 or self.exhausted or stalled or not self.optimiser.step():
                return False
        return True

    def _intervals(self) -> tuple[Floats, Floats]:
        targets = self.targets
        low, high = (
            black.otm_price(targets.k, targets.maturity, vol - self.bias) / self.dual.vega
            for vol in (targets.low, targets.high)
        )
        return low, high

    def _record(self, miss: float) -> None:
        last = self.history[-1] if self.history else 0.0
        self.history.append(miss / black.BASIS_POINT if np.isfinite(miss) else last)
        if self._progress:
            self._progress(Progress(self.stage, len(self.history), self.history[-1]))
