"""Barrier options and touches."""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.currencies import PAYOUT_CURRENCY, pays_foreign
from otlsv_cli.products.declaration import Claim, Ending, Leg, Payoff, Product, touches
from otlsv_cli.products.paths import BarrierOption
from otlsv_cli.products.schedules import (
    PAY,
    REBATE,
    WATCH_TERMS,
    Watch,
    check_watch,
    is_knocked,
    pays_at_hit,
    watch_of,
)
from otlsv_cli.products.terms import (
    KNOCK_IN_LEVEL,
    KNOCK_OUT_LEVEL,
    LOWER,
    PAYMENT,
    STRIKE,
    TYPE,
    UPPER,
    Terms,
    sign_of,
)


def _check_barriers(trade: Terms) -> None:
    if trade.lower is None and trade.upper is None:
        raise InputError(f"lower, upper: {trade.product} needs a barrier. Give one or both.")
    lower, upper = _levels(trade)
    if lower >= upper:
        raise InputError(f"lower: {lower:g} is not below upper, {upper:g}. Swap them.")


def _check_never_paid_at_hit(trade: Terms) -> None:
    """As `_check_barriers`, for a product that pays nothing when a barrier is touched."""
    if pays_at_hit(trade):
        raise InputError(
            f"pay: {trade.product} pays nothing at the hit. Write maturity, or leave it out."
        )
    _check_barriers(trade)


def _legs(trade: Terms, *, knocks_in: bool) -> list[Leg]:
    """Return the PDE's legs. The payoff is the trade's call or put, or 1 if it has no strike.

    A rebate is a leg of its own, so that each claim keeps its bounds: 1 on the other outcome.
    """
    watch = watch_of(trade)
    cash = _watched("cash", trade, trade.maturity, watch)
    touch = _paid_at_hit(trade, watch) if pays_at_hit(trade) else Leg(cash, knocks_in=True)
    if trade.strike is None:
        return [touch if knocks_in else Leg(cash)]
    option = replace(
        cash, payoff="option", strike=STRIKE.of(trade), sign=sign_of(trade), foreign=False
    )
    rebate = REBATE.of(trade, default=0.0)
    refund = replace(Leg(cash) if knocks_in else touch, weight=rebate)
    return [Leg(option, knocks_in=knocks_in), *([refund] if rebate else [])]


def _paid_at_hit(trade: Terms, watch: Watch) -> Leg:
    if not watch.dates:
        return Leg(_watched("deposit", trade, watch.end, watch), knocks_in=True)
    shares = float(pays_foreign(trade))
    hits, lapse = touches(watch.dates, *_levels(trade), 1 - shares, shares), Ending(watch.end)
    return Leg(Claim("cash", watch.end, conditions=(*hits, lapse)))


def _watched(payoff: Payoff, trade: Terms, maturity: float, watch: Watch) -> Claim:
    always = not watch.dates and watch.start == 0 and watch.end >= maturity - SAME_TIME
    claim = Claim(payoff, maturity, 0.0, 1.0, *_levels(trade), watch=None if always else watch)
    return replace(claim, foreign=pays_foreign(trade))


def _paths(trade: Terms, *, knocks_in: bool) -> BarrierOption:
    watch = watch_of(trade)
    rule = BarrierOption(
        dates=tuple(sorted({watch.start, watch.end, *watch.dates, trade.maturity} - {0.0})),
        lower=trade.lower,
        upper=trade.upper,
        knocks_in=knocks_in,
        watch=watch,
        strike=trade.strike,
        sign=sign_of(trade),
        rebate=REBATE.of(trade, default=0.0),
        at_hit=pays_at_hit(trade),
        foreign=pays_foreign(trade),
    )
    if knocks_in and rule.at_hit:  # a one-touch, which is then a rebate and nothing else
        return replace(rule, knocks_in=False, payout=0.0, rebate=1.0)
    if rule.foreign and rule.strike is None:  # it pays the spot, as a call struck at 0 does
        return replace(rule, strike=0.0, sign=1.0)
    return rule


def _levels(trade: Terms) -> tuple[float, float]:
    return LOWER.of(trade, default=0.0), UPPER.of(trade, default=math.inf)


def _warn_of_unstated_pay(trade: Terms) -> str | None:
    if REBATE.of(trade, default=0.0) and getattr(trade, PAY.name) is None:
        return (
            "the rebate is taken to be paid at maturity, but many are paid at the hit. "
            "Give `pay` as maturity or hit."
        )
    return _warn_of_unused_currency(trade)


def _warn_of_unused_currency(trade: Terms) -> str | None:
    if pays_foreign(trade) and not REBATE.of(trade, default=0.0):
        return "payout_currency is that of a rebate, and there is none, so it changes nothing."
    return None


