"""How prices move with the variance and the coupling at each node of the saved surface."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.book import before_delay, delay_factor
from otlsv_cli.engines.pde import legs
from otlsv_cli.engines.pde.dated_plan import DatedPlan
from otlsv_cli.engines.pde.dated_sweeps import dated_gradient
from otlsv_cli.engines.pde.stretches import plan_for
from otlsv_cli.engines.pde.sweeps import surface_gradient
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.richardson import RefinementLevels
from otlsv_cli.products.declaration import Claim, Leg
from otlsv_cli.products.trade import Trade

_RUNGS = (3, 2, 1)
_NODE_STEP_BUDGET = 1.2e7  # the backward value is kept on every node and step: about 100 MB


def trade_gradient(surface: Surface, trade: Trade, *, roughly: bool = False) -> Gradient:
    """Return the gradient of the price of any product of the PDE; `roughly`, on one coarse grid."""
    own = legs.legs_of(surface, before_delay(surface, trade))
    parts = [_leg_gradient(surface, leg, roughly) * leg.weight for leg in own]
    return sum(parts[1:], parts[0]) * delay_factor(surface, trade)


def _leg_gradient(surface: Surface, leg: Leg, roughly: bool) -> Gradient:
    claim = leg.claim
    if claim.is_cash:
        return Gradient.zero(surface)
    if claim.is_plain:
        side = legs.out_of_the_money(surface, claim)
        flipped = claim.payoff == "digital" and side != claim
        return _gradient(surface, [side], np.array([-1.0 if flipped else 1.0]), roughly)
    held = _gradient(surface, [claim], np.ones(1), roughly)
    if not leg.knocks_in:
        return held
    return _leg_gradient(surface, Leg(legs.vanilla_of(claim)), roughly) - held


def portfolio_gradient(
    surface: Surface, maturity: Floats, k: Floats, weights: Floats, *, roughly: bool = False
) -> Gradient:
    """Return the same for a weighted sum of out-of-the-money options at log-moneyness k.

    Their prices are undiscounted and over the forward, as in `market.black`. With cash dividends,
    k and the forward are those of S - D.
    """
    surface = surface.pure
    forward = surface.forward_at(maturity)
    claims = [
        Claim("option", float(years), float(strike), 1.0 if moneyness > 0 else -1.0)
        for years, strike, moneyness in zip(maturity, forward * np.exp(k), k, strict=True)
    ]
    return _gradient(surface, claims, weights / (forward * surface.discount_at(maturity)), roughly)


def _gradient(
    surface: Surface, claims: Sequence[Claim], weights: Floats, roughly: bool
) -> Gradient:
    """Extrapolate from the two finest levels that fit in memory."""
    plan = plan_for(surface, claims)
    if plan.doomed:
        return Gradient.zero(surface)

    def solve(level: int) -> Floats:
        if isinstance(plan, DatedPlan):
            return (dated_gradient(plan, level) * float(weights[0])).packed
        return surface_gradient(plan.grids(level), claims, weights).packed

    ladder = RefinementLevels(solve, plan.size, _NODE_STEP_BUDGET)
    if roughly:
        return Gradient(ladder.solved(0))
    rung = next(filter(ladder.affords, _RUNGS), _RUNGS[-1])
    ladder.solve_together(range(max(rung - 2, 0), rung + 1))
    packed = ladder.extrapolate(rung)
    return Gradient(packed, ladder.extrapolate(rung - 1) - packed)
