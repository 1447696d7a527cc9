"""A calibration in progress: the optimiser, and what the stages have learned so far."""

import copy

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import ObjectiveTerms, Optimiser, SolveLog
from otlsv_cli.calibration.problem import Problem
from otlsv_cli.calibration.saving import build_surface, classical_surface
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.market import black
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import EuropeanLevels, Europeans, floored_vega
from otlsv_cli.numerics.mesh import Mesh


class State:
    """It begins with the paper's problem, centred on Heston. The stages then change it in place.

    Arrays are (m,), in the order of the problem's targets, unless a comment says otherwise.
    """

    def __init__(self, problem: Problem, log: SolveLog, warm: WarmStart | None = None) -> None:
        self.problem, self.log = problem, log
        log.vol_scale = problem.vol_scale
        self.guess = guess = warm.guess(problem) if warm else None
        zeros = np.zeros(len(problem.targets))

        self.penalty = problem.penalty
        self.anchor = zeros  # the multipliers from which the penalty is measured
        self.anchor_is_fixed = False  # once moving it has stopped reducing the misses
        # The vol by which the grid's targets are lowered.
        if guess and guess.is_near_heston:
            self.bias = guess.bias
        else:
            self.bias = problem.heston_bias if problem.solver.correction else zeros
        self.converged = False  # whether the last solve reached its goal

        # Set by `recentring`:
        self.paper_multipliers: Floats | None = None  # those that gave the centre its weight
        self.local_share = np.zeros(problem.mesh.shape[:2])  # (n, nx) the largest of any local move
        # Set by `correction`:
        self.fine_prices: Floats | None = None  # what finer grids add to the prices at level 1
        self.is_provisional = False  # a loose tolerance applies until those are known
        self.horizons: tuple[float, ...] = ()  # as in `EuropeanLevels`
        self.verified: Europeans | None = None  # the prices of the saved model

        self._saved: tuple[Surface, EuropeanLevels] | None = None
        dual = Dual(problem.mesh, problem.inner_targets, problem.solver.p, problem.iteration)
        self._start_optimiser(dual, guess.multipliers if guess else zeros)

    @property
    def dual(self) -> Dual:
        return self.optimiser.dual

    @property
    def multipliers(self) -> Floats:
        return self.optimiser.multipliers

    @property
    def accepted_miss(self) -> Floats:
        """The miss in vol that the penalty accepts on each quote."""
        return np.asarray(self.penalty.weights * (self.multipliers - self.anchor))

    @property
    def vols(self) -> Floats:
        """The implied vols of the saved model, once it has been verified."""
        assert self.verified is not None
        return self.problem.vols(self.verified.price)

    @property
    def surface(self) -> Surface:
        """The surface that would be saved now. It is in calendar time, with any clock."""
        return self._as_saved()[0]

    @property
    def levels(self) -> EuropeanLevels:
        """Its prices of the targets, on finer and finer grids."""
        return self._as_saved()[1]

    def minimise(self, goal: float | Floats, steps: float = np.inf) -> None:
        """Step until each residual is within `goal`, in vol, and set `converged`."""
        # In a thin wing the grid's vol can be far above the quote's, and its vega with it.
        inner = self.problem.inner_targets
        vega = floored_vega(inner.k, inner.maturity, inner.vol - np.minimum(self.bias, 0.0))
        goal = goal * vega / self.problem.vega
        self.converged, self._saved = self.optimiser.minimise(self._terms(), goal, steps), None

    def move_anchor(self) -> None:
        """Measure the penalty from the current multipliers, so that the next solve misses less."""
        free = self.penalty.anchor_may_move(self.accepted_miss)
        self.anchor = np.where(free, self.multipliers, self.anchor)

    def restart(self, centre: Centre, kept: Floats | float = 0.0, mesh: Mesh | None = None) -> None:
        """Begin again around a new centre, or on a new grid, from this share of each multiplier."""
        self.anchor, self.anchor_is_fixed = np.zeros(len(self.anchor)), False
        self._start_optimiser(self.dual.around(centre, mesh), kept * self.multipliers)

    def branch(self, centre: Centre) -> "State":
        """Return a copy that goes on from the same multipliers around another centre."""
        state = copy.copy(self)
        state._start_optimiser(self.dual.around(centre), self.multipliers)
        return state

    def _as_saved(self) -> tuple[Surface, EuropeanLevels]:
        if self._saved is None:
            dual, problem, targets = self.dual, self.problem, self.problem.targets
            if problem.solver.model == "classical":
                surface = classical_surface(dual, problem.market, problem.clock)
            else:
                control = dual.control()
                surface = build_surface(dual.mesh, control, problem.market, targets, problem.clock)
            solved = surface.in_variance_time
            self._saved = (
                surface,
                EuropeanLevels(solved, targets.maturity, targets.k, self.horizons),
            )
        return self._saved

    def _start_optimiser(self, dual: Dual, multipliers: Floats) -> None:
        preconditioned = self.problem.solver.preconditioner == "hessian"
        self.optimiser = Optimiser(dual, multipliers, self._terms(), preconditioned, self.log)
        self._saved = None

    def _terms(self) -> ObjectiveTerms:
        inner = self.problem.inner_targets
        low, high = (
            black.otm_price(inner.k, inner.maturity, vol - self.bias) / self.problem.vega
            for vol in (inner.low, inner.high)
        )
        return ObjectiveTerms((low + high) / 2, (high - low) / 2, self.penalty.weights, self.anchor)
