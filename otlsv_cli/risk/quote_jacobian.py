"""How a price changes with each quote, recalibration included.

A change d in the quotes moves the multipliers by H^-1 d, so a price whose gradient in the
multipliers is b has the vegas H^-1 b: one linear solve, for all the quotes at once. They are also
a hedge, and the centre's own move adds what it does to the price less that hedge. Matched exotics
join the hedge, as `exotic_hedge` explains.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.calibration import thresholds
from otlsv_cli.calibration.centre import Centre
from otlsv_cli.calibration.classical import local_mean, variance_shares
from otlsv_cli.calibration.dual import hjb
from otlsv_cli.calibration.dual.hessian import Chain
from otlsv_cli.calibration.dual.objective import Dual
from otlsv_cli.calibration.matching import Shapes, gram
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.calibration.saving import control_gradient
from otlsv_cli.calibration.smooth_leverage import anderson_mix
from otlsv_cli.calibration.tangent import CentreResponse, PortfolioGradient, Tangent
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.mesh import Mesh

# MERGED calibration.exotic_hedge
# The matched exotics that hedge a price against the shift of the cost's centre.
#
# A recalibration moves the shift's coefficients along the slopes J of the exotics that it follows,
# until they are at their quotes again. So a price whose slopes are g, with the vanillas held, gains
# (J J')^-1 J g per unit of each quote, and what is left of it does not feel the shift.


@dataclass(frozen=True, eq=False)
class HeldExotic:
    gradient: Gradient  # of its price
    rough_gradient: Gradient  # on the coarse grid by which the matching steered
    tolerance: float


class ExoticHedge:
    """A hedge is the change in a price per tolerance of each exotic's quote."""

    def __init__(self, held: Sequence[HeldExotic], slopes_of: Callable[[Gradient], Floats]) -> None:
        self._held, self._slopes_of = held, slopes_of
        self._slopes = np.array([slopes_of(each.rough_gradient) / each.tolerance for each in held])
        matrix = gram(self._slopes)
        self._solve, self._give = (
            Chain.apart(matrix).solver(),
            matrix - self._slopes @ self._slopes.T,
        )

    def hedge(self, left: Gradient, held: Floats) -> Floats:
        """Return what to add to the hedge `held`, which leaves this gradient."""
        wanted = self._slopes @ self._slopes_of(left) - self._give @ held
        return self._solve(wanted)

    def less(self, gradient: Gradient, hedge: Floats) -> Gradient:
        for each, amount in zip(self._held, hedge, strict=True):
            gradient -= each.gradient * (amount / each.tolerance)
        return gradient


# MERGED calibration.vegas

# Puts exotics on the vanillas' scale, for judging errors: a point of a payout is like a vol point.
VOL_PER_TOLERANCE = 5e-4


