"""A call or put, exercised on any fixing."""

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Claim, Exercise, Leg, Product
from otlsv_cli.products.terms import DATES, FIXINGS, STRIKE, TYPE, Terms, fixing_dates, sign_of


def _check(trade: Terms) -> None:
    last = fixing_dates(trade)[-1]
    if last < trade.maturity - SAME_TIME:
        raise InputError(
            f"dates, maturity: the last exercise, at {last:.10g}, is before the maturity, "
            f"{trade.maturity:.10g}. Add the maturity to the dates, or make it the last of them."
        )


def _legs(trade: Terms) -> list[Leg]:
    early = tuple(Exercise(time) for time in fixing_dates(trade)[:-1])
    strike, sign = STRIKE.of(trade), sign_of(trade)
    return [Leg(Claim("option", trade.maturity, strike, sign, conditions=early))]


PRODUCT = Product(
    name="bermudan",
    spellings=("bermuda",),
    pays="A call or put, exercised on any fixing",
    required=(TYPE, STRIKE, FIXINGS),
    optional=(DATES,),
    check=_check,
    pde=_legs,
    size="option",
    least_price=0.0,
)
