"""Options on the mean of the fixings, on their extreme, or with a strike that is fixed later."""

import math
from dataclasses import replace

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.paths import AverageOption, Cashflows, PathRule
from otlsv_cli.products.payoffs import Path, maximum, minimum
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    PAST_FIXINGS,
    PAYMENT,
    START,
    STRIKE,
    TYPE,
    Term,
    Terms,
    check_past,
    check_start,
    fixing_dates,
    sign_of,
)

PAST_AVERAGE = Term(
    "past_average",
    "amount",
    "The mean of an Asian's past fixings.",
    "S",
    ("average so far", "average to date", "past avg", "running average", "running avg"),
    sign="not negative",
)
PAST_EXTREME = Term(
    "past_extreme",
    "amount",
    "A lookback's highest or lowest fixing so far, whichever it pays on.",
    "S",
    ("extreme so far", "running extreme"),
)
_STRIKE_MULTIPLE = replace(STRIKE, kind="share")  # of a forward start

# Terms beyond these limits draw a warning.
_MAX_AVERAGE_RATIO = 3.0  # between the past average and the strike, either way
_MAX_STRIKE_MULTIPLE = 10.0  # a larger one is probably a level, or a percentage with no % sign


def _asian_paths(trade: Terms) -> PathRule:
    dates, strike, sign = fixing_dates(trade), STRIKE.of(trade), sign_of(trade)
    past_count = PAST_FIXINGS.of(trade, default=0)
    past_sum, count = past_count * PAST_AVERAGE.of(trade, default=0.0), past_count + len(dates)

    def payoff(path: Path) -> None:
        path.track(PAST_AVERAGE.name, path.spots, np.mean)
        average = (past_sum + path.spots.sum()) / count
        path.pay(maximum(sign * (average - strike), 0.0), at=trade.maturity)

    cashflows = Cashflows(
        dates=dates,
        payoff=payoff,
        size=lambda forward, deviation: forward * deviation * len(dates) / count,
    )
    if past_count or dates[-1] != trade.maturity:
        return cashflows
    return AverageOption(dates=dates, strike=strike, sign=sign, cashflows=cashflows)


def _asian_warning(trade: Terms) -> str | None:
    if PAST_FIXINGS.of(trade, default=0):
        ratio = PAST_AVERAGE.of(trade) / STRIKE.of(trade)
        if not 1 / _MAX_AVERAGE_RATIO < ratio < _MAX_AVERAGE_RATIO:
            return f"past_average is {ratio:.3g} times the strike. It is a mean, not a sum."
    return None


ASIAN = Product(
    name="asian",
    pays="A call or put on the mean of the fixings",
    required=(TYPE, STRIKE, FIXINGS),
    optional=(DATES, PAST_FIXINGS, PAST_AVERAGE, PAYMENT, START),
    check_times=lambda trade: check_start(trade, PAST_FIXINGS),
    check=lambda trade: check_past(trade, PAST_AVERAGE),
    warning=_asian_warning,
    paths=_asian_paths,
    size="option",
    min_price=0.0,
)


def _lookback_paths(trade: Terms) -> Cashflows:
    dates, strike, sign = fixing_dates(trade), trade.strike, sign_of(trade)
    pays_on_highest = (sign > 0) == (strike is not None)

    def payoff(path: Path) -> None:
        path.track(PAST_EXTREME.name, path.spots, np.max if pays_on_highest else np.min)
        if pays_on_highest:
            extreme = maximum(path.spots.max(), PAST_EXTREME.of(trade, default=0.0))
        else:
            extreme = minimum(path.spots.min(), PAST_EXTREME.of(trade, default=math.inf))
        gain = path.spots[-1] - extreme if strike is None else extreme - strike
        path.pay(maximum(sign * gain, 0.0), at=trade.maturity)

    # The gap to a continuous extreme is about half of one period's deviation.
    return Cashflows(dates=dates, payoff=payoff, period_share=0.5 / len(dates))


def _lookback_warning(trade: Terms) -> str | None:
    is_new = getattr(trade, PAST_EXTREME.name) is None
    if is_new and trade.strike is None and len(fixing_dates(trade)) == 1:
        return "with one fixing and no strike it pays nothing, since today's spot is not a fixing."
    return None


LOOKBACK = Product(
    name="lookback",
    pays="The call or put on the extreme fixing. With no `strike`, a call pays the last less the "
    "lowest, and a put the highest less the last",
    required=(TYPE, FIXINGS),
    optional=(STRIKE, DATES, PAST_EXTREME, PAYMENT),
    warning=_lookback_warning,
    paths=_lookback_paths,
    size="option",
    min_price=0.0,
)


def _forward_start_paths(trade: Terms) -> AverageOption:
    start, multiple, sign = START.of(trade), _STRIKE_MULTIPLE.of(trade), sign_of(trade)

    def payoff(path: Path) -> None:
        first, last = path.spots
        path.pay(maximum(sign * (last - multiple * first), 0.0), at=trade.maturity)

    cashflows = Cashflows(dates=(start, trade.maturity), payoff=payoff)
    return AverageOption(
        dates=(trade.maturity,), start=start, strike=multiple, sign=sign, cashflows=cashflows
    )


def _check_forward_start(trade: Terms) -> None:
    if START.of(trade) >= trade.maturity:
        raise InputError(f"start: {trade.start:g} is not before the maturity. Move one of them.")


def _forward_start_warning(trade: Terms) -> str | None:
    if _STRIKE_MULTIPLE.of(trade) > _MAX_STRIKE_MULTIPLE:
        return "a forward start's strike is a multiple: 100% is 1."
    return None


FORWARD_START = Product(
    name="forward_start",
    spellings=("fwd start",),
    pays="A call or put struck at `strike` times the spot at `start`",
    required=(TYPE, _STRIKE_MULTIPLE, START),
    optional=(PAYMENT,),
    check_times=_check_forward_start,
    warning=_forward_start_warning,
    paths=_forward_start_paths,
    size="option",
    min_price=0.0,
)
