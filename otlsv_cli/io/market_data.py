"""From a config, and the files or tables that it names, to market data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

from otlsv_cli.dates.maturities import (
    SAME_TIME,
    MissingValuationDateError,
    TimeParser,
    ValuationTime,
)
from otlsv_cli.dates.timestamps import needs_order, shared_orders
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.schema import check_weight
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.tables.cells import Numbers, cell_times, has_percent, is_blank, plain
from otlsv_cli.io.tables.headings import TIME_UNITS, parse_heading
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Table, check_widths, no_data
from otlsv_cli.io.trades.exotics import read_exotics
from otlsv_cli.market.curves import Dividend
from otlsv_cli.market.data import MarketData
from otlsv_cli.market.day_weights import DayWeights, Event

_KEY = "market.cash_dividends"
_HEADINGS = {
    "ex": ("ex", "exdate", "exdividend", "exdividenddate", "exdivdate"),
    "amount": ("amount", "cashamount", "dividend", "dividends"),
}
_QUALIFIERS = {"ex": (*TIME_UNITS, "date_format"), "amount": ("currency", "per_unit")}
_EVENT_HEADINGS = {"date": "date", "eventdate": "date", "weight": "weight"}
_EVENT_LABELS = ("", "name", "event", "description", "note", "comment")  # columns for people only


def read_market_data(config: Config) -> MarketData:
    quotes = read_quotes(config)
    dividends, warnings = read_dividends(config, quotes.as_of)
    weights, clock_warnings = read_day_weights(config, quotes.as_of)
    quotes = replace(quotes, warnings=(*quotes.warnings, *warnings, *clock_warnings))
    exotics = read_exotics(config, quotes.as_of)
    return MarketData(quotes, config.market, exotics, dividends, weights)


@dataclass(frozen=True)
class _Entry:
    """One dividend, or one event with its date and weight, still as text."""

    place: str
    time: str
    size: str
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
            past.append(entry.time)
            continue
        if any(abs(other - years) <= SAME_TIME for other in times):
            warnings.append(
                f"{entry.place}: another dividend also goes ex at {entry.time}, and the two are "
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
    parser = _column_times(numbers, header.cells[ex], [row.cells[ex] for row in rows])
    entries = [
        _Entry(table.place(row.line), row.cells[ex], row.cells[amount], parser, numbers)
        for row in rows
    ]
    return entries, list(_unused(table, start))


def _column_times(numbers: Numbers, heading: str, cells: Sequence[str]) -> TimeParser:
    """Return the parser of a column of dates, which share one order of day and month."""
    numeric = [text for cell in cells if needs_order(text := plain(cell))]
    orders, parsed = shared_orders(numeric) if numeric else [], parse_heading(heading)
    order = parsed.date_order or (orders[0] if len(orders) == 1 else None)
    return cell_times(numbers, order, parsed.unit)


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
        dividend = Dividend(entry.parser.expiry(entry.time), amount)
        return dividend, dividend.years_from(as_of)
    except MissingValuationDateError as error:
        raise ValueError(f"ex: {error}. Set market.valuation_date, or give years") from None
    except ValueError as error:
        raise ValueError(f"ex: {error}") from None


def _amount(entry: _Entry) -> float:
    amount = entry.numbers.parse_or_nan(entry.size) if entry.numbers else float(entry.size)
    if has_percent(entry.size) or not 0 < amount < math.inf:
        raise ValueError(
            f"amount: {entry.size[:40]!r} is not a sum above 0. Write the cash for one share, "
            "in the currency of the spot, or remove the row"
        )
    return amount


def read_day_weights(
    config: Config, as_of: ValuationTime | None
) -> tuple[DayWeights | None, list[str]]:
    """Return the weights of the config's clock, if it has one, and warnings."""
    if (clock := config.clock) is None:
        return None, []
    if as_of is None:
        raise InputError(
            f"{config.name}: clock: it needs a valuation date, to tell which days are weekends "
            "and events. Set market.valuation_date, or remove `clock`."
        )
    entries, warnings = _event_entries(config)
    events, problems = dict[date, Event](), []
    for entry in entries:
        try:
            event = _event(entry)
            if events.setdefault(event.day, event) != event and event.day >= as_of.day:
                raise ValueError(
                    f"{event.day} is also listed with another weight. List it once, with the "
                    "weight of the whole day"
                )
        except ValueError as error:
            problems.append(f"{entry.place}: {str(error).rstrip('.')}.")
    if problems:
        raise all_problems(problems)
    if "holiday" in clock.model_fields_set and not (clock.calendar or as_of.pair):
        warnings.append(
            f"{config.name}: clock.holiday is not used, since no holidays are known. "
            "Set clock.calendar, as in XNYS, or market.pair."
        )
    in_order = tuple(events[day] for day in sorted(events))
    return DayWeights(clock.weekend, clock.holiday, clock.calendar, in_order), warnings


def _event_entries(config: Config) -> tuple[list[_Entry], list[str]]:
    if isinstance(source := config.events, tuple):
        parser = TimeParser()
        return [_Entry(at, keys["date"], keys.get("weight", ""), parser) for at, keys in source], []
    found = [
        (table, start)
        for table in read_tables(source)
        for start, row in enumerate(table.rows)
        if sorted(filter(None, map(_event_role, row.cells))) in (["date"], ["date", "weight"])
    ]
    if len(found) != 1:
        raise InputError(
            f"{source}: {len(found) or 'no'} tables have one column `date`, and at most one "
            "`weight`. For clock.events, give one, with a header such as: date,weight"
        )
    table, start = found[0]
    header, rows, numbers = table.rows[start], table.rows[start + 1 :], Numbers(table)
    check_widths(table, header, rows)
    roles = list(map(_event_role, header.cells))
    cells = [dict(zip(roles, row.cells, strict=False)) for row in rows]
    parser = _column_times(numbers, header.cells[roles.index("date")], [c["date"] for c in cells])
    entries = [
        _Entry(table.place(row.line), own["date"], own.get("weight", ""), parser, numbers)
        for row, own in zip(rows, cells, strict=True)
    ]
    unused = [
        repr(cell[:40])
        for cell, role in zip(header.cells, roles, strict=True)
        if not (role or cell.strip().lower() in _EVENT_LABELS)
    ]
    warning = (
        f"{table.place(header.line)}: these columns are not used: {', '.join(unused)}. Every row "
        "is taken for an event of this underlying, and only `weight` gives its weight. Remove or "
        "rename the columns, and remove any rows that are not."
    )
    return entries, [warning] if unused else []


def _event_role(cell: str) -> str | None:
    heading = parse_heading(cell)
    return None if heading.left_over("date_format") else _EVENT_HEADINGS.get(heading.name)


def _event(entry: _Entry) -> Event:
    if is_blank(entry.time):
        raise ValueError("the event has no date. Give one, as in 2027-01-12, or remove the row")
    stamp = entry.parser.timestamp(entry.time)
    if not stamp.is_date_only:
        raise ValueError(
            f"date: {entry.time[:40]!r} has a time of day. Write only the date of the first "
            "expiry time after the event"
        )
    if is_blank(entry.size):
        return Event(stamp.day)
    weight = entry.numbers.parse_or_nan(entry.size) if entry.numbers else float(entry.size)
    if has_percent(entry.size) or not math.isfinite(weight):
        raise ValueError(
            f"weight: {entry.size[:40]!r} is not a weight. Write the day's variance as a multiple "
            "of an ordinary weekday's, or leave it empty to have it implied"
        )
    return Event(stamp.day, check_weight(weight))
