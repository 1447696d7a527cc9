"""A product's rule for Monte Carlo: its dates, and what it pays on a path.

`Cashflows` holds any payoff of the spots on some dates. The other rules have kernels of their own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.products.payoffs import KNOWN, Evaluation, Path, Value
from otlsv_cli.products.schedules import Watch

# Multiples of today's spot, from 1/20 to 20 and densest near 1, among which levels are sought.
_TRIAL_SPOTS = np.exp(1e-3 * np.sinh(np.linspace(-8.7, 8.7, 256)))


@dataclass(frozen=True, kw_only=True)
class PathRule:
    """What the engine asks of every rule, with the answers that suit most of them."""

    dates: tuple[float, ...]  # years, increasing, the last at maturity; 0 is today
    start: float | None = None  # if its risk begins only then: steps and bumps suit what is left
    discounted: bool = True
    # The share of its value that rests on the law of single periods' returns, and so on the steps
    # within them: 1 for a cliquet.
    period_share: float = 0.0

    may_fix_early: ClassVar[bool] = False  # whether its last date may be before the maturity
    is_nearly_vanilla: ClassVar[bool] = False  # controls then remove most of the steps' bias

    @property
    def maturity(self) -> float:
        return self.dates[-1]

    @property
    def takes_controls(self) -> bool:
        """Whether its price is regressed on vanillas."""
        return False

    @property
    def has_jumps(self) -> bool:
        """Whether its derivatives must be taken from `smoothed` rules."""
        return False

    def smoothed(self, bands: Floats) -> Self:
        """Return the rule with each date's jumps spread this far to either side of their levels."""
        return self

    def for_greeks(self) -> Self:
        """Return the rule whose prices are differenced."""
        return self

    def as_cashflows(self) -> "Cashflows | None":
        """Return the payoff in the form that has derivatives along a path, if there is one."""
        return None

    def levels(self, spot: float) -> list[tuple[float, float]]:
        """Return each date before the last with each level at which the payoff jumps or bends."""
        return []

    def windows(self) -> list[tuple[float, float]]:
        """Return the periods that need the time steps of an option as short as they are."""
        return [(self.start, self.maturity)] if self.start else []

    def is_settled(self, spot: float) -> bool:
        """Whether the payoff is already the same on every path."""
        return False

    def payoff_size(self, usual: float, forward: float, deviation: float) -> float:
        """Return the order of the payoff, given the usual one for its product."""
        return usual

    def expected_growth(self, price: Floats, rate: float, spot: float, variance: float) -> Floats:
        """Return the price's expected change per year, given today's rate, spot and variance."""
        return price * (rate if self.discounted else 0.0)


@dataclass(frozen=True, kw_only=True)
class Cashflows(PathRule):
    """A payoff function, written with the operations of `payoffs`, and the dates of its fixings.

    Several threads call the function at once, each with a block of paths.
    """

    payoff: Callable[[Path], None]
    past: tuple[float, ...] = ()  # fixings already made, which come first in the path's spots
    # From the forward and the deviation of the log spot to the order of the payoff, if the
    # product's `size` does not say it.
    size: Callable[[float, float], float] | None = None

    # A factor on each payment: 0 if it has been made, and a discount if it is made after its time.
    weights: tuple[float, ...] | None = None

    # The engine sets these two, each with a number for each date.
    dividends: Floats | None = None  # ex in the period up to it
    bands: Floats | None = None  # over which jumps are smoothed

    may_fix_early = True  # the function says when it pays

    @property
    def takes_controls(self) -> bool:
        return True

    @cached_property
    def payments(self) -> tuple[float, ...]:
        """The times, in years, of the rows that `pay` returns."""
        path = self._run(np.empty((len(self.dates), 0)), Evaluation())
        return tuple(time for _, times in path.payments for time in times)

    @cached_property
    def has_jumps(self) -> bool:
        return any(is_jump for *_, is_jump in self._thresholds(np.empty(0)))

    def smoothed(self, bands: Floats) -> Self:
        return replace(self, bands=bands)

    def as_cashflows(self) -> Self:
        return self

    def payoff_size(self, usual: float, forward: float, deviation: float) -> float:
        return self.size(forward, deviation) if self.size else usual

    def after(self, spots: tuple[float, ...]) -> Self:
        """Return the rule with the fixings on its first dates made."""
        start = self.start if self.start and self.start > 0 else None
        return replace(self, past=(*self.past, *spots), dates=self.dates[len(spots) :], start=start)

    def run(self, spots: Floats) -> Path:
        """Return all that the payoff function does on the spots (dates, paths)."""
        return self._run(spots, Evaluation())

    def pay(self, spots: Floats) -> Floats:
        """From the spots (dates, paths), return the amounts (payments, paths)."""
        path = self._run(spots, Evaluation(self.bands))
        amounts = [np.atleast_2d(amount.data) for amount, _ in path.payments]
        return amounts[0] if len(amounts) == 1 else np.concatenate(amounts)

    def slopes(self, spots: Floats, discounts: Floats) -> Floats:
        """Return the derivative of the discounted payments in each spot: (dates, paths).

        It leaves out any jump that is not smoothed.
        """
        evaluation = Evaluation(self.bands, tape=[])
        path, first = self._run(spots, evaluation), 0
        for amount, times in path.payments:
            amount.credit(discounts[first : first + len(times)].reshape(amount.date.shape))
            first += len(times)
        evaluation.sweep_back()
        adjoint = path.spots.adjoint
        return np.zeros_like(spots) if adjoint is None else adjoint[len(self.past) :]

    def levels(self, spot: float) -> list[tuple[float, float]]:
        """They are where a spot that stood still from today would reach a threshold."""
        trials, found = spot * _TRIAL_SPOTS, set[tuple[float, float]]()
        for excess, date, _ in self._thresholds(trials):
            is_early = (date != KNOWN) & (date < len(self.dates) - 1)
            rows, cells = np.nonzero(np.diff(excess > 0) & is_early)
            left, right = excess[rows, cells], excess[rows, cells + 1]
            roots = trials[cells] + np.diff(trials)[cells] * left / (left - right)
            found.update(zip((self.dates[n] for n in date[rows, 0]), roots.tolist(), strict=True))
        return sorted(found)

    def _thresholds(self, constant_spots: Floats) -> list[tuple[Floats, Ints, bool]]:
        """Return what `Evaluation.on_threshold` is told on paths that stay at these spots."""
        found: list[tuple[Floats, Ints, bool]] = []

        def note(excess: Floats, date: Ints, is_jump: bool) -> None:
            found.append((np.atleast_2d(excess), np.atleast_2d(date), is_jump))

        self._run(np.tile(constant_spots, (len(self.dates), 1)), Evaluation(on_threshold=note))
        return found

    def _run(self, spots: Floats, evaluation: Evaluation) -> Path:
        count = len(self.past)
        if count:
            spots = np.vstack([np.outer(self.past, np.ones(spots.shape[1])), spots])
        dates = np.maximum(np.arange(-count, len(self.dates)), KNOWN)[:, None]
        dividends = np.zeros(len(spots))
        if self.dividends is not None:
            dividends[count:] = self.dividends
        path = Path(Value(spots, dates, evaluation), dividends)
        self.payoff(path)
        return path


