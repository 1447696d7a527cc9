"""Noise that suits a gradient: more of it where V is high, and in mirrored pairs.

The few paths with a high V would carry most of a gradient's variance. V is cheap and does not
depend on X, so its paths are drawn from a pool by chances that rise with their integrals, and
weighted to leave every mean as it was. Each drives two paths of X, whose own noises are opposite.
"""

import numpy as np
from numpy.random import Generator

from otlsv_cli.arrays import Floats
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.scheme import TINY, Steps, move_factor

_POOL = 2  # paths of V to choose from, for each pair
_POWER = 0.75  # of the integral; the variance left is much the same from 0.6 to 1
_LEAST = 0.1  # of the mean chance, added to each so that no weight is large


def draw(random: Generator, steps: Steps, v0: float, pairs: int) -> tuple[Floats, Floats]:
    """Return normals (3, steps, 2 pairs), and weights that sum to `pairs` on average."""
    count = len(steps.slices)
    pool = random.standard_normal((count, _POOL * pairs))
    chances = _integrals(steps, pool, v0) ** _POWER + TINY
    chances += _LEAST * chances.mean()
    ends = np.cumsum(chances)
    chosen = np.searchsorted(ends[:-1], (np.arange(pairs) + random.random()) * ends[-1] / pairs)
    noise = np.empty((3, count, 2 * pairs))
    noise[0, :, :pairs] = noise[0, :, pairs:] = pool[:, chosen]
    noise[1:, :, :pairs] = own = random.standard_normal((2, count, pairs))
    np.negative(own, out=noise[1:, :, pairs:])
    return noise, np.tile(chances.mean() / (2 * chances[chosen]), 2)


@kernel
def _integrals(steps: Steps, z: Floats, v0: float) -> Floats:
    n = z.shape[1]
    v, v_new, move, integrals = np.full(n, v0), np.empty(n), np.empty(n), np.zeros(n)
    for k in range(len(z)):
        move_factor(steps.moments[k], steps.xi, z[k], v, v_new, move)
        for p in range(n):
            integrals[p] += steps.weights[k, 0] * v[p] + steps.weights[k, 1] * v_new[p]
        v, v_new = v_new, v
    return integrals
