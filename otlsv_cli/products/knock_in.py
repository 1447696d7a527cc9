"""A call or put that a barrier brings to life."""

from functools import partial

from otlsv_cli.products.barriers import barrier_legs, barrier_paths, check_never_paid_at_hit
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import PAY, REBATE, WATCH_TERMS
from otlsv_cli.products.terms import LOWER, PAYMENT, STRIKE, TYPE, UPPER

PRODUCT = Product(
    name="knock_in",
    spellings=("KI",),
    pays="The call or put, if a barrier is touched; else any rebate",
    required=(TYPE, STRIKE),
    optional=(LOWER, UPPER, PAYMENT, REBATE, PAY, *WATCH_TERMS),
    check=check_never_paid_at_hit,
    pde=partial(barrier_legs, knocks_in=True),
    paths=partial(barrier_paths, knocks_in=True),
    size="option",
    least_price=0.0,
    quoted_against="vanilla",
)
