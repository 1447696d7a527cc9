"""The spot and the curves: from the config, or else the quote file, or else put-call parity."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.cleaning import market_checks
from otlsv_cli.cleaning.cash_dividends import (
    ImpliedDividend,
    find_implied_dividends,
    implied_cash_paid,
    implied_dividend_warnings,
    refuse_excess_cash,
)
from otlsv_cli.cleaning.inconsistent_chains import max_forward_change
from otlsv_cli.cleaning.parity import PARITY, Pairs, find_pairs, median_slope, pooled_rates
from otlsv_cli.cleaning.screen import ContradictionError
from otlsv_cli.cleaning.values import half_spread, median_by_maturity, mid_price
from otlsv_cli.errors import InputError
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import Quotes

# For forwards from calls alone, or puts alone:
_MIN_ROWS = 5  # with fewer, one stale quote could decide
# Probabilities that the small option pays:
_MAX_PROBABILITY = 0.3  # for a row to say anything of the forward
_DEEP_PROBABILITY = 0.1  # for a row to count as deep in the money
# In at-the-money standard deviations:
_MEAN_PAYOUTS = np.array([0.1, 0.7, 4.0])  # of the small option, for a thin, usual and fat tail
_MAX_STRIKE_GAP = 1.0  # across a wider one, a stale price looks like a live one
_MIN_SLOPE_SPAN = 0.25  # over a shorter one, a slope is noise
_PRICE_TOLERANCE = 0.01  # besides the spreads


FIRST_FORWARDS = "the first forwards"  # as the source of the spot

_ZERO = Curve.flat(0.0)
_SPOT_WINDOW = 0.25  # years after the first maturity, whose forwards give a missing spot
_MIN_CARRY_SPAN = 0.04  # years; over less, a change in the forward is noise and not carry
_MAX_PARITY_RATE = 1.5  # a higher one shows a mistake in the units
# The carry a year that may lie between the spot and the first forward without a warning: where
# later forwards show the carry, where only the rate is known, and where nothing is.
_CARRY_ALLOWED_BY_FORWARDS, _CARRY_ALLOWED_BY_RATE, _CARRY_ALLOWED = 0.05, 0.2, 0.5
_MAX_ITERATIONS, _TOLERANCE = 200, 1e-13  # to solve for a yield beside cash dividends


def adjust_to_deep_quotes(market: Market, quotes: Quotes, maturity: Floats) -> tuple[Market, int]:
    """Move the assumed forwards that deep in-the-money prices rule out, and count them.

    This serves where there are no pairs for parity. Deep in the money a call is worth the forward
    less the strike, plus a small put. The slope in strike gives the probability that this put
    pays, which brackets its value and so the forward. Deep quotes are the first to go stale, so
    they count only if they continue the curve of those at the money.
    """
    times = np.unique(maturity[np.isfinite(maturity)])
    mid, half = mid_price(quotes), half_spread(quotes)
    usable = (mid > 0) & (half >= 0) & ~(quotes.bid <= 0) & (not quotes.in_coin)
    shifts = {}
    for time, assumed, discount in zip(
        times, market.forward(times), market.discount(times), strict=True
    ):
        for is_call, sign in ((True, 1.0), (False, -1.0)):
            rows = usable & (maturity == time) & (quotes.is_call == is_call)
            prices = mid[rows] / discount, half[rows] / discount
            if forward := _one_sided_forward(quotes.strike[rows], *prices, sign, assumed, time):
                shifts[time] = np.log(forward / assumed)
                break
    if not (moved := int(np.count_nonzero(list(shifts.values())))):
        return market, 0
    shift = np.interp(times, [0.0, *shifts], [0.0, *shifts.values()])
    wanted = market.forward(times) * np.exp(shift)
    for _ in range(_MAX_ITERATIONS):
        market = replace(market, dividend=market.dividend.plus(Curve(times, shift / times), -1.0))
        paid = market.cash.gone_by(times, market.growth)
        shift = np.log((wanted + paid) / (market.spot * market.growth(times)))
        if np.abs(shift).max() < _TOLERANCE:
            break
    return market, moved


def _one_sided_forward(
    strike: Floats, price: Floats, half: Floats, sign: float, assumed: float, years: float
) -> float | None:
    """Return `assumed` if the quotes allow it, a better forward if not, None if they say nothing.

    The rows are one maturity's calls (`sign` 1) or puts (-1), with undiscounted prices and
    half-spreads. With x = sign * strike, puts are treated like calls.
    """
    order = np.unique(sign * strike, return_index=True)[1]
    order = order[np.abs(np.log(strike[order] / assumed)) < 3 * max_forward_change(years)]
    if len(order) < _MIN_ROWS:
        return None
    order = order[_live_rows(sign * strike[order], price[order], half[order])]
    x, price, half = sign * strike[order], price[order], half[order]
    in_the_money = np.count_nonzero(x < sign * assumed)
    if in_the_money < _MIN_ROWS:
        return None
    deep = slice(min(max(_MIN_ROWS, in_the_money // 4), 40))
    probability = 1 + median_slope(x[deep], price[deep])
    if abs(probability) > _MAX_PROBABILITY:
        return None
    upper_bound = np.median(x[deep] + price[deep])
    deviation = np.sqrt(2 * np.pi) * np.interp(upper_bound, x, price)
    highest, likely, lowest = upper_bound - max(probability, 0.0) * deviation * _MEAN_PAYOUTS
    allowance = np.median(half[deep]) + 1e-4 * assumed
    if lowest - allowance <= sign * assumed <= highest + allowance:
        return assumed
    forward = float(sign * likely)
    is_possible = forward > 0 and abs(np.log(forward / assumed)) < max_forward_change(years)
    return forward if is_possible else None


def _live_rows(x: Floats, price: Floats, half: Floats) -> Ints:
    """Return the rows out of the money, and those in the money that continue their curve.

    `x` rises. Going deeper into the money, x + price falls towards the forward, ever more slowly.
    """
    atm = int(np.argmin(price + x / 2))  # where the probability of exercise is a half
    deviation, total = np.sqrt(2 * np.pi) * price[atm], x + price
    if atm == len(x) - 1 and total[-1] - total[-2] < _DEEP_PROBABILITY * (x[-1] - x[-2]):
        return np.empty(0, np.int64)  # all are deep, so nothing shows that they are live
    live, misses = list(range(len(x) - 1, atm - 1, -1)), 0
    for i in range(atm - 1, -1, -1):
        last = live[-1]
        if misses == 2 or x[last] - x[i] > _MAX_STRIKE_GAP * deviation:
            break
        far_enough = (j for j in reversed(live) if x[j] - x[last] >= _MIN_SLOPE_SPAN * deviation)
        slack, slope = half[i] + half[last] + _PRICE_TOLERANCE * deviation, 1.0
        if (back := next(far_enough, None)) is not None:
            slope = (total[back] - total[last] + slack) / (x[back] - x[last])
        if -slack <= total[last] - total[i] <= slope * (x[last] - x[i]) + slack:
            live.append(i)
            misses = 0
        else:
            misses += 1
    return np.array(live[::-1])


@dataclass(frozen=True, eq=False)
class ResolvedMarket:
    """A complete market, with where its parts came from and what is suspect about it."""

    market: Market
    sources: dict[str, str]  # of the "spot", the "forwards" and the "discounts"
    warnings: tuple[str, ...] = ()
    contradictions: tuple[str, ...] = ()  # those warnings that report a conflict, and not a gap
    parity_forwards: dict[float, float] = field(default_factory=dict)  # by maturity
    implied_dividends: tuple[ImpliedDividend, ...] = ()  # beyond any that were given
    forward_gap: float | None = None  # the largest, relative to the file's own forwards

    def with_contradictions(self, more: list[str]) -> "ResolvedMarket":
        contradictions = (*more, *self.contradictions)
        return replace(self, warnings=(*more, *self.warnings), contradictions=contradictions)


class _Forwards(NamedTuple):
    """Forwards at some of the maturities."""

    time: Floats
    value: Floats
    source: str

    def before_cash(self, market: Market) -> "_Forwards":
        """Return what the forwards would be if the market paid no cash dividends."""
        return self._replace(value=self.value + market.cash.gone_by(self.time, market.growth))


def resolve_market(given: PartialMarket, quotes: Quotes, maturity: Floats) -> ResolvedMarket:
    """Fill in whatever the config leaves out of the market, and check it against parity."""
    known = _Inputs(given, quotes, maturity)
    forwards, rate, dividend = known.forwards(), known.rate, known.dividend
    if forwards is None:
        resolved = known.without_forwards()
    elif rate and dividend and (forwards.source == PARITY or (given.rate and given.dividend)):
        resolved = known.from_curves(forwards)
    else:
        resolved = known.from_forwards(forwards)
    market, smiles = resolved.market, known.smiles
    refuse_excess_cash(quotes.source, market, known.times)

    parity = {p.maturity: p.forward(float(market.discount(p.maturity))) for p in smiles}
    conflicts = []
    if (source := resolved.sources["forwards"]) != PARITY:
        conflicts += market_checks.check_given_forwards(quotes, market, source, smiles, parity)
    if rate:
        conflicts += market_checks.check_given_rate(quotes, rate, smiles, given.rate is not None)
    implied = () if given.pays_no_cash else known.implied_dividends
    conflicts += implied_dividend_warnings(quotes.source, implied, has_cash=bool(given.cash))
    return replace(
        resolved,
        warnings=(*resolved.warnings, *conflicts),
        contradictions=(*resolved.contradictions, *conflicts),
        parity_forwards={time: forward for time, (forward, _) in parity.items()},
        implied_dividends=implied,
    )


class _Inputs:
    """What the config, the file and parity say, and the three ways to make a market of it."""

    def __init__(self, given: PartialMarket, quotes: Quotes, maturity: Floats) -> None:
        self.given, self.quotes, self.maturity = given, quotes, maturity
        self.times = np.unique(maturity[np.isfinite(maturity)])
        self.smiles = find_pairs(quotes, maturity)
        self.spot = given.spot or quotes.spot
        self.rate = given.rate or _column_curve(quotes.rate, maturity)
        self.dividend = given.dividend or _column_curve(quotes.dividend, maturity)
        self.discounts = self.rate or _parity_rates(quotes, self.smiles)
        # Those curves, with 0 for a missing one. Its spot is only a placeholder.
        self.curves = Market(1.0, self.discounts or _ZERO, self.dividend or _ZERO, given.cash)
        self.implied_dividends: tuple[ImpliedDividend, ...] = ()
        if self.discounts:
            self.implied_dividends = find_implied_dividends(
                self.smiles, self.curves, self.spot, quotes.american, knows_rate=bool(self.rate)
            )
        rate_source = "the config" if given.rate else "the file" if self.rate else PARITY
        has_curves = given.rate and given.dividend
        self.sources = {
            "spot": "the config" if given.spot else "the file" if self.spot else FIRST_FORWARDS,
            "forwards": "the config's curves" if has_curves else "the given curves",
            "discounts": rate_source if self.discounts else "an assumed rate of 0",
        }

    def forwards(self) -> _Forwards | None:
        """Return the file's forwards, unless the config overrides them, or else parity's."""
        found, source = median_by_maturity(self.quotes.forward, self.maturity), "the file"
        if not found or (self.given.rate and self.given.dividend and self.spot):
            discount = self.curves.discount
            each = {p.maturity: p.forward(float(discount(p.maturity)))[0] for p in self.smiles}
            found, source = {time: value for time, value in each.items() if value > 0}, PARITY
        if not found:
            return None
        return _Forwards(np.array(list(found)), np.array(list(found.values())), source)

    def without_forwards(self) -> ResolvedMarket:
        """Grow the spot along the curves, and assume 0 for a curve that is missing."""
        quotes = self.quotes
        if self.spot is None:
            raise InputError(
                f"{quotes.source}: the file gives no spot or forward, and has no call and put "
                "prices at one strike to imply them. Set market.spot in the config."
                + quotes.unread_advice
            )
        market = replace(self.curves, spot=self.spot)
        if self.rate and self.dividend:
            return ResolvedMarket(market, self.sources)
        refuse_excess_cash(quotes.source, market, self.times)
        market, moved = adjust_to_deep_quotes(market, quotes, self.maturity)
        curves = {"market.rate": self.rate, "market.dividend": self.dividend}
        keys = " and ".join(key for key, curve in curves.items() if curve is None)
        exception = f", except at {moved} maturities whose deep in-the-money prices rule that out"
        warning = (
            f"{quotes.source}: nothing in the file fixes the forwards, so 0 is assumed for {keys}"
            f"{exception if moved else ''}. Set {keys} in the config.{quotes.unread_advice}"
        )
        source = "deep in-the-money prices" if moved else "an assumption"
        return ResolvedMarket(market, self.sources | {"forwards": source}, (warning,))

    def from_curves(self, forwards: _Forwards) -> ResolvedMarket:
        """Keep both curves, and use the forwards only if the spot is missing."""
        curves, time = self.curves, forwards.time
        paid = implied_cash_paid(self.implied_dividends, curves, time)
        spots = (forwards.before_cash(curves).value + paid) / curves.growth(time)
        spot = self.spot or float(np.median(spots[time <= time[0] + _SPOT_WINDOW]))
        return ResolvedMarket(replace(curves, spot=spot), self.sources)

    def from_forwards(self, forwards: _Forwards) -> ResolvedMarket:
        """Keep the forwards and one curve, and solve for the other curve."""
        quotes, cash, dividend = self.quotes, self.given.cash, self.dividend
        if quotes.in_coin and not (self.rate or dividend):
            dividend = _ZERO  # a premium in coin is worth that many coins today
        guess = Market(1.0, self.discounts or dividend or _ZERO, dividend or _ZERO, cash)
        if self.spot:
            refuse_excess_cash(quotes.source, replace(guess, spot=self.spot), self.times)
        spot, implied_spot, carry = self._spot_and_carry(forwards, guess)
        sources, warnings = self.sources | {"forwards": forwards.source}, []
        if dividend and (self.given.dividend or not self.rate):
            market = Market(spot, dividend.plus(carry), dividend, cash)
            sources["discounts"] = "the forwards and the dividend"
        else:
            market = Market(spot, self.curves.rate, self.curves.rate.plus(carry, -1.0), cash)
            if self.discounts is None:
                warnings.append(
                    f"{quotes.source}: nothing fixes the discount factors, so the rate is taken "
                    f"as 0. Set market.rate in the config.{quotes.unread_advice}"
                )
        allowed = self._allowed_carry(forwards)
        stale = market_checks.check_spot(quotes, spot, implied_spot, forwards.time[0], allowed)
        return ResolvedMarket(market, sources, (*warnings, *stale), tuple(stale))

    def _spot_and_carry(self, forwards: _Forwards, guess: Market) -> tuple[float, float, Curve]:
        """Return the spot, the spot that the first forwards imply, and the carry beside any cash.

        Cash dividends grow at the carry that is being sought, hence the iteration.
        """
        paid = implied_cash_paid(self.implied_dividends, self.curves, forwards.time)
        gross = forwards.before_cash(guess)
        for _ in range(_MAX_ITERATIONS):
            # An implied dividend before the first forward is left in: a stale spot looks the same.
            implied = _extrapolate_spot(gross.time, gross.value + paid - paid[0], guess)
            spot = self.spot or implied
            carry = _carry(gross, spot, implied if len(gross.time) > 1 else spot, self.times)
            previous, gross = gross, forwards.before_cash(Market(spot, carry, _ZERO, guess.cash))
            if np.allclose(gross.value, previous.value, rtol=_TOLERANCE, atol=0):
                return spot, implied, carry
        raise InputError(
            f"market.cash_dividends: they come to {guess.cash.amount.sum():.7g}, and no yield "
            f"reconciles that with a forward of {forwards.value[-1]:.7g}. Give each amount for one "
            "share, in the unit of the strikes."
        )

    def _allowed_carry(self, forwards: _Forwards) -> float:
        if np.ptp(forwards.time) >= _MIN_CARRY_SPAN:
            return _CARRY_ALLOWED_BY_FORWARDS
        knows_rate = self.discounts and forwards.source == PARITY and not self.quotes.in_coin
        return _CARRY_ALLOWED_BY_RATE if knows_rate else _CARRY_ALLOWED


def _column_curve(column: Floats | None, maturity: Floats) -> Curve | None:
    rates = median_by_maturity(column, maturity)
    return Curve(np.array(list(rates)), np.array(list(rates.values()))) if rates else None


def _parity_rates(quotes: Quotes, smiles: list[Pairs]) -> Curve | None:
    if (pooled := pooled_rates(smiles)) is None:
        return None
    curve, _ = pooled
    if abs(typical := np.median(curve.rates)) > _MAX_PARITY_RATE:
        raise ContradictionError(
            f"{quotes.source}: put-call parity implies an interest rate of {typical:.0%} a year. "
            "Check that strikes and prices are in one unit (quotes.price_scale) and that the "
            "maturities were understood (quotes.maturity_unit), or set market.rate in the config."
        )
    return curve


def _extrapolate_spot(time: Floats, forward: Floats, guess: Market) -> float:
    """Take the first forward back to today, at the carry of those after it, or else of `guess`."""
    count = max(2, np.count_nonzero(time <= time[0] + _SPOT_WINDOW))
    time, forward = time[:count], forward[:count]
    if np.ptp(time) < _MIN_CARRY_SPAN:
        return float(forward[0] / guess.growth(time[0]))
    return float(forward[0] * np.exp(-median_slope(time, np.log(forward)) * time[0]))


def _carry(forwards: _Forwards, spot: float, implied_spot: float, times: Floats) -> Curve:
    """Return the rate of growth from the spot to the forward at each of these times.

    Times before or after the known forwards grow from `implied_spot`, so that the error of a stale
    spot is not taken for carry and compounded.
    """
    last = forwards.time[-1]
    growth = np.log(forwards.value / implied_spot)
    last_rate = growth[-1] / last if last >= _MIN_CARRY_SPAN else 0.0
    at_times = np.interp(times, np.r_[0.0, forwards.time], np.r_[0.0, growth])
    at_times += last_rate * np.maximum(times - last, 0.0)
    return Curve(times, (at_times + np.log(implied_spot / spot)) / times)
