"""From a config, and the files or tables that it names, to market data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from otlsv_cli.dates.maturities import (
    SAME_TIME,
    MissingValuationDateError,
    TimeParser,
    ValuationTime,
)
from otlsv_cli.dates.timestamps import needs_order, shared_orders
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.tables.cells import Numbers, cell_times, has_percent, is_blank, plain
from otlsv_cli.io.tables.headings import TIME_UNITS, parse_heading
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Table, check_widths, no_data
from otlsv_cli.io.trades.exotics import read_exotics
from otlsv_cli.market.curves import Dividend
from otlsv_cli.market.data import MarketData

_KEY = "market.cash_dividends"
_HEADINGS = {
    "ex": ("ex", "exdate", "exdividend", "exdividenddate", "exdivdate"),
    "amount": ("amount", "cashamount", "dividend", "dividends"),
}
_QUALIFIERS = {"ex": (*TIME_UNITS, "date_format"), "amount": ("currency", "per_unit")}


def read_market_data(config: Config) -> MarketData:
    quotes = read_quotes(config)
    dividends, warnings = read_dividends(config, quotes.as_of)
    quotes = replace(quotes, warnings=(*quotes.warnings, *warnings))
    return MarketData(quotes, config.market, read_exotics(config, quotes.as_of), dividends)


@dataclass(frozen=True)
class _Entry:
    """One dividend, still as text."""

    place: str
    ex: str
    amount: str
    parser: TimeParser
    numbers: Numbers | None = None  # None for the config's own, which are plain


def read_dividends(
    config: Config, as_of: ValuationTime | None
) -> tuple[tuple[Dividend, ...], list[str]]:
    """Return the dividends that have yet to go ex, and warnings."""
    if not config.cash_dividends:
        return (), []
    entries, warnings = _entries(config)
    dividends, times, past, problems = [], list[float](), [], []
    for entry in entries:
        try:
            dividend, years = _dividend(entry, as_of)
        except ValueError as error:
            problems.append(f"{entry.place}: {str(error).rstrip('.')}.")
            continue
        if years <= SAME_TIME:
            past.append(entry.ex)
            continue
        if any(abs(other - years) <= SAME_TIME for other in times):
            warnings.append(
                f"{entry.place}: another dividend also goes ex at {entry.ex}, and the two are "
                "added. Remove one if it is a repeat, or else give their sum."
            )
        dividends.append(dividend)
        times.append(years)
    if problems:
        raise all_problems(problems)
    if past:
        warnings.append(
            f"{config.name}: {_KEY}: {len(past)} went ex by the valuation, so the spot is taken "
            f"to be without them (ex {listing(past[-5:])}). Remove them, or correct their dates."
        )
    return tuple(dividends), warnings


def _entries(config: Config) -> tuple[list[_Entry], list[str]]:
    if isinstance(path := config.cash_dividends, tuple):
        return [_Entry(place, keys["ex"], keys["amount"], TimeParser()) for place, keys in path], []
    tables = read_tables(path)
    found = [(table, start) for table in tables if (start := _header(table)) is not None]
    if len(found) != 1:
        raise InputError(
            f"{path}: {len(found) or 'no'} tables have the columns ex and amount, each once. "
            f"For {_KEY}, give one, with a header such as: ex,amount"
        )
    table, start = found[0]
    header, rows = table.rows[start], table.rows[start + 1 :]
    if not rows:
        raise no_data(table.name)
    check_widths(table, header, rows)
    roles = _roles(header.cells)
    ex, amount, numbers = roles.index("ex"), roles.index("amount"), Numbers(table)
    for role, column in (("ex", ex), ("amount", amount)):
        if words := parse_heading(header.cells[column]).left_over(*_QUALIFIERS[role]):
            raise InputError(
                f"{table.place(header.line)}: {words[:40]!r} in the heading "
                f"{header.cells[column][:40]!r} cannot be read. Give dates or years under `ex`, "
                "and under `amount` the cash for one share, in the currency of the spot."
            )
    numeric = [text for row in rows if needs_order(text := plain(row.cells[ex]))]
    orders = shared_orders(numeric) if numeric else []
    heading = parse_heading(header.cells[ex])
    order = heading.date_order or (orders[0] if len(orders) == 1 else None)
    parser = cell_times(numbers, order, heading.unit)
    entries = [
        _Entry(table.place(row.line), row.cells[ex], row.cells[amount], parser, numbers)
        for row in rows
    ]
    return entries, list(_unused(table, start))


def _role(heading: str) -> str | None:
    name = parse_heading(heading).name
    return next((role for role, names in _HEADINGS.items() if name in names), None)


def _roles(cells: Sequence[str]) -> list[str | None]:
    """A column in percent is a yield, and may stand beside the amount."""
    return [None if parse_heading(cell).says("percent") else _role(cell) for cell in cells]


def _header(table: Table) -> int | None:
    for i, row in enumerate(table.rows):
        if sorted(filter(None, _roles(row.cells))) == sorted(_HEADINGS):
            return i
    return None


def _unused(table: Table, start: int) -> Iterator[str]:
    header = table.rows[start]
    roles, rows = _roles(header.cells), table.rows[start + 1 :]
    filled = {i for row in rows for i, cell in enumerate(row.cells) if not is_blank(cell)}
    currency = parse_heading(header.cells[roles.index("amount")]).says("currency")
    if currency and currency.isalpha():
        yield f"{table.place(header.line)}: {currency.upper()} is taken to be the spot's currency."
    unused = (i for i, role in enumerate(roles) if not role and i in filled)
    if others := [repr(header.cells[i][:40] or f"column {i + 1}") for i in unused]:
        yield (
            f"{table.place(header.line)}: these columns are not used: {', '.join(others)}. Every "
            "row is taken for a cash dividend of this underlying, in the currency of its spot. "
            "Remove the columns, and any rows that are not."
        )


def _dividend(entry: _Entry, as_of: ValuationTime | None) -> tuple[Dividend, float]:
    """Return the dividend, and the years until it goes ex."""
    amount = _amount(entry)
    try:
        dividend = Dividend(entry.parser.expiry(entry.ex), amount)
        return dividend, dividend.years_from(as_of)
    except MissingValuationDateError as error:
        raise ValueError(f"ex: {error}. Set market.valuation_date, or give years") from None
    except ValueError as error:
        raise ValueError(f"ex: {error}") from None


def _amount(entry: _Entry) -> float:
    amount = entry.numbers.parse_or_nan(entry.amount) if entry.numbers else float(entry.amount)
    if has_percent(entry.amount) or not 0 < amount < math.inf:
        raise ValueError(
            f"amount: {entry.amount[:40]!r} is not a sum above 0. Write the cash for one share, "
            "in the currency of the spot, or remove the row"
        )
    return amount
