"""A product's rule for Monte Carlo: its dates, and what it pays on a path.

`Cashflows` can say anything of the spots on some dates. The others have kernels of their own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from otlsv_cli.products.late import Floats, np
from otlsv_cli.products.schedules import Watch
from otlsv_cli.products.terms import ACCRUED, Term, Terms

# MERGED products.parts.paths


@dataclass(frozen=True, kw_only=True)
class _Dated:
    dates: tuple[float, ...]  # years, increasing, the last at maturity; 0 is today
    start: float | None = None  # if its risk begins only then: steps and bumps suit what is left

    @property
    def maturity(self) -> float:
        return self.dates[-1]


@dataclass(frozen=True, kw_only=True)
class Cashflows(_Dated):
    """`pay` takes spots (dates, paths) to amounts (payments, paths), or (paths,) for one payment.

    Several threads call it at once, each with a block of paths.
    """

    pay: Callable[[Floats], Floats]
    payments: tuple[float, ...] | None = None  # years. None: one, at maturity
    discounted: bool = True
    # From the spots and each payment's discount to the derivative of their discounted sum in each
    # spot: (dates, paths). A trigger's jump is not in it, so take it from `softened`.
    slopes: Callable[[Floats, Floats], Floats] | None = None
    # If the payoff jumps: the same rule with each trigger spread over this share of the spot,
    # which may be one for each date: (dates, 1).
    softened: Callable[[float | Floats], "Cashflows"] | None = None
    # Dates, each with a level of the spot at which the payoff jumps or bends. Bumps suit them.
    levels: tuple[tuple[float, float], ...] = ()
    # The share of its value that rests on the law of single periods' returns, and so on the steps
    # within them: 1 for a cliquet.
    period_share: float = 0.0
    # From the forward and the deviation of the log spot to the order of the payoff, if the
    # product's `size` does not say it.
    size: Callable[[float, float], float] | None = None
    # If it adds cash dividends back: the same rule, given those of the period up to each date.
    with_cash: Callable[[tuple[float, ...]], "Cashflows"] | None = None


@dataclass(frozen=True, kw_only=True)
class Struck(_Dated):
    """A call or put on the mean of the spots. With a `start`, the strike multiplies that spot."""

    strike: float
    sign: float  # 1 for a call, -1 for a put
    digital: bool = False  # it pays 1 if in the money

    def __post_init__(self) -> None:
        if self.digital and self.start is not None:
            raise ValueError("a digital with a start has no kernel. Write it as Cashflows.")


@dataclass(frozen=True, kw_only=True)
class Watched(_Dated):
    """A call, a put or cash at maturity, if no barrier is touched; and otherwise the rebate."""

    lower: float | None
    upper: float | None
    knocks_in: bool  # it pays if one is touched instead
    watch: Watch  # its times after today are among the dates
    strike: float | None = None  # None: it pays `payout`
    sign: float = 1.0
    payout: float = 1.0
    rebate: float = 0.0
    at_hit: bool = False  # when a knock-out's rebate is paid, if not at maturity
    blurred: bool = False  # for Greeks: the step at a barrier on each monitoring date is smoothed

    def is_breached(self, spot: float) -> bool:
        """Whether today's spot has touched a barrier that is watched today."""
        inside = (self.lower or 0.0) < spot < (self.upper or math.inf)
        return not (inside or self.watch.start or self.watch.dates)


@dataclass(frozen=True, kw_only=True)
class MeanVariance(_Dated):
    """The spot's variance per year from today to maturity, undiscounted."""


PathRule = Cashflows | Struck | Watched | MeanVariance


# MERGED products.parts.triggers
# A trigger spread over a band, so that a payoff has derivatives where it jumped.


def passed(excess: Floats, width: float | Floats) -> Floats:
    """Return 1 where `excess` >= 0 and 0 elsewhere, with a smooth rise from -width to width."""
    if not np.any(width):
        return np.asarray(excess >= 0, float)
    u = np.clip(excess / width, -1.0, 1.0)
    return np.asarray(0.5 + u * (0.75 - 0.25 * u * u))


def passed_slope(excess: Floats, width: float | Floats) -> Floats:
    """Return the derivative of `passed`, less its jump if it has no width."""
    if not np.any(width):
        return np.zeros_like(excess)
    u = np.clip(excess / width, -1.0, 1.0)
    return np.asarray(0.75 / width * (1 - u * u))


def alive_before(stops: Floats) -> Floats:
    """From the share that each date stops (dates, paths), return the share that reaches each."""
    alive = np.ones_like(stops)
    for date in range(1, len(stops)):
        np.multiply(alive[date - 1], 1 - stops[date - 1], out=alive[date])
    return alive


def running_sum(rows: Floats) -> Floats:
    """Return cumsum(rows, axis=0), which NumPy itself does several times more slowly."""
    sums = rows.copy()
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    return sums


# MERGED products.parts.returns
# Where the first of a product's returns runs from: today's spot, or a fixing already made.

LAST_FIXING = Term(
    "last_fixing", "amount", "The level from which the next return runs. Default: the spot.", "S"
)
_SHORT = 0.75  # of every later period: the first has then probably begun


def from_last_fixing(trade: Terms, rule: Cashflows) -> Cashflows:
    """Take a rule whose first date is today, and put any `last_fixing` in that spot's place."""
    level = getattr(trade, LAST_FIXING.name)
    if level is None:
        return rule
    slopes, with_cash = rule.slopes, rule.with_cash

    def whole(spots: Floats) -> Floats:
        return np.vstack([np.full(spots.shape[1], level), spots])

    return replace(
        rule,
        dates=rule.dates[1:],
        pay=lambda spots: rule.pay(whole(spots)),
        slopes=slopes and (lambda spots, discounts: slopes(whole(spots), discounts)[1:]),
        with_cash=with_cash and (lambda cash: from_last_fixing(trade, with_cash((0.0, *cash)))),
    )


def warn_of_running_period(trade: Terms) -> str | None:
    dates = trade.dates or ()
    if getattr(trade, ACCRUED.name) is None or getattr(trade, LAST_FIXING.name) or len(dates) < 2:
        return None
    if dates[0] < _SHORT * np.diff(dates).min():
        return (
            "it has begun and is between fixings, but its next return is taken from today's spot. "
            "Give `last_fixing`."
        )
    return None
