"""How a price changes with each quote, recalibration included. Heston and the clock are held.

The vegas have three parts. The multipliers move, which gives the price's hedge in vanillas (see
`calibration.adjoint`). The smooth leverage in the cost's centre moves, which acts on the price less
that hedge. And the shift that matches any exotics moves, which adds those exotics to the hedge.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.adjoint import DualAdjoint, PortfolioGradient
from otlsv_cli.calibration.centre import HESTON_CENTRE, factor_logs
from otlsv_cli.calibration.control import local_mean, log_control_range, variance_shares
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Semiseparable
from otlsv_cli.calibration.dual.objective import Dual, base_weights
from otlsv_cli.calibration.dual.optimiser import active_rows
from otlsv_cli.calibration.dual.quasi_newton import anderson_mix
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.matching import RIDGE, gram
from otlsv_cli.calibration.recentring import EXTREME_CONTROL, centre_weight
from otlsv_cli.calibration.saving import control_gradient
from otlsv_cli.calibration.shift_basis import ShiftBasis
from otlsv_cli.calibration.smooth_leverage import SmoothLeverage
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.mesh import Mesh

# Puts exotics on the vanillas' scale, for judging errors: a point of a payout is like a vol point.
VOL_PER_TOLERANCE = 5e-4

_HEDGE_TOLERANCE = 2e-3  # of the largest vega, which is below the gradients' own error
_MAX_HEDGE_ROUNDS = 8  # each prices the hedge accurately; two or three are usual
_BUMP = 1e-3


@dataclass(frozen=True, eq=False)
class MatchedExotic:
    """A quoted exotic that constrains the model."""

    gradient: Gradient  # of its price
    rough_gradient: Gradient  # on the coarse grid that the matching used
    tolerance: float


class QuoteVegas:
    """The calibration of one surface, linearised."""

    def __init__(
        self,
        surface: Surface,
        record: DualRecord,
        portfolio: PortfolioGradient,
        rough_portfolio: PortfolioGradient | None = None,
        exotics: Sequence[MatchedExotic] = (),
    ) -> None:
        self._surface, self._portfolio = surface, portfolio
        self._rough_portfolio = rough_portfolio or portfolio
        order = np.concatenate(record.targets.smiles())
        record, exotic_rows = record.reordered(order), len(order) + np.arange(len(exotics))
        self._given_order = np.append(np.argsort(order), exotic_rows)
        self._is_classical = record.model == "classical"
        axes = record.t, record.x, record.w, record.implicitness
        mesh = Mesh(surface.heston, *axes, record.follows_mean)
        iteration = hjb.Iteration(record.passes, tolerance=1e-6)
        self._dual = dual = Dual(mesh, record.targets, record.p, iteration, record.whole_centre)
        dual.evaluate(record.multipliers)
        adjoint = DualAdjoint(dual, surface, record.multipliers, record.penalty, _response(dual))
        self._adjoint, self._rows = adjoint, np.append(adjoint.rows, exotic_rows)
        self._centre = _CentreVegas(dual, record) if dual.centre.weight else None
        self._exotics = None
        if exotics:
            self._exotics = _ExoticHedge(exotics, adjoint, record, self._rough_portfolio)

    def of(self, gradient: Gradient) -> Floats:
        """Return the change per unit vol of each quote, and then of each matched exotic."""
        hedge, left, _ = self._hedge(gradient)
        return self._with_centre(hedge, left)

    def with_errors(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """Return the same, and its signed errors from the grids and the hedge: (2, quotes)."""
        hedge, left, change = self._hedge(gradient)
        errors = np.zeros((2, len(self._given_order)))
        if isinstance(left.error, np.ndarray):
            errors[0] = self.roughly(Gradient(left.error))
        errors[1, self._rows] = change
        errors[1] = errors[1, self._given_order]
        return self._with_centre(hedge, left), errors

    def roughly(self, gradient: Gradient) -> Floats:
        """Return the vegas with the calibration grid's bias. This is quick, and exactly linear."""
        hedge = self._change(gradient, np.zeros(len(self._rows)))
        if self._centre:
            gradient = self._hedged(gradient, hedge, self._rough_portfolio)
        return self._with_centre(hedge, gradient)

    def _with_centre(self, hedge: Floats, left: Gradient) -> Floats:
        vegas = np.zeros(len(self._given_order))
        vegas[self._rows] = hedge
        if self._centre:
            moved = self._centre.vegas(*self._on_grid(left))
            vegas[: len(moved)] += moved
        return vegas[self._given_order]

    def _hedge(self, gradient: Gradient) -> tuple[Floats, Gradient, Floats]:
        """Return the hedge, the gradient of the hedged price, and the hedge's last change.

        The Hessian is the calibration grid's. Iterative refinement removes that grid's bias: price
        the hedge on the saved model, and hedge what is left.
        """
        hedge, left = np.zeros(len(self._rows)), gradient
        if not len(hedge):
            return hedge, left, hedge
        history: deque[tuple[Floats, Floats]] = deque(maxlen=4)
        for _ in range(_MAX_HEDGE_ROUNDS):
            change = self._change(left, hedge)
            if np.abs(change).max() <= _HEDGE_TOLERANCE * np.abs(hedge).max():
                # The centre's part is computed from `left`, so `hedge` must agree with that.
                return (hedge if self._centre else hedge + change), left, change
            history.append((hedge + change, change))
            hedge = anderson_mix(history)
            left = self._hedged(gradient, hedge, self._portfolio)
        return hedge, left, change

    def _change(self, left: Gradient, hedge: Floats) -> Floats:
        """Return what to add to a hedge that leaves this gradient. Exotics are used first."""
        vanillas, exotics = np.split(hedge, [len(self._adjoint.rows)])
        if self._exotics:
            per_tolerance = self._exotics.hedge(left, exotics * VOL_PER_TOLERANCE)
            left = self._exotics.hedged(left, per_tolerance)
            exotics = per_tolerance / VOL_PER_TOLERANCE
        return np.append(self._adjoint.hedge(self._on_grid(left)[0], vanillas), exotics)

    def _hedged(self, gradient: Gradient, hedge: Floats, portfolio: PortfolioGradient) -> Gradient:
        vanillas, exotics = np.split(hedge, [len(self._adjoint.rows)])
        if self._exotics:
            gradient = self._exotics.hedged(gradient, exotics * VOL_PER_TOLERANCE)
        return gradient - self._adjoint.gradient_of(vanillas, portfolio)

    def _on_grid(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """Return the gradient in the control, and in ln C with the control fixed."""
        dual = self._dual
        by_control, by_coupling = control_gradient(dual.mesh, self._surface, gradient)
        if self._is_classical:  # the saved control is 1, and the dual's is in the coupling
            by_control = self._through_mean(by_coupling)
        return by_control, by_coupling

    def _through_mean(self, by_log_leverage: Floats) -> Floats:
        """Convert a gradient in ln E[sigma2 | x] to one in the control."""
        dual, floor = self._dual, self._dual.mesh.heston.eta_bar**2
        leverage = floor / (1 - floor) + local_mean(dual, dual.control())
        return np.asarray((by_log_leverage / leverage)[:, :, None] * variance_shares(dual))


def _response(dual: Dual) -> Floats:
    """Return the change in sigma2 per unit of gamma(phi).

    A local move of the centre absorbs the control that the solve before it found. So a new
    calibration responds as that solve would, within the range of controls that it can reach.
    """
    centre, limit = dual.centre, EXTREME_CONTROL[0]
    if not centre.local_share:
        return dual.cost.response(dual.policy.u)
    control = dual.control() if centre.shift is None else dual.control() / np.exp(centre.shift)
    first = np.clip(control, 1 / limit, limit)
    return replace(dual.cost, span=dual.cost.span * dual.policy.u / first).response(first)


class _ExoticHedge:
    """The matched exotics that hedge a price. A hedge is a vega per tolerance of each quote.

    A recalibration moves the shift's coefficients along the exotics' slopes J until they are at
    their quotes again. So a price with the slopes g changes by (J J')^-1 J g per unit of each.
    """

    def __init__(
        self,
        exotics: Sequence[MatchedExotic],
        adjoint: DualAdjoint,
        record: DualRecord,
        portfolio: PortfolioGradient,
    ) -> None:
        dual = adjoint.dual
        # The matching makes no local moves of the centre, so the cost's own response applies.
        self._adjoint = replace(adjoint, response=dual.cost.response(dual.policy.u))
        if record.unmatched_multipliers.size:  # the basis was built before the shift
            dual = dual.around(replace(dual.centre, shift=None))
            dual.evaluate(record.unmatched_multipliers)
        self._to_coefficients = ShiftBasis(dual).transposed(record.shift_coefficients)
        self._exotics, self._portfolio = exotics, portfolio
        self._slopes = np.array([self._slopes_of(e.rough_gradient) / e.tolerance for e in exotics])
        self._solve = Semiseparable.block_diagonal(gram(self._slopes)).solver()

    def hedge(self, left: Gradient, hedge: Floats) -> Floats:
        """Return what to add to a hedge that leaves this gradient."""
        return self._solve(self._slopes @ self._slopes_of(left) - RIDGE**2 * hedge)

    def hedged(self, gradient: Gradient, hedge: Floats) -> Gradient:
        for exotic, amount in zip(self._exotics, hedge, strict=True):
            gradient -= exotic.gradient * (amount / exotic.tolerance)
        return gradient

    def _slopes_of(self, gradient: Gradient) -> Floats:
        return self._to_coefficients(self._adjoint.in_centre(gradient, self._portfolio))


class _CentreVegas:
    """How the smooth leverage in the centre, and its weight, change with the quotes."""

    def __init__(self, dual: Dual, record: DualRecord) -> None:
        centre, eta_bar = dual.centre, dual.mesh.heston.eta_bar
        assert centre.log_leverage is not None
        logs, weight, in_coupling = centre.log_leverage, centre.weight, centre.coupling is not None
        self._mesh, self._control, self._in_coupling = dual.mesh, dual.control(), in_coupling
        leverage = SmoothLeverage(dual.targets, dual.mesh.heston)
        self._basis, self._coefficient_slopes = leverage.basis, leverage.coefficient_slopes()
        base, up = (factor_logs(weight * (logs + n), eta_bar, in_coupling) for n in (0, _BUMP))
        self._per_log = (up - base) / _BUMP
        self._weight_slopes = None
        if weight < 1:
            self._weight_slopes = _weight_slopes(dual.around(HESTON_CENTRE), record.trial)
            bumped = dual.around(centre.with_leverage(logs, weight + _BUMP, eta_bar, in_coupling))
            bumped.evaluate(record.multipliers)
            self._control_per_weight = (bumped.control() - self._control) / _BUMP
            self._coupling_per_weight = np.log(bumped.cost.coupling / dual.cost.coupling) / _BUMP

    def vegas(self, by_control: Floats, by_coupling: Floats) -> Floats:
        """Return the vegas with the multipliers fixed, from the gradients of `_on_grid`."""
        by_factor = by_coupling if self._in_coupling else (by_control * self._control).sum(axis=2)
        by_knot = self._basis.collect(by_factor * self._per_log, self._mesh.t, self._mesh.x)
        vegas: Floats = by_knot.ravel() @ self._coefficient_slopes
        if self._weight_slopes is not None:
            per_weight = np.vdot(by_control, self._control_per_weight)
            per_weight += np.vdot(by_coupling, self._coupling_per_weight)
            vegas += per_weight * self._weight_slopes
        return vegas


def _weight_slopes(dual: Dual, multipliers: Floats) -> Floats:
    """Return the centre weight's slope in each quote's vol. `dual` is the paper's problem."""
    targets = dual.targets

    def weight(at: Floats) -> float:
        dual.evaluate(at)
        return centre_weight(log_control_range(dual))

    here, rows = weight(multipliers), active_rows(targets, multipliers)
    hessian = dual.linearised().hessian(dual.payoffs[rows], dual.ends[rows])
    hessian = hessian.plus(base_weights(targets)[rows])
    bumps = _BUMP**2 / hessian.diagonal()  # each moves its own quote by 0.01 bp
    moved = [
        weight(multipliers + bump * (np.arange(len(targets)) == row))
        for row, bump in zip(rows, bumps, strict=True)
    ]
    slopes = np.zeros(len(targets))
    slopes[rows] = hessian.solver()((np.array(moved) - here) / bumps)
    return slopes
