"""Each quote's expiry, from a date, a symbol or a count of days, with one checked by another."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.calendars import AT_THE_OPEN, INDICES
from otlsv_cli.dates.maturities import (
    MAX_MATURITY,
    PER_YEAR,
    Expiry,
    MissingValuationDateError,
    ValuationTime,
    years_to,
)
from otlsv_cli.dates.timestamps import Timestamp, day_in, parse_month
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.layout import Column, Findings, Records
from otlsv_cli.io.quotes.times import Series, count_hours
from otlsv_cli.io.quotes.titles import Contract, underlying_of
from otlsv_cli.io.tables.cells import cell_times, is_blank, plain
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.text import AmbiguousInputError

_UNIT_KEY = "quotes.maturity_unit"
# How far a count may be from its date, in days by its unit and as a share of the maturity.
# Vendors round, count the first day or not, skip weekends, and have years of 360 days.
_SYMBOL_TOLERANCE = {"days": 1.5, "years": 4.0, "trading_days": 4.0, "months": 16.0}
_TERM_TOLERANCE = _SYMBOL_TOLERANCE | {"years": 2.5}
_RELATIVE_TOLERANCE = 0.04
_SHARE_THAT_MUST_AGREE = 0.75
_DELIVERY_DAYS = 5.0  # by which a date of settlement may follow the expiry
_MAX_HOLIDAY_SHARE = 0.08  # of the weekdays
_MAX_USUAL_YEARS = 50
_MONTH_RULES = ("third_friday", "third_thursday", "second_friday", "last_thursday", "last_friday")
_AM_SETTLED = {"AM": True, "1": True, "TRUE": True, "PM": False, "0": False, "FALSE": False}


def read_maturities(
    records: Records, valuation: ValuationTime | None, order: str | None
) -> tuple[list[Expiry | None], Floats, ValuationTime | None]:
    """Return each row's expiry and years, and the valuation that they count from."""
    # Dates are exact, but a count of days or years needs no valuation date.
    prefers_term = records.has("term") and not (valuation and all(records.contracts))
    role = records.first_of("maturity", "term" if prefers_term else "symbol") or "term"
    noted = len(records.findings.notes)
    expiries = _read_expiries(records, role, valuation, order)
    if not valuation and records.has("term") and any(isinstance(e, Timestamp) for e in expiries):
        role, expiries = "term", _read_expiries(records, "term", valuation, order)
        records.note("with no valuation date, maturities are those of the term column")
    if dates := _dates_for_business_days(records, role, expiries, valuation, order):
        del records.findings.notes[noted:]  # they describe the counts
        records.columns.pop("term", None)
        records.columns["maturity"] = dates
        role, expiries = "maturity", _read_expiries(records, "maturity", valuation, order)
    if role != "symbol":
        _check_against_symbols(records, role, expiries, valuation)
    name, series = records.table.name, _series(records)
    expiries, valuation = count_hours(
        name, expiries, series, valuation, records.options, records.findings
    )
    maturity = years_to_each(expiries, valuation, lambda i: records.place(role, i))
    if valuation and records.has_any("maturity", "symbol"):
        _check_against_term(records, maturity, valuation)
    return expiries, maturity, valuation


def years_to_each(
    expiries: Sequence[Expiry | None], as_of: ValuationTime | None, place: Callable[[int], str]
) -> Floats:
    years: dict[Expiry | None, float] = {}
    for expiry in dict.fromkeys(expiries):
        try:
            years[expiry] = math.nan if expiry is None else years_to(expiry, as_of)
        except MissingValuationDateError:
            raise AmbiguousInputError(
                place(expiries.index(expiry)),
                "the expiries are dates, so the day of the quotes is needed, and the file gives "
                "no valuation date",
                "market.valuation_date",
                ["YYYY-MM-DD"],
            ) from None
        except ValueError as error:
            raise InputError(f"{place(expiries.index(expiry))}: {error}.") from None
    return np.array([years[expiry] for expiry in expiries])


