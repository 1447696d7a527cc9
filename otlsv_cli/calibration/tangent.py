"""How a price on the saved surface follows the dual's multipliers, and the cost's centre."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.centre import Centre, factor_logs
from otlsv_cli.calibration.classical import centre_weight, extreme_logs
from otlsv_cli.calibration.dual.hessian import Solver
from otlsv_cli.calibration.dual.objective import Dual, Penalty
from otlsv_cli.calibration.saving import control_gradient
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.calibration.smooth_leverage import SmoothLeverage
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics import stage
from otlsv_cli.numerics.forward import Work, douglas_step

# MERGED calibration.tangent

# From maturities, log-moneyness and weights to that portfolio's gradient.
PortfolioGradient = Callable[[Floats, Floats, Floats], Gradient]


@dataclass(frozen=True, eq=False)
class Tangent:
    """The dual around its last evaluation. Gradients in the control are (n, nx, nv)."""

    dual: Dual
    surface: Surface  # what it saves
    multipliers: Floats
    penalty: Floats  # (m,) the miss per unit of multiplier
    response: Floats  # (n, nx, nv) the change in sigma2 per unit of gamma(phi)

    @cached_property
    def rows(self) -> Ints:
        """A quote that the model lies inside the spread of can move without moving a multiplier."""
        targets = self.dual.targets
        return np.flatnonzero((self.multipliers != 0) | (targets.low == targets.high))

    def hedge(self, by_control: Floats, held: Floats | float = 0.0) -> Floats:
        """Return the vegas to the quotes in `rows`, of a price already hedged by `held`."""
        if not len(self.rows):
            return np.zeros(0)
        in_multipliers = self.dual.prices(self._sweep(by_control)[0])[self.rows]
        return self._solve(in_multipliers - self.penalty[self.rows] * held)

    def gradient_of(self, hedge: Floats, portfolio: PortfolioGradient) -> Gradient:
        """Return the gradient of the quoted options that have these vegas."""
        if not len(self.rows):
            return Gradient.zero(self.surface)
        quotes = self.dual.targets.take(self.rows)
        return portfolio(quotes.maturity, quotes.k, hedge / self.dual.vega[self.rows])

    def by_control(self, gradient: Gradient) -> Floats:
        return control_gradient(self.dual.mesh, self.surface, gradient)[0]

    def in_centre(self, gradient: Gradient, portfolio: PortfolioGradient) -> Floats:
        """Return the gradient in ln(centre), with the vanillas matched again.

        A hedged price does not feel the multipliers, so they can be held. The centre then scales
        the control, and through the span it moves both u and phi.
        """
        hedge = self.hedge(self.by_control(gradient))
        by_control = self.by_control(gradient - self.gradient_of(hedge, portfolio))
        dual, p = self.dual, self.dual.cost.p
        u = dual.policy.u
        raised = u**p
        odd, even = raised - 1 / raised, raised + 1 / raised
        direct = by_control * dual.centre * u * (1 + odd / (p * even))
        return np.asarray(direct + self._sweep(by_control)[1] * (p**2 - 1) * u * odd)

    @cached_property
    def _solve(self) -> Solver:
        dual, rows = self.dual, self.rows
        hessian = dual.linearised(self.response).hessian(dual.payoffs[rows], dual.ends[rows])
        return hessian.plus(self.penalty[rows]).solver()

    @cached_property
    def _per_gamma(self) -> Floats:
        span = self.dual.cost.span
        return np.asarray(self.dual.centre * self.response / np.where(span > 0, span, 1.0))

    def _sweep(self, by_control: Floats) -> tuple[Floats, Floats]:
        """The linearised HJB scheme, transposed.

        Return the gradients in phi's jump after each step, (n, nx), and in its running term.
        """
        dual, mesh, sources = self.dual, self.dual.mesh, by_control * self._per_gamma
        gamma, slope, cross, along_v = mesh.by_node
        work, laws, running = Work.empty(mesh), np.empty(mesh.shape[:2]), np.empty(mesh.shape)
        mass, ratios, added, solved, _, columns, flows = work
        along_x_alone = np.outer([0.0, 1.0, 0.0], np.ones(mesh.shape[2]))  # as factors in v
        for k, (dt, sigma2, source) in enumerate(
            zip(mesh.dt, dual.policy.sigma2, sources, strict=True)
        ):
            implicit, tilt = dt * mesh.implicitness[k], slope[min(k, len(slope) - 1)]
            douglas_step(gamma, tilt, cross, along_v[k], sigma2, dt, implicit, *work)
            running[k] = dt * work.middle
            added[:] = gamma[:, 1:2] * source
            added[1:] += gamma[1:, :1] * source[:-1]
            added[:-1] += gamma[:-1, 2:] * source[1:]
            mass += added
            stage.eliminate(gamma, implicit, ratios, along_x_alone, added, columns, added)
            stage.substitute(gamma, implicit, ratios, 1.0, mass, added, flows, solved, mass)
            stage.add_v(tilt, cross, along_v[k], implicit, implicit, solved, mass)
            running[k] += implicit * work.middle
            laws[k] = mass.sum(axis=1)
        return laws, running


# MERGED calibration.centring.response
# How the smooth leverage, and its weight in the centre, follow the quotes.

_BUMP = 1e-3


class CentreResponse:
    """For a centre of some weight. `trial` holds the multipliers of the paper's own problem."""

    def __init__(
        self, dual: Dual, centre: Centre, couples: bool, multipliers: Floats, trial: Floats
    ) -> None:
        assert centre.smooth is not None
        mesh, weight, eta_bar = dual.mesh, centre.weight, dual.mesh.heston.eta_bar
        self._mesh, self._control, self._couples = mesh, dual.centre * dual.policy.u, couples
        leverage = SmoothLeverage(dual.targets, mesh.heston)
        self._basis, self._responses = leverage.basis, leverage.responses()
        logs = [factor_logs(weight * (centre.smooth + n), eta_bar, couples) for n in (0, _BUMP)]
        self._per_log = (logs[1] - logs[0]) / _BUMP
        self._weight_slopes = None
        if weight < 1:
            self._weight_slopes = _weight_slopes(dual, trial)
            heavier = centre.following(centre.smooth, weight + _BUMP, eta_bar, couples)
            bumped = _around(dual, heavier)
            bumped.evaluate(multipliers)
            self._control_per_weight = (bumped.centre * bumped.policy.u - self._control) / _BUMP
            self._coupling_per_weight = np.log(bumped.cost.coupling / dual.cost.coupling) / _BUMP

    def vegas(self, by_control: Floats, by_coupling: Floats) -> Floats:
        """Return what the centre's move adds per unit vol of each quote, with no new multipliers.

        The two gradients are in the control, and in ln C with the control held.
        """
        by_factor = by_coupling if self._couples else (by_control * self._control).sum(axis=2)
        by_knot = self._basis.collect(by_factor * self._per_log, self._mesh.t, self._mesh.x)
        vegas: Floats = by_knot.ravel() @ self._responses
        if self._weight_slopes is not None:
            per_weight = np.vdot(by_control, self._control_per_weight)
            per_weight += np.vdot(by_coupling, self._coupling_per_weight)
            vegas += per_weight * self._weight_slopes
        return vegas


