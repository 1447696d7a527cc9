"""A bet that the spot reaches a barrier."""

from functools import partial

from otlsv_cli.products.parts.barriers import barrier_legs, barrier_paths, check_barriers
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.terms import LOWER, PAYMENT, UPPER
from otlsv_cli.products.parts.watch import PAY, WATCH_TERMS

PRODUCT = Product(
    name="one_touch",
    spellings=("OT",),
    pays="1 at maturity, if a barrier is touched",
    optional=(LOWER, UPPER, PAYMENT, PAY, *WATCH_TERMS),
    check=check_barriers,
    pde=partial(barrier_legs, knocks_in=True),
    paths=partial(barrier_paths, knocks_in=True),
    size="payout",
    least_price=0.0,
    quoted_against="payout",
)
