"""Finding the quotes of an FX smile in rows of text, whichever way they are laid out.

Wide: a row for each tenor, under one or two rows of headings such as `ATM`, `25D RR` or `10P`.
Turned: the same with a column for each tenor. Long: the columns tenor, delta and vol.
"""

import re
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import zip_longest

# MERGED files.quotes.layouts.fx.labels
# What the names in an FX smile mean: `ATM`, `25D RR`, `bf10`, `25P`, `10 delta call ask`.


class Kind(StrEnum):
    ATM = "ATM"
    RISK_REVERSAL = "RR"
    BUTTERFLY = "BF"
    CALL = "C"
    PUT = "P"
    UNSIGNED = "D"  # a delta with no word on whether it is a call's or a put's


@dataclass(frozen=True)
class Label:
    kind: Kind
    delta: float = 0.0  # positive: 0.25

    def __str__(self) -> str:
        return "ATM" if self.kind is Kind.ATM else f"{100 * self.delta:g}{self.kind}"


_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
_KINDS = {
    Kind.ATM: "atm|atmf|atmdns|dns|atthemoney|(atm)?straddle",
    Kind.RISK_REVERSAL: "rr|r|riskreversals?|riskrev",
    Kind.BUTTERFLY: "bf|b|fly|bfly|butterfly|butterflies|str|strangle|ms|(market|broker)strangle",
    Kind.CALL: "c|calls?",
    Kind.PUT: "p|puts?",
}
_FILLER = "implied|volatility|vols?|iv|sigma|delta|pct|percent"
_NAMES = {
    kind: re.compile(f"(?:d|{_FILLER})*(?:{words})(?:d|{_FILLER})*")
    for kind, words in {**_KINDS, Kind.UNSIGNED: ""}.items()
}
_CURRENCIES = "usd|eur|jpy|gbp|chf|aud|nzd|cad|nok|sek|xau|xag"
_PAIR = re.compile(rf"\b(?:(?:{_CURRENCIES})(?:/?[a-z]{{3}})?)\b(?<!put)")  # as in `25D Call EUR`
_NUMBER = re.compile(r"\d*[.,]?\d+")
_LONGEST = 60  # characters; anything longer is prose


def split_side(text: str) -> tuple[str, str]:
    """Return a name in lower case without its bid, ask, mid or spread, and which that was."""
    text = text.lower().replace("_", " ")
    if found := re.search(f"(?:{'|'.join(_SIDES)})", text):
        return text[: found.start()] + text[found.end() :], _SIDES[found[0]]
    return text, "mid"


def parse_label(text: str) -> Label | None:
    """Return what a name without its side stands for, or None. A bare `-25` is a put."""
    if len(text) > _LONGEST:
        return None
    text = _PAIR.sub("", text.lower().replace("\N{GREEK SMALL LETTER DELTA}", "d")).strip()
    letters, numbers = re.sub(r"[^a-z]", "", text), _NUMBER.findall(text)
    kind = next((kind for kind, name in _NAMES.items() if name.fullmatch(letters)), None)
    if kind is Kind.ATM:
        return Label(kind) if numbers in ([], ["50"]) else None
    if kind is None or len(numbers) != 1:
        return None
    size = float(numbers[0].replace(",", "."))
    delta = round(size if size < 1 else size / 100, 10)
    if not 0 < delta < (0.5 if kind in (Kind.RISK_REVERSAL, Kind.BUTTERFLY) else 1):
        return None
    if kind is Kind.UNSIGNED and text.startswith(("-", "\N{MINUS SIGN}")):
        kind = Kind.PUT
    return Label(kind, delta)


# MERGED files.quotes.layouts.fx.entries

Rows = Sequence[Sequence[str]]

_TITLE_ROWS = 30  # how far down the headings may be
_MOST_TURNED_ROWS = 200
_SPREADS = (Kind.RISK_REVERSAL, Kind.BUTTERFLY)
# An option chain may have a delta column too, but it also says what each strike is.
_OF_A_CHAIN = re.compile(r".*(strike|symbol|instrument|contract|moneyness|exercise).*|k|x")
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


@dataclass(frozen=True)
class SmileTable:
    """The quotes that were found in a table, still as text."""

    description: str
    tenor_heading: str
    entries: tuple[Entry, ...]
    ignored: tuple[str, ...]  # headings
    is_long: bool = False
    is_turned: bool = False
    unknown: tuple[str, ...] = ()  # labels without which it cannot be read
    unread: tuple[str, ...] = ()  # the ignored headings that stand over numbers
    others: tuple[Entry, ...] = ()  # the cells under the ignored headings


@dataclass(frozen=True)
class _Heading:
    name: str
    label: Label | None
    side: str


def find_smiles(rows: Rows) -> SmileTable | None:
    """Return the quotes in these rows, or None if they are not an FX smile."""
    if _is_a_chain(rows):
        return None
    if found := _long(rows) or _wide(rows):
        return found
    if len(rows) > _MOST_TURNED_ROWS:
        return None
    turned = _wide(list(zip_longest(*rows, fillvalue="")))
    if turned is None or all(entry.label == Label(Kind.ATM) for entry in turned.entries):
        return None
    entries, others = (
        tuple(replace(e, row=e.column, column=e.row) for e in cells)
        for cells in (turned.entries, turned.others)
    )
    description = "a column for each tenor"
    return replace(turned, description=description, entries=entries, others=others, is_turned=True)


