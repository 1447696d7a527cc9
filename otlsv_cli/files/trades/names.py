"""Products by their names, however those are spelt."""

import re

from otlsv_cli.errors import InputError
from otlsv_cli.files.tables.cells import plain
from otlsv_cli.files.text import nearest
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.terms import LOWER, UPPER
from otlsv_cli.products.table import PRODUCTS


def letters(text: str) -> str:
    return re.sub(r"[\W_]", "", plain(text).casefold())


def _key(spelling: str) -> str:
    return letters(spelling).removesuffix("option")


_SPELLINGS = {
    _key(spelling): product
    for product in PRODUCTS.values()
    for spelling in (product.name, *product.spellings)
}
_BARRIERS = (LOWER.name, UPPER.name)
_DOUBLES = {  # such as DNT and double knock-out
    prefix + spelling: product
    for spelling, product in _SPELLINGS.items()
    if all(name in product.terms for name in _BARRIERS)
    for prefix in ("double", "d")
}


def find_product(spelling: str) -> Product | None:
    key = _key(spelling)
    return _SPELLINGS.get(key) or _DOUBLES.get(key)


def is_double(spelling: str) -> bool:
    return _key(spelling) in _DOUBLES


def parse_product(spelling: str) -> Product:
    if product := find_product(spelling):
        return product
    guess = nearest(spelling[:40], list(PRODUCTS))
    cure = f"Did you mean {guess}? The products are" if guess else "Write one of"
    raise InputError(f"product: {spelling[:40]!r} is unknown. {cure} {', '.join(PRODUCTS)}.")
