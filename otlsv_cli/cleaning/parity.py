"""Forwards and discount factors from put-call parity: call - put = discount (forward - strike).

Every estimate is robust, so that a minority of stale quotes cannot spoil it.
"""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.cleaning.values import mid_price, pair_puts_with_calls, root_numbers
from otlsv_cli.market.curves import Curve
from otlsv_cli.market.quotes import Quotes

PARITY = "put-call parity"  # as a source of forwards or discount factors

# The least scatter that is assumed of mids, in half-spreads. Their errors are correlated, so a
# smaller scatter does not show that they are more precise.
MIN_SCATTER = 0.25

_DEFAULT_HALF_SPREAD = 1e-4  # over the forward, for prices that have no bid and ask
_FAR_PAIR_WEIGHT = 0.05  # of a pair far from the money, against 1 for a pair at it
_SEED_PAIRS = 40  # the first slope comes from those nearest the money, which go stale last
# The prior of the zero rates, as standard deviations: of their level, and of a year's change.
_RATE_PRIOR, _RATE_CHANGE_PRIOR = 0.2, 0.01
_REWEIGHTINGS = 5
_MAD_TO_DEVIATION = 1.4826
_BIWEIGHT_CUTOFF = 4.685  # standard deviations; Tukey's constant


@dataclass(frozen=True, eq=False)
class Pairs:
    """The calls and puts of one maturity that share a strike and a contract root."""

    maturity: float
    strike: Floats  # (n,)
    difference: Floats  # (n,) call less put, at the mids
    straddle: Floats  # (n,) call plus put, which is least at the money
    width: Floats  # (n,) the sum of the two half-spreads
    has_spreads: bool
    in_coin: bool

    def forward(self, discount: float) -> tuple[float, float]:
        """Return the forward, and the uncertainty in it that the best pairs' spreads leave."""
        if self.in_coin:  # call - put = 1 - strike / forward
            each = self.strike / (1 - self.difference)
            width = self.width * each**2 / self.strike
        else:
            each, width = self.strike + self.difference / discount, self.width / discount
        near = self._moneyness_weights()
        # Live pairs agree with each other and stale ones scatter, so agreement adds weight.
        apart = (each[:, None] - each) / (MIN_SCATTER * np.minimum.outer(width, width))
        agreed = near * (_biweight(apart) @ (near + _FAR_PAIR_WEIGHT))
        residual = (each - _smooth_median(each, agreed)) / width
        scatter = _robust_deviation(residual, agreed)
        weights = near / width**2 * _biweight(residual / max(scatter, MIN_SCATTER))
        uncertainty = _smooth_median(width, weights) * max(1.0, 2 * scatter)
        return float(np.average(each, weights=weights)), uncertainty

    def zero_rate(self) -> tuple[float, float] | None:
        """Return the rate that the slope in strike implies, and its standard error."""
        seed = np.argsort(self.straddle)[:_SEED_PAIRS]
        if self.in_coin or np.ptp(self.strike[seed]) == 0:
            return None
        x, y, near = self.strike, self.difference, self._moneyness_weights()
        # A block of stale pairs tilts most slopes between pairs, but only one between neighbours.
        gaps = np.diff(x)
        slopes = (median_slope(x[seed], y[seed]), np.median(np.diff(y)[gaps > 0] / gaps[gaps > 0]))
        slope = min(slopes, key=self._negative_log_posterior)
        residual = self._residual(slope)
        # Prices with no spreads may be exact, but it takes a few of them to show that.
        min_scatter = 1e-6 if len(x) > 3 and not self.has_spreads else MIN_SCATTER
        for _ in range(_REWEIGHTINGS):
            scatter = max(_robust_deviation(residual, near), min_scatter)
            weights = _biweight(residual / scatter) / self.width**2
            centred = x - np.average(x, weights=weights)
            if np.ptp(x[weights > 0]) == 0:
                return None
            sum_of_squares = np.sum(weights * centred**2)
            slope = np.sum(weights * centred * y) / sum_of_squares
            residual = (y - np.average(y, weights=weights) - slope * centred) / self.width
        if slope >= 0:
            return None
        # Neighbouring strikes have correlated errors, so many pairs count as about four.
        error = scatter * np.sqrt(max(np.count_nonzero(weights) / 4, 1) / sum_of_squares) / -slope
        return float(-np.log(-slope) / self.maturity), float(error / self.maturity)

    def rules_out(self, discount: float) -> bool:
        """Say if this factor leaves most pairs outside their spreads, and another would not."""

        def misfit(factor: float) -> float:
            line = factor * (self.forward(factor)[0] - self.strike)
            return float(np.median(np.abs(self.difference - line) / self.width))

        if (own := self.zero_rate()) is None:
            return False
        return misfit(discount) > max(1.0, 2 * misfit(np.exp(-own[0] * self.maturity)))

    def _residual(self, slope: float) -> Floats:
        """Return each pair's distance, in spreads, from the line through those near the money."""
        level = self.difference - slope * self.strike
        return (level - _smooth_median(level, self._moneyness_weights())) / self.width

    def _negative_log_posterior(self, slope: float) -> float:
        """Score a slope, given fat-tailed errors and the prior of the rates. Lower is better."""
        if slope >= 0:
            return np.inf
        misfit = np.log1p((self._residual(slope) / MIN_SCATTER) ** 2) @ self._moneyness_weights()
        return float(misfit + (np.log(-slope) / self.maturity / _RATE_PRIOR) ** 2 / 2)

    def _moneyness_weights(self) -> Floats:
        """Favour the money, where quotes are fresh and early exercise is worth least.

        The weight is smooth in the prices, and falls to a tenth at 0.6 standard deviations.
        """
        weights: Floats = (1 - (self.difference / self.straddle) ** 2) ** 4 + 1e-12
        if len(weights) < 3:
            return weights / float(weights.max())
        # The nearest pair may be the stale one, so it counts for no more than the next.
        return np.minimum(weights / float(np.sort(weights)[-2]), 1.0)


