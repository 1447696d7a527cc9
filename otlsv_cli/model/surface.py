"""The calibrated model, and the gradient of a price in its numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats, Ints, freeze_arrays
from otlsv_cli.dates.maturities import SAME_TIME, ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.market.clock import Clock
from otlsv_cli.market.curves import CashDividends, accruals, daily_accruals
from otlsv_cli.model.heston import Heston
from otlsv_cli.products.currencies import Asset

_ROUNDING = 1e-13  # in the log of a curve
# Of the deviation so far. A smaller daily step of the forward moves a barrier's price by its mean
# alone, to about 1e-4 of the price.
_LARGE_STEP = 0.01


class Curves(NamedTuple):
    """The logs of the forward and the discount factor, linear between times of their own."""

    t: Floats  # (m,) years, from 0
    forward: Floats  # (m,)
    discount: Floats  # (m,)

    def bends(self) -> Floats:
        """Return how much the slope of each curve changes at each time, over a day: (2, m)."""
        slopes = np.diff([self.forward, self.discount]) / np.diff(self.t)
        return np.pad(np.abs(np.diff(slopes)) / 365, ((0, 0), (1, 1)))


@dataclass(frozen=True, eq=False)
class Surface:
    """dX = -L V / 2 dt + sqrt(L V) dW, V as in Heston, and d<X, V> = eta_bar xi sqrt(C) V dt.

    The spot is (F - D) exp(X) + D, with F the forward and D the value of cash dividends to come.
    The leverage L = sigma2 / v is constant over each time step, bilinear
    between the nodes with v > 0, and flat beyond them. So is the coupling C, which has no v in it.
    """

    t: Floats  # (n + 1,) years, from 0
    x: Floats  # (nx,) log-moneyness, increasing
    v: Floats  # (nv,) the variance factor, increasing from 0
    sigma2: Floats  # (n, nx, nv) the spot's variance on [t[k], t[k + 1])
    forward: Floats  # (n + 1,) as saved; forward[0] is the spot. Prices read `curves`.
    discount: Floats  # (n + 1,)
    heston: Heston
    maturities: Floats = field(default_factory=lambda: np.zeros(0))  # the quoted ones, if known
    coupling: Floats | None = None  # (n, nx) C; None means 1, which is the paper's model
    cash: CashDividends = field(default_factory=CashDividends)  # ex by t[-1]; `forward` is net

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def spot(self) -> float:
        return float(self.forward[0])

    @property
    def in_variance_time(self) -> "Surface":
        """The surface as the engines take it: its t is the time in which X and V diffuse."""
        return self

    def variance_time(self, time: ArrayLike) -> Floats:
        clock = clock_of(self)
        return clock.variance_time(time) if clock else np.asarray(time, float)

    def calendar_time(self, tau: ArrayLike) -> Floats:
        clock = clock_of(self)
        return clock.calendar_time(tau) if clock else np.asarray(tau, float)

    def clock_rate(self, time: ArrayLike) -> Floats:
        """Return what turns sigma2 into a variance per calendar year, just after each time."""
        clock = clock_of(self)
        return clock.rate(time) if clock else np.ones(np.shape(time))

    def leverage(self) -> Floats:
        """Return L on the nodes with v > 0: (n, nx, nv - 1)."""
        leverage: Floats = self.sigma2[:, :, 1:] / self.v[1:]
        return leverage

    @property
    def is_coupled(self) -> bool:
        """Whether C is anywhere other than 1."""
        return self.coupling is not None and bool(np.any(self.coupling != 1))

    def floor(self) -> Floats:
        """Return eta_bar^2 C, the part of L that V's noise drives, and so its least: (n, nx)."""
        coupling = np.ones(self.sigma2.shape[:2]) if self.coupling is None else self.coupling
        return self.heston.eta_bar**2 * coupling

    def eta(self) -> Floats:
        """Return the correlation eta_bar sqrt(C v / sigma2); at v = 0, its value at v[1]."""
        coupling = 1.0 if self.coupling is None else self.coupling[:, :, None]
        eta = self.heston.eta_bar / np.sqrt(self.leverage() / coupling) + 0.0  # never -0
        return np.concatenate([eta[:, :, :1], eta], axis=2)

    def coupling_at(self, x: Floats) -> Floats | None:
        """Return C on each time step at these points, (n, len(x)), or None if it is 1."""
        if self.coupling is None:
            return None
        return np.array([np.interp(x, self.x, row) for row in self.coupling])

    def loading(self, step: int, x: Floats) -> Floats:
        """Return eta_bar sqrt(C) at these points: X moves by it where V's noise moves V by xi."""
        if self.coupling is None:
            return np.full(len(x), self.heston.eta_bar)
        return np.asarray(self.heston.eta_bar * np.sqrt(np.interp(x, self.x, self.coupling[step])))

    def loading_today(self) -> float:
        return float(self.loading(0, np.zeros(1))[0])

    def covariance_today(self) -> float:
        """Return d<X, V> / dt at the spot and v0."""
        return self.loading_today() * self.heston.xi * self.heston.v0

    def slices(self, times: Floats) -> Ints:
        """Return the time step of the surface that holds the middle of each of these steps."""
        middles = (times[1:] + times[:-1]) / 2
        return np.asarray(np.clip(np.searchsorted(self.t, middles) - 1, 0, len(self.t) - 2))

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.t, np.log(self.forward), np.log(self.discount))

    def curve_times(self, *, every: bool = True) -> Floats:
        """Return t, and the times between at which the curves bend: all, or the sharpest."""
        curves = self.pure.curves
        if curves.t is self.t:
            return self.t
        bends = curves.bends()
        if every:
            times = curves.t[bends.max(axis=0) > _ROUNDING]
        else:
            times = curves.t[bends[0] > _LARGE_STEP * self.typical_deviation(curves.t)]
        return _joined(self.t, times)

    def forward_between(self, times: Floats) -> Floats:
        """Return what to add to the log forward at each time, for a barrier that is always watched.

        Straight lines between the times then have the curve's own mean, even where they pass over
        its nodes. It is 0 at both ends.
        """
        curves = self.pure.curves
        if curves.t is self.t or len(times) < 3:
            return np.zeros(len(times))
        fine = np.union1d(times, curves.t.clip(times[0], times[-1]))
        path = np.interp(fine, curves.t, curves.forward)
        gap = path - np.interp(fine, times, np.interp(times, fine, path))
        area = np.append(0.0, np.cumsum(np.diff(fine) * (gap[1:] + gap[:-1]) / 2))
        area = np.interp(times, fine, area)
        return np.pad((area[2:] - area[:-2]) / (times[2:] - times[:-2]), 1)

    def interest_pace(self, times: Floats) -> Floats:
        """Return the calendar years that pass in a unit of t, on each of these steps."""
        return np.ones(len(times) - 1)

    def short_rates(self) -> tuple[float, float]:
        """Return today's interest rate, and the rate at which the forward of S - D grows."""
        t, forward, discount = self.pure.curves
        return float((discount[0] - discount[1]) / t[1]), float((forward[1] - forward[0]) / t[1])

    def forward_at(self, time: ArrayLike) -> Floats:
        if self.cash:
            return self.pure.forward_at(time) + self.escrow_at(time)
        return self._log_linear(self.curves.forward, time)

    @cached_property
    def pure(self) -> "Surface":
        """The model of the spot less D, which never jumps. Its forward is the log-linear one."""
        if not self.cash:
            return self
        net, gross = (self.forward - self.escrow_at(self.t, just_before=b) for b in (False, True))
        # A forward that was saved a rounding error before an ex time may or may not be net of that
        # dividend. Only one of the two readings leaves no jump.
        following = np.append(self.cash.ex, np.inf)[np.searchsorted(self.cash.ex, self.t, "right")]
        clear = following > self.t + SAME_TIME
        expected = np.interp(self.t, self.t[clear], net[clear]) if clear.any() else net
        is_gross = np.abs(gross - expected) < np.abs(net - expected)
        return replace(self, forward=np.where(is_gross, gross, net), cash=CashDividends())

    def escrow_at(self, time: ArrayLike, *, just_before: bool = False) -> Floats:
        """Return D."""
        if not self.cash:
            return np.zeros(self._within(time).shape)
        return self.cash.to_come(time, self.discount_at, just_before=just_before)

    def spot_of(self, x: ArrayLike, time: ArrayLike, *, just_before: bool = False) -> Floats:
        escrow = self.escrow_at(time, just_before=just_before)
        return np.asarray(self.pure.forward_at(time) * np.exp(x) + escrow)

    def x_of(self, spot: ArrayLike, time: ArrayLike, *, just_before: bool = False) -> Floats:
        """The inverse of `spot_of`. A level at or below D, which the spot never meets, is -inf."""
        above = np.maximum(np.subtract(spot, self.escrow_at(time, just_before=just_before)), 0.0)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(above / self.pure.forward_at(time)))

    def discount_at(self, time: ArrayLike) -> Floats:
        return self._log_linear(self.curves.discount, time)

    def payment_discount(self, time: float) -> float:
        """Return the discount factor of a payment whose own date is given."""
        return float(self.discount_at(time))

    def payment_forward(self, time: float) -> float:
        """Return the forward for delivery on a date that is given."""
        return float(self.forward_at(time))

    def typical_deviation(self, times: Floats) -> Floats:
        """Return the deviation of x at each time, if x stayed at 0 and V at its mean."""
        knots = np.union1d(self.t, times)
        mean = self.heston.mean_variance((knots[1:] + knots[:-1]) / 2)
        i = np.argmin(np.abs(self.x))
        j = 1 + np.argmin(np.abs(self.v[1:] - mean[:, None]), axis=1)
        leverage = self.sigma2[self.slices(knots), i, j] / self.v[j]
        variance = np.cumsum(leverage * np.diff(self.heston.total_variance(knots)))
        return np.asarray(np.sqrt(np.interp(times, knots, np.append(0.0, variance))))

    def _log_linear(self, logs: Floats, time: ArrayLike) -> Floats:
        return np.asarray(np.exp(np.interp(self._within(time), self.curves.t, logs)))

    def _within(self, time: ArrayLike) -> Floats:
        years = np.asarray(time, float)
        if (years > self.t[-1] * (1 + 1e-9) + SAME_TIME).any():
            raise InputError(
                f"the surface ends at {self.t[-1]:.10g} years. Ask for an earlier time."
            )
        return years


