"""Checks that the prices were read in the right unit, for the right time and exercise style."""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.cleaning.market_checks import SPOT_TOLERANCE
from otlsv_cli.cleaning.parity import MIN_SCATTER, Pairs, find_pairs
from otlsv_cli.cleaning.screen import ContradictionError
from otlsv_cli.cleaning.values import QuoteValues, mid_price
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Quotes

AMERICAN_SETTING = "exercise: american"

# For `check_price_unit`:
_UNIT_PAIRS = 12  # of each maturity, nearest the money
_MIN_SLOPES = 3
_UNIT_FACTOR = 3.0  # a slope that is off by more, beyond any discounting, is in another unit
_MAX_DISCOUNT_RATE = 0.5
_SLOPE_MAJORITY = 0.75

# For `check_file_vols`:
_DAY = 1 / 365
_VOL_ROWS = 8  # of each maturity, nearest the money
_MIN_VOL_ROWS = 3  # in all
_PLACEHOLDER_VOL = 1e-3  # vendors write a vol up to this where they have none
# In log vol. Vendors differ in their forwards and day counts, and last trades are hours old.
_VOL_TOLERANCE, _LAST_TRADE_TOLERANCE = 0.07, 0.25
_MAX_VOL_SCATTER = 0.15  # among a maturity's rows; with more, its vols are junk and show nothing
_REFUSED_VOL_RATIO = np.log(2)
_ROW_MAJORITY = 2 / 3
# The vendor's time over ours, if the unit of the maturities was misread.
_TIME_UNIT_MISTAKES = {
    "trading days that were read as days": 365 / 252,
    "days that were read as trading days": 252 / 365,
    "days that were read as years": 1 / 365,
    "months that were read as years": 1 / 12,
    "days that were read as months": 12 / 365,
    "years that were read as days": 365,
    "years that were read as months": 12,
    "months that were read as days": 365 / 12,
}

# For `check_looks_american`:
_MIN_PAIRS = 5  # two more than a parabola needs
_MAX_INDEPENDENT_PAIRS = 8  # of a smile, since neighbouring strikes have correlated errors
_SIGNIFICANT = 3.0  # standard errors, at one maturity
_MIN_MATURITY_SHARE = 1 / 3  # the short maturities have next to no early-exercise premium
_MIN_RATE = -0.0075  # no policy rate has been lower
_MAX_STALE_SHARE = 0.02  # of the rows in the money, which may lie below their exercise value


def check_price_unit(quotes: Quotes, maturity: Floats) -> None:
    """Refuse prices unless a call less a put falls about one for one with the strike."""
    slopes, times = _parity_slopes(quotes, maturity)
    if len(slopes) < _MIN_SLOPES:
        _check_price_slopes(quotes, maturity)
        return
    if np.mean(slopes < -1 / _UNIT_FACTOR) >= _SLOPE_MAJORITY:
        raise ContradictionError(
            f"{quotes.source}: calls gain on puts as the strike rises, so the two may be swapped. "
            "Check quotes.columns: the column of the type, or else call_bid, put_bid and the like."
        )
    if np.mean(slopes == 0) >= _SLOPE_MAJORITY:
        raise ContradictionError(
            f"{quotes.source}: a call less a put is the same at every strike, so the column that "
            "was read does not hold their prices. Name the right one in quotes.columns."
        )
    too_flat = (slopes > 0) & (slopes < np.exp(-_MAX_DISCOUNT_RATE * times) / _UNIT_FACTOR)
    if max(np.mean(slopes > _UNIT_FACTOR), np.mean(too_flat)) >= _SLOPE_MAJORITY:
        slope = float(np.median(slopes))
        raise ContradictionError(
            f"{quotes.source}: by put-call parity a call less a put falls by about 1 for each unit "
            f"of strike, but here it falls by {slope:.3g}. {_unit_advice(quotes, slope)}"
        )


def _parity_slopes(quotes: Quotes, maturity: Floats) -> tuple[Floats, Floats]:
    """Return the discount factor that each two neighbouring pairs imply, and its maturity."""
    slopes: list[float] = []
    times: list[float] = []
    for pairs in find_pairs(quotes, maturity):
        near = np.argsort(pairs.straddle)[:_UNIT_PAIRS]
        strike, first = np.unique(pairs.strike[near], return_index=True)
        unit = np.median(strike) if quotes.in_coin else 1.0
        slopes += (-unit * np.diff(pairs.difference[near][first]) / np.diff(strike)).tolist()
        times += [pairs.maturity] * (len(strike) - 1)
    return np.array(slopes), np.array(times)