def find_pairs(quotes: Quotes, maturity: Floats) -> list[Pairs]:
    """Return the pairs of each maturity that has any, earliest first."""
    mid, half, root = mid_price(quotes), (quotes.ask - quotes.bid) / 2, root_numbers(quotes)
    put, call = pair_puts_with_calls(quotes, maturity, (mid > 0) & ~(half < 0) & ~(quotes.bid <= 0))
    if quotes.in_coin:
        possible = mid[call] - mid[put] < 1
        put, call = put[possible], call[possible]

    def pairs(chosen: Ints) -> Pairs:
        # Roots that share a date settle at different hours: take the one with the most pairs.
        chosen = chosen[root[call[chosen]] == np.bincount(root[call[chosen]]).argmax()]
        c, p = call[chosen], put[chosen]
        width = half[c] + half[p]
        spreads = width[width > 0]
        unit = 1.0 if quotes.in_coin else quotes.strike[c][np.argmin(mid[c] + mid[p])]
        # A locked or unusually tight pair must not outweigh all the others.
        floor = np.quantile(spreads, 0.1) if len(spreads) else _DEFAULT_HALF_SPREAD * unit
        return Pairs(
            maturity=float(maturity[c[0]]),
            strike=quotes.strike[c],
            difference=mid[c] - mid[p],
            straddle=mid[c] + mid[p],
            width=np.fmax(width, floor),
            has_spreads=len(spreads) > 0,
            in_coin=quotes.in_coin,
        )

    return [pairs(np.flatnonzero(maturity[call] == time)) for time in np.unique(maturity[call])]


def pooled_rates(smiles: list[Pairs]) -> tuple[Curve, Floats] | None:
    """Return one rate curve from all the maturities, and its standard error at each tenor.

    The curve is the posterior mean of a random walk in maturity, given each maturity's noisy rate.
    So a short expiry, whose discount factor is lost in the spreads, takes the longer ones' rate.
    """
    found = [(pairs.maturity, *rate) for pairs in smiles if (rate := pairs.zero_rate())]
    if not found:
        return None
    time, rate, error = np.array(found).T
    prior = _RATE_PRIOR**2 + _RATE_CHANGE_PRIOR**2 * np.minimum.outer(time, time)
    variance = noise = error**2 + 1e-14
    for _ in range(_REWEIGHTINGS):
        curve = prior @ np.linalg.solve(prior + np.diag(variance), rate)
        variance = np.maximum(noise, (rate - curve) ** 2 / 2)  # an outlying maturity counts less
    posterior = prior - prior @ np.linalg.solve(prior + np.diag(variance), prior)
    return Curve(time, curve), np.sqrt(np.maximum(np.diag(posterior), 0.0))


def median_slope(x: Floats, y: Floats) -> float:
    """Return the median of the slopes between all pairs of points (Theil and Sen)."""
    i, j = np.nonzero(x[:, None] > x)
    return float(np.median((y[i] - y[j]) / (x[i] - x[j])))


def _smooth_median(values: Floats, weights: Floats) -> float:
    """Return the mean of the middle tenth by weight, which never jumps as the weights change."""
    order = np.argsort(values)
    share = np.r_[0.0, np.cumsum(weights[order])] / weights.sum()
    return float(np.average(values[order], weights=np.diff(np.clip(share, 0.45, 0.55))))


def _robust_deviation(residual: Floats, weights: Floats) -> float:
    return _MAD_TO_DEVIATION * _smooth_median(np.abs(residual), weights)


def _biweight(deviations: Floats) -> Floats:
    """Return Tukey's weights, which fall from 1 to 0 for an outlier."""
    return np.maximum(1 - (deviations / _BIWEIGHT_CUTOFF) ** 2, 0.0) ** 2
