"""A bet that the spot reaches no barrier."""

from functools import partial

from otlsv_cli.products.barriers import barrier_legs, barrier_paths, check_never_paid_at_hit
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import PAY, WATCH_TERMS
from otlsv_cli.products.terms import LOWER, PAYMENT, UPPER

PRODUCT = Product(
    name="no_touch",
    spellings=("NT",),
    pays="1 at maturity, if no barrier is touched",
    optional=(LOWER, UPPER, PAYMENT, PAY, *WATCH_TERMS),
    check=check_never_paid_at_hit,
    pde=partial(barrier_legs, knocks_in=False),
    paths=partial(barrier_paths, knocks_in=False),
    size="payout",
    least_price=0.0,
    quoted_against="payout",
)
