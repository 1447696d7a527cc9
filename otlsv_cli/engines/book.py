"""A book of trades: each goes to its engine, and one that fails does not stop the others.

The engines know nothing of a payment after maturity. Rates are not random, so the delay only scales
the price, by `delay_factor`. What is paid at the hit is not delayed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from otlsv_cli.dates.maturities import PER_YEAR, SAME_TIME
from otlsv_cli.engines.monte_carlo.rules import SMALL_PRICE, payoff_sizes
from otlsv_cli.engines.variance_time import PER_UNIT, in_calendar_time, retimed
from otlsv_cli.errors import InputError, SolverError, SurfaceError, listing
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.barriers import KIKO, KNOCK_OUT, knock_out_side
from otlsv_cli.products.currencies import pays_foreign
from otlsv_cli.products.declaration import Method
from otlsv_cli.products.paths import BarrierOption
from otlsv_cli.products.payoffs import Status
from otlsv_cli.products.schedules import (
    KNOCKED,
    PAY,
    REBATE,
    WATCH_TERMS,
    BusinessDays,
    is_knocked,
    pays_at_hit,
)
from otlsv_cli.products.terms import KNOCK_IN_LEVEL, KNOCK_OUT_LEVEL, PAYMENT_LAG, UPPER
from otlsv_cli.products.trade import GREEKS, Trade, Valuation, mark_of, product_of, zero_price

DEFAULT_ACCURACY = 1e-3
FINEST_ACCURACY, COARSEST_ACCURACY = 1e-8, 0.1
MIN_PATHS, MAX_PATHS = 100, 10**10
MAX_SEED = 2**63 - 1

_ROUNDING = 1e-12  # of the trade's scale
_SMALL_PDE_PRICE = 1e-3  # of the trade's scale: the error of a smaller price is relative to this

Failure = InputError | SolverError


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to price. A method of None leaves each product to its default engine."""

    method: Method | None = None
    greeks: bool = False
    accuracy: float = DEFAULT_ACCURACY  # relative to the price
    paths: int | None = None
    seed: int = 0
    currency: str | None = None  # of values and sums. None: the spot's

    def __post_init__(self) -> None:
        if self.method not in (None, "pde", "mc"):
            raise InputError(f"method: {self.method!r} is unknown. Write pde or mc.")
        if not FINEST_ACCURACY <= self.accuracy <= COARSEST_ACCURACY:
            raise InputError(
                f"accuracy: {self.accuracy:g} is out of range. Give a share of the price from "
                f"{FINEST_ACCURACY:g} to {COARSEST_ACCURACY:g}, such as 0.001 for 0.1%."
            )
        if self.paths is not None:
            check_whole("paths", self.paths, MIN_PATHS, MAX_PATHS)
        check_whole("seed", self.seed, 0, MAX_SEED)


def check_whole(name: str, value: object, low: int, high: int) -> None:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(
            f"{name}: {value} is not allowed. Give a whole number from {low} to {high:,}."
        )


def price_book(
    surface: Surface, trades: Sequence[Trade], request: Request
) -> list[Valuation | Failure]:
    """Return, for each trade in order, its valuation or the reason why it has none."""
    results: dict[int, Valuation | Failure] = {}
    queues: dict[Method, dict[int, Trade]] = {"pde": {}, "mc": {}}
    for i, trade in enumerate(trades):
        try:
            method = engine_for(trade, request.method)
            prepared = prepare_trade(surface, trade, i + 1)
            if is_settled(trade):
                results[i] = replace(_settled(surface, prepared, method, request), trade=trade)
            else:
                queues[method][i] = prepared
        except InputError as error:
            results[i] = error
    for method, queue in queues.items():
        values = _price_together(surface, list(queue.values()), method, request) if queue else []
        for i, value in zip(queue, values, strict=True):
            results[i] = (
                _checked(surface, value, trades[i]) if isinstance(value, Valuation) else value
            )
    return [results[i] for i in range(len(trades))]


