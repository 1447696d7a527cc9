"""A trade that has begun: its own rule is run over a history of fixings.

Such a trade holds the dates of its whole life, and those of today or earlier are not above 0. What
falls due today has been paid, except on the day when the trade ends.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.products.currencies import pays_foreign
from otlsv_cli.products.paths import AverageOption, BarrierOption, Cashflows, PathRule
from otlsv_cli.products.payoffs import KNOWN, Path, Status
from otlsv_cli.products.schedules import KNOCKED, WATCH_TERMS, WINDOW_START, BusinessDays
from otlsv_cli.products.terms import (
    PAST_FIXINGS,
    PAYMENT_LAG,
    Past,
    fixing_dates,
    sign_of,
    start_of,
)
from otlsv_cli.products.trade import Trade, mark_of, product_of

# The terms by which a row may state its own past.
STATES = (
    "past_fixings",
    "past_average",
    "past_extreme",
    "accrued",
    "last_fixing",
    "elapsed",
    "missed_coupons",
)
STATES_OR_KNOCKED = (*STATES, KNOCKED.name)

_ROUNDING = 1e-4  # relative: a state that is written to five digits agrees with the history
_MAX_MOVE = 1.5  # a larger ratio between the last fixing and the spot draws a warning
_TRIALS = 64  # paths on which payments must be the same to count as known


class Fixing(NamedTuple):
    value: float
    high: float | None = None
    low: float | None = None


@dataclass(frozen=True)
class History:
    """The fixings up to the valuation date, and today's spot."""

    as_of: ValuationTime
    spot: float
    name: str | None = None  # None if no history was given
    days: Mapping[date, Fixing] = field(default_factory=dict)


def with_past(trade: Trade, history: History) -> Trade:
    """Return the trade with its `past`, in place of any terms that state it."""
    stated = {name: getattr(trade, name) for name in STATES_OR_KNOCKED}
    cleared: dict[str, Any] = dict.fromkeys(stated)
    trade = replace(trade, **cleared)
    replay = _Replay(trade, history)
    past = replay.run()
    for name, value in stated.items():
        if value is not None:
            replay.check(name, value)
    warnings = tuple(dict.fromkeys(replay.warnings))
    return replace(trade, past=replace(past, warnings=warnings, history=history))


def replayed(trade: Trade) -> Trade:
    """Return the trade with its past worked out again, since a term may have been changed."""
    return with_past(trade, trade.past.history) if trade.past else trade


