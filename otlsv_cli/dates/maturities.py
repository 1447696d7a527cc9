"""The valuation time, and maturities counted from it: years, tenor labels, dates, time stamps.

Quote files, trade files, flags and configs all read times through `TimeParser`, so that one text
is one maturity everywhere.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from typing import Any, Self, TypeVar

from otlsv_cli.dates.calendars import FxPair, trading_day
from otlsv_cli.dates.timestamps import (
    Timestamp,
    clock_text,
    is_date,
    latest,
    parse_clock,
    parse_month,
    parse_timestamp,
    timestamp_of_number,
    zone_name,
)
from otlsv_cli.errors import InputError

Expiry = Timestamp | float  # a date, or years
AnyExpiry = TypeVar("AnyExpiry", bound=Expiry)

SAME_TIME = 1e-9  # years; 1m and 0.083333333333 are one maturity
MAX_MATURITY = 100.0  # years
PER_YEAR = {"years": 1, "months": 12, "days": 365, "trading_days": 252}
_SECONDS_PER_YEAR = 365 * 86_400

_PART = r"(\d+(?:[.,]\d+)?)[ -]?(h(?:ours?|rs?)?|d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|ths?|os?)?|"
_PART += r"y(?:ears?|rs?)?) ?"
_TENOR = re.compile(rf"(?:{_PART}){{1,3}}")
_NAMED_TENORS = {"on": "1d", "o/n": "1d", "overnight": "1d", "sw": "1w", "s/w": "1w"}
_YEARS_PER_UNIT = {"h": (1, 24 * 365), "d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}


class MissingValuationDateError(ValueError):
    """A date was given with nothing to count from."""

    def __init__(self, day: date) -> None:
        super().__init__(f"{day} is a date, and there is no valuation date")
        self.day = day


@dataclass(frozen=True, eq=False)
class TenorDate(Timestamp):
    """An expiry that a pair's calendar gave to a tenor. Another valuation date gives another."""

    tenor: str = ""  # a count of days or of months, such as 7d or 12m

    @cached_property
    def _text(self) -> str:
        return f"{self} {self.tenor}"


