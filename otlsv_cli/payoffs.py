"""The public names with which a product is written. docs/guides/own-payoff.md describes them."""

from otlsv_cli.products.declaration import Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import (
    Path,
    Value,
    above,
    alive_before,
    clip,
    fewer_before,
    log,
    maximum,
    minimum,
    sqrt,
    sum_before,
)
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    LOWER,
    STRIKE,
    TYPE,
    UPPER,
    Term,
    Terms,
    fixing_dates,
    sign_of,
    start_of,
)
from otlsv_cli.products.trade import add_product

__all__ = [
    "DATES",
    "FIXINGS",
    "LOWER",
    "STRIKE",
    "TYPE",
    "UPPER",
    "Cashflows",
    "Path",
    "Product",
    "Term",
    "Terms",
    "Value",
    "above",
    "add_product",
    "alive_before",
    "clip",
    "fewer_before",
    "fixing_dates",
    "log",
    "maximum",
    "minimum",
    "sign_of",
    "sqrt",
    "start_of",
    "sum_before",
]
