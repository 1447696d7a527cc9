"""Vanillas as control variates, for the payoffs that rest on several dates.

Their prices come from the forward equation. A trade's price is regressed on their simulation
errors. That removes the noise and the steps' bias of all that a static hedge can copy.

Europeans, barriers and variance swaps take no controls, so that they remain a check on the PDE.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.engines.monte_carlo.timeline import nodes_at
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.model.surface import Surface
from otlsv_cli.numerics.european import EuropeanLevels
from otlsv_cli.products.paths import PathRule

# Multiples of the usual number of time steps, which keep a price's bias well under its noise.
_UNCONTROLLED_STEPS, _NEARLY_VANILLA_STEPS = 4 / 3, 3 / 4
# More controls, or further strikes, add more noise by their coefficients than they remove.
_MAX_DATES = 6
_STRIKES = np.array([-1.1, 0.0, 1.1])  # in deviations from the forward
_TOLERANCE = 0.05  # of the accuracy times the deviation: an eighth of it at the money
_MIN_GAP = 1e-3  # of the last date: a date this close to another adds nothing
_SINGLE_PRECISION = 1e-6  # a surface may have been stored in it
_ROUNDING = 1e-12  # of a control's price, and of its variance
_STDERR_PER_BOUND = 0.5  # this share of a vanilla's error bound counts as its standard error


class Vanillas(NamedTuple):
    """Options out of the money on exp(X), and after them hedges in exp(X), which cost nothing."""

    dates: Floats  # (dates,)
    deviations: Floats  # (dates,) of X
    price: Floats  # (controls,)
    error: Floats  # (controls,) a bound


def step_factor(rules: Sequence[PathRule], *, has_controls: bool) -> float:
    """Return the multiple of the usual number of time steps that these rules need."""
    if not (has_controls and all(rule.takes_controls for rule in rules)):
        return _UNCONTROLLED_STEPS
    return _NEARLY_VANILLA_STEPS if all(rule.is_nearly_vanilla for rule in rules) else 1.0


def vanillas_for(surface: Surface, rules: Sequence[PathRule], accuracy: float) -> Vanillas | None:
    """Return the controls that suit these rules, if any takes them."""
    own = [rule for rule in rules if rule.takes_controls]
    if not own:
        return None
    surface, dates = surface.pure, _dates(own)
    deviation = surface.typical_deviation(dates)
    k = np.outer(deviation, _STRIKES).ravel()
    maturity, size = np.repeat([dates, deviation], len(_STRIKES), axis=1)
    if not surface.is_coupled and np.allclose(
        surface.leverage(), 1, rtol=_SINGLE_PRECISION, atol=0
    ):
        price = heston_prices(surface.heston, maturity, k)
        error = _SINGLE_PRECISION * size
    else:
        levels = EuropeanLevels(surface, maturity, k)
        solved = levels.europeans()
        while levels.refine(solved.error > _TOLERANCE * accuracy * size).any():
            solved = levels.europeans()
        price, error = solved.price, solved.error
    hedges = 0, 2 * len(dates) - 1
    return Vanillas(dates, deviation, np.pad(price, hedges), np.pad(error, hedges) + _ROUNDING)


def _dates(rules: Sequence[PathRule]) -> Floats:
    """Choose among the rules' dates, each time the farthest from those chosen, by weight."""
    times, weights = [], []
    for rule in rules:
        times += [*rule.dates, rule.maturity, rule.start or 0.0]
        weights += [1 / (len(rule.dates) * rule.maturity)] * len(rule.dates)
        weights += [1 / rule.maturity] * 2
    dates, places = np.unique(times, return_inverse=True)
    weight, gap, chosen = np.bincount(places, weights), dates.copy(), list[float]()
    while len(chosen) < _MAX_DATES and gap.max() > _MIN_GAP * dates[-1]:
        chosen.append(dates[np.argmax(weight * gap * (gap > _MIN_GAP * dates[-1]))])
        gap = np.minimum(gap, np.abs(dates - chosen[-1]))
    return np.sort(chosen)


class ControlPayoffs:
    def __init__(self, vanillas: Vanillas, times: Floats) -> None:
        self._nodes = nodes_at(times, vanillas.dates)
        self._deviations = vanillas.deviations[:, None]
        self._strikes = np.exp(self._deviations * _STRIKES)[:, :, None]
        self._signs = np.where(_STRIKES < 0, -1.0, 1.0)[:, None]

    def add(self, x: Floats, sums: Floats) -> None:
        """Add an equal share of the paths to each row of `sums` (parts, controls)."""
        spots = np.exp(x[self._nodes])
        options = np.maximum(self._signs * (spots[:, None] - self._strikes), 0.0)
        # Holdings from each date to the next: a fixed one, and one shaped like a delta.
        gains, moneyness = np.diff(spots, axis=0, prepend=1.0), (spots - 1) / self._deviations
        shaped = gains[1:] * (moneyness / np.sqrt(1 + moneyness**2))[:-1]
        paid = np.vstack([options.reshape(-1, x.shape[1]), gains, shaped])
        sums += paid.reshape(len(paid), len(sums), -1).sum(axis=2).T


def regress(
    vanillas: Vanillas, controls: Floats, prices: Floats, counts: Floats
) -> tuple[Floats, Floats]:
    """Return the replicates' controlled prices, and the standard error that the vanillas' adds.

    `controls` and `prices` are (replicates, parts, ...) means over `counts` (parts,) paths. The
    replicates are the jackknife's: each is what one adds to a fit of all the others. Their mean is
    free of a fitted coefficient's bias of first order, and their spread includes its noise.
    """
    replicates, share = len(controls), counts / counts.sum()
    misses = controls - vanillas.price
    centre = np.einsum("p,rpc->c", share, misses) / replicates
    spread = misses - centre
    own_mean = np.einsum("p,rpc->rc", share, spread)
    own_square = np.einsum("p,rpc,rpd->rcd", share, spread, spread)
    square = own_square.sum(axis=0)
    # A ridge shrinks the coefficient of a vanilla whose own price has a large error.
    error = _STDERR_PER_BOUND * vanillas.error
    ridge = len(error) * len(counts) * (replicates * error) ** 2  # their signs may all agree
    square += np.diag(ridge + _ROUNDING * np.diag(square))

    # The fit of all, and those without each replicate, are weighted sums of the parts' prices.
    shift = -own_mean / (replicates - 1)
    without = square - own_square - (replicates - 1) * shift[:, :, None] * shift[:, None]
    solved = np.linalg.solve(without, (centre + shift)[:, :, None])[:, :, 0]
    offsets = (
        np.einsum("oc,rpc->orp", solved, spread) - np.sum(solved * shift, axis=1)[:, None, None]
    )
    others = share * (1 / (replicates - 1) - offsets) * (1 - np.eye(replicates))[:, :, None]
    slopes = np.linalg.solve(square, (spread * share[:, None]).reshape(-1, len(centre)).T)
    whole = np.tile(share, replicates) / replicates - centre @ slopes
    weights = replicates * whole - (replicates - 1) * others.reshape(replicates, -1)
    mean = prices.mean(axis=(0, 1))  # taken out, so that a fixed payoff stays exact
    flat = (prices - mean).reshape(len(whole), -1)
    return mean + weights @ flat, error @ np.abs(slopes @ flat)
