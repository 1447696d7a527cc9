"""Prices and Greeks of a book by finite differences."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.pde import sweeps
from otlsv_cli.engines.pde.plan import Plan
from otlsv_cli.engines.pde.refinement import (
    Estimate,
    Goal,
    Refinement,
    group_by_grid,
    natural_sizes,
)
from otlsv_cli.engines.pde.schedule import merge_times
from otlsv_cli.engines.pde.sweeps import DELTA, GAMMA, MEASURES, PRICE, THETA, V0
from otlsv_cli.engines.pde.vanillas import (
    Vanillas,
    asset_measures,
    cash_measures,
    out_of_the_money,
    vanilla_of,
)
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.richardson import RefinementLevels
from otlsv_cli.numerics.threads import in_parallel
from otlsv_cli.products.declaration import Claim, Leg
from otlsv_cli.products.trade import Trade, Valuation, product_of
from otlsv_cli.progress import stage

_MIN_KNOCK_IN = 0.01  # of its vanilla: a difference of two solves cannot resolve a smaller one
_SAME_MATURITY = 1e-13  # years: a shorter step between two maturities could not be subdivided
_MAX_PREMIUM_LEVEL = 3
_COARSE_PREMIUM_ERROR = 0.02  # of the premium, where only the coarsest grid has been solved


def price_pde(
    surface: Surface, trades: Sequence[Trade], *, accuracy: float = 1e-3, greeks: bool = False
) -> list[Valuation]:
    """Price the trades, in their order, aiming at a relative error of `accuracy`.

    The trades have their ids and mature within the surface. Refinement stops where the next grid
    would take too long, and `error_estimate` then shows what was reached.
    """
    merged = merge_times((trade.maturity for trade in trades), _SAME_MATURITY)
    positions = [legs_of(surface, trade, merged[trade.maturity]) for trade in trades]
    book = _Book(surface, [leg for own in positions for leg in own], Goal(accuracy, greeks))
    vols = book.vanillas.implied_vols()
    valuations = []
    for trade, own in zip(trades, positions, strict=True):
        estimate, vol = book.total(own), None
        if product_of(trade).has_implied_vol:
            vol = vols.get(out_of_the_money(surface, own[0].claim))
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


def legs_of(surface: Surface, trade: Trade, maturity: float | None = None) -> Sequence[Leg]:
    """Return the trade as the claims that the PDE solves. `maturity` rounds the trade's own."""
    declared = product_of(trade).pde
    if declared is None or "pde" not in product_of(trade).engines_for(trade):
        raise InputError(f"product: the PDE cannot price {trade.product}. Use Monte Carlo.")
    end = min(maturity or trade.maturity, float(surface.t[-1]))  # it may be later by a rounding
    return declared(trade if trade.maturity == end else replace(trade, maturity=end))


