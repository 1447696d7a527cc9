"""Prices against the file's own vols. Between them they tell the time that the vendor used."""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.parity import Pairs, find_pairs
from otlsv_cli.cleaning.values import ContradictionError, QuoteValues, premium
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Quotes

# MERGED preparing.checks.own_vols

_DAY = 1 / 365
_NEAREST = 8  # rows of each maturity, nearest the money
_FEWEST = 3  # rows in all
_PLACEHOLDER = 1e-3  # vendors write a vol up to this where they have none
# In log vol. Vendors differ in forwards and day counts, and last trades are hours old.
_TOLERANCE, _TRADE_TOLERANCE = 0.07, 0.25
_SCATTER = 0.15  # among a maturity's rows; with more, its vols are junk and tell nothing
_GROSS = np.log(2)
_MOST = 2 / 3
# The vendor's time over ours, if the unit of the maturities was misread.
_UNITS = {
    "trading days that were read as days": 365 / 252,
    "days that were read as trading days": 252 / 365,
    "days that were read as years": 1 / 365,
    "months that were read as years": 1 / 12,
    "days that were read as months": 12 / 365,
    "years that were read as days": 365,
    "years that were read as months": 12,
    "months that were read as days": 365 / 12,
}


@dataclass(frozen=True)
class _Smile:
    """The rows near the money of one maturity."""

    time: float
    own: Floats  # the file's vols
    mid: Floats  # the vols of its prices
    low: Floats
    high: Floats
    is_call: Bools

    @property
    def ratio(self) -> float:
        return float(np.median(np.log(self.mid / self.own)))

    @property
    def scatter(self) -> float:
        return float(np.median(np.abs(np.log(self.mid / self.own) - self.ratio)))

    def signs(self, time: float, tolerance: float) -> Floats:
        """Return 1 where the price is too high for the vol over this time, and -1 if too low."""
        # A vendor may count the day of the quote, or the hours.
        least, most = (self.own * np.sqrt(max(time + d, 0) / self.time) for d in (-_DAY, _DAY))
        slack = np.exp(tolerance)
        return np.asarray(1.0 * (self.low > most * slack) - (self.high < least / slack))

    def rules_out(self, time: float, tolerance: float) -> bool:
        return bool(abs(self.signs(time, tolerance).mean()) >= _MOST)


def check_own_vols(values: QuoteValues, *, knows_forwards: bool) -> list[str]:
    """`knows_forwards` if the quotes themselves fix the forwards."""
    quotes = values.quotes
    by_trades = quotes.last is not None and not np.isfinite(premium(quotes)).any()
    tolerance = _TRADE_TOLERANCE if by_trades else _TOLERANCE
    smiles = _smiles(values, by_trades=by_trades)
    if sum(len(smile.own) for smile in smiles) < _FEWEST:
        return []
    if not knows_forwards and _sides_disagree(smiles, tolerance):
        return [
            f"{quotes.source}: beside the file's own vols, calls are dear and puts cheap or the "
            "reverse, so the forwards are not the vendor's. Check market.spot, market.rate and "
            "market.dividend."
        ]
    smiles = [smile for smile in smiles if smile.scatter <= _SCATTER]
    at_odds = [smile for smile in smiles if smile.rules_out(smile.time, tolerance)]
    if not at_odds:
        return []
    cause = _time_cause(quotes, smiles, tolerance)
    # A wrong date shows only at the short end, and one odd maturity alone shows nothing.
    if 2 * len(at_odds) <= len(smiles) and not (cause and at_odds[0] is smiles[0]):
        return []
    worst = max(at_odds, key=lambda smile: abs(smile.ratio))
    ratio = float(np.median([smile.ratio for smile in smiles]))
    is_vol_unit = abs(abs(ratio) - np.log(100)) < _TRADE_TOLERANCE
    text = (
        f"{quotes.source}: at {len(at_odds)} of {len(smiles)} maturities the "
        f"{'last trades' if by_trades else 'prices'} contradict the file's own vols: at "
        f"{worst.time:.4g} years they give {np.median(worst.mid):.1%}, where it says "
        f"{np.median(worst.own):.1%}. {_advice(cause, is_vol_unit=is_vol_unit)}"
    )
    # One maturity fits some date whatever its vols are, so it takes two to prove a cause.
    if cause and len(at_odds) > 1 and abs(ratio) > _GROSS and not (by_trades or is_vol_unit):
        raise ContradictionError(text)
    return [text]


