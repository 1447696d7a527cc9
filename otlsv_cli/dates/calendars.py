"""Market calendars: the dates of a currency pair, and when listed US options settle.

Holidays come from the `holidays` package. For the FX rules, see docs/reference/fx-quotes.md.
"""

import calendar
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cache
from itertools import count
from typing import Any, Self
from zoneinfo import ZoneInfo

from otlsv_cli.dates.timestamps import Timestamp, day_in

_NEXT_DAY_AGAINST_USD = frozenset({"CAD", "PHP", "RUB", "TRY"})
_LATIN_AMERICAN = frozenset({"ARS", "BRL", "CLP", "COP", "MXN", "PEN"})

# US contract roots that settle on the opening prices. All others settle on the closing prices.
AT_THE_OPEN = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "VIXW", "XSPAM"})
INDICES = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "XSP", "XND", "MRUT", "OEX", "XEO"})
NEW_YORK = "America/New_York"
OPEN, CLOSE, _EARLY_CLOSE = time(9, 30), time(16), time(13)
_FRIDAY, _SATURDAY = 4, 5


@dataclass(frozen=True)
class _Source:
    """Where the package has a currency's holidays, and the corrections that they need."""

    code: str  # a market's four letters, or a country's two
    region: str | None = None
    categories: tuple[str, ...] = ("public",)
    also: tuple[tuple[int, int], ...] = ()  # the month and day of closures that the package lacks
    banks_open: Callable[[date], bool] = lambda day: False  # on a holiday that it lists


def _is_easter_monday(day: date) -> bool:
    return day.month in (3, 4) and day.weekday() == 0  # Ontario has no other in those months


def _is_year_end(day: date) -> bool:
    return day.month == 12 and day.day != 25


SOURCES = {
    "ARS": _Source("AR", categories=("public", "bank")),
    "AUD": _Source("AU", "NSW", ("public", "bank")),
    "BRL": _Source("BVMF", banks_open=_is_year_end),
    "CAD": _Source("CA", "ON", ("public", "government", "optional"), banks_open=_is_easter_monday),
    "CHF": _Source("CH", "ZH", also=((1, 2),)),
    "CLP": _Source("CL", categories=("public", "bank")),
    "COP": _Source("CO"),
    "CZK": _Source("CZ"),
    "DKK": _Source("XCSE"),
    "EUR": _Source("XECB"),
    "GBP": _Source("GB", "ENG"),
    "HKD": _Source("HK", categories=("public", "optional")),
    "HUF": _Source("HU"),
    "JPY": _Source("JP", categories=("public", "bank")),
    "KRW": _Source("KR", categories=("public", "bank")),
    "MXN": _Source("XMEX"),
    "NOK": _Source("NO", also=((12, 24),)),
    "NZD": _Source("NZ", "WGN"),
    "PEN": _Source("PE"),
    "PHP": _Source("PH"),
    "PLN": _Source("PL"),
    "RON": _Source("RO"),
    "RUB": _Source("RU"),
    "SEK": _Source("SE", categories=("public", "de_facto")),
    "SGD": _Source("SG"),
    "TRY": _Source("TR"),
    "USD": _Source("XFED"),
    "ZAR": _Source("ZA"),
}


@cache
def holidays_of(currency: str, year: int) -> frozenset[date]:
    import holidays  # not at the top: it is slow to import

    source = SOURCES[currency]
    load = holidays.country_holidays if len(source.code) == 2 else holidays.financial_holidays
    listed = load(source.code, subdiv=source.region, years=year, categories=source.categories)
    if not listed.start_year <= year <= listed.end_year:
        raise ValueError(
            f"the holidays of {currency} are known from {listed.start_year} to "
            f"{listed.end_year}, and not in {year}. Check the dates, or list them all as "
            f"`market.holidays: {{{currency}: {{closed: [...], complete: true}}}}`"
        )
    closed = {day for day in listed if not source.banks_open(day)}
    return frozenset(closed | {date(year, *day) for day in source.also})