def days_of_months(
    texts: Iterable[str], place: str, config: Config, findings: Findings
) -> dict[str, str]:
    """Return the date, by `quotes.month_expiry`, of each text that names only a month."""
    months = {text: month for text in dict.fromkeys(texts) if (month := parse_month(plain(text)))}
    if not months:
        return {}
    if (rule := config.quotes.month_expiry) is None:
        text, month = next(iter(months.items()))
        cause = f"the expiry {text} names a month ({month:%Y-%m}) and no day"
        raise AmbiguousInputError(place, cause, "quotes.month_expiry", _MONTH_RULES)
    days = {text: str(day_in(month, rule)) for text, month in months.items()}
    findings.notes.append(
        f"months expire on their {rule.replace('_', ' ')}, even if that is a holiday: "
        + listing(sorted(set(days.values())))
    )
    return days


def _read_expiries(
    records: Records, role: str, valuation: ValuationTime | None, order: str | None
) -> list[Expiry | None]:
    if role == "symbol":
        return [contract and Timestamp(contract.expiry.day) for contract in records.contracts]
    column = records.columns[role]
    if days := days_of_months(column.cells, records.place(role), records.config, records.findings):
        records.columns[role] = replace(column, cells=[days.get(c, c) for c in column.cells])
    unit = records.options.maturity_unit or column.heading.unit
    if counts := cell_times(records.numbers).counts(records.cells(role)):
        stated = unit if unit in PER_YEAR else None
        unit = _unit_by_symbols(records, role, counts, stated, valuation) or stated
        unit = unit or _unit_by_size(records, role, sorted(counts.values()))
        if unit != "years":
            records.note(f"maturities are in {unit}, {PER_YEAR[unit]} to a year")
    times = cell_times(records.numbers, order, unit)
    return records.parse(role, lambda text: times.expiry(text, valuation))


def _unit_by_symbols(
    records: Records,
    role: str,
    counts: dict[str, float],
    stated: str | None,
    valuation: ValuationTime | None,
) -> str | None:
    """Return the unit, if there is one, in which each row's count runs to its symbol's expiry."""
    pairs = zip(map(counts.get, records.cells(role)), records.contracts, strict=True)
    if not (rows := [(n, c.expiry.day.toordinal()) for n, c in pairs if n and c]):
        return None
    count, expiry = np.array(rows, float).T
    today = valuation.day.toordinal() if valuation else None
    for start in (today, None):  # a wrong valuation date leaves the differences right
        if start is None and np.ptp(expiry) == 0:
            continue
        gaps = {
            u: _gap_in_days(365 * count / PER_YEAR[u], expiry, start) for u in _SYMBOL_TOLERANCE
        }
        if not (fitting := [unit for unit, gap in gaps.items() if gap <= _SYMBOL_TOLERANCE[unit]]):
            continue
        unit = stated if stated in fitting else min(fitting, key=gaps.__getitem__)
        if stated and unit != stated:
            cause = f"the symbols' expiries show that it counts {unit}, not {stated}"
            raise records.ambiguous(cause, _UNIT_KEY, [unit], role)
        first = np.argmin(count)
        if (day := round(expiry[first] - 365 * count[first] / PER_YEAR[unit])) > 0:
            since = date.fromordinal(day)
            records.note(f"by the symbols' expiries, maturities count {unit} from about {since}")
        return unit
    return None