class QuoteVegas:
    """The calibration of one surface, linearised. Heston is held fixed."""

    def __init__(
        self,
        surface: Surface,
        record: DualRecord,
        portfolio: PortfolioGradient,
        rough_portfolio: PortfolioGradient | None = None,
        held: Sequence[HeldExotic] = (),
    ) -> None:
        self._surface, self._portfolio = surface, portfolio
        self._rough_portfolio = rough_portfolio or portfolio
        order = np.lexsort((record.targets.k, record.targets.maturity))
        targets, multipliers = record.targets.take(order), record.multipliers[order]
        exotic_rows, centre = len(order) + np.arange(len(held)), record.whole_centre
        self._back = np.append(np.argsort(order), exotic_rows)
        axes = record.t, record.x, record.w, record.implicitness
        mesh = Mesh(surface.heston, *axes, record.follows_mean, centre.coupling)
        iteration = hjb.Iteration(record.passes, tolerance=1e-6)
        self._dual = dual = Dual(mesh, targets, record.p, iteration, centre.shifted_values)
        dual.evaluate(multipliers)
        self._is_classical = record.model == "classical"
        response = _response(dual, centre)
        self._tangent = Tangent(dual, surface, multipliers, record.penalty[order], response)
        self._rows = np.append(self._tangent.rows, exotic_rows)
        self._exotics = self._exotic_hedge(record, order, held) if held else None
        self._centre = None
        if centre.weight:
            couples = centre.coupling is not None
            self._centre = CentreResponse(dual, centre, couples, multipliers, record.trial[order])

    def of(self, gradient: Gradient) -> Floats:
        """Return the change per unit vol of each quote, and then of each held exotic."""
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
        hedge = self._change(gradient, np.zeros(len(self._rows)))
        if self._centre:
            gradient = self._less(gradient, hedge, self._rough_portfolio)
        return self._with_centre(hedge, gradient)

    def _with_centre(self, hedge: Floats, left: Gradient) -> Floats:
        vegas = np.zeros(len(self._back))
        vegas[self._rows] = hedge
        if self._centre:
            moved = self._centre.vegas(*self._on_grid(left))
            vegas[: len(moved)] += moved
        return vegas[self._back]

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
            change = self._change(left, hedge)
            if np.abs(change).max() <= thresholds.HEDGED * np.abs(hedge).max():
                # The centre's move is measured on what `hedge` leaves, so the two must go together.
                return (hedge if self._centre else hedge + change), left, change
            tried.append((hedge + change, change))
            hedge = anderson_mix(tried)
            left = self._less(gradient, hedge, self._portfolio)
        return hedge, left, change

    def _change(self, left: Gradient, hedge: Floats) -> Floats:
        """Return what to add to a hedge that leaves this: exotics, then vanillas for the rest."""
        vanillas, exotics = np.split(hedge, [len(self._tangent.rows)])
        if self._exotics:
            per_tolerance = self._exotics.hedge(left, exotics * VOL_PER_TOLERANCE)
            left = self._exotics.less(left, per_tolerance)
            exotics = per_tolerance / VOL_PER_TOLERANCE
        return np.append(self._tangent.hedge(self._on_grid(left)[0], vanillas), exotics)

    def _less(self, gradient: Gradient, hedge: Floats, portfolio: PortfolioGradient) -> Gradient:
        vanillas, exotics = np.split(hedge, [len(self._tangent.rows)])
        if self._exotics:
            gradient = self._exotics.less(gradient, exotics * VOL_PER_TOLERANCE)
        return gradient - self._tangent.gradient_of(vanillas, portfolio)

    def _exotic_hedge(
        self, record: DualRecord, order: Ints, held: Sequence[HeldExotic]
    ) -> ExoticHedge:
        dual, tangent = self._dual, self._tangent
        if record.easing > 0:  # the matching comes after the easing, and does none
            tangent = replace(tangent, response=dual.cost.response(dual.policy.u))
        if record.unmatched_multipliers.size:  # the final dual's shapes are a few percent off
            dual = Dual(
                dual.mesh, dual.targets, record.p, dual.iteration, record.whole_centre.values
            )
            dual.evaluate(record.unmatched_multipliers[order])
        carry = Shapes(dual).transposed(record.shift_coefficients)
        return ExoticHedge(held, lambda each: carry(tangent.in_centre(each, self._rough_portfolio)))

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


def _response(dual: Dual, centre: Centre) -> Floats:
    """Return the change in sigma2 per unit of gamma(phi).

    Easing takes up the control that the first solve found, so a cold calibration shares out a
    change as that solve would, wherever the control is mild enough for it to have reached.
    """
    if not centre.easing:
        return dual.cost.response(dual.policy.u)
    control, mild = dual.centre * dual.policy.u, thresholds.STEEP[0]
    if centre.shift is not None:  # which came after that solve
        control = control / np.exp(centre.shift)
    first = np.clip(control, 1 / mild, mild)
    return replace(dual.cost, span=dual.cost.span * dual.policy.u / first).response(first)
