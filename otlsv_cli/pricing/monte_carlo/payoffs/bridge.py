"""Whether and when a Brownian bridge touches a barrier, between two nodes of a path."""

import math

from otlsv_cli.pde.kernels.jit import kernel

NEGLIGIBLE = 12.0  # a chance of exp(-2 * this), 4e-11
_ASYMPTOTIC = 20.0  # erfc underflows a little beyond this


@kernel
def _crossing(before: float, after: float, variance: float, slope: float) -> float:
    """Return a bridge's chance to touch a barrier, from its distances at both ends.

    The variance changes by `slope` per unit toward the barrier. Measuring the distances in the
    mean of the deviations here and there removes an error of first order in the step.
    """
    there = max(variance + 0.5 * slope * (before + after), 0.0)
    exponent = 4 * before * after / (variance + there + 2 * math.sqrt(variance * there))
    return math.exp(-2 * exponent) if exponent < NEGLIGIBLE else 0.0


@kernel
def survival(before: float, after: float, width: float, variance: float, slope: float) -> float:
    """Return the chance of staying in (0, width) between two points inside, by images."""
    if 8 * width * width < variance:  # under exp(-4 pi^2)
        return 0.0
    images = int(math.sqrt(NEGLIGIBLE * variance) / width + 0.5)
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
def _first_moment(start: float, end: float, move: float) -> float:
    """Return one image's term in `hit_time`. Distances are in units of the root of 2 variances."""
    way = abs(start) + abs(end)
    if way < _ASYMPTOTIC:
        return start * math.sqrt(math.pi) * math.exp(move * move) * math.erfc(way)
    return start * math.exp(min(move * move - way * way, 0.0)) / (way + 0.5 / way)


@kernel
def hit_time(before: float, after: float, width: float, variance: float) -> float:
    """Return the mean share of the step at which it leaves (0, width), with 0 for staying in.

    It starts inside, and may end anywhere.
    """
    if 8 * width * width < variance:  # it leaves so soon that its end has no say
        return before * (width - before) / variance
    unit = 1 / math.sqrt(2 * max(variance, 1e-30))
    images = 2 * int(math.sqrt(NEGLIGIBLE * variance) / width + 0.5)
    move, mean = unit * (after - before), 0.0
    for k in range(-images, images + 1):
        shift = 2 * k * width
        mean += _first_moment(unit * (shift + before), unit * after, move)
        mean += _first_moment(unit * (shift + width - before), unit * (width - after), move)
    return mean
