"""The prices of touches and barrier options that a surface's vanillas allow, whatever the paths.

A spot that ends beyond a barrier has touched it. And when it touches, an option struck short of the
barrier is worth at low the gap, so enough of those cover the payout (Brown, Hobson and Rogers,
"Robust hedging of barrier options", 2001).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.book import delay_factor
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import EuropeanLevels
from otlsv_cli.products.schedules import REBATE, pays_at_hit, watch_of
from otlsv_cli.products.terms import LOWER, STRIKE, UPPER, sign_of
from otlsv_cli.products.trade import Trade, product_of

_DEVIATIONS = np.sinh(np.linspace(-3.0, 3.0, 601))  # at which the smile is sampled


@dataclass(frozen=True)
class Bounds:
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class _Smile:
    """The call prices on exp(X) at one time. Its mean is 1."""

    strikes: Floats
    calls: Floats

    def call(self, strike: float) -> float:
        return float(np.interp(strike, self.strikes, self.calls)) + max(self.strikes[0] - strike, 0)

    def above(self, level: float) -> float:
        """Return the probability of ending above the level."""
        middles = (self.strikes[1:] + self.strikes[:-1]) / 2
        probabilities = -np.diff(self.calls) / np.diff(self.strikes)
        return float(np.clip(np.interp(level, middles, probabilities, 1.0, 0.0), 0.0, 1.0))

    def option_between(self, strike: float, sign: float, low: float, high: float) -> float:
        """Return the value of the call or put that pays only between two levels."""
        low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))

        def beyond(level: float) -> float:
            return (
                self.call(level) + (level - strike) * self.above(level) if level < math.inf else 0
            )

        return max(sign * (beyond(low) - beyond(high)), 0.0) if low < high else 0.0

    def max_touch_probability(self, level: float, sign: float) -> float:
        """Return the cost of the cheapest options that pay at least 1 on touching the level."""
        gaps = sign * (level - self.strikes)
        options = self.calls if sign > 0 else self.calls - 1 + self.strikes
        return float(np.min(options[gaps > 0] / gaps[gaps > 0], initial=1.0))


def price_bounds(surface: Surface, trades: Sequence[Trade]) -> list[Bounds]:
    """Return the bounds of each trade. They are touches and barrier options, none knocked."""
    last = float(surface.t[-1])
    times = np.unique([(min(t.maturity, last), min(watch_of(t).end, last)) for t in trades])
    k = np.outer(np.minimum(surface.typical_deviation(times), 1.0), _DEVIATIONS)
    tau = np.repeat(surface.variance_time(times), len(_DEVIATIONS))
    levels = EuropeanLevels(surface.in_variance_time.pure, tau, k.ravel())
    calls = np.maximum(levels.extrapolate(1), 0.0).reshape(k.shape) + np.maximum(-np.expm1(k), 0.0)
    smiles = dict(zip(times.tolist(), map(_Smile, np.exp(k), calls), strict=True))
    return [_bounds(surface, trade, smiles) for trade in trades]


def _bounds(surface: Surface, trade: Trade, smiles: dict[float, _Smile]) -> Bounds:
    watch, last = watch_of(trade), float(surface.t[-1])
    end, maturity = min(watch.end, last), min(trade.maturity, last)
    inner = np.union1d(surface.curve_times(), surface.cash.ex)
    times = np.r_[watch.start, inner[(inner > watch.start) & (inner < end)], end].clip(max=end)
    barriers = LOWER.of(trade, default=0.0), UPPER.of(trade, default=math.inf)
    lower, upper = (
        np.exp([surface.x_of(level, times, just_before=early) for early in (True, False)]).ravel()
        for level in barriers
    )
    smile = smiles[end]
    low = 1 - smile.above(lower[-1]) + smile.above(upper[-1])
    high = smile.max_touch_probability(lower.max(), -1.0) if trade.lower else 0.0
    high += smile.max_touch_probability(upper.min(), 1.0) if trade.upper else 0.0
    probabilities = np.array([low, min(max(high, low), 1.0)])

    paid = float(surface.discount_at(maturity)) * delay_factor(surface, trade)
    at_hit = surface.discount_at(times) if pays_at_hit(trade) else np.full(1, paid)
    if_touched = probabilities * (at_hit.min(), at_hit.max())
    if_not = paid * (1 - probabilities[::-1])
    pde = product_of(trade).pde
    assert pde is not None  # every quoted product has one
    leg = pde(trade)[0]
    knocks_in = leg.knocks_in or bool(leg.claim.conditions)
    if trade.strike is None:
        return Bounds(*(if_touched if knocks_in else if_not).tolist())

    forward = float(surface.pure.forward_at(maturity))
    option = (STRIKE.of(trade) - float(surface.escrow_at(maturity))) / forward, sign_of(trade)
    vanilla = smiles[maturity].option_between(*option, 0.0, math.inf)
    alive = smile.option_between(*option, lower[-1], upper[-1]) if end == maturity else vanilla
    values = paid * forward * np.array([vanilla - alive, vanilla] if knocks_in else [0.0, alive])
    values += REBATE.of(trade, default=0.0) * (if_not if knocks_in else if_touched)
    return Bounds(*values.tolist())