@dataclass(frozen=True, eq=False)
class Model(Surface):
    """All that a price depends on: the surface, and the valuation from which its times count.

    The valuation has the date, the expiry hours and any currency pair with its calendars.

    With a pair, the spot on a day is the rate for that day's own spot date. The saved curves are
    right at the quoted expiries, and earn interest evenly in between. `curves` shares that interest
    out by the days from each spot date to the next.

    With a clock, X and V follow their equations in its variance time, and sigma2 is per unit of
    that. Every time that the model holds or is asked about is still a calendar time.
    """

    as_of: ValuationTime | None = None
    clock: Clock | None = None
    asset: Asset = field(default_factory=Asset)

    @classmethod
    def of(cls, surface: Surface, as_of: ValuationTime | None) -> "Model":
        return cls(**_members(surface), as_of=as_of, clock=clock_of(surface))

    @classmethod
    def from_variance_time(cls, surface: Surface, clock: Clock) -> "Model":
        """Return the model of a surface whose times are this clock's variance times."""
        return cls(**_retimed(surface, clock.calendar_time), clock=clock)

    @cached_property
    def in_variance_time(self) -> Surface:
        if self.clock is None:
            return self
        curves = self.pure.curves
        t = _joined(curves.t, self.clock.t)
        logs = (np.interp(t, curves.t, each) for each in curves[1:])
        daily = Curves(self.clock.variance_time(t), *logs)
        members = _retimed(self, self.clock.variance_time)
        return _RetimedSurface(**members, pure_curves=daily, runs_on=self.clock)

    def slices(self, times: Floats) -> Ints:
        # Every solver asks for these, so none can take calendar time for variance time.
        if self.clock:
            raise TypeError("a model with a clock is solved through its `in_variance_time`")
        return super().slices(times)

    def typical_deviation(self, times: Floats) -> Floats:
        if self.clock:
            return self.in_variance_time.typical_deviation(self.clock.variance_time(times))
        return super().typical_deviation(times)

    @cached_property
    def curves(self) -> Curves:
        saved = self._saved_curves()
        if not (self.as_of and self.as_of.pair):
            return saved
        days, earned = daily_accruals(self.as_of, float(self.t[-1]))
        quoted = self._quoted_times()
        t = _joined(quoted, days)
        even = np.where(np.isin(t, quoted), t, self._time_to_earn(np.interp(t, days, earned)))
        return Curves(t, *(np.interp(even, self.t, logs) for logs in saved[1:]))

    def payment_discount(self, time: float) -> float:
        return self._on_payment_day(time, self.discount) or super().payment_discount(time)

    def payment_forward(self, time: float) -> float:
        return self._on_payment_day(time, self.forward) or super().payment_forward(time)

    def _on_payment_day(self, time: float, curve: Floats) -> float | None:
        """With a pair, money moves on that very day, which has no spot lag of its own."""
        as_of = self.as_of
        if not (as_of and as_of.pair):
            return None
        days = (as_of.expiry_day(time) - as_of.pair.spot_date(as_of.day)).days
        even = self._time_to_earn(days / 365)
        return float(np.exp(np.interp(even, self.t, np.log(curve))))

    def _saved_curves(self) -> Curves:
        return Curves(self.t, np.log(self.forward), np.log(self.discount))

    def _quoted_times(self) -> Floats:
        """Return the quoted expiries, with both ends of the surface."""
        assert self.as_of is not None
        quoted = self.maturities
        if not len(quoted):  # they are then the days on which the saved curves bend
            bent = self.t[self._saved_curves().bends().max(axis=0) > _ROUNDING]
            days = daily_accruals(self.as_of, float(self.t[-1]))[0]
            quoted = bent[np.abs(bent[:, None] - days).min(axis=1) <= SAME_TIME]
        return _joined(self.t[[0, -1]], quoted[quoted < self.t[-1]])

    def _time_to_earn(self, years: ArrayLike) -> Floats:
        """Return when the saved curves have earned the interest of these years from spot."""
        quoted = self._quoted_times()
        return np.asarray(np.interp(np.asarray(years, float), accruals(self.as_of, quoted), quoted))


