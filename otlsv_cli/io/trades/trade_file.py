"""A table of trades: finding its header, what each column holds, and its rows."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.dates.timestamps import needs_order, shared_orders
from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.tables.cells import Numbers, is_blank, is_error_cell, is_number, is_type, plain
from otlsv_cli.io.tables.fields import UNREAD_LISTS
from otlsv_cli.io.tables.headings import NAMES, Heading, parse_heading
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Row, Table, TableSource, no_data
from otlsv_cli.io.trades.begun import notes_on_past
from otlsv_cli.io.trades.builder import TradeReader, in_years
from otlsv_cli.io.trades.cells import SIZES, Cells, is_side
from otlsv_cli.io.trades.names import describe, find_product, letters
from otlsv_cli.io.trades.variations import (
    BOOKKEEPING,
    NO_SUCH_TERM,
    UNKNOWN_COLUMN,
    Extra,
    Variation,
    variation_of,
)
from otlsv_cli.products.currencies import Asset
from otlsv_cli.products.past import History
from otlsv_cli.products.schedules import split_times
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.terms import DATES, UNDERLYING, Term
from otlsv_cli.products.trade import Trade, on_asset


def _headings(term: Term) -> tuple[str, ...]:
    return tuple(parse_heading(heading).name for heading in (term.name, *term.headings))


# Names are as `parse_heading` gives them. Where a file has several for a role, the first wins.
_SPELLINGS = {
    "product": "product producttype instrumenttype tradetype payoff payofftype",
    "id": "id tradeid tradeno tradenumber traderef dealid ref reference trade deal name",
}
_ROLES = {role: tuple(names.split()) for role, names in _SPELLINGS.items()}
_ROLES |= {name: _headings(term) for name, term in TERMS.items()}
_ROLES |= {
    "type": NAMES["type"],
    "strike": tuple(name for name in NAMES["strike"] if name != "moneyness"),
    "maturity": (*NAMES["maturity"], *NAMES["term"]),
    **SIZES,
}
_QUOTE_ROLES = {role: NAMES[role] for role in ("price", "bid", "ask")} | {"weight": ("weight",)}
_MAX_HEADER_ROW = 100
_UNNAMED = Asset()


@dataclass(frozen=True)
class Entry:
    """A trade, or why a row gave none, with the place that messages name."""

    place: str
    trade: Trade | InputError
    id_may_be_garbled: bool = False  # it was read in a code page that may not be the file's
    warnings: tuple[str, ...] = ()  # about how its file was read
    unread: tuple[str, ...] = ()  # the headings of filled cells that the trade may not reflect


@dataclass(frozen=True)
class TradeRow:
    place: str
    cells: Cells
    reader: TradeReader
    fault: str | None = None  # why its cells cannot be trusted
    id_may_be_garbled: bool = False
    extras: tuple[Extra, ...] = ()
    warnings: tuple[str, ...] = ()  # about its sheet and its file

    def read(self, position: int, asset: Asset) -> tuple[Trade, tuple[str, ...]]:
        """Return the trade, and the headings of its unread cells."""
        if self.fault:
            raise InputError(self.fault)
        if pair := self.reader.pair:
            asset = Asset.from_settings({"pair": pair.upper()})
        trade, unread = self.reader.read(self.cells, position, self.extras)
        if getattr(trade, UNDERLYING.name) and not asset.underlying:  # nothing confirms it
            unread += (self.reader.headings[UNDERLYING.name].text,)
        return on_asset(trade, asset), unread


def entry_of(
    place: str,
    trade: Trade,
    as_of: ValuationTime | None,
    asset: Asset = _UNNAMED,
    history: History | None = None,
) -> Entry:
    """Return the entry for a trade from Python, with its times in years."""
    try:
        read = on_asset(in_years(trade, as_of, history), asset)
        notes = notes_on_past(read, history, has_date=trade.trade_date is not None)
        return Entry(place, read, warnings=tuple(f"{place}: {note}" for note in notes))
    except InputError as error:
        return Entry(place, error)


def read_trades(
    path: TableSource,
    as_of: ValuationTime | None,
    *,
    strict: bool = False,
    ignore: Collection[str] = (),
    asset: Asset = _UNNAMED,
    defaults: Cells | None = None,
    history: History | None = None,
) -> list[Entry]:
    """Return an entry for every row. Raise InputError only if the whole file is of no use.

    If `strict`, a row with an unread cell is refused. Columns headed as in `ignore` are passed
    over, unless they are read as terms. `defaults` stand in for empty cells.
    """
    entries = []
    for position, row in enumerate(read_rows(path, as_of, ignore=ignore, history=history), 1):
        try:
            empty = {k: v for k, v in (defaults or {}).items() if is_blank(row.cells.get(k, ""))}
            trade, unread = replace(row, cells={**row.cells, **empty}).read(position, asset)
            if strict and unread:
                raise InputError(f"{unread_note(unread)} Or else price without strict.")
            has_date = not is_blank(row.cells.get("trade_date", ""))
            notes = notes_on_past(trade, history, has_date=has_date)
            warnings = (*row.warnings, *(f"{row.place}: {note}" for note in notes))
            entries.append(Entry(row.place, trade, row.id_may_be_garbled, warnings, unread))
        except InputError as error:
            entries.append(Entry(row.place, error, warnings=row.warnings))
    return entries


def unread_note(headings: Collection[str]) -> str:
    return (
        f"these columns are not used: {', '.join(map(repr, headings))}. If one would change a "
        "payoff, the price is without it. Remove it, or head it `comment` if it would not."
    )


def read_rows(
    path: TableSource,
    as_of: ValuationTime | None,
    *,
    quoted: bool = False,
    ignore: Collection[str] = (),
    history: History | None = None,
) -> list[TradeRow]:
    """Return the rows of every sheet that holds trades; if `quoted`, with their prices too."""
    tables = read_tables(path, is_header=is_header)
    found = [(t, None if t.hidden else _find_columns(t, ignore, quoted=quoted)) for t in tables]
    skipped = [_why_skipped(table) for table, layout in found if not layout]
    if not any(layout for _, layout in found):
        if any(table.hidden for table in tables):
            raise all_problems(skipped)
        raise InputError(
            f"{path}: no header of trades was found. Name the columns in a row above the trades, "
            "as in: id,product,type,strike,maturity,lower,upper"
        )
    rows = [
        row
        for table, layout in found
        if layout
        for row in _rows(table, layout, as_of, skipped, history)
    ]
    if not rows:
        raise no_data(str(path))
    return rows


def _why_skipped(table: Table) -> str:
    if table.hidden:
        return f"{table.name}: skipped, since it is hidden. Unhide it to have its trades read."
    return f"{table.name}: skipped, since no header of trades was found in it."


@dataclass(frozen=True)
class _Columns:
    header: Row
    body: tuple[Row, ...]
    columns: dict[str, int]  # by role
    headings: dict[str, Heading]  # likewise
    others: dict[int, Variation]  # the columns of no role
    lists: tuple[Extra, ...]  # for each column of lists, whose cells the table does not hold


def _find_columns(table: Table, ignore: Collection[str], *, quoted: bool) -> _Columns | None:
    """Take for the header the row that names the most roles, a maturity among them."""
    added = {name: _headings(term) for name, term in TERMS.items() if name not in _ROLES}
    roles = _ROLES | added | (_QUOTE_ROLES if quoted else {})
    candidates = [[parse_heading(c) for c in row.cells] for row in table.rows[:_MAX_HEADER_ROW]]
    score = partial(_roles_named, roles)
    headings = max(candidates, key=score)
    if score(headings) < 2:
        return None
    index = candidates.index(headings)
    header = table.rows[index]
    body = tuple(row for row in table.rows[index + 1 :] if not _is_not_a_trade(row, header))
    columns: dict[str, int] = {}
    usable = {
        i: h
        for i, h in enumerate(headings)
        if not (h.side or is_error_cell(h.text) or _is_qualified(h))
    }
    for role, known in roles.items():
        free = {i: h for i, h in usable.items() if i not in columns.values()}
        free = {i: h for i, h in free.items() if _may_hold(role, h, body, i)}
        found = _column(table.place(header.line), free, known)
        if found is None and role == "product":
            # Missing it would price an American as a European, so its cells count too.
            found = next((i for i, h in free.items() if _holds_products(body, i, h)), None)
        if found is None and role == "side":
            found = next((i for i in free if _mostly(_is_buy_or_sell, body, i)), None)
        if found is not None:
            columns[role] = found
    ignored = set(map(letters, ignore))
    others = {
        i: BOOKKEEPING if i == 0 and _is_row_count(h, _filled(body, i)) else variation_of(h.text)
        for i, h in enumerate(headings)
        if i not in columns.values() and letters(h.text or f"column {i + 1}") not in ignored
    }
    notes = (note for note in table.notes if note.startswith(UNREAD_LISTS))
    names = (name for note in notes for name in note.partition(": ")[2].split(", "))
    lists = tuple(
        Extra(name, UNKNOWN_COLUMN, "a list")
        for name in names
        if letters(name) not in ignored and variation_of(name) is not BOOKKEEPING
    )
    by_role = {role: headings[i] for role, i in columns.items()}
    return _Columns(header, body, columns, by_role, others, lists)


def is_header(cells: Sequence[str]) -> bool:
    return _roles_named(_ROLES, [parse_heading(cell) for cell in cells]) >= 2


def _roles_named(roles: dict[str, tuple[str, ...]], headings: list[Heading]) -> int:
    names = {heading.name for heading in headings}
    found = [role for role, known in roles.items() if names.intersection(known)]
    return len(found) if "maturity" in found else 0


def _is_row_count(heading: Heading, cells: list[str]) -> bool:
    """Whether a column numbers the rows, as the index that pandas writes does."""
    counts = ([str(n + first) for n in range(len(cells))] for first in (0, 1))
    return heading.name in ("", "unnamed0", "index") and cells in counts


def _is_qualified(heading: Heading) -> bool:
    """Whether its brackets make a term another one, as in `Fixings (past)` or `Payment (days)`."""
    if heading.name == "target" and heading.says("count"):
        return True
    is_term = heading.name in (*_ROLES["fixings"], *_ROLES["payment"])
    variation = variation_of(heading.text)
    is_other = variation.name in ("past_fixings", "lag")
    return is_term and is_other and variation is not variation_of(heading.name)


def _may_hold(role: str, heading: Heading, rows: Sequence[Row], column: int) -> bool:
    """Decide from their cells what `side`, `direction` and `position` mean in this book."""
    if role == "last_payment":  # it may be a date, and `none` is no empty cell there
        return False
    if heading.name not in ("side", "direction", "position"):
        return True
    cells = _filled(rows, column)
    if role == "type":
        return any(map(is_type, cells))
    if role == "side":
        return any(map(is_side, cells))
    return role != "quantity" or any(map(is_number, cells))


def _is_buy_or_sell(text: str) -> bool:
    return text.casefold() in ("buy", "sell", "bought", "sold")


def _column(place: str, headings: dict[int, Heading], known: Sequence[str]) -> int | None:
    for name in known:
        matches = [i for i, heading in headings.items() if heading.name == name]
        matches = [i for i in matches if not headings[i].rest] or matches
        if len(matches) > 1:
            raise InputError(
                f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both headed "
                f"{headings[matches[0]].text!r}. Rename or remove one."
            )
        if matches:
            return matches[0]
    return None


def _holds_products(rows: Sequence[Row], column: int, heading: Heading) -> bool:
    if (variation := variation_of(heading.text)) not in (UNKNOWN_COLUMN, BOOKKEEPING):
        # Styles alone are of the exercise or the barrier, and a barrier's kind is empty for a
        # vanilla. Both are read beside the product.
        words = {cell.casefold() for cell in _filled(rows, column)}
        if variation.name == "barrier" or words <= {"american", "bermudan", "european"}:
            return False
        return _mostly(lambda cell: bool(find_product(cell)), rows, column)
    return _mostly(lambda cell: bool((d := describe(cell)) and d.product), rows, column)


def _mostly(fits: Callable[[str], bool], rows: Sequence[Row], column: int) -> bool:
    cells = _filled(rows, column)
    return 2 * sum(map(fits, cells)) > len(cells)


def _filled(rows: Sequence[Row], column: int) -> list[str]:
    cells = (row.cells[column] for row in rows if column < len(row.cells))
    return [cell for cell in cells if not is_blank(cell)]


def _is_not_a_trade(row: Row, header: Row) -> bool:
    """Whether a row is the header again, a comment, or a ruled line."""
    first = row.cells[0]
    is_comment = first.startswith("#") and not (is_error_cell(first) or any(row.cells[1:]))
    is_rule = not "".join(row.cells).strip("-=:+ ")
    return row.cells == header.cells or is_comment or is_rule


def _column_warnings(table: Table, layout: _Columns) -> Iterator[str]:
    place = table.place(layout.header.line)
    notional = layout.headings.get("notional")
    if notional and notional.says("currency"):
        yield f"{place}: {notional.text!r} is read as units of the underlying, not as a currency."


def _label(layout: _Columns, column: int) -> str:
    return " ".join(layout.header.cells[column].split())[:101] or f"column {column + 1}"


def _extras(layout: _Columns, row: Row) -> Iterator[Extra]:
    for i, variation in layout.others.items():
        text = row.cells[i] if i < len(row.cells) else ""
        if text and is_error_cell(heading := layout.header.cells[i]):  # it may be any term
            yield Extra(f"the heading of column {i + 1}", NO_SUCH_TERM, heading)
        elif text:
            yield Extra(_label(layout, i), variation, text)


def _rows(
    table: Table,
    layout: _Columns,
    as_of: ValuationTime | None,
    skipped: list[str],
    history: History | None,
) -> Iterator[TradeRow]:
    width = len(layout.header.cells)
    # A row may stop short, since most products leave the last columns empty.
    records = [
        {role: row.cells[i] if i < len(row.cells) else "" for role, i in layout.columns.items()}
        for row in layout.body
    ]
    reader = TradeReader(Numbers(table), as_of, _date_order(records), layout.headings, history)
    warnings = (*skipped, *_column_warnings(table, layout))
    for row, cells in zip(layout.body, records, strict=True):
        fault = None
        # Between spaces an empty cell leaves no trace, and would shift the cells after it.
        if any(row.cells[width:]) or (table.delimiter == " " and len(row.cells) < width):
            fault = (
                f"{len(row.cells)} cells under a header of {width}. Give every column a cell, "
                "and put quotation marks round any that holds the separator."
            )
        id_may_be_garbled = table.legacy and not cells.get("id", "").isascii()
        extras = (*_extras(layout, row), *layout.lists)
        place = table.place(row.line)
        notes = (*warnings, *(f"{place}: {note}" for note in reader.pip_notes(cells)))
        yield TradeRow(place, cells, reader, fault, id_may_be_garbled, extras, notes)


def _date_order(records: list[dict[str, str]]) -> str | None:
    """Return the one order of day and month that fits all the dates, if there is just one."""
    times = [name for name, term in TERMS.items() if term.kind == "time"]
    texts = {plain(cells.get(role, "")) for cells in records for role in times}
    for cells in records:
        with suppress(ValueError):  # its row reports that
            texts.update(split_times(plain(cells.get(DATES.name, ""))))
    numeric = list(filter(needs_order, texts))
    orders = shared_orders(numeric) if numeric else []
    return orders[0] if len(orders) == 1 else None