def _letters(text: str) -> str:
    return re.sub(r"[^a-z]", "", text[:100].lower())


def _cell(row: Sequence[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _first(pattern: re.Pattern[str], names: Sequence[str]) -> int | None:
    return next((i for i, name in enumerate(names) if pattern.fullmatch(_letters(name))), None)


def _tenor_column(names: Sequence[str]) -> int | None:
    found = (_first(pattern, names) for pattern in _TENOR_NAMES)
    return next((column for column in found if column is not None), None)


def _is_a_chain(rows: Rows) -> bool:
    """Whether a heading such as `strike` comes before any risk reversal or butterfly."""
    for row in rows[:_TITLE_ROWS]:
        labels = [_heading(cell).label for cell in row]
        if any(label and label.kind in _SPREADS for label in labels):
            return False
        if sum(map(bool, row)) >= 3 and _first(_OF_A_CHAIN, row) is not None:
            return True
    return False


def _long(rows: Rows) -> SmileTable | None:
    for top, names in enumerate(rows[:_TITLE_ROWS]):
        tenor, delta = _tenor_column(names), _first(_DELTA_NAME, names)
        if tenor is None or delta is None or not (vols := dict(_vol_columns(names))):
            continue
        kind = _first(_TYPE_NAME, names)
        owner = _owner(names[delta], [_cell(row, delta) for row in rows[top + 1 :]])
        entries = []
        for index, row in enumerate(rows[top + 1 :], top + 1):
            name = _cell(row, delta)
            label = _long_label(name, "" if kind is None else _cell(row, kind), owner)
            entries += [
                Entry(index, column, _cell(row, tenor), name, label, side, text)
                for column, side in vols.items()
                if (text := _cell(row, column))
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
        Entry(index, column, _cell(row, tenor), name, None, split_side(name)[1], text)
        for column, name in enumerate(names)
        if name and column in columns
        for index, row in enumerate(rows[start:], start)
        if (text := _cell(row, column))
    )


def _owner(heading: str, deltas: Sequence[str]) -> str:
    """Return whose delta a bare 25 is, if the heading says, or if puts carry a minus sign."""
    if any(re.match(r"[-\N{MINUS SIGN}][\d.,]", delta) for delta in deltas):
        return "call"
    return next((kind for kind in ("call", "put") if _letters(heading).startswith(kind)), "")


def _vol_columns(names: Sequence[str]) -> Iterator[tuple[int, str]]:
    for column, name in enumerate(names):
        rest, side = split_side(name)
        if _VOL_NAME.fullmatch(_letters(rest)) or (_letters(name) and not _letters(rest)):
            yield column, side


def _long_label(name: str, kind: str, owner: str) -> Label | None:
    """Join a delta to its row's type, where the delta alone does not say call or put."""
    label, typed = parse_label(name), parse_label(f"{name} {kind}")
    if label is None or label.kind is Kind.UNSIGNED:
        if parse_label(kind) == Label(Kind.ATM):
            return Label(Kind.ATM)
        return typed if kind else parse_label(f"{name} {owner}")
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
    plain = [
        h.label
        for h in headings
        if h.label and (h.label.kind is not Kind.UNSIGNED or "delta" in h.name.lower())
    ]
    if set(labels) == {Label(Kind.ATM)}:
        strikes = any(re.search(r"\d", h.name) for h in headings if not h.label)
        return 0 if strikes else len(labels)
    return len(labels) if Label(Kind.ATM) in plain or len(set(plain)) >= 2 else 0


def _wide(rows: Rows) -> SmileTable | None:
    candidates = []
    for last, row in enumerate(rows[:_TITLE_ROWS]):
        candidates.append((last, [_heading(cell) for cell in row]))
        if last and not re.search(r"\d", _cell(row, 0)):  # or else it is a row of quotes
            candidates.append((last, _joined(rows[last - 1], row)))
    best, start, headings = 0, 0, list[_Heading]()
    for last, candidate in candidates:
        score = _score(candidate)
        # On a tie, take in a row such as `Mid, Mid` below, but not a heading repeated further on.
        filled = any(h.label and _cell(rows[last], i) for i, h in enumerate(candidate))
        extends = last <= start and filled
        if score > best or (score == best and extends):
            best, start, headings = score, last + 1, candidate
    names = [heading.name for heading in headings]
    others = [column for column, heading in enumerate(headings) if heading.label is None]
    if not best or not others:
        return None
    tenor = _tenor_column(names)
    if tenor is None:
        tenor = next((i for i in others if any(_cell(row, i) for row in rows[start:])), others[0])
    entries = tuple(
        Entry(index, column, _cell(row, tenor), heading.name, heading.label, heading.side, text)
        for index, row in enumerate(rows[start:], start)
        for column, heading in enumerate(headings)
        if heading.label and (text := _cell(row, column))
    )
    ignored = tuple(names[column] for column in others if column != tenor and names[column])
    cells = _cells_under(rows, start, names, tenor, set(others) - {tenor})
    return SmileTable("a row for each tenor", names[tenor], entries, ignored, others=cells)
