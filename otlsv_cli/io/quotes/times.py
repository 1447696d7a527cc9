"""When a file's quotes were taken, and at what hour their options expire."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from otlsv_cli.dates import calendars
from otlsv_cli.dates.maturities import Expiry, ValuationTime
from otlsv_cli.dates.timestamps import (
    ORDERS,
    Timestamp,
    clock_text,
    latest,
    needs_order,
    possible_orders,
    shared_orders,
    zone_name,
)
from otlsv_cli.errors import all_problems, listing
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.quotes.titles import Titles
from otlsv_cli.io.tables.cells import cell_times, plain

_MAX_SNAPSHOT_SECONDS = 900
# Only Deribit's book summary has these, and there `creation_timestamp` is the summary's own.
_BOOK_SUMMARY = {"estimateddeliveryprice", "underlyingindex", "volume"}
_SHORT_DAYS = 3  # within them, a trading session more or less moves a vol by 4% of itself
_NOON, _LATEST_STAMP = time(12), time(17, 30)  # end-of-day files are stamped after the close
_ANY_ROOT = "DEFAULT"


class Series(NamedTuple):
    """What a row shows of its contract, besides the expiry."""

    root: str = ""
    at_the_open: bool | None = None  # in New York; None unless it is listed there
    clock: time | None = None  # of an exchange elsewhere
    us_index: str = ""  # the underlying, if it is one


def choose_date_column(records: Records) -> None:
    """Take a column such as `time` for the quotes' time only if it is that of one snapshot."""
    if records.has("stamp") and not records.has("date"):
        stamp = records.columns["stamp"]
        if _is_snapshot(records):
            records.columns["date"] = stamp
        else:
            records.note(
                f"{stamp.heading.text} may be the time of a listing or a last trade, and is not "
                "read; if it is that of the quotes, name it under quotes.columns.date"
            )
    records.columns.pop("stamp", None)


def _is_snapshot(records: Records) -> bool:
    stamp = records.columns["stamp"]
    if stamp.heading.name == "creationtimestamp":
        # Contracts are listed on the second, whereas a reply is stamped to the millisecond.
        unix_time = np.nan_to_num(records.values_or_nan("stamp"))
        if np.median(unix_time) > 1e11 and np.median(unix_time % 1000) > 0:
            return True
        headings = (*records.unused, *(column.heading for column in records.columns.values()))
        if _BOOK_SUMMARY.isdisjoint(heading.name for heading in headings):
            return False
    try:
        stamps = list(map(cell_times(records.numbers).timestamp, set(stamp.cells)))
    except ValueError:
        return False
    times = [datetime.combine(s.day, s.clock, tzinfo=None) for s in stamps if s.clock]
    if len(stamps) == 1 and not times:  # one date for every row
        return True
    all_have_times = len(times) == len(stamps)
    return all_have_times and (max(times) - min(times)).total_seconds() <= _MAX_SNAPSHOT_SECONDS


def find_date_order(records: Records, titles: Titles) -> str | None:
    """Return the one order of day and month in which all the file's dates exist."""
    texts = set(map(plain, {*records.cells("date"), *records.cells("maturity")}))
    if records.config.valuation_date is None and not records.has("date"):
        texts.update(titles.dates)
    numeric = sorted(filter(needs_order, texts))
    stated = {column.heading.date_order for column in records.columns.values()} - {None}
    if len(stated) == 1 and not records.options.date_order:  # as in `Expiry (dd/mm/yyyy)`
        return stated.pop()
    if records.options.date_order or not numeric:
        return records.options.date_order
    if len(orders := shared_orders(numeric)) == 1:
        records.note(f"dates such as {numeric[0]} are in the order {orders[0]}")
        return orders[0]
    possible = listing([text for text in numeric if possible_orders([text])])
    cause = "do not show which is the day" if orders else "fit no single order of day and month"
    raise records.ambiguous(f"the dates {possible} {cause}", "quotes.date_order", orders or ORDERS)


def select_date(
    records: Records, titles: Titles, order: str | None, *, never_closes: bool
) -> ValuationTime | None:
    """Keep the quotes of the valuation date, and return that date with any time of day."""
    stated, parse = records.config.valuation_date, cell_times(records.numbers, order).timestamp
    if records.has("date"):
        stamps, source = (
            _keep_one_date(records, parse),
            f"column {records.columns['date'].heading.text}",
        )
    else:
        stamps, source = _title_dates(titles, parse), "title"
    # The rows of one snapshot are stamped seconds apart. With one time, an expiry has one maturity.
    found = latest(stamps)
    if found and found.is_date_only and not never_closes:  # nobody quotes at midnight
        found = Timestamp(found.day)
    if found and stated in (None, found.day):
        records.note(f"valuation date {found}, from the {source}")
        return ValuationTime(found.day, records.options.time_of_day or found.clock)
    if found:
        records.findings.warnings.append(
            f"{records.table.name}, {source}: dated {found.day}, but market.valuation_date is "
            f"{stated}, which is used."
        )
    return records.config.as_of