class _Replay:
    def __init__(self, trade: Trade, history: History) -> None:
        self._trade, self._history, self._as_of = trade, history, history.as_of
        self._calendar = BusinessDays(history.as_of, trade.calendar)
        self._day = self._calendar.day
        self._state: dict[str, Any] = {KNOCKED.name: "no"}
        self.warnings = list(trade.past.warnings if trade.past else ())
        last = history.days[max(history.days)].value if history.days else history.spot
        if not 1 / _MAX_MOVE < last / history.spot < _MAX_MOVE:
            self.warnings.append(
                f"the history's last fixing is {last:g}, but the spot is {history.spot:g}. "
                "Check that it is of the same asset, in the same units."
            )

    def run(self) -> Past:
        trade, declared = self._trade, product_of(self._trade).paths
        rule: PathRule
        if declared:
            rule = declared(trade)
        else:  # an option that could have been exercised is taken to be still held
            rule = AverageOption(dates=(0.0,), strike=trade.strike or 0.0, sign=sign_of(trade))
        if isinstance(rule, BarrierOption):
            return self._of_barriers(rule)
        if cashflows := rule.as_cashflows():
            return self._of_cashflows(cashflows)
        if not isinstance(rule, AverageOption):
            raise InputError(
                f"fixings: missing. A {trade.product} that has begun needs a frequency or `dates`."
            )
        if trade.maturity > 0:
            return Past(restated=(("dates", _to_come(trade.dates)),))
        if self._history.name is None and self._day(self._paid(trade.maturity)) < self._as_of.day:
            self.warnings.append("it has expired. What it paid is not known without a history.")
            return Past(status="expired", due=())
        gain = rule.sign * (self._close(trade.maturity) - rule.strike)
        amount = float(gain > 0) if rule.digital else max(gain, 0.0)
        return self._settled("expired", trade.maturity, amount, self._paid(trade.maturity))

    def check(self, name: str, stated: Any) -> None:
        """Refuse a term that states another past than the history gives."""
        found = self._state.get(name)
        if isinstance(stated, str) or found is None:
            agrees = stated == found or not (stated or found)
        else:
            slack = 1 / 365 if name == "elapsed" else 1e-9
            agrees = math.isclose(stated, found, rel_tol=_ROUNDING, abs_tol=slack)
        if not agrees:
            shown = f"{found:.8g}" if isinstance(found, float) else found
            raise InputError(
                f"{name}: the row says {stated}, but the history gives "
                f"{'none' if found is None else shown}. Correct one, or clear the cell."
            )

    def _of_cashflows(self, rule: Cashflows) -> Past:
        trade, times = self._trade, [time for time in rule.dates if time <= 0]
        if list(rule.dates) != sorted(rule.dates):
            raise InputError(f"trade_date: missing. Give the day when this {trade.product} began.")
        spots: list[float] = []
        while len(spots) < len(times) and (fixing := self._fixing(self._day(times[len(spots)]))):
            spots.append(fixing.value)
        # A fixing that is missing is as unknown as a future one. It may be after the trade's end.
        known_until = times[len(spots)] if times[len(spots) :] else math.inf
        rule = rule.after(tuple(spots))
        moves = np.random.default_rng(0).normal(size=(len(rule.dates), _TRIALS))
        path = rule.run(self._history.spot * np.exp(moves * np.geomspace(1e-3, 1.0, _TRIALS)))
        end, status = _ending(path, known_until, trade.maturity)
        amounts = np.vstack([amount.data for amount, _ in path.payments])
        is_settled = not rule.dates or (status != "live" and not np.ptp(amounts, axis=1).any())
        if times[len(spots) :] and not is_settled:
            raise self._missing(self._day(known_until))
        if self._as_of.day in (self._day(time) for time in times[: len(spots)] if time <= end):
            self._close(0.0)
        self._note_state(path, spots)
        if not rule.discounted:  # a swap's level, of which only a mark makes a payment
            level, mark = float(amounts[0, 0]), mark_of(trade)
            is_paid = mark and status == "expired" and self._day(end) < self._as_of.day
            made = ((self._day(end), level - mark[1]),) if mark and is_paid else ()
            return Past(status, tuple(spots), made, () if is_settled else None, level)
        paid = [self._paid(time) for time in rule.payments]
        past = self._paying(status, end, list(zip(paid, amounts[:, 0].tolist(), strict=True)))
        return replace(past, spots=tuple(spots), due=past.due if is_settled else None)

    def _note_state(self, path: Path, spots: list[float]) -> None:
        count = sum(time <= 0 for time in self._fixing_dates())
        self._state |= {PAST_FIXINGS.name: count, "elapsed": -start_of(self._trade)}
        self._state["last_fixing"] = spots[-1] if spots else None
        for name, (rows, summary) in path.state.items():
            if (past := rows.data[rows.date[:, 0] == KNOWN, 0]).size:
                self._state[name] = summary(past)

    def _fixing_dates(self) -> tuple[float, ...]:
        return fixing_dates(self._trade) if self._trade.fixings or self._trade.dates else ()

    def _of_barriers(self, rule: BarrierOption) -> Past:
        trade, paid = self._trade, self._paid(self._trade.maturity)
        if (check_spot := product_of(trade).check_spot) and trade.trade_date is not None:
            check_spot(trade, self._close(trade.trade_date))
        hit = self._first_touch(rule)
        out = self._first_touch(rule.less) if rule.less else None  # a kiko's knock-out level
        self._state[KNOCKED.name] = "no" if hit in (None, out) else "yes"
        if out is not None:
            return self._settled("knocked_out", out, 0.0, paid)
        if hit is not None and not rule.knocks_in:
            return self._settled("knocked_out", hit, rule.rebate, hit if rule.at_hit else paid)
        if hit is not None and not rule.strike:
            return self._settled("knocked_out", hit, rule.payout, paid)
        if (hit is None or rule.less) and rule.watch.end > 0:
            terms = {
                "dates": _to_come(trade.dates),
                WINDOW_START.name: max(WINDOW_START.of(trade, default=0.0), 0.0) or None,
                KNOCKED.name: None if hit is None else "yes",
            }
            return Past(restated=tuple(terms.items()))
        status: Status = "live" if trade.maturity > 0 else "expired"
        if rule.knocks_in and hit is None:
            return self._settled(status, trade.maturity, rule.rebate, paid)
        if not rule.strike:
            return self._settled(status, trade.maturity, rule.payout, paid)
        if trade.maturity <= 0:
            gain = rule.sign * (self._close(trade.maturity) - rule.strike)
            return self._paying(status, trade.maturity, [(paid, max(gain, 0.0))])
        gone = (
            "lower",
            "upper",
            "knock_in",
            "knock_out",
            "rebate",
            "pay",
            "payout_currency",
            *(t.name for t in WATCH_TERMS),
        )
        return Past(restated=(("product", "european"), *((name, None) for name in gone)))

    def _first_touch(self, rule: BarrierOption) -> float | None:
        """Return when a barrier was first touched, if that was today or earlier."""
        lower, upper, trade = rule.lower or 0.0, rule.upper or math.inf, self._trade
        if rule.watch.dates:
            times = (time for time in rule.watch.dates if time <= 0)
            return next((time for time in times if not lower < self._close(time) < upper), None)
        start = WINDOW_START.of(trade, default=start_of(trade))
        if start > 0:
            return None
        if start > rule.watch.end:
            raise InputError("trade_date: missing. Give the day from which it was watched.")
        first, today = self._day(max(start, start_of(trade) or start)), self._as_of.day
        for number in range(first.toordinal(), self._day(min(rule.watch.end, 0)).toordinal() + 1):
            day = date.fromordinal(number)
            if not (fixing := self._fixing(day)):
                if self._calendar.is_open(day):
                    raise self._missing(day)
                continue
            seen = [fixing.value, *([self._history.spot] if day == today else [])]
            extremes = [level for level in (fixing.low, fixing.high) if level is not None]
            if trade.trade_date is not None and day == self._day(trade.trade_date):
                if not all(lower < level < upper for level in extremes):
                    self.warnings.append(
                        f"the high or low of its trade date, {day}, is beyond a barrier. That may "
                        "have been before the trade, so only the close of that day counts."
                    )
            else:
                seen += extremes
            if not all(lower < level < upper for level in seen):
                return self._calendar.years(day)
            if day < today and (
                (rule.lower and not fixing.low) or (rule.upper and not fixing.high)
            ):
                self.warnings.append(
                    "its barriers are continuous, but the history has closes alone, so a touch "
                    "within a day is missed. Add `high` and `low` to the history."
                )
        return None

    def _settled(self, status: Status, end: float, amount: float, time: float) -> Past:
        """Return the past of a trade with one last amount, in its payout's currency."""
        past = self._paying(status, end, [(time, amount)])
        if not pays_foreign(self._trade):
            return past
        paid = tuple((day, units * self._close(time)) for day, units in past.paid)
        return replace(past, paid=paid, foreign=True)

    def _paying(self, status: Status, end: float, payments: list[tuple[float, float]]) -> Past:
        """Divide payments, each a time and an amount, into those made and those to come."""
        today = self._as_of.day
        ends_today = status != "live" and self._day(end) == today
        paid, due = [], []
        for time, amount in payments:
            if time > 0 or (ends_today and self._day(time) == today):
                due.append((max(time, 0.0), amount))
            elif amount:
                paid.append((self._day(time), amount))
        return Past(status, paid=tuple(paid), due=tuple(each for each in due if each[1]))

    def _paid(self, time: float) -> float:
        """Return when an amount that is fixed at this time is paid."""
        if self._trade.payment is not None:
            return self._trade.payment
        return self._calendar.later(time, int(PAYMENT_LAG.of(self._trade, default=0)))

    def _fixing(self, day: date) -> Fixing | None:
        """Today's spot stands in for a fixing that is not published yet."""
        history = self._history
        if day == self._as_of.day and (history.name or self._day(self._trade.maturity) == day):
            return history.days.get(day, Fixing(history.spot))
        return history.days.get(day)

    def _close(self, time: float) -> float:
        if not (fixing := self._fixing(day := self._day(time))):
            raise self._missing(day)
        if day not in self._history.days:
            self.warnings.append(
                f"no history has today's fixing, so the spot, {fixing.value:g}, stands in for it."
            )
        return fixing.value

    def _missing(self, day: date) -> InputError:
        terms = product_of(self._trade).terms
        if self._history.name:
            return InputError(
                f"history: {self._history.name} has no fixing on {day}. Add it, or if that was a "
                "holiday, correct the row's `calendar` or `dates`."
            )
        states = ", ".join(f"`{name}`" for name in STATES_OR_KNOCKED if name in terms)
        return InputError(
            f"history: missing. This {self._trade.product} has begun, and needs the fixing of "
            f"{day}. Give --history{f', or state its past under {states}' if states else ''}."
        )


def _ending(path: Path, known_until: float, maturity: float) -> tuple[float, Status]:
    """Return when the trade ended and how, or else its maturity and `live`."""
    found = [
        (time, status)
        for ends, at, status in path.endings
        for time, row in zip(np.ravel(at).tolist(), np.atleast_2d(ends.data), strict=True)
        if time <= 0 and time < known_until and row.all()
    ]
    otherwise: Status = "live" if maturity > 0 else "expired"
    return min(found, default=(maturity, otherwise))


def _to_come(dates: tuple[float, ...] | None) -> tuple[float, ...] | None:
    return dates and tuple(time for time in dates if time > 0)
