"""Premiums need the forwards and rates, and parity gives those only once the premiums are out."""

from dataclasses import dataclass, replace

import numpy as np

from otlsv_cli.arrays import Bools, Floats, Ints
from otlsv_cli.cleaning.forwards import PARITY, ResolvedMarket, resolve_market
from otlsv_cli.cleaning.one_factor import OneFactor
from otlsv_cli.cleaning.screen import Screen
from otlsv_cli.cleaning.values import QuoteValues, match_sides, premium, value_quotes
from otlsv_cli.cleaning.values import premium as mid_price
from otlsv_cli.errors import InputError
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import MIN_TIME_VALUE, Quotes

# MERGED preparing.american.stripping
# Taking the early-exercise premium out of every quote, in one market.

# An American with less of the European's vega than this is mostly its exercise value, and an
# error in its premium would count more than twice in its vol.
LEAST_SLOPE = 0.5
_ROUNDING = 1e-9  # of the spot


@dataclass(frozen=True, eq=False)
class Stripped:
    """Arrays have a row for every quote read. Only those of `rows` have a premium taken out."""

    given: QuoteValues  # the quotes read as if they were European
    pricer: OneFactor
    rows: Bools
    mute: Bools  # at or near their exercise value, or below it
    by_vol: Bools  # valued by a vol, and not by a price
    correction: Floats  # what the calibrated model is taken to add to the one-factor premium
    vol: Floats  # of the European
    vega_ratio: Floats  # the American's vega over the European's
    price: Floats  # American: as given, or else the one-factor price at the given vol
    premium: Floats  # that price less the European's

    def american_sides(self) -> tuple[Floats, Floats]:
        """Return the bids and asks, with those that were given as vols priced as Americans."""
        given, quotes = self.given, self.given.quotes
        rows = np.flatnonzero(self.rows & self.by_vol & given.has_spread)
        bid, ask = quotes.bid.copy(), quotes.ask.copy()
        bid[rows] += self.pricer.premium(rows, given.low[rows])
        ask[rows] += self.pricer.premium(rows, given.high[rows])
        return bid, ask


def strip(
    quotes: Quotes,
    maturity: Floats,
    market: Market,
    live: Bools,
    gap: Floats,
    earlier: Stripped | None,
) -> Stripped:
    """Find the European value of each live row's mid, starting from any earlier result."""
    given = value_quotes(quotes, maturity, market)
    pricer = OneFactor(given, market, live)
    by_vol = np.isnan(mid_price(quotes))
    if quotes.bid_vol is not None and quotes.ask_vol is not None:
        by_vol |= (quotes.bid_vol > 0) & (quotes.ask_vol >= quotes.bid_vol)
    floor = pricer.exercise_value + _ROUNDING * market.spot
    lowest = np.fmin(given.price, quotes.bid)
    pays_early = pricer.exercise_value > given.intrinsic + _ROUNDING * market.spot
    mute = pays_early & ~by_vol & (lowest <= floor)
    # A row with no vol even as a European is out of bounds, and is dropped as such.
    usable = pricer.may_exercise & ~mute & (given.vol > 0)
    vol, slope, price = given.vol.copy(), np.ones(len(quotes)), given.price.copy()

    rows = np.flatnonzero(usable & by_vol)
    premium = pricer.premium(rows, vol[rows])
    price[rows] += premium
    slope[rows] = pricer.slope(rows, vol[rows], premium)

    rows = np.flatnonzero(usable & (~by_vol | (gap != 0)))
    slope[rows] = np.nan
    if earlier is not None:
        known = rows[earlier.rows[rows]]
        vol[known] = earlier.vol[known]
    vol[rows], slope[rows] = pricer.invert(rows, (price - gap)[rows], vol[rows], slope[rows])

    mute |= usable & (slope < LEAST_SLOPE) & (pricer.exercise_value > 0)
    usable &= ~mute
    slope = np.where(usable, np.maximum(slope, LEAST_SLOPE), 1.0)
    rows, premium = np.flatnonzero(usable), np.zeros(len(quotes))
    premium[rows] = price[rows] - pricer.european(rows, vol[rows])
    return Stripped(given, pricer, usable, mute, by_vol, gap, vol, slope, price, premium)


