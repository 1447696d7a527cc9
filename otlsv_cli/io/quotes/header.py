"""Finding the header of a table of quotes, and telling the rows under it from remarks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import ColumnsSection
from otlsv_cli.io.tables.cells import is_number, is_type, keyword
from otlsv_cli.io.tables.headings import NAMES, Heading, parse_heading, unit_in
from otlsv_cli.io.tables.table import Row, Table, no_data

TITLE_ROWS = 40  # how far down a header may be
_ALL_NAMES = {name for names in NAMES.values() for name in names}


@dataclass(frozen=True)
class Block:
    """A header with what stands above and below it."""

    table: Table
    titles: Sequence[Row]
    header: Row
    headings: Sequence[Heading]  # one for each cell of the header
    rows: Sequence[Row]  # quotes, and any totals
    skipped: Sequence[Row]


def find_header(table: Table, mapping: ColumnsSection) -> int | None:
    """Return the index of the row with the most known headings, if any has two."""
    wanted = {keyword(column) for _, column in mapping if isinstance(column, str)}

    def score(row: Row) -> int:
        names = (keyword(cell) in wanted or _is_known(parse_heading(cell)) for cell in row.cells)
        return sum(names)

    scores = [score(row) for row in table.rows[:TITLE_ROWS]]
    if max(scores) >= 2:
        return scores.index(max(scores))
    if any(isinstance(column, int) for _, column in mapping):
        widths = [sum(map(bool, row.cells)) for row in table.rows[:TITLE_ROWS]]
        return widths.index(max(widths))
    return None


def read_block(table: Table, top: int) -> Block:
    """Take the row at index `top` for the header, and the rest of the table for its body."""
    header, below = table.rows[top], table.rows[top + 1 :]
    if any(map(is_number, header.cells)) and not any(
        map(_is_known, map(parse_heading, header.cells))
    ):
        raise no_header(table, header)
    headings = [parse_heading(cell) for cell in header.cells]
    if below and _is_units_row(below[0]):
        headings, below = _with_units(headings, below[0]), below[1:]
    rows, skipped = split_body(header, below)
    if rows and not any(char.isdigit() for char in "".join(rows[0].cells)):  # a second heading
        rows, skipped = rows[1:], sorted([rows[0], *skipped])
    if not rows:
        raise no_data(table.name)
    return Block(table, table.rows[:top], header, headings, rows, skipped)


def split_body(header: Row, rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows that may be quotes, and those that are remarks or the header again."""
    quotes: list[Row] = []
    others: list[Row] = []
    for row in rows:
        first = next(filter(None, row.cells))
        is_remark = len(row.cells) - row.cells.count("") == 1 and not is_number(first)
        is_other = is_remark or row.cells == header.cells or first.startswith("# ")
        (others if is_other else quotes).append(row)
    return quotes, others


def unknown_header(table: Table) -> InputError:
    """Say what a table lacks that no layout recognises: a header, or names that are known."""
    widest = max(table.rows[:5], key=lambda row: sum(map(bool, row.cells)))
    if widest.line and any(map(is_number, widest.cells)):
        return no_header(table, widest)
    return missing_columns(table, widest, ["strike", "maturity"])


def no_header(table: Table, first: Row) -> InputError:
    return InputError(
        f"{table.place(first.line)}: no header, since this row holds numbers. Add a row of column "
        "names above it: strike; expiry for dates, days for a count of days, or years; type for "
        "call or put, or symbol for a contract's; and implied_vol, price, or bid and ask. A column "
        "with any other name is not read."
    )


def missing_columns(table: Table, header: Row, roles: Sequence[str]) -> InputError:
    return InputError(
        f"{table.place(header.line)}: no column named {', '.join(roles)} in the header "
        f"{','.join(header.cells)[:200]!r}. Name the columns maturity, strike, type, and "
        "implied_vol, price, or bid and ask; or set quotes.columns in the config, as in "
        f"`columns: {{{', '.join(f'{role}: Your heading' for role in roles)}}}`."
    )


def _is_known(heading: Heading) -> bool:
    return heading.name in _ALL_NAMES or heading.side is not None


def _is_units_row(row: Row) -> bool:
    has_digits = any(char.isdigit() for char in "".join(row.cells))
    return not has_digits and any(map(unit_in, row.cells)) and not any(map(is_type, row.cells))


def _with_units(headings: list[Heading], row: Row) -> list[Heading]:
    units = [*map(unit_in, row.cells), *[None] * len(headings)]
    return [replace(h, unit=h.unit or unit) for h, unit in zip(headings, units, strict=False)]
