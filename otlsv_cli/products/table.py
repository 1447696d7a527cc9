"""The products, and every term that one of them has. Nothing here imports NumPy."""

from importlib import import_module

from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import KNOCKED
from otlsv_cli.products.terms import POSITION, SHARED, Term

# Each is a file in this folder that declares a PRODUCT. Messages and the manual keep this order.
_FILES = (
    "european",
    "american",
    "bermudan",
    "digital",
    "knock_out",
    "knock_in",
    "one_touch",
    "no_touch",
    "asian",
    "forward_start",
    "variance_swap",
    "autocall",
    "volatility_swap",
    "lookback",
    "cliquet",
    "tarf",
)

PRODUCTS: dict[str, Product] = {
    product.name: product
    for product in (import_module(f"otlsv_cli.products.{file}").PRODUCT for file in _FILES)
}


def _all_terms() -> dict[str, Term]:
    """Products that have a term of the same name share its flag and its column."""
    terms = {term.name: term for term in SHARED}
    for product in PRODUCTS.values():
        for term in product.terms.values():
            terms.setdefault(term.name, term)
    return terms


TERMS = _all_terms()
QUOTED = {name: product for name, product in PRODUCTS.items() if product.quoted_against}
QUOTED_TERMS = [
    term
    for term in TERMS.values()
    if term not in (*POSITION, KNOCKED) and any(term.name in p.terms for p in QUOTED.values())
]