def _keep_one_date(records: Records, parse: Callable[[str], Timestamp]) -> list[Timestamp]:
    """Return the time stamps of the quotes that are kept."""
    is_single = len(set(records.cells("date")) - {""}) == 1  # and so may be written just once
    parsed = records.parse("date", lambda text: parse(text) if text or not is_single else None)
    if records.findings.problems:
        raise all_problems(records.findings.problems)
    stamps, wanted = [stamp for stamp in parsed if stamp], records.config.valuation_date
    if len(days := sorted({stamp.day for stamp in stamps}, reverse=True)) > 1:
        if wanted not in days:
            cause = f"it has quotes of {len(days)} dates" + (f", none {wanted}" if wanted else "")
            raise records.ambiguous(cause, "market.valuation_date", list(map(str, days)), "date")
        kept = [i for i, stamp in enumerate(stamps) if stamp.day == wanted]
        records.note(f"left out {len(stamps) - len(kept)} quotes of other dates")
        records.keep(kept)
        stamps = [stamps[i] for i in kept]
    hours = [stamp.clock.hour for stamp in stamps if stamp.clock]
    if hours and max(hours) - min(hours) > 1:
        records.warn(
            "the quotes were taken hours apart, and are all valued at the latest time. "
            "If the file holds several snapshots, keep one.",
            "date",
        )
    return stamps


def _title_dates(titles: Titles, parse: Callable[[str], Timestamp]) -> list[Timestamp]:
    """Return nothing unless the titles name just one day."""
    try:
        stamps = list(map(parse, titles.dates))
    except ValueError:
        return []
    return stamps if len({stamp.day for stamp in stamps}) == 1 else []


def count_hours(
    name: str,
    expiries: Sequence[Expiry | None],
    series: Sequence[Series],
    valuation: ValuationTime | None,
    options: QuotesSection,
    findings: Findings,
) -> tuple[list[Expiry | None], ValuationTime | None]:
    """Return the expiries with the hours that are known, and the valuation to count them from."""
    rows = list(zip(expiries, series, strict=True))
    dated = [(expiry, one) for expiry, one in dict.fromkeys(rows) if isinstance(expiry, Timestamp)]
    stated = {root.upper(): clock for root, clock in (options.expiry_time or {}).items()}
    roots = sorted({one.root for _, one in dated} - {""})
    if stated and not dated:
        findings.warnings.append(f"{name}: quotes.expiry_time is not used, as no expiry is a date.")
    elif unused := sorted(stated.keys() - {_ANY_ROOT, *roots}):
        findings.warnings.append(
            f"{name}: quotes.expiry_time names {listing(unused)}, but the quotes' roots are "
            f"{listing(roots) or 'not given'}. Correct it, or give one time for all."
        )
    if valuation is None or not dated:
        return list(expiries), valuation
    timed = {row: _with_hour(*row, stated, valuation) for row in dated}
    distinct = tuple(dict.fromkeys(timed.values()))
    assumed = None if valuation.clock else _assumed_time(distinct)
    valuation = ValuationTime(valuation.day, valuation.clock, assumed, pair=valuation.pair)
    if (valuation.clock or assumed) and any(expiry.clock for expiry in distinct):
        # It holds even the expiries with no hour, so that trades count whole days as they do.
        valuation = replace(valuation, expiries=distinct)
        _describe_hours(name, timed, valuation, findings)
    _describe_missing_hours(name, distinct, valuation, findings)
    return [timed[e, one] if isinstance(e, Timestamp) else e for e, one in rows], valuation


