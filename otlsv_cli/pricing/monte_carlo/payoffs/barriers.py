"""Barriers and touches. A path carries its chance of survival given its nodes, not a coin toss."""

import math
from collections.abc import Sequence

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.model.surface import Surface
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.scheme import Paths
from otlsv_cli.pricing.monte_carlo.timeline import nodes_at
from otlsv_cli.products.parts.paths import Watched

_FAR = 1e6  # the log of a barrier that is absent
_NEGLIGIBLE = 12.0  # a chance of exp(-2 * this), 4e-11


class BarrierPayoffs:
    """Trades with the same barriers share one pass over the paths."""

    def __init__(self, surface: Surface, times: Floats, rules: Sequence[Watched]) -> None:
        self._log_forward = np.log(surface.forward_at(times))
        terms = np.array([_terms(rule, surface.spot) for rule in rules]).reshape(-1, 4)
        nodes = nodes_at(times, [rule.maturity for rule in rules])
        self._order = np.lexsort((nodes, terms[:, 1], terms[:, 0]))
        self._terms, self._nodes = terms[self._order], nodes[self._order]
        self._knocks_in = np.array([rule.knocks_in for rule in rules], bool)
        self.size = 2 * len(rules)
        passes = dict(zip(map(tuple, self._terms[:, :2]), self._nodes, strict=True))
        self.cost = 0.1 * float(sum(passes.values())) + 0.05 * len(rules)

    def add(self, paths: Paths, sums: Floats) -> None:
        _watch(paths, self._log_forward, self._terms, self._nodes, sums)

    def shares(self, means: Floats) -> Floats:
        """Return the share (replicates, trades) that each is worth of its barrier-free payoff."""
        pairs = means.reshape(len(means), -1, 2)
        whole = pairs.sum(axis=2, keepdims=True)
        breached = self._terms[:, 0] == _FAR
        unpaid = np.zeros_like(pairs) + np.column_stack([~breached, breached])  # if no path paid
        shares = np.divide(pairs, whole, out=unpaid, where=whole > 0)[:, np.argsort(self._order)]
        return np.asarray(np.where(self._knocks_in, shares[..., 1], shares[..., 0]))


def _terms(rule: Watched, spot: float) -> tuple[float, float, float, float]:
    """Return the log barriers, and (a, b) of the payoff max(a S + b, 0)."""
    lower = -_FAR if rule.lower is None else math.log(rule.lower)
    upper = _FAR if rule.upper is None else math.log(rule.upper)
    if rule.is_breached(spot):  # a bump of the spot, or rounding, does not undo it
        lower = upper = _FAR
    if rule.strike is None:
        return lower, upper, 0.0, 1.0
    return lower, upper, rule.sign, -rule.sign * rule.strike


@kernel
def _crossing(before: float, after: float, variance: float, slope: float) -> float:
    """Return a bridge's chance to touch a barrier, from its distances at both ends.

    The variance changes by `slope` per unit toward the barrier. Measuring the distances in the
    mean of the deviations here and there removes an error of first order in the step.
    """
    there = max(variance + 0.5 * slope * (before + after), 0.0)
    exponent = 4 * before * after / (variance + there + 2 * math.sqrt(variance * there))
    return math.exp(-2 * exponent) if exponent < _NEGLIGIBLE else 0.0


@kernel
def _survival(before: float, after: float, width: float, variance: float, slope: float) -> float:
    """Return the chance of staying in (0, width) between two points inside, by images."""
    if 8 * width * width < variance:  # under exp(-4 pi^2)
        return 0.0
    images = int(math.sqrt(_NEGLIGIBLE * variance) / width + 0.5)
    if images > 1:  # the terms nearly cancel, so that all must have the same variance
        slope = 0.0
    chance = 1 - _crossing(before, after, variance, -slope)
    chance -= _crossing(width - before, width - after, variance, slope)
    for k in range(1, 2 * images + 1):
        shift, rate = k * width, -2 / variance
        chance += math.exp(rate * shift * (shift + after - before))
        chance += math.exp(rate * shift * (shift - after + before))
        chance -= math.exp(rate * (shift + before) * (shift + after))
        chance -= math.exp(rate * (shift + width - before) * (shift + width - after))
    return min(max(chance, 0.0), 1.0)


@kernel
def _watch(paths: Paths, log_forward: Floats, terms: Floats, nodes: Ints, sums: Floats) -> None:
    """Add each trade's payoff, split into surviving and touched. Trades come sorted."""
    x, variance, slope = paths
    n = x.shape[1]
    alive, spot = np.empty(n), np.empty(n)
    reached, spot_node = 0, -1
    for row in range(len(nodes)):
        lower, upper, node = terms[row, 0], terms[row, 1], nodes[row]
        if row == 0 or lower != terms[row - 1, 0] or upper != terms[row - 1, 1]:
            reached = 0
            for p in range(n):
                alive[p] = 1.0 if lower < x[0, p] + log_forward[0] < upper else 0.0
        # With one barrier, distances are taken from it, so that the absent one costs no digits.
        origin, sign = (upper, -1.0) if lower == -_FAR else (lower, 1.0)
        width = upper - lower
        for k in range(reached, node):
            for p in range(n):
                before = sign * (x[k, p] + log_forward[k] - origin)
                after = sign * (x[k + 1, p] + log_forward[k + 1] - origin)
                nearest = min(before * after, (width - before) * (width - after))
                if nearest <= _NEGLIGIBLE * variance[k, p] and alive[p] > 0:
                    if 0 < after < width:
                        toward = sign * slope[k, p]
                        alive[p] *= _survival(before, after, width, variance[k, p], toward)
                    else:
                        alive[p] = 0.0
        reached = node
        if spot_node != node:
            spot_node = node
            for p in range(n):
                spot[p] = math.exp(x[node, p] + log_forward[node])
        surviving, touched = 0.0, 0.0
        for p in range(n):
            payoff = max(terms[row, 2] * spot[p] + terms[row, 3], 0.0)
            surviving += payoff * alive[p]
            touched += payoff * (1 - alive[p])
        sums[2 * row] += surviving
        sums[2 * row + 1] += touched
