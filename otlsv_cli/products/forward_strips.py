"""Strips of geared forwards that may end early: target redemption forwards and accumulators."""

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import (
    Path,
    Value,
    above,
    alive_before,
    clip,
    fewer_before,
    maximum,
    minimum,
    sum_before,
)
from otlsv_cli.products.terms import (
    ACCRUED,
    DATES,
    FIXINGS,
    KNOCK_IN_LEVEL,
    KNOCK_OUT_LEVEL,
    PAST_FIXINGS,
    STRIKE,
    TYPE,
    Term,
    Terms,
    fixing_dates,
    sign_of,
)

TARGET = Term(
    "target",
    "amount",
    "The gains per unit at which a tarf ends.",
    "X",
    ("target level", "target profit"),
)
GEARING = Term(
    "gearing",
    "share",
    "The multiple of the losses of a tarf or an accumulator.",
    "G",
    ("leverage", "leverage factor", "gearing ratio"),
    sign="not negative",
)
LAST_PAYMENT = Term(
    "last_payment",
    "word",
    "What is paid of the gain that reaches the target. Default: capped.",
    words=("capped", "full", "none"),
)
TARGET_COUNT = Term(
    "target_count",
    "count",
    "The number of gains at which a tarf ends, in place of a target.",
    "N",
    ("count target", "gain count", "knockout count", "KO count", "target fixings", "ITM count"),
)
PIVOT = Term(
    "pivot",
    "amount",
    "The spot from which a tarf sells at the upper strike.",
    "B",
    ("pivot level", "pivot rate"),
)
UPPER_STRIKE = Term(
    "upper_strike",
    "amount",
    "The strike at or above the pivot.",
    "K",
    ("high strike", "strike high", "second strike", "strike 2"),
)
GUARANTEED = Term(
    "guaranteed",
    "count",
    "The number of an accumulator's first fixings that are paid even if it is knocked out.",
    "N",
    ("guaranteed fixings", "guaranteed periods"),
    sign="not negative",
)

_MAX_GEARING = 10.0  # a larger one draws a warning


def _not_knocked_out(trade: Terms, path: Path) -> Value | float:
    """Return 1 for each fixing before the first that is at or beyond `knock_out`."""
    if not (level := KNOCK_OUT_LEVEL.of(trade, default=0.0)):
        return 1.0
    is_out = above(sign_of(trade) * path.spots, sign_of(trade) * level)
    path.end(is_out, at=fixing_dates(trade), status="knocked_out")
    return alive_before(is_out) * (1 - is_out)


def _moves(trade: Terms, spots: Value) -> Value:
    """Return each fixing's gain, which is negative for a loss."""
    moves = sign_of(trade) * (spots - STRIKE.of(trade))
    if pivot := PIVOT.of(trade, default=0.0):
        return moves + above(spots, pivot) * (UPPER_STRIKE.of(trade) - spots - moves)
    return moves


def _target_left(trade: Terms) -> float:
    return TARGET.of(trade, default=np.inf) - ACCRUED.of(trade, default=0.0)


def _until_target(trade: Terms, path: Path, moves: Value) -> tuple[Value, Value]:
    """Return for each fixing the gain that is paid, and 1 if no earlier one reached the target."""
    gains, dates = maximum(moves, 0.0), fixing_dates(trade)
    if count := int(TARGET_COUNT.of(trade, default=0)):
        is_gain = 1 - above(-moves, 0.0)
        alive = fewer_before(is_gain, count)
        path.end(clip(sum_before(is_gain) + is_gain - (count - 1), 0, 1), dates, "redeemed")
        return alive * gains, alive
    remaining = maximum(_target_left(trade) - sum_before(gains), 0.0)
    # Each fixing is tested against what remains. A test of the total against the target would,
    # when smoothed, count again at every loss, since a loss leaves the total unchanged.
    reached = above(moves, remaining)
    alive = alive_before(reached)
    path.end(reached, at=dates, status="redeemed")
    path.track(ACCRUED.name, gains)
    match getattr(trade, LAST_PAYMENT.name):
        case "full":
            return alive * gains, alive
        case "none":
            return alive * (1 - reached) * gains, alive
    return minimum(gains, remaining), alive


def _tarf_paths(trade: Terms) -> Cashflows:
    dates, sign, gearing = fixing_dates(trade), sign_of(trade), GEARING.of(trade)

    def payoff(path: Path) -> None:
        not_out, moves = _not_knocked_out(trade, path), _moves(trade, path.spots)
        gains, alive = _until_target(trade, path, moves)
        losses = minimum(moves, 0.0)
        if knock_in := KNOCK_IN_LEVEL.of(trade, default=0.0):
            losses *= above(-sign * path.spots, -sign * knock_in)
        path.pay((gains + gearing * alive * losses) * not_out, at=dates)

    def size(forward: float, deviation: float) -> float:
        """Gains and losses may cancel in the price, so their sizes are added."""
        strip = len(dates) * forward * deviation
        return min(strip, _target_left(trade)) + gearing * strip

    return Cashflows(dates=dates, payoff=payoff, size=size)


