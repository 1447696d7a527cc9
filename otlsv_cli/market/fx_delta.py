"""FX conventions: from a delta to a strike, and what the interbank market does for each pair.

With k = ln(strike / forward), s = vol sqrt(maturity), d1 = s / 2 - k / s, d2 = d1 - s, and w = 1
for a call and -1 for a put, the forward delta is w N(w d1), or w e^k N(w d2) if premium-adjusted.
The spot delta is that times the foreign discount factor.
"""

import math
import re
from dataclasses import dataclass
from enum import StrEnum
from statistics import NormalDist

from scipy.special import log_ndtr

_MAX_D = 40.0  # standard deviations; N(-40) is below the smallest float

_G10 = ("USD", "EUR", "GBP", "AUD", "NZD", "CAD", "CHF", "NOK", "SEK", "DKK", "JPY")
_LATIN = ("BRL", "MXN", "CLP", "COP", "PEN", "ARS")
_METALS = ("XAU", "XAG", "XPT", "XPD")
_EMERGING = (
    *("CZK", "PLN", "HUF", "RON", "TRY", "ZAR", "ILS", "RUB", "CNY", "CNH", "HKD", "SGD"),
    *("KRW", "TWD", "INR", "IDR", "MYR", "PHP", "THB", *_LATIN),
)
CURRENCIES = frozenset((*_G10, *_EMERGING, *_METALS))

# Only the currencies whose deposits all count days one way: the yen's, for one, do not.
DEPOSIT_YEAR = {
    **dict.fromkeys(("USD", "EUR", "CHF", "SEK", "DKK", "NOK", "CZK", "HUF", "MXN"), 360),
    **dict.fromkeys(("GBP", "AUD", "NZD", "CAD", "ZAR", "HKD", "SGD", "PLN"), 365),
}
_QUOTED_TO_FOUR_PLACES = {*_G10, "SGD", "HKD", "ZAR", "MXN", "PLN", "CNH", "CNY", "TRY"} - {"JPY"}
_CODE = "|".join(sorted(CURRENCIES))
PAIR = re.compile(rf"(?<![a-z])({_CODE})[/_.-]?({_CODE})(?![a-z])", re.IGNORECASE)


class DeltaType(StrEnum):
    SPOT = "spot"
    FORWARD = "forward"


class AtmType(StrEnum):
    FORWARD = "forward"
    DELTA_NEUTRAL = "delta_neutral"  # the strike at which a straddle has no delta


class SmileError(ValueError):
    """Quotes that no strikes and vols can match. The caller adds their place."""


@dataclass(frozen=True)
class DeltaRule:
    """What a delta means at one maturity."""

    maturity: float  # years
    foreign_discount: float
    type: DeltaType
    premium_adjusted: bool

    def log_moneyness(self, delta: float, vol: float) -> float:
        """Return k for a delta, which is negative for a put. Of two strikes, take the higher."""
        sign, deviation = math.copysign(1.0, delta), vol * math.sqrt(self.maturity)
        scale = self.foreign_discount if self.type is DeltaType.SPOT else 1.0
        size = abs(delta) / scale
        if not self.premium_adjusted:
            if size >= 1:
                raise self._unattainable(delta, vol, scale)
            return deviation**2 / 2 - sign * deviation * NormalDist().inv_cdf(size)

        def excess(d: float) -> float:  # the log of the delta over its target, at d = w d2
            return float(log_ndtr(d)) - sign * deviation * d - deviation**2 / 2 - math.log(size)

        if sign > 0:
            top = _d2_of_max_delta(deviation)
            if excess(top) < 0:
                raise self._unattainable(delta, vol, abs(delta) * math.exp(excess(top)))
        else:
            top = 1 + deviation / 2 + max(math.log(2 * size), 0.0) / deviation

        from scipy.optimize import brentq

        d = brentq(excess, -_MAX_D - deviation, top, xtol=1e-14)
        return -sign * deviation * d - deviation**2 / 2

    def _unattainable(self, delta: float, vol: float, largest: float) -> SmileError:
        adjusted = "premium-adjusted " if self.premium_adjusted else ""
        return SmileError(
            f"no strike gives a {'call' if delta > 0 else 'put'} a {adjusted}{self.type} delta of "
            f"{abs(delta):g} at a vol of {vol:.2%}: the largest is {largest:.4f}"
        )


def atm_log_moneyness(maturity: float, vol: float, atm: AtmType, premium_adjusted: bool) -> float:
    """Return k at the money. Spot and forward deltas are neutral at the same strike."""
    if atm is AtmType.FORWARD:
        return 0.0
    return (-0.5 if premium_adjusted else 0.5) * vol**2 * maturity


def _d2_of_max_delta(deviation: float) -> float:
    """Return the d2 at which a call's premium-adjusted delta is largest: n(d2) = s N(d2)."""
    from scipy.optimize import brentq

    def slope(d: float) -> float:
        return -(d**2) / 2 - float(log_ndtr(d)) - math.log(math.sqrt(2 * math.pi) * deviation)

    return brentq(slope, -1 - deviation, _MAX_D)


def pairs_in(text: str) -> set[str]:
    """Return the pairs that a text names, as in EURUSD."""
    found = PAIR.findall(text.upper())
    return {foreign + domestic for foreign, domestic in found if foreign != domestic}


def usual_pip(pair: str) -> float | None:
    """Return the size of a forward point, where sources agree on one."""
    foreign, domestic = pair[:3], pair[3:]
    if foreign not in _G10 or foreign == "JPY":
        return None
    return 0.01 if domestic == "JPY" else 0.0001 if domestic in _QUOTED_TO_FOUR_PLACES else None


def premium_currency(pair: str) -> str:
    """Return the dollar if the pair has it, or else the senior currency, or else the first."""
    both = pair[:3], pair[3:]
    ranked = (code for code in _G10[:-1] if code in both)  # the yen ranks below all others
    return next(ranked, pair[:3])


def has_spot_deltas(pair: str) -> bool:
    """Whether deltas are spot up to a year. With an emerging currency they are all forward."""
    return not {pair[:3], pair[3:]} & set(_EMERGING)


def has_forward_atm(pair: str) -> bool:
    return bool({pair[:3], pair[3:]} & set(_LATIN))