def _with_hour(
    expiry: Timestamp, series: Series, stated: Mapping[str, time], valuation: ValuationTime
) -> Timestamp:
    """Go by the config for this root, or else the file's own time, or else the exchange's.

    `replace` keeps the type of the expiry, so that a date that came from a tenor can be rolled.
    """
    if series.root in stated:
        return replace(expiry, clock=stated[series.root])
    at_the_open = series.at_the_open
    if at_the_open is None and series.us_index and valuation.clock:
        at_the_open = calendars.index_settles_at_the_open(series.us_index, expiry.day)
    if not expiry.is_date_only:
        if at_the_open is None:
            return expiry
        zone = ZoneInfo(calendars.NEW_YORK)
        local = expiry.instant(zone).astimezone(zone).time()
        # Some vendors stamp every expiry with the close, or with New York's midnight in UTC.
        if local != time() and not (series.at_the_open and local > _NOON):
            return expiry
    if _ANY_ROOT in stated or at_the_open is None:
        return replace(expiry, clock=stated.get(_ANY_ROOT, series.clock))
    return calendars.settlement(expiry.day, at_the_open=at_the_open)


def _assumed_time(expiries: Sequence[Timestamp]) -> time | None:
    """Return a time for quotes that give none, if the expiries are New York's or would merge."""
    clocks = [expiry.clock for expiry in expiries if expiry.clock]
    sessions = (calendars.OPEN, calendars.CLOSE)
    if any(_is_in_new_york(clock) and clock.replace(tzinfo=None) in sessions for clock in clocks):
        return calendars.in_new_york(calendars.CLOSE)
    if len({expiry.day for expiry in expiries if expiry.clock}) < len(clocks):
        return max(clocks, key=lambda clock: clock.replace(tzinfo=None))
    return None


def _is_in_new_york(clock: time) -> bool:
    return zone_name(clock) == calendars.NEW_YORK


def _describe_hours(
    name: str,
    timed: Mapping[tuple[Timestamp, Series], Timestamp],
    valuation: ValuationTime,
    findings: Findings,
) -> None:
    roots: dict[str, set[str]] = {}
    for (_, series), expiry in timed.items():
        if expiry.clock:
            roots.setdefault(clock_text(expiry.clock), set()).add(series.root)
    findings.notes.append("maturities count times of day")
    hours = [f"{c} for {listing(sorted(r))}" if all(r) else c for c, r in sorted(roots.items())]
    findings.notes.append(f"options expire at {'; '.join(hours[:6])} (quotes.expiry_time)")
    if any(expiry.day != written.day for (written, _), expiry in timed.items()):
        findings.notes.append("options dated on a Saturday settled on the Friday before")
    if valuation.assumed_clock:
        findings.notes.append(
            "the quotes give no time of day, so they are taken to be of "
            f"{clock_text(valuation.assumed_clock)} (quotes.time_of_day)"
        )
    zoned = [e.clock for e in valuation.expiries if e.clock and e.clock.tzinfo]
    if (clock := valuation.clock) and not clock.tzinfo and zoned:
        text = f"the quotes' time, {clock}, has no zone and is read in {zoned[0].tzinfo}"
        findings.notes.append(text)
        is_shut = _is_in_new_york(zoned[0]) and not calendars.OPEN <= clock <= _LATEST_STAMP
        if is_shut and _first_short_expiry(valuation.expiries, valuation):
            findings.warnings.append(
                f"{name}: {text}, where the market is then shut. The shortest vols depend on it: "
                f"set quotes.time_of_day with its zone, as in `{clock:%H:%M} UTC`."
            )


def _describe_missing_hours(
    name: str, expiries: Sequence[Timestamp], valuation: ValuationTime, findings: Findings
) -> None:
    untimed = [expiry for expiry in expiries if not expiry.clock]
    has_time = bool(valuation.clock or valuation.assumed_clock)
    if not (
        keys := ["quotes.time_of_day"] * (not has_time) + ["quotes.expiry_time"] * bool(untimed)
    ):
        return
    some = "" if not has_time or len(untimed) == len(expiries) else " with no time of day"
    cure = f"set {' and '.join(keys)} to count the hours too"
    findings.notes.append(f"maturities{some} are in whole days: {cure}")
    # With neither time, whole days are right: the file is of one close and expires at another.
    if len(keys) == 1 and (
        soon := _first_short_expiry(untimed if has_time else expiries, valuation)
    ):
        lacking = "its options expire" if has_time else "its quotes were taken"
        effect = "count as expired" if soon.day == valuation.day else "may have the wrong vols"
        findings.warnings.append(
            f"{name}: the file does not say at what time {lacking}, so the options of {soon.day} "
            f"{effect}. Set {keys[0]}, as in `16:00 ET`."
        )


def _first_short_expiry(
    expiries: Sequence[Timestamp], valuation: ValuationTime
) -> Timestamp | None:
    """Return the first expiry that is so near that hours matter."""
    near = [expiry for expiry in expiries if 0 <= (expiry.day - valuation.day).days <= _SHORT_DAYS]
    return min(near, key=lambda expiry: expiry.day, default=None)
