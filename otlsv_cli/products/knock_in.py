"""A call or put that a barrier brings to life."""

from functools import partial

from otlsv_cli.products.parts.barriers import barrier_legs, barrier_paths, check_barriers
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.terms import LOWER, PAYMENT, STRIKE, TYPE, UPPER
from otlsv_cli.products.parts.watch import REBATE, WATCH_TERMS

PRODUCT = Product(
    name="knock_in",
    spellings=("KI",),
    pays="The call or put, if a barrier is touched",
    required=(TYPE, STRIKE),
    optional=(LOWER, UPPER, PAYMENT, REBATE, *WATCH_TERMS),
    check=check_barriers,
    pde=partial(barrier_legs, knocks_in=True),
    paths=partial(barrier_paths, knocks_in=True),
    size="option",
    least_price=0.0,
    quoted_against="vanilla",
)
