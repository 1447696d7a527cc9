"""Reading dates, times of day, time zones and months in their usual spellings.

The order of day and month is never guessed.
"""

import calendar
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo, available_timezones

_UTC_OFFSETS: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cest": 2, "eest": 3}
_UTC_OFFSETS |= {"msk": 3, "ist": 5.5, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10}
_UTC_OFFSETS |= {"aedt": 11, "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7}
_UTC_OFFSETS |= {"pdt": -7, "pst": -8}
# These follow daylight saving. Exchanges write CET in summer too.
_ZONE_NAMES = {"et": "America/New_York", "ct": "America/Chicago", "mt": "America/Denver"}
_ZONE_NAMES |= {"pt": "America/Los_Angeles", "cet": "Europe/Berlin", "eet": "Europe/Athens"}
_ZONE_NAMES |= {"ny": "America/New_York", "new york": "America/New_York"}
_ZONE_NAMES |= {"london": "Europe/London", "tokyo": "Asia/Tokyo"}
_REGIONS = "africa|america|asia|atlantic|australia|europe|indian|pacific|us|etc"
ZONE = rf"(?:{_REGIONS})(?:/[a-z_]+(?:-[a-z]+)*){{1,2}}|{'|'.join(_UTC_OFFSETS | _ZONE_NAMES)}"

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTH = "(?:" + "|".join(f"{name}|{name[:3]}" for name in _MONTHS) + r"|sept)\.?"
_DAY, _YEAR = r"\d{1,2}(?:st|nd|rd|th)?", r"'?(?:\d{4}|\d{2})"
_DATE = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})"
    rf"|{_DAY}[-/. ]{{0,2}}{MONTH}[-/, ]{{0,2}}{_YEAR}|{MONTH}[-/ ]?{_DAY}[-/, ]{{1,2}}{_YEAR}"
    rf"|\d{{4}}[-/ ]{MONTH}[-/ ]\d{{1,2}}|(?:19|20)\d\d[01]\d[0-3]\d"
)
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)?"
    rf" ?(?:(?P<bracket>\()?(?P<zone>{ZONE})\b(?(bracket)\)))?"
    r" ?(?P<offset>[-+]\d\d(?::?\d\d)?|(?<=utc|gmt)[-+]\d(?::\d\d)?)?"
)
_TIMESTAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?<![\d.])(?P<date>{_DATE})(?!\d)"
    rf"(?:(?:t|,? +(?:@ |at )?){_TIME})?",
    re.IGNORECASE,
)
_SERIAL_ORIGIN = datetime(1899, 12, 30)  # of spreadsheets' day numbers
_SERIAL_DAYS = (25_569, 80_000)  # 1970 to 2119
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128

# Expiries that name a month and no day, and the rules that supply the day.
_ORDINALS = {"first": 0, "second": 1, "third": 2, "fourth": 3, "last": -1}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_FULL_YEAR, _MONTH_NUMBER = r"(?P<year>(?:19|20)\d\d)", r"(?P<month>0?[1-9]|1[0-2])"
_MONTH_SPELLINGS = (
    rf"(?P<month>{MONTH})[-/, ]{{0,2}}'?(?P<year>(?:19|20)?\d\d)",
    rf"{_FULL_YEAR}[-/ ]?(?P<month>{MONTH})",
    rf"{_FULL_YEAR}(?:[-/]|(?=\d\d)){_MONTH_NUMBER}",
    rf"{_MONTH_NUMBER}[-/]{_FULL_YEAR}",
)
_MONTH_OF_A_YEAR = [re.compile(spelling, re.IGNORECASE) for spelling in _MONTH_SPELLINGS]


@dataclass(frozen=True, eq=False)
class Timestamp:
    """A date, with a time of day if one is known."""

    day: date
    clock: time | None = None

    def __str__(self) -> str:
        return f"{self.day} {clock_text(self.clock)}" if self.clock else str(self.day)

    # Python takes one time of day in two zones with daylight saving as equal, so compare texts.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Timestamp) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    @cached_property
    def _text(self) -> str:
        return str(self)

    @property
    def is_date_only(self) -> bool:
        """Whether it is only a date, which programs write with its first or last second."""
        return self.clock is None or self.clock.replace(tzinfo=None) in (time(), time(23, 59, 59))

    def instant(self, zone: tzinfo | None) -> datetime:
        """`zone` serves for a time that has none."""
        clock = self.clock or time()
        return datetime.combine(self.day, clock, clock.tzinfo or zone)


def latest(stamps: Iterable[Timestamp]) -> Timestamp | None:
    """Return the latest. A time with no zone shares that of the others."""
    distinct = list(dict.fromkeys(stamps))
    zone = next((m.clock.tzinfo for m in distinct if m.clock and m.clock.tzinfo), UTC)
    return max(distinct, key=lambda stamp: (stamp.day, stamp.instant(zone)), default=None)


def is_date(text: str) -> bool:
    """Whether the text has the shape of a date, even an impossible one."""
    return _TIMESTAMP.fullmatch(text) is not None


def find_dates(text: str) -> list[str]:
    return [match[0].strip() for match in _TIMESTAMP.finditer(text)]


def parse_timestamp(text: str, order: str | None = None) -> Timestamp:
    match = _TIMESTAMP.fullmatch(text)
    orders = [order] if order else possible_orders([text])
    if len(orders) > 1:
        raise ValueError(f"{text} does not show which is the day. Write it as YYYY-MM-DD")
    try:
        if match and orders:
            return Timestamp(
                _day(match["date"], orders[0]), _clock(match) if match["hour"] else None
            )
    except UnknownZoneError:
        raise
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is not a date. Write it as YYYY-MM-DD")


