"""The weights of weekends, holidays and events, and the variance that they give each day.

The quotes fix the total variance at the money up to each expiry, and the weights share it out among
the days in between. Exotic prices follow the result, so it is continuous in the quotes.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any, Self

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.dates.calendars import exchange_holidays, is_weekend
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime
from otlsv_cli.dates.timestamps import Timestamp
from otlsv_cli.errors import InputError, listing
from otlsv_cli.market.clock import MIN_RATE, Clock
from otlsv_cli.market.quotes import Targets

_MIN_WEIGHT = 1e-3  # stands for 0, since variance time must increase
_MIN_FORWARD_SHARE = 0.05  # of the variance per weight so far; quotes may leave a period none

# The vol at the money.
_ATM_WIDTH = 0.6  # deviations from the forward at which a quote's weight is 1/e
_WIDE_SPREAD = 0.05  # half a spread, over the vol, at which a quote counts half
_RIDGE = 1e-4  # on the slope and the curvature, for a smile of one or two strikes
_OTHER_SMILES = 1e-4  # their weight, which takes over if no strike is within 1.75 deviations

# Events.
_USUAL_CHANGE = 0.1  # relative, in an ordinary day's variance from one period to the next
_JUMP_RATIO = 1.4  # of a period's variance per weight to that on either side
_MIN_JUMP = 1.5  # weekdays of variance
_MAX_END_PERIOD = 30.0  # weekdays


@dataclass(frozen=True)
class Event:
    day: date
    weight: float | None = None  # of its whole day; None is implied from the quotes


@dataclass(frozen=True)
class DayWeights:
    """A date's weight covers the 24 hours up to its expiry time. An ordinary weekday has 1."""

    weekend: float = 0.1
    holiday: float = 0.5
    calendar: str | None = None  # an exchange's MIC; if None, any currency pair gives the holidays
    events: tuple[Event, ...] = ()  # in order, on different days

    def ordinary(self, day: date, as_of: ValuationTime) -> float:
        """Return the weight that a day has without an event."""
        if is_weekend(day):
            return self.weekend
        if self.calendar:
            is_closed = day in exchange_holidays(self.calendar, day.year)
        else:
            pair = as_of.pair
            is_closed = bool(pair and not all(pair.is_open(c, day) for c in pair.currencies))
        return self.holiday if is_closed else 1.0


@dataclass(frozen=True, eq=False)
class DailyVariance:
    t: Floats  # (n + 1,) years: 0, the end of each day, and the expiries
    total: Floats  # (n + 1,) the variance at the money up to each, increasing
    summary: dict[str, Any]  # `clock` in summary.json
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Jump:
    """A period between two expiries with far more variance than those on either side."""

    after: date
    by: date
    weight: float  # of one event that would explain it


def daily_variance(weights: DayWeights, as_of: ValuationTime, targets: Targets) -> DailyVariance:
    """Share out the quoted variance, once each event without a weight has been given one."""
    periods = _Periods.of(weights, as_of, targets)
    periods, undetermined, warnings = _imply_events(periods, weights)
    variance = periods.weight * periods.length * periods.rates()[periods.index]
    events = [
        {
            "date": event.day.isoformat(),
            "time": float(periods.t[1:][steps][-1]),
            "weight": None if event.day in undetermined else float(periods.weight[steps][0]),
            "implied": event.weight is None,
            "move_percent": (
                None if event.day in undetermined else 100 * float(np.sqrt(variance[steps].sum()))
            ),
        }
        for event in weights.events
        if (steps := periods.on(event.day)).any()
    ]
    first, last = (date.fromordinal(day) for day in periods.day[[0, -1]].tolist())
    summary = {
        "weekend": weights.weekend,
        "holiday": weights.holiday,
        "calendar": weights.calendar or (as_of.pair and as_of.pair.name),
        "events": events,
        "past_events": sum(event.day < first for event in weights.events),
        "later_events": sum(event.day > last for event in weights.events),
    }
    return DailyVariance(periods.t, np.append(0.0, np.cumsum(variance)), summary, tuple(warnings))


