"""A history of fixings: a date and a value in each row, and perhaps a high, a low and an asset."""

from collections.abc import Iterator, Sequence
from datetime import date

from otlsv_cli.dates.timestamps import needs_order, shared_orders
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.io.tables.cells import Numbers, cell_times, has_percent, is_blank, plain
from otlsv_cli.io.tables.headings import Heading, parse_heading
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Row, Table, TableSource, check_widths
from otlsv_cli.io.trades.cells import read_cell
from otlsv_cli.io.trades.names import letters
from otlsv_cli.products.past import Fixing

# Where a file has several names for a role, the first wins.
_ROLES = {
    "date": ("date", "fixingdate", "day"),
    "value": ("value", "fixing", "close", "pxlast", "spot", "last", "price", "rate"),
    "high": ("high", "pxhigh"),
    "low": ("low", "pxlow"),
    "underlying": ("underlying", "pair", "ticker", "symbol"),
}
_LEVELS = ("value", "high", "low")


def read_history(source: TableSource, today: date, underlying: str | None) -> dict[date, Fixing]:
    """Return the fixings of one underlying up to today."""
    rows = [row for table in read_tables(source, is_header=_is_header) for row in _rows(table)]
    if not rows:
        raise InputError(f"{source}: it has no fixings. Give rows under the header `date,value`.")
    names = {letters(name): name for _, name, _, _ in rows if name}
    if names and (letters(underlying) not in names if underlying else len(names) > 1):
        wanted = f"the surface is of {underlying}" if underlying else "the surface names no asset"
        raise InputError(
            f"{source}: it has fixings of {listing(list(names.values()))}, and {wanted}. "
            "Keep that asset's rows alone, or name it as the config's market does."
        )
    days: dict[date, Fixing] = {}
    for place, name, day, fixing in rows:
        is_other = underlying and name and letters(name) != letters(underlying)
        if not is_other and day <= today and days.setdefault(day, fixing) != fixing:
            raise InputError(f"{place}: {day} has two different fixings. Remove one.")
    return days


def _is_header(cells: Sequence[str]) -> bool:
    names = {parse_heading(cell).name for cell in cells}
    return all(names.intersection(_ROLES[role]) for role in ("date", "value"))


def _columns(table: Table, header: Row) -> dict[str, tuple[int, Heading]]:
    headings, columns = [parse_heading(cell) for cell in header.cells], {}
    for role, names in _ROLES.items():
        found = [(i, h) for name in names for i, h in enumerate(headings) if h.name == name]
        if not found:
            continue
        _, heading = columns[role] = found[0]
        if found[1:] and found[1][1].name == heading.name:
            raise InputError(
                f"{table.place(header.line)}: two columns give the {role}. Remove one."
            )
        if words := heading.left_over("date_format" if role == "date" else "level") or heading.side:
            raise InputError(
                f"{table.place(header.line)}: {words[:40]!r} in the heading {heading.text[:40]!r} "
                f"cannot be read. Give dates and levels of the spot, and head this one `{role}`."
            )
    return columns


def _rows(table: Table) -> Iterator[tuple[str, str, date, Fixing]]:
    """Yield each fixing with its place, its underlying and its day. A blank value is no fixing."""
    header = next((row for row in table.rows if _is_header(row.cells)), None)
    if header is None or table.hidden:
        return
    columns, numbers = _columns(table, header), Numbers(table)
    body = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    check_widths(table, header, body)
    at, heading = columns["date"]
    numeric = list(filter(needs_order, (plain(row.cells[at]) for row in body)))
    orders = shared_orders(numeric) if numeric else []
    times = cell_times(numbers, heading.date_order or (orders[0] if len(orders) == 1 else None))

    def level(text: str) -> float:
        if has_percent(text) or (number := numbers.parse(text)) <= 0:
            raise ValueError(f"{text[:40]} is no level of the spot. Correct it, or clear the cell")
        return number

    problems = []
    for row in body:
        cells = {role: row.cells[i] for role, (i, _) in columns.items()}
        if is_blank(cells["value"]):
            continue
        try:
            stamp = read_cell(cells, "date", times.timestamp)
            value, high, low = (read_cell(cells, role, level) for role in _LEVELS)
            if stamp is None or value is None:
                raise InputError("date: missing. Give one, or remove the row.")
            if not (low or value) <= value <= (high or value):
                raise InputError(f"value: {value:g} is not from the low to the high. Correct one.")
        except InputError as error:
            problems.append(f"{table.place(row.line)}: {error}")
            continue
        name = cells.get("underlying", "")
        yield table.place(row.line), name, stamp.day, Fixing(value, high, low)
    if problems:
        raise all_problems(problems)
