"""Calls on one side of a table and puts on the other, under the same headings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import ColumnsSection
from otlsv_cli.io.quotes.banners import Banner
from otlsv_cli.io.quotes.columns import Block, assign_roles, is_ignored
from otlsv_cli.io.quotes.layout import Records, stack
from otlsv_cli.io.quotes.vendors import read_vendor_columns, type_in
from otlsv_cli.io.tables.cells import is_blank, is_type, keyword
from otlsv_cli.io.tables.headings import SIDES, VALUE_ROLES, Heading, parse_heading
from otlsv_cli.io.tables.table import Row
from otlsv_cli.io.text import AmbiguousInputError

_NUMBERED = re.compile(r"(.+?)(?:[._]1|_duplicated_0)")  # as data frames rename a repeated heading
_SAMPLE_SIZE = 50
_CLEAR_MAJORITY = 0.75  # of the steps from one strike to the next; stale prices make the others
_OTHER_TYPE = {"call": "put", "put": "call"}
_CALLS_ARE_ON = {"call": "left", "put": "right"}  # by the type that is on the left


@dataclass(frozen=True)
class Halves:
    block: Block  # with both halves headed alike
    left: frozenset[int]  # columns; those in neither half are shared
    right: frozenset[int]

    def only(self, columns: frozenset[int], kind: str) -> Block:
        """Return the half that holds calls or puts, as if the other half had no headings."""
        hidden, mapping = (self.left | self.right) - columns, self.block.mapping
        # Within a half, `Call IV` is just the IV, and the config's call_bid is its bid.
        headings = [
            Heading("") if i in hidden else replace(heading, side=None) if heading.name else heading
            for i, heading in enumerate(self.block.headings)
        ]
        own = {key.partition("_")[2]: c for key, c in mapping if key.startswith(f"{kind}_") and c}
        sided = {key: None for key, _ in mapping if key.partition("_")[0] in SIDES}
        return replace(
            self.block, headings=headings, mapping=mapping.model_copy(update=sided | own)
        )


def find_halves(block: Block) -> Halves | None:
    mapping = block.mapping
    if any(isinstance(getattr(mapping, role, None), int) for role in VALUE_ROLES):
        return None  # the config picks the columns of one side
    block = _without_numbering(block)
    headings = block.headings
    mapped_values = {keyword(c) for key, c in mapping if key in VALUE_ROLES and isinstance(c, str)}
    named = {keyword(c) for _, c in mapping if isinstance(c, str)}
    places: dict[str, list[int]] = {}
    for i, heading in enumerate(headings):
        is_known = (heading.is_known and not heading.side) or keyword(heading.text) in named
        if is_known and not is_ignored(heading, mapping):
            places.setdefault(keyword(heading.text), []).append(i)

    def is_value(i: int) -> bool:
        return headings[i].may_be(*VALUE_ROLES) or keyword(headings[i].text) in mapped_values

    pairs = [at for at in places.values() if len(at) == 2]
    if not any(is_value(first) for first, _ in pairs):
        return None
    last_left, first_right = max(i for i, _ in pairs), min(j for _, j in pairs)
    if last_left > first_right:
        return None
    single = [at[0] for at in places.values() if len(at) == 1]
    typed = [i for i in single if _types_in(block, i)]
    if len(typed) == 1 and (
        len(_types_in(block, typed[0])) > 1 or headings[typed[0]].may_be("type")
    ):
        return None  # a row for each option, so the repeated headings are something else
    strikes = [i for i in single if headings[i].may_be("strike")]
    labels = [i for i, heading in enumerate(headings) if heading.is_side_alone]
    # A label such as `Puts` may start its half or end it, so a strike between them divides best.
    between = [i for i in (*strikes, *labels[1:]) if last_left < i <= first_right]
    divide = between[0] if between else first_right
    own = {*(i for at in pairs for i in at), *typed, *filter(is_value, single)}
    own |= {i for i, heading in enumerate(headings) if heading.side}
    left = frozenset(i for i in own if i < divide)
    return Halves(block, left, frozenset(own - left))


def read_halves(halves: Halves, above: Row | None, banners: Mapping[int, Banner]) -> Records:
    """Return the left quote of each row and then the right. `above` may say CALLS and PUTS."""
    block = halves.block
    in_left, in_right = (
        {kind for i in columns for kind in _types_in(block, i)}
        for columns in (halves.left, halves.right)
    )
    labelled = _labelled_left(halves, above)
    if len(in_left) == 1 and in_left != in_right:
        labelled = next(iter(in_left))
    stated = {"left": "call", "right": "put", None: None}[block.config.quotes.calls_on]
    guess = stated or labelled or "call"  # which only a mapping such as call_bid depends on
    left = read_vendor_columns(halves.only(halves.left, guess))
    right = read_vendor_columns(halves.only(halves.right, _OTHER_TYPE[guess]))
    if not (in_left and in_right):  # or else each quote names its own type
        trends = _type_by_prices(left, banners), _type_by_prices(right, banners)
        kind = _left_type(halves, stated, labelled, *trends)
        left.set_constant("type", kind, "")
        right.set_constant("type", _OTHER_TYPE[kind], "")
    for half in (left, right):  # one may run out of strikes before the other
        rows = zip(
            *(half.cells(r) for r in ("strike", "symbol", *VALUE_ROLES) if half.has(r)), strict=True
        )
        half.keep([i for i, cells in enumerate(rows) if not all(map(is_blank, cells))])
    return replace(stack([left, right]), description="calls and puts in columns of their own")


def _without_numbering(block: Block) -> Block:
    by_text = {heading.text: heading for heading in reversed(block.headings)}
    headings = [
        by_text.get(found[1], heading) if (found := _NUMBERED.fullmatch(heading.text)) else heading
        for heading in block.headings
    ]
    return replace(block, headings=headings)


def _types_in(block: Block, column: int) -> set[str]:
    """Return the types that a column of types or of contracts names."""
    heading = block.headings[column]
    if heading.name and not heading.may_be("type", "symbol", "strike"):
        return set()
    rows = [*block.rows[:_SAMPLE_SIZE], *block.rows[:: 1 + len(block.rows) // _SAMPLE_SIZE]]
    cells = {row.cells[column] for row in rows if column < len(row.cells)}
    return set(filter(None, map(type_in, cells)))


def _labelled_left(halves: Halves, above: Row | None) -> str | None:
    """Return the type on the left, if the config's positions, the headings or a title say it."""
    for side in SIDES:
        for role in VALUE_ROLES:
            if isinstance(position := getattr(halves.block.mapping, f"{side}_{role}", None), int):
                return side if position <= min(halves.right) else _OTHER_TYPE[side]
    marks = [heading.side for heading in halves.block.headings if heading.side]
    if len(set(marks)) < 2 and above:
        words = [cell.split()[0] for cell in above.cells if cell]
        marks = [parse_heading(word).side or "" for word in words if is_type(word)]
    return marks[0] if set(marks) == set(SIDES) else None


