"""Forwards and discount factors from put-call parity: call - put = discount (forward - strike)."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.cleaning.values import match_sides, premium, root_numbers
from otlsv_cli.market.curves import Curve
from otlsv_cli.market.quotes import Quotes

# MERGED preparing.robust
# Estimates that a minority of stale quotes cannot spoil.

_MAD_TO_DEVIATION = 1.4826
_BIWEIGHT_CUT = 4.685  # standard deviations; Tukey's constant


def middle(values: Floats, weights: Floats) -> float:
    """Return the mean of the middle tenth by weight: a median that never jumps as weights move."""
    order = np.argsort(values)
    share = np.r_[0.0, np.cumsum(weights[order])] / weights.sum()
    return float(np.average(values[order], weights=np.diff(np.clip(share, 0.45, 0.55))))


def median_slope(x: Floats, y: Floats) -> float:
    """Return the median of the slopes between all pairs of points (Theil and Sen)."""
    i, j = np.nonzero(x[:, None] > x)
    return float(np.median((y[i] - y[j]) / (x[i] - x[j])))


def deviation(residual: Floats, weights: Floats) -> float:
    """Return the standard deviation that the median residual suggests."""
    return _MAD_TO_DEVIATION * middle(np.abs(residual), weights)


def biweight(deviations: Floats) -> Floats:
    """Return weights that fall from 1, to 0 for an outlier."""
    return np.maximum(1 - (deviations / _BIWEIGHT_CUT) ** 2, 0.0) ** 2


# MERGED preparing.parity

_PRICE_NOISE = 1e-4  # over the forward: the half-spread assumed for prices that have none
_MID_NOISE = 0.25  # of the half-spread: mids lean together, so less scatter proves nothing
_FAR_SUPPORT = 0.05  # of a pair far from the money, against 1 for a pair at it
_SEED_PAIRS = 40  # those nearest the money, which are the last to go stale
# What is believed of zero rates before parity speaks: any level, and a gentle slope.
_RATE_LEVEL = 0.2
_RATE_DRIFT = 0.01  # over a year


@dataclass(frozen=True, eq=False)
class Pairs:
    """The calls and puts of one maturity that share a strike and a contract root."""

    maturity: float
    strike: Floats  # (n,)
    difference: Floats  # (n,) call less put, at the mids
    straddle: Floats  # (n,) call plus put: least at the money
    width: Floats  # (n,) how far the bids and asks let the difference lie from that
    has_spreads: bool
    in_coin: bool

    def forward(self, discount: float) -> tuple[float, float]:
        """Return the forward, and how far from it the best pairs' spreads reach."""
        if self.in_coin:  # call - put = 1 - strike / forward
            each = self.strike / (1 - self.difference)
            width = self.width * each**2 / self.strike
        else:
            each, width = self.strike + self.difference / discount, self.width / discount
        near = self._nearness()
        vote = near * _support(each, width, near)
        residual = (each - middle(each, vote)) / width
        scatter = deviation(residual, vote)
        weights = near / width**2 * biweight(residual / max(scatter, _MID_NOISE))
        reach = middle(width, weights) * max(1.0, 2 * scatter)
        return float(np.average(each, weights=weights)), reach

    def zero_rate(self) -> tuple[float, float] | None:
        """Return the rate that the slope in strike implies, and its standard error."""
        seed = np.argsort(self.straddle)[:_SEED_PAIRS]
        if self.in_coin or np.ptp(self.strike[seed]) == 0:
            return None
        x, y, near = self.strike, self.difference, self._nearness()
        # A block of stale pairs tilts most slopes between pairs, but only one between neighbours.
        gaps = np.diff(x)
        slopes = (
            median_slope(x[seed], y[seed]),
            np.median(np.diff(y)[gaps > 0] / gaps[gaps > 0]),
        )
        slope = min(slopes, key=self._implausibility)
        residual = self._residual(slope)
        # Prices with no spreads may be exact, which takes a few of them to show.
        least = 1e-6 if len(x) > 3 and not self.has_spreads else _MID_NOISE
        for _ in range(5):
            scatter = max(deviation(residual, near), least)
            weights = biweight(residual / scatter) / self.width**2
            centred = x - np.average(x, weights=weights)
            if np.ptp(x[weights > 0]) == 0:
                return None
            leverage = np.sum(weights * centred**2)
            slope = np.sum(weights * centred * y) / leverage
            residual = (y - np.average(y, weights=weights) - slope * centred) / self.width
        if slope >= 0:
            return None
        # Neighbouring strikes err alike, so many pairs count as a few.
        error = scatter * np.sqrt(max(np.count_nonzero(weights) / 4, 1) / leverage) / -slope
        return float(-np.log(-slope) / self.maturity), float(error / self.maturity)

    def rules_out(self, discount: float) -> bool:
        """Say if this discount factor leaves most pairs outside their spreads, and needlessly."""

        def misfit(factor: float) -> float:
            line = factor * (self.forward(factor)[0] - self.strike)
            return float(np.median(np.abs(self.difference - line) / self.width))

        own = self.zero_rate()
        if own is None:
            return False
        return misfit(discount) > max(1.0, 2 * misfit(np.exp(-own[0] * self.maturity)))

    def _residual(self, slope: float) -> Floats:
        """Return each pair's distance, in spreads, from the line through those near the money."""
        level = self.difference - slope * self.strike
        return (level - middle(level, self._nearness())) / self.width

    def _implausibility(self, slope: float) -> float:
        """Return minus the log likelihood of a slope, given fat-tailed errors and usual rates."""
        if slope >= 0:
            return np.inf
        misfit = np.log1p((self._residual(slope) / _MID_NOISE) ** 2) @ self._nearness()
        return float(misfit + (np.log(-slope) / self.maturity / _RATE_LEVEL) ** 2 / 2)

    def _nearness(self) -> Floats:
        """Favour the money, where quotes are fresh and early exercise is worth least.

        The weight is smooth in the prices, and down to a tenth at 0.6 standard deviations.
        """
        nearness: Floats = (1 - (self.difference / self.straddle) ** 2) ** 4 + 1e-12
        if len(nearness) < 3:
            return nearness / float(nearness.max())
        # The nearest pair may be the stale one, so it counts for no more than the next.
        second = float(np.sort(nearness)[-2])
        return np.minimum(nearness / second, 1.0)


