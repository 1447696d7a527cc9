"""Autocallable notes, with coupons that are paid at the call or, in a Phoenix, along the way."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Claim, Ending, Leg, Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import Path, Value, above, alive_before, minimum
from otlsv_cli.products.schedules import KNOCKED, MONITORING, PROTECTION_DATES, is_knocked
from otlsv_cli.products.terms import (
    DATES,
    FIXINGS,
    PAST_FIXINGS,
    STRIKE,
    Term,
    Terms,
    fixing_dates,
    spaced_dates,
    start_of,
)

TRIGGER = Term(
    "trigger",
    "amount",
    "The spot at or above which an autocall is redeemed, or a list with one for each fixing.",
    "B",
    ("autocall trigger", "autocall level", "autocall barrier", "trigger level"),
    share_of=STRIKE.name,
    per_fixing=True,
)
COUPON = Term(
    "coupon",
    "share",
    "What an autocall earns for each fixing.",
    "C",
    sign="not negative",
)
PROTECTION = Term(
    "protection",
    "amount",
    "The spot below which an autocall repays spot / strike at maturity.",
    "B",
    ("protection level", "protection barrier"),
    sign="not negative",
    share_of=STRIKE.name,
)
COUPON_BARRIER = Term(
    "coupon_barrier",
    "amount",
    "The spot at or above which a Phoenix note pays its coupon.",
    "B",
    ("coupon trigger", "coupon level", "coupon barrier level"),
    sign="not negative",
    share_of=STRIKE.name,
)
MEMORY = Term(
    "memory",
    "word",
    "Whether a Phoenix note makes up its missed coupons. Default: no.",
    headings=("memory coupon", "coupon memory", "memory effect", "memory feature"),
    words=("yes", "no"),
)
MISSED_COUPONS = Term(
    "missed_coupons",
    "count",
    "The number of coupons that a note with memory has missed and not made up.",
    "N",
    ("coupons missed", "unpaid coupons", "coupons in memory"),
    sign="not negative",
)
STEP_DOWN = Term(
    "step_down",
    "amount",
    "The fall in an autocall's trigger at each fixing after the first.",
    "X",
    ("trigger step down", "autocall step down"),
    sign="not negative",
    share_of=STRIKE.name,
)
FIRST_CALL = Term(
    "first_call",
    "count",
    "The number of the first fixing on which an autocall can be called, or its time. Default: 1.",
    "N",
    ("first autocall", "first call fixing"),
)

# Terms beyond these limits draw a warning.
_MAX_LEVEL_RATIO = 5.0  # between an autocall's level and its strike, either way
_MAX_COUPON = 0.5
_MIN_STEP = 0.001  # of the strike

_MAX_ROLL = 5 / 365  # how far weekends, holidays and the lengths of months move a fixing


def coupon_period(trade: Terms) -> float:
    """Return the years for which each fixing earns a coupon that is quoted per annum."""
    dates, has_begun = fixing_dates(trade), PAST_FIXINGS.of(trade, default=0)
    times = np.array(dates if has_begun else (start_of(trade), *dates))
    for period in (1 / 12, 1 / 4, 1 / 2, 1.0):
        drift = times - times[0] - period * np.arange(len(times))
        if len(times) > 1 and np.abs(drift).max() <= _MAX_ROLL:
            return period
    if has_begun or np.ptp(np.diff(times)) > SAME_TIME:
        raise InputError(
            "coupon: it is per annum, but the fixings do not show one length of period. "
            "Give the coupon for each fixing, under `coupon`."
        )
    return dates[0] - start_of(trade)


def _redemptions(trade: Terms) -> list[float]:
    """Return what the note pays if it is called, for each fixing to come."""
    past, count = PAST_FIXINGS.of(trade, default=0), len(fixing_dates(trade))
    return [1 + (past + n) * COUPON.of(trade) for n in range(1, count + 1)]


def fixing_number(trade: Terms, time: float, *, is_tenor: bool) -> int:
    """Return the number of the first fixing at or after a date, or a tenor from its start."""
    dates, past = np.array(fixing_dates(trade)), int(PAST_FIXINGS.of(trade, default=0))
    if is_tenor and past:
        raise InputError(
            "first_call: a tenor does not show when a note that has begun can be called. Give the "
            "number of that fixing, counting the past ones, under `first_call`."
        )
    periods = np.diff(dates, prepend=start_of(trade))
    slack = np.minimum(_MAX_ROLL, periods / 4)
    return past + 1 + int(np.sum(dates + slack < time + is_tenor * start_of(trade)))


def _triggers(trade: Terms) -> Floats:
    """Return the trigger of each fixing to come. It is infinite if there can be no call."""
    past, count = int(PAST_FIXINGS.of(trade, default=0)), len(fixing_dates(trade))
    first, earlier = int(FIRST_CALL.of(trade, default=1)), past + np.arange(count)
    if first > past + count:
        raise InputError(f"first_call: it is after the last of {past + count} fixings. Correct it.")
    if isinstance(listed := getattr(trade, TRIGGER.name), tuple):
        if len(listed) not in (count, past + count, past + count - first + 1):
            raise InputError(
                f"trigger: {len(listed)} levels for {count} fixings. Give one each, or only one."
            )
        levels = np.append(np.full(count, np.inf), listed)[-count:]
    else:
        levels = TRIGGER.of(trade) - STEP_DOWN.of(trade, default=0.0) * earlier
    if levels[-1] <= 0:
        raise InputError("step_down: it takes the trigger to 0. Give the fall at one fixing.")
    return np.where(earlier + 1 < first, np.inf, levels)


def _watched_dates(trade: Terms) -> list[float]:
    """Return the dates of `monitoring`. One that falls on a fixing is exactly that fixing's."""
    count = int(MONITORING.of(trade, default=0))
    dates = getattr(trade, PROTECTION_DATES.name) or (spaced_dates(trade, count) if count else ())
    own = np.array([*fixing_dates(trade), trade.maturity])
    nearest = [float(own[np.abs(own - time).argmin()]) for time in dates]
    return sorted(
        {n if abs(n - t) <= SAME_TIME else t for n, t in zip(nearest, dates, strict=True)}
    )


