"""Schedules: frequencies such as `weekly`, lists of dates, and when barriers are watched."""

import math
import re
from calendar import monthrange
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count, islice, takewhile
from typing import Any

from otlsv_cli.dates.calendars import exchange_holidays, is_weekend, parse_exchange
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime
from otlsv_cli.dates.timestamps import Timestamp, find_dates
from otlsv_cli.errors import InputError
from otlsv_cli.products.terms import DATES, FIXINGS, MAX_COUNT, Term, Terms, fixing_dates

REBATE = Term(
    "rebate",
    "amount",
    "Paid if a knock-out is knocked out, or if a knock-in never knocks in.",
    "R",
    ("rebate amount", "cash rebate"),
    sign="not negative",
)
PAY = Term(
    "pay",
    "word",
    "When a rebate or a one-touch is paid. Default: maturity.",
    words=("maturity", "hit"),
)
MONITORING = Term(
    "monitoring",
    "count",
    "The number of equally spaced dates on which barriers are watched, a frequency such as "
    "weekly, or european. Default: continuous.",
    "N",
)
WINDOW_START = Term(
    "window_start",
    "time",
    "When the barriers come to life.",
    "T",
    ("window start date", "barrier start", "barrier start date", "monitoring start"),
    sign="not negative",
)
WINDOW_END = Term(
    "window_end",
    "time",
    "When the barriers lapse.",
    "T",
    ("window end date", "barrier end", "barrier end date", "monitoring end"),
)
KNOCKED = Term(
    "knocked", "word", "Whether a barrier was touched before today.", words=("yes", "no")
)
PROTECTION_DATES = Term(
    "protection_dates",
    "schedule",
    "The dates to come on which an autocall's protection is watched, in place of `monitoring`.",
    "T;T;...",
)
WATCH_TERMS = (MONITORING, DATES, WINDOW_START, WINDOW_END, KNOCKED)

COUNTS = (FIXINGS.name, MONITORING.name)  # `dates` stands in for either
# Patterns of a word's lower-case letters and digits.
CONTINUOUS = "cont(inuous(ly)?)?|american|a|anytime|full"
AT_EXPIRY = "european|euro?|e|(at|on)?(maturity|expiry|expiration)(only)?|terminal"
_PER_YEAR = {
    "daily(clos(e|ing))?|closing|eod|businessdaily|1b?d": 252,
    "weekly|1w": 52,
    "fortnightly|2w": 26,
    "monthly|1m": 12,
    "quarterly|3m": 4,
    "(semiannual(ly)?|halfyearly)|6m": 2,
    "annual(ly)?|yearly|12m|1y": 1,
}
_MAX_ROLL = 5 / 365  # how far weekends, holidays and the lengths of months move an expiry
_HALF_A_DAY = 0.5 / 365
_STATES = ("past_fixings", "past_extreme", "accrued")  # of a trade that has begun
_MAX_GAP_RATIO = 1.5  # between the dates' mean gap and a frequency's period, either way
_UNIT = re.compile(r"(?<=\d) (?=(?:d|w|m|y|day|week|wk|month|mth|year|yr)s?\b)", re.IGNORECASE)
_ONE_TIME_OR_TWO = re.compile(r"[1-9]\d*,\d+[a-z]*", re.IGNORECASE)  # such as 1,5


@dataclass(frozen=True)
class Watch:
    """Barriers are watched on `dates`, or if there are none, all the way from `start` to `end`."""

    start: float
    end: float
    dates: tuple[float, ...] = ()


