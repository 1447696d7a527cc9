"""What a quote file's heading may say besides its name. With anything more, it is not read."""

from collections.abc import Sequence

from otlsv_cli.dates.timestamps import is_date
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.tables.cells import is_number, plain
from otlsv_cli.io.tables.headings import TIME_UNITS, Heading

_LEVEL = ("currency", "coin", "level", "per_unit")
_RATIO = ("percent", "decimal", "per_annum")
_SOURCES = ("mid", "last", "close", "settle", "settlement", "market")
# By role: the qualifiers that are honoured, the other words that change nothing, and the key by
# which the user states the unit instead. The cells of any other role show what they mean.
_ALLOWED: dict[tuple[str, ...], tuple[tuple[str, ...], tuple[str, ...], str]] = {
    ("maturity", "term"): ((*TIME_UNITS, "date_format", "count"), (), "maturity_unit"),
    ("strike",): ((*_LEVEL, "percent", "decimal"), ("spot", "of spot", "k s"), "strike_unit"),
    ("price", "last", "bid", "ask"): (_LEVEL, _SOURCES, "price_scale"),
    ("implied_vol", "bid_vol", "ask_vol"): (_RATIO, (*_SOURCES, "black", "bs"), ""),
    ("spot", "forward", "underlying_price"): (_LEVEL, _SOURCES, ""),
    ("underlying_bid", "underlying_ask"): (_LEVEL, (), ""),
    ("rate", "dividend"): ((*_RATIO, "basis_points", "currency"), ("continuous",), ""),
}


def unknown_words(heading: Heading, options: QuotesSection, sample: Sequence[str] = ()) -> str:
    """Return the words that may change the meaning of the numbers under a heading."""
    for roles, (honoured, harmless, key) in _ALLOWED.items():
        if heading.may_be(*roles) and (words := heading.left_over(*honoured)):
            is_text = "maturity" in roles and sample and not any(map(is_number, sample))
            return "" if is_text or words in harmless or getattr(options, key, None) else words
    return ""


def with_units(heading: Heading, cells: list[str], options: QuotesSection) -> list[str]:
    """Write into each time what only its heading says: that it counts weeks, or its zone."""
    if heading.unit == "weeks" and not options.maturity_unit:
        return [f"{plain(cell)}w" if is_number(cell) else cell for cell in cells]
    if not (zone := heading.rest.upper()):
        return cells
    zoned = {cell: f"{cell} {zone}" for cell in set(cells) if ":" in cell}
    known = {cell: text for cell, text in zoned.items() if is_date(plain(text))}
    return [known.get(cell, cell) for cell in cells]