def _is_phoenix(trade: Terms) -> bool:
    return getattr(trade, COUPON_BARRIER.name) is not None


def _has_memory(trade: Terms) -> bool:
    return bool(getattr(trade, MEMORY.name) == "yes")


def _pay_coupons(trade: Terms, path: Path, spots: Value, alive: Value, triggers: Floats) -> None:
    dates, coupon, barrier = fixing_dates(trade), COUPON.of(trade), COUPON_BARRIER.of(trade)
    pays = above(spots, barrier)
    if not _has_memory(trade):
        path.pay(coupon * alive * pays, at=dates)
        return
    # One jump for "neither paid nor called": the product of two would be biased when smoothed.
    is_missed = 1 - above(spots, np.minimum(barrier, triggers))
    owed: Value | float = coupon * MISSED_COUPONS.of(trade, default=0)
    for n, date in enumerate(dates):
        due = owed + coupon * alive[n]
        path.pay(due * pays[n], at=date)
        owed = due * is_missed[n]
    path.track(MISSED_COUPONS.name, is_missed, lambda rows: np.cumprod(rows[::-1]).sum())


def _autocall_paths(trade: Terms) -> Cashflows:
    strike, protection, triggers = STRIKE.of(trade), PROTECTION.of(trade), _triggers(trade)
    fixings, watched = fixing_dates(trade), _watched_dates(trade)
    row = {time: n for n, time in enumerate(sorted({*fixings, *watched, trade.maturity}))}
    redemptions = 1.0 if _is_phoenix(trade) else np.array(_redemptions(trade))

    def payoff(path: Path) -> None:
        spots, last = path.spots[[row[time] for time in fixings]], path.spots[-1]
        called = above(spots, triggers)
        alive = alive_before(called)
        path.end(called, at=fixings, status="redeemed")
        path.pay(alive * called * redemptions, at=fixings)
        if _is_phoenix(trade):
            _pay_coupons(trade, path, spots, alive, triggers)
        if _is_watched(trade) or is_knocked(trade):
            repaid = minimum(last / strike, 1.0)
            if not is_knocked(trade):
                breached = 1 - above(path.spots[[row[time] for time in watched]], protection)
                path.track(KNOCKED.name, breached, lambda rows: "yes" if rows.any() else "no")
                repaid += (1 - repaid) * alive_before(breached)[-1] * (1 - breached[-1])
            repaid *= 1 - called[-1]
        elif fixings[-1] == trade.maturity:
            # The two jumps are added. Their product would be biased when they are smoothed.
            is_protected = above(last, min(protection, triggers[-1]))
            repaid = is_protected - called[-1] + (1 - is_protected) * last / strike
        else:
            is_protected = above(last, protection)
            repaid = (1 - called[-1]) * (is_protected + (1 - is_protected) * last / strike)
        path.pay(alive[-1] * repaid, at=trade.maturity)

    return Cashflows(dates=tuple(row), payoff=payoff)