def extended_clock(
    clock: Clock, weights: DayWeights, as_of: ValuationTime, horizon: float
) -> Clock:
    """Run the clock on to the horizon, at the pace per weight of its last ordinary week."""
    steps = _Periods.up_to(weights, as_of, np.array([clock.t[-1], horizon]))
    amount, before = steps.weight * steps.length, steps.index == 0
    ordinary = before & ~np.isin(steps.day, [event.day.toordinal() for event in weights.events])
    week = np.flatnonzero(ordinary if ordinary.any() else before)[-7:]
    pace = np.diff(clock.variance_time(steps.t))[week].sum() / amount[week].sum()
    more = np.maximum(pace * amount, MIN_RATE * np.diff(steps.t))[~before]
    return Clock(
        np.append(clock.t, steps.t[1:][~before]),
        np.append(clock.tau, clock.tau[-1] + np.cumsum(more)),
    )


def unlisted_events(weights: DayWeights, as_of: ValuationTime, targets: Targets) -> list[Jump]:
    """Return the jumps in forward variance that the weights do not explain."""
    periods = _Periods.of(weights, as_of, targets)
    rates, days, jumps = periods.rates(), periods.weighted_days(), []
    ordinary = np.flatnonzero(~periods.has_open_event(weights))
    for period in ordinary.tolist():
        sides = _neighbours(ordinary, period)
        # At either end, a jump may be the term structure, so it must be larger and more sudden.
        if not len(sides) or (len(sides) == 1 and days[period] > _MAX_END_PERIOD):
            continue
        ratio = rates[period] / rates[sides].max()
        if ratio > _JUMP_RATIO ** (2 / len(sides)) and (ratio - 1) * days[period] > _MIN_JUMP:
            after, by = periods.dates(period)
            jumps.append(Jump(after, by, 1 + float((ratio - 1) * days[period])))
    return jumps


@dataclass(frozen=True, eq=False)
class _Periods:
    """The time from each expiry to the next, in steps that each lie within one day."""

    t: Floats  # (n + 1,) years
    day: Ints  # (n,) each step's date, as an ordinal
    index: Ints  # (n,) its period
    weight: Floats  # (n,) that of its day
    quoted: Floats  # (periods,) the total variance at the money, up to the end of each

    @classmethod
    def of(cls, weights: DayWeights, as_of: ValuationTime, targets: Targets) -> Self:
        periods = cls.up_to(weights, as_of, np.unique(targets.maturity))
        return replace(periods, quoted=_atm_variance(targets, np.cumsum(periods.weighted_days())))

    @classmethod
    def up_to(cls, weights: DayWeights, as_of: ValuationTime, expiries: Floats) -> Self:
        """Return the steps and their weights alone."""
        # In another time zone, the expiry that bears yesterday's date may be still to come.
        days = [as_of.day + timedelta(n) for n in range(-1, int(365 * expiries[-1]) + 3)]
        ends = np.array([as_of.years_until(Timestamp(day)) for day in days])
        is_clear = np.abs(ends[:, None] - expiries).min(axis=1) > SAME_TIME
        inner = ends[is_clear & (ends > SAME_TIME) & (ends < expiries[-1])]
        t = np.union1d(np.append(0.0, expiries), inner)
        middles = (t[1:] + t[:-1]) / 2
        dates = [days[i] for i in np.searchsorted(ends, middles).tolist()]
        given = {event.day: event.weight for event in weights.events if event.weight is not None}
        try:
            weight = [given[d] if d in given else weights.ordinary(d, as_of) for d in dates]
        except ValueError as error:
            raise InputError(f"clock: {error}.") from None
        day, index = np.array([d.toordinal() for d in dates]), np.searchsorted(expiries, middles)
        return cls(t, day, index, np.maximum(weight, _MIN_WEIGHT), expiries)

    @property
    def length(self) -> Floats:
        """Of each step, in days."""
        return 365 * np.diff(self.t)

    def on(self, day: date) -> Bools:
        return np.asarray(self.day == day.toordinal())

    def dates(self, period: int) -> tuple[date, date]:
        """Return the day before a period's first, and its last."""
        first, last = self.day[self.index == period][[0, -1]].tolist()
        return date.fromordinal(first - 1), date.fromordinal(last)

    def weighted_days(self) -> Floats:
        return np.asarray(np.bincount(self.index, self.weight * self.length))

    def rates(self) -> Floats:
        """Return the variance of a weekday in each period."""
        days, rates, total = self.weighted_days(), [], 0.0
        for quoted, own, so_far in zip(self.quoted, days, np.cumsum(days), strict=True):
            floor = _MIN_FORWARD_SHARE * quoted / so_far
            rates.append((max((quoted - total) / own, 0.0) ** 4 + floor**4) ** 0.25)
            total += rates[-1] * own
        return np.array(rates)

    def has_open_event(self, weights: DayWeights) -> Bools:
        """Return which periods hold any of the day of an event that has no weight."""
        days = [event.day.toordinal() for event in weights.events if event.weight is None]
        return np.asarray(np.bincount(self.index, np.isin(self.day, days)) > 0)


