"""Taking the early-exercise premium out of American quotes, in a given market.

A lattice prices each option at a constant vol. The vol at which it matches the quote gives the
European price. Vols are Black's on the forward, and prices are in currency.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.values import QuoteValues, mid_price, value_quotes
from otlsv_cli.market import black
from otlsv_cli.market.curves import Market
from otlsv_cli.market.quotes import Quotes

# An American with less of the European's vega than this is mostly its exercise value, and an
# error in its premium would count more than twice in its vol.
_MIN_VEGA_RATIO = 0.5
_PRICE_ROUNDING = 1e-9  # of the spot
_ROUNDING = 1e-10  # relative
_VOL_BUMP = 0.02  # relative, to measure a vega
_VOL_TOLERANCE = 1e-4  # a Newton step this short leaves an error far below a basis point
_MAX_NEWTON_STEPS = 12
_MIN_NEWTON_SLOPE = 0.1


class LatticePricer:
    """Prices the rows of `values` as American options, each at a constant vol."""

    def __init__(self, values: QuoteValues, market: Market, live: Bools) -> None:
        self._values, self._market, self._schedules = values, market, []
        quotes = values.quotes
        self.may_exercise = np.zeros(len(quotes), bool)
        self.exercise_value = np.zeros(len(quotes))  # the most that exercise gives at a vol of 0
        for time in np.unique(values.maturity[live]).tolist():
            for is_call in (False, True):
                rows = live & (values.maturity == time) & (quotes.is_call == is_call)
                if rows.any() and (terms := _exercise_schedule(market, time, is_call=is_call)):
                    self._schedules.append((rows, terms))
                    gains = terms.gains.sum(axis=0) + np.outer(quotes.strike[rows], terms.cash)
                    self.exercise_value[rows] = np.maximum(gains.max(axis=1), 0.0)
                    self.may_exercise |= rows

    def premium(self, rows: Ints, vol: Floats) -> Floats:
        """Return the American prices less the European ones."""
        from otlsv_cli.numerics import lattice  # imported late, since it loads Numba

        found, strike = np.zeros(len(rows)), self._values.quotes.strike[rows]
        maturity, market = self._values.maturity[rows], self._market
        if market.cash:  # as in the model, it is the spot less D whose vol is constant
            share = market.escrow(maturity) / market.forward(maturity)
            pure = black.pure_vol(vol, self._values.k[rows], maturity, share)
            vol = np.where(pure > 0, pure, vol)
        deviation = vol * np.sqrt(maturity)
        for covered, terms in self._schedules:
            if (own := covered[rows]).any():
                found[own] = lattice.premiums(
                    terms.shares, terms.gains, terms.cash, strike[own], deviation[own], terms.jumps
                )
        return found

    def european(self, rows: Ints, vol: Floats) -> Floats:
        values = self._values
        time_value = black.otm_price(values.k[rows], values.maturity[rows], vol)
        return np.asarray(values.intrinsic[rows] + values.scale[rows] * time_value)

    def vega_ratio(self, rows: Ints, vol: Floats, premium: Floats) -> Floats:
        """Return the American's vega over the European's, given the premium at this vol."""
        bumped = vol * (1 + _VOL_BUMP)
        rise = self.european(rows, bumped) - self.european(rows, vol)
        extra = self.premium(rows, bumped) - premium
        return np.asarray(1 + np.divide(extra, rise, out=-np.ones(len(rows)), where=rise > 0))

    def implied_vol(
        self, rows: Ints, american: Floats, vol: Floats, ratio: Floats
    ) -> tuple[Floats, Floats]:
        """Return the vols that give these prices, and the vega ratios there, from guesses of both.

        A ratio of NaN is measured. The American price is convex in the European one, so Newton's
        method converges from above. It stops early where the American price is nearly flat.
        """
        vol, ratio, active = vol.copy(), ratio.copy(), np.arange(len(rows))
        needs_ratio, values = np.isnan(ratio), self._values
        for _ in range(_MAX_NEWTON_STEPS):
            own, before, redo = rows[active], vol[active], needs_ratio[active]
            premium, european = self.premium(own, before), self.european(own, before)
            ratio[active[redo]] = self.vega_ratio(own[redo], before[redo], premium[redo])
            slope = np.maximum(ratio[active], _MIN_NEWTON_SLOPE)
            step = (american[active] - european - premium) / slope
            time_value = (european + step - values.intrinsic[own]) / values.scale[own]
            after = black.implied_vol(time_value, values.k[own], values.maturity[own])
            after = np.where(after > 0, after, before * np.where(step > 0, 1.5, 0.5))
            vol[active], needs_ratio[active] = after, np.abs(after / before - 1) > _VOL_BUMP
            is_flat = (ratio[active] < _MIN_NEWTON_SLOPE) & (step < 0)
            active = active[(np.abs(after - before) > _VOL_TOLERANCE) & ~is_flat]
            if len(active) == 0:
                break
        return vol, ratio


@dataclass(frozen=True, eq=False)
class _ExerciseSchedule:
    """The arguments of `lattice.premiums` for the calls, or the puts, of one maturity."""

    shares: Floats
    gains: Floats
    cash: Floats
    jumps: Floats


def _exercise_schedule(
    market: Market, maturity: float, *, is_call: bool
) -> _ExerciseSchedule | None:
    """Return what exercise pays at each step, or None if early exercise can never pay."""
    from otlsv_cli.numerics.lattice import STEPS  # imported late, since it loads Numba

    dividends, sign = market.cash.up_to(maturity), 1.0 if is_call else -1.0
    knots = np.union1d([0.0, maturity], dividends.ex)
    counts = np.ceil(STEPS * np.diff(knots) / maturity - _ROUNDING).astype(int).clip(1)
    t = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], knots)
    t = np.append(t, maturity)
    after = market.escrow(t)
    # A call is exercised just before the spot drops, and a put just after.
    escrow = market.escrow(t, just_before=is_call)
    escrow[-1] = after[-1]
    discount = sign * market.discount(t)
    gains, cash = discount * np.array([market.forward(t) - after, escrow]), -discount
    terms = np.vstack([gains / market.spot, cash])
    if np.all(terms <= terms[:, -1:] + _ROUNDING):
        return None
    jumps = np.isin(t, dividends.ex).astype(float)
    return _ExerciseSchedule(np.diff(t[:-1]) / maturity, gains, cash, jumps)


@dataclass(frozen=True, eq=False)
class StrippedQuotes:
    """American quotes, each split into a European price and an early-exercise premium.

    Arrays have a row for every quote read.
    """

    given: QuoteValues  # the quotes, valued as if they were European
    pricer: LatticePricer
    rows: Bools  # those that have a premium taken out
    at_exercise_value: Bools  # or near it or below it, so that the quote implies no vol
    by_vol: Bools  # given as a vol, and not as a price
    correction: Floats  # what the calibrated model is taken to add to the lattice's premium
    vol: Floats  # of the European
    vega_ratio: Floats  # the American's vega over the European's
    price: Floats  # American: as given, or else the lattice's price at the given vol
    premium: Floats  # that price less the European's

    def american_sides(self) -> tuple[Floats, Floats]:
        """Return the bids and asks, with those that were given as vols priced as Americans."""
        given, quotes = self.given, self.given.quotes
        rows = np.flatnonzero(self.rows & self.by_vol & given.has_spread)
        bid, ask = quotes.bid.copy(), quotes.ask.copy()
        bid[rows] += self.pricer.premium(rows, given.low[rows])
        ask[rows] += self.pricer.premium(rows, given.high[rows])
        return bid, ask

    def european_quotes(self, quotes: Quotes) -> Quotes:
        """Take the premium out of every value, and blank the rows at their exercise value."""

        def blanked(column: Floats) -> Floats:
            return np.where(self.at_exercise_value, np.nan, column)

        def european_side(american: Floats) -> Floats:
            has_width = self.rows & ~self.by_vol & (quotes.ask > quotes.bid)
            rows = np.flatnonzero(has_width & np.isfinite(self.given.high))
            guess = self.vol[rows], self.vega_ratio[rows]
            vol, _ = self.pricer.implied_vol(rows, (american - self.correction)[rows], *guess)
            european = american - self.premium
            european[rows] = self.pricer.european(rows, vol)
            return blanked(european)

        shift = np.where(self.rows & self.by_vol, self.vol - self.given.vol, 0.0)
        return replace(
            quotes,
            price=blanked(quotes.price - self.premium),
            bid=european_side(quotes.bid),
            ask=european_side(quotes.ask),
            vol=blanked(quotes.vol + shift),
            bid_vol=None if quotes.bid_vol is None else blanked(quotes.bid_vol + shift),
            ask_vol=None if quotes.ask_vol is None else blanked(quotes.ask_vol + shift),
            last=None if quotes.last is None else blanked(quotes.last - self.premium),
        )


def strip_premiums(
    quotes: Quotes,
    maturity: Floats,
    market: Market,
    live: Bools,
    correction: Floats,
    earlier: StrippedQuotes | None,
) -> StrippedQuotes:
    """Find the European value of each live row's mid, starting from any earlier result."""
    given, by_vol = value_quotes(quotes, maturity, market), np.isnan(mid_price(quotes))
    if quotes.bid_vol is not None and quotes.ask_vol is not None:
        by_vol |= (quotes.bid_vol > 0) & (quotes.ask_vol >= quotes.bid_vol)
    pricer, rounding = LatticePricer(given, market, live), _PRICE_ROUNDING * market.spot
    pays_early = pricer.exercise_value > given.intrinsic + rounding
    lowest = np.fmin(given.price, quotes.bid)
    at_exercise_value = pays_early & ~by_vol & (lowest <= pricer.exercise_value + rounding)
    # A row with no vol even as a European is out of bounds, and is dropped as such.
    usable = pricer.may_exercise & ~at_exercise_value & (given.vol > 0)
    vol, ratio, price = given.vol.copy(), np.ones(len(live)), given.price.copy()

    rows = np.flatnonzero(usable & by_vol)
    premium = pricer.premium(rows, vol[rows])
    price[rows] += premium
    ratio[rows] = pricer.vega_ratio(rows, vol[rows], premium)

    rows = np.flatnonzero(usable & (~by_vol | (correction != 0)))
    ratio[rows] = np.nan
    if earlier is not None:
        known = rows[earlier.rows[rows]]
        vol[known] = earlier.vol[known]
    target = (price - correction)[rows]
    vol[rows], ratio[rows] = pricer.implied_vol(rows, target, vol[rows], ratio[rows])

    at_exercise_value |= usable & (ratio < _MIN_VEGA_RATIO) & (pricer.exercise_value > 0)
    usable &= ~at_exercise_value
    ratio = np.where(usable, np.maximum(ratio, _MIN_VEGA_RATIO), 1.0)
    rows, premium = np.flatnonzero(usable), np.zeros(len(live))
    premium[rows] = price[rows] - pricer.european(rows, vol[rows])
    return StrippedQuotes(
        given, pricer, usable, at_exercise_value, by_vol, correction, vol, ratio, price, premium
    )
