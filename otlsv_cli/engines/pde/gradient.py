"""How prices move with the variance and the coupling at each node of the saved surface."""

from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.book import before_delay, delay_factor
from otlsv_cli.engines.pde.conditions import Holding
from otlsv_cli.engines.pde.engine import legs_of
from otlsv_cli.engines.pde.plan import MAX_STORED_NODE_STEPS, Plan
from otlsv_cli.engines.pde.sweeps import surface_gradient
from otlsv_cli.engines.pde.vanillas import out_of_the_money, vanilla_of
from otlsv_cli.engines.variance_time import annualising_factor, retimed
from otlsv_cli.model.surface import Gradient, Surface
from otlsv_cli.numerics.richardson import RefinementLevels
from otlsv_cli.products.declaration import Claim, Leg
from otlsv_cli.products.trade import Trade

_LEVELS = (3, 2, 1)  # the finest that fits in memory, or else the last


def trade_gradient(surface: Surface, trade: Trade, *, roughly: bool = False) -> Gradient:
    """Return the gradient of the price of any product of the PDE; `roughly`, on one coarse grid."""
    scale = delay_factor(surface, trade) * annualising_factor(surface, trade)
    surface, trade = surface.in_variance_time, retimed(surface, before_delay(surface, trade))
    own = legs_of(surface, trade)
    parts = [_leg_gradient(surface, leg, roughly) * leg.weight for leg in own]
    return sum(parts[1:], parts[0]) * scale


def _leg_gradient(surface: Surface, leg: Leg, roughly: bool) -> Gradient:
    claim = leg.claim
    if claim.is_cash:
        return Gradient.zero(surface)
    if claim.is_plain:
        side = out_of_the_money(surface, claim)
        flipped = claim.payoff == "digital" and side != claim
        return _gradient(surface, [(side, -1.0 if flipped else 1.0)], roughly)
    held = _gradient(surface, [(claim, 1.0)], roughly)
    if not leg.knocks_in:
        return held
    return _leg_gradient(surface, Leg(vanilla_of(claim)), roughly) - held


def portfolio_gradient(
    surface: Surface, maturity: Floats, k: Floats, weights: Floats, *, roughly: bool = False
) -> Gradient:
    """Return the gradient of a weighted sum of out-of-the-money options at log-moneyness k.

    Their prices are undiscounted and over the forward, as in `market.black`. With cash dividends,
    k and the forward are those of S - D. The surface and the maturities are in variance time.
    """
    surface = surface.pure
    forward = surface.forward_at(maturity)
    claims = [
        Claim("option", float(years), float(strike), 1.0 if moneyness > 0 else -1.0)
        for years, strike, moneyness in zip(maturity, forward * np.exp(k), k, strict=True)
    ]
    units = weights / (forward * surface.discount_at(maturity))
    return _gradient(surface, list(zip(claims, units.tolist(), strict=True)), roughly)


def _gradient(surface: Surface, holdings: Sequence[Holding], roughly: bool) -> Gradient:
    """Extrapolate from the two finest levels that fit in memory."""
    plan = Plan(surface, [claim for claim, _ in holdings])
    if plan.is_worthless:
        return Gradient.zero(surface)

    def solve(parts: int) -> Floats:
        return surface_gradient(plan.grids(parts), holdings).packed

    levels = RefinementLevels(solve, plan.size, MAX_STORED_NODE_STEPS)
    if roughly:
        return Gradient(levels.solved(0))
    level = next(filter(levels.affords, _LEVELS), _LEVELS[-1])
    levels.solve_together(range(max(level - 2, 0), level + 1))
    packed = levels.extrapolate(level)
    return Gradient(packed, levels.extrapolate(level - 1) - packed)
