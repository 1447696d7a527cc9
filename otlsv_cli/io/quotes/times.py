"""When a file's quotes were taken, and how many years each has to run."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates import timestamps as dates
from otlsv_cli.dates.maturities import (
    MAX_MATURITY,
    PER_YEAR,
    Expiry,
    MissingValuationDateError,
    ValuationTime,
    years_to,
)
from otlsv_cli.dates.timestamps import Timestamp, day_in, parse_month
from otlsv_cli.errors import InputError, all_problems, listing
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.quotes.titles import Contract, Titles
from otlsv_cli.io.quotes.units import Values
from otlsv_cli.io.tables.cells import Numbers, cell_times, plain
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.text import AmbiguousInputError

# MERGED files.quotes.time_units
# The unit of bare maturities, held against the symbols' expiries and the reach of the strikes.

_KEY = "quotes.maturity_unit"
# In days, and as a share: vendors round, skip weekends, and have years of 360 days.
_SLACK = {"days": 1.5, "years": 4.0, "trading_days": 4.0, "months": 16.0}
_SHARE = 0.04
_MOST = 0.75
# In standard deviations. Days read as years shrink a smile's width 19 times.
_NARROW, _TINY = 0.4, 0.2
_USUAL_YEARS = 5


def unit_by_symbols(
    counts: Sequence[float | None],
    contracts: Sequence[Contract | None],
    valuation: ValuationTime | None,
    stated: str | None,
    place: str,
    findings: Findings,
) -> str | None:
    """Return the unit in which each row's count runs to its symbol's expiry, or else `stated`."""
    rows = [
        (n, c.expiry.day.toordinal()) for n, c in zip(counts, contracts, strict=True) if n and c
    ]
    if not rows:
        return stated
    count, expiry = np.array(rows, float).T
    today = valuation.day.toordinal() if valuation else None
    for start in (today, None):  # a wrong valuation date leaves the differences right
        if start is None and np.ptp(expiry) == 0:
            continue
        misfit = {unit: _misfit(365 * count / PER_YEAR[unit], expiry, start) for unit in _SLACK}
        if not (fitting := [unit for unit, gap in misfit.items() if gap <= _SLACK[unit]]):
            continue
        unit = stated if stated in fitting else min(fitting, key=misfit.__getitem__)
        if stated and unit != stated:
            cause = f"the symbols' expiries show that it counts {unit}, not {stated}"
            raise AmbiguousInputError(place, cause, _KEY, [unit])
        first = np.argmin(count)
        if (day := round(expiry[first] - 365 * count[first] / PER_YEAR[unit])) > 0:
            findings.notes.append(
                f"by the symbols' expiries, maturities count {unit} from about "
                f"{date.fromordinal(day)}"
            )
        return unit
    return stated


def check_against_symbols(
    expiries: Sequence[Expiry | None],
    contracts: Sequence[Contract | None],
    valuation: ValuationTime | None,
    place: str,
    findings: Findings,
) -> None:
    """Warn if the maturities, however they are written, are not those of their symbols."""
    rows = [(e, c.expiry.day) for e, c in zip(expiries, contracts, strict=True) if e and c]
    today = valuation.day.toordinal() if valuation else None
    # A symbol may name the Saturday after the last day of trading.
    gaps = [abs((e.day - day).days) for e, day in rows if isinstance(e, Timestamp)]
    is_off = bool(gaps) and float(np.quantile(gaps, _MOST)) > _SLACK["years"]
    if spans := [(365 * e, day.toordinal()) for e, day in rows if not isinstance(e, Timestamp)]:
        days, expiry = np.array(spans).T
        in_months = np.allclose(12 * days / 365, np.round(12 * days / 365))
        is_off |= _misfit(days, expiry, today) > _SLACK["months" if in_months else "years"]
    if is_off:
        findings.warnings.append(
            f"{place}: these maturities, which are used, disagree with the expiries in the "
            f"symbols. Check {_KEY}, quotes.date_order and market.valuation_date, or list the "
            "wrong column under quotes.columns.ignore."
        )


def _misfit(days: Floats, expiry: Floats, start: float | None) -> float:
    """Return the days by which most maturities miss their expiries, from `start` or any one day."""
    days, expiry = np.unique([days, expiry], axis=1)
    if start is None:  # count from the first expiry
        days, expiry, start = days - days[0], expiry, expiry[0]
    gaps = np.abs(start + days - expiry) - _SHARE * np.abs(expiry - start)
    return max(float(np.quantile(gaps, _MOST, method="higher")), 0.0)


def check_width(values: Values, maturity: Floats, strike: Floats, vol: Floats) -> None:
    """Doubt whole numbers that were taken for years, if each smile is then a mere sliver."""
    records = values.records
    column = records.columns.get("maturity")
    if column is None or column.heading.unit or values.config.quotes.maturity_unit:
        return
    counts = set(cell_times(values.numbers).counts(column.cells).values())
    if not all(count.is_integer() for count in counts):
        return
    smiles = {t: (maturity == t) & (vol > 0) & (strike > 0) for t in counts if t > 0}
    widths = [
        np.ptp(np.log(strike[rows])) / (np.median(vol[rows]) * time**0.5)
        for time, rows in smiles.items()
        if len(np.unique(strike[rows])) > 2
    ]
    if not widths:
        return
    width, is_long = float(np.median(widths)), max(counts) > _USUAL_YEARS
    cause = (
        f"if {min(counts):g} to {max(counts):g} are years, the strikes span only {width:.2g} "
        "standard deviations"
    )
    if is_long and width < _TINY:
        raise AmbiguousInputError(
            records.place("maturity"), cause, _KEY, ["days", "trading_days", "years"]
        )
    if width < (_NARROW if is_long else _TINY):
        values.findings.warnings.append(
            f"{records.place('maturity')}: {cause}. They are read so: set {_KEY} to days if that "
            "is wrong, or to years if it is right."
        )


# MERGED files.quotes.times

_LONGEST_USUAL = 50  # years
_USUAL_RULES = ("third_friday", "third_thursday", "second_friday", "last_thursday", "last_friday")


def date_order(records: Records, titles: Titles, config: Config, findings: Findings) -> str | None:
    """Return the one order of day and month in which all the file's dates exist."""
    columns = [records.columns[role] for role in ("date", "maturity") if role in records.columns]
    texts = {plain(cell) for column in columns for cell in set(column.cells)}
    if config.valuation_date is None and "date" not in records.columns:
        texts |= {fact.text for fact in titles.dates}
    numeric = sorted(filter(dates.needs_order, texts))
    if config.quotes.date_order or not numeric:
        return config.quotes.date_order
    orders = dates.shared_orders(numeric)
    if len(orders) == 1:
        findings.notes.append(f"dates such as {numeric[0]} are in the order {orders[0]}")
        return orders[0]
    possible = [text for text in numeric if dates.possible_orders([text])]
    cause = "do not show which is the day" if orders else "fit no single order of day and month"
    raise AmbiguousInputError(
        records.table.name,
        f"the dates {listing(possible)} {cause}",
        "quotes.date_order",
        orders or dates.ORDERS,
    )


