"""The quoted touches and barriers: pricing them on a surface, and judging the match."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import ExoticTargets, Fit
from otlsv_cli.calibration.market.verdict import Verdict
from otlsv_cli.calibration.settings import SolverSettings
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.engines.book import (
    DEFAULT_ACCURACY,
    FINEST_ACCURACY,
    Request,
    prepare_trade,
    price_book,
)
from otlsv_cli.engines.bounds import Bounds, price_bounds
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.errors import SolverError
from otlsv_cli.market.data import Exotic, describe_quote
from otlsv_cli.model.surface import Gradient, Model, Surface
from otlsv_cli.products.schedules import REBATE
from otlsv_cli.products.trade import Trade, Valuation, product_of

_USUAL_HALF_SPREAD = 0.01  # of the most that the trade can be worth
_MIN_PRICE = 1e-6  # of the spot; keeps a worthless option's scale above zero


ExoticStatus = Literal["matched", "missed", "impossible"]


_TOLERANCES = {"payout": 0.0005, "vanilla": 0.001}  # of the most that the trade can be worth
_MAX_PRICING_ERROR = 0.5  # of the tolerance; the matching itself may use another 0.3
# The smile is not fixed between and beyond the strikes, so the bounds are not exact. The solver
# still tries a quote that is outside them by these shares of the bound, and of the trade's size.
_MARGIN_OF_BOUND, _MARGIN_OF_SIZE = 0.1, 0.01


@dataclass(frozen=True)
class MatchRange:
    """The prices that would match an exotic's quote, and those that the vanillas allow."""

    exotic: Exotic
    tolerance: float
    bounds: Bounds

    @property
    def accepted(self) -> tuple[float, float]:
        """The prices that match it: those near its own, and those inside its bid and ask."""
        exotic = self.exotic
        near = exotic.price - self.tolerance, exotic.price + self.tolerance
        if exotic.bid is None or exotic.ask is None:
            return near
        if exotic.ask - exotic.bid < 2 * self.tolerance:
            return min(near[0], exotic.bid), max(near[1], exotic.ask)
        return exotic.bid, exotic.ask

    @property
    def beyond_bounds(self) -> float:
        """How far every price that matches it is below the bounds (negative) or above, or 0."""
        low, high = self.accepted
        return min(high - self.bounds.low, 0.0) + max(low - self.bounds.high, 0.0)


@dataclass(frozen=True)
class Outcome:
    allowed: MatchRange
    before: Valuation
    after: Valuation
    given_up: bool

    @property
    def miss(self) -> float:
        """How far the model's price is outside those that match."""
        low, high = self.allowed.accepted
        return self.after.price - min(max(self.after.price, low), high)

    @property
    def status(self) -> ExoticStatus:
        """A match must hold whatever the pricing engine's error."""
        (low, high), price = self.allowed.accepted, self.after.price
        if min(price - low, high - price) >= self.after.error_estimate:
            return "matched"
        return "impossible" if self.miss and self.allowed.beyond_bounds else "missed"


