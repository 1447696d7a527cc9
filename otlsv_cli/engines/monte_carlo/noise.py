"""Gaussian noise: scrambled Sobol points set each path's outline through a Brownian bridge.

V is drawn first. The spot's own noise W is independent of it, so W's bridge may run on the integral
of V. The first coordinates then go where that path's variance is. Finer detail is pseudo-random.
"""

import copy
import heapq
import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import SFC64, BitGenerator, Generator, SeedSequence
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import qmc

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.factor import TINY, Factor, Steps, draw_factor
from otlsv_cli.numerics.jit import kernel

MAX_DRAWS = 2**30  # from one stream
_BITS = 32  # of a uniform number
_MAX_PIECES = 32  # of each Brownian motion, that Sobol points set
_CHUNK = 2**16  # normals made at once, whose random bits then stay in the processor's cache
_SEGMENT_BITS = 6  # the table of normals has 2^this segments to an octave
_SEGMENT_SHIFT = 52 - _SEGMENT_BITS
_FIRST_SEGMENT = 1023 << _SEGMENT_BITS  # the leading bits of 1.0


class Bridge(NamedTuple):
    """Pieces of time. Each coordinate after the first splits one piece in two."""

    edges: Ints  # (pieces + 1,) nodes
    splits: Ints  # (pieces - 1, 2) the first piece of the earlier part, and of the later


class Stream:
    """One replicate's noise: the Sobol sequence with a random digital shift, and its own detail."""

    def __init__(self, bridge: Bridge, steps: Steps, sobol: qmc.Sobol, seed: SeedSequence) -> None:
        self._bridge, self._steps, self._sobol = bridge, steps, copy.deepcopy(sobol)
        self._random = SFC64(seed)
        self._shift = Generator(self._random).integers(2**_BITS, size=(sobol.d, 1), dtype=np.uint32)

    def fill(self, noise: Floats, v0: float, factor: Factor) -> None:
        """Fill `noise` (2 or 3, steps, paths) with normals, and `factor` with V's paths.

        The first two are the steps of the Brownian motions, and the third is detail within W's.
        """
        bridge, steps, paths = self._bridge, self._steps, noise.shape[2]
        words = (self._sobol.random(paths).T * 2.0**_BITS).astype(np.uint32, order="C")
        outline = np.empty((len(bridge.edges) - 1, 2, paths))
        fill_normals(words ^ self._shift, outline)
        # The first of each pair drives the spot's whole noise, rho B + sqrt(1 - rho^2) W.
        spot, other, rest = outline[:, 0], outline[:, 1], math.sqrt(1 - steps.rho**2)
        of_b, of_w = steps.rho * spot + rest * other, rest * spot - steps.rho * other
        draw_normals(self._random, noise)
        _impose_outline(bridge, steps.weights, np.ones((1, paths)), of_b, noise[0])
        draw_factor(steps, noise[0], v0, factor)
        _impose_outline(bridge, steps.weights, factor.v, of_w, noise[1])


def new_streams(times: Floats, expiries: Ints, steps: Steps, seed: int, count: int) -> list[Stream]:
    """Return streams that depend on the seed and their number, and never on the thread.

    They share one scramble, which is slow to make. Given that scramble, their shifts make them
    independent and unbiased, so their spread is a true measure of the error.
    """
    bridge = _plan_bridge(times, expiries)
    scramble, *seeds = SeedSequence(seed).spawn(count + 1)
    dimensions = 2 * (len(bridge.edges) - 1)
    sobol = qmc.Sobol(dimensions, bits=_BITS, rng=np.random.default_rng(scramble))
    return [Stream(bridge, steps, sobol, own) for own in seeds]


