"""How a price changes with each quote, recalibration included.

A change d in the quotes moves the multipliers by H^-1 d, so a price whose gradient in the
multipliers is b has the vegas H^-1 b: one linear solve, for all the quotes at once. They are also
a hedge, and the centre's own move adds what it does to the price less that hedge.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.anderson import anderson_mix
from otlsv_cli.calibration.centring.response import CentreResponse
from otlsv_cli.calibration.dual import hjb, quadratic
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.leverage import local_mean, variance_shares
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.saving import control_gradient
from otlsv_cli.model.gradient import Gradient
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.forward import douglas_step, scratch
from otlsv_cli.pde.kernels import adi
from otlsv_cli.pde.mesh import Mesh

# From maturities, log-moneyness and weights to that portfolio's gradient.
PortfolioGradient = Callable[[Floats, Floats, Floats], Gradient]


class QuoteVegas:
    """The calibration of one surface, linearised. Heston is held fixed."""

    def __init__(
        self,
        surface: Surface,
        record: DualRecord,
        portfolio: PortfolioGradient,
        rough_portfolio: PortfolioGradient | None = None,
    ) -> None:
        self._surface, self._portfolio = surface, portfolio
        self._rough_portfolio = rough_portfolio or portfolio
        order = np.lexsort((record.targets.k, record.targets.maturity))
        targets, multipliers = record.targets.take(order), record.multipliers[order]
        self._back, centre = np.argsort(order), record.whole_centre
        axes = record.t, record.x, record.w, record.implicitness
        mesh = Mesh(surface.heston, *axes, record.follows_mean, centre.coupling)
        iteration = hjb.Iteration(record.passes, tolerance=1e-6)
        self._dual = dual = Dual(mesh, targets, record.p, iteration, centre.values)
        dual.evaluate(multipliers)
        self._is_classical = record.model == "classical"
        self._response = _response(dual, is_eased=centre.easing > 0)
        # A quote that the model lies inside the spread of can move without moving a multiplier.
        self._rows = rows = np.flatnonzero((multipliers != 0) | (targets.low == targets.high))
        self._penalty = record.penalty[order][rows]
        if len(rows):
            hessian = dual.linearised(self._response).hessian(dual.payoffs[rows], dual.ends[rows])
            self._factor = quadratic.cholesky(hessian + np.diag(self._penalty))
        self._centre = None
        if centre.weight:
            couples = centre.coupling is not None
            self._centre = CentreResponse(dual, centre, couples, multipliers, record.trial[order])

    def of(self, gradient: Gradient) -> Floats:
        """Return the change per unit vol of each quote."""
        hedge, left, _ = self._hedge(gradient)
        return self._with_centre(hedge, left)

    def with_doubts(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """Return the same, and how coarser grids and another hedge would move it: (2, quotes)."""
        hedge, left, change = self._hedge(gradient)
        doubts = np.zeros((2, len(self._back)))
        if isinstance(left.doubt, np.ndarray):
            doubts[0] = self.roughly(Gradient(left.doubt))
        doubts[1, self._rows] = change
        doubts[1] = doubts[1, self._back]
        return self._with_centre(hedge, left), doubts

    def roughly(self, gradient: Gradient) -> Floats:
        """Return `of` with the calibration grid's bias left in. It is quick, and exactly linear."""
        hedge = np.zeros(len(self._rows))
        if len(hedge):
            hedge = cho_solve(self._factor, self._in_multipliers(gradient))
            if self._centre:
                gradient -= self._held(self._rough_portfolio, hedge)
        return self._with_centre(hedge, gradient)

    def _with_centre(self, hedge: Floats, left: Gradient) -> Floats:
        vegas = np.zeros(len(self._back))
        vegas[self._rows] = hedge
        if self._centre:
            vegas += self._centre.vegas(*self._on_grid(left))
        return vegas[self._back]

    def _held(self, portfolio: PortfolioGradient, hedge: Floats) -> Gradient:
        """Return the gradient of the quoted options that have these vegas."""
        quotes = self._dual.targets.take(self._rows)
        return portfolio(quotes.maturity, quotes.k, hedge / self._dual.vega[self._rows])

    def _hedge(self, gradient: Gradient) -> tuple[Floats, Gradient, Floats]:
        """Return the vegas with the smooth leverage held, what they leave, and their last change.

        The Hessian is the calibration grid's. Pricing the hedge that it proposes on the saved
        model, and solving again for what is left, removes that grid's bias.
        """
        hedge, left = np.zeros(len(self._rows)), gradient
        if not len(hedge):
            return hedge, left, hedge
        tried: deque[tuple[Floats, Floats]] = deque(maxlen=4)
        for _ in range(thresholds.MOST_HEDGES):
            change = cho_solve(self._factor, self._in_multipliers(left) - self._penalty * hedge)
            if np.abs(change).max() <= thresholds.HEDGED * np.abs(hedge).max():
                # The centre's move is measured on what `hedge` leaves, so the two must go together.
                return (hedge if self._centre else hedge + change), left, change
            tried.append((hedge + change, change))
            hedge = anderson_mix(tried)
            left = gradient - self._held(self._portfolio, hedge)
        return hedge, left, change

    def _on_grid(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """Return the gradient in the control, and in ln C with the control held."""
        dual = self._dual
        by_control, by_coupling = control_gradient(dual.mesh, self._surface, gradient)
        if self._is_classical:  # the saved control is 1, and the dual's is in the coupling
            by_control = self._through_mean(by_coupling)
        return by_control, by_coupling

    def _through_mean(self, by_log_leverage: Floats) -> Floats:
        """Carry a gradient in ln E[sigma2 | x] to the control."""
        dual, floor = self._dual, self._dual.mesh.heston.eta_bar**2
        leverage = floor / (1 - floor) + local_mean(dual, dual.centre * dual.policy.u)
        return np.asarray((by_log_leverage / leverage)[:, :, None] * variance_shares(dual))

    def _in_multipliers(self, gradient: Gradient) -> Floats:
        """Carry a gradient to the multipliers: the linearised HJB scheme, transposed."""
        dual, mesh = self._dual, self._dual.mesh
        by_control, _ = self._on_grid(gradient)
        span = dual.cost.span
        per_gamma = self._response / np.where(span > 0, span, 1.0)
        sources = by_control * dual.centre * per_gamma
        gamma, slope, cross, along_v = mesh.transposed
        work, buffers = mesh.work(6), scratch(mesh)
        mass, _, pivots, extra, added, source = work
        ones, laws = np.ones(mesh.shape[1:]), np.empty(mesh.shape[:2])
        for k, (dt, sigma2) in enumerate(zip(mesh.dt, dual.policy.sigma2, strict=True)):
            implicit, tilt = dt * mesh.implicitness[k], slope[min(k, len(slope) - 1)]
            douglas_step(gamma, tilt, cross, along_v[k], sigma2, dt, implicit, work, *buffers)
            source[:, 1:-1], added[:] = sources[k], 0.0
            adi.add_x_transposed(gamma, ones, 1.0, source, added, added, added)
            adi.solve_x_transposed(gamma, sigma2, implicit, pivots, added)
            adi.apply_v(tilt, cross, along_v[k], implicit, implicit, added, extra)
            mass += added + extra
            laws[k] = mass.sum(axis=1)
        return dual.prices(laws)[self._rows]


def _response(dual: Dual, *, is_eased: bool) -> Floats:
    """Return the change in sigma2 per unit of gamma(phi).

    Easing takes up the control that the first solve found, so a cold calibration shares out a
    change as that solve would, wherever the control is mild enough for it to have reached.
    """
    if not is_eased:
        return dual.cost.response(dual.policy.u)
    control, mild = dual.centre * dual.policy.u, thresholds.STEEP[0]
    first = np.clip(control, 1 / mild, mild)
    return replace(dual.cost, span=dual.cost.span * dual.policy.u / first).response(first)
