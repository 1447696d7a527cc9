"""Products on the returns between fixings: cliquets, and variance and volatility swaps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Claim, Leg, Product
from otlsv_cli.products.paths import Cashflows, MeanVariance, PathRule
from otlsv_cli.products.payoffs import Path, clip, log, minimum, sqrt
from otlsv_cli.products.terms import (
    ACCRUED,
    DATES,
    FIXINGS,
    PAST_FIXINGS,
    PAYMENT,
    START,
    STRIKE,
    Term,
    Terms,
    check_past,
    check_start,
    fixing_dates,
    start_of,
)

LAST_FIXING = Term(
    "last_fixing", "amount", "The level from which the next return runs. Default: the spot.", "S"
)
_LOCAL = (
    Term("local_floor", "share", "The least that one return counts for.", "R", sign="any"),
    Term("local_cap", "share", "The most that one return counts for.", "R", sign="any"),
)
_GLOBAL = (
    Term("global_floor", "share", "The least that a cliquet pays.", "R", sign="any"),
    Term("global_cap", "share", "The most that a cliquet pays.", "R", sign="any"),
)
_ACCRUED_RETURNS = replace(ACCRUED, kind="share", sign="any")
_ACCRUED_SQUARES = replace(ACCRUED, kind="share")
ELAPSED = Term(
    "elapsed", "time", "How long a swap has run: years or a tenor.", "T", sign="not negative"
)
_SWAP_STATE = (PAST_FIXINGS, ELAPSED, _ACCRUED_SQUARES, LAST_FIXING)  # of a swap that has begun
_STRIKE_VOL = replace(STRIKE, kind="share")
VEGA_NOTIONAL = Term(
    "vega_notional",
    "amount",
    "What a swap gains for one vol point above its strike.",
    "N",
    ("vega amount", "notional vega"),
)
CAP = Term(
    "cap",
    "share",
    "The most that a swap's realised vol counts for, as a multiple of its strike.",
    "M",
    ("cap multiple", "cap multiplier", "cap factor"),
)
ANNUALISATION = Term(
    "annualisation",
    "count",
    "A swap's number of returns in a year, such as 252. Default: divide by its life in years.",
    "N",
    ("annualization", "annualisation factor", "annualization factor"),
)
_SWAP_TERMS = (*_SWAP_STATE, START, _STRIKE_VOL, VEGA_NOTIONAL, CAP, ANNUALISATION)

_MAX_STRIKE_VOL = 3.0  # a larger one is in vol points
_MAX_CAP = 10.0  # a larger one draws a warning
_DAY = 1 / 365
_LIKELY_VOLS = (0.01, 1.5)  # a swap whose past vol is outside these draws a warning
_SHORT_PERIOD = 0.75  # a first period under this share of every later one has probably begun


def _on_returns(trade: Terms, payoff: Callable[[Path], None]) -> Cashflows:
    """Return a rule whose first spot is the `last_fixing`, or else today's."""
    dates, last_fixing = fixing_dates(trade), LAST_FIXING.of(trade, default=0.0)
    if last_fixing:
        return Cashflows(dates=dates, past=(last_fixing,), payoff=payoff)
    return Cashflows(dates=(start_of(trade), *dates), start=trade.start or None, payoff=payoff)


def _warn_of_running_period(trade: Terms) -> str | None:
    dates = trade.dates or ()
    if getattr(trade, ACCRUED.name) is None or getattr(trade, LAST_FIXING.name) or len(dates) < 2:
        return None
    if dates[0] < _SHORT_PERIOD * np.diff(dates).min():
        return (
            "it has begun and is between fixings, but its next return is taken from today's spot. "
            "Give `last_fixing`."
        )
    return None


def _cliquet_paths(trade: Terms) -> Cashflows:
    (local_floor, local_cap), (floor, cap) = _limits(trade, _LOCAL), _limits(trade, _GLOBAL)
    accrued = _ACCRUED_RETURNS.of(trade, default=0.0)

    def payoff(path: Path) -> None:
        returns = clip(path.spots[1:] / path.spots[:-1] - 1, local_floor, local_cap)
        path.track(ACCRUED.name, returns)
        path.pay(clip(accrued + returns.sum(), floor, cap), at=trade.maturity)

    widest = min(math.sqrt(len(fixing_dates(trade))) * (local_cap - local_floor), cap - floor)
    return replace(
        _on_returns(trade, payoff),
        size=lambda forward, deviation: min(deviation, widest),
        period_share=1.0,
    )