def parse_exchange(text: str) -> str:
    """Return the code of an exchange whose holidays are known."""
    import holidays  # not at the top: it is slow to import

    if (code := text.strip().upper()) not in holidays.list_supported_financial():
        known = sorted(holidays.list_supported_financial(include_aliases=False))
        raise ValueError(
            f"no calendar is known for {text[:40]!r}. Write one of {', '.join(known)}, or leave "
            "it out and list the holidays as events with their weight"
        )
    return code


@cache
def exchange_holidays(code: str, year: int) -> frozenset[date]:
    import holidays  # not at the top: it is slow to import

    listed = holidays.financial_holidays(code, years=year)
    if not listed.start_year <= year <= listed.end_year:
        raise ValueError(
            f"the holidays of {code} are known from {listed.start_year} to {listed.end_year}, and "
            f"not in {year}. Remove `calendar`, and list the holidays as events with their weight"
        )
    return frozenset(listed)


def parse_pair(text: str) -> str:
    """Return six capitals, from a spelling such as usd/jpy."""
    found = re.fullmatch(r"([A-Z]{3})[-/_. ]?([A-Z]{3})", text.strip().upper())
    if not found or found[1] == found[2]:
        raise ValueError(f"{text[:40]!r} is not a pair. Write two currencies, as in USDJPY")
    return found[1] + found[2]


@dataclass(frozen=True)
class OwnHolidays:
    """What a user says of one currency's calendar."""

    closed: frozenset[date] = frozenset()
    open: frozenset[date] = frozenset()
    complete: bool = False  # if so, the package is not asked


@dataclass(frozen=True, eq=False)
class FxPair:
    """The spot, expiry and delivery dates of a currency pair."""

    name: str  # as USDJPY
    own: Mapping[str, OwnHolidays] = field(default_factory=dict)  # by currency

    def __post_init__(self) -> None:
        if unknown := [c for c in self.currencies if c not in SOURCES and c not in self.own]:
            lists = ", ".join(f"{currency}: [2027-12-24]" for currency in unknown)
            raise ValueError(
                f"no calendar is known for {' or '.join(unknown)}, in the pair {self.name}. "
                f"Correct market.pair, or give the days as `market.holidays: {{{lists}}}`. "
                f"The known currencies are {', '.join(SOURCES)}"
            )
        if unused := sorted(self.own.keys() - {*self.currencies, "USD"}):
            raise ValueError(
                f"market.holidays names {', '.join(unused)[:80]}, on which the dates of "
                f"{self.name} do not depend. Correct it, or remove it"
            )

    @classmethod
    def from_settings(cls, market: Mapping[str, Any]) -> Self | None:
        """Read the `market` of a config, as JSON holds it."""
        if not market.get("pair"):
            return None
        own = {
            currency: OwnHolidays(
                frozenset(map(date.fromisoformat, days["closed"])),
                frozenset(map(date.fromisoformat, days["open"])),
                days["complete"],
            )
            for currency, days in dict(market.get("holidays") or {}).items()
        }
        return cls(parse_pair(str(market["pair"])), own)

    @property
    def currencies(self) -> tuple[str, str]:
        return self.name[:3], self.name[3:]

    def is_listed_by_user(self, currency: str) -> bool:
        """Whether the user's days are all that is known of a calendar."""
        return currency in self.own and (self.own[currency].complete or currency not in SOURCES)

    def is_open(self, currency: str, day: date) -> bool:
        own = self.own.get(currency, OwnHolidays())
        if not can_expire(day) or day in own.closed:
            return False
        if day in own.open or self.is_listed_by_user(currency):
            return True
        return day not in holidays_of(currency, day.year)

    def can_settle(self, day: date) -> bool:
        return all(self.is_open(currency, day) for currency in (*self.currencies, "USD"))

    def spot_date(self, trade: date) -> date:
        """Return when a deal of this day settles. That of an expiry is the option's delivery."""
        counted = set(self.currencies) - {"USD"}
        lag = 1 if len(counted) == 1 and counted <= _NEXT_DAY_AGAINST_USD else 2
        if counted & _LATIN_AMERICAN:
            counted.add("USD")
        earliest = max(self._add_open_days(currency, trade, lag) for currency in counted)
        return next(filter(self.can_settle, _days_from(earliest)))

    def expiry_in_days(self, trade: date, days: int) -> date:
        return next(filter(can_expire, _days_from(trade + timedelta(days))))

    def expiry_in_months(self, trade: date, months: int) -> date:
        """Of the days that deliver on time, return the last that is no holiday, if any is."""
        delivery = self._delivery(self.spot_date(trade), months)
        candidates = []
        for day in filter(can_expire, _days_from(delivery, -1)):
            if (settles := self.spot_date(day)) < delivery:
                break
            if settles == delivery:
                candidates.append(day)
        return next(filter(self.can_settle, candidates), candidates[0])

    def _delivery(self, spot: date, months: int) -> date:
        year, month = divmod(12 * spot.year + spot.month - 1 + months, 12)
        last = self._last_in_month(date(year, month + 1, 1))
        if spot == self._last_in_month(spot) or spot.day >= last.day:
            return last
        return next(filter(self.can_settle, _days_from(last.replace(day=spot.day))))

    def _last_in_month(self, day: date) -> date:
        end = day.replace(day=calendar.monthrange(day.year, day.month)[1])
        return next(filter(self.can_settle, _days_from(end, -1)))

    def _add_open_days(self, currency: str, day: date, days: int) -> date:
        for _ in range(days):
            day = next(d for d in _days_from(day + timedelta(1)) if self.is_open(currency, d))
        return day


