"""Zero-rate curves and cash dividends, and the forwards and discount factors that they give.

With cash dividends the spot is (F - D) exp(X) + D, where D is the value of those still to come.
The rates of a currency pair run from the spot date to the delivery, while the model's time runs
from the valuation to the expiry. The functions at the end convert between the two.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats, freeze_arrays
from otlsv_cli.dates.calendars import FxPair, trading_day
from otlsv_cli.dates.maturities import SAME_TIME, Expiry, ValuationTime, years_to
from otlsv_cli.dates.timestamps import Timestamp


@dataclass(frozen=True)
class Dividend:
    """One cash dividend, as it was given."""

    ex: Expiry
    amount: float  # in the spot's currency

    def years_from(self, as_of: ValuationTime | None) -> float:
        """Return the years until it goes ex, which are not positive if it already has."""
        ex, years = self.ex, years_to(self.ex, as_of)
        if not (isinstance(ex, Timestamp) and ex.is_date_only and as_of):
            return years
        # A stock opens without its dividend: today's has gone, and so has that of an expiry's day.
        if ex.day <= as_of.day:
            return 0.0
        same_day = [e for e in as_of.expiries if e.day == trading_day(ex.day)]
        return min([years, *map(as_of.years_until, same_day)])


@dataclass(frozen=True, eq=False)
class CashDividends:
    """At its own ex time a dividend has gone: an option that expires then is on the lower spot."""

    ex: Floats = field(default_factory=lambda: np.zeros(0))  # (d,) years, positive and increasing
    amount: Floats = field(default_factory=lambda: np.zeros(0))  # (d,) in the spot's currency

    def __post_init__(self) -> None:
        freeze_arrays(self)
        if self.ex.ndim != 1 or self.ex.shape != self.amount.shape:
            raise ValueError("cash dividends need one amount for each ex time")
        if not (np.all(np.diff(self.ex, prepend=0.0) > 0) and np.all(self.amount > 0)):
            raise ValueError("cash dividends need positive amounts and increasing ex times")

    @classmethod
    def from_dividends(cls, dividends: Iterable[Dividend], as_of: ValuationTime | None) -> Self:
        """Add up those that go ex at one time. None may have gone ex already."""
        totals: dict[float, float] = {}
        for dividend in dividends:
            years = dividend.years_from(as_of)
            years = next((known for known in totals if abs(known - years) <= SAME_TIME), years)
            totals[years] = totals.get(years, 0.0) + dividend.amount
        ex = sorted(totals)
        return cls(np.array(ex), np.array([totals[years] for years in ex]))

    def __len__(self) -> int:
        return len(self.ex)

    def rows(self) -> list[dict[str, float]]:
        pairs = zip(self.ex.tolist(), self.amount.tolist(), strict=True)
        return [{"ex": ex, "amount": amount} for ex, amount in pairs]

    def up_to(self, horizon: float) -> "CashDividends":
        kept = self.ex <= horizon + SAME_TIME
        return CashDividends(np.minimum(self.ex[kept], horizon), self.amount[kept])

    def gone_by(self, time: ArrayLike, growth: Callable[[Floats], Floats]) -> Floats:
        """Return the sum of those that have gone ex by each time, each grown to that time."""
        years = np.asarray(time, float)
        totals = np.append(0.0, np.cumsum(self.amount / growth(self.ex)))
        return np.asarray(totals[np.searchsorted(self.ex, years + SAME_TIME)] * growth(years))

    def to_come(
        self, time: ArrayLike, discount: Callable[[Floats], Floats], *, just_before: bool = False
    ) -> Floats:
        """Return D at each time, or else a moment earlier, when one that goes ex then is in it."""
        years = np.asarray(time, float)
        totals = np.append(np.cumsum((self.amount * discount(self.ex))[::-1])[::-1], 0.0)
        gone = np.searchsorted(self.ex, years + (-SAME_TIME if just_before else SAME_TIME))
        return np.asarray(totals[gone] / discount(years))


@dataclass(frozen=True, eq=False)
class Curve:
    """Log-linear in the discount factor between tenors; the end zero rates hold beyond them."""

    tenors: Floats  # (n,) years, positive and increasing
    rates: Floats  # (n,) continuously compounded zero rates

    def __post_init__(self) -> None:
        freeze_arrays(self)
        if not 0 < len(self.tenors) == len(self.rates):
            raise ValueError("a curve needs one rate for each tenor, and at least one tenor")
        if np.any(np.diff(self.tenors, prepend=0.0) <= 0):
            raise ValueError("a curve's tenors must be positive and increasing")

    @classmethod
    def flat(cls, rate: float) -> "Curve":
        return cls(np.array([1.0]), np.array([float(rate)]))

    def integral(self, time: ArrayLike) -> Floats:
        """Return the zero rate times the time: minus the log of the discount factor."""
        time = np.asarray(time, float)
        inside = np.interp(time, np.r_[0.0, self.tenors], np.r_[0.0, self.tenors * self.rates])
        return np.asarray(np.where(time > self.tenors[-1], self.rates[-1] * time, inside))

    def zero_rate(self, time: float) -> float:
        return float(self.integral(time) / time if time > 0 else self.rates[0])

    def shifted(self, shift: float) -> "Curve":
        return Curve(self.tenors, self.rates + shift)

    def plus(self, other: "Curve", sign: float = 1.0) -> "Curve":
        tenors = np.union1d(self.tenors, other.tenors)
        return Curve(tenors, (self.integral(tenors) + sign * other.integral(tenors)) / tenors)


@dataclass(frozen=True, eq=False)
class PartialMarket:
    """What a config says of the market. Whatever is None must come from the quotes."""

    spot: float | None = None
    rate: Curve | None = None
    dividend: Curve | None = None
    cash: CashDividends = field(default_factory=CashDividends)
    pays_no_cash: bool = False  # the config says that none is paid, whatever parity shows

    def __post_init__(self) -> None:
        if self.spot is not None and not 0 < self.spot < np.inf:
            raise ValueError(f"the spot must be a positive number, and is {self.spot}")

    def moved(self, spot_factor: float, rate: float, dividend: float) -> Self:
        """Scale the spot, and shift each curve in parallel."""
        return replace(
            self,
            spot=self.spot and self.spot * spot_factor,
            rate=self.rate and self.rate.shifted(rate),
            dividend=self.dividend and self.dividend.shifted(dividend),
        )


@dataclass(frozen=True, eq=False)
class Market:
    spot: float
    rate: Curve
    dividend: Curve  # in FX, the foreign rate
    cash: CashDividends = field(default_factory=CashDividends)  # up to the last quoted maturity

    def growth(self, time: ArrayLike) -> Floats:
        """Return the forward over the spot, if there were no cash dividends."""
        return np.asarray(np.exp(self.rate.integral(time) - self.dividend.integral(time)))

    def forward(self, time: ArrayLike) -> Floats:
        forward: Floats = self.spot * self.growth(time)
        return forward - self.cash.gone_by(time, self.growth) if self.cash else forward

    def escrow(self, time: ArrayLike, *, just_before: bool = False) -> Floats:
        """Return D, the value at each time of the cash dividends still to come."""
        return self.cash.to_come(time, self.discount, just_before=just_before)

    def discount(self, time: ArrayLike) -> Floats:
        discount: Floats = np.exp(-self.rate.integral(time))
        return discount


def accruals(as_of: ValuationTime | None, maturity: Floats) -> Floats:
    """Return the years of interest for each maturity. With no pair, or once expired, its own."""
    if not (as_of and as_of.pair):
        return maturity
    times, rows = np.unique(maturity, return_inverse=True)
    return np.array([as_of.accrual(t) if t > 0 else t for t in times.tolist()])[rows]


def daily_accruals(as_of: ValuationTime, horizon: float) -> tuple[Floats, Floats]:
    """Return 0 and each day's expiry time, to about the horizon, and their years of interest."""
    assert as_of.pair is not None
    count = (as_of.expiry_day(horizon) - as_of.day).days + 1
    times = np.array([as_of.years_until(Timestamp(as_of.day + timedelta(n))) for n in range(count)])
    earned = np.array(_days_from_spot(as_of.pair, as_of.day, count)) / 365
    # In another time zone, an expiry that bears today's date may have passed.
    return np.append(0.0, times[times > 0]), np.append(0.0, earned[times > 0])


