"""Prices and Greeks of a book by finite differences."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde import legs, sweeps
from otlsv_cli.engines.pde.plan import GridPlan
from otlsv_cli.engines.pde.refinement import Estimate, Goal, Refinement, families, natural_sizes
from otlsv_cli.engines.pde.sweeps import DELTA, GAMMA, MEASURES, PRICE, THETA, V0
from otlsv_cli.engines.pde.vanillas import PlainBook
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.richardson import RefinementLevels
from otlsv_cli.numerics.threads import in_parallel
from otlsv_cli.products.declaration import Claim, Leg
from otlsv_cli.products.trade import Trade, Valuation, product_of
from otlsv_cli.progress import stage

# MERGED pricing.pde_engine

_LEAST_KNOCK_IN = 0.01  # of its vanilla: a difference of two solves cannot resolve a smaller one


def price_pde(
    surface: Surface, trades: Sequence[Trade], *, accuracy: float = 1e-3, greeks: bool = False
) -> list[Valuation]:
    """Price the trades, in their order, aiming at a relative error of `accuracy`.

    The trades have their ids and mature within the surface. Refinement stops where the next grid
    would take too long, and `error_estimate` then tells what was reached.
    """
    positions = [legs.legs_of(surface, trade) for trade in trades]
    book = _Book(surface, [leg for own in positions for leg in own], Goal(accuracy, greeks))
    vols = book.plain.implied_vols()
    valuations = []
    for trade, own in zip(trades, positions, strict=True):
        estimate, vol = book.total(own), None
        if product_of(trade).has_implied_vol:
            vol = vols.get(legs.out_of_the_money(surface, own[0].claim))
        value = estimate.value.tolist()
        valuations.append(
            Valuation(
                id=trade.id or "",
                trade=trade,
                method="pde",
                price=value[PRICE],
                error_estimate=float(estimate.error[PRICE]),
                implied_vol=vol,
                delta=value[DELTA] if greeks else None,
                gamma=value[GAMMA] if greeks else None,
                theta=value[THETA] if greeks else None,
                v0_sensitivity=value[V0] if greeks else None,
            )
        )
    return valuations


class _Book:
    """Solves each distinct claim once, so that in and out add up to the vanilla exactly."""

    def __init__(self, surface: Surface, all_legs: Sequence[Leg], goal: Goal) -> None:
        self._surface, self._goal = surface, goal
        sides: dict[Claim, set[bool]] = {}  # whether a claim is held, its complement, or both
        for leg in all_legs:
            sides.setdefault(leg.claim, set()).add(leg.knocks_in)
        vanillas = [
            legs.vanilla_of(claim)
            for claim in sides
            if claim.is_plain
            or claim.american
            or claim.is_bermudan
            or (claim.strike and True in sides[claim])
        ]
        self.plain = PlainBook(surface, vanillas, goal)
        self._sides, self._solved = sides, dict[Claim, Estimate | None]()
        if exotic := [claim for claim in sides if not (claim.is_plain or claim.is_cash)]:
            shared = families(surface, exotic, goal.sweeps)
            with stage("Exotics by PDE", len(shared)) as tally:
                for family, held in zip(shared, in_parallel(self._solve, shared), strict=True):
                    self._solved.update(zip(family, held, strict=True))
                    tally.add()
        self.plain.tighten(self._option_limits(sides))

    def total(self, own: Sequence[Leg]) -> Estimate:
        value, error = np.zeros((2, MEASURES))
        for leg in own:
            estimate = self._estimate(leg.claim, leg.knocks_in)
            value += leg.weight * estimate.value
            error += abs(leg.weight) * estimate.error
        return Estimate(value, error)

    def _estimate(self, claim: Claim, complement: bool) -> Estimate:
        if claim.is_plain or claim.is_cash:
            return self._vanilla(claim)
        held = self._solved[claim]
        if held is None:
            return Estimate.exact(np.zeros(MEASURES)) if complement else self._vanilla(claim)
        if claim.american:
            return self._american(claim, held)
        if claim.is_bermudan:
            return _within(held, self._vanilla(claim).value[PRICE])
        if claim.conditions:  # they may pay more than its vanilla does, or less than nothing
            return held
        if not self._has_vanilla(claim):
            return _within(held, 0.0)
        vanilla = self._vanilla(claim)
        least = None if claim.payoff == "deposit" else 0.0  # its interest may be negative
        held = _within(held, least, vanilla.value[PRICE])
        return vanilla - held if complement else held

    def _solve(self, family: Sequence[Claim]) -> Sequence[Estimate | None]:
        """Refine until each claim and its complement are settled; None if it is its vanilla."""
        refinement = Refinement(self._surface, family, self._goal)
        touchable = refinement.plan.doomed or any(refinement.plan.absorbs)
        only_barriers = family[0].has_barrier and not family[0].conditions
        known = [only_barriers and not touchable and self._has_vanilla(claim) for claim in family]
        if all(known):
            return [None] * len(family)
        rows = refinement.settle(lambda values: np.array(list(map(self._least, family, values))))
        held = map(Estimate, rows.value, rows.error)
        return [None if skip else each for skip, each in zip(known, held, strict=True)]

    def _least(self, claim: Claim, held: Floats) -> Floats:
        """Return the size of the claim or of its complement, whichever of those held is less."""
        sides = self._sides[claim]
        sizes = [self._complement_size(claim, held) if side else np.abs(held) for side in sides]
        return np.asarray(np.min(sizes, axis=0))

    def _complement_size(self, claim: Claim, held: Floats) -> Floats:
        vanilla = self._vanilla(claim).value
        least = _LEAST_KNOCK_IN if claim.strike else 0.0  # cash is known exactly
        return np.maximum(np.abs(vanilla - held), least * np.abs(vanilla))

    def _option_limits(self, sides: dict[Claim, set[bool]]) -> dict[Claim, float]:
        """Return the error that the Europeans and knock-ins allow each option that they rest on."""
        limits: dict[Claim, float] = {}
        for claim, size in zip(sides, natural_sizes(self._surface, list(sides)), strict=True):
            held = self._solved.get(claim)
            if claim.is_plain and claim.payoff == "option":
                limit = self._goal.allowance(size, self._vanilla(claim).value)[PRICE]
            elif held is not None and claim.strike and True in sides[claim]:
                limit = self._goal.allowance(size, self._complement_size(claim, held.value))[PRICE]
                limit /= 2
            else:
                continue
            side = legs.out_of_the_money(self._surface, legs.vanilla_of(claim))
            limits[side] = min(limit, limits.get(side, math.inf))
        return limits

    def _has_vanilla(self, claim: Claim) -> bool:
        return claim.payoff in ("cash", "deposit") or legs.vanilla_of(claim) in self.plain

    def _vanilla(self, claim: Claim) -> Estimate:
        if claim.payoff == "option":
            return _within(self.plain[legs.vanilla_of(claim)], 0.0)
        paid = legs.cash(self._surface, legs.vanilla_of(claim).maturity)
        if claim.payoff in ("cash", "deposit"):
            return Estimate.exact(paid)
        return _within(self.plain[legs.vanilla_of(claim)], 0.0, paid[PRICE])

    def _american(self, claim: Claim, held: Estimate) -> Estimate:
        gain = claim.sign * (self._surface.spot - claim.strike)
        european = self._vanilla(claim).value[PRICE]
        held = _within(held, max(gain, european))
        if gain > european and math.isclose(held.value[PRICE], gain, rel_tol=1e-12):
            now = np.zeros(MEASURES)
            now[[PRICE, DELTA]] = gain, claim.sign
            return Estimate(now, held.error)
        return held


def _within(estimate: Estimate, low: float | None, high: float | None = None) -> Estimate:
    """Keep a price inside its no-arbitrage bounds, and make its error cover the move."""
    value, error = estimate.value.copy(), estimate.error.copy()
    value[PRICE] = np.clip(value[PRICE], low, high)
    error[PRICE] = max(error[PRICE], abs(value[PRICE] - estimate.value[PRICE]))
    return Estimate(value, error)


# MERGED pricing.early_exercise
# What the right to exercise early adds to an option under the calibrated model.

_FINEST_RUNG = 3
_COARSEST_DOUBT = 0.02  # of the premium, where only the coarsest grid has been solved


def exercise_premium(surface: Surface, claim: Claim, allowed: float) -> tuple[float, float]:
    """Return the American less the European, and its error, which is `allowed` if affordable.

    Both are solved on the same grids, so that most of each grid's error cancels.
    """
    plan = GridPlan(surface, [claim])

    def solve(level: int) -> Floats:
        grids = plan.grids(level)
        with np.errstate(over="ignore", invalid="ignore"):
            european = sweeps.backward_measures(grids, replace(claim, american=False))
            return np.asarray((sweeps.backward_measures(grids, claim) - european)[PRICE])

    ladder, rung = RefinementLevels(solve, plan.size), 0
    premium = ladder.solved(0)
    error = _COARSEST_DOUBT * np.abs(premium)
    while error > allowed and rung < _FINEST_RUNG and ladder.affords(rung + 1):
        rung += 1
        premium, error = ladder.estimate(rung)
        if rung == 1:  # the first extrapolation has only its own correction to go by
            error = np.abs(premium - ladder.solved(1))
    if not np.isfinite(premium):
        raise SolverError(
            "The pricing equation of the calibrated surface is unstable, so it gives no American "
            "prices. Lower heston.xi or the mixing, or raise solver.smoothing."
        )
    return float(premium), float(error)