def _check_tarf(trade: Terms) -> None:
    target, count = TARGET.of(trade, default=0.0), TARGET_COUNT.of(trade, default=0)
    accrued = ACCRUED.of(trade, default=0.0)
    if not (target or count):
        raise InputError("target: missing. Give one for this tarf, or a `target_count`.")
    if target and count:
        raise InputError("target, target_count: a tarf has only one target. Leave one out.")
    if count and getattr(trade, LAST_PAYMENT.name) not in (None, "full"):
        raise InputError("last_payment: with a target_count it is paid in full. Leave it out.")
    if count and accrued:
        raise InputError(
            "accrued, target_count: a sum does not say how many gains there were. Leave it out, "
            "and give the number of gains still needed as the target_count."
        )
    if target and accrued >= target:
        raise InputError(
            f"accrued, target: gains of {accrued:g} have reached the target, {target:g}, so the "
            "trade has ended. Remove it, or give both per unit, in the spot's currency."
        )
    _check_pivot(trade)
    _check_sides(trade)


def _check_pivot(trade: Terms) -> None:
    pivot, upper = PIVOT.of(trade, default=0.0), UPPER_STRIKE.of(trade, default=0.0)
    if not (pivot or upper):
        return
    if not STRIKE.of(trade) <= pivot <= upper:
        raise InputError(
            "pivot, upper_strike: give both, with the pivot between the strike and upper_strike."
        )
    if trade.type == "put":
        raise InputError("type, pivot: it buys at the lower of its strikes. Write call.")
    if KNOCK_IN_LEVEL.of(trade, default=0.0):
        raise InputError(
            "knock_in, pivot: one level cannot knock in the losses on both sides. Leave one out."
        )


def _check_sides(trade: Terms) -> None:
    """Refuse a knock-out among the losses, which the test for a level beyond it would misread."""
    level = KNOCK_OUT_LEVEL.of(trade, default=0.0)
    if level and sign_of(trade) * (level - STRIKE.of(trade)) < 0:
        side = "above" if trade.type == "call" else "below"
        raise InputError(
            f"knock_out, type: a {trade.type} is knocked out {side} its strike, and {level:g} is "
            "not. Correct one of them."
        )


def _gearing_warning(trade: Terms) -> str | None:
    if (gearing := GEARING.of(trade, default=1.0)) > _MAX_GEARING:
        return f"a gearing of {gearing:g} multiplies the losses by that much. 200% is 2."
    return None


def _tarf_warning(trade: Terms) -> str | None:
    target, strike = TARGET.of(trade, default=0.0), STRIKE.of(trade)
    if warning := _gearing_warning(trade):
        return warning
    if target and _target_left(trade) > len(fixing_dates(trade)) * strike / 2:
        return (
            f"a target of {target:g} is all but out of reach. "
            "It is per unit and in the spot's currency, not in pips or for the whole notional."
        )
    if sign_of(trade) * (KNOCK_IN_LEVEL.of(trade, default=strike) - strike) > 0:
        return "knock_in lies among the gains, so every loss counts. Check it, and the type."
    return None


TARF = Product(
    name="tarf",
    spellings=("target redemption forward", "TRF"),
    pays="At each fixing, the gain on `strike` or `gearing` times the loss, until the gains reach "
    "`target` or number `target_count`",
    required=(TYPE, STRIKE, FIXINGS, GEARING),
    optional=(
        *(TARGET, DATES, ACCRUED, LAST_PAYMENT, TARGET_COUNT),
        *(KNOCK_IN_LEVEL, KNOCK_OUT_LEVEL, PIVOT, UPPER_STRIKE),
    ),
    check=_check_tarf,
    warning=_tarf_warning,
    paths=_tarf_paths,
    size="option",
)


def _accumulator_paths(trade: Terms) -> Cashflows:
    dates, gearing = fixing_dates(trade), GEARING.of(trade, default=1.0)
    guaranteed = GUARANTEED.of(trade, default=0) - PAST_FIXINGS.of(trade, default=0)
    is_guaranteed = (np.arange(len(dates)) < guaranteed).astype(float)

    def payoff(path: Path) -> None:
        moves = _moves(trade, path.spots)
        is_paid = is_guaranteed + (1 - is_guaranteed) * _not_knocked_out(trade, path)
        path.pay((moves + (gearing - 1) * minimum(moves, 0.0)) * is_paid, at=dates)

    return Cashflows(
        dates=dates,
        payoff=payoff,
        size=lambda forward, deviation: (1 + gearing) / 2 * len(dates) * forward * deviation,
    )


def _check_guaranteed(trade: Terms) -> None:
    count = PAST_FIXINGS.of(trade, default=0) + len(fixing_dates(trade))
    if (guaranteed := GUARANTEED.of(trade, default=0)) > count:
        raise InputError(f"guaranteed: {guaranteed:g} of only {count:g} fixings. Correct one.")


ACCUMULATOR = Product(
    name="accumulator",
    spellings=("accu",),
    pays="At each fixing before the first at or beyond `knock_out`, the gain on `strike` or "
    "`gearing` times the loss. A put is a decumulator",
    required=(TYPE, STRIKE, FIXINGS),
    optional=(GEARING, KNOCK_OUT_LEVEL, GUARANTEED, DATES, PAST_FIXINGS),
    check=_check_sides,
    check_times=_check_guaranteed,
    warning=_gearing_warning,
    paths=_accumulator_paths,
    size="option",
)