@dataclass(frozen=True, eq=False)
class ValuationTime(Timestamp):
    """The date and time from which maturities count, with what else decides how they count."""

    assumed_clock: time | None = None  # stands in for a time of day that the quotes do not give
    expiries: tuple[Timestamp, ...] = ()  # of the quotes, if their hours are counted
    pair: FxPair | None = None  # whose calendar gives tenors their dates

    def years_until(self, expiry: Timestamp) -> float:
        """Return the years, Act/365: to the second if both have a time of day, else in whole days.

        A bare date takes the hour of the nearest quoted expiry, or of the later of that day's. So
        a trade that is given by a quote's date has that quote's maturity.
        """
        if expiry.is_date_only and self.expiries:
            gap = min(abs(e.day - expiry.day) for e in self.expiries)
            closest = (e for e in self.expiries if abs(e.day - expiry.day) == gap)
            nearest = max(closest, key=self._years_until)
            is_same = nearest.day == trading_day(expiry.day)
            expiry = nearest if is_same else Timestamp(expiry.day, nearest.clock)
        return self._years_until(expiry)

    def _years_until(self, expiry: Timestamp) -> float:
        if expiry.clock and not expiry.is_date_only:
            if self.clock:
                zone = self.clock.tzinfo or expiry.clock.tzinfo or UTC  # shared if one has none
                seconds = expiry.instant(zone).timestamp() - self.instant(zone).timestamp()
                return seconds / _SECONDS_PER_YEAR
            if self.assumed_clock:
                # By the wall clock, so that from close to close is whole days in any season.
                local = self.assumed_clock.tzinfo
                end = expiry.instant(local).astimezone(local) if local else expiry.instant(None)
                start = datetime.combine(self.day, self.assumed_clock, None)
                return (end.replace(tzinfo=None) - start) / timedelta(days=1) / 365
        return (expiry.day - self.day).days / 365

    def expiry_of(self, tenor: str) -> TenorDate | None:
        """Return the date of a tenor label, if there is a pair to give it one."""
        parts = [(n, unit) for n, unit in _tenor_parts(tenor) or () if n]
        if self.pair is None or all(unit == "h" for _, unit in parts):
            return None
        match whole_tenor(tenor):
            case days, "d":
                return TenorDate(self.pair.expiry_in_days(self.day, days), tenor=f"{days}d")
            case months, "m":
                return TenorDate(self.pair.expiry_in_months(self.day, months), tenor=f"{months}m")
        raise ValueError(
            f"{tenor[:40]} has no date in {self.pair.name}. "
            "Write whole days and weeks, or whole months and years, or a date"
        )

    def on(self, day: date) -> Self:
        """Return the same time of day on another date."""
        moved = replace(self, day=day)
        return replace(moved, expiries=tuple(map(moved.restarted, self.expiries)))

    def restarted(self, expiry: AnyExpiry) -> AnyExpiry:
        """Return an expiry as it is quoted at this valuation time: only a tenor's date moves."""
        if isinstance(expiry, TenorDate) and (moved := self.expiry_of(expiry.tenor)):
            return replace(expiry, day=moved.day)
        return expiry

    def expiry_day(self, years: float) -> date:
        """Return the day whose expiry is nearest to a maturity."""
        guess = self.day + timedelta(round(365 * years))
        days = (guess, guess - timedelta(1), guess + timedelta(1))
        return min(days, key=lambda day: abs(self.years_until(Timestamp(day)) - years))

    def delivery(self, years: float) -> date:
        """Return the day on which the pair settles an option of this maturity."""
        assert self.pair is not None
        return self.pair.spot_date(max(self.expiry_day(years), self.day))

    def accrual(self, years: float) -> float:
        """Return the years, Act/365, from the pair's spot date to a maturity's delivery."""
        assert self.pair is not None
        return (self.delivery(years) - self.pair.spot_date(self.day)).days / 365

    def up_to(self, horizon: float) -> Self:
        """Forget the expiries beyond a surface's end, whose quotes were all dropped."""
        kept = (e for e in self.expiries if self.years_until(e) <= horizon + SAME_TIME)
        return replace(self, expiries=tuple(kept))

    def as_settings(self) -> dict[str, Any]:
        """Return what a surface file keeps under `market`."""
        known = {
            "valuation_date": self.day.isoformat(),
            "valuation_time": self.clock and self.clock.isoformat(),
            "valuation_zone": self.clock and zone_name(self.clock),
            "assumed_time": self.assumed_clock and clock_text(self.assumed_clock),
            "expiries": [str(expiry) for expiry in self.expiries],
        }
        return {key: value for key, value in known.items() if value}

    @classmethod
    def from_settings(cls, market: dict[str, Any]) -> Self:
        clock, close = market.get("valuation_time"), market.get("assumed_time")
        zone = market.get("valuation_zone", "")
        return cls(
            parse_timestamp(market["valuation_date"]).day,
            None if clock is None else parse_clock(f"{clock} {zone}".strip()),
            None if close is None else parse_clock(close),
            tuple(map(parse_timestamp, market.get("expiries", ()))),
            FxPair.from_settings(market),
        )

    @classmethod
    def joined(cls, parts: Sequence["ValuationTime"]) -> Self | None:
        """Return the valuation time of a file from those of its sheets or blocks."""
        if (last := latest(parts)) is None:
            return None
        assumed = next((part.assumed_clock for part in parts if part.assumed_clock), None)
        expiries = dict.fromkeys(expiry for part in parts for expiry in part.expiries)
        return cls(last.day, last.clock, assumed, tuple(expiries), parts[0].pair)


def _plain_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


@dataclass(frozen=True)
class TimeParser:
    """How one source writes its times. The defaults are those of flags and configs.

    A text that cannot be read raises ValueError with a cause and a cure; the caller adds the place.
    """

    per_year: float = 1  # of the unit that bare numbers count
    order: str | None = None  # of day and month; if None, each date must show its own
    tidy: Callable[[str], str] = str.strip
    read_number: Callable[[str], float | None] = _plain_number  # None if it is not one
    numbered_dates: bool = False  # whether a spreadsheet's day number, or Unix time, is a date

    def years(self, text: str, as_of: ValuationTime | None) -> float:
        return years_to(self.expiry(text, as_of), as_of)

    def expiry(self, text: str, as_of: ValuationTime | None = None) -> Expiry:
        """A tenor is years, unless `as_of` has the calendar of a currency pair."""
        text = self.tidy(text)
        if (count := self._count(text)) is not None:
            years = _check_years(count / self.per_year, text)
            is_tenor = self.per_year == PER_YEAR["months"] and count > 0 and count.is_integer()
            return (as_of and is_tenor and as_of.expiry_of(f"{count:.0f}m")) or years
        if is_date(text) or self.read_number(text) is not None:
            return self.timestamp(text)
        tenor = parse_tenor(text)
        years = _check_years(math.nan if tenor is None else tenor, text)
        return (as_of and as_of.expiry_of(text)) or years

    def timestamp(self, text: str) -> Timestamp:
        text = self.tidy(text)
        if self.numbered_dates and not is_date(text) and (number := self.read_number(text)):
            if stamp := timestamp_of_number(number):
                return stamp
            text = f"{number:.0f}" if number.is_integer() else text  # 20270618.0
        return parse_timestamp(text, self.order)

    def counts(self, texts: Iterable[str]) -> dict[str, float]:
        """Return the texts that are bare numbers, and so need a unit, with their values."""
        found = {}
        for text in dict.fromkeys(texts):
            try:
                if (count := self._count(self.tidy(text))) is not None:
                    found[text] = count
            except InputError:
                raise
            except ValueError:
                continue  # `expiry` raises it again, to a caller that knows the place
        return found

    def _count(self, text: str) -> float | None:
        if is_date(text) or (number := self.read_number(text)) is None:
            return None
        if self.numbered_dates and (timestamp_of_number(number) or is_date(f"{number:.0f}")):
            return None
        return number


