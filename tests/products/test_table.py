"""The declarations agree with each other, and the manual with them."""

from dataclasses import fields
from importlib import import_module
from pkgutil import iter_modules

from otlsv_cli import Trade, products
from otlsv_cli.io.trades.names import find_product
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.table import PRODUCTS, TERMS


def code(words):
    return ", ".join(f"`{word}`" for word in words)


def row(product):
    terms = [code(term.name for term in product.required)]
    if product.optional:
        terms.append(f"optionally {code(term.name for term in product.optional)}")
    cells = code([product.name]), code(product.spellings), "; ".join(filter(None, terms))
    cells += product.pays, ", ".join(product.engines)
    return f"| {' | '.join(cells)} |".replace("|  |", "| |")


def test_the_manuals_table_is_what_the_declarations_give(repository):
    manual = (repository / "docs/reference/products.md").read_text(encoding="utf-8")
    header = "| `product` | also written | other terms | pays | engines, default first |"
    rows = "\n".join([header, "|---|---|---|---|---|", *map(row, PRODUCTS.values())])
    assert f"\n{rows}\n\n" in manual, f"docs/reference/products.md needs this table:\n\n{rows}"


def test_every_declared_product_is_listed():
    modules = [
        import_module(f"{products.__name__}.{m.name}") for m in iter_modules(products.__path__)
    ]
    declared = {p.name for m in modules for p in vars(m).values() if isinstance(p, Product)}
    assert declared == set(PRODUCTS)


def test_no_two_products_share_a_spelling():
    for product in PRODUCTS.values():
        for spelling in (product.name, *product.spellings):
            assert find_product(spelling) is product


def test_terms_of_one_name_can_share_a_flag_and_a_column():
    for product in PRODUCTS.values():
        for name, term in product.terms.items():
            shared = TERMS[name]
            assert (term.format, term.words, term.headings) == (
                shared.format,
                shared.words,
                shared.headings,
            )


def test_the_released_fields_of_a_trade_keep_their_places():
    released = "product maturity strike type lower upper start fixings id"
    assert " ".join(field.name for field in fields(Trade)).startswith(released)
