"""A call or put that a barrier ends."""

from functools import partial

from otlsv_cli.products.barriers import barrier_legs, barrier_paths, check_barriers
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import PAY, REBATE, WATCH_TERMS
from otlsv_cli.products.terms import LOWER, PAYMENT, STRIKE, TYPE, UPPER, Terms


def _unstated_pay(trade: Terms) -> str | None:
    if REBATE.of(trade, default=0.0) and getattr(trade, PAY.name) is None:
        return (
            "the rebate is taken to be paid at maturity, but many are paid at the hit. "
            "Give `pay` as maturity or hit."
        )
    return None


PRODUCT = Product(
    name="knock_out",
    spellings=("KO",),
    pays="The call or put, if no barrier is touched; else any rebate",
    required=(TYPE, STRIKE),
    optional=(LOWER, UPPER, PAYMENT, REBATE, PAY, *WATCH_TERMS),
    check=check_barriers,
    warning=_unstated_pay,
    pde=partial(barrier_legs, knocks_in=False),
    paths=partial(barrier_paths, knocks_in=False),
    size="option",
    least_price=0.0,
    quoted_against="vanilla",
)
