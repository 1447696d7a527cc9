"""What texts other than headings say of the quotes: titles, sheets' names and contract symbols."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, date, time
from typing import NamedTuple

from otlsv_cli.dates.maturities import parse_tenor
from otlsv_cli.dates.timestamps import Timestamp, find_dates, parse_timestamp
from otlsv_cli.io.tables.cells import is_number, is_type, plain
from otlsv_cli.io.tables.table import Row

_EXPIRY = re.compile(r"(expir|exp\b|maturity)[^\d,;]{0,25}$", re.IGNORECASE)
_SAVED = re.compile(r"export|generat|print|creat|download|saved", re.IGNORECASE)
_SPOT = re.compile(
    r"(?:^|\t)(?:spot(?: price)?|last|(?:underlying|index) (?:price|level))[\t :=]+([^\t]+)",
    re.IGNORECASE,
)
_OTHER_EVENT = re.compile(r"\bdiv|ex.?date|earnings", re.IGNORECASE)
_ANONYMOUS = re.compile(
    r"(sheet|tab|table|tabelle|feuil|feuille|hoja|foglio|planilha|blad|page|worksheet|expiry|"
    r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)?[\d\W]*",
    re.IGNORECASE,
)
_NAMED_UNDERLYING = re.compile(r"[\^$.]?[A-Z][A-Z0-9.]* \(.+\)")  # SPX (S&P 500 INDEX)

# SPXW190510C00800000, with the strike in thousandths; brokers shorten it to .SPXW190510C800
_OCC = re.compile(r"(?:O:|[.-])?([A-Z][A-Z0-9.]{0,5}?) *(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)")
# SPXW1128A1075-E: year, day, and a month that is A to L for calls and M to X for puts
_CBOE = re.compile(r"(?:.*\()?([A-Z][A-Z0-9]{0,5}?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)?")
# BTC-16JAN26-82000-C, or XRP_USDC-9JAN26-0d625-P
_DERIBIT = re.compile(r"([A-Z_]+)(?:-USD)?-(\d{1,2}[A-Z]{3}\d\d|\d{6})-(\d+(?:[D.]\d+)?)-([CP])")
_CRYPTO_EXPIRY = time(8, tzinfo=UTC)
# Only for these: elsewhere a further letter may be another company, as in AA and AAP.
_INDEX_SERIES = re.compile(r"(SPX|NDX|RUT|VIX|XSP|DJX|OEX|XEO)(W|PM|P|Q|AM)")


class Titles(NamedTuple):
    """What the rows above a header say, as it is written. A text is empty if they do not say it."""

    dates: Sequence[str]  # that may be the valuation date
    expiry: str
    spot: str
    spot_line: int


def read_titles(rows: Sequence[Row]) -> Titles:
    dates, expiries, spots = list[str](), list[str](), []
    saved = list[str]()  # when the file was made, which counts only if no other date is given
    for line, cells in _with_their_names(rows):
        text = plain("\t".join(cells))[:500]
        prose = text.replace("\t", ", ")  # a comma in a date may have split it
        for day in find_dates(prose):
            before = prose[: prose.index(day)].rstrip(", ")
            if _OTHER_EVENT.search(before.rpartition(",")[2]):
                continue
            kind = expiries if _EXPIRY.search(before) else saved if _SAVED.search(before) else dates
            kind.append(day)
        if (found := _SPOT.search(text)) and is_number(found[1]):
            spots.append((found[1], line))
        elif len(cells) > 1 and _NAMED_UNDERLYING.fullmatch(cells[0]) and is_number(cells[1]):
            spots.append((cells[1], line))
    expiry = expiries[0] if len(expiries) == 1 else ""
    return Titles(dates or saved, expiry, *(spots[0] if len(spots) == 1 else ("", 0)))


def _with_their_names(rows: Sequence[Row]) -> Iterator[Row]:
    """Put each name before its value, where a row of names stands over a row of values."""
    for above, row in zip([None, *rows], rows, strict=False):
        names = above.cells if above and len(above.cells) == len(row.cells) else ()
        if _are_names(names) and _are_values(row.cells):
            pairs = (pair for pair in zip(names, row.cells, strict=True) if pair[1])
            row = Row(row.line, tuple(cell for pair in pairs for cell in pair))
        yield row


def _are_names(cells: Sequence[str]) -> bool:
    return sum(map(bool, cells)) > 1 and not any(is_number(c) or find_dates(c) for c in cells)


def _are_values(cells: Sequence[str]) -> bool:
    """Unlike `Spot, 5000`, they bring no names of their own."""
    filled = [cell for cell in cells if cell]
    return bool(filled) and (not filled[0][0].isalpha() or filled[0].upper() == "N/A")


def is_anonymous(sheet: str) -> bool:
    """Whether a sheet's name, such as Sheet2, cannot be that of an underlying."""
    return _ANONYMOUS.fullmatch(sheet) is not None and not sheet.isdecimal()


class SheetName(NamedTuple):
    maturity: str
    type: str
    rest: str  # the same for sheets that are parts of one surface


def read_sheet_name(name: str | None) -> SheetName:
    text = plain(name or "").replace("_", " ")
    found = find_dates(text)[:1]
    words = (text.replace(found[0], " ") if found else text).split()
    tenors = [word for word in words if word[0].isdigit() and parse_tenor(word)]
    types = [word for word in words if len(word) > 2 and is_type(word)]
    rest = " ".join(word for word in words if word not in (*tenors, *types))
    return SheetName(next(iter(found + tenors), ""), types[0] if len(types) == 1 else "", rest)


class Contract(NamedTuple):
    """What a contract's symbol says of it."""

    root: str
    expiry: Timestamp
    is_call: bool
    strike: float
    is_crypto: bool = False


def parse_symbol(text: str) -> Contract:
    symbol = plain(text[:80]).upper()
    try:
        if found := _OCC.fullmatch(symbol):
            root, year, month, day, kind, strike = found.groups()
            expiry = Timestamp(date(2000 + int(year), int(month), int(day)))
            scale = 1000 if len(strike) == 8 and "." not in strike else 1
            return Contract(root, expiry, kind == "C", float(strike) / scale)
        if found := _DERIBIT.fullmatch(symbol):
            root, day, strike, kind = found.groups()
            day = f"20{day}" if day.isdigit() else day
            expiry = Timestamp(parse_timestamp(day).day, _CRYPTO_EXPIRY)
            return Contract(root, expiry, kind == "C", float(strike.replace("D", ".")), True)
        if found := _CBOE.fullmatch(symbol):
            root, year, day, letter, strike = found.groups()
            is_put, months = divmod(ord(letter) - ord("A"), 12)
            expiry = Timestamp(date(2000 + int(year), months + 1, int(day)))
            return Contract(root, expiry, not is_put, float(strike))
    except ValueError:
        pass
    raise ValueError(
        f"{text[:40]!r} is not a contract symbol. "
        "Write one like SPX270618C05000000 or BTC-25JUN27-90000-C"
    )


def is_symbol(text: str) -> bool:
    try:
        parse_symbol(text)
    except ValueError:
        return False
    return True


def underlying_of(root: str) -> str:
    """Return SPX for ^SPX and for its weekly series, SPXW."""
    root = plain(root).upper().strip("^$.")
    return found[1] if (found := _INDEX_SERIES.fullmatch(root)) else root
