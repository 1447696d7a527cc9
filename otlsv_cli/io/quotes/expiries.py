"""Where each row's expiry comes from: a column, a symbol or the config."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from otlsv_cli.arrays import Floats
from otlsv_cli.dates import calendars as listed
from otlsv_cli.dates.calendars import AT_THE_OPEN, INDICES
from otlsv_cli.dates.maturities import Expiry, ValuationTime
from otlsv_cli.dates.timestamps import Timestamp, clock_text, zone_name
from otlsv_cli.errors import listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.quotes.times import check_against_symbols, read_expiries, years_to_each
from otlsv_cli.io.quotes.titles import Contract, underlying_of
from otlsv_cli.io.tables.cells import Numbers, is_blank, plain
from otlsv_cli.io.text import AmbiguousInputError

# MERGED files.quotes.hours
# Giving expiries their hour, and saying how the time to them is counted.

_SHORT = 3  # days; within them, a trading session more or less moves a vol by 4% of itself
_NOON, _LATEST_STAMP = time(12), time(17, 30)  # end-of-day files are stamped after the close
_ANY_ROOT = "DEFAULT"


class Series(NamedTuple):
    """What a row shows of its contract, besides the expiry."""

    root: str = ""
    at_the_open: bool | None = None  # in New York; None unless it is listed there
    clock: time | None = None  # of an exchange elsewhere
    us_index: str = ""  # the underlying, if it is one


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
    stated = _stated_times(name, options, [one for _, one in dated], findings)
    if valuation is None or not dated:
        return list(expiries), valuation
    timed = {row: _with_hour(*row, stated, valuation) for row in dated}
    moments = list(dict.fromkeys(timed.values()))
    close = None if valuation.clock else _assumed_time(moments)
    origin = ValuationTime(valuation.day, valuation.clock, close, pair=valuation.pair)
    if origin.clock or origin.assumed_clock:
        _describe(name, timed, origin, findings)
    if not (origin.clock and all(moment.clock for moment in moments)):
        _tell_of_missing_hours(name, moments, origin, findings)
    # A quote with no hour is counted in whole days, so the origin learns them all or none.
    if (origin.clock or origin.assumed_clock) and any(moment.clock for moment in moments):
        origin = replace(origin, expiries=tuple(moments))
    return [timed[e, one] if isinstance(e, Timestamp) else e for e, one in rows], origin


def _stated_times(
    name: str, options: QuotesSection, series: Sequence[Series], findings: Findings
) -> dict[str, time]:
    given = options.expiry_time or {}
    stated = {root.upper(): clock for root, clock in given.items()}
    roots = sorted({one.root for one in series} - {""})
    if stated and not series:
        findings.warnings.append(f"{name}: quotes.expiry_time is not used, as no expiry is a date.")
    elif unused := sorted(stated.keys() - {_ANY_ROOT, *roots}):
        findings.warnings.append(
            f"{name}: quotes.expiry_time names {listing(unused)}, but the quotes' roots are "
            f"{listing(roots) or 'not given'}. Correct it, or give one time for all."
        )
    return stated


def _with_hour(
    expiry: Timestamp, one: Series, stated: Mapping[str, time], valuation: ValuationTime
) -> Timestamp:
    """Go by the config for this root, or else the file's own time, or else the exchange's."""
    if one.root in stated:
        return replace(expiry, clock=stated[one.root])
    at_the_open = one.at_the_open
    if at_the_open is None and one.us_index and valuation.clock:
        at_the_open = listed.index_settles_at_the_open(one.us_index, expiry.day)
    if not expiry.is_date_only:
        if at_the_open is None:
            return expiry
        zone = ZoneInfo(listed.NEW_YORK)
        local = expiry.instant(zone).astimezone(zone).time()
        # Some vendors stamp every expiry with the close, or with New York's midnight in UTC.
        if local != time() and not (one.at_the_open and local > _NOON):
            return expiry
    if _ANY_ROOT in stated:
        return replace(expiry, clock=stated[_ANY_ROOT])
    if at_the_open is None:
        return replace(
            expiry, clock=one.clock
        )  # a TenorDate must stay one, for `MarketData.rolled`
    return listed.settlement(expiry.day, at_the_open=at_the_open)


def _assumed_time(expiries: Sequence[Timestamp]) -> time | None:
    """Return a time for quotes that give none, if the expiries are New York's or would merge."""
    timed = [expiry for expiry in expiries if expiry.clock]
    clocks = [expiry.clock for expiry in expiries if expiry.clock]
    sessions = (listed.OPEN, listed.CLOSE)
    if any(_is_in_new_york(clock) and clock.replace(tzinfo=None) in sessions for clock in clocks):
        return listed.in_new_york(listed.CLOSE)
    if len({expiry.day for expiry in timed}) < len(timed):
        return max(clocks, key=lambda clock: clock.replace(tzinfo=None))
    return None


