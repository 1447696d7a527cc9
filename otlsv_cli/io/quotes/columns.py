"""A table with named columns: finding its header, and which role each column has."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.dates.timestamps import is_date
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import ColumnsSection
from otlsv_cli.io.quotes.layout import Column, Findings, Records
from otlsv_cli.io.quotes.qualifiers import unknown_words, with_units
from otlsv_cli.io.quotes.titles import is_symbol
from otlsv_cli.io.tables.cells import is_blank, is_number, is_type, keyword, plain
from otlsv_cli.io.tables.headings import (
    NAMES,
    SIDED,
    SIDES,
    VALUE_ROLES,
    Heading,
    parse_heading,
    unit_in,
)
from otlsv_cli.io.tables.table import Row, Table, check_widths, no_data
from otlsv_cli.io.text import nearest

Positions = dict[tuple[str, str | None], int]  # of the columns, by role and side

MAX_TITLE_ROWS = 40  # how far down a header may be
_SAMPLE_SIZE = 20  # cells that show what a column holds
_OPTIONAL_ROLES = ("stamp", "underlying_bid", "underlying_ask")
_CONFIG_KEYS = {"last": "price", "term": "maturity", "underlying_price": "spot"}
_TOTAL_LABEL = re.compile(r"(grand |sub)?(totals?|sum|average|mean|count)\b.*")


@dataclass(frozen=True)
class Block:
    """A header with the rows above and below it."""

    table: Table
    config: Config
    mapping: ColumnsSection  # what the config says of these columns
    findings: Findings
    titles: Sequence[Row]
    line: int  # of the header
    headings: Sequence[Heading]
    rows: Sequence[Row]  # quotes, and any totals
    skipped: Sequence[Row]

    @property
    def header(self) -> Row:
        return Row(self.line, tuple(heading.text for heading in self.headings))

    @property
    def place(self) -> str:
        return self.table.place(self.line)

    def cells(self, column: int, step: int = 1) -> list[str]:
        return [row.cells[column] for row in self.rows[::step] if column < len(row.cells)]

    def sample(self, column: int) -> list[str]:
        """Return some of a column's filled cells, from its whole length."""
        cells = self.cells(column, 1 + len(self.rows) // _SAMPLE_SIZE)
        return [cell for cell in cells if not is_blank(cell)]

    def as_types(self, cells: Sequence[str]) -> list[str]:
        """Return the cells with `call` and `put` in place of the config's words for them."""
        labels = self.config.quotes.type_labels or ()
        meanings = {keyword(word): kind for kind, words in labels for word in words}
        return [meanings.get(keyword(cell), cell) for cell in cells] if meanings else list(cells)

    def unknown_words(self, column: int) -> str:
        return unknown_words(self.headings[column], self.config.quotes, self.sample(column))

    def without(self, rows: Sequence[Row]) -> "Block":
        unwanted = set(rows)
        kept = [row for row in self.rows if row not in unwanted]
        return replace(self, rows=kept, skipped=sorted([*self.skipped, *rows]))


def find_header(table: Table, mapping: ColumnsSection) -> int | None:
    """Return the index of the row with the most known headings, if any has two."""
    named = {keyword(column) for _, column in mapping if isinstance(column, str)}
    rows = table.rows[:MAX_TITLE_ROWS]
    scores = [sum(keyword(c) in named or parse_heading(c).is_known for c in r.cells) for r in rows]
    if max(scores) >= 2:
        return scores.index(max(scores))
    if any(isinstance(column, int) for _, column in mapping):
        return rows.index(max(rows, key=filled_width))
    return None


def read_block(
    table: Table, titles: Sequence[Row], rows: Sequence[Row], config: Config, findings: Findings
) -> Block:
    """Take the first of `rows` for the header, and the others for its body."""
    header, *below = rows
    headings = list(map(parse_heading, header.cells))
    if any(map(is_number, header.cells)) and not any(heading.is_known for heading in headings):
        raise _no_header(table, header)
    if below and _is_units_row(below[0]):
        for i, unit in enumerate(map(unit_in, below.pop(0).cells[: len(headings)])):
            headings[i] = replace(headings[i], unit=headings[i].unit or unit)
    body, skipped = split_body(header, below)
    if body and not _has_digits(body[0]):  # a second row of headings
        skipped = sorted([body.pop(0), *skipped])
    if not body:
        raise no_data(table.name)
    mapping = config.quotes.columns
    return Block(table, config, mapping, findings, titles, header.line, headings, body, skipped)


def read_columns(block: Block) -> Records:
    """A row gives a quote for each side that the headings have, or else just one."""
    block = _without_totals(block)
    check_widths(block.table, block.header, block.rows)
    positions, headings, rows = assign_roles(block), block.headings, block.rows
    named_sides = [side for side in SIDES if any(side == s for _, s in positions)]
    sides: Sequence[str | None] = named_sides or [None]
    columns = {}
    for role in dict.fromkeys(role for role, _ in positions):
        at = [positions.get((role, side), positions.get((role, None))) for side in sides]
        cells = ["" if i is None or i >= len(r.cells) else r.cells[i] for r in rows for i in at]
        cells = block.as_types(cells) if role == "type" else cells
        labels = ["" if i is None else headings[i].text or str(i + 1) for i in at]
        first = headings[next(i for i in at if i is not None)]
        if role in ("maturity", "term", "date", "stamp"):
            cells = with_units(first, cells, block.config.quotes)
        text = " and ".join(filter(None, dict.fromkeys(labels)))
        columns[role] = Column(replace(first, text=text), cells, labels * len(rows))
    description = "a row for each option"
    if named_sides:
        description = " and ".join(f"{side}s" for side in sides) + " in columns of their own"
        columns["type"] = Column(Heading(""), named_sides * len(rows))
    _report_unknown_words(block, positions)
    if missing := _missing_roles(set(columns)):
        raise _missing_columns(block.table, block.header, missing)
    unused = {i: h for i, h in enumerate(headings) if h.text and i not in positions.values()}
    samples = {i: block.sample(i) for i, h in unused.items() if not is_ignored(h, block.mapping)}
    dated = [i for i, cells in samples.items() if cells and all(is_date(plain(c)) for c in cells)]
    return Records(
        block.table,
        block.config,
        description,
        block.titles,
        [row.line for row in rows for _ in sides],
        columns,
        block.findings,
        block.skipped,
        unused=list(unused.values()),
        unread=[headings[i].text for i, cells in samples.items() if any(map(is_number, cells))],
        unread_dates={
            headings[i].text: {row.line: row.cells[i] for row in rows if i < len(row.cells)}
            for i in dated
        },
    )


def assign_roles(block: Block) -> Positions:
    """Go by the config's mapping, and then by the headings and the cells."""
    headings = block.headings
    stated = {
        _role_and_side(key): _locate(block, key, column)
        for key, column in block.mapping
        if isinstance(column, str | int)
    }
    taken = {*stated.values(), *(i for i, h in enumerate(headings) if is_ignored(h, block.mapping))}
    taken |= _other_snapshots(headings, taken, stated) | _expiries_without_years(block)
    taken |= {i for i in range(len(headings)) if block.unknown_words(i)}
    found: dict[tuple[str, str | None], list[int]] = {}
    for role in NAMES:
        stated_sides = {side for stated_role, side in stated if stated_role == role}
        for side in (None, *SIDES) if role in SIDED else (None,):
            if stated_sides and (side is None or stated_sides & {None, side}):
                continue
            free = [i for i in range(len(headings)) if i not in taken]
            among = [i for i in free if role not in SIDED or headings[i].side == side]
            if best := _best_columns(block, role, among):
                found[role, side] = best
                taken.update(best)

    # Beside prices, `Vol` is the volume.
    if {role for role, _ in (*found, *stated)} & {"bid", "price", "last"}:
        found = {k: at for k, at in found.items() if keyword(headings[at[0]].text) != "vol"}
    needs_last = not any(role in VALUE_ROLES and role != "last" for role, _ in (*found, *stated))
    positions = {}
    for (role, side), (first, *others) in found.items():
        if all(block.cells(other) == block.cells(first) for other in others):
            positions[role, side] = first
        elif role not in _OPTIONAL_ROLES and (role != "last" or needs_last):
            key = _CONFIG_KEYS.get(role, role)
            key = f"{side}_{key}" if side and key != "symbol" else key
            raise InputError(
                f"{block.place}: the column {headings[first].text} appears twice. "
                "Remove one, or give the position of the right one under quotes.columns, as in "
                f"`columns: {{{key}: {first + 1}}}`."
            )
    return positions | stated


def split_body(header: Row, rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows that may be quotes, and those that are remarks or the header again."""
    quotes, others = list[Row](), list[Row]()
    for row in rows:
        _, first = _first_cell(row)
        is_remark = (filled_width(row) == 1 and not is_number(first)) or first.startswith("# ")
        (others if is_remark or row.cells == header.cells else quotes).append(row)
    return quotes, others


def filled_width(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def is_ignored(heading: Heading, mapping: ColumnsSection) -> bool:
    return keyword(heading.text) in map(keyword, mapping.ignore)


def is_labelled_total(row: Row) -> bool:
    """Whether a row starts as one of totals does. So may a quote on a company called Total."""
    return _TOTAL_LABEL.fullmatch(keyword(_first_cell(row)[1])) is not None


def unknown_header(table: Table) -> InputError:
    """Say what a table lacks that no layout recognises: a header, or names that are known."""
    widest = max(table.rows[:5], key=filled_width)
    if widest.line and any(map(is_number, widest.cells)):
        return _no_header(table, widest)
    return _missing_columns(table, widest, ["strike", "maturity"])


def _no_header(table: Table, first: Row) -> InputError:
    return InputError(
        f"{table.place(first.line)}: no header, since this row holds numbers. Add a row of column "
        "names above it: strike; expiry for dates, days for a count of days, or years; type for "
        "call or put, or symbol for a contract's; and implied_vol, price, or bid and ask. A column "
        "with any other name is not read."
    )


def _missing_columns(table: Table, header: Row, roles: Sequence[str]) -> InputError:
    return InputError(
        f"{table.place(header.line)}: no column named {', '.join(roles)} in the header "
        f"{','.join(header.cells)[:200]!r}. Name the columns maturity, strike, type, and "
        "implied_vol, price, or bid and ask; or set quotes.columns in the config, as in "
        f"`columns: {{{', '.join(f'{role}: Your heading' for role in roles)}}}`."
    )


def _report_unknown_words(block: Block, positions: Positions) -> None:
    """Say which columns are unread for their headings, and refuse a table that needs one."""
    roles = {role for role, _ in positions}
    for i, heading in enumerate(block.headings):
        if i in positions.values() or is_ignored(heading, block.mapping):
            continue
        role = next(filter(heading.may_be, NAMES), "")
        if (role, heading.side) in positions or not (words := block.unknown_words(i)):
            continue
        key = _CONFIG_KEYS.get(role, "spot" if role.startswith("underlying") else role)
        key = f"{heading.side}_{key}" if heading.side else key
        text = (
            f"{block.place}: the column {heading.text} is not read, since {words!r} may change "
            f"what its numbers mean. If they are the plain {key}, name the column under "
            f"quotes.columns.{key}. Otherwise convert them and rename it, or list it under "
            "quotes.columns.ignore."
        )
        lacks_time = key == "maturity" and not roles & {"maturity", "term", "symbol"}
        if lacks_time or _missing_roles(roles):
            raise InputError(text)
        block.findings.warnings.append(text)


def _missing_roles(roles: set[str]) -> list[str]:
    missing = [] if roles & {"strike", "symbol"} else ["strike"]
    if ("bid" in roles) != ("ask" in roles):
        missing.append("ask" if "bid" in roles else "bid")
    elif not (roles & {"implied_vol", "price", "last", "bid"} or roles >= {"bid_vol", "ask_vol"}):
        missing.append("implied_vol")
    return missing


def _first_cell(row: Row) -> tuple[int, str]:
    """Return the column and the text of a row's first filled cell."""
    return next((column, cell) for column, cell in enumerate(row.cells) if cell)


def _has_digits(row: Row) -> bool:
    return any(char.isdigit() for char in "".join(row.cells))


def _is_units_row(row: Row) -> bool:
    return any(map(unit_in, row.cells)) and not (_has_digits(row) or any(map(is_type, row.cells)))


def _role_and_side(key: str) -> tuple[str, str | None]:
    prefix, _, rest = key.partition("_")
    return (rest, prefix) if prefix in SIDES else (key, None)


def _locate(block: Block, key: str, column: str | int) -> int:
    """Return the index of the column that the config names by its heading or its position."""
    names = [keyword(heading.text) for heading in block.headings]
    place = f"{block.place}: quotes.columns.{key} is {column!r}"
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


def _expiries_without_years(block: Block) -> set[int]:
    """Nasdaq's `Oct 20` has no year. Its group has, on every row or else in a banner."""
    names = [heading.name for heading in block.headings]
    if "expirygroup" not in names:
        return set()
    columns = (i for i, name in enumerate(names) if name in ("expirygroup", "expirydate"))
    return {i for i in columns if not re.search(r"\d{4}", " ".join(block.sample(i)))}


def _other_snapshots(headings: Sequence[Heading], taken: set[int], stated: Positions) -> set[int]:
    """Keep bids, vols and the spot to one time of day: the config's, or else the last bid's."""
    chosen = [headings[i].snapshot for i in stated.values() if headings[i].snapshot]
    bids = [h for i, h in enumerate(headings) if i not in taken and h.may_be("bid")]
    if not chosen and not bids:
        return set()
    # "eod" sorts after any hour, and "plain", for a bid with no time, after both.
    kept = chosen[0] if chosen else max(bid.snapshot or "plain" for bid in bids)
    return {i for i, heading in enumerate(headings) if heading.snapshot not in (None, kept)}


def _best_columns(block: Block, role: str, among: list[int]) -> list[int]:
    """Return the columns that have the first of the role's names, and cells to match."""
    headings, empty = block.headings, list[int]()
    for name in NAMES[role]:
        named = [i for i in among if headings[i].name == name]
        fitting = [i for i in named if _can_hold(block, role, i)]
        if filled := [i for i in fitting if not all(map(is_blank, block.cells(i)))]:
            return filled
        empty = empty or fitting
    if empty:
        return empty
    if role == "type":  # so that its bad cells are reported
        return [i for i in among if headings[i].name in ("type", "optiontype")][:1]
    if role in ("symbol", "price"):  # a column headed only `Calls`
        holds = is_symbol if role == "symbol" else is_number
        bare = [i for i in among if is_type(headings[i].text) and headings[i].side]
        return [i for i in bare if any(map(holds, block.sample(i)))]
    return []


def _can_hold(block: Block, role: str, column: int) -> bool:
    sample = block.sample(column)
    if role == "symbol":
        return any(map(is_symbol, sample))
    if role == "type":
        return any(map(is_type, block.as_types(sample)))
    if role == "underlying":
        return bool(sample) and not any(is_symbol(cell) or is_number(cell) for cell in sample)
    if role in ("spot", "forward", "rate", "dividend") or role.startswith("underlying_"):
        return any(map(is_number, sample))
    if role == "date":  # and not a time of day alone
        return any(is_date(plain(cell)) or is_number(cell) for cell in sample)
    return bool(sample) or role != "term"


def _without_totals(block: Block) -> Block:
    if not (labelled := list(filter(is_labelled_total, block.rows))):
        return block
    # Totals would mislead as to what the columns hold, so the other rows decide that if they can.
    others = block.without(labelled)
    positions = assign_roles(others if others.rows else block)
    # An underlying's name recurs, whereas the label of a total does not.
    names = {
        (column, text)
        for (column, text), count in Counter(map(_first_cell, labelled)).items()
        if count > len(block.rows) / 2
        or (column == positions.get(("underlying", None)) and count > 1)
    }
    totals = [row for row in labelled if not _is_option(row, positions, _first_cell(row) in names)]
    if len(totals) == len(block.rows):
        raise no_data(block.table.name)
    return block.without(totals)


def _is_option(row: Row, positions: Positions, starts_with_name: bool) -> bool:
    """Whether a row that starts like one of totals gives the terms of a single option."""
    cells = [(role, row.cells[i]) for (role, _), i in positions.items() if i < len(row.cells)]
    if any(role == "symbol" and is_symbol(cell) for role, cell in cells):
        return True
    roles, given = {role for role, _ in positions}, dict(cells)
    needed = {"strike"} | roles & {"type", "maturity" if "maturity" in roles else "term"}
    terms = {role: given.get(role, "") for role in needed}
    if any(is_blank(cell) or cell == _first_cell(row)[1] for cell in terms.values()):
        return False
    # Bare numbers may be sums, but dates, tenors and types cannot be added up.
    is_single = any(is_type(cell) or is_date_or_tenor(plain(cell)) for cell in terms.values())
    return starts_with_name or (is_single and is_number(terms["strike"]))