def _check_price_slopes(quotes: Quotes, maturity: Floats) -> None:
    """With no pairs there is only a bound: no price moves faster than its strike."""
    price = mid_price(quotes)
    rows = np.flatnonzero((price > 0) & np.isfinite(maturity) & (not quotes.in_coin))
    rows = rows[np.lexsort((quotes.strike[rows], quotes.is_call[rows], maturity[rows]))]
    a, b = rows[:-1], rows[1:]
    adjacent = (maturity[a] == maturity[b]) & (quotes.is_call[a] == quotes.is_call[b])
    repeated = adjacent & (quotes.strike[a] == quotes.strike[b])
    # A contract with two rows has no single price to take a slope from.
    adjacent &= ~np.isin(a, np.r_[a[repeated], b[repeated]]) & ~np.isin(b, a[repeated])
    a, b = a[adjacent], b[adjacent]
    slopes = np.where(quotes.is_call[a], -1, 1) * (price[b] - price[a])
    slopes = slopes / (quotes.strike[b] - quotes.strike[a])
    if len(slopes) < _MIN_SLOPES or np.mean(slopes >= 0) < _SLOPE_MAJORITY:
        return
    if np.median(slopes) > _UNIT_FACTOR / 2:
        steep = float(np.quantile(slopes, _SLOPE_MAJORITY))
        advice = _unit_advice(quotes, 10 ** np.ceil(np.log10(steep / 1.1)))
        raise ContradictionError(
            f"{quotes.source}: no price can move by more than its strike does, but these move by "
            f"{steep:.3g} times as much. {advice}"
        )


def _unit_advice(quotes: Quotes, factor: float) -> str:
    """Name the likely cure for prices that are too large by this factor."""
    if quotes.in_coin:
        return "The premiums were read as coins; if they are not, set quotes.premium to currency."
    scale = f"set quotes.price_scale to {_round_scale(1 / factor):g}"
    if factor > 1:
        return (
            f"If the prices are in cents or for a whole contract, {scale}. If the strikes are "
            "shares of the spot, set quotes.strike_unit to moneyness or percent."
        )
    coin = "If the prices are shares of the underlying, set quotes.premium to coin"
    if abs(np.log(1000 * factor)) < 0.2:
        return (
            "If the strikes are in thousandths, set quotes.strike_unit to thousandths. "
            f"{coin}. Or else {scale}."
        )
    if abs(np.log(np.median(quotes.strike) * factor)) < 0.5:
        return f"{coin}; or {scale}."
    return f"If the prices are in a larger unit, {scale}; or else check quotes.strike_unit."


def _round_scale(scale: float) -> float:
    """Round away the discount factor, since units and contract sizes are round numbers."""
    size = max(scale, 1 / scale)
    sizes = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(size))
    nearest = float(sizes[np.argmin(np.abs(np.log(sizes / size)))])
    return nearest if scale > 1 else 1 / nearest


@dataclass(frozen=True, eq=False)
class _VolComparison:
    """The rows near the money of one maturity: the file's vols, and those of its prices."""

    time: float
    file_vol: Floats
    mid: Floats
    low: Floats
    high: Floats
    is_call: Bools
    tolerance: float  # in log vol

    @property
    def log_ratio(self) -> float:
        return float(np.median(np.log(self.mid / self.file_vol)))

    @property
    def scatter(self) -> float:
        return float(np.median(np.abs(np.log(self.mid / self.file_vol) - self.log_ratio)))

    def signs(self, time: float) -> Floats:
        """Return 1 where the price is too high for the vol over this time, and -1 if too low."""
        # A vendor may count the day of the quote, or the hours, so a day either way is allowed.
        lower, upper = (
            self.file_vol * np.sqrt(max(time + shift, 0) / self.time) for shift in (-_DAY, _DAY)
        )
        slack = np.exp(self.tolerance)
        return np.asarray(1.0 * (self.low > upper * slack) - (self.high < lower / slack))

    def rules_out(self, time: float) -> bool:
        return bool(abs(self.signs(time).mean()) >= _ROW_MAJORITY)


