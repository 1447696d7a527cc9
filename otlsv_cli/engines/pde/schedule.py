"""The events in the life of a claim, and the time steps between them.

An event is a maturity, an ex date, the start or end of a barrier's window, or a monitoring,
exercise or autocall date. The times here are those of the coarsest grid.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics import mesh as axes
from otlsv_cli.products.declaration import Claim, Condition, Ending, Exercise

_MAX_STEP_RATIO = 1.4  # of a step's end to its start, measured from the time that steps grow from
_LAST_STEP = 1 / 256  # of a span of time at whose end a barrier or exercise is singular
_MIN_STEPS_TO_DATE, _MAX_STEPS_TO_DATE = 2, 8  # from the date before; more, the longer the gap


@dataclass(frozen=True)
class Event:
    time: float
    conditions: tuple[Condition, ...] = ()  # an event that has some is called a date
    levels: frozenset[float] = frozenset()  # the spots at which the value jumps then
    watched: bool = False  # whether barriers are watched continuously since the event before
    maturity: float | None = None  # the claims of this maturity take their payoffs here


def schedule(surface: Surface, claims: Sequence[Claim]) -> list[Event]:
    """Return, in order of time, the events of one claim of any kind or of several plain ones."""
    claim = claims[0]
    if claim.is_plain:
        return [Event(time, maturity=time) for time in sorted({each.maturity for each in claims})]
    if claim.is_dated:
        return _date_events(claim)
    if claim.has_barrier:
        return _barrier_events(surface, claim)
    # A put gains by the drop on an ex date, so only a call is exercised just before one.
    is_call = claim.american and claim.sign > 0
    ex = _ex_times(surface, claim.maturity)
    events = [Event(time, (Exercise(time),) if is_call else ()) for time in ex]
    return [*events, Event(claim.maturity, maturity=claim.maturity)]


def _date_events(claim: Claim) -> list[Event]:
    """Group the claim's conditions by date. Its payoff is the last condition of the last date."""
    merged = merge_times([claim.maturity, *(each.time for each in claim.on_dates)], SAME_TIME)
    dates: dict[float, list[Condition]] = {time: [] for time in sorted(merged.values())}
    for each in claim.on_dates:
        dates[merged[each.time]].append(each)
    *events, last = (Event(time, tuple(own), levels_of(own)) for time, own in dates.items())
    endings = [each for each in last.conditions if isinstance(each, Ending)]
    return [*events, replace(last, conditions=(*endings, _payoff_ending(claim)))]


def merge_times(times: Iterable[float], tolerance: float) -> dict[float, float]:
    """Map each time to the latest of those that are within the tolerance of it."""
    merged: dict[float, float] = {}
    later = math.inf
    for time in sorted(set(times), reverse=True):
        later = merged[time] = later if later - time <= tolerance else time
    return merged


def _payoff_ending(claim: Claim) -> Ending:
    """As an ending, the payoff stays right when a barrier shares a cell with the strike."""
    time, strike, sign = claim.maturity, claim.strike, claim.sign
    if claim.payoff == "cash":
        return Ending(time, shares=1.0) if claim.foreign else Ending(time, cash=1.0)
    low, high = (strike, math.inf) if sign > 0 else (0.0, strike)
    if claim.payoff == "digital":
        return Ending(time, low, high, 1.0)
    return Ending(time, low, high, -sign * strike, sign)


def levels_of(conditions: Sequence[Condition]) -> frozenset[float]:
    """Return the spots at which an ending begins or ceases to apply."""
    edges = (edge for c in conditions if isinstance(c, Ending) for edge in (c.low, c.high))
    return frozenset(edges) - {0.0, math.inf}