def _smiles(values: QuoteValues, *, by_trades: bool) -> list[_Smile]:
    quotes, maturity = values.quotes, values.maturity
    mid, low, high = values.vol, np.nan_to_num(values.low), np.nan_to_num(values.high, nan=np.inf)
    usable = np.isfinite(premium(quotes)) & ~(quotes.bid <= 0) & ~(quotes.bid > quotes.ask)
    if by_trades and quotes.last is not None:
        time_value = (quotes.last - values.intrinsic) / values.scale
        mid = low = high = black.implied_vol(time_value, values.k, maturity)
        usable = np.full(len(quotes), quotes.typed)
    usable &= np.isfinite(maturity) & (mid > 0) & (quotes.vol > _PLACEHOLDER)
    smiles = []
    for time in np.unique(maturity[usable]).tolist():
        rows = np.flatnonzero(usable & (maturity == time))
        rows = rows[np.argsort(np.abs(values.k[rows]), kind="stable")[:_NEAREST]]
        # Far from the money, a vol depends on the tick and the forward more than on the time.
        rows = rows[np.abs(values.k[rows]) <= 2 * mid[rows] * np.sqrt(time)]
        if len(rows):
            columns = (quotes.vol, mid, low, high)
            own, middle, least, most = (column[rows] for column in columns)
            smiles.append(_Smile(time, own, middle, least, most, quotes.is_call[rows]))
    return smiles


def _sides_disagree(smiles: list[_Smile], tolerance: float) -> bool:
    signs = np.concatenate([smile.signs(smile.time, tolerance) for smile in smiles])
    is_call = np.concatenate([smile.is_call for smile in smiles])
    if is_call.all() or not is_call.any():
        return False
    return bool(signs[is_call].mean() * signs[~is_call].mean() <= -(_MOST**2))


def _time_cause(quotes: Quotes, smiles: list[_Smile], tolerance: float) -> str | None:
    """Return the change to the maturities that would reconcile nearly all of them."""
    ours = np.array([smile.time for smile in smiles])
    theirs = ours * np.exp([2 * smile.ratio for smile in smiles])

    def fits(times: Floats) -> bool:
        misses = [s.rules_out(t, tolerance) for s, t in zip(smiles, times.tolist(), strict=True)]
        return not misses[0] and sum(misses) <= 0.1 * len(misses)

    days = round(float(np.median((ours - theirs)[:3])) / _DAY)  # the shortest tell it best
    if quotes.as_of and 2 <= abs(days) < 36500 and fits(ours - days * _DAY):
        return (
            f"the quotes were of about {quotes.as_of.day + timedelta(days)} and not of "
            f"{quotes.as_of.day} (market.valuation_date, quotes.date_order)"
        )
    factor = np.median(np.log(theirs / ours))
    unit = min(_UNITS, key=lambda name: abs(np.log(_UNITS[name]) - factor))
    if fits(ours * _UNITS[unit]):
        return f"the maturities were {unit} (quotes.maturity_unit)"
    return None


def _advice(cause: str | None, *, is_vol_unit: bool) -> str:
    if is_vol_unit:
        return "That is a factor of 100: check quotes.vol_unit."
    junk = "If the file's vols are wrong, list their column under quotes.columns.ignore."
    if cause:
        return f"They would agree if {cause}. {junk}"
    return (
        "Check market.valuation_date, quotes.maturity_unit, market.spot, quotes.price_scale and "
        f"that quotes.columns names live prices. {junk}"
    )


# MERGED preparing.checks.scale
# Prices and strikes in one unit: a call less a put falls one for one with the strike.

_NEAREST_SCALE = 12  # pairs of each maturity
_FEWEST_STEPS = 3
_FACTOR = 3.0  # beyond it, and beyond discounting at `_HIGHEST_RATE`, a slope is of another unit
_HIGHEST_RATE = 0.5
_MOST_SCALE = 0.75