def parse_maturity(text: str, as_of: ValuationTime | None = None) -> float:
    """Return the years to a maturity that was typed in a flag or a config."""
    return TimeParser().years(text, as_of)


def parse_date(text: str) -> date:
    return TimeParser().timestamp(text).day


def years_to(expiry: Expiry, as_of: ValuationTime | None) -> float:
    """Return the years from the valuation, which are negative for a date that has passed."""
    if not isinstance(expiry, Timestamp):
        return expiry
    if as_of is None:
        raise MissingValuationDateError(expiry.day)
    return _check_years(as_of.years_until(expiry), str(expiry.day))


def is_date_or_tenor(text: str) -> bool:
    """Whether a text can only be a maturity, unlike a bare number."""
    is_month = not text.isdigit() and parse_month(text) is not None
    return is_date(text) or is_month or parse_tenor(text) is not None


def parse_tenor(text: str) -> float | None:
    """Return the years in a label such as 10d, 6 months, 1y6m or ON; None if it is not one."""
    if (parts := _tenor_parts(text)) is None:
        return None
    years = 0.0
    for count, unit in parts:
        numerator, denominator = _YEARS_PER_UNIT[unit]
        years += count * numerator / denominator
    return years


def _tenor_parts(text: str) -> list[tuple[float, str]] | None:
    """Return each count in a label, with its unit: h, d, w, m or y."""
    text = text.lower().rstrip(".")
    text = _NAMED_TENORS.get(text, text)
    if not _TENOR.fullmatch(text):
        return None
    return [(float(count.replace(",", ".")), unit[0]) for count, unit in re.findall(_PART, text)]


def whole_tenor(text: str) -> tuple[int, str] | None:
    """Return a label as a count of days (d) or of months (m), if it is one."""
    parts = _tenor_parts(text) or []
    for name, lengths in (("d", {"d": 1, "w": 7}), ("m", {"m": 1, "y": 12})):
        if parts and all(unit in lengths for _, unit in parts):
            count = sum(n * lengths[unit] for n, unit in parts)
            return (int(count), name) if count % 1 == 0 else None
    return None


def _check_years(years: float, text: str) -> float:
    """Refuse a text that gave no number of years, or too many."""
    if not math.isfinite(years):
        raise ValueError(
            f"{text[:40]!r} is not a maturity. "
            "Write years (0.5), a tenor (10d, 2w, 6m, 1y) or a date (2027-06-18)"
        )
    if years > MAX_MATURITY:
        raise ValueError(
            f"{text[:40]} is more than {MAX_MATURITY:g} years away. "
            "Write days as a tenor (180d) and dates as 2027-06-18"
        )
    return years


def tenor(years: float) -> str:
    """Return a short name such as 3m, 26d or 1.9y."""
    months, days = 12 * years, 365 * years
    if round(months) > 0 and abs(months - round(months)) < 1e-3:
        return f"{round(months)}m" if round(months) % 12 else f"{round(years)}y"
    if days < 1:
        return f"{24 * days:.3g}h"
    return f"{days:.3g}d" if years < 1 else f"{years:.3g}y"


def schedule_text(times: Sequence[float]) -> str:
    """Return a schedule short enough for a table's cell, and with no space in it."""
    if len(times) <= 3:
        return ";".join(f"{time:.4g}" for time in times)
    return f"{times[0]:.4g}..{times[-1]:.4g}({len(times)})"
