"""Finding the quotes of an FX smile in rows of text, whichever way they are laid out.

Wide: a row for each tenor, under one or two rows of headings such as `ATM`, `25D RR` or `10P`.
Transposed: the same with a column for each tenor. Long: the columns tenor, delta and vol.
"""

import re
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from itertools import compress, zip_longest

from otlsv_cli.io.fx.labels import Rows, is_ignored, parse_label, split_side
from otlsv_cli.io.tables.cells import is_blank, is_number
from otlsv_cli.io.tables.table import Table
from otlsv_cli.market.fx_smiles import ATM, Kind, Label

_MAX_TITLE_ROWS = 30  # how far down the headings may be
_MAX_TRANSPOSED_ROWS = 200
# An option chain may have a delta column too, but it also says what each strike is.
_CHAIN_HEADING = re.compile(r".*(strike|symbol|instrument|contract|moneyness|exercise).*|k|x")
_TENOR_NAMES = (
    re.compile(r"(option)?(tenor|term|period)s?"),
    re.compile(r"(timeto|daysto)?(maturity|expiry|expiration|exp)(date|years|days)?"),
    re.compile(r"t|ttm|tau|time|years|(trading|business)?days|dte"),
)
_DELTA_NAME = re.compile(r"(call|put)?deltas?|pillar|label")
_VOL_NAME = re.compile(r"(implied|impl)?(vol|vols|volatility)(pct|percent)?|iv|sigma|value|quote")
_TYPE_NAME = re.compile(r"(option)?type|cp|cpflag|callput|putcall")


@dataclass(frozen=True)
class Entry:
    """One cell that holds a quote, with the names that say what it is."""

    row: int  # from 0
    column: int  # from 0
    tenor: str
    name: str  # as written
    label: Label | None  # None if the name is not understood
    side: str  # bid, ask, mid or spread
    text: str

    def line_in(self, table: Table) -> int:
        return table.rows[self.row].line

    def place_in(self, table: Table) -> str:
        return f"{table.place(self.line_in(table))}, {self.tenor[:20]} {self.name[:40]}"


@dataclass(frozen=True)
class SmileTable:
    """The quotes that were found in a table, still as text."""

    description: str
    tenor_heading: str
    entries: tuple[Entry, ...]
    ignored: tuple[str, ...]  # headings
    is_long: bool = False
    is_transposed: bool = False
    others: tuple[Entry, ...] = ()  # the cells under the ignored headings
    repeats: tuple[str, ...] = ()  # those that stand over text, and again over the quotes

    @property
    def filled(self) -> list[Entry]:
        """The entries that are not blank, and that the config does not ignore."""
        return [e for e in self.entries if not (is_blank(e.text) or is_ignored(e.name))]


@dataclass(frozen=True)
class _Heading:
    name: str
    label: Label | None
    side: str
    is_repeat: bool = False  # it stands over text, and again over the quotes


def find_smiles(rows: Rows) -> SmileTable | None:
    """Return the quotes in these rows, or None if they are not an FX smile."""
    if _is_a_chain(rows):
        return None
    if found := _long(rows) or _wide(rows):
        return found
    if len(rows) > _MAX_TRANSPOSED_ROWS:
        return None
    transposed = _wide(transpose(rows))
    if transposed is None or all(entry.label == ATM for entry in transposed.entries):
        return None
    entries, others = (
        tuple(replace(e, row=e.column, column=e.row) for e in cells)
        for cells in (transposed.entries, transposed.others)
    )
    description = "a column for each tenor"
    return replace(
        transposed, description=description, entries=entries, others=others, is_transposed=True
    )


def _letters(text: str) -> str:
    return re.sub(r"[^a-z]", "", text[:100].lower())


def transpose(rows: Rows) -> Rows:
    return list(zip_longest(*rows, fillvalue=""))


