"""The spot and curves of a calibration: the config's, or else the file's, or else parity's."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.cleaning import parity as robust
from otlsv_cli.cleaning.cash_dividends import (
    ImpliedDividend,
    find_steps,
    paid_by,
    refuse_exhaustion,
    tell_of_steps,
)
from otlsv_cli.cleaning.one_sided import forward_from_depth
from otlsv_cli.cleaning.parity import (
    Pairs,
    check_given_rate,
    find_pairs,
    parity_named,
    pooled_rates,
)
from otlsv_cli.cleaning.values import ContradictionError, premium
from otlsv_cli.errors import InputError
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import Quotes

_ZERO = Curve.flat(0.0)
PARITY = "put-call parity"
_FIRST_FORWARDS = 0.25  # years past the first maturity, over which the carry is measured
_SHORTEST_SPAN = 0.04  # years; over less, a change in the forward is noise and not carry
_STALE_SPOT = 0.002  # relative
# A year: what may lie between the spot and the first forward, given the later forwards, given only
# the rate, and given nothing.
_CARRY_BEND, _UNKNOWN_YIELD, _UNKNOWN_CARRY = 0.05, 0.2, 0.5
_MOST_ROUNDS, _SETTLED = 200, 1e-13  # for a yield beside cash, which grows at that yield
_WILDEST_RATE = 1.5  # beyond it, parity shows a mistake in units and not a rate


@dataclass(frozen=True, eq=False)
class ResolvedMarket:
    market: Market
    sources: dict[str, str]  # where the "spot", the "forwards" and the "discounts" came from
    parity_forwards: dict[float, float]  # parity's own forward, at each maturity that has one
    warnings: tuple[str, ...]
    contradictions: tuple[str, ...] = ()  # those warnings that tell of a conflict, not of a gap
    implied_dividends: tuple[
        ImpliedDividend, ...
    ] = ()  # in parity's forwards, which the given cash does not explain

    def contradicted(self, more: list[str]) -> "ResolvedMarket":
        conflicts = (*more, *self.contradictions)
        return replace(self, warnings=(*more, *self.warnings), contradictions=conflicts)


@dataclass(frozen=True, eq=False)
class _Points:
    """Values at some of the maturities."""

    time: Floats
    value: Floats


def resolve_market(given: PartialMarket, quotes: Quotes, maturity: Floats) -> ResolvedMarket:
    """Complete the market. `maturity` has one value per smile, and NaN on the expired rows."""
    smiles = find_pairs(quotes, maturity)
    times = np.unique(maturity[np.isfinite(maturity)])
    spot = given.spot or quotes.spot
    rate = given.rate or _curve(_by_maturity(quotes.rate, maturity))
    dividend = given.dividend or _curve(_by_maturity(quotes.dividend, maturity))
    discounts = rate or _parity_rates(quotes, smiles)
    sources = {
        "spot": "the config" if given.spot else "the file" if spot else "the first forwards",
        "forwards": "the config's curves" if given.rate and given.dividend else "the given curves",
        "discounts": "the config" if given.rate else "the file" if rate else PARITY,
    }
    forwards = _by_maturity(quotes.forward, maturity)
    if given.rate and given.dividend and spot:
        forwards = None
    origin = "the file" if forwards else PARITY
    forwards = forwards or _parity_forwards(smiles, discounts or _ZERO)
    warnings, conflicts, cash = [], [], given.cash
    known = Market(1.0, discounts or _ZERO, dividend or _ZERO, cash)
    steps: tuple[ImpliedDividend, ...] = ()
    if discounts:
        steps = find_steps(smiles, known, spot, american=quotes.american, knows_rate=bool(rate))
    # The spot is carried back from what the forwards would be without those steps.
    hidden = paid_by(steps, known, forwards.time) if forwards else np.zeros(0)
    if forwards is None:
        if spot is None:
            raise InputError(
                f"{quotes.source}: the file gives no spot or forward, and has no call and put "
                "prices at one strike to imply them. Set market.spot in the config."
                + quotes.unread_advice
            )
        market = Market(spot, discounts or _ZERO, dividend or _ZERO, cash)
        refuse_exhaustion(quotes.source, market, times)
        if not (rate and dividend):
            market, moved = _deepen(market, quotes, maturity, times)
            sources["forwards"] = "deep in-the-money prices" if moved else "an assumption"
            warnings.append(_assumed(quotes, rate, dividend, moved))
    elif rate and dividend and (origin == PARITY or (given.rate and given.dividend)):
        first = forwards.time <= forwards.time[0] + _FIRST_FORWARDS
        spots = (_before_cash(forwards, known).value + hidden) / known.growth(forwards.time)
        market = Market(spot or float(np.median(spots[first])), rate, dividend, cash)
    else:
        sources["forwards"] = origin
        if quotes.in_coin and not (rate or dividend):
            dividend = _ZERO  # a coin premium is worth that many coins today
        guess = Market(1.0, discounts or dividend or _ZERO, dividend or _ZERO, cash)
        if spot:
            refuse_exhaustion(quotes.source, replace(guess, spot=spot), times)
        spot, implied, carry = _spot_and_carry(forwards, hidden, spot, guess, times)
        knows_rate = discounts is not None and origin == PARITY and not quotes.in_coin
        conflicts += _stale_spot(quotes, spot, implied, forwards, knows_rate=knows_rate)
        if given.dividend or (dividend and not rate):
            assert dividend is not None
            market = Market(spot, _plus(dividend, carry, 1.0), dividend, cash)
            discounts, sources["discounts"] = market.rate, "the forwards and the dividend"
        else:
            market = Market(spot, discounts or _ZERO, _plus(discounts or _ZERO, carry, -1.0), cash)
            if discounts is None:
                warnings.append(
                    f"{quotes.source}: nothing fixes the discount factors, so the rate is taken "
                    f"as 0. Set market.rate in the config.{quotes.unread_advice}"
                )
    refuse_exhaustion(quotes.source, market, times)
    if discounts is None:
        sources["discounts"] = "an assumed rate of 0"
    parity = {p.maturity: p.forward(float(market.discount(p.maturity))) for p in smiles}
    if sources["forwards"] != PARITY:
        conflicts += _disagreement(quotes, market, parity, sources["forwards"], smiles)
    if rate:
        conflicts += check_given_rate(quotes, rate, smiles, in_config=given.rate is not None)
    forward_of = {time: forward for time, (forward, _) in parity.items()}
    steps = () if given.pays_no_cash else steps
    conflicts += tell_of_steps(quotes.source, steps, has_cash=bool(cash))
    return ResolvedMarket(
        market, sources, forward_of, (*warnings, *conflicts), tuple(conflicts), steps
    )


def _by_maturity(column: Floats | None, maturity: Floats) -> _Points | None:
    """Return a column's median at each maturity: in a live snapshot it differs by row."""
    if column is None or not (known := np.isfinite(column + maturity)).any():
        return None
    time = np.unique(maturity[known])
    return _Points(time, np.array([np.median(column[known & (maturity == t)]) for t in time]))


