"""Gaussian noise: scrambled Sobol points set each path's outline through a Brownian bridge.

V is drawn first. The spot's own noise is independent of it, so its bridge may run on V's clock:
the first coordinates then go where that path's variance is, and not where the calendar's is.
"""

import heapq
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.normals import draw_normals, fill_normals
from otlsv_cli.pricing.monte_carlo.scheme import TINY, Factor, Steps, draw_factor
from otlsv_cli.pricing.monte_carlo.sobol import DIMENSIONS, Sobol

MOST_DRAWS = 2**30
_PIECES = DIMENSIONS // 2  # of each Brownian motion; finer detail is pseudo-random


class Bridge(NamedTuple):
    """Pieces of time, which each coordinate after the first makes by splitting one in two."""

    edges: Ints  # (pieces + 1,) nodes
    splits: Ints  # (pieces - 1, 2) the first piece of the earlier part, and of the later


def plan_bridge(times: Floats, expiries: Ints) -> Bridge:
    """Split at the (sorted) nodes `expiries` first, and then what is longest for its expiry."""

    def entry(left: int, right: int) -> tuple[bool, float, int, int, int]:
        first, last = np.searchsorted(expiries, [left + 1, right])
        if first < last:
            return False, left - right, left, int(expiries[(first + last) // 2]), right
        middle = np.abs(times[left + 1 : right] - (times[left] + times[right]) / 2).argmin()
        share = (times[right] - times[left]) / times[expiries[last]]
        return True, -share, left, left + 1 + int(middle), right

    steps, splits = len(times) - 1, list[tuple[int, int]]()
    pending = [entry(0, steps)] if steps > 1 else []
    while pending and len(splits) < _PIECES - 1:
        *_, left, node, right = heapq.heappop(pending)
        splits.append((left, node))
        for part in pairwise((left, node, right)):
            if part[1] - part[0] > 1:
                heapq.heappush(pending, entry(*part))
    edges = np.array(sorted([0, steps, *(node for _, node in splits)]), np.int64)
    return Bridge(edges, np.searchsorted(edges, splits).astype(np.int64).reshape(-1, 2))


class Stream:
    """One replicate's noise. It depends on the seed and the replicate, never on the thread."""

    def __init__(self, bridge: Bridge, steps: Steps, seed: int, replicate: int) -> None:
        self._bridge, self._steps = bridge, steps
        self._random = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(replicate,)))
        self._sobol = Sobol(np.random.Generator(self._random))

    def fill(self, noise: Floats, v0: float, factor: Factor) -> None:
        """Fill `noise` (2 or more, steps, paths) with normals, and `factor` with V's paths.

        The first two are the steps of the Brownian motions, and any others are detail within them.
        """
        bridge, steps, lanes = self._bridge, self._steps, noise.shape[2]
        outline = np.empty((len(bridge.edges) - 1, 2, lanes))
        fill_normals(self._sobol.draw(lanes), outline)
        # The spot's own direction gets the first of each pair, which stays independent.
        spot, other, rest = outline[:, 0], outline[:, 1], math.sqrt(1 - steps.rho**2)
        draw_normals(self._random, noise)
        _shape(
            bridge, steps.weights, np.ones((1, lanes)), steps.rho * spot + rest * other, noise[0]
        )
        draw_factor(steps, noise[0], v0, factor)
        _shape(bridge, steps.weights, factor.v, rest * spot - steps.rho * other, noise[1])


@kernel
def _shape(bridge: Bridge, weights: Floats, v: Floats, outline: Floats, z: Floats) -> None:
    """Give the normals z (steps, paths) this outline (pieces, paths), on the clock that v drives.

    A single row of v holds for all times. Only rotations are used, so z stays independent of v,
    however little a clock advances.
    """
    edges, splits = bridge
    (pieces, n), last = outline.shape, len(v) - 1
    clocks, sums, wanted = np.empty((pieces, n)), np.empty((pieces, n)), np.empty((pieces, n))
    lengths, cosines, sines = np.empty((pieces, n)), np.empty((pieces, n)), np.empty((pieces, n))
    for piece in range(pieces):
        clock, total, length = clocks[piece], sums[piece], lengths[piece]
        for p in range(n):
            clock[p], total[p] = 0.0, 0.0
        for k in range(edges[piece], edges[piece + 1]):
            early, late = weights[k, 0], weights[k, 1]
            before, after = v[min(k, last)], v[min(k + 1, last)]
            for p in range(n):
                tick = early * before[p] + late * after[p] + TINY
                clock[p] += tick
                total[p] += math.sqrt(tick) * z[k, p]
        for p in range(n):
            length[p] = 1 / math.sqrt(clock[p])
    for s in range(pieces - 2, -1, -1):
        first, second = clocks[splits[s, 0]], clocks[splits[s, 1]]
        for p in range(n):
            whole = first[p] + second[p]
            cosines[s, p], sines[s, p] = math.sqrt(first[p] / whole), math.sqrt(second[p] / whole)
            first[p] = whole
    for p in range(n):
        wanted[0, p] = outline[0, p]
    for s in range(pieces - 1):
        first, second = wanted[splits[s, 0]], wanted[splits[s, 1]]
        for p in range(n):
            whole, detail = first[p], outline[s + 1, p]
            first[p] = cosines[s, p] * whole + sines[s, p] * detail
            second[p] = sines[s, p] * whole - cosines[s, p] * detail
    for piece in range(pieces):
        change = wanted[piece]
        for p in range(n):
            change[p] = (change[p] - sums[piece, p] * lengths[piece, p]) * lengths[piece, p]
        for k in range(edges[piece], edges[piece + 1]):
            early, late = weights[k, 0], weights[k, 1]
            before, after = v[min(k, last)], v[min(k + 1, last)]
            for p in range(n):
                z[k, p] += math.sqrt(early * before[p] + late * after[p] + TINY) * change[p]