def _barrier_events(surface: Surface, claim: Claim) -> list[Event]:
    """Return the times at which continuous barriers appear, vanish, or jump relative to S - D."""
    watch, levels = claim.watched, frozenset({claim.lower, claim.upper} - {0.0, math.inf})
    # Once the window has closed, the value of cash is known.
    horizon = watch.end if claim.payoff == "cash" else claim.maturity
    end = horizon if watch.end > horizon - SAME_TIME else watch.end
    start = max(min(watch.start, end - SAME_TIME), 0.0)  # a shorter step is lost in rounding
    drops = [time for time in _ex_times(surface, end) if not start or time > start + SAME_TIME]
    if np.any(np.abs(surface.cash.ex - end) <= SAME_TIME):
        drops.append(end)  # the barriers see the spot after this drop too, for an instant
    events = [Event(start, levels=levels)] if start else []
    events += [Event(time, levels=levels, watched=True) for time in drops]
    events.append(Event(end, watched=True))
    if end < horizon:
        events.append(Event(horizon))
    return [*events[:-1], replace(events[-1], maturity=claim.maturity)]


def _ex_times(surface: Surface, end: float) -> list[float]:
    return [time for time in surface.cash.ex.tolist() if time < end - SAME_TIME]


def date_times(events: Sequence[Event]) -> Floats:
    return np.array([event.time for event in events if event.conditions])


def between(t: Floats, ends: Floats) -> Floats:
    """Return the increasing `ends`, with those of t that lie between them and are not too close."""
    if len(ends) == 1:
        return ends
    after = np.searchsorted(ends, t).clip(1, len(ends) - 1)
    low, high = ends[after - 1], ends[after]
    near = np.minimum(SAME_TIME, 1e-3 * (high - low))
    return np.union1d(t[(t > low + near * (low > 0)) & (t < high - near)], ends)


def graded_from_start(t: Floats, first: float, since: float = 0.0) -> Floats:
    """Cut the steps after `since` so that they grow geometrically from about `first`."""
    logs = np.log(np.r_[first, t[1:]] if first < 0.7 * t[1] else t[1:])
    growth = np.diff(np.maximum(logs, np.log(since)) if since else logs)
    inner = np.exp(axes.split(logs, whole_parts(growth / np.log(_MAX_STEP_RATIO))))[:-1]
    return np.concatenate([t[:1], inner, t[-1:]])


def graded_to_end(t: Floats) -> Floats:
    """Cut the steps so that they shrink geometrically towards the end."""
    if len(t) == 1:
        return t
    graded = t[-1] - graded_from_start(t[-1] - t[::-1], (t[-1] - t[0]) * _LAST_STEP)[::-1]
    return np.append(t[0], graded[1:])


def graded_to_dates(t: Floats, dates: Floats) -> Floats:
    """Cut the steps so that they shrink towards each date. The dates are among t."""
    if not len(dates):
        return t
    early = t[t <= dates[-1]]
    following = np.searchsorted(dates, early[1:])
    date, gap = dates[following], np.diff(dates, prepend=t[0])[following]
    shares = (np.sqrt(date - early[:-1]) - np.sqrt(date - early[1:])) / np.sqrt(gap)
    steps = np.maximum(_MIN_STEPS_TO_DATE, _MAX_STEPS_TO_DATE * (gap / t[-1]) ** 0.25)
    return np.append(split_steps(early, dates, whole_parts(shares * steps)), t[len(early) :])


def split_steps(t: Floats, dates: Floats, parts: int | Ints) -> Floats:
    """Cut each step evenly in the root of the time to the next date, or in time if none follows.

    In that variable a value is smooth up to the date, whatever jump it has there.
    """
    if not len(dates):
        return axes.split(t, parts)
    step, share = np.divmod(axes.split(np.arange(len(t), dtype=float), parts)[:-1], 1.0)
    start, end = t[step.astype(np.int64)], t[step.astype(np.int64) + 1]
    date = np.append(dates, np.inf)[np.searchsorted(dates, end)]
    ratio = np.sqrt(1 - (end - start) / (date - start))  # of the roots at the step's two ends
    return np.append(start + (end - start) * share * (2 - share * (1 - ratio)) / (1 + ratio), t[-1])


def whole_parts(needed: Floats) -> Ints:
    """Round numbers of parts up, but not for a rounding error, and to at least 1."""
    return np.maximum(np.ceil(needed - 1e-9), 1).astype(np.int64)
