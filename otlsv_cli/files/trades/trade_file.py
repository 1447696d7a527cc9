"""A file of trades. docs/pricing.md lists its columns."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from otlsv_cli.dates.spellings import Moment, needs_order, shared_orders
from otlsv_cli.errors import InputError
from otlsv_cli.files.tables.cells import Numbers, is_failure, plain
from otlsv_cli.files.tables.listing import UNREAD_LISTS
from otlsv_cli.files.tables.table import Row, Table, no_data, read_tables
from otlsv_cli.files.text import all_problems
from otlsv_cli.files.trades.builder import TradeReader
from otlsv_cli.files.trades.columns import TradeColumns, find_layout, is_header
from otlsv_cli.files.trades.names import letters
from otlsv_cli.files.trades.schedule_cell import split_times
from otlsv_cli.files.trades.stated import Cells, Extra
from otlsv_cli.files.trades.variations import TELLING, UNNAMED
from otlsv_cli.products.parts.terms import DATES
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import Trade


@dataclass(frozen=True)
class Entry:
    """A trade, or why a row gave none, with the place that messages name."""

    place: str
    trade: Trade | InputError
    doubtful_id: bool = False  # it was read in a code page that may not be the file's
    warnings: tuple[str, ...] = ()  # of how its file was read


@dataclass(frozen=True)
class TradeRow:
    place: str
    cells: Cells
    reader: TradeReader
    fault: str | None = None  # why its cells cannot be trusted
    doubtful_id: bool = False
    extras: tuple[Extra, ...] = ()
    warnings: tuple[str, ...] = ()  # of its sheet and its file

    def trade(self, position: int) -> Trade:
        if self.fault:
            raise InputError(self.fault)
        return self.reader.trade(self.cells, position, self.extras)


def read_trades(path: Path, as_of: Moment | None) -> list[Entry]:
    """Return an entry for every row. Raise InputError only if the whole file is of no use."""
    entries = []
    for position, row in enumerate(read_rows(path, as_of), 1):
        try:
            entries.append(Entry(row.place, row.trade(position), row.doubtful_id, row.warnings))
        except InputError as error:
            entries.append(Entry(row.place, error, warnings=row.warnings))
    return entries


def read_rows(path: Path, as_of: Moment | None, *, quoted: bool = False) -> list[TradeRow]:
    """Return the rows of every sheet that holds trades; if `quoted`, with their prices too."""
    tables = read_tables(path, is_header=is_header)
    found = [(t, None if t.hidden else find_layout(t, quoted=quoted)) for t in tables]
    skipped = [_why_skipped(table) for table, layout in found if not layout]
    if not any(layout for _, layout in found):
        if any(table.hidden for table in tables):
            raise all_problems(skipped)
        raise InputError(
            f"{path}: no header of trades was found. Name the columns in a row above the trades, "
            "as in: id,product,type,strike,maturity,lower,upper"
        )
    rows = [
        row for table, layout in found if layout for row in _rows(table, layout, as_of, skipped)
    ]
    if not rows:
        raise no_data(str(path))
    return rows


def _why_skipped(table: Table) -> str:
    if table.hidden:
        return f"{table.name}: skipped, since it is hidden. Unhide it to have its trades read."
    return f"{table.name}: skipped, since no header of trades was found in it."


def _column_warnings(table: Table, layout: TradeColumns) -> Iterator[str]:
    place = table.place(layout.header.line)
    if unknown := [_label(layout, i) for i, variation in layout.others.items() if not variation]:
        yield (
            f"{place}: these columns are not used: {', '.join(map(repr, unknown))}. If one would "
            "change a payoff, the prices are without it. Rename or remove them."
        )
    notional = layout.headings.get("notional")
    if notional and letters(notional.text) != notional.name:
        yield f"{place}: {notional.text!r} is read as units of the underlying, not as a currency."


def _label(layout: TradeColumns, column: int) -> str:
    return " ".join(layout.header.cells[column].split())[:40] or f"column {column + 1}"


def _extras(layout: TradeColumns, row: Row) -> Iterator[Extra]:
    for i, variation in layout.others.items():
        text = row.cells[i] if i < len(row.cells) else ""
        # A column whose heading failed may be any term, but an error in an unknown one is harmless.
        if text and is_failure(heading := layout.header.cells[i]):
            yield Extra(f"the heading of column {i + 1}", UNNAMED, heading)
        elif text and (variation or TELLING.fullmatch(letters(text))):
            yield Extra(_label(layout, i), variation or UNNAMED, text)


def _rows(
    table: Table, layout: TradeColumns, as_of: Moment | None, skipped: list[str]
) -> Iterator[TradeRow]:
    width = len(layout.header.cells)
    # A row may stop short, since most products leave the last columns empty.
    records = [
        {role: row.cells[i] if i < len(row.cells) else "" for role, i in layout.columns.items()}
        for row in layout.body
    ]
    units = {role: heading.unit for role, heading in layout.headings.items()}
    reader = TradeReader(Numbers(table), as_of, _date_order(records), units)
    lists = (f"{table.name}: {note}." for note in table.notes if note.startswith(UNREAD_LISTS))
    warnings = (*skipped, *lists, *_column_warnings(table, layout))
    for row, cells in zip(layout.body, records, strict=True):
        fault = None
        # Between spaces an empty cell leaves no trace, and would shift the cells after it.
        if any(row.cells[width:]) or (table.delimiter == " " and len(row.cells) < width):
            fault = (
                f"{len(row.cells)} cells under a header of {width}. Give every column a cell, "
                "and put quotation marks round any that holds the separator."
            )
        doubtful_id = table.legacy and not cells.get("id", "").isascii()
        extras = tuple(_extras(layout, row))
        yield TradeRow(table.place(row.line), cells, reader, fault, doubtful_id, extras, warnings)


def _date_order(records: list[dict[str, str]]) -> str | None:
    """Return the one order of day and month that fits all the dates, if there is just one."""
    times = [name for name, term in TERMS.items() if term.kind == "time"]
    texts = {plain(cells.get(role, "")) for cells in records for role in times}
    for cells in records:
        with suppress(ValueError):  # its row reports that
            texts.update(split_times(cells.get(DATES.name, "")))
    numeric = list(filter(needs_order, texts))
    orders = shared_orders(numeric) if numeric else []
    return orders[0] if len(orders) == 1 else None
