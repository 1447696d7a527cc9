"""The list of products, and every term that one of them has."""

from otlsv_cli.products import barriers, forward_strips, path_options, returns, structured, vanillas
from otlsv_cli.products.currencies import PAYOUT_CURRENCY
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.schedules import KNOCKED
from otlsv_cli.products.terms import DATING, PAYMENT_LAG, POSITION, SHARED, Term

# Messages, CSV columns and the manual keep this order.
PRODUCTS: dict[str, Product] = {
    product.name: product
    for product in (
        vanillas.EUROPEAN,
        vanillas.AMERICAN,
        vanillas.BERMUDAN,
        vanillas.DIGITAL,
        barriers.KNOCK_OUT,
        barriers.KNOCK_IN,
        barriers.ONE_TOUCH,
        barriers.NO_TOUCH,
        path_options.ASIAN,
        path_options.FORWARD_START,
        returns.VARIANCE_SWAP,
        structured.AUTOCALL,
        returns.VOLATILITY_SWAP,
        path_options.LOOKBACK,
        returns.CLIQUET,
        forward_strips.TARF,
        vanillas.FORWARD,
        barriers.KIKO,
        forward_strips.ACCUMULATOR,
    )
}


def _all_terms() -> dict[str, Term]:
    """Products that have a term of the same name share its flag and its column."""
    terms = {term.name: term for term in SHARED}
    for product in PRODUCTS.values():
        for term in product.terms.values():
            if term not in (*DATING, PAYMENT_LAG):
                terms.setdefault(term.name, term)
    return terms | {term.name: term for term in (*DATING, PAYMENT_LAG)}


BUILT_IN = dict(PRODUCTS)
TERMS = _all_terms()  # `add_product` extends this and PRODUCTS, so read them only when needed
QUOTED = {name: product for name, product in PRODUCTS.items() if product.quoted_against}
QUOTED_TERMS = [
    term
    for term in TERMS.values()
    if term not in (*POSITION, *DATING, KNOCKED, PAYOUT_CURRENCY)
    and any(term.name in p.terms for p in QUOTED.values())
]
