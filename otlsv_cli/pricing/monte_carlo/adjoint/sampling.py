"""Noise that suits a gradient: more of it where V is high, and in mirrored pairs.

The few paths with a high V would carry most of a gradient's variance. V is cheap and does not
depend on X, so its paths are drawn from a pool by chances that rise with their integrals, and
weighted to leave every mean as it was. Each drives two paths of X, whose own noises are opposite.
"""

import numpy as np
from numpy.random import Generator

from otlsv_cli.arrays import Floats
from otlsv_cli.pricing.monte_carlo.normals import draw_normals
from otlsv_cli.pricing.monte_carlo.scheme import TINY, Factor, Steps, draw_factor

_POOL = 2  # paths of V to choose from, for each pair
_POWER = 0.75  # of the integral; the variance left is much the same from 0.6 to 1
_LEAST = 0.1  # of the mean chance, added to each so that no weight is large


def draw(random: Generator, steps: Steps, v0: float, pairs: int) -> tuple[Floats, Floats]:
    """Return normals (3, steps, 2 pairs), and weights that sum to `pairs` on average."""
    count = len(steps.slices)
    pool = draw_normals(random.bit_generator, np.empty((count, _POOL * pairs)))
    factor = Factor.blank(*pool.shape)
    draw_factor(steps, pool, v0, factor)
    early, late = steps.weights.T
    chances = (
        np.einsum("k,kp->p", np.append(early, 0) + np.append(0, late), factor.v) ** _POWER + TINY
    )
    chances += _LEAST * chances.mean()
    ends = np.cumsum(chances)
    chosen = np.searchsorted(ends[:-1], (np.arange(pairs) + random.random()) * ends[-1] / pairs)
    noise = np.empty((3, count, 2 * pairs))
    noise[0, :, :pairs] = noise[0, :, pairs:] = pool[:, chosen]
    noise[1:, :, :pairs] = own = draw_normals(random.bit_generator, np.empty((2, count, pairs)))
    np.negative(own, out=noise[1:, :, pairs:])
    return noise, np.tile(chances.mean() / (2 * chances[chosen]), 2)