def _is_in_new_york(clock: time) -> bool:
    return zone_name(clock) == listed.NEW_YORK


def _describe(
    name: str,
    timed: Mapping[tuple[Timestamp, Series], Timestamp],
    origin: ValuationTime,
    findings: Findings,
) -> None:
    roots: dict[str, set[str]] = {}
    for (_, one), moment in timed.items():
        if moment.clock:
            roots.setdefault(clock_text(moment.clock), set()).add(one.root)
    if not roots:
        return
    findings.notes.append("maturities count times of day")
    hours = [f"{c} for {listing(sorted(r))}" if all(r) else c for c, r in sorted(roots.items())]
    findings.notes.append(f"options expire at {'; '.join(hours[:6])} (quotes.expiry_time)")
    if any(moment.day != expiry.day for (expiry, _), moment in timed.items()):
        findings.notes.append("options dated on a Saturday settled on the Friday before")
    if origin.assumed_clock:
        findings.notes.append(
            f"the quotes give no time of day, so they are taken to be of "
            f"{clock_text(origin.assumed_clock)} (quotes.time_of_day)"
        )
    zoned = [m.clock for m in timed.values() if m.clock and m.clock.tzinfo]
    if origin.clock and not origin.clock.tzinfo and zoned:
        text = f"the quotes' time, {origin.clock}, has no zone and is read in {zoned[0].tzinfo}"
        findings.notes.append(text)
        is_shut = _is_in_new_york(zoned[0]) and not listed.OPEN <= origin.clock <= _LATEST_STAMP
        if is_shut and _soonest(list(timed.values()), origin):
            findings.warnings.append(
                f"{name}: {text}, where the market is then shut. The shortest vols depend on it: "
                f"set quotes.time_of_day with its zone, as in `{origin.clock:%H:%M} UTC`."
            )


def _tell_of_missing_hours(
    name: str, expiries: Sequence[Timestamp], origin: ValuationTime, findings: Findings
) -> None:
    plain = [expiry for expiry in expiries if not expiry.clock]
    has_time = bool(origin.clock or origin.assumed_clock)
    if has_time and not plain:
        return
    keys = ["quotes.time_of_day"] * (not has_time) + ["quotes.expiry_time"] * bool(plain)
    cure = f"set {' and '.join(keys)} to count the hours too"
    some = "" if not has_time or len(plain) == len(expiries) else " with no time of day"
    findings.notes.append(f"maturities{some} are in whole days: {cure}")
    # With neither time, the file is of one close and its options expire at another.
    if len(keys) == 1 and (soon := _soonest(plain if has_time else expiries, origin)):
        lacking = "its options expire" if has_time else "its quotes were taken"
        effect = "count as expired" if soon.day == origin.day else "may have the wrong vols"
        findings.warnings.append(
            f"{name}: the file does not say at what time {lacking}, so the options of {soon.day} "
            f"{effect}. Set {keys[0]}, as in `16:00 ET`."
        )


