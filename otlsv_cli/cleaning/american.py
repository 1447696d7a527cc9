"""Turning American quotes into European ones, together with the market that they imply.

The early-exercise premiums depend on the forwards and rates, and put-call parity gives those only
once the premiums are out. So the two are found in turn, until they agree. The premiums come from a
constant-vol lattice, plus any correction that a calibrated model has given.
"""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.american_premiums import StrippedQuotes, strip_premiums
from otlsv_cli.cleaning.forwards import FIRST_FORWARDS, ResolvedMarket, resolve_market
from otlsv_cli.cleaning.parity import PARITY
from otlsv_cli.cleaning.screen import Screen
from otlsv_cli.cleaning.values import QuoteValues, half_spread, mid_price, pair_puts_with_calls
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import MIN_TIME_VALUE, Quotes

# Relative errors of a premium:
ONE_FACTOR_ERROR = 0.3  # from the constant-vol lattice, against a model with a smile
_CORRECTED_ERROR = 0.02  # once a calibrated model has corrected it

_DEFAULT_HALF_SPREAD = 5e-5  # of the spot, for a price that has no bid and ask
_INITIAL_RATE = Curve.flat(0.03)  # parity's rate from the American prices can be far off
_MAX_PASSES = 30
_FREE_PASSES = 5  # after these a row at its exercise value stays out, so that it cannot cycle
_TOLERANCE, _WARNING_TOLERANCE = 4e-5, 3e-4  # of a pass's change in a log forward
_DISCOUNT_TOLERANCE_FACTOR = 5.0  # an error in a discount factor matters that much less
_MIN_TIME_VALUE_SHARE = 0.01  # that a correction leaves, so that the quote still has a vol


@dataclass(frozen=True, eq=False)
class EarlyExercise:
    """How American quotes became European. Arrays have a row for every quote read."""

    quotes: Quotes  # as given
    market: Market
    stripped: StrippedQuotes
    in_parity: Bools  # the rows whose put-call parity sets the market
    # From a calibrated model, and 0 until there is one:
    correction: Floats  # its premium less the lattice's at its vol, as the targets now have it
    error: Floats  # of that correction, in currency
    last_change: Floats  # of that correction, when it was last measured
    measured: Bools  # the rows on which the correction was measured
    model_premium: Floats
    xi: float | None = None  # that model's vol of vol
    warnings: tuple[str, ...] = ()  # those that `prepare_quotes` gave

    def in_vol(self, amount: Floats, values: QuoteValues, rows: Bools) -> Floats:
        """Return what an error of this much in each premium does to the vols of these rows."""
        vega = black.vega(values.k[rows], values.maturity[rows], values.vol[rows])
        scale = (values.scale * self.stripped.vega_ratio)[rows]
        return np.asarray(amount[rows] / (np.fmax(vega, MIN_TIME_VALUE) * scale))


def remove_premiums(
    screen: Screen,
    quotes: Quotes,
    maturity: Floats,
    given: PartialMarket,
    earlier: EarlyExercise | None,
) -> tuple[Quotes, ResolvedMarket, EarlyExercise]:
    """Return European quotes and their market, and drop the rows at their exercise value.

    `earlier` holds the corrections from a calibration to the same quotes.
    """
    if quotes.in_coin:
        raise InputError(
            f"{quotes.source}: premiums in coin are those of European options. "
            "Remove quotes.exercise, or check quotes.premium."
        )
    zeros, no_rows = np.zeros(len(quotes)), np.zeros(len(quotes), bool)
    correction, measured = (earlier.correction, earlier.measured) if earlier else (zeros, no_rows)
    stripped = earlier.stripped if earlier else None
    market = earlier.market if earlier else _initial_market(given, quotes, maturity)
    live, times = screen.kept & np.isfinite(maturity), np.unique(maturity[np.isfinite(maturity)])
    for count in range(_MAX_PASSES):
        previous = stripped
        stripped = strip_premiums(quotes, maturity, market, live, correction, previous)
        if previous and (earlier or count >= _FREE_PASSES):
            out = stripped.at_exercise_value | previous.at_exercise_value
            stripped = replace(stripped, at_exercise_value=out, rows=stripped.rows & ~out)
        for_parity = _quotes_for_parity(quotes, stripped, live, measured, market.spot)
        resolved = resolve_market(given, for_parity, maturity)
        change, market = _largest_change(market, resolved.market, times), resolved.market
        if change <= (_TOLERANCE if count < 2 * _FREE_PASSES else _WARNING_TOLERANCE / 2):
            break
    assert stripped is not None  # the loop has run
    if change > _WARNING_TOLERANCE:
        resolved = resolved.with_contradictions([_no_convergence_warning(quotes, change)])
    _drop_at_exercise_value(screen, stripped)
    in_parity = no_rows.copy()
    if {PARITY, FIRST_FORWARDS} & set(resolved.sources.values()):
        pairs = pair_puts_with_calls(for_parity, maturity, for_parity.bid > 0)
        in_parity[np.concatenate(pairs)] = True
    start = earlier or EarlyExercise(
        quotes, market, stripped, in_parity, zeros, zeros, zeros, no_rows, zeros
    )
    exercise = replace(start, market=market, stripped=stripped, in_parity=in_parity)
    return stripped.european_quotes(quotes), resolved, exercise


