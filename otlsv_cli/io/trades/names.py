"""What a name such as `KO`, `DNT` or `down and out call` says of a trade, however it is spelt."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import plain
from otlsv_cli.io.text import nearest
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.table import PRODUCTS
from otlsv_cli.products.terms import LOWER, UPPER
from otlsv_cli.products.trade import Trade, product_of

_TYPED = re.compile("(call|put)?(.*?)(?:barrier)?(call|put)?")
_INITIALS = re.compile("([cp])?([ud])a?([io])([cp])?")  # UO, DIP, CUO
_QUALIFIED = re.compile(
    "(e(?=r?k[io]$))?(r(?=k[io]$)|reverse)?(?:(up|down|double|single)(?:and)?)?(.*)"
)
_WORDS = {"u": "up", "d": "down", "c": "call", "p": "put"}
# Whether there is a lower barrier, and whether there is an upper one.
_BARRIERS_OF_SIDE = {"up": (False, True), "down": (True, False), "double": (True, True)}


def letters(text: str) -> str:
    """Return the text's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", plain(text).casefold())


def _key(spelling: str) -> str:
    return letters(spelling).removesuffix("option")


@lru_cache(maxsize=256)
def _keys(*spellings: str) -> frozenset[str]:
    return frozenset(map(_key, spellings))


def _named(key: str) -> Product | None:
    return next((p for p in PRODUCTS.values() if key in _keys(p.name, *p.spellings)), None)


def _double(key: str) -> Product | None:
    """Return the product of a name such as DNT or double knock-out."""
    product = _named(re.sub("^d(ouble)?", "", key)) if key.startswith("d") else None
    return product if product and {LOWER.name, UPPER.name} <= product.terms.keys() else None


def find_product(spelling: str) -> Product | None:
    key = _key(spelling)
    return _named(key) or _double(key)


def parse_product(spelling: str) -> Product:
    if product := find_product(spelling):
        return product
    guess = nearest(spelling[:40], list(PRODUCTS))
    cure = f"Did you mean {guess}? The products are" if guess else "Write one of"
    raise InputError(f"product: {spelling[:40]!r} is unknown. {cure} {', '.join(PRODUCTS)}.")


@dataclass(frozen=True)
class Description:
    """What some words say of a trade. A field is empty if they do not say."""

    product: Product | None = None
    type: str | None = None
    side: str | None = None  # up, down, double or single
    at_expiry: bool = False  # the barrier is watched only then
    reverse: bool = False  # the barrier lies where the option is in the money
    term: str | None = None  # one that the trade must give

    def is_true_of(self, trade: Trade) -> bool:
        product = product_of(trade)
        has = trade.lower is not None, trade.upper is not None
        fits_side = (
            sum(has) == 1
            if self.side == "single"
            else _BARRIERS_OF_SIDE.get(self.side or "", has) == has
        )
        # Books call a touch above the spot a call, and one below it a put.
        fits_type = self.type == trade.type if "type" in product.terms else has[self.type == "call"]
        return (
            (self.product is None or self.product is product)
            and fits_side
            and (not self.term or getattr(trade, self.term) is not None)
            and (fits_type or not self.type)
            and (not self.at_expiry or watches_only_expiry(trade))
            and (not self.reverse or _is_reverse(trade))
        )


_VARIANTS = {
    "decumulator|decu": Description(PRODUCTS["accumulator"], type="put"),
    "phoenix(autocall(able)?)?(note)?": Description(PRODUCTS["autocall"], term="coupon_barrier"),
    "pivotta?rf": Description(PRODUCTS["tarf"], type="call", term="pivot"),
    "e?kita?rf": Description(PRODUCTS["tarf"], term="knock_in"),
}


def describe(text: str) -> Description | None:
    """Return None unless every word is understood."""
    word = letters(text[:100]).removesuffix("option")
    if product := find_product(word):
        return Description(product, side="double" if _double(_key(word)) else None)
    if variant := next((v for name, v in _VARIANTS.items() if re.fullmatch(name, word)), None):
        return variant
    if (short := _INITIALS.fullmatch(word)) and not (short[1] and short[4]):
        kind = _WORDS.get(short[1] or short[4])
        return Description(find_product(f"k{short[3]}"), kind, _WORDS[short[2]])
    typed = _TYPED.fullmatch(word)
    assert typed is not None
    if typed[1] and typed[3]:
        return None
    kind = typed[1] or typed[3]
    if kind and typed[2]:
        rest = describe(typed[2])
        return replace(rest, type=kind) if rest and not rest.type else None
    parts = _QUALIFIED.fullmatch(typed[2])
    assert parts is not None
    at_expiry, reverse, side, name = parts.groups()
    product = find_product({"in": "ki", "out": "ko"}.get(name, name))
    if (name and not product) or not (kind or reverse or side or name):
        return None
    return Description(product, kind, side, bool(at_expiry), bool(reverse))


def watches_only_expiry(trade: Trade) -> bool:
    return getattr(trade, "monitoring", None) == 1 or trade.dates == (trade.maturity,)


def _is_reverse(trade: Trade) -> bool:
    if trade.strike is None:
        return True
    levels = (level for level in (trade.lower, trade.upper) if level is not None)
    return any((level > trade.strike) == (trade.type == "call") for level in levels)
