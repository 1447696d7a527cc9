"""American prices at a constant vol, and the European price that each one implies."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.values import QuoteValues
from otlsv_cli.market import black
from otlsv_cli.market.curves import Market

_ROUNDING = 1e-10  # relative
_BUMP = 0.02  # of the vol, to measure a slope
_SETTLED = 1e-4  # in vol: a Newton step this short leaves an error far below a basis point
_MOST_STEPS = 12
_FLATTEST = 0.1  # no Newton step trusts a slope below this


@dataclass(frozen=True, eq=False)
class _Side:
    """The calls or the puts of one maturity, with the arguments of `lattice.premiums`."""

    rows: Bools
    shares: Floats
    gains: Floats
    cash: Floats
    jumps: Floats


class OneFactor:
    """Prices the rows of `values`. A vol is Black's on the forward, and a price is in currency."""

    def __init__(self, values: QuoteValues, market: Market, live: Bools) -> None:
        self._values, self._sides = values, []
        quotes = values.quotes
        self.may_exercise = np.zeros(len(quotes), bool)
        self.exercise_value = np.zeros(len(quotes))  # the best that exercise gives with no vol
        for time in np.unique(values.maturity[live]).tolist():
            for is_call in (False, True):
                rows = live & (values.maturity == time) & (quotes.is_call == is_call)
                if rows.any() and (side := _side(rows, market, time, is_call=is_call)):
                    self._sides.append(side)
                    gains = side.gains.sum(axis=0) + np.outer(quotes.strike[rows], side.cash)
                    self.exercise_value[rows] = np.maximum(gains.max(axis=1), 0.0)
                    self.may_exercise |= rows

    def premium(self, rows: Ints, vol: Floats) -> Floats:
        from otlsv_cli.numerics import lattice  # late: it loads LLVM

        found, strike = np.zeros(len(rows)), self._values.quotes.strike[rows]
        deviation = vol * np.sqrt(self._values.maturity[rows])
        for side in self._sides:
            if (own := side.rows[rows]).any():
                found[own] = lattice.premiums(
                    side.shares, side.gains, side.cash, strike[own], deviation[own], side.jumps
                )
        return found

    def european(self, rows: Ints, vol: Floats) -> Floats:
        values = self._values
        time_value = black.otm_price(values.k[rows], values.maturity[rows], vol)
        return np.asarray(values.intrinsic[rows] + values.scale[rows] * time_value)

    def vol(self, rows: Ints, european: Floats) -> Floats:
        values = self._values
        time_value = (european - values.intrinsic[rows]) / values.scale[rows]
        return black.implied_vol(time_value, values.k[rows], values.maturity[rows])

    def slope(self, rows: Ints, vol: Floats, premium: Floats) -> Floats:
        """Return the American's vega over the European's, given the premium at this vol."""
        bumped = vol * (1 + _BUMP)
        rise = self.european(rows, bumped) - self.european(rows, vol)
        extra = self.premium(rows, bumped) - premium
        return np.asarray(1 + np.divide(extra, rise, out=-np.ones(len(rows)), where=rise > 0))

    def invert(
        self, rows: Ints, american: Floats, vol: Floats, slope: Floats
    ) -> tuple[Floats, Floats]:
        """Return the vols that give these prices, and the slopes there, from a guess of both.

        A slope of NaN is measured. The American is convex in the European, so Newton's method
        closes in from above; it gives up, with a slope under 0.1, where the price is that flat.
        """
        vol, slope, active = vol.copy(), slope.copy(), np.arange(len(rows))
        is_stale = np.isnan(slope)
        for _ in range(_MOST_STEPS):
            own, before = rows[active], vol[active]
            premium, european = self.premium(own, before), self.european(own, before)
            stale = is_stale[active]
            slope[active[stale]] = self.slope(own[stale], before[stale], premium[stale])
            step = (american[active] - european - premium) / np.maximum(slope[active], _FLATTEST)
            after = self.vol(own, european + step)
            after = np.where(after > 0, after, before * np.where(step > 0, 1.5, 0.5))
            vol[active], is_stale[active] = after, np.abs(after / before - 1) > _BUMP
            is_flat = (slope[active] < _FLATTEST) & (step < 0)
            active = active[(np.abs(after - before) > _SETTLED) & ~is_flat]
            if len(active) == 0:
                break
        return vol, slope


def _side(rows: Bools, market: Market, maturity: float, *, is_call: bool) -> _Side | None:
    """Return None if early exercise can never pay."""
    from otlsv_cli.numerics.lattice import STEPS  # late: it loads LLVM

    dividends, sign = market.cash.up_to(maturity), 1.0 if is_call else -1.0
    knots = np.union1d([0.0, maturity], dividends.ex)
    counts = np.ceil(STEPS * np.diff(knots) / maturity - _ROUNDING).astype(int).clip(1)
    t = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], knots)
    t = np.append(t, maturity)
    after = dividends.to_come(t, market.discount)
    # A call is exercised just before the spot drops, and a put just after.
    escrow = dividends.to_come(t, market.discount, just_before=is_call)
    escrow[-1] = 0.0
    discount = sign * market.discount(t)
    gains, cash = discount * np.array([market.forward(t) - after, escrow]), -discount
    terms = np.vstack([gains / market.spot, cash])
    if np.all(terms <= terms[:, -1:] + _ROUNDING):
        return None
    jumps = np.isin(t, dividends.ex).astype(float)
    return _Side(rows, np.diff(t[:-1]) / maturity, gains, cash, jumps)