def engine_for(trade: Trade, method: Method | None) -> Method:
    engines = product_of(trade).engines_for(trade)
    if method and method not in engines and not is_settled(trade):
        terms = " with these terms" if method in product_of(trade).engines else ""
        raise InputError(
            f"method {method} cannot price the product {trade.product}{terms}. "
            f"Leave the method out, or choose {engines[0]}."
        )
    return method or engines[0]


def prepare_trade(surface: Surface, trade: Trade, position: int) -> Trade:
    """Return the trade as the engines expect it: with an id, and ending within the surface."""
    last = float(surface.t[-1])
    if pays_foreign(trade) and surface.cash:
        raise InputError(
            "payout_currency: an asset with cash dividends is not a currency. Leave it out."
        )
    name = str(position if trade.id is None else trade.id)
    if is_settled(trade):
        return replace(trade, id=name)
    check_horizon(trade.maturity, last, trade.payment)
    if trade.past and trade.past.restated:
        trade = replace(trade, past=None, **dict(trade.past.restated))
    if check_spot := product_of(trade).check_spot:
        check_spot(trade, surface.spot)
    trade = _as_touched_today(trade, surface.spot)
    weights = _payment_weights(surface, trade)
    return replace(trade, id=name, maturity=min(float(trade.maturity), last), weights=weights)


def is_settled(trade: Trade) -> bool:
    """Whether all that it will pay is known, so that it needs no engine."""
    return trade.past is not None and trade.past.due is not None


def _settled(surface: Surface, trade: Trade, method: Method, request: Request) -> Valuation:
    past = trade.past
    assert past is not None
    price = math.fsum(amount * _discount(surface, trade, time) for time, amount in past.due or ())
    greeks: dict[str, Any] = dict.fromkeys(GREEKS if request.greeks else (), 0.0)
    if past.foreign and past.due:  # a foreign unit still moves with the spot
        [(time, _)] = past.due
        forward = surface.payment_forward if trade.payment else surface.forward_at
        price *= float(forward(time)) if time else surface.spot
        greeks |= {"delta": price / surface.spot} if greeks else {}
    return Valuation(
        id=str(trade.id),
        trade=trade,
        method=method,
        price=price if past.level is None else past.level,
        error_estimate=0.0,
        status=past.status,
        discount=swap_discount(surface, trade) if mark_of(trade) else None,
        short_rate=0.0 if mark_of(trade) else None,
        **greeks,
    )


def _discount(surface: Surface, trade: Trade, time: float) -> float:
    """Return the discount factor of a known amount, as the engines would have it."""
    check_horizon(0.0, float(surface.t[-1]), time)
    if not time:
        return 1.0
    is_own_date = trade.payment is not None or PAYMENT_LAG.of(trade, default=0)
    return surface.payment_discount(time) if is_own_date else float(surface.discount_at(time))


def _payment_weights(surface: Surface, trade: Trade) -> tuple[float, ...] | None:
    """Return the `weights` of a payoff function that has begun, or that pays after a lag."""
    lag = 0 if trade.payment else int(PAYMENT_LAG.of(trade, default=0))
    declared, as_of = product_of(trade).paths, getattr(surface, "as_of", None)
    if not ((lag or trade.past) and declared and (rule := declared(trade).as_cashflows())):
        return None

    def weight(time: float) -> float:
        if as_of is None:
            paid = time + lag / PER_YEAR["trading_days"]
        else:
            paid = BusinessDays(as_of, trade.calendar).later(time, lag)
        if paid <= 0 or not lag:
            return float(paid > 0)
        if time > 0 and as_of and as_of.pair and as_of.expiry_day(paid) == as_of.delivery(time):
            return 1.0  # a pair's discount factors allow for the delivery already
        return _discount(surface, trade, paid) / float(surface.discount_at(max(time, 0.0)))

    return tuple(map(weight, rule.payments))