def check_file_vols(values: QuoteValues, *, knows_forwards: bool) -> list[str]:
    """Compare the prices with the vols beside them, which shows what time the vendor used.

    `knows_forwards` says that the quotes themselves fix the forwards.
    """
    quotes = values.quotes
    last_trades = None if np.isfinite(mid_price(quotes)).any() else quotes.last
    smiles = _compare_vols(values, last_trades)
    if sum(len(smile.mid) for smile in smiles) < _MIN_VOL_ROWS:
        return []
    if not knows_forwards and _calls_and_puts_disagree(smiles):
        return [
            f"{quotes.source}: beside the file's own vols, calls are dear and puts cheap or the "
            "reverse, so the forwards are not the vendor's. Check market.spot, market.rate and "
            "market.dividend."
        ]
    smiles = [smile for smile in smiles if smile.scatter <= _MAX_VOL_SCATTER]
    if not (failed := [smile for smile in smiles if smile.rules_out(smile.time)]):
        return []
    cause = _time_mistake(quotes, smiles)
    # A minority of the maturities counts only as a wrong date, which shows at the short end.
    if 2 * len(failed) <= len(smiles) and not (cause and failed[0] is smiles[0]):
        return []
    worst = max(failed, key=lambda smile: abs(smile.log_ratio))
    ratio = abs(float(np.median([smile.log_ratio for smile in smiles])))
    is_vol_unit = abs(ratio - np.log(100)) < _LAST_TRADE_TOLERANCE
    text = (
        f"{quotes.source}: at {len(failed)} of {len(smiles)} maturities the "
        f"{'prices' if last_trades is None else 'last trades'} contradict the file's own vols: at "
        f"{worst.time:.4g} years they give {np.median(worst.mid):.1%}, where it says "
        f"{np.median(worst.file_vol):.1%}. {_vol_advice(cause, is_vol_unit=is_vol_unit)}"
    )
    # One maturity fits some date whatever its vols are, so it takes two to prove a cause.
    is_proven = cause and len(failed) > 1 and last_trades is None
    if is_proven and ratio > _REFUSED_VOL_RATIO and not is_vol_unit:
        raise ContradictionError(text)
    return [text]


def _compare_vols(values: QuoteValues, last_trades: Floats | None) -> list[_VolComparison]:
    quotes, maturity, tolerance = values.quotes, values.maturity, _VOL_TOLERANCE
    mid, low, high = values.vol, np.nan_to_num(values.low), np.nan_to_num(values.high, nan=np.inf)
    usable = np.isfinite(mid_price(quotes)) & ~(quotes.bid <= 0) & ~(quotes.bid > quotes.ask)
    if last_trades is not None:
        time_value = (last_trades - values.intrinsic) / values.scale
        mid = low = high = black.implied_vol(time_value, values.k, maturity)
        usable, tolerance = np.full(len(quotes), quotes.typed), _LAST_TRADE_TOLERANCE
    usable &= np.isfinite(maturity) & (mid > 0) & (quotes.vol > _PLACEHOLDER_VOL)
    smiles = []
    for time in np.unique(maturity[usable]).tolist():
        rows = np.flatnonzero(usable & (maturity == time))
        rows = rows[np.argsort(np.abs(values.k[rows]), kind="stable")[:_VOL_ROWS]]
        # Far from the money, a vol depends on the tick and the forward more than on the time.
        rows = rows[np.abs(values.k[rows]) <= 2 * mid[rows] * np.sqrt(time)]
        if len(rows):
            vols = quotes.vol[rows], mid[rows], low[rows], high[rows]
            smiles.append(_VolComparison(time, *vols, quotes.is_call[rows], tolerance))
    return smiles


def _calls_and_puts_disagree(smiles: list[_VolComparison]) -> bool:
    signs = np.concatenate([smile.signs(smile.time) for smile in smiles])
    is_call = np.concatenate([smile.is_call for smile in smiles])
    if is_call.all() or not is_call.any():
        return False
    return bool(signs[is_call].mean() * signs[~is_call].mean() <= -(_ROW_MAJORITY**2))


