"""Calls on one side of a table and puts on the other, under the same headings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import ColumnsSection, QuotesSection
from otlsv_cli.io.quotes.banners import Banner
from otlsv_cli.io.quotes.columns import assign_roles
from otlsv_cli.io.quotes.header import Block
from otlsv_cli.io.quotes.layout import Findings, Records, stack
from otlsv_cli.io.quotes.vendor_cells import read_vendor_columns, type_in
from otlsv_cli.io.tables.cells import Numbers, is_blank, is_type, keyword
from otlsv_cli.io.tables.headings import NAMES, SIDED, SIDES, Heading, parse_heading
from otlsv_cli.io.tables.table import Row
from otlsv_cli.io.text import AmbiguousInputError

# MERGED files.quotes.layouts.chain.halves

VALUES = tuple(role for role in SIDED if role != "symbol")

_VALUE_NAMES = {name for role in VALUES for name in NAMES[role]}
_KNOWN_NAMES = {name for names in NAMES.values() for name in names}
_NUMBERED = re.compile(r"(.+)[._]1")  # as data frames tell a repeated heading from the first
_SAMPLE = 50


@dataclass(frozen=True)
class Halves:
    block: Block  # with both halves headed alike
    left: frozenset[int]  # columns; those in neither half are shared
    right: frozenset[int]

    def only(self, columns: frozenset[int]) -> Block:
        """Return the block as if the other half had no headings."""
        hidden, block = (self.left | self.right) - columns, self.block
        cells = tuple("" if i in hidden else cell for i, cell in enumerate(block.header.cells))
        headings = [Heading("") if i in hidden else h for i, h in enumerate(block.headings)]
        # Within a half, `Call IV` is just the IV.
        headings = [replace(h, side=None) if h.name else h for h in headings]
        return replace(block, header=Row(block.header.line, cells), headings=headings)


def find_halves(block: Block, mapping: ColumnsSection) -> Halves | None:
    if any(isinstance(getattr(mapping, role, None), int) for role in VALUES):
        return None  # the config picks the columns of one side
    block = _without_numbering(block)
    headings = block.headings
    mapped = {keyword(c) for key, c in mapping if key in VALUES and isinstance(c, str)}
    named = {keyword(c) for _, c in mapping if isinstance(c, str)}
    ignored = set(map(keyword, mapping.ignore))
    places: dict[str, list[int]] = {}
    for i, heading in enumerate(headings):
        word = keyword(heading.text)
        is_known = heading.name in _KNOWN_NAMES and not heading.side
        if (is_known or word in named) and word not in ignored:
            places.setdefault(word, []).append(i)

    def is_value(i: int) -> bool:
        return headings[i].name in _VALUE_NAMES or keyword(headings[i].text) in mapped

    pairs = [at for at in places.values() if len(at) == 2]
    if not any(is_value(first) for first, _ in pairs):
        return None
    last_left, first_right = max(i for i, _ in pairs), min(j for _, j in pairs)
    if last_left > first_right:
        return None
    single = [at[0] for at in places.values() if len(at) == 1]
    strikes = [i for i in single if headings[i].name in NAMES["strike"]]
    bare = [i for i, heading in enumerate(headings) if heading.side and not heading.name]
    # A label may lead its half or close it, so a strike between the halves divides best.
    between = [i for i in (*strikes, *bare[1:]) if last_left < i <= first_right]
    divide = between[0] if between else first_right
    typed = [i for i in single if _types_in(block, i)]
    if len(typed) == 1 and len(_types_in(block, typed[0])) > 1:
        return None  # a row for each option, so the repeat is something else
    if len(typed) == 1 and headings[typed[0]].name in NAMES["type"]:
        return None
    own = {*(i for at in pairs for i in at), *bare, *typed, *filter(is_value, single)}
    own |= {i for i, heading in enumerate(headings) if heading.side}
    left = frozenset(i for i in own if i < divide)
    return Halves(block, left, frozenset(own - left))


def labelled_left(halves: Halves, above: Row | None, mapping: ColumnsSection) -> str | None:
    """Return what is on the left, if the config's positions, the headings or a title say so."""
    for side in SIDES:
        for role in VALUES:
            if isinstance(position := getattr(mapping, f"{side}_{role}", None), int):
                is_left = position <= min(halves.right)
                return side if is_left else other_side(side)
    marks = [heading.side for heading in halves.block.headings if heading.side]
    if len(set(marks)) < 2 and above:
        words = [cell.split()[0] for cell in above.cells if cell]
        marks = [parse_heading(word).side or "" for word in words if is_type(word)]
    return marks[0] if set(marks) == set(SIDES) else None