def european_quotes(quotes: Quotes, stripped: Stripped) -> Quotes:
    """Return the quotes with the premium out of every value, and the mute rows left blank."""
    pricer, given = stripped.pricer, stripped.given

    def blanked(column: Floats) -> Floats:
        return np.where(stripped.mute, np.nan, column)

    def side(american: Floats, rows: Ints) -> Floats:
        start = stripped.vol[rows], stripped.vega_ratio[rows]
        vol, _ = pricer.invert(rows, (american - stripped.correction)[rows], *start)
        european = american - stripped.premium
        european[rows] = pricer.european(rows, vol)
        return blanked(european)

    def moved(vol: Floats) -> Floats:
        shift = np.where(stripped.rows & stripped.by_vol, stripped.vol - given.vol, 0.0)
        return blanked(vol + shift)

    wide = stripped.rows & ~stripped.by_vol & (quotes.ask > quotes.bid)
    rows = np.flatnonzero(wide & np.isfinite(given.high))
    return replace(
        quotes,
        price=blanked(quotes.price - stripped.premium),
        bid=side(quotes.bid, rows),
        ask=side(quotes.ask, rows),
        vol=moved(quotes.vol),
        bid_vol=None if quotes.bid_vol is None else moved(quotes.bid_vol),
        ask_vol=None if quotes.ask_vol is None else moved(quotes.ask_vol),
        last=None if quotes.last is None else blanked(quotes.last - stripped.premium),
    )


# MERGED preparing.american.agreement

ONE_FACTOR_ERROR = 0.3  # of a one-factor premium: how far a model with a smile may differ
_MODEL_DOUBT = 0.02  # of a premium that a calibrated model has corrected
_PRICE_NOISE = 5e-5  # of the spot: the half-spread of a price that has none
_FIRST_RATE = Curve.flat(0.03)  # only a start: plain parity's rate can be wildly off
_MOST_PASSES = 30
_FREE_PASSES = 5  # after these a mute row stays mute, lest it come and go for ever
_AGREED, _ROUGHLY_AGREED = 4e-5, 3e-4  # in the log of a forward
_DISCOUNT_SLACK = 5.0  # an error in a discount factor matters that much less


@dataclass(frozen=True, eq=False)
class EarlyExercise:
    """How American quotes became European. Arrays have a row for every quote read."""

    quotes: Quotes  # as given
    market: Market
    stripped: Stripped
    in_parity: Bools  # the rows whose parity sets the market
    # From a calibrated model, where there is one:
    correction: Floats  # its premium less the one-factor one at its vol, as the targets now have it
    error: Floats  # of that gap, in currency
    last_change: Floats  # how far its last measurement changed it
    measured: Bools  # the rows on which that gap was measured
    model_premium: Floats
    xi: float | None = None  # that model's vol of vol
    warnings: tuple[str, ...] = ()  # the warnings that preparing gave

    def in_vol(self, amount: Floats, values: QuoteValues, rows: Bools) -> Floats:
        """Return what an error of this much in each premium does to the vols of these rows."""
        vega = black.vega(values.k[rows], values.maturity[rows], values.vol[rows])
        per_vol = np.fmax(vega, MIN_TIME_VALUE) * (values.scale * self.stripped.vega_ratio)[rows]
        return np.asarray(amount[rows] / per_vol)


def remove_premiums(
    screen: Screen,
    quotes: Quotes,
    maturity: Floats,
    given: PartialMarket,
    earlier: EarlyExercise | None,
) -> tuple[Quotes, ResolvedMarket, EarlyExercise]:
    """Return European quotes and their market, and drop the rows that exercise explains.

    `maturity` is NaN on the rows that are to have no say. `earlier` has the gaps of a calibration.
    """
    if quotes.in_coin:
        raise InputError(
            f"{quotes.source}: premiums in coin are those of European options. "
            "Remove quotes.exercise, or check quotes.premium."
        )
    nothing, none = np.zeros(len(quotes)), np.zeros(len(quotes), bool)
    gap, checked = (earlier.correction, earlier.measured) if earlier else (nothing, none)
    stripped = earlier.stripped if earlier else None
    market = earlier.market if earlier else _first_market(given, quotes, maturity)
    live, silenced = screen.kept & np.isfinite(maturity), stripped.mute if stripped else none
    times = np.unique(maturity[np.isfinite(maturity)])
    for count in range(_MOST_PASSES):
        stripped = strip(quotes, maturity, market, live, gap, stripped)
        silenced = stripped.mute | (silenced if earlier or count >= _FREE_PASSES else none)
        stripped = replace(stripped, mute=silenced, rows=stripped.rows & ~silenced)
        voters = _for_parity(quotes, stripped, live, checked, market.spot)
        resolved = resolve_market(given, voters, maturity)
        change, market = _distance(market, resolved.market, times), resolved.market
        if change <= _AGREED or (count >= 2 * _FREE_PASSES and change <= _ROUGHLY_AGREED / 2):
            break
    assert stripped is not None  # the loop has run
    if change > _ROUGHLY_AGREED:
        resolved = resolved.contradicted([_unsettled(quotes, change)])
    _drop_mute(screen, stripped)
    paired = none.copy()
    if {PARITY, "the first forwards"} & set(resolved.sources.values()):
        paired[np.concatenate(match_sides(voters, maturity, voters.bid > 0))] = True
    start = earlier or EarlyExercise(
        quotes, market, stripped, none, nothing, nothing, nothing, none, nothing
    )
    exercise = replace(start, market=market, stripped=stripped, in_parity=paired)
    return european_quotes(quotes, stripped), resolved, exercise