def _time_mistake(quotes: Quotes, smiles: list[_VolComparison]) -> str | None:
    """Describe the wrong date or unit of time that would explain nearly all the maturities."""
    ours = np.array([smile.time for smile in smiles])
    vendors = ours * np.exp([2 * smile.log_ratio for smile in smiles])

    def fits(times: Floats) -> bool:
        misses = [smile.rules_out(time) for smile, time in zip(smiles, times.tolist(), strict=True)]
        return not misses[0] and sum(misses) <= 0.1 * len(misses)

    days = round(float(np.median((ours - vendors)[:3])) / _DAY)  # the shortest are most sensitive
    if quotes.as_of and 2 <= abs(days) < 36500 and fits(ours - days * _DAY):
        return (
            f"the quotes were of about {quotes.as_of.day + timedelta(days)} and not of "
            f"{quotes.as_of.day} (market.valuation_date, quotes.date_order)"
        )
    log_factor = np.median(np.log(vendors / ours))
    mistake, factor = min(_TIME_UNIT_MISTAKES.items(), key=lambda m: abs(np.log(m[1]) - log_factor))
    return f"the maturities were {mistake} (quotes.maturity_unit)" if fits(ours * factor) else None


def _vol_advice(cause: str | None, *, is_vol_unit: bool) -> str:
    if is_vol_unit:
        return "That is a factor of 100: check quotes.vol_unit."
    ignore = "If the file's vols are wrong, list their column under quotes.columns.ignore."
    if cause:
        return f"They would agree if {cause}. {ignore}"
    return (
        "Check market.valuation_date, quotes.maturity_unit, market.spot, quotes.price_scale and "
        f"that quotes.columns names live prices. {ignore}"
    )


class AmericanEvidence(NamedTuple):
    warning: str
    is_clear: bool  # the parity line bends; a steep but straight one may be due to a wrong unit


def check_looks_american(quotes: Quotes, maturity: Floats, spot: float) -> AmericanEvidence | None:
    """Return the evidence, if any, that a chain which is read as European is American.

    Early exercise adds most to the options deepest in the money. So call less put, a straight line
    in the strike for Europeans, bends down and falls faster than any discount factor allows. Stale
    prices can do that too, but unlike American ones they also fall below their exercise values.
    """
    smiles = [pairs for pairs in find_pairs(quotes, maturity) if len(pairs.strike) >= _MIN_PAIRS]
    if quotes.in_coin or not smiles or _falls_below_exercise_value(quotes, maturity, spot):
        return None
    bends, slopes = np.transpose([_bend_and_excess_slope(pairs) for pairs in smiles])
    count = np.count_nonzero(np.fmin(bends, slopes) < -_SIGNIFICANT)
    # Wide spreads can hide at each maturity a bend that all of them show together.
    bends_together = np.median(bends) * np.sqrt(len(smiles)) < -_SIGNIFICANT
    if count < _MIN_MATURITY_SHARE * len(smiles):
        if not bends_together:
            return None
        count = np.count_nonzero(bends < 0)
    warning = (
        f"{quotes.source}: the options look American: at {count} of {len(smiles)} maturities those "
        "in the money cost more than put-call parity allows, and none is below its exercise value. "
        "Read as European, they give too low a rate and too high vols. If they are American, as "
        "on most stocks and ETFs, set quotes.exercise in the config: under `quotes:` write "
        f"`{AMERICAN_SETTING}`, or else `exercise: european`."
    )
    return AmericanEvidence(warning, is_clear=bool(np.any(bends < -_SIGNIFICANT)))


def _bend_and_excess_slope(pairs: Pairs) -> tuple[float, float]:
    """Return the curvature of call less put, and its slope beyond any European one, as t-values."""
    weights, count = 1 / pairs.width, len(pairs.strike)
    centred = pairs.strike - np.average(pairs.strike, weights=weights**2)
    powers = np.vander(centred, 3) * weights[:, None]
    inverse = np.linalg.pinv(powers)
    coefficients = inverse @ (pairs.difference * weights)
    residual = pairs.difference * weights - powers @ coefficients
    scatter = max(float(np.sqrt(residual @ residual / (count - 3))), MIN_SCATTER)
    inflation = np.sqrt(max(count / _MAX_INDEPENDENT_PAIRS, 1))
    errors = np.linalg.norm(inverse, axis=1) * scatter * inflation
    steepest = -np.exp(-_MIN_RATE * pairs.maturity)
    return float(coefficients[0] / errors[0]), float((coefficients[1] - steepest) / errors[1])


def _falls_below_exercise_value(quotes: Quotes, maturity: Floats, spot: float) -> bool:
    gain = np.where(quotes.is_call, 1.0, -1.0) * (spot - quotes.strike) - SPOT_TOLERANCE * spot
    offer = np.fmax(mid_price(quotes), quotes.ask)
    rows = (gain > 0) & (offer > 0) & np.isfinite(maturity)
    return bool(np.count_nonzero(offer[rows] < gain[rows]) > _MAX_STALE_SHARE * rows.sum())
