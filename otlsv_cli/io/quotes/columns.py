"""Which column of a block holds what, going by the config, the headings and the cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.dates.timestamps import is_date
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import ColumnsSection
from otlsv_cli.io.quotes.header import Block, missing_columns
from otlsv_cli.io.quotes.layout import Column, Records
from otlsv_cli.io.quotes.titles import is_symbol
from otlsv_cli.io.tables.cells import is_blank, is_number, is_type, keyword, plain
from otlsv_cli.io.tables.headings import NAMES, SIDED, SIDES, Heading
from otlsv_cli.io.tables.table import Row, Table, check_widths, no_data
from otlsv_cli.io.text import nearest

# MERGED files.quotes.blocks.roles

Positions = dict[tuple[str, str | None], int]  # by role and side

_VALUES = {"implied_vol", "price", "bid", "ask", "bid_vol", "ask_vol"}
_EVIDENCE = {"stamp", "underlying_bid", "underlying_ask"}
_SAMPLE = 20  # cells that show what a column holds


def assign_roles(block: Block, mapping: ColumnsSection) -> Positions:
    table, header, headings, rows = block.table, block.header, block.headings, block.rows
    stated = {
        _role_and_side(key): _locate(table, header, key, column)
        for key, column in mapping
        if isinstance(column, str | int)
    }
    ignored = {keyword(name) for name in mapping.ignore}
    taken = set(stated.values()) | {i for i, h in enumerate(headings) if keyword(h.text) in ignored}
    taken |= _other_snapshots(headings, taken, stated)
    taken |= _undated_expiries(headings, rows)
    found: dict[tuple[str, str | None], list[int]] = {}
    for role in NAMES:
        stated_sides = {side for stated_role, side in stated if stated_role == role}
        for side in (None, *SIDES) if role in SIDED else (None,):
            if stated_sides and (side is None or stated_sides & {None, side}):
                continue
            among = [
                i
                for i, heading in enumerate(headings)
                if i not in taken and (role not in SIDED or heading.side == side)
            ]
            if best := _best(role, among, headings, rows):
                found[role, side] = best
                taken.update(best)

    # Beside prices, `Vol` is the volume.
    if {role for role, _ in (*found, *stated)} & {"bid", "price", "last"}:
        found = {k: at for k, at in found.items() if keyword(headings[at[0]].text) != "vol"}
    has_values = {role for role, _ in (*found, *stated)} & _VALUES
    for (role, side), (first, *others) in list(found.items()):
        if all(_cells(rows, other) == _cells(rows, first) for other in others):
            continue
        if role in _EVIDENCE or (role == "last" and has_values):  # the file reads without it
            del found[role, side]
        else:
            key = {"last": "price", "term": "maturity", "underlying_price": "spot"}.get(role, role)
            key = f"{side}_{key}" if side and key != "symbol" else key
            raise InputError(
                f"{table.place(header.line)}: the column {headings[first].text} appears twice. "
                "Remove one, or give the position of the right one under quotes.columns, as in "
                f"`columns: {{{key}: {first + 1}}}`."
            )
    return {key: at[0] for key, at in found.items()} | stated


def unread_numbers(block: Block, positions: Positions, mapping: ColumnsSection) -> list[str]:
    """Return the headings of the columns of numbers that have no role and are not ignored."""
    ignored = set(map(keyword, mapping.ignore))
    return [
        heading.text
        for i, heading in enumerate(block.headings)
        if heading.text and i not in positions.values() and keyword(heading.text) not in ignored
        if any(map(is_number, _sample(block.rows, i)))
    ]


def _undated_expiries(headings: Sequence[Heading], rows: Sequence[Row]) -> set[int]:
    """Nasdaq's `Oct 20` has no year. Its group has, on every row or else in a banner."""
    if not (groups := [i for i, heading in enumerate(headings) if heading.name == "expirygroup"]):
        return set()
    dates = [i for i, heading in enumerate(headings) if heading.name == "expirydate"]
    return {i for i in groups + dates if not re.search(r"\d{4}", " ".join(_sample(rows, i)))}