def _curve(points: _Points | None) -> Curve | None:
    return Curve(points.time, points.value) if points else None


def _plus(curve: Curve, carry: Curve, sign: float) -> Curve:
    tenors = np.union1d(curve.tenors, carry.tenors)
    return Curve(tenors, (curve.integral(tenors) + sign * carry.integral(tenors)) / tenors)


def _parity_rates(quotes: Quotes, smiles: list[Pairs]) -> Curve | None:
    curve = pooled_rates(smiles)
    if curve and abs(typical := np.median(curve.rates)) > _WILDEST_RATE:
        raise ContradictionError(
            f"{quotes.source}: put-call parity implies an interest rate of {typical:.0%} a year. "
            "Check that strikes and prices are in one unit (quotes.price_scale) and that the "
            "maturities were understood (quotes.maturity_unit), or set market.rate in the config."
        )
    return curve


def _parity_forwards(smiles: list[Pairs], rate: Curve) -> _Points | None:
    time = np.array([pairs.maturity for pairs in smiles])
    value = np.array([p.forward(float(np.exp(-rate.integral(p.maturity))))[0] for p in smiles])
    return _Points(time[value > 0], value[value > 0]) if np.any(value > 0) else None


def _before_cash(forwards: _Points, market: Market) -> _Points:
    """Return what the forwards would be if no cash were paid."""
    paid = market.cash.gone_by(forwards.time, market.growth)
    return _Points(forwards.time, forwards.value + paid)


def _spot_and_carry(
    forwards: _Points, hidden: Floats, given: float | None, guess: Market, times: Floats
) -> tuple[float, float, Curve]:
    """Return the spot, the one that the first forwards point to, and the carry beside any cash."""
    gross = _before_cash(forwards, guess)
    for _ in range(_MOST_ROUNDS):
        # A step before the first forward is left in, since a stale spot looks the same.
        implied = _extrapolate_spot(_Points(gross.time, gross.value + hidden - hidden[0]), guess)
        spot = given or implied
        carry = _carry(gross, spot, implied if len(gross.time) > 1 else spot, times)
        earlier, gross = gross, _before_cash(forwards, Market(spot, carry, _ZERO, guess.cash))
        if np.allclose(gross.value, earlier.value, rtol=_SETTLED, atol=0):
            return spot, implied, carry
    raise InputError(
        f"market.cash_dividends: they come to {guess.cash.amount.sum():.7g}, and no yield joins "
        f"that to a forward of {forwards.value[-1]:.7g}. Give each amount for one share, in the "
        "unit of the strikes."
    )


def _extrapolate_spot(forwards: _Points, guess: Market) -> float:
    """Carry the first forward back to today, at the pace of those after it or else of `guess`."""
    count = max(2, np.count_nonzero(forwards.time <= forwards.time[0] + _FIRST_FORWARDS))
    time, value = forwards.time[:count], forwards.value[:count]
    if np.ptp(time) < _SHORTEST_SPAN:
        return float(value[0] / guess.growth(time[0]))
    return float(value[0] * np.exp(-robust.median_slope(time, np.log(value)) * time[0]))


