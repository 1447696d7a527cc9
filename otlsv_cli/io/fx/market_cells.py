"""Finding the cells of an FX table that hold its spot, forwards and rates.

They may be in columns beside the smiles, in rows among them, or in a title.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from otlsv_cli.io.fx.entries import Entry, SmileTable
from otlsv_cli.io.fx.labels import MAX_NAME_LENGTH, Rows, is_ignored, split_side
from otlsv_cli.io.tables.cells import has_percent, is_blank, is_number, plain
from otlsv_cli.market.fx_delta import CURRENCIES, PAIR

Quantity = Literal["spot", "forward", "points", "rate"]

_FORWARD = "(?:fwds?|forwards?)"
_KINDS: dict[Quantity, re.Pattern[str]] = {
    "spot": re.compile("(fx|ref)?spot(rate|price|ref|reference|fx)?|s0"),
    "forward": re.compile(f"(fx)?({_FORWARD}|outright|outright{_FORWARD})(rate|price|outright)?"),
    "points": re.compile(f"(fx)?({_FORWARD}|swap)?(points|pts|pips)(pips)?"),
}
_CURRENCY_WORDS = {
    "domestic": "domestic|dom|ccy2|d",
    "foreign": "foreign|for|fgn|ccy1|f",
    **{code: code.lower() for code in CURRENCIES},
}
_RATE = "(?:interest|zero|deposit|depos?|dep|continuous|cont|cc|rates?|yield|ir|r)"
_RATES = {  # not compiled: there is one for each currency, and a file names two
    whose: f"{_RATE}+(?:{words}){_RATE}*|(?:{words}){_RATE}+"
    for whose, words in _CURRENCY_WORDS.items()
}
# Not a part of a date, a tenor or a bid and ask.
_NUMBER_IN_TEXT = re.compile(r"(?<![\w./:+-])[-+]?\d+(?:[.,]\d+)*(?: ?%)?(?![\w/:%-]|[.,]\d| ?/)")
_MAX_NAME_WORDS = 4  # before a number in a title


@dataclass(frozen=True)
class Meaning:
    kind: Quantity
    whose: str = ""  # of a rate: domestic, foreign or a currency's code

    def is_of(self, pair: str) -> bool:
        return self.whose not in CURRENCIES or self.whose in (pair[:3], pair[3:])


@dataclass(frozen=True)
class MarketCell:
    meaning: Meaning
    entry: Entry  # its tenor is empty if it holds for all


def meaning_of(name: str) -> Meaning | None:
    """Return what a heading such as `Spot`, `Fwd pts bid`, `r_dom` or `USD depo (%)` stands for."""
    if len(name) > MAX_NAME_LENGTH or is_ignored(name):
        return None
    rest, side = split_side(PAIR.sub(" ", plain(name)))
    letters = re.sub(r"percent|pct|[\W_]", "", rest)
    if side == "spread":
        return None
    for kind, pattern in _KINDS.items():
        if pattern.fullmatch(letters):
            return Meaning(kind)
    named = (
        whose for whose in _RATES if whose not in CURRENCIES or _CURRENCY_WORDS[whose] in letters
    )
    whose = next((whose for whose in named if re.fullmatch(_RATES[whose], letters)), None)
    return Meaning("rate", whose) if whose else None


def without_market_rows(found: SmileTable) -> SmileTable:
    """Take out of the quotes the rows that have `Spot` or the like for a tenor or a delta."""
    titles = {tenor for tenor in {e.tenor for e in found.entries} if _tenorless_meaning(tenor)}
    entries = [entry for entry in found.entries if entry.tenor not in titles]
    named = [entry for entry in entries if entry.label is None and meaning_of(entry.name)]
    others = (entry for entry in (*found.others, *named) if entry.tenor not in titles)
    return replace(found, entries=tuple(e for e in entries if e not in named), others=tuple(others))


def find_market_cells(rows: Rows, found: SmileTable) -> list[MarketCell]:
    meanings = {name: meaning_of(name) for name in {cell.name for cell in found.others}}
    top = 0
    if found.is_transposed and found.entries:  # a row above the tenors is a title
        at, tenor = found.entries[0].column, found.entries[0].tenor
        tops = (i for i, row in enumerate(rows) if tenor in map(str.strip, row[at : at + 1]))
        top = next(tops, 0)
    cells = [
        MarketCell(meaning, cell)
        for cell in found.others
        if (meaning := meanings[cell.name]) and cell.row >= top and not is_blank(cell.text)
    ]
    taken = {cell.row for cell in (*found.entries, *(cell.entry for cell in cells))}
    for index, row in enumerate(rows):
        if index not in taken:
            below = () if index + 1 in taken or index + 1 == len(rows) else rows[index + 1]
            cells += _in_title(index, row, below)
    return cells


def _tenorless_meaning(name: str) -> Meaning | None:
    """Return the meaning of a name whose one number can hold for every tenor."""
    meaning = meaning_of(name)
    return meaning if meaning and meaning.kind in ("spot", "rate") else None


def _in_title(index: int, row: Sequence[str], below: Sequence[str]) -> Iterator[MarketCell]:
    """Read a name with its number in the next cell, in the cell below, or in the same text."""
    for column, cell in enumerate(row):
        pairs = list(_named_numbers(plain(cell)))
        beside = (*row[column + 1 : column + 2], *below[column : column + 1])
        pairs += [(cell, text) for text in beside if is_number(text)][:1]
        for name, text in pairs:
            if meaning := _tenorless_meaning(name):
                name = name.strip(" :=")
                yield MarketCell(
                    meaning, Entry(index, column, "", name, None, split_side(name)[1], text)
                )


def _named_numbers(text: str) -> Iterator[tuple[str, str]]:
    """Yield each name and number in a title such as `EURUSD, spot 1.10, USD rate 4%`."""
    text = re.sub(r"(?<=[^\d\s])[:=]", " ", text[:1000])
    for number in _NUMBER_IN_TEXT.finditer(text):
        words = re.split(r"[,;|]", text[: number.start()])[-1].split()[-_MAX_NAME_WORDS:]
        names = (" ".join(words[start:]) for start in range(len(words)))
        name = next(filter(_tenorless_meaning, names), None)
        # `spot 2 July` and `spot 0.5% higher` give no spot.
        is_move = has_percent(number[0]) and name and meaning_of(name) == Meaning("spot")
        if name and is_number(number[0]) and not (number[0].isdigit() or is_move):
            yield name, number[0]
