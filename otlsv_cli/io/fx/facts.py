"""Finding what an FX table says of its market: in columns, in rows or in a title."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.errors import InputError
from otlsv_cli.io.fx.entries import Entry, Kind, Label, Rows, SmileTable, parse_label, split_side
from otlsv_cli.io.tables.cells import has_percent, is_blank, is_number, plain
from otlsv_cli.io.tables.headings import NAMES, parse_heading
from otlsv_cli.market.fx_delta import CURRENCIES, PAIR

# MERGED files.quotes.layouts.fx.foreign
# Labels that otlsv does not know: applying `quotes.fx.labels`, and asking for it.

IGNORE = "ignore"
MEANINGS = f"ATM, a delta such as 25RR, 25BF, 25C or 25P, bid, ask, mid, spread or {IGNORE}"

_FOREIGN_LETTER = re.compile(r"[^\W\d_a-z\N{GREEK SMALL LETTER DELTA}]", re.IGNORECASE)
_OTHER_HEADINGS = {name for names in NAMES.values() for name in names}
_MOST_NAMED = 20
# Not inside a Latin word or a number. Other scripts may put no space between words.
_EDGE = r"(?!(?<=[a-z])[a-z]|(?<=\d)\d)"


def translated(rows: Rows, labels: Mapping[str, str]) -> Rows:
    """Replace each label by its meaning, where it is a cell or a word of one."""
    meanings = {plain(label).lower(): meaning for label, meaning in labels.items()}
    if not meanings:
        return rows
    labelled = "|".join(map(re.escape, sorted(meanings, key=len, reverse=True)))
    words = re.compile(f"{_EDGE}(?:{labelled}){_EDGE}")

    def translate(cell: str) -> str:
        text = plain(cell).lower()
        if text in meanings or is_number(cell):
            return meanings.get(text, cell)
        text, count = words.subn(lambda word: f" {meanings[word[0]]} ", text)
        return " ".join(text.split()) if count else cell

    return [[translate(cell) for cell in row] for row in rows]


def is_ignored(name: str) -> bool:
    return IGNORE in name.lower().split()


def is_foreign(name: str) -> bool:
    return _FOREIGN_LETTER.search(name) is not None


def unknown_labels(rows: Rows, found: SmileTable) -> list[str]:
    """Return the labels that are not understood, if the table makes no sense without them."""
    entries = [e for e in found.entries if not (is_blank(e.text) or is_ignored(e.name))]
    if not entries or not _is_garbled(entries, found.is_turned):
        return []
    if found.is_long:
        return _not_understood(e.name for e in entries if not e.label or is_foreign(e.name))
    if found.is_turned:
        rows = [[_cell(row, i) for row in rows] for i in range(max(map(len, rows)))]
    across = [e.column if found.is_turned else e.row for e in entries if is_number(e.text)]
    if not across:
        return []
    top = min(across)
    numbers = {i for row in rows[top:] for i, cell in enumerate(row) if is_number(cell)}
    above = (_cell(row, i) for row in rows[max(top - 2, 0) : top] for i in sorted(numbers))
    return _not_understood(
        cell
        for cell in above
        if parse_heading(cell).name not in _OTHER_HEADINGS or is_foreign(cell)
    )


def ask_for_labels(place: str, unknown: Sequence[str]) -> InputError:
    first, *others = (repr(label[:40]) for label in unknown)
    nor = f", nor is {' or '.join(others)}" if others else ""
    return InputError(
        f"{place}: {first} is not a delta or any other known label{nor}. "
        f"Set quotes.fx.labels in the config, with {MEANINGS} for each: under `fx:` write "
        f"`{labels_line(unknown)}`."
    )


def labels_line(unknown: Sequence[str]) -> str:
    keys = (json.dumps(label, ensure_ascii=not label.isprintable()) for label in unknown)
    return f"labels: {{{', '.join(f'{key}: MEANING' for key in keys)}}}"


def _is_garbled(entries: Sequence[Entry], is_turned: bool) -> bool:
    """Whether quotes have no label, share one, lack their ATM vol or stand among headings."""
    kinds = {entry.label.kind if entry.label else None for entry in entries}
    names: dict[tuple[str, Label | None, str], set[str]] = {}
    for entry in entries:
        names.setdefault((entry.tenor, entry.label, entry.side), set()).add(entry.name)
    in_line = Counter((e.column if is_turned else e.row, e.label, e.side) for e in entries)
    return (
        None in kinds
        or (bool(kinds & {Kind.RISK_REVERSAL, Kind.BUTTERFLY}) and Kind.ATM not in kinds)
        or max(map(len, names.values())) > 1
        or max(in_line.values()) > 1
        or not is_number(min(entries, key=lambda e: (e.row, e.column)).text)
    )


def _not_understood(names: Iterable[str]) -> list[str]:
    def is_understood(name: str) -> bool:
        rest, _ = split_side(name)
        is_label = not rest.strip() or parse_label(rest) is not None
        is_other = is_ignored(name) or is_number(name) or is_date_or_tenor(plain(name))
        return is_other or (is_label and not is_foreign(name))

    return [name for name in dict.fromkeys(names) if not is_understood(name)][:_MOST_NAMED]


def _cell(row: Sequence[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


# MERGED files.quotes.layouts.fx.facts

KindFacts = Literal["spot", "forward", "points", "rate"]

_FORWARD = "(?:fwds?|forwards?)"
_KINDS: dict[KindFacts, re.Pattern[str]] = {
    "spot": re.compile("(fx|ref)?spot(rate|price|ref|reference|fx)?|s0"),
    "forward": re.compile(f"(fx)?({_FORWARD}|outright|outright{_FORWARD})(rate|price|outright)?"),
    "points": re.compile(f"(fx)?({_FORWARD}|swap)?(points|pts|pips)(pips)?"),
}
_WHOSE = {
    "domestic": "domestic|dom|ccy2|d",
    "foreign": "foreign|for|fgn|ccy1|f",
    **{code: code.lower() for code in CURRENCIES},
}
_RATE = "(?:interest|zero|deposit|depos?|dep|continuous|cont|cc|rates?|yield|ir|r)"
_RATES = {  # not compiled: there is one for each currency, and a file names two
    whose: f"{_RATE}+(?:{words}){_RATE}*|(?:{words}){_RATE}+" for whose, words in _WHOSE.items()
}
_LONGEST = 60  # characters; anything longer is prose
# Not a part of a date, a tenor or a bid and ask.
_IN_PROSE = re.compile(r"(?<![\w./:+-])[-+]?\d+(?:[.,]\d+)*(?: ?%)?(?![\w/:%-]|[.,]\d| ?/)")
_MOST_WORDS = 4


@dataclass(frozen=True)
class Meaning:
    kind: KindFacts
    whose: str = ""  # of a rate: domestic, foreign or a currency's code

    def is_of(self, pair: str) -> bool:
        return self.whose not in CURRENCIES or self.whose in (pair[:3], pair[3:])


@dataclass(frozen=True)
class Fact:
    meaning: Meaning
    cell: Entry  # whose tenor is empty if it holds for all


def meaning_of(name: str) -> Meaning | None:
    """Return what a heading such as `Spot`, `Fwd pts bid`, `r_dom` or `USD depo (%)` stands for."""
    if len(name) > _LONGEST or is_ignored(name):
        return None
    rest, side = split_side(PAIR.sub(" ", plain(name)))
    letters = re.sub(r"percent|pct|[\W_]", "", rest)
    if side == "spread":
        return None
    for kind, pattern in _KINDS.items():
        if pattern.fullmatch(letters):
            return Meaning(kind)
    named = (whose for whose in _RATES if whose not in CURRENCIES or _WHOSE[whose] in letters)
    whose = next((whose for whose in named if re.fullmatch(_RATES[whose], letters)), None)
    return Meaning("rate", whose) if whose else None


def without_facts(found: SmileTable) -> SmileTable:
    """Take out of the quotes the rows that have `Spot` or the like for a tenor or a delta."""
    titles = {tenor for tenor in {e.tenor for e in found.entries} if _holds_for_all(tenor)}
    entries = [entry for entry in found.entries if entry.tenor not in titles]
    named = [entry for entry in entries if entry.label is None and meaning_of(entry.name)]
    others = (entry for entry in (*found.others, *named) if entry.tenor not in titles)
    return replace(found, entries=tuple(e for e in entries if e not in named), others=tuple(others))


def find_facts(rows: Rows, found: SmileTable) -> list[Fact]:
    meanings = {name: meaning_of(name) for name in {cell.name for cell in found.others}}
    top = 0
    if found.is_turned and found.entries:  # a row above the tenors is a title
        at, tenor = found.entries[0].column, found.entries[0].tenor
        tops = (i for i, row in enumerate(rows) if tenor in map(str.strip, row[at : at + 1]))
        top = next(tops, 0)
    facts = [
        Fact(meaning, cell)
        for cell in found.others
        if (meaning := meanings[cell.name]) and cell.row >= top and not is_blank(cell.text)
    ]
    taken = {cell.row for cell in (*found.entries, *(fact.cell for fact in facts))}
    for index, row in enumerate(rows):
        if index not in taken:
            below = () if index + 1 in taken or index + 1 == len(rows) else rows[index + 1]
            facts += _in_title(index, row, below)
    return facts


def _holds_for_all(name: str) -> Meaning | None:
    meaning = meaning_of(name)
    return meaning if meaning and meaning.kind in ("spot", "rate") else None


def _in_title(index: int, row: Sequence[str], below: Sequence[str]) -> Iterator[Fact]:
    """Read a name with its number in the next cell, in the cell below, or in the same text."""
    for column, cell in enumerate(row):
        pairs = list(_in_prose(plain(cell)))
        beside = (*row[column + 1 : column + 2], *below[column : column + 1])
        pairs += [(cell, text) for text in beside if is_number(text)][:1]
        for name, text in pairs:
            if meaning := _holds_for_all(name):
                name = name.strip(" :=")
                yield Fact(meaning, Entry(index, column, "", name, None, split_side(name)[1], text))


def _in_prose(text: str) -> Iterator[tuple[str, str]]:
    text = re.sub(r"(?<=[^\d\s])[:=]", " ", text[:1000])
    for number in _IN_PROSE.finditer(text):
        words = re.split(r"[,;|]", text[: number.start()])[-1].split()[-_MOST_WORDS:]
        names = (" ".join(words[start:]) for start in range(len(words)))
        name = next(filter(_holds_for_all, names), None)
        # `spot 2 July` and `spot 0.5% higher` give no spot.
        is_move = has_percent(number[0]) and name and meaning_of(name) == Meaning("spot")
        if name and is_number(number[0]) and not (number[0].isdigit() or is_move):
            yield name, number[0]
