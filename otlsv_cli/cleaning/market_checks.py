"""Checks of the spot, forwards and rates: against parity, each other, and what is plausible.

Each `check_` function returns its warnings, and raises where no reading of the data can be right.
"""

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.cleaning.parity import PARITY, Pairs, find_pairs, pooled_rates
from otlsv_cli.cleaning.screen import ContradictionError
from otlsv_cli.cleaning.values import median_by_maturity
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import Quotes

SPOT_TOLERANCE = 0.002  # relative: a spot is seldom taken at the same moment as its options

# Each pair is a change in the log forward, and a further change a year. Volatility futures and
# natural gas come nearest to them.
_IMPOSSIBLE_JUMP, _IMPOSSIBLE_CARRY = np.log(3), 1.0
_SUSPECT_JUMP, _SUSPECT_CARRY = 0.05, 0.4
MATERIAL_CHANGE = 0.02  # relative, in a spot, a forward or a discount factor
_FORWARD_TOLERANCE = 0.005  # relative, between the config's forwards and the file's

_MIN_RATE, _MAX_RATE = -0.015, 0.25  # policy rates have not been below -0.75%
_MIN_IMPRECISE_RATE = -0.05  # for a rate with no standard error, or with a large one
_MAX_HIDDEN_RATE = 0.15  # the most interest that early exercise is taken to hide from parity
_RATE_STANDARD_ERRORS = 2.0  # by which parity's rate must lie outside that range
_NEGLIGIBLE_DISCOUNT_ERROR = 5e-4
_BAD_RATE_CAUSES = (
    "The usual causes are stale prices, such as last trades, and American exercise "
    "(quotes.exercise); or else check quotes.maturity_unit, market.valuation_date and "
    "quotes.price_scale."
)


def check_given_forwards(
    quotes: Quotes,
    market: Market,
    source: str,
    smiles: list[Pairs],
    parity: dict[float, tuple[float, float]],
) -> list[str]:
    """Compare the market's forwards with `parity`: a forward and its uncertainty, by maturity."""
    gaps = {
        time: abs(float(market.forward(time)) - forward) / uncertainty
        for time, (forward, uncertainty) in parity.items()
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
        f"disagrees with {_parity_name(smiles)}: at {worst:.4g} years it is "
        f"{market.forward(worst):.7g} against {parity[worst][0]:.7g}. {cure}."
    ]


def check_given_rate(
    quotes: Quotes, rate: Curve, smiles: list[Pairs], is_from_config: bool
) -> list[str]:
    """Compare a rate from the config or the file with the one that parity implies."""
    times = [p.maturity for p in smiles if p.rules_out(float(np.exp(-rate.integral(p.maturity))))]
    if not times or (pooled := pooled_rates(smiles)) is None:
        return []
    time = times[-1]
    given, implied = rate.integral(time) / time, pooled[0].integral(time) / time
    key = "market.rate" if is_from_config else "quotes.rate_unit, or set market.rate"
    if _MIN_RATE <= implied <= _MAX_RATE:
        advice = f"Check {key}{', or leave it out' if is_from_config else ''}."
    elif _MIN_RATE <= given <= _MAX_RATE:
        advice = "Parity's rate is implausible, so keep the given one if you are sure of it. "
        advice += _BAD_RATE_CAUSES
    else:
        advice = f"Check {key}. {_BAD_RATE_CAUSES}"
    return [
        f"{quotes.source}: at {len(times)} of {len(smiles)} maturities the given rate disagrees "
        f"with {_parity_name(smiles)}: at {time:.4g} years it is {given:.4f} against "
        f"{implied:.4f}. {advice}"
    ]


def check_spot(
    quotes: Quotes, spot: float, implied: float, first_maturity: float, allowed_carry: float
) -> list[str]:
    """Compare the spot with the one that the first forwards imply."""
    gap = np.log(implied / spot)
    if abs(gap) <= SPOT_TOLERANCE + allowed_carry * first_maturity:
        return []
    return [
        f"{quotes.source}: the first forwards point to a spot of {implied:.7g}, not {spot:.7g}. "
        f"The forwards are kept, and the gap is treated as carry of {gap / first_maturity:+.0%} a "
        f"year up to the first maturity. Unless "
        f"{'rates explain' if gap > 0 else 'a dividend explains'} that, the spot is stale: set "
        "market.spot in the config."
        + (" A dividend belongs in market.cash_dividends." if gap < 0 else "")
    ]