def types_in_cells(halves: Halves, columns: frozenset[int]) -> set[str]:
    return set().union(*(_types_in(halves.block, i) for i in columns))


def other_side(side: str) -> str:
    return "put" if side == "call" else "call"


def options_for(side: str, options: QuotesSection) -> QuotesSection:
    """Return the options as one half needs them, with call_bid as its bid."""
    mapping = options.columns
    own = {key.partition("_")[2]: c for key, c in mapping if key.startswith(f"{side}_") and c}
    sided = {key: None for key, _ in mapping if key.partition("_")[0] in SIDES}
    return options.model_copy(update={"columns": mapping.model_copy(update=sided | own)})


def _without_numbering(block: Block) -> Block:
    cells = block.header.cells
    stems = [
        found[1] if (found := _NUMBERED.fullmatch(cell)) and found[1] in cells else cell
        for cell in cells
    ]
    headings: Sequence[Heading] = [
        heading if stem == cell else block.headings[cells.index(stem)]
        for heading, cell, stem in zip(block.headings, cells, stems, strict=True)
    ]
    return replace(block, header=Row(block.header.line, tuple(stems)), headings=headings)


def _types_in(block: Block, column: int) -> set[str]:
    """Return the types that a column of types or of contracts names."""
    heading = block.headings[column]
    if heading.name not in (*NAMES["type"], *NAMES["symbol"], *NAMES["strike"], ""):
        return set()
    rows = [*block.rows[:_SAMPLE], *block.rows[:: 1 + len(block.rows) // _SAMPLE]]
    cells = {row.cells[column] for row in rows if column < len(row.cells)}
    return set(filter(None, (type_in(cell) for cell in cells if not is_blank(cell))))


# MERGED files.quotes.layouts.chain.sides
# Reading the two halves of a table, once it is known which holds the calls.

_CLEAR_MAJORITY = 0.75  # of the steps from one strike to the next; stale prices make the others
_WHERE = {"call": "left", "put": "right"}  # the calls are, given what is on the left


def read_halves(
    halves: Halves, above: Row | None, banners: Mapping[int, Banner], options: QuotesSection
) -> Records:
    """Return the left quote of each row and then the right, with the evidence in a note."""
    both = (halves.left, halves.right)
    in_cells = [types_in_cells(halves, columns) for columns in both]
    labelled = labelled_left(halves, above, options.columns)
    if len(in_cells[0]) == 1 and in_cells[0] != in_cells[1]:
        labelled = next(iter(in_cells[0]))
    stated = {"left": "call", "right": "put", None: None}[options.calls_on]
    guess = stated or labelled or "call"  # which only a mapping such as call_bid depends on
    parts = [
        read_vendor_columns(halves.only(columns), options_for(side, options))
        for columns, side in zip(both, (guess, other_side(guess)), strict=True)
    ]
    findings = Findings()
    if not all(in_cells):  # or else each quote names its own type
        numbers = Numbers(halves.block.table, options.decimal_mark)
        trends = [_type_by_prices(part, banners, numbers) for part in parts]
        left = _left_side(halves, stated, labelled, trends, findings)
        parts = [
            part.with_constant("type", side, "")
            for part, side in zip(parts, (left, other_side(left)), strict=True)
        ]
    records = stack([_without_empty_rows(part) for part in parts])
    description = "calls and puts in columns of their own"
    return replace(records, description=description).with_findings(findings)


def _left_side(
    halves: Halves,
    stated: str | None,
    labelled: str | None,
    trends: list[str | None],
    findings: Findings,
) -> str:
    place = halves.block.table.place(halves.block.header.line)
    by_prices = trends[0] if all(trends) and trends[0] != trends[1] else None
    if trends[0] and trends[0] == trends[1] and not (stated or labelled):
        raise InputError(
            f"{place}: the headings repeat, but the prices of both halves "
            f"{'fall' if trends[0] == 'call' else 'rise'} with the strike, so they are not calls "
            "and puts. Give the positions of one half under quotes.columns, as in "
            f"`columns: {{{_positions(halves)}}}`."
        )
    if stated:
        if trends[0] == other_side(stated) or trends[1] == stated:
            findings.warnings.append(
                f"{place}: quotes.calls_on is {_WHERE[stated]}, but only puts gain with the "
                "strike, and the prices say otherwise. Check that key."
            )
        return stated
    if labelled and by_prices and labelled != by_prices:
        cause = (
            f"the calls are marked as on the {_WHERE[labelled]}, but the prices there rise with "
            "the strike, as those of puts do"
        )
        raise AmbiguousInputError(
            place, cause, "quotes.calls_on", [_WHERE[by_prices], _WHERE[labelled]]
        )
    if labelled:
        return labelled
    if by_prices is None:
        cause = "the headings repeat, and neither a label nor the prices show which are the calls"
        raise AmbiguousInputError(place, cause, "quotes.calls_on", ["left", "right"])
    findings.notes.append(
        f"the calls are on the {_WHERE[by_prices]}, since their prices fall with the strike"
    )
    return by_prices


def _positions(halves: Halves) -> str:
    """Return the mapping that reads the left half alone."""
    found = assign_roles(halves.only(halves.left), ColumnsSection())
    keys = {role: i + 1 for (role, _), i in found.items() if i in halves.left}
    if "last" in keys and not keys.keys() & {"price", "bid", "implied_vol"}:
        keys["price"] = keys["last"]
    return ", ".join(f"{key}: {i}" for key, i in keys.items() if key in ColumnsSection.model_fields)


def _type_by_prices(half: Records, banners: Mapping[int, Banner], numbers: Numbers) -> str | None:
    """Within one expiry, calls cheapen as the strike rises and puts gain."""
    role = next((role for role in ("ask", "price", "last") if role in half.columns), None)
    if role is None or "strike" not in half.columns:
        return None
    strikes, prices = (half.parse(r, numbers.parse_or_nan, Findings()) for r in ("strike", role))
    apart = [half.columns[r].cells for r in ("maturity", "term", "date") if r in half.columns]
    smiles: dict[tuple[str, ...], dict[float, float]] = {}
    for line, strike, price, *times in zip(half.lines, strikes, prices, *apart, strict=True):
        if strike and price and strike > 0 and price > 0:
            smiles.setdefault((banners[line].expiry, *times), {})[strike] = price
    falls = [
        low > high
        for smile in smiles.values()
        for (_, low), (_, high) in pairwise(sorted(smile.items()))
        if low != high
    ]
    if not falls or max(sum(falls), len(falls) - sum(falls)) < _CLEAR_MAJORITY * len(falls):
        return None
    return "call" if 2 * sum(falls) > len(falls) else "put"


def _without_empty_rows(half: Records) -> Records:
    """One half may run out of strikes before the other."""
    roles = half.columns.keys() & {"strike", "symbol", *VALUES}
    rows = zip(*(half.columns[role].cells for role in roles), strict=True)
    kept = [i for i, cells in enumerate(rows) if not all(map(is_blank, cells))]
    return half if len(kept) == len(half.lines) else half.take(kept)