def _carry(forwards: _Points, spot: float, anchor: float, times: Floats) -> Curve:
    """Return the growth from the spot to the forward of every maturity.

    Maturities before or after the known forwards grow from `anchor`, lest a stale spot's gap be
    taken for carry and compounded.
    """
    last = forwards.time[-1]
    growth = np.log(forwards.value / anchor)
    pace = growth[-1] / last if last >= _SHORTEST_SPAN else 0.0
    at_times = np.interp(times, np.r_[0.0, forwards.time], np.r_[0.0, growth])
    at_times += pace * np.maximum(times - last, 0.0)
    return Curve(times, (at_times + np.log(anchor / spot)) / times)


def _deepen(market: Market, quotes: Quotes, maturity: Floats, times: Floats) -> tuple[Market, int]:
    """Move assumed forwards that deep in-the-money prices rule out, and count those."""
    mid, half = premium(quotes), np.nan_to_num((quotes.ask - quotes.bid) / 2)
    live = (mid > 0) & (half >= 0) & ~(quotes.bid <= 0) & (not quotes.in_coin)
    shifts = {}
    for time, assumed, discount in zip(
        times, market.forward(times), market.discount(times), strict=True
    ):
        for is_call, sign in ((True, 1.0), (False, -1.0)):
            rows = live & (maturity == time) & (quotes.is_call == is_call)
            prices = mid[rows] / discount, half[rows] / discount
            if forward := forward_from_depth(quotes.strike[rows], *prices, sign, assumed, time):
                shifts[time] = np.log(forward / assumed)
                break
    if not (moved := int(np.count_nonzero(list(shifts.values())))):
        return market, 0
    shift = np.interp(times, [0.0, *shifts], [0.0, *shifts.values()])
    wanted = market.forward(times) * np.exp(shift)
    for _ in range(_MOST_ROUNDS):
        market = replace(market, dividend=_plus(market.dividend, Curve(times, shift / times), -1.0))
        paid = market.cash.gone_by(times, market.growth)
        shift = np.log((wanted + paid) / (market.spot * market.growth(times)))
        if np.abs(shift).max() < _SETTLED:
            break
    return market, moved


def _assumed(quotes: Quotes, rate: Curve | None, dividend: Curve | None, moved: int) -> str:
    curves = {"market.rate": rate, "market.dividend": dividend}
    keys = " and ".join(key for key, curve in curves.items() if curve is None)
    exception = f", except at {moved} maturities whose deep in-the-money prices rule that out"
    return (
        f"{quotes.source}: nothing in the file fixes the forwards, so 0 is assumed for {keys}"
        f"{exception if moved else ''}. Set {keys} in the config.{quotes.unread_advice}"
    )


def _stale_spot(
    quotes: Quotes, spot: float, implied: float, forwards: _Points, *, knows_rate: bool
) -> list[str]:
    # The further off the first forward, the more of a gap a dividend or the curve can explain.
    unknown_carry = _UNKNOWN_YIELD if knows_rate else _UNKNOWN_CARRY
    if np.ptp(forwards.time) >= _SHORTEST_SPAN:
        unknown_carry = _CARRY_BEND
    gap, time = np.log(implied / spot), forwards.time[0]
    if abs(gap) <= _STALE_SPOT + unknown_carry * time:
        return []
    return [
        f"{quotes.source}: the first forwards point to a spot of {implied:.7g}, not {spot:.7g}. "
        f"The forwards are kept, and the gap is treated as carry of {gap / time:+.0%} a year up "
        f"to the first maturity. Unless {'rates explain' if gap > 0 else 'a dividend explains'} "
        "that, the spot is stale: set market.spot in the config."
        + (" A dividend belongs in market.cash_dividends." if gap < 0 else "")
    ]


def _disagreement(
    quotes: Quotes,
    market: Market,
    parity: dict[float, tuple[float, float]],
    source: str,
    smiles: list[Pairs],
) -> list[str]:
    gaps = {
        time: abs(float(market.forward(time)) - forward) / reach
        for time, (forward, reach) in parity.items()
    }
    if not (count := sum(gap > 1 for gap in gaps.values())):
        return []
    worst = max(gaps, key=gaps.__getitem__)
    cure = (
        "Check the file's forward, rate and dividend columns, or list them under "
        "quotes.columns.ignore"
        if source == "the file"
        else "Check market.spot, market.rate and market.dividend, or leave the curves out"
    )
    if market.cash:
        cure += "; check market.cash_dividends too, which are paid beside any yield"
    if source == "the given curves":  # of which the file gave one or both
        cure += "; for the file's own, check quotes.rate_unit or use quotes.columns.ignore"
    return [
        f"{quotes.source}: at {count} of {len(parity)} maturities the forward from {source} "
        f"disagrees with {parity_named(smiles)}: at {worst:.4g} years it is "
        f"{market.forward(worst):.7g} against {parity[worst][0]:.7g}. {cure}."
    ]