def check_carry(
    quotes: Quotes,
    maturity: Floats,
    given: PartialMarket,
    market: Market,
    parity_forwards: dict[float, float],
    discount_source: str,
) -> list[str]:
    """Check that a plausible carry links the spot and the forwards that the quotes give."""
    stated = median_by_maturity(quotes.forward, maturity)
    # Where there are pairs, the config has already been compared with parity, which is stricter.
    warnings = [] if parity_forwards else _check_config_against_file(quotes, given, market, stated)
    forwards = {time: value for time, value in (parity_forwards | stated).items() if value > 0}
    if not forwards:
        return warnings
    time, forward = np.array(sorted(forwards.items())).T
    paid = market.cash.gone_by(time, market.growth)
    log_forward = np.log(forward + paid)
    gaps = np.abs(log_forward - np.log(market.spot)) - _IMPOSSIBLE_CARRY * time
    if (given.spot or quotes.spot) and np.median(gaps[:3]) > _IMPOSSIBLE_JUMP:
        raise ContradictionError(
            f"{quotes.source}: the spot from {'the config' if given.spot else 'the file'} is "
            f"{market.spot:.7g}, but the quotes have a forward of {np.exp(log_forward[0]):.7g} at "
            f"{time[0]:.4g} years, and no carry joins the two. Set market.spot to the spot in the "
            "unit of the strikes, or check quotes.strike_unit."
        )
    if given.rate and given.dividend:  # the quotes' forwards are then not used
        return warnings
    note = " These forwards have market.cash_dividends added back." if paid.any() else ""
    warnings += [warning + note for warning in _check_forward_curve(quotes, time, log_forward)]
    has_rate = bool(given.rate) or quotes.rate is not None
    is_implied = not given.dividend and quotes.dividend is None and not warnings
    bad_yield = []
    if is_implied and (has_rate or discount_source == PARITY):
        bad_yield = _check_implied_yield(quotes, given, market, time[-1])
    if has_rate:
        return warnings + bad_yield
    smiles = find_pairs(quotes, maturity) if discount_source == PARITY else []
    return warnings + (_check_implied_rate(quotes, smiles, market.rate, time[-1]) or bad_yield)


def forward_gap(
    quotes: Quotes, maturity: Floats, market: Market, parity_forwards: dict[float, float]
) -> float | None:
    """Return the market's forward over the file's own, less 1, where the two differ most.

    A file with only a spot is compared by that.
    """
    own = parity_forwards | median_by_maturity(quotes.forward, maturity)
    gaps = [float(market.forward(time)) / value - 1 for time, value in own.items() if value > 0]
    return max(gaps, key=abs, default=quotes.spot and market.spot / quotes.spot - 1)


def _check_config_against_file(
    quotes: Quotes, given: PartialMarket, market: Market, stated: dict[float, float]
) -> list[str]:
    gaps = {time: abs(np.log(float(market.forward(time)) / own)) for time, own in stated.items()}
    sizes = list(gaps.values())
    if sizes and (np.median(sizes) > _FORWARD_TOLERANCE or max(sizes) > MATERIAL_CHANGE):
        time = max(gaps, key=gaps.__getitem__)
        return [
            f"{quotes.source}: at {time:.4g} years the config gives a forward of "
            f"{market.forward(time):.7g}, which is used, and the file {stated[time]:.7g}. "
            "Check market.spot, market.rate and market.dividend, or leave the curves out."
        ]
    spot = given.spot
    if not stated and spot and quotes.spot and abs(spot / quotes.spot - 1) > MATERIAL_CHANGE:
        return [
            f"{quotes.source}: its spot is {quotes.spot:.7g}, but market.spot is {spot:.7g}, "
            "which is used. Correct that, or leave it out."
        ]
    return []


