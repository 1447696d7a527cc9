"""The forwards against the spot, against each other, and against what rates can be."""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.cleaning.forwards import PARITY, ResolvedMarket
from otlsv_cli.cleaning.parity import doubt_rate, find_pairs, implausible_rate
from otlsv_cli.cleaning.values import ContradictionError
from otlsv_cli.market.curves import PartialMarket
from otlsv_cli.market.quotes import Quotes

# In log forward, or that a year. Volatility futures and gas come nearest to these.
_IMPOSSIBLE_GAP, _IMPOSSIBLE_CARRY = np.log(3), 1.0
_JUMP, _WILD_CARRY = 0.05, 0.4
_MATERIAL = 0.02
_LOWEST_RATE, _HIGHEST_RATE = -0.05, 0.25
_OTHER_FORWARD = 0.005


def check_carry(
    quotes: Quotes, maturity: Floats, given: PartialMarket, resolved: ResolvedMarket
) -> list[str]:
    stated = _stated_forwards(quotes, maturity)
    own = {t: f for t, f in (resolved.parity_forwards | stated).items() if f > 0}
    time = np.array(sorted(own))
    paid = resolved.market.cash.gone_by(time, resolved.market.growth)
    level = np.log(np.array([own[t] for t in time.tolist()]) + paid)
    warnings = _config_against_file(quotes, given, resolved, stated)
    if not own:
        return warnings
    _check_spot(quotes, given, resolved.market.spot, time, level)
    if given.rate and given.dividend:  # then parity is held against those
        return warnings
    gross = " These forwards have market.cash_dividends added back." if paid.any() else ""
    warnings += [warning + gross for warning in _steps(quotes, time, level)]
    if given.rate or quotes.rate is not None:
        return warnings
    return warnings + _rate(quotes, maturity, resolved, time[-1])


def _stated_forwards(quotes: Quotes, maturity: Floats) -> dict[float, float]:
    if (forward := quotes.forward) is None:
        return {}
    known = np.isfinite(forward + maturity)
    times = np.unique(maturity[known]).tolist()
    return {time: float(np.median(forward[known & (maturity == time)])) for time in times}


def _check_spot(
    quotes: Quotes, given: PartialMarket, spot: float, time: Floats, level: Floats
) -> None:
    gaps = np.abs(level - np.log(spot)) - _IMPOSSIBLE_CARRY * time
    if (given.spot or quotes.spot) and np.median(gaps[:3]) > _IMPOSSIBLE_GAP:
        raise ContradictionError(
            f"{quotes.source}: the spot from {'the config' if given.spot else 'the file'} is "
            f"{spot:.7g}, but the quotes have a forward of {np.exp(level[0]):.7g} at "
            f"{time[0]:.4g} years, and no carry joins the two. Set market.spot to the spot in the "
            "unit of the strikes, or check quotes.strike_unit."
        )


def _config_against_file(
    quotes: Quotes, given: PartialMarket, resolved: ResolvedMarket, stated: dict[float, float]
) -> list[str]:
    """Parity is the better judge of the config, so this speaks only where there is none."""
    if resolved.parity_forwards:
        return []
    gaps = {t: abs(np.log(float(resolved.market.forward(t)) / f)) for t, f in stated.items()}
    if gaps and np.median(list(gaps.values())) > _OTHER_FORWARD:
        time = max(gaps, key=gaps.__getitem__)
        return [
            f"{quotes.source}: at {time:.4g} years the config gives a forward of "
            f"{resolved.market.forward(time):.7g}, which is used, and the file {stated[time]:.7g}. "
            "Check market.spot, market.rate and market.dividend, or leave the curves out."
        ]
    if not stated and given.spot and quotes.spot and abs(given.spot / quotes.spot - 1) > _MATERIAL:
        return [
            f"{quotes.source}: its spot is {quotes.spot:.7g}, but market.spot is "
            f"{given.spot:.7g}, which is used. Correct that, or leave it out."
        ]
    return []


def _steps(quotes: Quotes, time: Floats, level: Floats) -> list[str]:
    if len(time) < 2:
        return []
    steps, spans = np.diff(level), np.diff(time)
    pace = float(np.median(steps / spans))
    is_steady = len(steps) == 1 or np.mean(np.sign(steps) == np.sign(pace)) > 0.75
    if is_steady and abs(pace) > _WILD_CARRY and abs(level[-1] - level[0]) > _MATERIAL:
        return [
            f"{quotes.source}: the forwards {'rise' if pace > 0 else 'fall'} by {abs(pace):.0%} a "
            f"year, from {np.exp(level[0]):.7g} to {np.exp(level[-1]):.7g}, which rates and "
            "dividends rarely explain. Check quotes.maturity_unit and quotes.date_order, and "
            "that the rows are of one underlying and time (quotes.underlying). Stale last trades "
            "and American exercise distort forwards too; then set market.rate and market.dividend."
        ]
    excess = np.abs(steps) - _JUMP - _WILD_CARRY * spans
    if excess[i := int(np.argmax(excess))] <= 0:
        return []
    return [
        f"{quotes.source}: the forward jumps from {np.exp(level[i]):.7g} at {time[i]:.4g} years to "
        f"{np.exp(level[i + 1]):.7g} at {time[i + 1]:.4g}. Unless a large dividend falls between, "
        "these are stale or are on different underlyings, such as two futures. Keep one with "
        "quotes.underlying, or remove the others' rows. A dividend belongs in "
        "market.cash_dividends."
    ]


def _rate(quotes: Quotes, maturity: Floats, resolved: ResolvedMarket, time: float) -> list[str]:
    """Judge a rate that nobody stated."""
    if resolved.sources["discounts"] == PARITY and (
        rate := implausible_rate(find_pairs(quotes, maturity))
    ):
        return [doubt_rate(quotes, rate)]
    # One that is poorly fixed, or is a coin's carry, is told only if it is far out and matters.
    rate = float(resolved.market.rate.integral(time)) / time
    is_usual = _LOWEST_RATE <= rate <= _HIGHEST_RATE or abs(rate) * time < _MATERIAL
    return [] if is_usual else [doubt_rate(quotes, rate)]
