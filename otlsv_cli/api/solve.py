"""Finding the term that gives a trade a price, such as a par coupon or a zero-cost strike."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from otlsv_cli.engines.book import Request
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.terms import POSITION, Term
from otlsv_cli.products.trade import Trade, Valuation, product_of

Pricer = Callable[[Trade, Request], Valuation]  # it raises if the trade has no price

_SEARCH_PATHS, _MAX_DOUBLINGS = 2**14, 6
_FIRST_STEP, _MAX_REACH = 0.01, 7.0  # in the log of a positive term
_MAX_REFUSALS = 10  # on each side, where the term meets a limit of its product
_USUAL_SHARE = 0.05
_TOLERANCE = 1e-7
_NEAR_ENOUGH = 0.03  # standard errors. A simulated price moves in small jumps.


@dataclass(frozen=True)
class Goal:
    term: Term
    price: float

    @classmethod
    def of(cls, given: str | Mapping[str, float]) -> Self:
        """Read `coupon=1`, or a mapping of one term to its price."""
        try:
            [(name, price)] = [given.split("=")] if isinstance(given, str) else given.items()
            name, target = name.strip().lower().replace("-", "_"), float(price)
        except (AttributeError, TypeError, ValueError):
            name, target = "", math.nan
        if not math.isfinite(target):
            raise InputError(f"solve: {given!r:.40} is not a term and a price. Write coupon=1.")
        known = [n for n, t in TERMS.items() if t.kind in ("amount", "share") and t not in POSITION]
        if name not in known:
            raise InputError(f"solve: {name!r:.40} cannot be solved for. Use {', '.join(known)}.")
        return cls(TERMS[name], target)

    def start(self, spot: float) -> float:
        """Return where the search starts, if the trade does not give the term."""
        return spot if self.term.kind == "amount" else _USUAL_SHARE


def solved(trade: Trade, goal: Goal, spot: float, request: Request, price: Pricer) -> Valuation:
    """Return the valuation of the trade with its term solved.

    Every trial of a search is priced on the same paths. A first search on few paths shows how many
    the accuracy needs, and where to start the second.
    """
    name, product = goal.term.name, product_of(trade)
    if product.size == "variance":
        raise InputError(
            "solve: a swap's price is already the level at which it costs nothing, as a variance "
            "or a vol. Price it without solve."
        )
    if name not in product.terms:
        raise InputError(f"solve: {product.name} has no {name}. Price this trade without solve.")
    if isinstance(getattr(trade, name), tuple):
        raise InputError(f"solve: {name} is a list. Give one number from which to start.")
    start = getattr(trade, name) or goal.start(spot)
    trial = replace(request, greeks=False, paths=request.paths or _SEARCH_PATHS)
    search = _Search(trade, goal, start, trial, price)
    value, slope = search.run()
    if value.stderr and not request.paths:
        needed = price(value.trade, replace(trial, paths=None)).stderr or value.stderr
        if (doublings := math.ceil(2 * math.log2(value.stderr / needed))) > 0:
            trial = replace(trial, paths=_SEARCH_PATHS * 2 ** min(doublings, _MAX_DOUBLINGS))
            value, slope = _Search(trade, goal, getattr(value.trade, name), trial, price).run(slope)
    if request.greeks:
        value = price(value.trade, replace(trial, greeks=True))
    error = (value.error_estimate + abs(value.price - goal.price)) / abs(slope) if slope else None
    return replace(value, solved=name, solved_error=error)


class _Search:
    """Brackets the root outward from the start, and then closes in by Brent's method."""

    def __init__(
        self, trade: Trade, goal: Goal, start: float, request: Request, price: Pricer
    ) -> None:
        self._trade, self._goal, self._start = trade, goal, start
        self._request, self._price = request, price
        self._term = product_of(trade).terms[goal.term.name]
        self._values: dict[float, Valuation] = {}  # by the distance from the start

    def run(self, slope: float = 0.0) -> tuple[Valuation, float]:
        """Return the solution, and the slope of the price in the term. A known slope saves time."""
        from scipy.optimize import brentq

        low, high = self._bracket(slope)
        root = brentq(self._clear_miss, low, high, xtol=_TOLERANCE)
        miss, value = self._miss(root), self._values[root]
        rise = self._miss(high) - self._miss(low)
        if abs(miss) > value.error_estimate + 1e-3 * abs(rise):
            raise InputError(
                f"solve: the price jumps over {self._goal.price:g} where {self._term.name} is "
                f"{self._level(root):.6g}. Ask for another price, or solve for another term."
            )
        return value, rise / (self._level(high) - self._level(low))

    def _level(self, distance: float) -> float:
        if self._term.sign == "any":
            return self._start + max(abs(self._start), _USUAL_SHARE) * math.sinh(distance)
        if self._term.sign == "not negative" and distance <= -_MAX_REACH:
            return 0.0
        return (self._start or _USUAL_SHARE) * math.exp(distance)

    def _miss(self, distance: float) -> float:
        if distance not in self._values:
            terms: dict[str, Any] = {self._term.name: self._level(distance)}
            self._values[distance] = self._price(replace(self._trade, **terms), self._request)
        return self._values[distance].price - self._goal.price

    def _clear_miss(self, distance: float) -> float:
        miss = self._miss(distance)
        return miss if abs(miss) > _NEAR_ENOUGH * (self._values[distance].stderr or 0.0) else 0.0

    def _bracket(self, slope: float) -> tuple[float, float]:
        rise = slope * (self._level(_FIRST_STEP) - self._level(0.0))
        first = -1 if self._miss(0.0) * rise > 0 else 1
        step = _FIRST_STEP * (min(0.1 + 2 * abs(self._miss(0.0) / rise), 1.0) if rise else 1.0)
        reached, steps = {1: 0.0, -1: 0.0}, {first: step, -first: step}
        refusals = {1: 0, -1: 0}
        while sides := [
            s for s in steps if reached[s] < _MAX_REACH and refusals[s] < _MAX_REFUSALS
        ]:
            # The side whose price is nearer goes first, but it may not run far ahead of the other.
            near = [s for s in sides if reached[s] <= 1 + 2 * min(reached[n] for n in sides)]
            side = min(near, key=lambda s: abs(self._miss(s * reached[s])))
            inner, outer = side * reached[side], side * min(reached[side] + steps[side], _MAX_REACH)
            try:
                if self._miss(inner) * self._miss(outer) <= 0:
                    return min(inner, outer), max(inner, outer)
                reached[side] = abs(outer)
                steps[side] *= 1.0 if refusals[side] else 2.0
            except (InputError, SolverError):
                refusals[side] += 1
                steps[side] /= 2
        prices = [value.price for value in self._values.values()]
        raise InputError(
            f"solve: no {self._term.name} gives a price of {self._goal.price:g}. As it goes from "
            f"{self._level(-reached[-1]):.4g} to {self._level(reached[1]):.4g}, the price stays "
            f"between {min(prices):.6g} and {max(prices):.6g}. Ask for a price in that range, or "
            "change another term."
        )