class QuotedExotics:
    """Prices the quoted exotics on any surface, and is the solver's `ExoticPricer`."""

    def __init__(self, exotics: Sequence[Exotic], as_of: ValuationTime | None) -> None:
        self._exotics, self._as_of = exotics, as_of
        self._ranges: list[MatchRange] = []
        self._values: WeakKeyDictionary[Surface, list[Valuation]] = WeakKeyDictionary()

    def value(self, surface: Surface) -> list[Valuation]:
        """Return what `price` gives by default."""
        return self._price(surface, [exotic.trade for exotic in self._exotics])

    def max_prices(self, surface: Surface) -> Floats:
        """Return a touch's payout and a barrier option's vanilla, by which their errors compare."""
        prices = np.ones(len(self._exotics))
        vanillas = {
            i: Trade(id=trade.id, type=trade.type, strike=trade.strike, maturity=trade.maturity)
            for i, exotic in enumerate(self._exotics)
            if product_of(trade := exotic.trade).quoted_against == "vanilla"
        }
        for i, vanilla in zip(vanillas, self._price(surface, list(vanillas.values())), strict=True):
            rebate = REBATE.of(self._exotics[i].trade, default=0.0)
            prices[i] = max(vanilla.price, rebate, _MIN_PRICE * surface.spot)
        return prices

    def error_scales(self, surface: Surface) -> Floats:
        """Return the price error that counts as 1 on each: half its spread, or a usual one."""
        scales = _USUAL_HALF_SPREAD * self.max_prices(surface)
        for i, exotic in enumerate(self._exotics):
            if exotic.bid is not None and exotic.ask is not None and exotic.ask > exotic.bid:
                scales[i] = (exotic.ask - exotic.bid) / 2
            elif product_of(exotic.trade).quoted_against == "vanilla":
                scales[i] = max(scales[i], _USUAL_HALF_SPREAD * abs(exotic.price))
        return scales

    def match_ranges(self, surface: Surface) -> list[MatchRange]:
        trades = [exotic.trade for exotic in self._exotics]
        shares = [_TOLERANCES[str(product_of(trade).quoted_against)] for trade in trades]
        tolerances = (shares * self.max_prices(surface)).tolist()
        bounds = price_bounds(Model.of(surface, self._as_of), trades)
        return list(map(MatchRange, self._exotics, tolerances, bounds))

    def targets(self, unmatched: Surface) -> ExoticTargets:
        self._ranges = allowed = self.match_ranges(unmatched)
        tolerance = np.array([each.tolerance for each in allowed])
        low, high = np.transpose([each.accepted for each in allowed])
        half_width = np.maximum((high - low) / 2 - tolerance, 0.0)
        half_width *= [exotic.bid is not None for exotic in self._exotics]  # 0 for a lone price
        return ExoticTargets(
            low=(low + high) / 2 - half_width,
            high=(low + high) / 2 + half_width,
            tolerance=tolerance,
            weight=np.array([exotic.weight for exotic in self._exotics]),
            feasible=np.array(
                [abs(each.beyond_bounds) <= _bound_margin(unmatched, each) for each in allowed]
            ),
        )

    def prices(self, surface: Surface) -> Floats:
        return np.array([value.price for value in self._accurate_values(surface)])

    def gradient(self, surface: Surface, row: int) -> Gradient:
        trade = prepare_trade(surface, self._exotics[row].trade, row)
        return trade_gradient(Model.of(surface, self._as_of), trade, roughly=True)

    def portfolio(self, surface: Surface, maturity: Floats, k: Floats, weights: Floats) -> Gradient:
        return portfolio_gradient(surface.in_variance_time, maturity, k, weights, roughly=True)

    def outcomes(self, fit: Fit) -> list[Outcome]:
        """For the last fit that was made with this."""
        assert fit.matching is not None
        before, after = (
            self._accurate_values(fit.matching.unmatched),
            self._accurate_values(fit.surface),
        )
        return list(map(Outcome, self._ranges, before, after, fit.matching.given_up.tolist()))

    def _accurate_values(self, surface: Surface) -> list[Valuation]:
        """Return what `price` gives by default, or closer prices where a match needs them."""
        if surface not in self._values:
            values = self.value(surface)
            for row, (value, allowed) in enumerate(zip(values, self._ranges, strict=True)):
                if value.error_estimate > (limit := _MAX_PRICING_ERROR * allowed.tolerance):
                    accuracy = limit / max(value.price, limit / DEFAULT_ACCURACY)
                    accuracy = max(accuracy, FINEST_ACCURACY)
                    [values[row]] = self._price(surface, [allowed.exotic.trade], accuracy)
            self._values[surface] = values
        return self._values[surface]

    def _price(
        self, surface: Surface, trades: list[Trade], accuracy: float = DEFAULT_ACCURACY
    ) -> list[Valuation]:
        values = []
        results = price_book(Model.of(surface, self._as_of), trades, Request(accuracy=accuracy))
        for trade, result in zip(trades, results, strict=True):
            if not isinstance(result, Valuation):
                raise SolverError(f"exotic {trade.id} could not be priced: {result}")
            values.append(result)
        return values