def parse_clock(text: str) -> time:
    try:
        if match := re.fullmatch(_TIME, text, re.IGNORECASE):
            return _clock(match)
    except UnknownZoneError:
        raise
    except ValueError:
        pass
    raise ValueError(f"{text[:40]!r} is not a time of day. Write one like 17:30 UTC")


class UnknownZoneError(ValueError):
    """A name has the shape of a zone's, and is not one."""


def parse_zone(name: str | None, offset: str | None) -> tzinfo | None:
    """Return the zone of a name that matches `ZONE`, or of an offset such as -05:00."""
    if offset:
        hours, minutes = re.findall(r"^.(\d\d?):?(\d\d)?$", offset)[0]
        shift = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return timezone(-shift if offset[0] == "-" else shift)
    if not name:
        return None
    if name.lower() in _UTC_OFFSETS:
        return timezone(timedelta(hours=_UTC_OFFSETS[name.lower()]))
    try:
        return ZoneInfo(_ZONE_NAMES.get(name.lower(), name))
    except (KeyError, OSError):
        for key in available_timezones():
            if key.lower() == name.lower():
                return ZoneInfo(key)
    raise UnknownZoneError(
        f"{name[:40]} is not a time zone. Write one like America/New_York, ET or UTC"
    )


def zone_name(clock: time) -> str | None:
    """Return the name of a zone that follows daylight saving, which no offset can stand for."""
    return clock.tzinfo.key if isinstance(clock.tzinfo, ZoneInfo) else None


def clock_text(clock: time) -> str:
    """Return a text that `parse_clock` reads back."""
    return f"{clock} {zone_name(clock) or ''}".strip()


def timestamp_of_number(number: float) -> Timestamp | None:
    """Read a spreadsheet's day number, or Unix time in seconds down to nanoseconds."""
    if _SERIAL_DAYS[0] <= number <= _SERIAL_DAYS[1]:
        stamp = _SERIAL_ORIGIN + timedelta(seconds=round(number * 86_400))
        return Timestamp(stamp.date(), stamp.time() if number % 1 else None)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] <= number / per_second <= _UNIX_SECONDS[1]:
            stamp = datetime.fromtimestamp(number / per_second, UTC)
            return Timestamp(stamp.date(), stamp.timetz())
    return None


def needs_order(text: str) -> bool:
    """Whether it is a date such as 03/04/27, which depends on the order of day and month."""
    return is_date(text) and re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]\d", text) is not None


def possible_orders(texts: Iterable[str]) -> list[str]:
    """Return the orders in which all these dates exist, less any that repeat another's dates."""
    days = [found["date"] for text in set(texts) if (found := _TIMESTAMP.fullmatch(text))]
    days = list(filter(needs_order, days))
    orders = ["dmy"]
    if not all("." in day for day in days):  # nobody puts the month first with points
        orders.append("mdy")
    if all(re.fullmatch(r"\d\d\D\d\d\D\d\d", day) for day in days):  # year-first is always padded
        orders.append("ymd")
    readings: dict[tuple[date, ...], str] = {}
    for order in orders:
        try:
            readings.setdefault(tuple(_day(day, order) for day in days), order)
        except ValueError:
            continue
    return list(readings.values())


def shared_orders(texts: Iterable[str]) -> list[str]:
    """Return the orders that fit a file's dates. An impossible one does not hide the others'."""
    return possible_orders(text for text in set(texts) if possible_orders([text]))


def month_number(name: str) -> int:
    return 1 + [full[:3] for full in _MONTHS].index(name[:3].lower())


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 80 else 1900)


def _day(text: str, order: str) -> date:
    numbers = re.findall(r"\d+", text)
    if name := re.search(MONTH, text, re.IGNORECASE):
        month = str(month_number(name[0]))
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    elif len(numbers) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    else:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
        year, month, day = (parts[letter] for letter in "ymd")
    return date(full_year(year), int(month), int(day))


def _clock(match: re.Match[str]) -> time:
    hour, zone = int(match["hour"]), parse_zone(match["zone"], match["offset"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    return time(hour, int(match["minute"]), int(match["second"] or 0), tzinfo=zone)


def parse_month(text: str) -> date | None:
    """Return the first day of a month such as September-2031, SEP31, 2031-09 or 203109."""
    for spelling in _MONTH_OF_A_YEAR:
        if found := spelling.fullmatch(text):
            month = (
                int(found["month"]) if found["month"].isdigit() else month_number(found["month"])
            )
            return date(full_year(found["year"]), month, 1)
    return None


def parse_rule(text: str) -> str:
    """Return the name of a day of the month, such as third_friday."""
    rule = re.sub(r"[- ]", "_", text.lower())
    ordinal, _, weekday = rule.partition("_")
    if ordinal not in _ORDINALS or weekday not in _WEEKDAYS:
        raise ValueError(
            f"{text[:40]!r} is not a day of the month. Join one of {', '.join(_ORDINALS)} "
            "to a weekday, as in third_friday"
        )
    return rule


def day_in(month: date, rule: str) -> date:
    """Return the day, in the month of this date, that a rule such as third_friday names."""
    ordinal, _, weekday = rule.partition("_")
    length = calendar.monthrange(month.year, month.month)[1]
    days = [month.replace(day=day) for day in range(1, length + 1)]
    return [day for day in days if day.weekday() == _WEEKDAYS.index(weekday)][_ORDINALS[ordinal]]