def _around(dual: Dual, centre: Centre) -> Dual:
    mesh = replace(dual.mesh, coupling=centre.coupling)
    return Dual(mesh, dual.targets, dual.cost.p, dual.iteration, centre.shifted_values)


def _weight_slopes(final: Dual, multipliers: Floats) -> Floats:
    """Return the change in the weight per unit vol of each quote, through the paper's problem."""
    dual, targets = _around(final, Centre()), final.targets

    def weight(at: Floats) -> float:
        dual.evaluate(at)
        return centre_weight(extreme_logs(dual))

    here = weight(multipliers)
    rows = np.flatnonzero((multipliers != 0) | (targets.low == targets.high))
    hessian = dual.linearised().hessian(dual.payoffs[rows], dual.ends[rows])
    hessian = hessian.plus(Penalty.chosen(targets, SolverSettings(), 0 * multipliers).weights[rows])
    bumps = _BUMP**2 / hessian.diagonal()  # each moves its own quote by 0.01 bp
    moved = [
        weight(multipliers + bump * (np.arange(len(targets)) == row))
        for row, bump in zip(rows, bumps, strict=True)
    ]
    slopes = np.zeros(len(targets))
    slopes[rows] = hessian.solver()((np.array(moved) - here) / bumps)
    return slopes