def _status(surface: Surface, trade: Trade) -> Status:
    """A barrier may also have ended the trade by its `knocked`, or by today's spot."""
    if trade.past:
        return trade.past.status
    declared = product_of(trade).paths
    if declared and (trade.lower or trade.upper):
        rule = declared(trade)
        if isinstance(rule, BarrierOption) and not (rule.strike and rule.knocks_in):
            return "knocked_out" if is_knocked(trade) or rule.is_breached(surface.spot) else "live"
    return "live"


def _as_touched_today(trade: Trade, spot: float) -> Trade:
    """Restate a barrier that was touched in the past as one that today's spot is far beyond."""
    if is_knocked(trade) and trade.product == KIKO.name:  # only its knock-out is left
        gone = dict.fromkeys(term.name for term in (KNOCKED, KNOCK_IN_LEVEL, KNOCK_OUT_LEVEL))
        left: dict[str, Any] = gone | knock_out_side(trade)
        return replace(trade, product=KNOCK_OUT.name, **left)
    if not (is_knocked(trade) and UPPER.name in product_of(trade).terms):
        return trade
    terms: dict[str, Any] = {term.name: None for term in WATCH_TERMS}
    if pays_at_hit(trade):  # that has been paid, so nothing is left
        terms |= {PAY.name: None, REBATE.name: None}
        terms["product"] = "no_touch" if trade.strike is None else trade.product
    return replace(trade, lower=None, upper=spot / 2, **terms)


def check_horizon(
    maturity: float, last: float, payment: float | None = None, *, extends: bool = True
) -> None:
    cure = ", or extend the model with the config's `horizon`" if extends else ""
    for name, time in (("maturity", maturity), ("payment", payment)):
        if time is not None and time > last + SAME_TIME:
            raise InputError(
                f"{name} {time:.10g} is beyond the surface, which ends at {last:.10g} "
                f"years. Shorten it, or calibrate to longer-dated quotes{cure}."
            )


def inexact_among(
    surface: Surface, valuations: Sequence[Valuation], accuracy: float
) -> list[Valuation]:
    """Return those that miss the accuracy. Of a Monte Carlo error estimate, a third counts."""
    simulated = [value.trade for value in valuations if value.stderr is not None]
    sizes = iter(payoff_sizes(surface, simulated) if simulated else ())
    inexact = []
    for value in valuations:
        if value.stderr is None:
            error, small = value.error_estimate, _SMALL_PDE_PRICE * _scale(surface, value.trade)
        else:
            error, small = value.error_estimate / 3, SMALL_PRICE * next(sizes)
        if error > accuracy * max(abs(value.price - zero_price(value.trade)), small):
            inexact.append(value)
    return inexact


def _scale(surface: Surface, trade: Trade) -> float:
    return surface.spot if product_of(trade).size == "option" or pays_foreign(trade) else 1.0


