"""Products by their names, however those are spelt."""

import re
from dataclasses import dataclass, replace

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import plain
from otlsv_cli.io.text import nearest
from otlsv_cli.products.declaration import Product
from otlsv_cli.products.table import PRODUCTS
from otlsv_cli.products.terms import LOWER, UPPER
from otlsv_cli.products.trade import Trade, product_of

# MERGED files.trades.names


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


# MERGED files.trades.descriptions
# What words such as `down and out call`, `UO` or `EKO` say of a trade.

_TYPED = re.compile("(call|put)?(.*?)(?:barrier)?(call|put)?")
_INITIALS = re.compile("([cp])?([ud])a?([io])([cp])?")  # UO, DIP, CUO
_QUALIFIED = re.compile(
    "(e(?=r?k[io]$))?(r(?=k[io]$)|reverse)?(?:(up|down|double|single)(?:and)?)?(.*)"
)
_WORDS = {"u": "up", "d": "down", "c": "call", "p": "put"}
_SIDES = {"up": (False, True), "down": (True, False), "double": (True, True)}


@dataclass(frozen=True)
class Description:
    """A member is empty where the words leave it open."""

    product: Product | None = None
    type: str | None = None
    side: str | None = None  # up, down, double or single
    at_expiry: bool = False  # the barrier is watched only then
    reverse: bool = False  # the barrier lies where the option is in the money

    def is_true_of(self, trade: Trade) -> bool:
        product = product_of(trade)
        has = trade.lower is not None, trade.upper is not None
        fits_side = (
            sum(has) == 1 if self.side == "single" else _SIDES.get(self.side or "", has) == has
        )
        # Books call a touch above the spot a call, and one below it a put.
        fits_type = self.type == trade.type if "type" in product.terms else has[self.type == "call"]
        return (
            (self.product is None or self.product is product)
            and fits_side
            and (fits_type or not self.type)
            and (not self.at_expiry or watches_only_expiry(trade))
            and (not self.reverse or _is_reverse(trade))
        )


def describe(text: str) -> Description | None:
    """Return None unless every word is understood."""
    word = letters(text[:100]).removesuffix("option")
    if product := find_product(word):
        return Description(product, side="double" if is_double(word) else None)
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


# MERGED files.trades.position
# How much of a trade is held, and which way.

# Roles that are not terms, with their headings: together they stand for the notional.
SIZES = {
    "quantity": ("quantity", "qty", "units", "contracts", "lots", "numberofcontracts", "position"),
    "multiplier": ("multiplier", "contractmultiplier", "contractsize", "lotsize"),
}
_SIDES_POSITION = dict.fromkeys(("buy", "b", "bought", "long", "l"), "buy")
_SIDES_POSITION |= dict.fromkeys(("sell", "s", "sold", "short"), "sell")
_SCALED = re.compile(r"[(\[].*(\b(k|m|mm|mn|mio|mln|bn)\b|000|thousand|illion)", re.IGNORECASE)


def is_side(text: str) -> bool:
    return letters(text) in _SIDES_POSITION


def parse_side(text: str) -> str:
    if not is_side(text):
        raise ValueError(f"{text[:40]!r} is not a side. Write buy or sell")
    return _SIDES_POSITION[letters(text)]


def is_scaled(heading: str) -> bool:
    """Whether a heading says that its column is in thousands or millions."""
    return bool(_SCALED.search(heading[:100]))


def notional_of(
    notional: float | None, quantity: float | None, multiplier: float | None
) -> float | None:
    if multiplier is not None and multiplier <= 0:
        raise InputError(f"multiplier: {multiplier:g} is not above 0. Correct or clear it.")
    if quantity is None:
        if multiplier not in (None, 1):
            raise InputError("quantity: missing. Give one for the multiplier, or clear that.")
        return notional
    units = quantity * (multiplier or 1.0)
    if notional is not None and abs(notional - units) > 1e-9 * abs(units):
        raise InputError(
            f"notional, quantity: one says {notional:g} units and the other {units:g}. "
            "Keep the one that counts units of the underlying."
        )
    return units
