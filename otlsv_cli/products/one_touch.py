"""A bet that the spot reaches a barrier."""

from functools import partial

from otlsv_cli.products.barriers import barrier_legs, barrier_paths, check_barriers
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import PAY, WATCH_TERMS, pays_at_hit
from otlsv_cli.products.terms import LOWER, PAYMENT, UPPER, Terms


def _unused_payment(trade: Terms) -> str | None:
    if pays_at_hit(trade) and PAYMENT.of(trade, default=0.0) > trade.maturity:
        return "one_touch is paid at the hit, so its later payment date changes nothing."
    return None


PRODUCT = Product(
    name="one_touch",
    spellings=("OT",),
    pays="1 at maturity or at the hit, if a barrier is touched",
    optional=(LOWER, UPPER, PAYMENT, PAY, *WATCH_TERMS),
    check=check_barriers,
    warning=_unused_payment,
    pde=partial(barrier_legs, knocks_in=True),
    paths=partial(barrier_paths, knocks_in=True),
    size="payout",
    least_price=0.0,
    quoted_against="payout",
)