def _warn_of_unused_payment(trade: Terms) -> str | None:
    if pays_at_hit(trade) and PAYMENT.of(trade, default=0.0) > trade.maturity:
        return "one_touch is paid at the hit, so its later payment date changes nothing."
    return None


KNOCK_OUT = Product(
    name="knock_out",
    spellings=("KO",),
    pays="The call or put, if no barrier is touched; else any rebate",
    required=(TYPE, STRIKE),
    optional=(LOWER, UPPER, PAYMENT, REBATE, PAY, *WATCH_TERMS, PAYOUT_CURRENCY),
    check=_check_barriers,
    check_times=check_watch,
    warning=_warn_of_unstated_pay,
    pde=partial(_legs, knocks_in=False),
    paths=partial(_paths, knocks_in=False),
    size="option",
    min_price=0.0,
    quoted_against="vanilla",
)
KNOCK_IN = replace(
    KNOCK_OUT,
    name="knock_in",
    spellings=("KI",),
    pays="The call or put, if a barrier is touched; else any rebate",
    check=_check_never_paid_at_hit,
    warning=_warn_of_unused_currency,
    pde=partial(_legs, knocks_in=True),
    paths=partial(_paths, knocks_in=True),
)
ONE_TOUCH = Product(
    name="one_touch",
    spellings=("OT",),
    pays="1 at maturity or at the hit, if a barrier is touched",
    optional=(LOWER, UPPER, PAYMENT, PAY, *WATCH_TERMS, PAYOUT_CURRENCY),
    check=_check_barriers,
    check_times=check_watch,
    warning=_warn_of_unused_payment,
    pde=partial(_legs, knocks_in=True),
    paths=partial(_paths, knocks_in=True),
    size="payout",
    min_price=0.0,
    quoted_against="payout",
)
NO_TOUCH = replace(
    ONE_TOUCH,
    name="no_touch",
    spellings=("NT",),
    pays="1 at maturity, if no barrier is touched",
    check=_check_never_paid_at_hit,
    warning=None,
    pde=partial(_legs, knocks_in=False),
    paths=partial(_paths, knocks_in=False),
)


def kiko_levels(trade: Terms) -> tuple[float, float]:
    """Return its lower level and its upper one."""
    levels = KNOCK_IN_LEVEL.of(trade), KNOCK_OUT_LEVEL.of(trade)
    return min(levels), max(levels)


def knock_out_side(trade: Terms) -> dict[str, Any]:
    """Return a kiko's knock-out level as `lower` or `upper`."""
    level = KNOCK_OUT_LEVEL.of(trade)
    return {LOWER.name if level < KNOCK_IN_LEVEL.of(trade) else UPPER.name: level}


def _kiko_parts(trade: Terms) -> tuple[Terms, Terms]:
    """Return the option with the knock-out level for its barrier, and with both levels."""
    single, double = copy(trade), copy(trade)
    vars(single).update(knock_out_side(trade))
    vars(double).update(zip((LOWER.name, UPPER.name), kiko_levels(trade), strict=True))
    return single, double


def _kiko_legs(trade: Terms) -> list[Leg]:
    [single], [double] = (_legs(part, knocks_in=False) for part in _kiko_parts(trade))
    return [single, replace(double, weight=-1.0)]


def _kiko_paths(trade: Terms) -> BarrierOption:
    single, double = (_paths(part, knocks_in=True) for part in _kiko_parts(trade))
    return replace(double, less=single)


def _check_kiko(trade: Terms) -> None:
    if KNOCK_IN_LEVEL.of(trade) == KNOCK_OUT_LEVEL.of(trade):
        raise InputError("knock_in, knock_out: they are the same level. Correct one.")


def _check_kiko_spot(trade: Terms, spot: float) -> None:
    """Only their order shows which level is the lower, so a spot outside them has two readings."""
    lower, upper = kiko_levels(trade)
    if not (lower <= spot <= upper or is_knocked(trade)):
        raise InputError(
            f"knock_in, knock_out: they must lie on opposite sides of the spot, {spot:g}. Correct "
            "them; or write `knocked` as yes if it has knocked in, or remove it if it is out."
        )


KIKO = Product(
    name="kiko",
    spellings=("knock in knock out",),
    pays="The call or put, if `knock_in` is touched and `knock_out` never is",
    required=(TYPE, STRIKE, KNOCK_IN_LEVEL, KNOCK_OUT_LEVEL),
    optional=(PAYMENT, *WATCH_TERMS),
    check=_check_kiko,
    check_times=check_watch,
    check_spot=_check_kiko_spot,
    pde=_kiko_legs,
    paths=_kiko_paths,
    size="option",
    min_price=0.0,
)