def _other_snapshots(headings: Sequence[Heading], taken: set[int], stated: Positions) -> set[int]:
    """Keep bids, vols and the spot to one time of day: the config's, or else the last bid's."""
    chosen = [headings[i].snapshot for i in stated.values() if headings[i].snapshot]
    bids = [h for i, h in enumerate(headings) if i not in taken and h.name in NAMES["bid"]]
    if not chosen and not bids:
        return set()
    # The end of the day sorts after any hour, and a plain `bid` comes before both.
    kept = chosen[0] if chosen else max(bid.snapshot or "plain" for bid in bids)
    return {i for i, heading in enumerate(headings) if heading.snapshot not in (None, kept)}


def _role_and_side(key: str) -> tuple[str, str | None]:
    prefix, _, rest = key.partition("_")
    return (rest, prefix) if prefix in SIDES else (key, None)


def _best(
    role: str, among: list[int], headings: Sequence[Heading], rows: Sequence[Row]
) -> list[int]:
    """Return the columns that have the role's most telling name, and content to match."""
    for name in NAMES[role]:
        named = [i for i in among if headings[i].name == name]
        if fitting := [i for i in named if _can_hold(role, _sample(rows, i))]:
            return fitting
    if role == "type":  # let its cells be reported
        return [i for i in among if headings[i].name in ("type", "optiontype")][:1]
    if role in ("symbol", "price"):  # a column headed only `Calls`
        holds = is_symbol if role == "symbol" else is_number
        bare = [i for i in among if is_type(headings[i].text) and headings[i].side]
        return [i for i in bare if any(map(holds, _sample(rows, i)))]
    return []


def _can_hold(role: str, sample: list[str]) -> bool:
    if role == "symbol":
        return any(map(is_symbol, sample))
    if role == "type":
        return any(map(is_type, sample))
    if role == "underlying":
        return bool(sample) and not any(is_symbol(cell) or is_number(cell) for cell in sample)
    if role in ("spot", "forward", "rate", "dividend") or role.startswith("underlying_"):
        return any(map(is_number, sample))
    if role == "date":  # and not a time of day alone
        return any(is_date(plain(cell)) or is_number(cell) for cell in sample)
    return bool(sample) or role != "term"


def _cells(rows: Sequence[Row], position: int) -> list[str]:
    return [row.cells[position] for row in rows if position < len(row.cells)]