def _support(forward: Floats, width: Floats, nearness: Floats) -> Floats:
    """Return the weight of the pairs that agree with each: stale ones scatter, live ones do not."""
    apart = (forward[:, None] - forward) / (_MID_NOISE * np.minimum.outer(width, width))
    support: Floats = biweight(apart) @ (nearness + _FAR_SUPPORT)
    return support


def find_pairs(quotes: Quotes, maturity: Floats) -> list[Pairs]:
    """Return the pairs of each maturity that has any, earliest first. NaN marks an expired row."""
    mid, half = premium(quotes), (quotes.ask - quotes.bid) / 2
    root = root_numbers(quotes)
    put, call = match_sides(quotes, maturity, (mid > 0) & ~(half < 0) & ~(quotes.bid <= 0))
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
        # A locked or freakishly tight pair must not outvote all the others.
        floor = np.quantile(spreads, 0.1) if len(spreads) else _PRICE_NOISE * unit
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


def pooled_rates(smiles: list[Pairs]) -> Curve | None:
    """Return one rate curve from all maturities, each counting as much as its slope can tell.

    The curve is the mean of a random walk in maturity, given the noisy rates. A short expiry,
    whose discount factor is lost in the spreads, so takes its rate from the longer ones.
    """
    time, rate, _ = _pool(smiles)
    return Curve(time, rate) if len(time) else None


def rate_errors(smiles: list[Pairs]) -> Floats:
    """Return the standard error of `pooled_rates` at each of its tenors."""
    return _pool(smiles)[2]


def _pool(smiles: list[Pairs]) -> tuple[Floats, Floats, Floats]:
    found = [(pairs.maturity, *rate) for pairs in smiles if (rate := pairs.zero_rate())]
    if not found:
        return np.empty(0), np.empty(0), np.empty(0)
    time, rate, error = np.array(found).T
    prior = _RATE_LEVEL**2 + _RATE_DRIFT**2 * np.minimum.outer(time, time)
    variance = noise = error**2 + 1e-14
    for _ in range(5):
        curve = prior @ np.linalg.solve(prior + np.diag(variance), rate)
        variance = np.maximum(noise, (rate - curve) ** 2 / 2)  # distrust a maturity that stands out
    posterior = prior - prior @ np.linalg.solve(prior + np.diag(variance), prior)
    return time, curve, np.sqrt(np.maximum(np.diag(posterior), 0.0))


# MERGED preparing.checks.rate
# The rate that the quotes imply, against what rates can be and against a given one.

_LOWEST, _HIGHEST = -0.015, 0.25  # policy rates have not been below -0.75%
_ERRORS = 2.0  # standard errors, by which a rate must lie outside
_NEGLIGIBLE = 5e-4  # in the discount factor

CAUSES = (
    "The usual causes are stale prices, such as last trades, and American exercise "
    "(quotes.exercise); or else check quotes.maturity_unit, market.valuation_date and "
    "quotes.price_scale."
)


def implausible_rate(smiles: list[Pairs]) -> float | None:
    """Return parity's rate where it is most clearly out of range, given how well pairs fix it."""
    if (curve := pooled_rates(smiles)) is None:
        return None
    excess = np.maximum(_LOWEST - curve.rates, curve.rates - _HIGHEST)
    excess = (excess - _ERRORS * rate_errors(smiles)) * curve.tenors
    return float(curve.rates[np.argmax(excess)]) if excess.max() > _NEGLIGIBLE else None


def doubt_rate(quotes: Quotes, rate: float) -> str:
    verdict = "no currency has had" if rate < 0 else "few currencies have had"
    return (
        f"{quotes.source}: the quotes imply an interest rate of {100 * rate:.3g}% a year, which "
        f"{verdict}. It is used, and moves the dividend yield with it. {CAUSES} "
        "Set market.rate to the true rate."
    )


def check_given_rate(
    quotes: Quotes, rate: Curve, smiles: list[Pairs], *, in_config: bool
) -> list[str]:
    times = [p.maturity for p in smiles if p.rules_out(float(np.exp(-rate.integral(p.maturity))))]
    if not times or (own := pooled_rates(smiles)) is None:
        return []
    time = times[-1]
    given, implied = rate.integral(time) / time, own.integral(time) / time
    cure = "market.rate, or leave it out" if in_config else "quotes.rate_unit, or set market.rate"
    advice = f"Check {cure}."
    if not _LOWEST <= implied <= _HIGHEST:
        advice = (
            f"Parity's rate is implausible, so keep the given one if you are sure of it. {CAUSES}"
            if _LOWEST <= given <= _HIGHEST
            else f"Check {'market.rate' if in_config else cure}. {CAUSES}"
        )
    return [
        f"{quotes.source}: at {len(times)} of {len(smiles)} maturities the given rate disagrees "
        f"with {parity_named(smiles)}: at {time:.4g} years it is {given:.4f} against "
        f"{implied:.4f}. {advice}"
    ]


def parity_named(smiles: list[Pairs]) -> str:
    has_spreads = any(pairs.has_spreads for pairs in smiles)
    return "put-call parity" + (" beyond the spreads" if has_spreads else "")