def _check_forward_curve(quotes: Quotes, time: Floats, log_forward: Floats) -> list[str]:
    """Warn of forwards that rise or fall too fast throughout, or that jump."""
    if len(time) < 2:
        return []
    steps, spans, forward = np.diff(log_forward), np.diff(time), np.exp(log_forward)
    carry = float(np.median(steps / spans))
    is_steady = len(steps) == 1 or np.mean(np.sign(steps) == np.sign(carry)) > 0.75
    if is_steady and abs(carry) > _SUSPECT_CARRY and abs(steps.sum()) > MATERIAL_CHANGE:
        return [
            f"{quotes.source}: the forwards {'rise' if carry > 0 else 'fall'} by {abs(carry):.0%} "
            f"a year, from {forward[0]:.7g} to {forward[-1]:.7g}, which rates and dividends rarely "
            "explain. Check quotes.maturity_unit and quotes.date_order, and that the rows are of "
            "one underlying and time (quotes.underlying). Stale last trades and American exercise "
            "distort forwards too; then set market.rate and market.dividend."
        ]
    excess = np.abs(steps) - _SUSPECT_JUMP - _SUSPECT_CARRY * spans
    if excess[i := int(np.argmax(excess))] <= 0:
        return []
    return [
        f"{quotes.source}: the forward jumps from {forward[i]:.7g} at {time[i]:.4g} years to "
        f"{forward[i + 1]:.7g} at {time[i + 1]:.4g}. Unless a large dividend falls between, these "
        "are stale or are on different underlyings, such as two futures. Keep one with "
        "quotes.underlying, or remove the others' rows. A dividend belongs in "
        "market.cash_dividends."
    ]


def _check_implied_rate(quotes: Quotes, smiles: list[Pairs], used: Curve, time: float) -> list[str]:
    """Warn of an implausible rate that nobody gave. `smiles` are the pairs that it came from."""
    rate = _clearly_implausible_rate(smiles)
    if rate is None:
        # An imprecise rate, or a coin's carry, is reported only if it is far out and it matters.
        rate = float(used.integral(time)) / time
        if _MIN_IMPRECISE_RATE <= rate <= _MAX_RATE or abs(rate) * time < MATERIAL_CHANGE:
            return []
    return [
        f"{quotes.source}: the quotes imply an interest rate of {100 * rate:.3g}% a year, which "
        f"{'no currency has' if rate < 0 else 'few currencies have'} had. It is used, and moves "
        f"the dividend yield with it. {_BAD_RATE_CAUSES} Set market.rate to the true rate."
    ]


def _check_implied_yield(
    quotes: Quotes, given: PartialMarket, market: Market, time: float
) -> list[str]:
    """Warn of an implausible dividend yield that nobody gave, if it moves the last forward."""
    paid, interest = float(market.dividend.integral(time)), float(market.rate.integral(time))
    highest = max(interest, 0.0) + _MAX_RATE * time + MATERIAL_CHANGE
    if _MIN_RATE * time - _FORWARD_TOLERANCE <= paid <= highest:
        return []
    # With no spot they may be futures, whose curve can be steeper than early exercise explains.
    if not (given.spot or quotes.spot) and abs(paid) > _MAX_HIDDEN_RATE * time:
        return []
    cause = (
        "American options that are read as European (quotes.exercise), a rate that is too low "
        "(market.rate)"
        if paid < 0
        else "a large dividend (market.cash_dividends), a stock that is hard to borrow"
    )
    return [
        f"{quotes.source}: the forwards imply a dividend yield of {paid / time:.1%} a year up to "
        f"{time:.4g} years, beside a rate of {market.rate.integral(time) / time:.2%}. It is used, "
        f"but few assets have such a yield. The usual causes are {cause} and a stale spot "
        "(market.spot)."
    ]


def _clearly_implausible_rate(smiles: list[Pairs]) -> float | None:
    """Return parity's rate at the tenor where it is furthest out of range, beyond its error."""
    if (pooled := pooled_rates(smiles)) is None:
        return None
    curve, errors = pooled
    excess = np.maximum(_MIN_RATE - curve.rates, curve.rates - _MAX_RATE)
    excess = (excess - _RATE_STANDARD_ERRORS * errors) * curve.tenors
    worst = np.argmax(excess)
    return float(curve.rates[worst]) if excess[worst] > _NEGLIGIBLE_DISCOUNT_ERROR else None


def _parity_name(smiles: list[Pairs]) -> str:
    return PARITY + (" beyond the spreads" if any(pairs.has_spreads for pairs in smiles) else "")