@dataclass(frozen=True, eq=False, kw_only=True)
class _RetimedSurface(Surface):
    """A model in its variance time. Interest accrues by the calendar, so its curves bend daily."""

    pure_curves: Curves
    runs_on: Clock

    @cached_property
    def curves(self) -> Curves:
        return self.pure_curves

    def interest_pace(self, times: Floats) -> Floats:
        middles = (times[1:] + times[:-1]) / 2
        return 1 / self.runs_on.rates()[np.searchsorted(self.runs_on.tau[1:-1], middles)]


def clock_of(surface: Surface) -> Clock | None:
    return surface.clock if isinstance(surface, Model) else None


def _members(surface: Surface) -> dict[str, Any]:
    return {each.name: getattr(surface, each.name) for each in fields(Surface)}


def _retimed(surface: Surface, convert: Callable[[Floats], Floats]) -> dict[str, Any]:
    return _members(surface) | {
        "t": convert(surface.t),
        "maturities": convert(surface.maturities),
        "cash": replace(surface.cash, ex=convert(surface.cash.ex)),
    }


def _joined(t: Floats, others: Floats) -> Floats:
    """Return the increasing t, with those of the others that lie clearly between two of them."""
    after = np.searchsorted(t, others).clip(1, len(t) - 1)
    return np.union1d(t, others[np.minimum(others - t[after - 1], t[after] - others) > SAME_TIME])


@dataclass(frozen=True, eq=False)
class Gradient:
    """One array, so that it adds and extrapolates as one: sigma2's nodes in v, and then ln C."""

    packed: Floats  # (n, nx, nv + 1)
    # How far a coarser grid or a wider band would move it. It has a sign, so a hedge can cancel it.
    error: Floats | float = 0.0

    @classmethod
    def zero(cls, surface: Surface) -> "Gradient":
        steps, nx, nv = surface.sigma2.shape
        return cls(np.zeros((steps, nx, nv + 1)))

    @property
    def sigma2(self) -> Floats:
        return self.packed[:, :, :-1]

    @property
    def log_coupling(self) -> Floats:
        """With sigma2 held. It is left at 0 on a surface with no coupling."""
        return self.packed[:, :, -1]

    def __add__(self, other: "Gradient") -> "Gradient":
        return Gradient(self.packed + other.packed, self.error + other.error)

    def __sub__(self, other: "Gradient") -> "Gradient":
        return Gradient(self.packed - other.packed, self.error - other.error)

    def __mul__(self, factor: float) -> "Gradient":
        return Gradient(factor * self.packed, factor * self.error)
