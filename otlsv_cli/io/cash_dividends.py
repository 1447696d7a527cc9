"""The cash dividends of a config, from its own list or from a file with columns ex and amount."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.dates.calendars import trading_day
from otlsv_cli.dates.maturities import (
    SAME_TIME,
    MissingValuationDateError,
    TimeParser,
    ValuationTime,
    years_to,
)
from otlsv_cli.dates.timestamps import Timestamp, needs_order, shared_orders
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.tables.cells import Numbers, has_percent, plain
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Table, check_widths, no_data
from otlsv_cli.market.curves import CashDividends

_KEY = "market.cash_dividends"
_HEADINGS = {
    "ex": ("ex", "exdate", "exdividend", "exdividenddate", "exdivdate"),
    "amount": ("amount", "cashamount", "dividend", "dividends"),
}


@dataclass(frozen=True)
class _Entry:
    place: str
    ex: str
    amount: str
    parser: TimeParser
    numbers: Numbers | None = None  # None for the config's own, which are plain


def with_cash_dividends(
    config: Config, as_of: ValuationTime | None
) -> tuple[Config, tuple[str, ...]]:
    """Return the config with the dividends to come in its market, and warnings of the others."""
    if not config.cash_dividends:
        return config, ()
    entries, warnings = _entries(config)
    paid: dict[float, list[float]] = defaultdict(list)
    gone, problems = [], []
    for entry in entries:
        try:
            years, amount = _years(entry, as_of), _amount(entry)
        except ValueError as error:
            problems.append(f"{entry.place}: {str(error).rstrip('.')}.")
            continue
        if years <= SAME_TIME:
            gone.append(entry.ex)
            continue
        years = next((known for known in paid if abs(known - years) <= SAME_TIME), years)
        if paid[years]:
            warnings.append(
                f"{entry.place}: another dividend also goes ex at {entry.ex}, and the two are "
                "added. Remove one if it is a repeat, or else give their sum."
            )
        paid[years].append(amount)
    if problems:
        raise all_problems(problems)
    if gone:
        warnings.append(
            f"{config.name}: {_KEY}: {len(gone)} went ex by the valuation, so the spot is taken "
            f"to be without them (ex {listing(gone[-5:])}). Remove them, or correct their dates."
        )
    ex = sorted(paid)
    cash = CashDividends(np.array(ex), np.array([sum(paid[years]) for years in ex]))
    return replace(config, market=replace(config.market, cash=cash)), tuple(warnings)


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
    roles = list(map(_role, header.cells))
    ex, amount, numbers = roles.index("ex"), roles.index("amount"), Numbers(table)
    numeric = [text for row in rows if needs_order(text := plain(row.cells[ex]))]
    orders = shared_orders(numeric) if numeric else []
    parser = TimeParser(
        order=orders[0] if len(orders) == 1 else None,
        tidy=plain,
        read_number=lambda text: None if math.isnan(n := numbers.parse_or_nan(text)) else n,
        numbered_dates=True,
    )
    entries = [
        _Entry(table.place(row.line), row.cells[ex], row.cells[amount], parser, numbers)
        for row in rows
    ]
    return entries, list(_unused(table, start))


def _role(heading: str) -> str | None:
    letters = "".join(filter(str.isalpha, heading.lower()))
    role = next((role for role, names in _HEADINGS.items() if letters in names), None)
    return None if has_percent(heading) else role


def _header(table: Table) -> int | None:
    for i, row in enumerate(table.rows):
        if sorted(filter(None, map(_role, row.cells))) == sorted(_HEADINGS):
            return i
    return None


def _unused(table: Table, start: int) -> Iterator[str]:
    header = table.rows[start]
    if others := [repr(cell[:40]) for cell in header.cells if cell and not _role(cell)]:
        yield (
            f"{table.place(header.line)}: these columns are not used: {', '.join(others)}. Every "
            "row is taken for a cash dividend of this underlying, in the currency of its spot. "
            "Remove the columns, and any rows that are not."
        )


def _years(entry: _Entry, as_of: ValuationTime | None) -> float:
    try:
        ex = entry.parser.expiry(entry.ex)
        years = years_to(ex, as_of)
    except MissingValuationDateError as error:
        raise ValueError(f"ex: {error}. Set market.valuation_date, or give years") from None
    except ValueError as error:
        raise ValueError(f"ex: {error}") from None
    if not (isinstance(ex, Timestamp) and ex.is_date_only and as_of):
        return years
    # A stock opens without its dividend: today's has gone, and so has that of an expiry's day.
    if ex.day <= as_of.day:
        return 0.0
    same_day = [e for e in as_of.expiries if e.day == trading_day(ex.day)]
    return min([years, *map(as_of.years_until, same_day)])


def _amount(entry: _Entry) -> float:
    amount = entry.numbers.parse_or_nan(entry.amount) if entry.numbers else float(entry.amount)
    if has_percent(entry.amount) or not 0 < amount < math.inf:
        raise ValueError(
            f"amount: {entry.amount[:40]!r} is not a sum above 0. Write the cash for one share, "
            "in the currency of the spot, or remove the row"
        )
    return amount