def check_scale(quotes: Quotes, maturity: Floats) -> None:
    slopes, times = _parity_slopes(quotes, maturity)
    if len(slopes) < _FEWEST_STEPS:
        _check_steepness(quotes, maturity)
        return
    slope, place = float(np.median(slopes)), quotes.source
    if np.mean(slopes < -1 / _FACTOR) >= _MOST_SCALE:
        raise ContradictionError(
            f"{place}: calls gain on puts as the strike rises, so the two may be swapped. Check "
            "quotes.columns: the column of the type, or else call_bid, put_bid and the like."
        )
    if np.mean(slopes == 0) >= _MOST_SCALE:
        raise ContradictionError(
            f"{place}: a call less a put is the same at every strike, so the column that was read "
            "does not hold their prices. Name the right one in quotes.columns."
        )
    too_flat = (slopes > 0) & (slopes < np.exp(-_HIGHEST_RATE * times) / _FACTOR)
    if max(np.mean(slopes > _FACTOR), np.mean(too_flat)) >= _MOST_SCALE:
        raise ContradictionError(
            f"{place}: by put-call parity a call less a put falls by about 1 for each unit of "
            f"strike, but here it falls by {slope:.3g}. {_cure(quotes, slope)}"
        )


def _parity_slopes(quotes: Quotes, maturity: Floats) -> tuple[Floats, Floats]:
    """Return the discount factor that each two neighbouring pairs imply, and its maturity."""
    slopes: list[float] = []
    times: list[float] = []
    for pairs in find_pairs(quotes, maturity):
        near = np.argsort(pairs.straddle)[:_NEAREST_SCALE]
        strike, first = np.unique(pairs.strike[near], return_index=True)
        unit = np.median(strike) if quotes.in_coin else 1.0
        slopes += (-unit * np.diff(pairs.difference[near][first]) / np.diff(strike)).tolist()
        times += [pairs.maturity] * (len(strike) - 1)
    return np.array(slopes), np.array(times)


def _check_steepness(quotes: Quotes, maturity: Floats) -> None:
    """With no pairs there is only a bound: no price moves faster than its strike."""
    price = premium(quotes)
    rows = np.flatnonzero((price > 0) & np.isfinite(maturity) & (not quotes.in_coin))
    rows = rows[np.lexsort((quotes.strike[rows], quotes.is_call[rows], maturity[rows]))]
    a, b = rows[:-1], rows[1:]
    apart = (maturity[a] == maturity[b]) & (quotes.is_call[a] == quotes.is_call[b])
    repeated = apart & (quotes.strike[a] == quotes.strike[b])
    # A contract with two rows has no one price to step from.
    apart &= ~np.isin(a, np.r_[a[repeated], b[repeated]]) & ~np.isin(b, a[repeated])
    a, b = a[apart], b[apart]
    slopes = np.where(quotes.is_call[a], -1, 1) * (price[b] - price[a])
    slopes = slopes / (quotes.strike[b] - quotes.strike[a])
    if len(slopes) < _FEWEST_STEPS or np.mean(slopes >= 0) < _MOST_SCALE:
        return
    if np.median(slopes) > _FACTOR / 2:
        steep = float(np.quantile(slopes, _MOST_SCALE))
        raise ContradictionError(
            f"{quotes.source}: no price can move by more than its strike does, but these move by "
            f"{steep:.3g} times as much. {_cure(quotes, 10 ** np.ceil(np.log10(steep / 1.1)))}"
        )


def _cure(quotes: Quotes, factor: float) -> str:
    if quotes.in_coin:
        return "The premiums were read as coins; if they are not, set quotes.premium to currency."
    strike = float(np.median(quotes.strike))
    scale = f"set quotes.price_scale to {_round_scale(1 / factor):g}"
    if factor > 1:
        return (
            f"If the prices are in cents or for a whole contract, {scale}. If the strikes are "
            "shares of the spot, set quotes.strike_unit to moneyness or percent."
        )
    if abs(np.log(1000 * factor)) < 0.2:
        return (
            "If the strikes are in thousandths, set quotes.strike_unit to thousandths. If the "
            f"prices are shares of the underlying, set quotes.premium to coin. Or else {scale}."
        )
    if abs(np.log(strike * factor)) < 0.5:
        return (
            f"If the prices are shares of the underlying, set quotes.premium to coin; or {scale}."
        )
    return f"If the prices are in a larger unit, {scale}; or else check quotes.strike_unit."