def cell_at(row: Sequence[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _first(pattern: re.Pattern[str], names: Sequence[str]) -> int | None:
    return next((i for i, name in enumerate(names) if pattern.fullmatch(_letters(name))), None)


def _tenor_column(names: Sequence[str]) -> int | None:
    found = (_first(pattern, names) for pattern in _TENOR_NAMES)
    return next((column for column in found if column is not None), None)


def _is_a_chain(rows: Rows) -> bool:
    """Whether a heading such as `strike` comes before any risk reversal or butterfly."""
    for row in rows[:_MAX_TITLE_ROWS]:
        labels = [_heading(cell).label for cell in row]
        if any(label and not label.is_vol for label in labels):
            return False
        if sum(map(bool, row)) >= 3 and _first(_CHAIN_HEADING, row) is not None:
            return True
    return False


def _long(rows: Rows) -> SmileTable | None:
    """Read a row for each quote, under headings such as tenor, delta and vol."""
    for top, names in enumerate(rows[:_MAX_TITLE_ROWS]):
        tenor, delta = _tenor_column(names), _first(_DELTA_NAME, names)
        if tenor is None or delta is None or not (vols := dict(_vol_columns(names))):
            continue
        kind = _first(_TYPE_NAME, names)
        unsigned_type = _unsigned_type(
            names[delta], [cell_at(row, delta) for row in rows[top + 1 :]]
        )
        entries = []
        for index, row in enumerate(rows[top + 1 :], top + 1):
            name = cell_at(row, delta)
            label = _long_label(name, "" if kind is None else cell_at(row, kind), unsigned_type)
            entries += [
                Entry(index, column, cell_at(row, tenor), name, label, side, text)
                for column, side in vols.items()
                if (text := cell_at(row, column))
            ]
        used = {tenor, delta, kind, *vols}
        ignored = tuple(name for i, name in enumerate(names) if name and i not in used)
        description = "a row for each tenor and delta"
        others = _cells_under(rows, top + 1, names, tenor, set(range(len(names))) - used)
        return SmileTable(
            description, names[tenor], tuple(entries), ignored, is_long=True, others=others
        )
    return None


def _cells_under(
    rows: Rows, start: int, names: Sequence[str], tenor: int, columns: Set[int | None]
) -> tuple[Entry, ...]:
    return tuple(
        Entry(index, column, cell_at(row, tenor), name, None, split_side(name)[1], text)
        for column, name in enumerate(names)
        if name and column in columns
        for index, row in enumerate(rows[start:], start)
        if (text := cell_at(row, column))
    )


def _unsigned_type(heading: str, deltas: Sequence[str]) -> str:
    """Return call or put for a bare 25, if the heading says, or if puts carry a minus sign."""
    if any(re.match(r"[-\N{MINUS SIGN}][\d.,]", delta) for delta in deltas):
        return "call"
    return next((kind for kind in ("call", "put") if _letters(heading).startswith(kind)), "")


def _vol_columns(names: Sequence[str]) -> Iterator[tuple[int, str]]:
    for column, name in enumerate(names):
        rest, side = split_side(name)
        if _VOL_NAME.fullmatch(_letters(rest)) or (_letters(name) and not _letters(rest)):
            yield column, side


def _long_label(name: str, kind: str, unsigned_type: str) -> Label | None:
    """Join a delta to its row's type, where the delta alone does not say call or put."""
    label, typed = parse_label(name), parse_label(f"{name} {kind}")
    if label is None or label.kind is Kind.UNSIGNED:
        if parse_label(kind) == ATM:
            return ATM
        return typed if kind else parse_label(f"{name} {unsigned_type}")
    if label.kind is Kind.PUT and typed and typed.kind is Kind.CALL:
        return None  # a call with a negative delta
    return label


def _heading(name: str) -> _Heading:
    rest, side = split_side(name)
    # A bare number heads a strike or a maturity as often as a delta.
    has_word = bool(_letters(rest)) or "\N{GREEK SMALL LETTER DELTA}" in rest
    return _Heading(name.strip(), parse_label(rest) if has_word else None, side)


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[_Heading]:
    """Read two rows of headings as one. A merged cell has its text in its first column only."""
    headings, group = [], ""
    if cell_at(lower, 0) and not any(upper[1:]):  # a title
        upper = ()
    for column, (above, below) in enumerate(zip_longest(upper, lower, fillvalue="")):
        group = above or (group if below and column > 1 else "")
        both, alone = _heading(f"{group} {below}"), _heading(below)
        if both.label is None and alone.label is not None:
            both = replace(both, label=alone.label)
        headings.append(both)
    return headings


def _score(headings: Sequence[_Heading]) -> int:
    """Count the headings that are understood; 0 unless they can only be a smile's."""
    labels = [heading.label for heading in headings if heading.label]
    # 30D alone is a tenor.
    certain = [
        h.label
        for h in headings
        if h.label and (h.label.kind is not Kind.UNSIGNED or "delta" in h.name.lower())
    ]
    if set(labels) == {ATM}:
        strikes = any(re.search(r"\d", h.name) for h in headings if not h.label)
        return 0 if strikes else len(labels)
    return len(labels) if ATM in certain or len(set(certain)) >= 2 else 0


def _find_headings(rows: Rows) -> tuple[int, list[_Heading]]:
    """Return the first row of quotes, and the headings above it: none if no row is understood."""
    candidates = []
    for last, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        candidates.append((last, [_heading(cell) for cell in row]))
        if last and not re.search(r"\d", cell_at(row, 0)):  # or else it is a row of quotes
            candidates.append((last, _joined(rows[last - 1], row)))
    best, start, headings = 0, 0, list[_Heading]()
    for last, candidate in candidates:
        score = _score(candidate)
        # On a tie, take in a row such as `Mid, Mid` below, but not a heading repeated further on.
        filled = any(h.label and cell_at(rows[last], i) for i, h in enumerate(candidate))
        extends = last <= start and filled
        if score > best or (score == best and extends):
            best, start, headings = score, last + 1, candidate
    return start, headings if best else []


def _without_tickers(headings: Sequence[_Heading], rows: Rows) -> list[_Heading]:
    """Set aside a column of text, such as tickers, if one of numbers has the same heading."""
    numeric = [
        heading.label is not None and any(is_number(cell_at(row, i)) for row in rows)
        for i, heading in enumerate(headings)
    ]
    quoted = {(h.label, side) for h in compress(headings, numeric) for side in (h.side, "mid")}
    return [
        _Heading(f"{h.name} in column {i + 1}", None, h.side, is_repeat=True)
        if (h.label, h.side) in quoted and not numeric[i] and any(cell_at(row, i) for row in rows)
        else h
        for i, h in enumerate(headings)
    ]


def _wide(rows: Rows) -> SmileTable | None:
    """Read a row for each tenor, with a column for each quote."""
    start, headings = _find_headings(rows)
    headings = _without_tickers(headings, rows[start:])
    names = [heading.name for heading in headings]
    others = [column for column, heading in enumerate(headings) if heading.label is None]
    if not others:
        return None
    tenor = _tenor_column(names)
    if tenor is None:
        filled = (i for i in others if any(cell_at(row, i) for row in rows[start:]))
        tenor = next((i for i in filled if not headings[i].is_repeat), others[0])
    entries = tuple(
        Entry(index, column, cell_at(row, tenor), heading.name, heading.label, heading.side, text)
        for index, row in enumerate(rows[start:], start)
        for column, heading in enumerate(headings)
        if heading.label and (text := cell_at(row, column))
    )
    ignored = tuple(names[column] for column in others if column != tenor and names[column])
    cells = _cells_under(rows, start, names, tenor, set(others) - {tenor})
    repeats = tuple(heading.name for heading in headings if heading.is_repeat)
    return SmileTable(
        "a row for each tenor", names[tenor], entries, ignored, others=cells, repeats=repeats
    )