def restate(
    values: QuoteValues, kept: Bools, old: EarlyExercise, new: EarlyExercise
) -> QuoteValues:
    """Return the European values of the kept rows under the new corrections, in the same market."""
    shift = np.where(kept, (old.correction - new.correction) / old.stripped.vega_ratio, 0.0)
    rows = np.flatnonzero(shift)
    k, maturity = values.k[rows], values.maturity[rows]

    def shifted(vols: Floats) -> Floats:
        before = black.otm_price(k, maturity, vols[rows])
        after = np.maximum(before + (shift / values.scale)[rows], _MIN_TIME_VALUE_SHARE * before)
        found = vols.copy()
        found[rows] = black.implied_vol(after, k, maturity)
        return np.where(np.isnan(found), vols, found)

    vol = shifted(values.vol)
    low, high = np.minimum(shifted(values.low), vol), np.maximum(shifted(values.high), vol)
    return replace(values, price=values.price + shift, vol=vol, low=low, high=high)


def _initial_market(given: PartialMarket, quotes: Quotes, maturity: Floats) -> Market:
    if given.rate is None and quotes.rate is None:
        given = replace(given, rate=_INITIAL_RATE, dividend=None)
    return resolve_market(given, quotes, maturity).market


def _quotes_for_parity(
    quotes: Quotes, stripped: StrippedQuotes, live: Bools, measured: Bools, spot: float
) -> Quotes:
    """Return European mids, with spreads that include the error of their premiums.

    So the pairs near the money, whose premiums are small, count for most.
    """
    mid = np.where(live & ~stripped.at_exercise_value, mid_price(quotes) - stripped.premium, np.nan)
    error = np.where(measured, _CORRECTED_ERROR, ONE_FACTOR_ERROR) * np.abs(stripped.premium)
    half = (half_spread(quotes, _DEFAULT_HALF_SPREAD * spot) + error) / stripped.vega_ratio
    return replace(quotes, price=np.full(len(quotes), np.nan), bid=mid - half, ask=mid + half)


def _largest_change(old: Market, new: Market, times: Floats) -> float:
    forwards = np.log(np.append(new.forward(times) / old.forward(times), new.spot / old.spot))
    discounts = np.log(new.discount(times) / old.discount(times)) / _DISCOUNT_TOLERANCE_FACTOR
    return float(np.abs(np.append(forwards, discounts)).max())


def _no_convergence_warning(quotes: Quotes, change: float) -> str:
    return (
        f"{quotes.source}: the early-exercise premiums and the curves from put-call parity do not "
        f"settle: after {_MAX_PASSES} passes the curves still move by {change:.2%}, and may be "
        "off by more. Set market.spot, market.rate and market.dividend, with any "
        "market.cash_dividends."
    )


def _drop_at_exercise_value(screen: Screen, stripped: StrippedQuotes) -> None:
    exercise_value = stripped.pricer.exercise_value
    highest = np.fmax(stripped.price, stripped.given.quotes.ask)
    screen.drop(
        stripped.at_exercise_value & (highest < exercise_value * (1 - 1e-3)),
        "out of bounds: the price is below its exercise value of {:.7g}",
        exercise_value,
    )
    screen.drop(
        stripped.at_exercise_value,
        "exercise value: the quote is at or near the {:.7g} that early exercise gives, so it says "
        "little or nothing of the vol",
        exercise_value,
    )