def _soonest(expiries: Sequence[Timestamp], origin: ValuationTime) -> Timestamp | None:
    """Return the first expiry that is so near that hours matter."""
    near = [expiry for expiry in expiries if 0 <= (expiry.day - origin.day).days <= _SHORT]
    return min(near, key=lambda expiry: expiry.day, default=None)


# MERGED files.quotes.expiries

_AT_THE_OPEN = {"am": True, "1": True, "true": True, "pm": False, "0": False, "false": False}


def with_stated_expiry(records: Records, config: Config, findings: Findings) -> Records:
    """Give `quotes.expiry` to the quotes of a file that names none."""
    name, expiry = records.table.name, config.quotes.expiry
    if records.columns.keys() & {"maturity", "term", "symbol"}:
        if expiry:
            findings.warnings.append(f"{name}: quotes.expiry is not used, as the file has its own.")
        return records
    if expiry is None:
        cause = (
            "no column named maturity, and no expiry elsewhere (if a column holds the "
            "expiries, give its heading as quotes.columns.maturity instead)"
        )
        header = records.table.rows[len(records.titles)]
        raise AmbiguousInputError(
            records.table.place(header.line), cause, "quotes.expiry", ["YYYY-MM-DD"]
        )
    return records.with_constant("maturity", expiry, "(quotes.expiry)")


def read_maturities(
    records: Records,
    contracts: Sequence[Contract | None],
    valuation: ValuationTime | None,
    config: Config,
    numbers: Numbers,
    order: str | None,
    findings: Findings,
) -> tuple[list[Expiry | None], Floats, ValuationTime | None]:
    """Return each row's expiry and years, and the valuation that they count from."""
    # Dates are exact, but a count of days or years needs no valuation date.
    ranked = ("maturity", "symbol", "term") if valuation else ("maturity", "term", "symbol")
    role = next(role for role in ranked if role in records.columns)
    if role == "symbol" and "term" in records.columns and not all(contracts):
        role = "term"

    def read(role: str) -> list[Expiry | None]:
        if role == "symbol":
            return [contract and Timestamp(contract.expiry.day) for contract in contracts]
        return read_expiries(records, role, config, numbers, order, findings, contracts, valuation)

    expiries = read(role)
    if (
        not valuation
        and "term" in records.columns
        and any(isinstance(e, Timestamp) for e in expiries)
    ):
        role, expiries = "term", read("term")
        findings.notes.append("with no valuation date, maturities are those of the term column")
    if role != "symbol":
        check_against_symbols(expiries, contracts, valuation, records.place(role), findings)
    expiries, valuation = count_hours(
        records.table.name,
        expiries,
        _series(records, contracts),
        valuation,
        config.quotes,
        findings,
    )
    return expiries, years_to_each(expiries, valuation, lambda i: records.place(role, i)), valuation


def _series(records: Records, contracts: Sequence[Contract | None]) -> list[Series]:
    def cells(role: str) -> list[str]:
        texts = records.columns[role].cells if role in records.columns else [""] * len(contracts)
        tidy = {t: "" if is_blank(t) else plain(t).upper().strip("^$.") for t in set(texts)}
        return [tidy[text] for text in texts]

    names = cells("underlying")
    # SPX alone may be the index under weekly options. Beside SPXW, it is a root.
    are_roots = any(name != underlying_of(name) for name in set(names))

    def series(contract: Contract | None, root: str, name: str, flag: str) -> Series:
        if contract and contract.is_crypto:
            return Series(contract.root, clock=contract.expiry.clock)
        root = contract.root if contract else root or (name if are_roots else "")
        at_the_open = _AT_THE_OPEN.get(flag.lower())
        if at_the_open is None and (contract or underlying_of(root) in INDICES):
            at_the_open = root in AT_THE_OPEN
        return Series(root or name, at_the_open, us_index=name if name in INDICES else "")

    return list(map(series, contracts, cells("root"), names, cells("am_settled")))
