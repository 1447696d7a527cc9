"""The valuation of a set of quotes, which also knows their hours and any FX calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Any, Self
from zoneinfo import ZoneInfo

from otlsv_cli.dates.fx_pair import FxPair
from otlsv_cli.dates.maturities import SAME_TIME, tenor_parts, whole_tenor
from otlsv_cli.dates.spellings import (
    Moment,
    clock_text,
    day_in,
    latest,
    parse_clock,
    parse_moment,
    place_of,
)

# MERGED dates.settlement
# When options that are listed in the United States settle.

# Contract roots that settle on the opening prices. Every other one settles on the closing prices.
AT_THE_OPEN = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "VIXW", "XSPAM"})
INDICES = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "XSP", "XND", "MRUT", "OEX", "XEO"})
NEW_YORK = "America/New_York"
OPEN, CLOSE, _EARLY_CLOSE = time(9, 30), time(16), time(13)
_FRIDAY, _SATURDAY = 4, 5


def in_new_york(clock: time) -> time:
    return clock.replace(tzinfo=ZoneInfo(NEW_YORK))


def settlement(day: date, *, at_the_open: bool) -> Moment:
    day = trading_day(day)
    clock = OPEN if at_the_open else _EARLY_CLOSE if _closes_early(day) else CLOSE
    return Moment(day, in_new_york(clock))


def index_settles_at_the_open(index: str, day: date) -> bool:
    """For quotes with no root: only an index's monthly options can settle at the open."""
    is_monthly = index == "VIX" or trading_day(day) == day_in(day, "third_friday")
    return index in AT_THE_OPEN and is_monthly


def trading_day(expiry: date) -> date:
    """Until 2015, monthly options bore the date of the Saturday after they settled."""
    return expiry - timedelta(days=expiry.weekday() == _SATURDAY and expiry.year <= 2015)


def _closes_early(day: date) -> bool:
    if day.month == 11:  # the day after Thanksgiving
        return day == day_in(day, "fourth_thursday") + timedelta(days=1)
    return (day.month, day.day) in ((7, 3), (12, 24)) and day.weekday() < _FRIDAY


# MERGED dates.origin


@dataclass(frozen=True, eq=False)
class Origin(Moment):
    """A plain date takes the hour of the nearest quoted expiry, or of the later of that day's.

    So a trade that is given by a quote's date has that quote's maturity.
    """

    close: time | None = None  # stands in for a time of day that the quotes do not give
    expiries: tuple[Moment, ...] = ()
    pair: FxPair | None = None

    def expiry_of(self, tenor: str) -> Moment | None:
        parts = [(n, unit) for n, unit in tenor_parts(tenor) or () if n]
        if self.pair is None or all(unit == "h" for _, unit in parts):
            return None
        match whole_tenor(tenor):
            case days, "d":
                return Moment(self.pair.expiry_in_days(self.day, days))
            case months, "m":
                return Moment(self.pair.expiry_in_months(self.day, months))
        raise ValueError(
            f"{tenor[:40]} has no date in {self.pair.name}. "
            "Write whole days and weeks, or whole months and years, or a date"
        )

    def expiry_day(self, years: float) -> date:
        """Return the day whose expiry is nearest to a maturity."""
        guess = self.day + timedelta(round(365 * years))
        days = (guess, guess - timedelta(1), guess + timedelta(1))
        return min(days, key=lambda day: abs(self.years_until(Moment(day)) - years))

    def delivery(self, years: float) -> date:
        assert self.pair is not None
        return self.pair.spot_date(max(self.expiry_day(years), self.day))

    def accrual(self, years: float) -> float:
        """Return the years, Act/365, from the pair's spot date to a maturity's delivery."""
        assert self.pair is not None
        return (self.delivery(years) - self.pair.spot_date(self.day)).days / 365

    def years_until(self, expiry: Moment) -> float:
        if expiry.is_plain and self.expiries:
            nearest = min(
                self.expiries, key=lambda e: (abs(e.day - expiry.day), -self._years_until(e))
            )
            is_same = nearest.day == trading_day(expiry.day)
            expiry = nearest if is_same else Moment(expiry.day, nearest.clock)
        return self._years_until(expiry)

    def _years_until(self, expiry: Moment) -> float:
        if self.clock or not self.close or expiry.is_plain:
            return super().years_until(expiry)
        # By the wall clock, so that from close to close is whole days in any season.
        zone = self.close.tzinfo
        end = expiry.instant(zone).astimezone(zone) if zone else expiry.instant(None)
        start = datetime.combine(self.day, self.close, None)
        return (end.replace(tzinfo=None) - start) / timedelta(days=1) / 365

    def as_settings(self) -> dict[str, Any]:
        """Return what a surface file keeps under `market`."""
        known = {
            "valuation_date": self.day.isoformat(),
            "valuation_time": self.clock and self.clock.isoformat(),
            "valuation_zone": self.clock and place_of(self.clock),
            "assumed_time": self.close and clock_text(self.close),
            "expiries": [str(expiry) for expiry in self.expiries],
        }
        return {key: value for key, value in known.items() if value}

    @classmethod
    def from_settings(cls, market: dict[str, Any]) -> Self:
        clock, close = market.get("valuation_time"), market.get("assumed_time")
        zone = market.get("valuation_zone", "")
        return cls(
            parse_moment(market["valuation_date"]).day,
            None if clock is None else parse_clock(f"{clock} {zone}".strip()),
            None if close is None else parse_clock(close),
            tuple(map(parse_moment, market.get("expiries", ()))),
            FxPair.from_settings(market),
        )

    @classmethod
    def of(cls, moment: Moment) -> "Origin":
        return moment if isinstance(moment, Origin) else cls(moment.day, moment.clock)


def joined(moments: Sequence[Moment]) -> Origin | None:
    """Return the valuation of a file from those of its sheets or blocks."""
    if (last := latest(moments)) is None:
        return None
    parts = [Origin.of(moment) for moment in moments]
    close = next((part.close for part in parts if part.close), None)
    expiries = dict.fromkeys(expiry for part in parts for expiry in part.expiries)
    return Origin(last.day, last.clock, close, tuple(expiries), parts[0].pair)


def up_to(as_of: Moment | None, horizon: float) -> Origin | None:
    """Forget the expiries beyond a surface's end, whose quotes were all dropped."""
    if as_of is None:
        return None
    origin = Origin.of(as_of)
    kept = (e for e in origin.expiries if origin.years_until(e) <= horizon + SAME_TIME)
    return replace(origin, expiries=tuple(kept))