def _autocall_legs(trade: Terms) -> list[Leg]:
    terms = zip(fixing_dates(trade), _triggers(trade).tolist(), _redemptions(trade), strict=True)
    calls = [Ending(time, low=level, cash=cash) for time, level, cash in terms if level < np.inf]
    loss = Ending(trade.maturity, high=PROTECTION.of(trade), shares=1 / STRIKE.of(trade))
    return [Leg(Claim("cash", trade.maturity, conditions=(*calls, loss)))]


def _is_watched(trade: Terms) -> bool:
    """Whether protection is watched at other times than maturity."""
    return getattr(trade, MONITORING.name) not in (None, 1) or bool(
        getattr(trade, PROTECTION_DATES.name)
    )


def _check_autocall(trade: Terms) -> None:
    if isinstance(getattr(trade, TRIGGER.name), tuple) and STEP_DOWN.of(trade, default=0.0):
        raise InputError("trigger, step_down: both give the later triggers. Leave one out.")
    if _has_memory(trade) and not _is_phoenix(trade):
        raise InputError("coupon_barrier: missing. Give one for a note with `memory`.")
    missed, past = MISSED_COUPONS.of(trade, default=0), PAST_FIXINGS.of(trade, default=0)
    if _has_memory(trade) and past and getattr(trade, MISSED_COUPONS.name) is None:
        raise InputError("missed_coupons: missing. Give the number still owed, even if it is 0.")
    if missed and not _has_memory(trade):
        raise InputError("missed_coupons, memory: only with memory are they paid. Correct one.")
    if is_knocked(trade) and not _is_watched(trade):
        raise InputError(
            "knocked, monitoring: protection that is watched only at maturity cannot have been "
            "breached. Give `monitoring`, or leave knocked out."
        )


def _check_triggers(trade: Terms) -> None:
    _triggers(trade)


def _autocall_warning(trade: Terms) -> str | None:
    strike = STRIKE.of(trade)
    triggers = np.ravel(getattr(trade, TRIGGER.name)).tolist()
    levels = [(TRIGGER, level) for level in triggers]
    levels += [(term, term.of(trade, default=0.0)) for term in (PROTECTION, COUPON_BARRIER)]
    for term, level in levels:
        is_far = level and not strike / _MAX_LEVEL_RATIO < level < strike * _MAX_LEVEL_RATIO
        if is_far or (term is TRIGGER and level == 1 != strike):
            return (
                f"{term.name} is {level:g} and the strike {strike:g}. Both are levels of the spot, "
                f"so 100% of the strike is {strike:g}."
            )
    if (coupon := COUPON.of(trade)) >= _MAX_COUPON:
        return f"a coupon of {coupon:g} pays {coupon:.0%} for each fixing. 8% is 0.08."
    if PROTECTION.of(trade) > max(*triggers, strike):
        return "protection is above both the trigger and the strike. Check that it is not swapped."
    if getattr(trade, COUPON_BARRIER.name) == 0:
        return "with a coupon_barrier of 0, every coupon is paid. Clear it if they wait for a call."
    if 0 < (step := STEP_DOWN.of(trade, default=0.0)) < _MIN_STEP * strike:
        return f"step_down is {step:g}, in the spot's currency. For a share of the strike, write %."
    return None


AUTOCALL = Product(
    name="autocall",
    spellings=("autocallable",),
    pays=(
        "1 + i \u00d7 `coupon` at the first fixing i at which the spot is at or above `trigger`. "
        "If there is none, it pays 1 at maturity, or spot / `strike` if the spot is below "
        "`protection`. With `coupon_barrier` or `monitoring`, by mc only"
    ),
    required=(STRIKE, FIXINGS, TRIGGER, COUPON, PROTECTION),
    optional=(
        *(DATES, PAST_FIXINGS, COUPON_BARRIER, MEMORY, MISSED_COUPONS, STEP_DOWN, FIRST_CALL),
        *(MONITORING, PROTECTION_DATES, KNOCKED),
    ),
    check=_check_autocall,
    check_times=_check_triggers,
    warning=_autocall_warning,
    pde=_autocall_legs,
    paths=_autocall_paths,
    needs_paths=lambda trade: _is_phoenix(trade) or _is_watched(trade),
    size="payout",
    min_price=0.0,
)
