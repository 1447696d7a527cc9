"""From risk reversals and butterflies to the vols of calls and puts.

At each delta, the call's vol is atm + b + rr / 2 and the put's is atm + b - rr / 2. A smile
strangle quotes b itself. A broker strangle quotes one vol, atm + bf, which sets both strikes of a
strangle and its price; b is then whatever makes the smile give that strangle the same price.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from otlsv_cli.arrays import Floats
from otlsv_cli.market import black
from otlsv_cli.market.fx_delta import DeltaRule, SmileError

_TOLERANCE = 1e-8  # of a strangle's vol, relative
_MAX_LOG_MOVE = math.log(20.0)  # of a vol from its first guess


class StrangleType(StrEnum):
    SMILE = "smile"
    BROKER = "broker"


@dataclass(frozen=True)
class Pillar:
    """One quoted option of a smile."""

    k: float  # ln(strike / forward)
    vol: float
    is_call: bool


@dataclass(frozen=True)
class Wing:
    """The two quotes at one delta."""

    delta: float  # positive: 0.25
    risk_reversal: float  # the call's vol less the put's
    butterfly: float


@dataclass(frozen=True)
class BrokerStrangle:
    """A put and a call that one vol both strikes and prices."""

    tenor: str  # as written
    rule: DeltaRule
    delta: float
    atm_vol: float
    vol: float
    k: tuple[float, float]  # of the put and the call
    price: float  # undiscounted, over the forward
    rows: tuple[int, int]  # among the quotes, of the smile's put and call at this delta
    last_move: tuple[float, float] | None = None  # the last shift of their vols, and the error then

    def offset_by(self, count: int) -> "BrokerStrangle":
        """Return it with its rows numbered as if `count` other quotes came first."""
        return replace(self, rows=(self.rows[0] + count, self.rows[1] + count))


@dataclass(frozen=True)
class PricedStrangle:
    """A broker strangle with a model's price for it."""

    quote: BrokerStrangle
    price: float  # the model's, in the quote's unit
    error: float  # model less market, in vol
    uncertainty: float  # of that
    margin: float  # the error that its spread or the noise allows
    is_kept: bool  # its call and put are both among the targets

    @property
    def miss(self) -> float:
        return math.copysign(max(abs(self.error) - self.margin, 0.0), self.error)


def pillar_at(rule: DeltaRule, delta: float, vol: float) -> Pillar:
    """Return the option with this delta, which is negative for a put."""
    if vol <= 0:
        side = "call" if delta > 0 else "put"
        raise SmileError(f"the {100 * abs(delta):g}-delta {side} would have a vol of {vol:.2%}")
    return Pillar(rule.log_moneyness(delta, vol), vol, delta > 0)


def wing_pillars(
    rule: DeltaRule, atm: Pillar, wings: Sequence[Wing], strangle: StrangleType
) -> list[Pillar]:
    """Return a put and a call for each wing."""
    if strangle is StrangleType.BROKER:
        return _match_broker_strangles(rule, atm, wings)
    lower = [atm.vol + wing.butterfly - abs(wing.risk_reversal) / 2 for wing in wings]
    return _pillars(rule, wings, lower)


def broker_strangle(rule: DeltaRule, atm_vol: float, wing: Wing) -> tuple[Floats, float]:
    """Return k of the put and the call, and their undiscounted price over the forward."""
    vol = atm_vol + wing.butterfly
    k = np.array([pillar_at(rule, delta, vol).k for delta in (-wing.delta, wing.delta)])
    return k, strangle_price(k, rule.maturity, vol)


def strangle_price(k: Floats, maturity: float, vol: ArrayLike) -> float:
    """Return the price of a put at k[0] and a call at k[1], undiscounted, over the forward."""
    return float(np.sum(black.otm_price(k, maturity, vol) + black.intrinsic(k, [False, True])))


def smile_vol(pillars: Sequence[Pillar], k: ArrayLike) -> Floats:
    """Return vols on a natural cubic spline of the variance in k, straight beyond the pillars.

    On steep skews it keeps a positive density where splines in delta do not. It is only read
    near the pillars, at the strikes of broker strangles. The vol is 0 where the variance ends.
    """
    from scipy.interpolate import CubicSpline

    nodes, vols = np.array(sorted((pillar.k, pillar.vol) for pillar in pillars)).T
    if np.any(np.diff(nodes) <= 0):
        raise SmileError("two of the quotes fall on one strike")
    spline = CubicSpline(nodes, vols**2, bc_type="natural")
    inside = np.clip(np.asarray(k, float), nodes[0], nodes[-1])
    variance = spline(inside) + spline(inside, 1) * (np.asarray(k) - inside)
    return np.asarray(np.sqrt(np.maximum(variance, 0.0)))


def _pillars(rule: DeltaRule, wings: Sequence[Wing], lower: Sequence[float]) -> list[Pillar]:
    """Return the puts and calls, given the lower of the two vols at each delta."""
    return [
        pillar_at(rule, sign * wing.delta, vol + max(sign * wing.risk_reversal, 0.0))
        for wing, vol in zip(wings, lower, strict=True)
        for sign in (-1, 1)
    ]


def _match_broker_strangles(rule: DeltaRule, atm: Pillar, wings: Sequence[Wing]) -> list[Pillar]:
    """Solve for all deltas at once, since each strangle reads the smile between pillars."""
    from scipy.optimize import least_squares

    strangles = [broker_strangle(rule, atm.vol, wing) for wing in wings]
    strikes, prices = np.array([k for k, _ in strangles]), np.array([p for _, p in strangles])
    flat = np.array([atm.vol + wing.butterfly for wing in wings])
    scale = flat * black.vega(strikes, rule.maturity, flat[:, None]).sum(axis=1)
    start = np.maximum(flat - [abs(wing.risk_reversal) / 2 for wing in wings], flat / 2)

    def pillars(log_ratio: Floats) -> list[Pillar]:  # in logs, so that no trial vol is negative
        return _pillars(rule, wings, (start * np.exp(log_ratio)).tolist())

    def price_errors(log_ratio: Floats) -> Floats:
        try:
            vols = smile_vol([atm, *pillars(log_ratio)], strikes)
        except SmileError:
            return np.full(len(wings), 1e3)  # a step too far, which the solver shortens
        found = [strangle_price(k, rule.maturity, v) for k, v in zip(strikes, vols, strict=True)]
        return np.asarray((found - prices) / scale)

    bounds = (-_MAX_LOG_MOVE, _MAX_LOG_MOVE)
    fit = least_squares(price_errors, np.zeros(len(wings)), bounds=bounds, gtol=1e-14, xtol=1e-12)
    found = pillars(fit.x)
    if np.any(np.abs(fit.fun) > _TOLERANCE) or np.any(smile_vol([atm, *found], strikes) == 0):
        raise SmileError("no smile was found with these risk reversals and broker strangles")
    return found
