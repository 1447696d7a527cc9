"""The terms that a row states outside their own columns: in its product's name, or in words.

They only fill cells that are empty. Each source is then checked against the finished trade, so two
that contradict each other refuse the row.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from otlsv_cli.errors import InputError
from otlsv_cli.files.tables.cells import is_blank, is_number, is_type, parse_is_call, plain
from otlsv_cli.files.trades.agreement import AMERICAN, BERMUDAN, YES, names_a_touch
from otlsv_cli.files.trades.descriptions import Description, describe
from otlsv_cli.files.trades.names import letters, parse_product
from otlsv_cli.files.trades.variations import Variation
from otlsv_cli.products.parts.declaration import Product
from otlsv_cli.products.parts.schedules import AT_EXPIRY, per_year
from otlsv_cli.products.table import PRODUCTS

Cells = Mapping[str, str]  # by role; a column that the table lacks is absent

# Only these headings are read. The wider patterns of `variations` can refuse a row, and no more.
_KIND = re.compile("(barrier|knock|k[io])(type|kind|style|direction)|direction|updown|inout")
_STYLE = re.compile("(barrier|knock|k[io])(type|style|exercise)")
_LEVEL = re.compile("(barrier|knock(in|out)|k[io]|touch)(barrier)?(level|price|rate)?")
_OFTEN = "(monitoring|observation|obs)(frequency|freq|type|style)?|frequency|freq"
_WATCHED = re.compile(f"(barrier|k[io])?({_OFTEN})")
_FIXED = re.compile(f"{_OFTEN}|(fixing|averaging|sampling|reset|exercise|(auto)?call)freq(uency)?")
_AT_HIT = re.compile("(rebate)?(pa(y|id))?(at|on)(hit|touch)")
_AT_END = re.compile("(rebate)?pa(y|id)(at|on)(maturity|expiry)")
_WHEN = re.compile(
    "(pay(ment|out|off)?|rebate(pa(y|id))?)(at|on|when|timing)|rebate(pa(y|id)|type)"
)
_STATE = re.compile("(is|has|barrier|k[io])?(knocked(in|out)?|touched|breached|hit|status|state)")


class Extra(NamedTuple):
    """A cell that is not read as a term, but may vary the product."""

    heading: str
    variation: Variation
    text: str


def product_in(spelling: str | None, extras: Sequence[Extra]) -> tuple[Product, Description]:
    """Return the product. Books write many as a vanilla with an exercise or a barrier."""
    named = describe(spelling or "") or Description()
    word = re.sub("call|put|option", "", letters(spelling or ""))
    if named.product and word != "vanilla":
        return named.product, named
    if word in ("", "vanilla", "barrier") or named.side or named.reverse:
        named = Description(type=named.type, side=named.side, reverse=named.reverse)
        if product := next((k.product for k in _kinds(extras) if k.product), None):
            return product, named
    if word in ("", "vanilla") and (spelling is None or named.type or word):
        styles = [letters(extra.text) for extra in extras if extra.variation.name == "exercise"]
        for name, pattern in (("american", AMERICAN), ("bermudan", BERMUDAN)):
            if any(map(pattern.fullmatch, styles)):
                return parse_product(name), named
        return PRODUCTS["european"], named
    if word == "barrier":
        raise InputError("product: a barrier of which kind? Write knock_out or knock_in.")
    return parse_product(spelling or ""), named


def with_stated(
    cells: Cells, product: Product, named: Description, extras: Sequence[Extra]
) -> dict[str, str]:
    """Return the cells, with those that are empty filled from the rest of the row."""
    filled = dict(cells)

    def fill(role: str, text: str) -> None:
        known = filled.get(role, "")
        is_open = _is_empty(known) or (role == "monitoring" and letters(known) == "discrete")
        if role in product.terms and is_open:
            filled[role] = text

    kinds = [named, *_kinds(extras)]
    for kind in kinds:
        if kind.type:
            fill("type", kind.type)
        if kind.at_expiry:
            fill("monitoring", "european")
    for extra in extras:
        for role, text in _statements(extra):
            fill(role, text)
    levels = [e.text for e in extras if _LEVEL.fullmatch(letters(e.heading)) and is_number(e.text)]
    levels = [text for text in levels if re.search("[1-9]", text)]  # 0 says that there is none
    if levels and (side := _side_of_barrier(kinds, filled.get("type", ""), product)):
        fill(side, levels[0])
    return filled


def _is_empty(text: str) -> bool:
    return is_blank(plain(text)) and not text.startswith("#")


def _kinds(extras: Sequence[Extra]) -> list[Description]:
    found = (describe(extra.text) for extra in extras if _KIND.fullmatch(letters(extra.heading)))
    return [k for k in found if k and (k.product is None or "upper" in k.product.terms)]


def _statements(extra: Extra) -> Iterator[tuple[str, str]]:
    """Yield each role that the cell would fill, with its text. A product takes those it has."""
    heading, word = letters(extra.heading), letters(extra.text)
    is_periodic = per_year(word) is not None
    if _WATCHED.fullmatch(heading) and (is_periodic or "freq" not in heading):
        yield "monitoring", extra.text
    if _STYLE.fullmatch(heading) and (is_periodic or re.fullmatch(AT_EXPIRY, word)):
        yield "monitoring", extra.text
    if _FIXED.fullmatch(heading) and is_periodic:
        yield "fixings", extra.text
    if _WHEN.fullmatch(heading):
        yield "pay", extra.text
    if _AT_HIT.fullmatch(heading) and re.fullmatch(f"{YES}|1", word):
        yield "pay", "hit"
    if _AT_END.fullmatch(heading) and re.fullmatch("no?|f|false|0", word):
        yield "pay", "hit"
    if _STATE.fullmatch(heading) and names_a_touch(word):
        yield "knocked", "yes"


def _side_of_barrier(kinds: Sequence[Description], type_text: str, product: Product) -> str | None:
    """Today's spot does not tell it, since a barrier may have been passed."""
    if side := next((kind.side for kind in kinds if kind.side not in (None, "single")), None):
        return {"up": "upper", "down": "lower"}.get(side)
    if is_type(type_text) and ("type" not in product.terms or any(k.reverse for k in kinds)):
        return "upper" if parse_is_call(type_text) else "lower"
    return None
