"""Where a calibration stands between two stages."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.classical import classical_leverage
from otlsv_cli.calibration.descent import Descent, Log
from otlsv_cli.calibration.dual.objective import Penalty
from otlsv_cli.calibration.fit import Matching
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.saving import build_surface
from otlsv_cli.model.heston import Heston
from otlsv_cli.numerics.european import EuropeanLevels, Europeans, floored_vega
from otlsv_cli.numerics.mesh import Mesh


@dataclass(frozen=True, eq=False)
class State:
    """A stage returns a new one. The descent's arrays are too large to copy, so it is handed on,
    and the state that it came from is spent."""

    problem: Problem
    log: Log
    reference: Heston  # as fitted and mixed
    descent: Descent
    penalty: Penalty
    anchor: Floats  # (m,) the multipliers from which the penalty is measured
    bias: Floats  # (m,) the vol by which the grid's targets are lowered
    finer: Floats | None = None  # (m,) what finer grids add to the first rung's prices, if known
    is_near: bool = False  # a warm start reached the quotes, so its centre stands
    converged: bool = False  # the last solve reached its goal
    contracting: bool = True  # the rounds of correction did
    anchored: bool = False  # moving the anchor has stopped bringing the quotes nearer
    hasty: bool = False  # they need not be precise yet
    eased: Floats | float = 0.0  # (n, nx) the largest share of the control taken into the centre
    eased_again: bool = False
    regroups: int = 0
    horizons: tuple[float, ...] = ()  # of the higher rungs that the prices need
    ladder: EuropeanLevels | None = None  # of the surface that the descent stands at
    prices: Europeans | None = None  # the ladder's, once they have been checked
    trial: Floats | None = None  # (m,) the multipliers that set the weight of the centre
    matching: Matching | None = None  # of the exotics, once that is done
    as_fitted: "State | None" = None  # the outcome before any lowering of eta_bar
    back_to: str | None = None  # the stage to run next, if not the following one

    @property
    def pull(self) -> Floats:
        """The miss that the penalty accepts on each quote."""
        return np.asarray(self.penalty.weights * (self.descent.multipliers - self.anchor))

    @property
    def vols(self) -> Floats:
        """Those of the saved model, once its prices have been checked."""
        assert self.prices is not None
        return self.problem.vols(self.prices.price)

    def minimised(self, goal: float | Floats, steps: float = np.inf) -> "State":
        aim = self.problem.aim(self.bias, self.penalty.weights, self.anchor)
        # In a thin wing the grid's vol can be far above the quote's, and its vega with it.
        aims = self.problem.aims
        vega = floored_vega(aims.k, aims.maturity, aims.vol - np.minimum(self.bias, 0.0))
        converged = self.descent.minimise(aim, goal * vega / self.problem.vega, steps)
        return replace(self, converged=converged, ladder=None)

    def relaxed(self) -> "State":
        """Let the multipliers pull again from where they stand, as far as the penalty allows."""
        free = self.penalty.may_pull_again(self.pull)
        return replace(self, anchor=np.where(free, self.descent.multipliers, self.anchor))

    def restarted(self, mesh: Mesh, centre: Centre, kept: Floats | float = 0.0) -> "State":
        """Begin again with the cost least at `centre`, from this share of each multiplier."""
        problem, none = self.problem, np.zeros(len(self.bias))
        aim = problem.aim(self.bias, self.penalty.weights, none)
        start = kept * self.descent.multipliers
        descent = Descent(problem.aims, mesh, centre, aim, start, problem.solver, self.log)
        return replace(self, descent=descent, anchor=none, anchored=False, ladder=None)

    def shifted(self, shift: Floats) -> "State":
        """Go on from the same multipliers around a shifted centre. This state is not spent."""
        problem, old = self.problem, self.descent
        aim = problem.aim(self.bias, self.penalty.weights, self.anchor)
        centre = replace(old.centre, shift=shift)
        descent = Descent(
            problem.aims, old.mesh, centre, aim, old.multipliers, problem.solver, self.log
        )
        return replace(self, descent=descent, ladder=None, prices=None)

    def priced(self) -> tuple["State", EuropeanLevels]:
        """Return this state with the ladder of the surface that it would save, and that ladder."""
        if self.ladder:
            return self, self.ladder
        targets, descent = self.problem.targets, self.descent
        if self.problem.solver.model == "classical":
            mesh = replace(descent.mesh, coupling=classical_leverage(descent.dual))
            surface = build_surface(mesh, np.ones(mesh.shape), self.problem.market, targets)
        else:
            surface = build_surface(descent.mesh, descent.control(), self.problem.market, targets)
        ladder = EuropeanLevels(surface, targets.maturity, targets.k, self.horizons)
        return replace(self, ladder=ladder), ladder