def select_date(
    records: Records,
    titles: Titles,
    config: Config,
    read_moment: Callable[[str], Timestamp],
    findings: Findings,
    *,
    never_closes: bool = False,
) -> tuple[Records, ValuationTime | None]:
    """Return the quotes of the valuation date, and that date with any time of day."""
    name, wanted = records.table.name, config.valuation_date
    stated = Timestamp(wanted) if wanted else None
    if "date" in records.columns:
        is_single = len(set(records.columns["date"].cells) - {""}) == 1  # may be written just once
        parsed = records.parse(
            "date", lambda text: read_moment(text) if text or not is_single else None, findings
        )
        if findings.problems:
            raise all_problems(findings.problems)
        moments, source = [moment for moment in parsed if moment], records.place("date")
        days = sorted({moment.day for moment in moments}, reverse=True)
        if len(days) > 1:
            if wanted not in days:
                cause = f"quotes of {len(days)} dates" + (f", none {wanted}" if wanted else "")
                choices = [str(day) for day in days]
                raise AmbiguousInputError(
                    source, f"it has {cause}", "market.valuation_date", choices
                )
            kept = [i for i, moment in enumerate(moments) if moment.day == wanted]
            findings.notes.append(f"left out {len(moments) - len(kept)} quotes of other dates")
            records, moments = records.take(kept), [moments[i] for i in kept]
        hours = sorted({moment.clock.hour for moment in moments if moment.clock})
        if hours and hours[-1] - hours[0] > 1:
            findings.warnings.append(
                f"{source}: the quotes were taken hours apart, and are all valued at the latest "
                "time. If the file holds several snapshots, keep one."
            )
    else:
        moments, source = _title_moments(titles, read_moment), f"{name}, title"

    # Rows of one snapshot are stamped moments apart; one clock keeps each expiry one maturity.
    found = dates.latest(moments)
    if found and found.is_date_only and not never_closes:  # nobody quotes at midnight
        found = Timestamp(found.day)
    if found and stated and found.day != wanted:
        findings.warnings.append(
            f"{source}: dated {found.day}, but market.valuation_date is {wanted}, which is used."
        )
        found = None
    elif found:
        findings.notes.append(f"valuation date {found}, from the{source.removeprefix(name + ',')}")
    taken = found or stated
    clock = config.quotes.time_of_day
    return records, ValuationTime(taken.day, clock or taken.clock) if taken else None