def _first_market(given: PartialMarket, quotes: Quotes, maturity: Floats) -> Market:
    if given.rate is None and quotes.rate is None:
        given = replace(given, rate=_FIRST_RATE, dividend=None)
    return resolve_market(given, quotes, maturity).market


def _for_parity(
    quotes: Quotes, stripped: Stripped, live: Bools, checked: Bools, spot: float
) -> Quotes:
    """Return European mids, with spreads that include the doubt in their premiums.

    So the pairs near the money, whose premiums are small, count for most.
    """
    mid = np.where(live & ~stripped.mute, premium(quotes) - stripped.premium, np.nan)
    half = np.nan_to_num((quotes.ask - quotes.bid) / 2, nan=_PRICE_NOISE * spot)
    doubt = np.where(checked, _MODEL_DOUBT, ONE_FACTOR_ERROR) * np.abs(stripped.premium)
    half = (half + doubt) / stripped.vega_ratio
    return replace(quotes, price=np.full(len(quotes), np.nan), bid=mid - half, ask=mid + half)


def _distance(old: Market, new: Market, times: Floats) -> float:
    forwards = np.log(np.append(new.forward(times) / old.forward(times), new.spot / old.spot))
    discounts = np.log(new.discount(times) / old.discount(times)) / _DISCOUNT_SLACK
    return float(np.abs(np.append(forwards, discounts)).max())


def _unsettled(quotes: Quotes, change: float) -> str:
    return (
        f"{quotes.source}: the early-exercise premiums and the curves from put-call parity do not "
        f"settle: after {_MOST_PASSES} passes the curves still move by {change:.2%}, and may be "
        "off by more. Set market.spot, market.rate and market.dividend, with any "
        "market.cash_dividends."
    )


def _drop_mute(screen: Screen, stripped: Stripped) -> None:
    floor = stripped.pricer.exercise_value
    highest = np.fmax(stripped.price, stripped.given.quotes.ask)
    screen.drop(
        stripped.mute & (highest < floor * (1 - 1e-3)),
        "out of bounds: the price is below its exercise value of {:.7g}",
        floor,
    )
    screen.drop(
        stripped.mute,
        "exercise value: the quote is at or near the {:.7g} that early exercise gives, so it says "
        "little or nothing of the vol",
        floor,
    )


# MERGED preparing.american.restating
# Moving the European values of American quotes, once the model's own premiums are known.

_LEAST_LEFT = 0.01  # of a time value, which has to stay positive to have a vol


def restate(
    values: QuoteValues, kept: Bools, old: EarlyExercise, new: EarlyExercise
) -> QuoteValues:
    """Return the values of the kept rows under the new gaps, in the same market."""
    shift = np.where(kept, (old.correction - new.correction) / old.stripped.vega_ratio, 0.0)
    rows = np.flatnonzero(shift)
    k, maturity = values.k[rows], values.maturity[rows]

    def moved(vols: Floats) -> Floats:
        before = black.otm_price(k, maturity, vols[rows])
        after = np.maximum(before + (shift / values.scale)[rows], _LEAST_LEFT * before)
        found = vols.copy()
        found[rows] = black.implied_vol(after, k, maturity)
        return np.where(np.isnan(found), vols, found)

    vol = moved(values.vol)
    low, high = np.minimum(moved(values.low), vol), np.maximum(moved(values.high), vol)
    return replace(values, price=values.price + shift, vol=vol, low=low, high=high)
