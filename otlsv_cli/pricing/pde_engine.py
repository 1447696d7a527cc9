"""Prices and Greeks of a book by finite differences."""

import math
from collections.abc import Sequence

import numpy as np

from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.claims import Claim
from otlsv_cli.pde.probes import DELTA, GAMMA, MEASURES, PRICE, THETA, V0
from otlsv_cli.pricing import legs
from otlsv_cli.pricing.european import implied_vols, solve_plain
from otlsv_cli.pricing.refinement import Estimate, Goal, Refinement
from otlsv_cli.pricing.trades import Trade, Valuation


def price_pde(
    surface: Surface, trades: Sequence[Trade], *, accuracy: float = 1e-3, greeks: bool = False
) -> list[Valuation]:
    """Price the trades, in their order, aiming at a relative error of `accuracy`.

    The trades have their ids and mature within the surface. Refinement stops where the next grid
    would take too long, and `error_estimate` then tells what was reached.
    """
    book = _Book(surface, trades, Goal(accuracy, greeks))
    vols = implied_vols(surface, book.plain)
    valuations = []
    for trade in trades:
        claim, estimate = legs.claim_of(surface, trade), book.estimate(trade)
        value = [float(measure) + 0.0 for measure in estimate.value]  # + 0.0 turns -0.0 into 0.0
        valuations.append(
            Valuation(
                id=trade.id or "",
                trade=trade,
                method="pde",
                price=value[PRICE],
                error_estimate=float(estimate.error[PRICE]),
                implied_vol=vols.get(legs.out_of_the_money(surface, claim)),
                delta=value[DELTA] if greeks else None,
                gamma=value[GAMMA] if greeks else None,
                theta=value[THETA] if greeks else None,
                v0_sensitivity=value[V0] if greeks else None,
            )
        )
    return valuations


class _Book:
    """Solves each distinct claim once, so that in and out add up to the vanilla exactly."""

    def __init__(self, surface: Surface, trades: Sequence[Trade], goal: Goal) -> None:
        self._surface, self._goal = surface, goal
        sides: dict[Claim, set[bool]] = {}  # whether a claim is held, its complement, or both
        for trade in trades:
            claim = legs.claim_of(surface, trade)
            sides.setdefault(claim, set()).add(trade.product in legs.COMPLEMENTS)
        vanillas = [
            legs.vanilla_of(claim)
            for claim in sides
            if claim.is_plain or claim.american or (claim.strike and True in sides[claim])
        ]
        self.plain = solve_plain(surface, vanillas, goal)
        self._solved = {c: self._solve(c, sides[c]) for c in sides if not c.is_plain}

    def estimate(self, trade: Trade) -> Estimate:
        claim = legs.claim_of(self._surface, trade)
        if claim.is_plain:
            limit = legs.cash(self._surface, claim.maturity)[PRICE]
            return _within(self._vanilla(claim), 0.0, limit if trade.product == "digital" else None)
        held = self._solved[claim]
        if claim.american:
            return self._american(claim, held)
        if claim.payoff == "variance" or not self._knows_vanilla(claim):
            return _within(held, 0.0)
        vanilla = self._vanilla(claim)
        held = _within(held, 0.0, vanilla.value[PRICE])
        return vanilla - held if trade.product in legs.COMPLEMENTS else held

    def _solve(self, claim: Claim, sides: set[bool]) -> Estimate:
        refinement = Refinement(self._surface, [claim], self._goal.greeks)
        while True:
            rows = refinement.estimate()
            held = Estimate(rows.value[0], rows.error[0])
            values = [(self._vanilla(claim) - held if side else held).value for side in sides]
            allowed = self._goal.tolerance(refinement.sizes, np.array(values))
            if np.all(held.error <= allowed) or not refinement.refine():
                return held

    def _knows_vanilla(self, claim: Claim) -> bool:
        side = legs.out_of_the_money(self._surface, legs.vanilla_of(claim))
        return claim.payoff == "cash" or side in self.plain

    def _vanilla(self, claim: Claim) -> Estimate:
        if claim.payoff == "cash":
            return Estimate.exact(legs.cash(self._surface, claim.maturity))
        vanilla = legs.vanilla_of(claim)
        if vanilla in self.plain:
            return self.plain[vanilla]
        other = self.plain[legs.out_of_the_money(self._surface, vanilla)]
        return legs.by_parity(self._surface, vanilla, other)

    def _american(self, claim: Claim, held: Estimate) -> Estimate:
        gain = claim.sign * (self._surface.spot - claim.strike)
        european = max(self._vanilla(claim).value[PRICE], 0.0)
        held = _within(held, max(gain, european))
        if gain > european and math.isclose(held.value[PRICE], gain, rel_tol=1e-12):
            now = np.zeros(MEASURES)
            now[[PRICE, DELTA]] = gain, claim.sign
            return Estimate(now, held.error)
        return held


def _within(estimate: Estimate, low: float, high: float | None = None) -> Estimate:
    """Keep a price inside its no-arbitrage bounds, and make its error cover the move."""
    value, error = estimate.value.copy(), estimate.error.copy()
    value[PRICE] = np.clip(value[PRICE], low, high)
    error[PRICE] = max(error[PRICE], abs(value[PRICE] - estimate.value[PRICE]))
    return Estimate(value, error)