def _unit_by_size(records: Records, role: str, counts: list[float]) -> str:
    whole, shortest, longest = all(count.is_integer() for count in counts), counts[0], counts[-1]
    is_maturity = records.columns[role].heading.text.lower() == "maturity"  # years, by definition
    if is_maturity and not (whole and longest > _MAX_USUAL_YEARS):
        if whole and shortest >= 7:
            cure = f"If they are days, set {_UNIT_KEY}: days."
            records.warn(f"{shortest:g} to {longest:g} are read as years. {cure}", role)
        return "years"
    # Days to expiry have fractions too, where they count the hours, but soon run past 15.
    if not whole and shortest < 1 and longest <= 15:
        return "years"
    # Beyond a year, months come in quarters.
    if whole and longest > MAX_MATURITY and any(c > 12 and c % 3 for c in counts):
        return "days"
    units = ["days", "years", "months"] if whole or longest > 15 else ["years", "days", "months"]
    units = [unit for unit in (*units, "trading_days") if longest / PER_YEAR[unit] <= MAX_MATURITY]
    cause = f"maturities from {shortest:g} to {longest:g} do not show their unit"
    raise records.ambiguous(cause, _UNIT_KEY, units or ["days"], role)


def _gap_in_days(days: Floats, expiry: Floats, start: float | None) -> float:
    """Return the days by which most maturities miss their expiries, from `start` or any one day."""
    days, expiry = np.unique([days, expiry], axis=1)
    if start is None:  # count from the first expiry
        days, start = days - days[0], expiry[0]
    gaps = np.abs(start + days - expiry) - _RELATIVE_TOLERANCE * np.abs(expiry - start)
    return max(float(np.quantile(gaps, _SHARE_THAT_MUST_AGREE, method="higher")), 0.0)


def _dates_for_business_days(
    records: Records,
    role: str,
    expiries: Sequence[Expiry | None],
    valuation: ValuationTime | None,
    order: str | None,
) -> Column | None:
    """Check counts against any dates beside them. Return the dates if they are to be used."""
    if not all(isinstance(expiry, float) for expiry in expiries):
        return None
    years, options = np.array(expiries), records.options
    beside = [
        Column(Heading(name), [cells.get(line, "") for line in records.lines])
        for name, cells in records.unread_dates.items()
    ]
    if role == "term" and records.has("maturity"):
        beside.insert(0, records.columns["maturity"])
    parse = cell_times(records.numbers, order).timestamp
    conflict = None
    for column in beside:
        try:
            pairs = sorted(
                {(t, parse(c).day) for t, c in set(zip(years, column.cells, strict=True))}
            )
        except ValueError:
            continue
        times, days = np.array([t for t, _ in pairs]), np.array([d for _, d in pairs], "M8[D]")
        # Without a valuation date, only the steps from the first expiry can be compared.
        start = np.datetime64(valuation.day) if valuation else days[0]
        counts, spans = 365 * (times - (0 if valuation else times[0])), (days - start).astype(float)
        if (np.diff(times) == 0).any() or (np.diff(spans) <= 0).any() or spans[-1] <= 0:
            continue  # not one later date for each count, so they are not expiries
        gaps = np.abs(counts - spans) - _RELATIVE_TOLERANCE * spans
        if gaps.max() <= _TERM_TOLERANCE["days"]:
            return None
        if _are_business_days(counts, np.busday_count(start, days)):
            conflict = column, True
        elif gaps.max() > _DELIVERY_DAYS or column.heading.name:  # a known name is the expiry
            conflict = conflict or (column, False)
    if conflict is None:
        return None
    column, is_business = conflict
    name = column.heading.text
    ignore = f"If {name} does not hold the expiries, list it under quotes.columns.ignore."
    if not is_business or options.maturity_unit or options.columns.maturity:
        records.warn(
            f"these maturities, which are used, disagree with the dates under {name}. Check "
            f"{_UNIT_KEY}, or use the dates: set market.valuation_date, and name them under "
            f"quotes.columns.maturity. {ignore}",
            role,
        )
        return None
    cause = f"it counts business days to the dates under {name}"
    if valuation is None:
        cause += ", so the day of the quotes is needed"
        raise records.ambiguous(cause, "market.valuation_date", ["YYYY-MM-DD"], role)
    records.warn(f"{cause}, so those dates are used. {ignore}", role)
    return column