class _Book:
    """Solves each distinct claim once, so that in and out add up to the vanilla exactly.

    A knock-in is priced as its vanilla less its claim, which knocks out.
    """

    def __init__(self, surface: Surface, legs: Sequence[Leg], goal: Goal) -> None:
        self._surface, self._goal = surface, goal
        self._claims = claims = list(dict.fromkeys(leg.claim for leg in legs))
        self._knock_ins = {leg.claim for leg in legs if leg.knocks_in}
        self._held = {leg.claim for leg in legs if not leg.knocks_in}
        vanillas = [
            vanilla_of(claim)
            for claim in claims
            if claim.is_plain or claim.american or claim.is_bermudan or self._has_knock_in(claim)
        ]
        self.vanillas = Vanillas(surface, vanillas, goal)
        self._solved: dict[Claim, Estimate | None] = {}
        if exotic := [claim for claim in claims if not (claim.is_plain or claim.is_cash)]:
            shared = group_by_grid(surface, exotic, goal)
            with stage("Exotics by PDE", len(shared)) as tally:
                for group, held in zip(shared, in_parallel(self._solve, shared), strict=True):
                    self._solved.update(zip(group, held, strict=True))
                    tally.add()
        self.vanillas.tighten(self._option_limits())

    def total(self, own: Sequence[Leg]) -> Estimate:
        value, error = np.zeros((2, MEASURES))
        for leg in own:
            estimate = self._estimate(leg.claim, leg.knocks_in)
            value += leg.weight * estimate.value
            error += abs(leg.weight) * estimate.error
        return Estimate(value, error)

    def _estimate(self, claim: Claim, knocks_in: bool) -> Estimate:
        if claim.is_plain or claim.is_cash:
            return self._vanilla(claim)
        held = self._solved[claim]
        if held is None:
            return Estimate.exact(np.zeros(MEASURES)) if knocks_in else self._vanilla(claim)
        if claim.american:
            return self._american(claim, held)
        if claim.is_bermudan:
            return held.within(self._vanilla(claim).value[PRICE])
        if claim.conditions:  # they may pay more than its vanilla does, or less than nothing
            return held
        if not self._has_vanilla(claim):
            return held.within(0.0)
        vanilla = self._vanilla(claim)
        floor = None if claim.payoff == "deposit" else 0.0  # its interest may be negative
        held = held.within(floor, vanilla.value[PRICE])
        return vanilla - held if knocks_in else held

    def _solve(self, group: Sequence[Claim]) -> Sequence[Estimate | None]:
        """Refine until each claim and its knock-in converge. None: no barrier is in reach."""
        refinement = Refinement(self._surface, group, self._goal)
        only_barriers = group[0].has_barrier and not group[0].conditions
        is_vanilla = only_barriers and not refinement.plan.can_touch
        known = [is_vanilla and self._has_vanilla(claim) for claim in group]
        if all(known):
            return [None] * len(group)
        rows = refinement.converge(lambda values: np.array(list(map(self._size, group, values))))
        held = map(Estimate, rows.value, rows.error)
        return [None if skip else each for skip, each in zip(known, held, strict=True)]

    def _size(self, claim: Claim, held: Floats) -> Floats:
        """Return the size of the claim or of its knock-in: the smaller, if the book has both."""
        if claim not in self._knock_ins:
            return np.abs(held)
        knock_in = self._knock_in_size(claim, held)
        return np.minimum(knock_in, np.abs(held)) if claim in self._held else knock_in

    def _knock_in_size(self, claim: Claim, held: Floats) -> Floats:
        vanilla = self._vanilla(claim).value
        floor = _MIN_KNOCK_IN if claim.strike else 0.0  # cash is known exactly
        return np.maximum(np.abs(vanilla - held), floor * np.abs(vanilla))

    def _option_limits(self) -> dict[Claim, float]:
        """Return the error allowed in each option by the Europeans and knock-ins that use it."""
        limits: dict[Claim, float] = {}
        sizes = natural_sizes(self._surface, self._claims)
        for claim, size in zip(self._claims, sizes, strict=True):
            held = self._solved.get(claim)
            if claim.is_plain and claim.payoff == "option":
                limit = self._goal.allowed_error(size, self._vanilla(claim).value)[PRICE]
            elif held is not None and self._has_knock_in(claim):
                knock_in = self._knock_in_size(claim, held.value)
                limit = self._goal.allowed_error(size, knock_in)[PRICE] / 2
            else:
                continue
            side = out_of_the_money(self._surface, vanilla_of(claim))
            limits[side] = min(limit, limits.get(side, math.inf))
        return limits

    def _has_knock_in(self, claim: Claim) -> bool:
        """Whether the book has its knock-in option. A one-touch does not count."""
        return bool(claim.strike) and claim in self._knock_ins

    def _has_vanilla(self, claim: Claim) -> bool:
        return claim.payoff in ("cash", "deposit") or vanilla_of(claim) in self.vanillas

    def _vanilla(self, claim: Claim) -> Estimate:
        if claim.payoff == "option":
            return self.vanillas[vanilla_of(claim)].within(0.0)
        measures = asset_measures if claim.foreign else cash_measures
        paid = measures(self._surface, vanilla_of(claim).maturity)
        if claim.payoff in ("cash", "deposit"):
            return Estimate.exact(paid)
        return self.vanillas[vanilla_of(claim)].within(0.0, paid[PRICE])

    def _american(self, claim: Claim, held: Estimate) -> Estimate:
        gain = claim.sign * (self._surface.spot - claim.strike)
        european = self._vanilla(claim).value[PRICE]
        held = held.within(max(gain, european))
        if gain > european and math.isclose(held.value[PRICE], gain, rel_tol=1e-12):
            now = np.zeros(MEASURES)
            now[[PRICE, DELTA]] = gain, claim.sign
            return Estimate(now, held.error)
        return held


def exercise_premium(surface: Surface, claim: Claim, allowed: float) -> tuple[float, float]:
    """Return the American less the European, and its error: `allowed`, if that is affordable.

    Both are solved on the same grids, so that most of each grid's error cancels.
    """
    claim = replace(claim, maturity=float(surface.variance_time(claim.maturity)))
    plan = Plan(surface.in_variance_time, [claim])

    def solve(parts: int) -> Floats:
        grids = plan.grids(parts)
        with np.errstate(over="ignore", invalid="ignore"):
            european = sweeps.backward_measures(grids, replace(claim, american=False))
            return np.asarray((sweeps.backward_measures(grids, claim) - european)[PRICE])

    levels, level = RefinementLevels(solve, plan.size), 0
    premium = levels.solved(0)
    error = _COARSE_PREMIUM_ERROR * np.abs(premium)
    while error > allowed and level < _MAX_PREMIUM_LEVEL and levels.affords(level + 1):
        level += 1
        premium, error = levels.estimate(level)
        if level == 1:  # the first extrapolation has none before it to compare with
            error = np.abs(premium - levels.solved(1))
    if not np.isfinite(premium):
        raise SolverError(
            "The pricing equation of the calibrated surface is unstable, so it gives no American "
            "prices. Lower heston.xi or the mixing, or raise solver.smoothing."
        )
    return float(premium), float(error)