def judge_exotics(
    verdict: Verdict, outcomes: Sequence[Outcome], fit: Fit, solver: SolverSettings
) -> Verdict:
    missed = [outcome for outcome in outcomes if outcome.status != "matched"]
    if not missed:
        return verdict
    lines = [f"The model misses {len(missed)} of the {len(outcomes)} exotics:"]
    lines += [f"  {_describe_miss(outcome)}" for outcome in missed]
    lines.append(_cure([each for each in missed if each.status == "missed"], fit, solver))
    return verdict.with_miss(lines)


def describe_exotic(exotic: Exotic, value: Valuation | None = None) -> dict[str, Any]:
    """Return the exotic's entry in summary.json."""
    return describe_quote(exotic) | {
        "model_price": value.price if value else None,
        "price_error": value.price - exotic.price if value else None,
        "error_estimate": value.error_estimate if value else None,
    }


def describe_outcomes(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return their keys of summary.json."""
    missed = sum(outcome.status != "matched" for outcome in outcomes)
    return {"exotics": list(map(_describe_outcome, outcomes)), "exotics_missed": missed}


def _describe_outcome(outcome: Outcome) -> dict[str, Any]:
    allowed = outcome.allowed
    return describe_exotic(allowed.exotic, outcome.after) | {
        "price_before": outcome.before.price,
        "error_before": outcome.before.price - allowed.exotic.price,
        "tolerance": allowed.tolerance,
        "least_price": allowed.bounds.low,
        "most_price": allowed.bounds.high,
        "status": outcome.status,
    }


def _cure(possible: Sequence[Outcome], fit: Fit, solver: SolverSettings) -> str:
    check = "Check their prices and terms, give bids and asks, or remove them."
    if not possible:
        return check
    if fit.matching and fit.matching.exhausted:
        return f"The solver stopped at solver.max_evaluations = {solver.max_evaluations}. Raise it."
    if not fit.converged:
        return "The calibration to the vanillas did not converge. Correct that first."
    if fit.surface.heston.xi == 0:
        return (
            "With no vol of vol, the vanillas fix their prices. Raise mixing and heston.xi above 0."
        )
    return f"{check} If many are missed, try `mixing: fit` or another heston.xi."


def _describe_miss(outcome: Outcome) -> str:
    allowed, after = outcome.allowed, outcome.after
    exotic, trade = allowed.exotic, allowed.exotic.trade
    price = f"{exotic.price:.6g}" if exotic.bid is None else f"{exotic.bid:.6g} to {exotic.ask:.6g}"
    name = f"exotic {trade.id} ({trade.product}, maturity {trade.maturity:.4g}), quoted at {price}"
    reached = f"The nearest price reached is {after.price:.6g}."
    if outcome.status == "impossible":
        return (
            f"{name}, is impossible: {_describe_bound(allowed)}. The model gives {after.price:.6g}."
        )
    if not outcome.miss:
        return (
            f"{name}, is priced at {after.price:.6g}, but only to within "
            f"{after.error_estimate:.2g}, so a match cannot be confirmed."
        )
    if outcome.given_up:
        return f"{name}, is out of reach, given the other quotes. {reached}"
    return f"{name}, was not reached. {reached}"


def _describe_bound(allowed: MatchRange) -> str:
    is_low, product = allowed.beyond_bounds < 0, allowed.exotic.trade.product
    bound, side = (allowed.bounds.low, "least") if is_low else (allowed.bounds.high, "most")
    reasons = {
        ("one_touch", True): ", the digital at its barrier",
        ("no_touch", False): ", the digital that pays inside its barriers",
    }
    return f"the vanillas make it worth at {side} {bound:.6g}{reasons.get((product, is_low), '')}"


def _bound_margin(surface: Surface, allowed: MatchRange) -> float:
    trade, bounds = allowed.exotic.trade, allowed.bounds
    move = surface.spot * float(surface.typical_deviation(np.array([trade.maturity]))[0])
    size = 1.0 if product_of(trade).quoted_against == "payout" else move
    bound = bounds.low if allowed.beyond_bounds < 0 else bounds.high
    return _MARGIN_OF_BOUND * min(bound, abs(size - bound)) + _MARGIN_OF_SIZE * size