def _left_type(
    halves: Halves, stated: str | None, labelled: str | None, left: str | None, right: str | None
) -> str:
    """Go by the config, the labels or the prices. `left` and `right` are what the prices show."""
    place, findings = halves.block.place, halves.block.findings
    if stated:
        if left == _OTHER_TYPE[stated] or right == stated:
            findings.warnings.append(
                f"{place}: quotes.calls_on is {_CALLS_ARE_ON[stated]}, but only puts gain with the "
                "strike, and the prices say otherwise. Check that key."
            )
        return stated
    by_prices = left if right and right != left else None
    if labelled and by_prices and labelled != by_prices:
        cause = (
            f"the calls are marked as on the {_CALLS_ARE_ON[labelled]}, but the prices there rise "
            "with the strike, as those of puts do"
        )
        choices = [_CALLS_ARE_ON[by_prices], _CALLS_ARE_ON[labelled]]
        raise AmbiguousInputError(place, cause, "quotes.calls_on", choices)
    if labelled:
        return labelled
    if left and left == right:
        raise InputError(
            f"{place}: the headings repeat, but the prices of both halves "
            f"{'fall' if left == 'call' else 'rise'} with the strike, so they are not calls "
            "and puts. Give the positions of one half under quotes.columns, as in "
            f"`columns: {{{_left_positions(halves)}}}`."
        )
    if by_prices is None:
        cause = "the headings repeat, and neither a label nor the prices show which are the calls"
        raise AmbiguousInputError(place, cause, "quotes.calls_on", ["left", "right"])
    findings.notes.append(
        f"the calls are on the {_CALLS_ARE_ON[by_prices]}, since their prices fall with the strike"
    )
    return by_prices


def _left_positions(halves: Halves) -> str:
    """Return the mapping that reads the left half alone."""
    found = assign_roles(replace(halves.only(halves.left, "call"), mapping=ColumnsSection()))
    keys = {role: i + 1 for (role, _), i in found.items() if i in halves.left}
    if "last" in keys and not keys.keys() & {"price", "bid", "implied_vol"}:
        keys["price"] = keys["last"]
    return ", ".join(f"{key}: {i}" for key, i in keys.items() if key in ColumnsSection.model_fields)


def _type_by_prices(half: Records, banners: Mapping[int, Banner]) -> str | None:
    """Within one expiry, the prices of calls fall as the strike rises, and those of puts rise."""
    if (role := half.first_of("ask", "price", "last")) is None or not half.has("strike"):
        return None
    strikes, prices = (half.parse(r, half.numbers.parse_or_nan, False) for r in ("strike", role))
    times = map(half.cells, ("maturity", "term", "date"))
    smiles: dict[tuple[str, ...], dict[float, float]] = {}
    for line, strike, price, *time in zip(half.lines, strikes, prices, *times, strict=True):
        if strike and price and strike > 0 and price > 0:
            smiles.setdefault((banners[line].expiry, *time), {})[strike] = price
    falls = [
        low > high
        for smile in smiles.values()
        for (_, low), (_, high) in pairwise(sorted(smile.items()))
        if low != high
    ]
    if not falls or max(sum(falls), len(falls) - sum(falls)) < _CLEAR_MAJORITY * len(falls):
        return None
    return "call" if 2 * sum(falls) > len(falls) else "put"