def _are_business_days(counts: Floats, weekdays: Ints) -> bool:
    """The exchange is unknown, so allow for its holidays, and for a first day that is counted."""
    holidays = weekdays - np.round(counts)
    return bool(np.all((holidays >= -1) & (holidays <= 2 + _MAX_HOLIDAY_SHARE * weekdays)))


def _check_against_symbols(
    records: Records, role: str, expiries: Sequence[Expiry | None], valuation: ValuationTime | None
) -> None:
    """Warn if the maturities, however they are written, are not those of their symbols."""
    rows = [(e, c.expiry.day) for e, c in zip(expiries, records.contracts, strict=True) if e and c]
    # A symbol may name the Saturday after the last day of trading.
    gaps = [abs((e.day - day).days) for e, day in rows if isinstance(e, Timestamp)]
    is_off = float(np.quantile(gaps or [0], _SHARE_THAT_MUST_AGREE)) > _SYMBOL_TOLERANCE["years"]
    if spans := [(365 * e, day.toordinal()) for e, day in rows if not isinstance(e, Timestamp)]:
        days, expiry = np.array(spans).T
        unit = "months" if np.allclose(12 * days / 365, np.round(12 * days / 365)) else "years"
        today = valuation.day.toordinal() if valuation else None
        is_off |= _gap_in_days(days, expiry, today) > _SYMBOL_TOLERANCE[unit]
    if is_off:
        records.warn(
            "these maturities, which are used, disagree with the expiries in the symbols. Check "
            f"{_UNIT_KEY}, quotes.date_order and market.valuation_date, or list the wrong column "
            "under quotes.columns.ignore.",
            role,
        )


def _check_against_term(records: Records, maturity: Floats, valuation: ValuationTime) -> None:
    """Warn if the file's own count of days or years contradicts the dates, whatever its unit."""
    count = records.values_or_nan("term")
    if not (known := (count > 0) & np.isfinite(maturity)).any():
        return
    stated = records.columns["term"].heading.unit
    units = {"days": ("days", "trading_days"), None: tuple(PER_YEAR)}.get(stated)
    years, gaps = maturity[known], []
    for unit in units or [str(stated) if stated in PER_YEAR else "years"]:
        gap = 365 * (count[known] / PER_YEAR[unit] - years)
        share = 0.0 if unit == "days" else _RELATIVE_TOLERANCE
        if np.median(np.abs(gap) - share * 365 * np.abs(years)) <= _TERM_TOLERANCE[unit]:
            return
        gaps.append(float(np.median(gap)))
    days = gaps[0] if stated else min(gaps, key=abs)
    records.warn(
        f"it makes the maturities {abs(days):.0f} days {'longer' if days > 0 else 'shorter'} than "
        f"the dates do from {valuation.day}, and the dates are used. Check market.valuation_date "
        "and quotes.date_order, or list this column under quotes.columns.ignore.",
        "term",
    )


def _series(records: Records) -> list[Series]:
    def tidy(text: str) -> str:
        return "" if is_blank(text) else plain(text).upper().strip("^$.")

    roots, names, flags = (
        [text or "" for text in records.parse(role, tidy)]
        for role in ("root", "underlying", "am_settled")
    )
    # SPX alone may be the index under weekly options. Beside SPXW, it is a root.
    names_are_roots = any(name != underlying_of(name) for name in set(names))

    def series(contract: Contract | None, root: str, name: str, flag: str) -> Series:
        if contract and contract.is_crypto:
            return Series(contract.root, clock=contract.expiry.clock)
        root = contract.root if contract else root or (name if names_are_roots else "")
        at_the_open = _AM_SETTLED.get(flag)
        if at_the_open is None and (contract or underlying_of(root) in INDICES):
            at_the_open = root in AT_THE_OPEN
        return Series(root or name, at_the_open, us_index=name if name in INDICES else "")

    return list(map(series, records.contracts, roots, names, flags))