def is_weekend(day: date) -> bool:
    return day.weekday() >= _SATURDAY


def can_expire(day: date) -> bool:
    return not is_weekend(day) and (day.month, day.day) != (1, 1)


def _days_from(first: date, step: int = 1) -> Iterator[date]:
    return (first + timedelta(days) for days in count(0, step))


def in_new_york(clock: time) -> time:
    return clock.replace(tzinfo=ZoneInfo(NEW_YORK))


def settlement(day: date, *, at_the_open: bool) -> Timestamp:
    """Return when a listed US option with this expiry date settles."""
    day = trading_day(day)
    clock = OPEN if at_the_open else _EARLY_CLOSE if _closes_early(day) else CLOSE
    return Timestamp(day, in_new_york(clock))


def index_settles_at_the_open(index: str, day: date) -> bool:
    """For quotes with no root: only an index's monthly options can settle at the open."""
    is_monthly = index == "VIX" or _is_monthly(trading_day(day))
    return index in AT_THE_OPEN and is_monthly


def trading_day(expiry: date) -> date:
    """Until 2015, monthly options bore the date of the Saturday after they settled."""
    if expiry.weekday() != _SATURDAY or expiry.year > 2015:
        return expiry
    return _last_session(expiry)


def _is_monthly(day: date) -> bool:
    """Monthly options expire on the third Friday, or on the session before if that is a holiday."""
    friday = day_in(day, "third_friday")
    return day == friday or (day == friday - timedelta(1) and day == _last_session(friday))


@cache
def _last_session(day: date) -> date:
    """Return the last day, up to this one, on which New York's exchanges are open."""
    import holidays  # not at the top: it is slow to import

    closed = holidays.financial_holidays("XNYS")
    return next(d for d in _days_from(day, -1) if d.weekday() < _SATURDAY and d not in closed)


def _closes_early(day: date) -> bool:
    if day.month == 11:  # the day after Thanksgiving
        return day == day_in(day, "fourth_thursday") + timedelta(days=1)
    return (day.month, day.day) in ((7, 3), (12, 24)) and day.weekday() < _FRIDAY