def _round_scale(scale: float) -> float:
    """Take out the discount factor: units and contracts come in round numbers."""
    size = max(scale, 1 / scale)
    sizes = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(size))
    nearest = float(sizes[np.argmin(np.abs(np.log(sizes / size)))])
    return nearest if scale > 1 else 1 / nearest


# MERGED preparing.checks.exercise
# Whether a chain that is read as European looks American.
#
# Early exercise adds most to the options deepest in the money. So call less put, a straight line in
# the strike for Europeans, bends down and falls faster than any discount factor allows. Stale prices
# can do that too, but unlike American ones they do not keep above their exercise values.

AMERICAN_SETTING = "exercise: american"

_FEWEST_PAIRS = 5  # two more than a parabola needs
_INDEPENDENT = 8  # pairs of a smile, at most: neighbouring strikes err alike
_LEAST_SCATTER = 0.25  # of the half-spreads: mids lean together, so less proves nothing
_CLEAR = 3.0  # standard errors, at one maturity
_SHARE = 1 / 3  # of the maturities must show it, since the short ones have next to no premium
_LOWEST_RATE = -0.0075  # no policy rate has been lower
_SPOT_DOUBT = 0.002  # relative
_STRAYS = 0.02  # of the rows in the money may be stale and below their exercise value


class AmericanEvidence(NamedTuple):
    warning: str
    is_clear: bool  # the line bends; a steep but straight one may come of a wrong unit


def check_looks_american(quotes: Quotes, maturity: Floats, spot: float) -> AmericanEvidence | None:
    smiles = [pairs for pairs in find_pairs(quotes, maturity) if len(pairs.strike) >= _FEWEST_PAIRS]
    if quotes.in_coin or not smiles or _undercuts_exercise(quotes, maturity, spot):
        return None
    bends, slopes = np.transpose([_evidence(pairs) for pairs in smiles])
    count = np.count_nonzero((bends < -_CLEAR) | (slopes < -_CLEAR))
    if count < _SHARE * len(smiles):
        return None
    warning = (
        f"{quotes.source}: the options look American: at {count} of {len(smiles)} maturities those "
        "in the money cost more than put-call parity allows, and none is below its exercise value. "
        "Read as European, they give too low a rate and too high vols. If they are American, as "
        "on most stocks and ETFs, set quotes.exercise in the config: under `quotes:` write "
        f"`{AMERICAN_SETTING}`, or else `exercise: european`."
    )
    return AmericanEvidence(warning, is_clear=bool(np.any(bends < -_CLEAR)))


def _evidence(pairs: Pairs) -> tuple[float, float]:
    """Return the bend of call less put, and its slope beyond any European, in standard errors."""
    weights = 1 / pairs.width
    centred = pairs.strike - np.average(pairs.strike, weights=weights**2)
    powers = np.vander(centred, 3) * weights[:, None]
    inverse = np.linalg.pinv(powers)
    coefficients = inverse @ (pairs.difference * weights)
    residual = pairs.difference * weights - powers @ coefficients
    scatter = max(float(np.sqrt(residual @ residual / (len(centred) - 3))), _LEAST_SCATTER)
    errors = (
        np.linalg.norm(inverse, axis=1) * scatter * np.sqrt(max(len(centred) / _INDEPENDENT, 1))
    )
    steepest = -np.exp(-_LOWEST_RATE * pairs.maturity)
    return float(coefficients[0] / errors[0]), float((coefficients[1] - steepest) / errors[1])


def _undercuts_exercise(quotes: Quotes, maturity: Floats, spot: float) -> bool:
    gain = np.where(quotes.is_call, 1.0, -1.0) * (spot - quotes.strike) - _SPOT_DOUBT * spot
    offer = np.fmax(premium(quotes), quotes.ask)
    rows = (gain > 0) & (offer > 0) & np.isfinite(maturity)
    return bool(np.count_nonzero(offer[rows] < gain[rows]) > _STRAYS * rows.sum())