def _price_together(
    surface: Surface, trades: list[Trade], method: Method, request: Request
) -> list[Valuation | Failure]:
    """Price the trades together. If that fails, halve the book to find those that fail."""
    try:
        prompt = [retimed(surface, before_delay(surface, trade)) for trade in trades]
        values = _run_engine(surface.in_variance_time, prompt, method, request)
        return [
            _paid_late(surface, in_calendar_time(surface, value, trade))
            for value, trade in zip(values, trades, strict=True)
        ]
    except (InputError, SolverError) as error:
        if len(trades) == 1 or isinstance(error, SurfaceError):
            return [error] * len(trades)
    halves = trades[: len(trades) // 2], trades[len(trades) // 2 :]
    return [value for half in halves for value in _price_together(surface, half, method, request)]


def _run_engine(
    surface: Surface, trades: list[Trade], method: Method, request: Request
) -> list[Valuation]:
    # Imported late, so that a refusal need not wait for LLVM.
    if method == "pde":
        from otlsv_cli.engines.pde.engine import price_pde

        return price_pde(surface, trades, accuracy=request.accuracy, greeks=request.greeks)
    from otlsv_cli.engines.monte_carlo.engine import price_mc

    return price_mc(
        surface,
        trades,
        accuracy=request.accuracy,
        paths=request.paths,
        seed=request.seed,
        greeks=request.greeks,
    )


def _checked(surface: Surface, value: Valuation, trade: Trade) -> Valuation | Failure:
    """Refuse a NaN or an impossible price, and put back the trade as the caller gave it."""
    greeks = [getattr(value, name) for name in (*GREEKS, *GREEKS.values())]
    numbers = (
        value.price,
        value.error_estimate,
        value.stderr,
        value.implied_vol,
        value.value,
        *greeks,
    )
    cure = "Check the trade's terms, or try the other method."
    if not all(math.isfinite(number) for number in numbers if number is not None):
        return SolverError(f"method {value.method} gave no finite result. {cure}")
    floor = product_of(trade).min_price
    if value.price < floor - value.error_estimate - _ROUNDING * _scale(surface, trade):
        return SolverError(f"method {value.method} gave a price of {value.price:.3g}. {cure}")
    if mark_of(trade):
        discount, (rate, _) = swap_discount(surface, trade), surface.short_rates()
        value = replace(value, discount=discount, short_rate=float(rate))
    # The product's bound is nearer the truth than a price below it, and within the stated error.
    value = replace(value, extrapolated=is_extrapolated(surface, trade))
    return replace(
        value, trade=trade, price=max(floor, value.price), status=_status(surface, trade)
    )


def swap_discount(surface: Surface, trade: Trade) -> float:
    if trade.past and trade.past.status == "expired":
        return 0.0 if trade.past.paid else 1.0
    return float(surface.discount_at(min(trade.maturity, float(surface.t[-1]))))


def is_extrapolated(surface: Surface, trade: Trade) -> bool:
    """Whether the trade needs the model after its last quote."""
    quoted = surface.maturities
    return bool(len(quoted) and last_payment(trade) > quoted[-1] + SAME_TIME)


def horizon_warnings(ids: Sequence[str]) -> list[str]:
    text = (
        "these end after the last quote, where `horizon` extends the model and no quote checks it"
    )
    return [f"{text}: {listing(ids)}."] if ids else []


def last_payment(trade: Trade) -> float:
    """Return the latest time at which the trade may pay."""
    if pays_at_hit(trade) and trade.strike is None:  # a touch, which then has nothing to delay
        return trade.maturity
    return max(trade.maturity, trade.payment or 0.0)


def delay_factor(surface: Surface, trade: Trade, *, of_rebate: bool = False) -> float:
    """Return the discount factor from the payment back to maturity, in the currency paid."""
    paid, due = (min(time, float(surface.t[-1])) for time in (last_payment(trade), trade.maturity))
    if paid <= due:
        return 1.0
    factor = surface.payment_discount(paid) / surface.discount_at(due)
    if pays_foreign(trade) and (of_rebate or product_of(trade).size == "payout"):
        factor *= surface.payment_forward(paid) / surface.forward_at(due)
    return float(factor)


def before_delay(surface: Surface, trade: Trade) -> Trade:
    """Return the trade with any rebate restated, so that scaling gives it its own delay, if any."""
    rebate = REBATE.of(trade, default=0.0)
    if not (rebate and (pays_at_hit(trade) or pays_foreign(trade))):
        return trade
    rebate *= 1.0 if pays_at_hit(trade) else delay_factor(surface, trade, of_rebate=True)
    grossed_up: dict[str, Any] = {REBATE.name: rebate / delay_factor(surface, trade)}
    return replace(trade, **grossed_up)


def _paid_late(surface: Surface, value: Valuation) -> Valuation:
    """Return the valuation of the trade itself, from an engine's of one paid at maturity."""
    factor = delay_factor(surface, value.trade)
    numbers = {name: getattr(value, name) for name in PER_UNIT}
    return replace(value, **{name: factor * n for name, n in numbers.items() if n is not None})
