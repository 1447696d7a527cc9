"""Black's formula in forward terms.

Prices are undiscounted, divided by the forward, and for the out-of-the-money side: a call where
the log-moneyness k = ln(strike / forward) is positive, a put elsewhere.

With cash dividends worth D, the quoted vol is Black's on the forward F, and the pure vol is that
of the spot less D. An option struck at K is one on S - D struck at K - D, so both vols give it the
same price. `share` is D / F, and a pure vol's k is ln((K - D) / (F - D)).
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from otlsv_cli.arrays import Floats

BASIS_POINT = 1e-4
_MAX_DEVIATION = 20.0  # vol * sqrt(maturity)


def otm_price(k: ArrayLike, maturity: ArrayLike, vol: ArrayLike) -> Floats:
    """Return the out-of-the-money price; 0 where the vol is 0."""
    return _price(np.asarray(k, float), np.maximum(np.multiply(vol, np.sqrt(maturity)), 1e-100))


def vega(k: ArrayLike, maturity: ArrayLike, vol: ArrayLike) -> Floats:
    """Return the derivative of the price in the vol."""
    root = np.sqrt(maturity)
    slope: Floats = root * _slope(np.asarray(k, float), np.maximum(np.multiply(vol, root), 1e-100))
    return slope


def intrinsic(k: ArrayLike, is_call: ArrayLike) -> Floats:
    """Return what a call or put is worth above the out-of-the-money option at its strike."""
    value: Floats = np.maximum(np.where(is_call, -1.0, 1.0) * np.expm1(k), 0.0)
    return value


def implied_vol(
    price: ArrayLike, k: ArrayLike, maturity: ArrayLike, near: Floats | None = None
) -> Floats:
    """Invert `otm_price`. The vol is 0 at a price of 0, and NaN outside [0, min(1, e^k)).

    `near` may give positive vols to start from, which only saves time.
    """
    price, k, maturity = np.broadcast_arrays(*(np.asarray(a, float) for a in (price, k, maturity)))
    solvable = (price > 0) & (price < np.exp(np.minimum(k, 0.0)))
    deviation = np.where(price == 0, 0.0, np.nan)
    start = None if near is None else (near * np.sqrt(maturity))[solvable]
    deviation[solvable] = _invert(price[solvable], k[solvable], start)
    vol: Floats = deviation / np.sqrt(maturity)
    return vol


def _price(k: Floats, deviation: Floats) -> Floats:
    sign = np.where(k > 0, 1.0, -1.0)
    d1 = deviation / 2 - k / deviation
    price: Floats = sign * (ndtr(sign * d1) - np.exp(k) * ndtr(sign * (d1 - deviation)))
    return np.maximum(price, 0.0)


def _slope(k: Floats, deviation: Floats) -> Floats:
    with np.errstate(under="ignore"):
        slope: Floats = np.exp(-0.5 * (deviation / 2 - k / deviation) ** 2) / np.sqrt(2 * np.pi)
    return slope


def _invert(price: Floats, k: Floats, deviation: Floats | None) -> Floats:
    """Solve for vol * sqrt(maturity) by Halley's method on the log price, inside a bracket."""
    low, high = np.zeros_like(price), np.full_like(price, _MAX_DEVIATION)
    if deviation is None:
        scaled = price * np.exp(-k / 2)
        deviation = np.maximum(np.abs(k) / np.sqrt(1 - 2 * np.log(scaled)), 2.5 * scaled)
    for _ in range(100):
        value = _price(k, deviation)
        above = value > price
        low, high = np.where(above, low, deviation), np.where(above, deviation, high)
        with np.errstate(all="ignore"):
            log_slope = _slope(k, deviation) / value
            newton = np.log(price / value) / log_slope
            curvature = (k / deviation) ** 2 / deviation - deviation / 4 - log_slope
            halley = deviation + newton / np.maximum(1 + newton * curvature / 2, 0.5)
        inside = (halley >= low) & (halley <= high)
        following = np.where(inside, halley, (low + high) / 2)
        # The error after a Halley step is about the cube of that step.
        converged = (
            np.abs(following - deviation) <= np.where(inside, 1e-6, 1e-9) * deviation
        ).all()
        deviation = following
        if converged:
            break
    return np.asarray(deviation)


def pure_k(quoted_k: Floats, share: Floats) -> Floats:
    """Return k for the spot less its dividends; NaN for a strike at or below D."""
    ratio = (np.exp(quoted_k) - share) / (1 - share)
    return np.where(share > 0, np.log(np.where(ratio > 0, ratio, np.nan)), quoted_k)


def pure_vol(vol: Floats, quoted_k: Floats, maturity: Floats, share: Floats) -> Floats:
    """Return the pure vol; NaN where the price is more than an option on S - D can be worth."""
    price = otm_price(quoted_k, maturity, vol) / (1 - share)
    return np.where(share > 0, implied_vol(price, pure_k(quoted_k, share), maturity), vol)


def quoted_vol(vol: Floats, quoted_k: Floats, maturity: Floats, share: Floats) -> Floats:
    """The inverse of `pure_vol`."""
    price = otm_price(pure_k(quoted_k, share), maturity, vol) * (1 - share)
    return np.where(share > 0, implied_vol(price, quoted_k, maturity), vol)
