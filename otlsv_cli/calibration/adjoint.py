"""The adjoint of the dual: how a price on the saved surface depends on the quotes and the centre.

A change d in the quotes moves the multipliers by H^-1 d, where H is the dual's Hessian. So a price
whose gradient in the multipliers is b has the vegas H^-1 b. These are also its hedge in vanillas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration.dual.hessian import Solver
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.dual.optimiser import active_rows
from otlsv_cli.calibration.saving import control_gradient
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics import stage
from otlsv_cli.numerics.forward import Work, douglas_step

# From maturities, log-moneyness and weights to that portfolio's gradient.
PortfolioGradient = Callable[[Floats, Floats, Floats], Gradient]


@dataclass(frozen=True, eq=False)
class DualAdjoint:
    """The dual, linearised at its last evaluation. Gradients in the control are (n, nx, nv)."""

    dual: Dual
    surface: Surface  # that of the dual's control
    multipliers: Floats
    penalty: Floats  # (m,) the miss per unit of multiplier
    response: Floats  # (n, nx, nv) the change in sigma2 per unit of gamma(phi)

    @cached_property
    def rows(self) -> Ints:
        """The quotes that have a vega."""
        return active_rows(self.dual.targets, self.multipliers)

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

        A hedged price has no gradient in the multipliers, so they can be held fixed. The centre
        then scales the control, and through the cost's span it changes both u and phi.
        """
        hedge = self.hedge(self.by_control(gradient))
        by_control = self.by_control(gradient - self.gradient_of(hedge, portfolio))
        dual, p = self.dual, self.dual.cost.p
        u = dual.policy.u
        raised = u**p
        odd, even = raised - 1 / raised, raised + 1 / raised
        direct = by_control * dual.centre_values * u * (1 + odd / (p * even))
        return np.asarray(direct + self._sweep(by_control)[1] * (p**2 - 1) * u * odd)

    @cached_property
    def _solve(self) -> Solver:
        dual, rows = self.dual, self.rows
        hessian = dual.linearised(self.response).hessian(dual.payoffs[rows], dual.ends[rows])
        return hessian.plus(self.penalty[rows]).solver()

    @cached_property
    def _per_gamma(self) -> Floats:
        span = self.dual.cost.span
        return np.asarray(self.dual.centre_values * self.response / np.where(span > 0, span, 1.0))

    def _sweep(self, by_control: Floats) -> tuple[Floats, Floats]:
        """Run the transpose of the linearised HJB scheme.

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
            implicit, slope_now = dt * mesh.implicitness[k], slope[min(k, len(slope) - 1)]
            douglas_step(gamma, slope_now, cross, along_v[k], sigma2, dt, implicit, *work)
            running[k] = dt * work.middle
            added[:] = gamma[:, 1:2] * source
            added[1:] += gamma[1:, :1] * source[:-1]
            added[:-1] += gamma[:-1, 2:] * source[1:]
            mass += added
            stage.eliminate(gamma, implicit, ratios, along_x_alone, added, columns, added)
            stage.substitute(gamma, implicit, ratios, 1.0, mass, added, flows, solved, mass)
            stage.add_v(slope_now, cross, along_v[k], implicit, implicit, solved, mass)
            running[k] += implicit * work.middle
            laws[k] = mass.sum(axis=1)
        return laws, running