def _plan_bridge(times: Floats, expiries: Ints) -> Bridge:
    """Split at the (sorted) nodes `expiries` first, and then what is longest for its expiry."""

    def candidate(left: int, right: int) -> tuple[bool, float, int, int, int]:
        """Return two keys of priority, and the piece's first node, its split and its last node."""
        first, last = np.searchsorted(expiries, [left + 1, right])
        if first < last:
            return False, left - right, left, int(expiries[(first + last) // 2]), right
        middle = np.abs(times[left + 1 : right] - (times[left] + times[right]) / 2).argmin()
        share = (times[right] - times[left]) / times[expiries[last]]
        return True, -share, left, left + 1 + int(middle), right

    steps, splits = len(times) - 1, list[tuple[int, int]]()
    pending = [candidate(0, steps)] if steps > 1 else []
    while pending and len(splits) < _MAX_PIECES - 1:
        *_, left, node, right = heapq.heappop(pending)
        splits.append((left, node))
        for part in pairwise((left, node, right)):
            if part[1] - part[0] > 1:
                heapq.heappush(pending, candidate(*part))
    edges = np.array(sorted([0, steps, *(node for _, node in splits)]), np.int64)
    return Bridge(edges, np.searchsorted(edges, splits).astype(np.int64).reshape(-1, 2))


@kernel
def _impose_outline(bridge: Bridge, weights: Floats, v: Floats, outline: Floats, z: Floats) -> None:
    """Give the normals z (steps, paths) this outline (pieces, paths).

    Time is measured by the integral of v, and a single row of v holds for all times. Only rotations
    are used, so z stays independent of v, however small that integral is.
    """
    edges, splits = bridge
    (pieces, n), last = outline.shape, len(v) - 1
    clocks, sums, wanted = np.zeros((pieces, n)), np.zeros((pieces, n)), np.empty((pieces, n))
    scales, cosines, sines = np.empty((pieces, n)), np.empty((pieces, n)), np.empty((pieces, n))
    # Each piece's length, and the move that z now gives it.
    for piece in range(pieces):
        clock, total, scale = clocks[piece], sums[piece], scales[piece]
        for k in range(edges[piece], edges[piece + 1]):
            early, late = weights[k, 0], weights[k, 1]
            before, after = v[min(k, last)], v[min(k + 1, last)]
            for p in range(n):
                tick = early * before[p] + late * after[p] + TINY
                clock[p] += tick
                total[p] += math.sqrt(tick) * z[k, p]
        for p in range(n):
            scale[p] = 1 / math.sqrt(clock[p])
    # The rotation of each split, from the last to the first.
    for s in range(pieces - 2, -1, -1):
        first, second = clocks[splits[s, 0]], clocks[splits[s, 1]]
        for p in range(n):
            whole = first[p] + second[p]
            cosines[s, p], sines[s, p] = math.sqrt(first[p] / whole), math.sqrt(second[p] / whole)
            first[p] = whole
    # The normal that the outline gives each piece.
    for p in range(n):
        wanted[0, p] = outline[0, p]
    for s in range(pieces - 1):
        first, second = wanted[splits[s, 0]], wanted[splits[s, 1]]
        for p in range(n):
            whole, detail = first[p], outline[s + 1, p]
            first[p] = cosines[s, p] * whole + sines[s, p] * detail
            second[p] = sines[s, p] * whole - cosines[s, p] * detail
    # The difference is shared among the piece's steps.
    for piece in range(pieces):
        change = wanted[piece]
        for p in range(n):
            change[p] = (change[p] - sums[piece, p] * scales[piece, p]) * scales[piece, p]
        for k in range(edges[piece], edges[piece + 1]):
            early, late = weights[k, 0], weights[k, 1]
            before, after = v[min(k, last)], v[min(k + 1, last)]
            for p in range(n):
                z[k, p] += math.sqrt(early * before[p] + late * after[p] + TINY) * change[p]


def draw_normals(random: BitGenerator, out: Floats) -> Floats:
    """Fill `out`, which is contiguous, with pseudo-random normals, and return it."""
    for first in range(0, out.size, _CHUNK):
        part = out.reshape(-1)[first : first + _CHUNK]
        fill_normals(random.random_raw((len(part) + 1) // 2), part)
    return out


def fill_normals(words: NDArray[np.uint32] | NDArray[np.uint64], out: Floats) -> None:
    """Turn each 32 bits of `words` into a normal. Both arrays are contiguous."""
    _invert(_inverse_normal_table(), words.reshape(-1).view(np.int32), out.reshape(-1))


@cache
def _inverse_normal_table() -> Floats:
    """Return each segment's intercept and slope, in the tail's probability times 2^(_BITS + 1).

    A table is several times faster than `ndtri` or NumPy's normals. Each octave of the probability
    has the same number of straight segments, so that a float's leading bits are its place in the
    table (Giles and Sheridan-Methven, 2023). A segment is exact at its two Gauss points. Its error,
    under 1e-5, then has no mean, and moves the moments far less.
    """
    leading_bits = _FIRST_SEGMENT + np.arange((_BITS << _SEGMENT_BITS) + 1)
    ends = (leading_bits << _SEGMENT_SHIFT).view(np.float64)
    middle, offset = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / np.sqrt(12)
    low, high = -ndtri(np.array([middle - offset, middle + offset]) / 2 ** (_BITS + 1))
    slope = (high - low) / (2 * offset)
    return np.column_stack([(low + high) / 2 - slope * middle, slope]).ravel()


@kernel
def _invert(table: Floats, words: NDArray[np.int32], out: Floats) -> None:
    # Read as signed, a word's distance from 0 is its distance from the nearer end of (0, 1).
    for p in range(len(out)):
        signed = 2.0 * words[p] + 1
        tail = abs(signed)
        segment = (np.float64(tail).view(np.int64) >> _SEGMENT_SHIFT) - _FIRST_SEGMENT
        place = np.uint64(2 * segment)
        out[p] = np.copysign(table[place] + table[place + np.uint64(1)] * tail, -signed)