@dataclass(frozen=True, kw_only=True)
class AverageOption(PathRule):
    """A call or put on the mean of the spots. With a `start`, the strike multiplies that spot.

    Its kernel prices thousands of strikes for little more than the cost of one.
    """

    strike: float
    sign: float  # 1 for a call, -1 for a put
    digital: bool = False  # it pays 1 if in the money
    foreign: bool = False  # a digital pays the spot instead
    cashflows: Cashflows | None = None  # the same payoff, if its derivatives are needed on paths

    is_nearly_vanilla = True

    def __post_init__(self) -> None:
        if self.digital and self.start is not None:
            raise ValueError("a digital with a start has no kernel. Write it as Cashflows.")

    @property
    def takes_controls(self) -> bool:
        return len(self.dates) > 1 or bool(self.start)

    def as_cashflows(self) -> Cashflows | None:
        return self.cashflows


@dataclass(frozen=True, kw_only=True)
class BarrierOption(PathRule):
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
    foreign: bool = False  # each unit of the rebate is worth the spot when it is paid
    smooths_dates: bool = False  # for Greeks: the jump on each monitoring date is smoothed
    less: "BarrierOption | None" = None  # one on the same dates, whose price is taken off

    def is_breached(self, spot: float) -> bool:
        """Whether today's spot has touched a barrier that is monitored today."""
        inside = (self.lower or 0.0) < spot < (self.upper or math.inf)
        return not (inside or self.watch.start or self.watch.dates)

    def is_settled(self, spot: float) -> bool:
        is_cash = not (self.foreign and self.rebate)
        return is_cash and self.is_breached(spot) and (self.strike is None or not self.knocks_in)

    def for_greeks(self) -> Self:
        return replace(self, smooths_dates=True, less=self.less and self.less.for_greeks())

    def windows(self) -> list[tuple[float, float]]:
        return [*super().windows(), (0.0 if self.watch.dates else self.watch.start, self.watch.end)]

    def payoff_size(self, usual: float, forward: float, deviation: float) -> float:
        unit = forward if self.foreign else 1.0
        return max(usual, self.rebate * unit) if self.strike else usual * unit

    def expected_growth(self, price: Floats, rate: float, spot: float, variance: float) -> Floats:
        is_paid_now = self.at_hit and self.is_breached(spot)
        return price * (0.0 if is_paid_now else rate)


@dataclass(frozen=True, kw_only=True)
class MeanVariance(PathRule):
    """The spot's variance per year from today to maturity, undiscounted."""

    discounted: bool = False

    def expected_growth(self, price: Floats, rate: float, spot: float, variance: float) -> Floats:
        return (price - variance) / self.maturity  # it becomes the mean over the time that is left