def _limits(trade: Terms, pair: tuple[Term, Term]) -> tuple[float, float]:
    return pair[0].of(trade, default=-math.inf), pair[1].of(trade, default=math.inf)


def _check_cliquet(trade: Terms) -> None:
    for pair in (_LOCAL, _GLOBAL):
        floor, cap = _limits(trade, pair)
        if cap < floor:
            raise InputError(
                f"{pair[0].name}, {pair[1].name}: the cap, {cap:g}, is under the floor, {floor:g}. "
                "Swap them, or check their signs."
            )


def _cliquet_warning(trade: Terms) -> str | None:
    for term in (*_LOCAL, *_GLOBAL, _ACCRUED_RETURNS):
        value = term.of(trade, default=0.0)
        # A floor of -100% is a usual way to write that there is none.
        if value >= 1 or value < -1:
            return f"{term.name} is {value:g}, a return of {value:.0%}. 1% is 0.01."
    count, accrued = len(fixing_dates(trade)), _ACCRUED_RETURNS.of(trade, default=0.0)
    lowest, highest = (accrued + count * limit for limit in _limits(trade, _LOCAL))
    floor, cap = _limits(trade, _GLOBAL)
    if highest <= floor or lowest >= cap or lowest == highest or floor == cap:
        return "its floors and caps leave it the same payoff on every path. Check them."
    notes = [_warn_of_running_period(trade)]
    if lowest == floor == -math.inf:
        notes.append(
            "with no floor it is a sum of raw returns, losses included, and not a strip of calls. "
            "Give a `local_floor` of 0 for that strip, or of -100% if there is no floor."
        )
    return " ".join(filter(None, notes)) or None


CLIQUET = Product(
    name="cliquet",
    spellings=("ratchet",),
    pays="The sum of the returns between fixings, starting today. The local floor and cap limit "
    "each return, and the global ones limit the sum",
    required=(FIXINGS,),
    optional=(*_LOCAL, *_GLOBAL, DATES, _ACCRUED_RETURNS, LAST_FIXING, PAYMENT),
    check=_check_cliquet,
    warning=_cliquet_warning,
    paths=_cliquet_paths,
    size="payout",
)


def _swap_paths(trade: Terms, *, on_volatility: bool) -> Cashflows:
    """Return the rule for the variance per year over the swap's whole life, or for its root."""
    years, accrued = swap_years(trade), _ACCRUED_SQUARES.of(trade, default=0.0)
    highest = CAP.of(trade, default=0.0) * _STRIKE_VOL.of(trade, default=0.0)

    def payoff(path: Path) -> None:
        returns = log((path.spots[1:] + path.dividends[1:]) / path.spots[:-1])
        squares = returns * returns
        path.track(ACCRUED.name, squares)
        variance = (accrued + squares.sum()) / years
        if highest:
            variance = minimum(variance, highest**2)
        path.pay(sqrt(variance) if on_volatility else variance, at=trade.maturity)

    power = 0.5 if on_volatility else 1.0
    return replace(
        _on_returns(trade, payoff),
        discounted=False,
        period_share=(1 - power) / len(fixing_dates(trade)) ** 2,
        size=lambda forward, deviation: (deviation**2 / years) ** power,
    )


def past_years(trade: Terms) -> float:
    past = PAST_FIXINGS.of(trade, default=0)
    if per_year := ANNUALISATION.of(trade, default=0):
        return past / per_year
    return ELAPSED.of(trade, default=past * (trade.maturity / len(fixing_dates(trade))))


def swap_years(trade: Terms) -> float:
    """Return what the sum of the squared returns is divided by."""
    if per_year := ANNUALISATION.of(trade, default=0):
        return past_years(trade) + len(fixing_dates(trade)) / per_year
    return past_years(trade) + trade.maturity - start_of(trade)


def _mark(trade: Terms, *, on_volatility: bool) -> tuple[float, float] | None:
    if not (per_point := VEGA_NOTIONAL.of(trade, default=0.0)):
        return None
    weight, strike = 100 * per_point, _STRIKE_VOL.of(trade)
    return (weight, strike) if on_volatility else (weight / (2 * strike), strike**2)


