"""Structured products that may end early: autocallable notes and target redemption forwards."""

import numpy as np

from otlsv_cli.dates.maturities import SAME_TIME
from otlsv_cli.errors import InputError
from otlsv_cli.products.declaration import Claim, Ending, Leg, Product
from otlsv_cli.products.paths import Cashflows
from otlsv_cli.products.payoffs import Path, above, alive_before, maximum, minimum, sum_before
from otlsv_cli.products.terms import (
    ACCRUED,
    DATES,
    FIXINGS,
    PAST_FIXINGS,
    STRIKE,
    TYPE,
    Term,
    Terms,
    fixing_dates,
    sign_of,
)

TRIGGER = Term(
    "trigger",
    "amount",
    "The spot at or above which an autocall is redeemed.",
    "B",
    ("autocall trigger", "autocall level", "autocall barrier", "trigger level"),
    share_of=STRIKE.name,
)
COUPON = Term(
    "coupon",
    "share",
    "What an autocall earns for each fixing, paid when it is called.",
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
TARGET = Term(
    "target",
    "amount",
    "The gains per unit at which a tarf ends.",
    "X",
    ("target level", "target profit"),
)
GEARING = Term(
    "gearing",
    "share",
    "The multiple of a tarf's losses.",
    "G",
    ("leverage", "leverage factor", "gearing ratio"),
    sign="not negative",
)

# Terms beyond these limits draw a warning.
_MAX_LEVEL_RATIO = 5.0  # between an autocall's level and its strike, either way
_MAX_COUPON = 0.5
_MAX_GEARING = 10.0

_MAX_ROLL = 5 / 365  # how far weekends, holidays and the lengths of months move a fixing


def coupon_period(trade: Terms) -> float:
    """Return the years for which each fixing earns a coupon that is quoted per annum."""
    dates, has_begun = fixing_dates(trade), PAST_FIXINGS.of(trade, default=0)
    times = np.array(dates if has_begun else (0.0, *dates))
    for period in (1 / 12, 1 / 4, 1 / 2, 1.0):
        drift = times - times[0] - period * np.arange(len(times))
        if len(times) > 1 and np.abs(drift).max() <= _MAX_ROLL:
            return period
    if has_begun or np.ptp(np.diff(times)) > SAME_TIME:
        raise InputError(
            "coupon: it is per annum, but the fixings do not show one length of period. "
            "Give the coupon for each fixing, under `coupon`."
        )
    return dates[0]


def _redemptions(trade: Terms) -> list[float]:
    """Return what the note pays if it is called, for each fixing to come."""
    past, count = PAST_FIXINGS.of(trade, default=0), len(fixing_dates(trade))
    return [1 + (past + n) * COUPON.of(trade) for n in range(1, count + 1)]


def _autocall_paths(trade: Terms) -> Cashflows:
    strike, trigger, protection = STRIKE.of(trade), TRIGGER.of(trade), PROTECTION.of(trade)
    fixings, redemptions = fixing_dates(trade), np.array(_redemptions(trade))
    ends_on_a_fixing = fixings[-1] == trade.maturity

    def payoff(path: Path) -> None:
        called, last = above(path.spots[: len(fixings)], trigger), path.spots[-1]
        alive = alive_before(called)
        path.pay(alive * called * redemptions, at=fixings)
        if ends_on_a_fixing:
            # The two jumps are added. Their product would be biased when they are smoothed.
            is_protected = above(last, min(protection, trigger))
            repaid = is_protected - called[-1] + (1 - is_protected) * last / strike
        else:
            is_protected = above(last, protection)
            repaid = (1 - called[-1]) * (is_protected + (1 - is_protected) * last / strike)
        path.pay(alive[-1] * repaid, at=trade.maturity)

    return Cashflows(
        dates=fixings if ends_on_a_fixing else (*fixings, trade.maturity), payoff=payoff
    )


def _autocall_legs(trade: Terms) -> list[Leg]:
    calls = [
        Ending(time, low=TRIGGER.of(trade), cash=amount)
        for time, amount in zip(fixing_dates(trade), _redemptions(trade), strict=True)
    ]
    loss = Ending(trade.maturity, high=PROTECTION.of(trade), shares=1 / STRIKE.of(trade))
    return [Leg(Claim("cash", trade.maturity, conditions=(*calls, loss)))]


def _autocall_warning(trade: Terms) -> str | None:
    strike = STRIKE.of(trade)
    for term in (TRIGGER, PROTECTION):
        level = term.of(trade)
        is_far = level and not strike / _MAX_LEVEL_RATIO < level < strike * _MAX_LEVEL_RATIO
        if is_far or (term is TRIGGER and level == 1 != strike):
            return (
                f"{term.name} is {level:g} and the strike {strike:g}. Both are levels of the spot, "
                f"so 100% of the strike is {strike:g}."
            )
    if (coupon := COUPON.of(trade)) >= _MAX_COUPON:
        return f"a coupon of {coupon:g} pays {coupon:.0%} for each fixing. 8% is 0.08."
    if PROTECTION.of(trade) > max(TRIGGER.of(trade), strike):
        return "protection is above both the trigger and the strike. Check that it is not swapped."
    return None


AUTOCALL = Product(
    name="autocall",
    spellings=("autocallable",),
    pays=(
        "1 + i \u00d7 `coupon` at the first fixing i at which the spot is at or above `trigger`. "
        "If there is none, it pays 1 at maturity, or spot / `strike` if the spot is below "
        "`protection`"
    ),
    required=(STRIKE, FIXINGS, TRIGGER, COUPON, PROTECTION),
    optional=(DATES, PAST_FIXINGS),
    warning=_autocall_warning,
    pde=_autocall_legs,
    paths=_autocall_paths,
    size="payout",
    min_price=0.0,
)


def _tarf_paths(trade: Terms) -> Cashflows:
    dates, strike, sign = fixing_dates(trade), STRIKE.of(trade), sign_of(trade)
    gearing, target = GEARING.of(trade), TARGET.of(trade) - ACCRUED.of(trade, default=0.0)

    def payoff(path: Path) -> None:
        moves = sign * (path.spots - strike)
        gains, losses = maximum(moves, 0.0), minimum(moves, 0.0)
        remaining = maximum(target - sum_before(gains), 0.0)
        # Each fixing is tested against what remains. A test of the total against the target would,
        # when smoothed, count again at every loss, since a loss leaves the total unchanged.
        alive = alive_before(above(moves, remaining))
        path.pay(minimum(gains, remaining) + gearing * alive * losses, at=dates)

    def size(forward: float, deviation: float) -> float:
        """Gains and losses may cancel in the price, so their sizes are added."""
        strip = len(dates) * forward * deviation
        return min(strip, target) + gearing * strip

    return Cashflows(dates=dates, payoff=payoff, size=size)


def _check_tarf(trade: Terms) -> None:
    accrued, target = ACCRUED.of(trade, default=0.0), TARGET.of(trade)
    if accrued >= target:
        raise InputError(
            f"accrued, target: gains of {accrued:g} have reached the target, {target:g}, so the "
            "trade has ended. Remove it, or give both per unit, in the spot's currency."
        )


def _tarf_warning(trade: Terms) -> str | None:
    if (gearing := GEARING.of(trade)) > _MAX_GEARING:
        return f"a gearing of {gearing:g} multiplies the losses by that much. 200% is 2."
    target, count = TARGET.of(trade), len(fixing_dates(trade))
    if target - ACCRUED.of(trade, default=0.0) > count * STRIKE.of(trade) / 2:
        return (
            f"a target of {target:g} is all but out of reach. "
            "It is per unit and in the spot's currency, not in pips or for the whole notional."
        )
    return None


TARF = Product(
    name="tarf",
    spellings=("target redemption forward", "TRF"),
    pays="At each fixing, the gain on `strike` or `gearing` times the loss, until the gains reach "
    "`target`",
    required=(TYPE, STRIKE, FIXINGS, TARGET, GEARING),
    optional=(DATES, ACCRUED),
    check=_check_tarf,
    warning=_tarf_warning,
    paths=_tarf_paths,
    size="option",
)