def _imply_events(periods: _Periods, weights: DayWeights) -> tuple[_Periods, list[date], list[str]]:
    """Return the periods with the implied weights, the days that got none, and warnings.

    An ordinary day is taken to have the mean variance of the nearest periods on either side that
    hold no such event. The events get what their own period has in excess of that.
    """
    is_open, rates, days = periods.has_open_event(weights), periods.rates(), periods.weighted_days()
    ordinary, weight = np.flatnonzero(~is_open), periods.weight.copy()
    # An expiry may fall within an event's day. The event is then in the period with more of it.
    by_period: dict[int, list[date]] = {}
    for event in weights.events:
        if event.weight is None and (steps := periods.on(event.day)).any():
            period = int(np.bincount(periods.index, steps * periods.length).argmax())
            by_period.setdefault(period, []).append(event.day)
    undetermined, warnings = [], []
    for period, dates in by_period.items():
        place = f"clock.events: {listing([day.isoformat() for day in dates])}"
        if not len(ordinary):
            undetermined += dates
            warnings.append(
                f"{place}: the quotes cannot determine a weight, since no period between expiries "
                "is free of such events, so it is priced as an ordinary day. Give a `weight`, or "
                "quote an expiry before the event or one more after it."
            )
            continue
        sides = rates[_neighbours(ordinary, period)]
        excess = (rates[period] / sides.mean() - 1) * days[period]
        steps = np.isin(periods.day, [day.toordinal() for day in dates])
        weight[steps] += max(excess, 0.0) / periods.length[steps & (periods.index == period)].sum()
        error = days[period] * max(np.ptp(sides) / sides.sum(), _USUAL_CHANGE)
        if excess <= 0:
            warnings.append(
                f"{place}: the quotes show no more variance there than on either side, so it is "
                "priced as an ordinary day. Check the date, or give a `weight`."
            )
        elif error > max(excess / 2, 1.0):
            warnings.append(
                f"{place}: the quotes determine the weight poorly. The excess is {excess:.1f} "
                f"weekdays of variance, and {error:.1f} could be due to the term structure. Give a "
                "`weight`, or quote expiries closer to the event."
            )
        if excess > 0 and len(dates) > 1:
            warnings.append(
                f"{place} lie between the same two expiries, so they share the excess variance "
                "equally. To share it otherwise, give a `weight` to all but one."
            )
    return replace(periods, weight=weight), undetermined, warnings


def _neighbours(periods: Ints, period: int) -> Ints:
    """Return the nearest of these periods on each side that has one."""
    return np.concatenate([periods[periods < period][-1:], periods[periods > period][:1]])


def _atm_variance(targets: Targets, days: Floats) -> Floats:
    """Return each expiry's total variance at the forward, by a parabola through the nearest mids.

    `days` is the sum of the weights up to each expiry.
    """
    mid = (targets.low + targets.high) / 2  # a repair may make `vol` jump between the two
    distance = targets.k / (mid * np.sqrt(targets.maturity))
    half_spread = (targets.high - targets.low) / (2 * mid)
    logs = -((distance / _ATM_WIDTH) ** 2) - np.log1p((half_spread / _WIDE_SPREAD) ** 2)
    vols, nearest = [], []
    for rows in targets.smiles():
        shares = np.exp(np.maximum(logs[rows] - logs[rows].max(), -50.0))
        powers = np.vander(distance[rows], 3, increasing=True)
        weighted = powers.T * shares / shares.sum()
        matrix = weighted @ powers + np.diag([0.0, _RIDGE, _RIDGE])
        vols.append(np.exp(np.linalg.solve(matrix, weighted @ np.log(mid[rows]))[0]))
        nearest.append(np.abs(distance[rows]).min())
    rates = np.square(vols) * np.unique(targets.maturity) / days
    closeness = np.minimum(days[:, None] / days, days / days[:, None]) ** 2
    trust = np.exp(-np.minimum(np.power(nearest, 4), 50.0))
    shares = (np.eye(len(days)) + _OTHER_SMILES * closeness) * trust
    return np.asarray(days * np.exp(shares @ np.log(rates) / shares.sum(axis=1)))