def _check_swap_strike(trade: Terms) -> None:
    strike, cap = _STRIKE_VOL.of(trade, default=0.0), CAP.of(trade, default=math.inf)
    if not strike and (cap < math.inf or VEGA_NOTIONAL.of(trade, default=0.0)):
        raise InputError("strike: missing. Give the swap's strike as a vol, such as 0.2 or 20%.")
    if strike > _MAX_STRIKE_VOL:
        raise InputError(f"strike: {strike:g} is not a vol. Write 20% or 0.2 for 20 vol points.")
    if cap < 1:
        raise InputError(f"cap: {cap:g} is under 1. Give a multiple of the strike, such as 2.5.")
    if strike and trade.notional is not None:
        raise InputError(
            "notional: the size of a swap with a strike is its `vega_notional`, the amount for one "
            "vol point. Give that in its place."
        )


def _check_swap(trade: Terms) -> None:
    if is_sampled(trade):
        check_start(trade, *_SWAP_STATE)
    if trade.start and trade.dates and trade.dates[0] == trade.start:
        raise InputError("dates, start: the first return runs from the start. List later dates.")
    if ANNUALISATION.of(trade, default=0):
        check_past(trade, _ACCRUED_SQUARES)
    elif not ELAPSED.of(trade, default=0.0):
        check_past(trade, _ACCRUED_SQUARES)
        if PAST_FIXINGS.of(trade, default=0) and (trade.dates or getattr(trade, ELAPSED.name) == 0):
            raise InputError(
                "elapsed: give the years since it began. Only equally spaced `fixings` show how "
                "long its past_fixings took."
            )
    elif getattr(trade, _ACCRUED_SQUARES.name) is None:
        raise InputError("accrued: missing. Give the sum of the squared log returns so far.")
    if trade.dates and trade.dates[-1] <= trade.maturity - _DAY + 1e-9:
        raise InputError(
            f"dates, maturity: the returns end at {trade.dates[-1]:g}, so they cannot be a rate "
            f"over {trade.maturity:g} years. Give the last date as the maturity: the price is "
            "not discounted."
        )


def _swap_warning(trade: Terms) -> str | None:
    if (cap := CAP.of(trade, default=0.0)) > _MAX_CAP:
        return f"the cap is {cap:g} times the strike. It is a multiple, not a vol."
    if trade.strike and trade.strike < _LIKELY_VOLS[0]:
        return f"the strike is a vol of {trade.strike:.2%}. It is not a variance."
    if accrued := _ACCRUED_SQUARES.of(trade, default=0.0):
        vol = math.sqrt(accrued / past_years(trade))
        if not _LIKELY_VOLS[0] <= vol <= _LIKELY_VOLS[1]:
            return (
                f"its past has a vol of {vol:.1%}. `accrued` is the sum of the squared log returns "
                "so far, not a rate per year."
            )
    return _warn_of_running_period(trade)


def is_sampled(trade: Terms) -> bool:
    return trade.fixings is not None or trade.dates is not None


def _check_variance_swap(trade: Terms) -> None:
    _check_swap(trade)
    if is_sampled(trade):
        return
    if any(term.of(trade, default=0) for term in _SWAP_STATE):
        raise InputError("fixings: missing. A swap that has begun needs the number still to come.")
    for term in (START, CAP, ANNUALISATION):
        if term.of(trade, default=0):
            raise InputError(f"fixings: missing. Give them for a swap with `{term.name}`.")


def _variance_swap_paths(trade: Terms) -> PathRule:
    if is_sampled(trade):
        return _swap_paths(trade, on_volatility=False)
    return MeanVariance(dates=(trade.maturity,))


VARIANCE_SWAP = Product(
    name="variance_swap",
    spellings=("var swap",),
    pays="`price` is the fair variance per year, undiscounted. With fixings, by mc only",
    optional=(FIXINGS, DATES, *_SWAP_TERMS),
    check=_check_swap_strike,
    check_times=_check_variance_swap,
    warning=_swap_warning,
    pde=lambda trade: [Leg(Claim("variance", trade.maturity))],
    paths=_variance_swap_paths,
    needs_paths=is_sampled,
    size="variance",
    mark=partial(_mark, on_volatility=False),
    min_price=0.0,
)


VOLATILITY_SWAP = Product(
    name="volatility_swap",
    spellings=("vol swap",),
    pays="`price` is the fair volatility of the log returns between fixings, undiscounted",
    required=(FIXINGS,),
    optional=(DATES, *_SWAP_TERMS),
    check=_check_swap_strike,
    check_times=_check_swap,
    warning=_swap_warning,
    paths=partial(_swap_paths, on_volatility=True),
    size="variance",
    mark=partial(_mark, on_volatility=True),
    min_price=0.0,
)
