"""How much of a trade is held, and which way."""

import re

from otlsv_cli.errors import InputError
from otlsv_cli.files.trades.names import letters

# Roles that are not terms, with their headings: together they stand for the notional.
SIZES = {
    "quantity": ("quantity", "qty", "units", "contracts", "lots", "numberofcontracts", "position"),
    "multiplier": ("multiplier", "contractmultiplier", "contractsize", "lotsize"),
}
_SIDES = dict.fromkeys(("buy", "b", "bought", "long", "l"), "buy")
_SIDES |= dict.fromkeys(("sell", "s", "sold", "short"), "sell")
_SCALED = re.compile(r"[(\[].*(\b(k|m|mm|mn|mio|mln|bn)\b|000|thousand|illion)", re.IGNORECASE)


def is_side(text: str) -> bool:
    return letters(text) in _SIDES


def parse_side(text: str) -> str:
    if not is_side(text):
        raise ValueError(f"{text[:40]!r} is not a side. Write buy or sell")
    return _SIDES[letters(text)]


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
