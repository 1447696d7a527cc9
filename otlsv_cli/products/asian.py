"""A call or put on the arithmetic mean of the spot."""

from otlsv_cli.products.declaration import Product
from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.paths import Cashflows, PathRule, Struck
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    PAST_FIXINGS,
    PAYMENT,
    STRIKE,
    TYPE,
    Term,
    Terms,
    check_past,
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
_LIKELY_RATIO = 3.0  # of the past's mean to the strike, either way


def _warning(trade: Terms) -> str | None:
    if PAST_FIXINGS.of(trade, default=0):
        ratio = PAST_AVERAGE.of(trade) / STRIKE.of(trade)
        if not 1 / _LIKELY_RATIO < ratio < _LIKELY_RATIO:
            return f"past_average is {ratio:.3g} times the strike. It is a mean, not a sum."
    return None


def _paths(trade: Terms) -> PathRule:
    dates, strike, sign = fixing_dates(trade), STRIKE.of(trade), sign_of(trade)
    past = PAST_FIXINGS.of(trade, default=0)
    if not past and dates[-1] == trade.maturity:
        return Struck(dates=dates, strike=strike, sign=sign)
    count = past + len(dates)
    wanted = count * strike - past * PAST_AVERAGE.of(trade, default=0.0)  # of the sum to come

    def pay(spots: Floats) -> Floats:
        return np.asarray(np.maximum(sign * (spots.sum(axis=0) - wanted), 0.0) / count)

    def slopes(spots: Floats, discounts: Floats) -> Floats:
        return np.tile(sign * discounts[0] / count * (pay(spots) > 0), (len(spots), 1))

    return Cashflows(
        dates=dates,
        payments=(trade.maturity,),
        pay=pay,
        slopes=slopes,
        size=lambda forward, deviation: forward * deviation * len(dates) / count,
    )


PRODUCT = Product(
    name="asian",
    pays="A call or put on the mean of the fixings",
    required=(TYPE, STRIKE, FIXINGS),
    optional=(DATES, PAST_FIXINGS, PAST_AVERAGE, PAYMENT),
    check=lambda trade: check_past(trade, PAST_AVERAGE),
    warning=_warning,
    paths=_paths,
    size="option",
    least_price=0.0,
)