@lru_cache(maxsize=8)
def _days_from_spot(pair: FxPair, today: date, count: int) -> tuple[int, ...]:
    spot = pair.spot_date(today)
    return tuple((pair.spot_date(today + timedelta(n)) - spot).days for n in range(count))


def rates_to_expiry(
    rates: Floats | None, as_of: ValuationTime | None, maturity: Floats
) -> Floats | None:
    """Restate each row's rate, so that it earns by the expiry what it does by the delivery."""
    if rates is None or not (as_of and as_of.pair):
        return rates
    return np.asarray(rates * accruals(as_of, maturity) / np.where(maturity > 0, maturity, np.nan))


def curves_to_expiry(
    given: PartialMarket, as_of: ValuationTime | None, maturity: Floats
) -> PartialMarket:
    """Restate curves that count from the spot date in the model's time: exact at each maturity."""
    times = np.unique(maturity[maturity > 0])
    if not (as_of and as_of.pair and len(times)):
        return given
    quoted = accruals(as_of, times)
    return replace(
        given,
        rate=given.rate and _retimed(given.rate, quoted, times),
        dividend=given.dividend and _retimed(given.dividend, quoted, times),
    )


def curve_to_delivery(curve: Curve, as_of: ValuationTime | None, maturity: Floats) -> Curve:
    """Undo `curves_to_expiry` for one curve."""
    times = np.unique(maturity)
    quoted = accruals(as_of, times)
    if not (as_of and as_of.pair and quoted.any()):
        return curve
    return _retimed(curve, times[quoted > 0], quoted[quoted > 0])


def _retimed(curve: Curve, old: Floats, new: Floats) -> Curve:
    """Return the curve that earns by each new time what this one does by the old."""
    # The curve's own tenors are kept, each at its share of the way between two of the times.
    between = curve.tenors[curve.tenors < old[-1]]
    between = between[np.abs(between[:, None] - old).min(axis=1) > 0.5 / 365]
    tenors = np.r_[new, np.interp(between, np.r_[0.0, old], np.r_[0.0, new])]
    tenors, first = np.unique(tenors, return_index=True)
    return Curve(tenors, curve.integral(np.r_[old, between][first]) / tenors)