def _sample(rows: Sequence[Row], position: int) -> list[str]:
    spread = rows[:: 1 + len(rows) // _SAMPLE]
    return [cell for cell in _cells(spread, position) if not is_blank(cell)]


def _locate(table: Table, header: Row, key: str, column: str | int) -> int:
    names = [keyword(cell) for cell in header.cells]
    place = f"{table.place(header.line)}: quotes.columns.{key} is {column!r}"
    if isinstance(column, int):
        if not 1 <= column <= len(names):
            raise InputError(f"{place}, but the columns run from 1 to {len(names)}. Correct it.")
        return column - 1
    if (count := names.count(keyword(column))) == 1:
        return names.index(keyword(column))
    if count:
        raise InputError(f"{place}, which heads {count} columns. Give its position, from 1.")
    guess = nearest(column, names)
    cure = f"Did you mean {guess}?" if guess else f"The headings are {', '.join(names)[:200]}."
    raise InputError(f"{place}, which heads no column. {cure}")


# MERGED files.quotes.blocks.totals
# Telling a row of totals from a quote on a company that is called Total.

_LABEL = re.compile(r"(grand |sub)?(totals?|sum|average|mean|count)\b.*")


def is_labelled_total(row: Row) -> bool:
    """Whether a row starts as one of totals does. So may a quote, with its underlying's name."""
    return _LABEL.fullmatch(keyword(next(filter(None, row.cells)))) is not None


def find_totals(labelled: Sequence[Row], row_count: int, positions: Positions) -> list[Row]:
    """Return those of the labelled rows that name no single option."""
    repeats, ticker = Counter(map(_label, labelled)), positions.get(("underlying", None))
    # A name recurs, where the label of a total does not.
    names = {
        label
        for label, count in repeats.items()
        if count > row_count / 2 or (label[0] == ticker and count > 1)
    }
    return [row for row in labelled if not _is_option(row, positions, _label(row) in names)]


def _is_option(row: Row, positions: Positions, starts_with_name: bool) -> bool:
    cells = [(role, row.cells[i]) for (role, _), i in positions.items() if i < len(row.cells)]
    if any(role == "symbol" and is_symbol(cell) for role, cell in cells):
        return True
    roles, given = {role for role, _ in positions}, dict(cells)
    needed = {"strike"} | roles & {"type", "maturity" if "maturity" in roles else "term"}
    terms = {role: given.get(role, "") for role in needed}
    if any(is_blank(cell) or cell == _label(row)[1] for cell in terms.values()):
        return False
    # Bare numbers may be sums, but dates, tenors and types cannot be added up.
    is_single = any(is_type(cell) or is_date_or_tenor(plain(cell)) for cell in terms.values())
    return starts_with_name or (is_single and is_number(terms["strike"]))


def _label(row: Row) -> tuple[int, str]:
    return next((column, cell) for column, cell in enumerate(row.cells) if cell)


# MERGED files.quotes.blocks.columns
# From a block with named columns to records: one a row, or a call and a put side by side.


def read_columns(block: Block, mapping: ColumnsSection) -> Records:
    """A row gives a quote for each side that the headings have, or else just one."""
    block = _without_totals(block, mapping)
    check_widths(block.table, block.header, block.rows)
    positions, headings, rows = assign_roles(block, mapping), block.headings, block.rows
    sides: Sequence[str | None] = [s for s in SIDES if any(s == side for _, side in positions)]
    description = " and ".join(f"{side}s" for side in sides) + " in columns of their own"
    if not sides:
        description, sides = "a row for each option", [None]

    columns = {}
    for role in dict.fromkeys(role for role, _ in positions):
        at = [positions.get((role, side), positions.get((role, None))) for side in sides]
        cells = ["" if i is None or i >= len(r.cells) else r.cells[i] for r in rows for i in at]
        labels = ["" if i is None else headings[i].text or str(i + 1) for i in at]
        first = headings[next(i for i in at if i is not None)]
        text = " and ".join(filter(None, dict.fromkeys(labels)))
        columns[role] = Column(replace(first, text=text), cells, labels * len(rows))
    if sides != [None]:
        columns["type"] = Column(Heading(""), [str(side) for side in sides] * len(rows))
    lines = [row.line for row in rows for _ in sides]
    records = Records(block.table, description, block.titles, lines, columns, block.skipped)
    _check_complete(records, block.header)
    unused = [h for i, h in enumerate(headings) if i not in positions.values() and h.text]
    return replace(records, unused=unused, unread=unread_numbers(block, positions, mapping))


def _without_totals(block: Block, mapping: ColumnsSection) -> Block:
    if not (labelled := list(filter(is_labelled_total, block.rows))):
        return block
    # Totals would mislead as to what the columns hold, so the other rows decide that if they can.
    others = _without(block, labelled)
    positions = assign_roles(others if others.rows else block, mapping)
    block = _without(block, find_totals(labelled, len(block.rows), positions))
    if not block.rows:
        raise no_data(block.table.name)
    return block


def _without(block: Block, rows: Sequence[Row]) -> Block:
    unwanted = set(rows)
    kept = [row for row in block.rows if row not in unwanted]
    return replace(block, rows=kept, skipped=sorted([*block.skipped, *rows]))


def _check_complete(records: Records, header: Row) -> None:
    roles = set(records.columns)
    missing = [] if roles & {"strike", "symbol"} else ["strike"]
    if ("bid" in roles) != ("ask" in roles):
        missing.append("ask" if "bid" in roles else "bid")
    elif not (roles & {"implied_vol", "price", "last", "bid"} or roles >= {"bid_vol", "ask_vol"}):
        missing.append("implied_vol")
    if missing:
        raise missing_columns(records.table, header, missing)
