"""Calls and puts with European, American or Bermudan exercise, digitals and forwards."""

from dataclasses import replace

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.currencies import PAYOUT_CURRENCY, pays_foreign
from otlsv_cli.products.declaration import Claim, Exercise, Leg, Product
from otlsv_cli.products.paths import AverageOption, Cashflows
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    PAYMENT,
    STRIKE,
    TYPE,
    Terms,
    fixing_dates,
    sign_of,
)

_LOW_STRIKE = 1e-6  # as a share of the strike: a call struck there is never out of the money


def _option(trade: Terms) -> Claim:
    return Claim("option", trade.maturity, STRIKE.of(trade), sign_of(trade))


def _option_paths(trade: Terms) -> AverageOption:
    return AverageOption(dates=(trade.maturity,), strike=STRIKE.of(trade), sign=sign_of(trade))


EUROPEAN = Product(
    name="european",
    spellings=("vanilla",),
    pays="A call or put",
    required=(TYPE, STRIKE),
    optional=(PAYMENT,),
    pde=lambda trade: [Leg(_option(trade))],
    paths=_option_paths,
    size="option",
    min_price=0.0,
    has_implied_vol=True,
)


AMERICAN = Product(
    name="american",
    pays="A call or put, exercised at any time",
    required=(TYPE, STRIKE),
    pde=lambda trade: [Leg(replace(_option(trade), american=True))],
    size="option",
    min_price=0.0,
)


def _digital_legs(trade: Terms) -> list[Leg]:
    option = _option(trade)
    digital = replace(option, payoff="digital")
    if pays_foreign(trade):  # the spot is the strike, plus a call's gain or less a put's
        return [Leg(digital, option.strike), Leg(option, option.sign)]
    return [Leg(digital)]


DIGITAL = Product(
    name="digital",
    spellings=("binary", "cash or nothing"),
    pays="1 at maturity, if in the money",
    required=(TYPE, STRIKE),
    optional=(PAYMENT, PAYOUT_CURRENCY),
    pde=_digital_legs,
    paths=lambda trade: replace(_option_paths(trade), digital=True, foreign=pays_foreign(trade)),
    size="payout",
    min_price=0.0,
)


def _forward_legs(trade: Terms) -> list[Leg]:
    """A call less a put would add up their errors, which in fact cancel."""
    low, end = _LOW_STRIKE * STRIKE.of(trade), trade.maturity
    return [Leg(Claim("option", end, low)), Leg(Claim("cash", end), low - STRIKE.of(trade))]


def _forward_paths(trade: Terms) -> Cashflows:
    strike, end = STRIKE.of(trade), trade.maturity
    return Cashflows(dates=(end,), payoff=lambda path: path.pay(path.spots[0] - strike, at=end))


FORWARD = Product(
    name="forward",
    spellings=("fwd", "outright", "FX forward"),
    pays="The spot less `strike`, at maturity",
    required=(STRIKE,),
    optional=(PAYMENT,),
    pde=_forward_legs,
    paths=_forward_paths,
    size="option",
)


def _check_bermudan(trade: Terms) -> None:
    last = fixing_dates(trade)[-1]
    if last < trade.maturity - SAME_TIME:
        raise InputError(
            f"dates, maturity: the last exercise, at {last:.10g}, is before the maturity, "
            f"{trade.maturity:.10g}. Add the maturity to the dates, or make it the last of them."
        )


def _bermudan_legs(trade: Terms) -> list[Leg]:
    early = tuple(Exercise(time) for time in fixing_dates(trade)[:-1])
    return [Leg(replace(_option(trade), conditions=early))]


BERMUDAN = Product(
    name="bermudan",
    spellings=("bermuda",),
    pays="A call or put, exercised on any fixing",
    required=(TYPE, STRIKE, FIXINGS),
    optional=(DATES,),
    check_times=_check_bermudan,
    pde=_bermudan_legs,
    size="option",
    min_price=0.0,
)