def _title_moments(titles: Titles, read_moment: Callable[[str], Timestamp]) -> list[Timestamp]:
    """Return nothing unless the titles name just one day."""
    try:
        moments = [read_moment(fact.text) for fact in titles.dates]
    except ValueError:
        return []
    return moments if len({moment.day for moment in moments}) == 1 else []


def read_expiries(
    records: Records,
    role: str,
    config: Config,
    numbers: Numbers,
    order: str | None,
    findings: Findings,
    contracts: Sequence[Contract | None] = (),
    valuation: ValuationTime | None = None,
) -> list[Expiry | None]:
    column = records.columns[role]
    if days := days_of_months(column.cells, records.place(role), config, findings):
        column = replace(column, cells=[days.get(cell, cell) for cell in column.cells])
        records = replace(records, columns=records.columns | {role: column})
    counts = cell_times(numbers).counts(column.cells)
    unit = config.quotes.maturity_unit or column.heading.unit
    if counts and any(contracts):
        each, stated = [counts.get(c) for c in column.cells], unit if unit in PER_YEAR else None
        unit = unit_by_symbols(each, contracts, valuation, stated, records.place(role), findings)
    if counts and unit not in PER_YEAR:
        unit = _evident_unit(sorted(counts.values()), column.heading, records.place(role), findings)
    if counts and unit != "years":
        findings.notes.append(f"maturities are in {unit}, {PER_YEAR[str(unit)]} to a year")
    times = cell_times(numbers, order, unit)
    return records.parse(role, lambda text: times.expiry(text, valuation), findings)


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
        raise AmbiguousInputError(place, cause, "quotes.month_expiry", _USUAL_RULES)
    days = {text: str(day_in(month, rule)) for text, month in months.items()}
    findings.notes.append(
        f"months expire on their {rule.replace('_', ' ')}, even if that is a holiday: "
        + listing(sorted(set(days.values())))
    )
    return days


def _evident_unit(counts: list[float], heading: Heading, place: str, findings: Findings) -> str:
    whole, longest = all(count.is_integer() for count in counts), counts[-1]
    if heading.text.lower() == "maturity" and not (whole and longest > _LONGEST_USUAL):
        if whole and counts[0] >= 7:
            findings.warnings.append(
                f"{place}: {counts[0]:g} to {longest:g} are read as years. "
                "If they are days, set quotes.maturity_unit: days."
            )
        return "years"
    # Days to expiry have fractions too, where they count the hours, but soon run past 15.
    if not whole and counts[0] < 1 and longest <= 15:
        return "years"
    # Beyond a year, months come in quarters.
    if whole and longest > MAX_MATURITY and any(c > 12 and c % 3 for c in counts):
        return "days"
    units = ["days", "years", "months"] if whole or longest > 15 else ["years", "days", "months"]
    raise AmbiguousInputError(
        place,
        f"maturities from {counts[0]:g} to {longest:g} do not show their unit",
        "quotes.maturity_unit",
        [unit for unit in (*units, "trading_days") if longest / PER_YEAR[unit] <= MAX_MATURITY]
        or ["days"],
    )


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