@dataclass(frozen=True)
class BusinessDays:
    """Those of an exchange, or else of both the currencies of the pair, or else every weekday."""

    as_of: ValuationTime
    exchange: str | None = None

    def is_open(self, day: date) -> bool:
        try:
            if self.exchange:
                return not (is_weekend(day) or day in exchange_holidays(self.exchange, day.year))
            if pair := self.as_of.pair:
                return all(pair.is_open(currency, day) for currency in pair.currencies)
        except ValueError as error:
            raise InputError(f"calendar: {error}.") from None
        return not is_weekend(day)

    def years(self, day: date) -> float:
        """Return the time of a fixing. Today's belongs to the past."""
        return 0.0 if day == self.as_of.day else self.as_of.years_until(Timestamp(day))

    def day(self, time: float) -> date:
        return self.as_of.expiry_day(time) if time else self.as_of.day

    def later(self, time: float, days: int) -> float:
        """Return the time that is so many business days after another."""
        if not days:
            return time
        first = self.day(time) + timedelta(1)
        return self.years(next(islice(self._from(first), days - 1, None)))

    def schedule(self, frequency: int, start: float, maturity: float) -> tuple[float, ...]:
        """Return the times at a frequency after the start. The last is the maturity."""
        first, last = self.day(start), self.day(maturity)
        days: Iterator[date]
        if frequency > 52:
            days = self._from(first + timedelta(1))
        elif frequency > 12:
            days = (next(self._from(first + timedelta(364 * n // frequency))) for n in count(1))
        else:
            days = (self._months_after(first, 12 * n // frequency) for n in count(1))
            last -= timedelta(round(365 * _MAX_ROLL))  # a date so near it is the maturity, rolled
        earlier = dict.fromkeys(takewhile(lambda day: day < last, days))
        return (*map(self.years, earlier), maturity)

    def _months_after(self, first: date, months: int) -> date:
        """A holiday rolls forward, unless that would leave the month (modified following)."""
        year, month = divmod(12 * first.year + first.month - 1 + months, 12)
        day = date(year, month + 1, min(first.day, monthrange(year, month + 1)[1]))
        rolled = next(self._from(day))
        return rolled if rolled.month == day.month else next(self._from(day, -1))

    def _from(self, first: date, step: int = 1) -> Iterator[date]:
        return filter(self.is_open, (first + timedelta(days) for days in count(0, step)))


def parse_calendar(text: str) -> str:
    try:
        return parse_exchange(text)
    except ValueError:
        raise ValueError(
            f"no calendar is known for {text[:40]!r}. Write an exchange's code, such as XNYS, "
            "or leave it out and list the days under `dates`"
        ) from None


def watch_of(trade: Terms) -> Watch:
    start = WINDOW_START.of(trade, default=-math.inf)
    end = min(WINDOW_END.of(trade, default=trade.maturity), trade.maturity)
    if trade.dates is None and not MONITORING.of(trade, default=0):
        return Watch(start if start > SAME_TIME else 0.0, end)
    dates = fixing_dates(trade, MONITORING)
    inside = tuple(time for time in dates if start - SAME_TIME <= time <= end + SAME_TIME)
    if not inside:
        raise InputError(
            "window_start, window_end: no monitoring date lies between them. Widen the window."
        )
    return Watch(inside[0], inside[-1], inside)


def pays_at_hit(trade: Terms) -> bool:
    return getattr(trade, PAY.name, None) == "hit"


def is_knocked(trade: Terms) -> bool:
    return getattr(trade, KNOCKED.name, None) == "yes"


def check_watch(trade: Terms) -> None:
    start = WINDOW_START.of(trade, -math.inf if trade.past else 0.0)
    end = WINDOW_END.of(trade, trade.maturity)
    if end > trade.maturity + SAME_TIME:
        raise InputError(f"window_end: {end:g} is after the maturity. Move one of them.")
    if start >= end:
        raise InputError(
            f"window_start: {start:g} is not before the window's end, {end:g}. Move one of them."
        )
    if start > 0 and is_knocked(trade):
        raise InputError("knocked, window_start: the window has not opened yet. Correct one.")
    watch_of(trade)


def per_year(word: str) -> int | None:
    """Return the dates a year of a frequency, given by its lower-case letters and digits."""
    return next((n for pattern, n in _PER_YEAR.items() if re.fullmatch(pattern, word)), None)


def periodic(
    frequency: int, maturity: float, tenor: float | None = None, start: float = 0.0
) -> dict[str, Any]:
    """Return a `count` if the maturity is whole periods away, or else `dates` back from it.

    `tenor` is the years in the maturity's label, which a calendar may have stretched.
    """
    periods = frequency * (maturity - start if start else tenor or maturity)
    # Daily dates never leave a short first period. For others, a roll explains a few days at most.
    slack = 0.5 if frequency > 52 else min(0.25, frequency * _MAX_ROLL)
    if periods <= 1 or abs(periods - round(periods)) <= slack:
        return {"count": max(1, round(periods))}
    steps = range(min(math.ceil(frequency * (maturity - start) - 1e-6), MAX_COUNT + 1))
    return {"dates": tuple(maturity - n / frequency for n in reversed(steps))}


def are_spaced(dates: tuple[float, ...], frequency: int) -> bool:
    """Whether explicit dates come about as often as a frequency says."""
    if len(dates) == 1:
        return dates[0] * frequency < _MAX_GAP_RATIO
    gap = (dates[-1] - dates[0]) / (len(dates) - 1)
    return 1 / _MAX_GAP_RATIO < gap * frequency < _MAX_GAP_RATIO


def schedule_word(name: str, text: str) -> str:
    """Return the letters and digits of a word that is given in place of the count `name`."""
    word = re.sub(r"[\W_]", "", text.casefold())
    if not (per_year(word) or re.fullmatch(f"{AT_EXPIRY}|{CONTINUOUS}|discrete", word)):
        raise InputError(
            f"{name}: {text[:40]!r} is not a count. Give a whole number, daily, weekly, monthly, "
            "quarterly, semi-annual or annual, or list the days under `dates`."
        )
    return word


def dates_name(count: str, terms: Mapping[str, Any]) -> str:
    """Return the term that lists the dates of a count. An autocall has one for each."""
    is_protection = count == MONITORING.name and terms.get("protection") is not None
    return PROTECTION_DATES.name if is_protection else DATES.name


def spelt_out(
    name: str, text: str, terms: Mapping[str, Any], tenor: float | None = None
) -> dict[str, Any]:
    """Return the terms that stand for a word which is given in place of the count `name`."""
    listed, start = dates_name(name, terms), terms.get("start") or 0.0
    maturity, dates, word = terms["maturity"], terms[listed], schedule_word(name, text)
    if frequency := per_year(word):
        if dates is None:
            found = periodic(frequency, maturity, tenor, start)
            has_begun = any(terms.get(state) for state in _STATES)
            overhang = maturity - found.get("count", math.inf) / frequency
            if has_begun and not tenor and frequency <= 12 and overhang > _HALF_A_DAY:
                raise InputError(
                    f"{name}: {text} does not say whether one falls in the next few days. "
                    f"List those to come under `{listed}`."
                )
            return {name: found.get("count"), listed: found.get("dates")}
        if are_spaced(dates, frequency):
            return {name: None}
    elif re.fullmatch(AT_EXPIRY, word):
        if dates is None or abs(dates[0] - maturity) <= SAME_TIME:
            return {name: 1}
    elif re.fullmatch(CONTINUOUS, word):
        if listed == PROTECTION_DATES.name:
            raise InputError(f"{name}: protection is watched only on dates. Write daily instead.")
        if dates is None:
            return {name: None}
    elif dates is not None:  # discrete
        return {name: None}
    else:
        raise InputError(
            f"{name}: {text!r} does not say when. Give a count, a frequency such as weekly, "
            "or `dates`."
        )
    raise InputError(f"{name}, dates: the dates are not {text}. Correct one, or leave it out.")


def split_times(text: str) -> list[str]:
    """Split at `;`, `|` or line ends, or else at spaces and commas that are not within a time."""
    text = re.sub(r"""^[(\[{]|[)\]}]$|(?<!\w)["']|["'](?!\w)""", "", text).strip()
    if re.search(r"[;|\n]", text):
        return [part.strip() for part in re.split(r"[;|\n]", text) if part.strip()]
    if _ONE_TIME_OR_TWO.fullmatch(text) and not find_dates(text):
        raise ValueError(f"{text[:40]} may be one time or two. Put `;` after each")
    # Between digits a comma is a decimal mark, unless nothing else could separate the times.
    has_decimal_commas = "." not in text and (" " in text or text.count(",") == 1)
    separator = r"\s+|,(?!\d)|(?<!\d)," if has_decimal_commas else r"[\s,]+"
    times, start = [], 0
    for day in (*find_dates(text), ""):
        end = text.index(day, start) if day else len(text)
        times += [*re.split(separator, _UNIT.sub("", text[start:end])), day]
        start = end + len(day)
    return list(filter(None, times))


def check_dates(trade: Terms) -> None:
    for name in COUNTS:
        listed = dates_name(name, vars(trade))
        if (dates := getattr(trade, listed)) is None:
            continue
        if dates[-1] > trade.maturity + SAME_TIME:
            raise InputError(
                f"{listed}: the last, {dates[-1]:.10g}, is after the maturity, "
                f"{trade.maturity:.10g}. Correct one, and write both the same way."
            )
        to_come = sum(time > 0 for time in dates)
        if (number := getattr(trade, name)) not in (None, to_come, len(dates)):
            raise InputError(
                f"{name}, {listed}: a count of {number:g}, but {to_come} dates to come. "
                "Correct one, or leave the count out."
            )
