"""Gaussian noise: scrambled Sobol points set each path's outline through a Brownian bridge.

V is drawn first. The spot's own noise is independent of it, so its bridge may run on V's clock:
the first coordinates then go where that path's variance is, and not where the calendar's is.
"""

import heapq
import math
from functools import cache
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.random import BitGenerator, Generator
from numpy.typing import NDArray

from otlsv_cli.arrays import Floats, Ints
from otlsv_cli.engines.monte_carlo.scheme import TINY, Factor, Steps, draw_factor
from otlsv_cli.numerics.jit import kernel

# MERGED pricing.monte_carlo.sobol
# Scrambled Sobol points. SciPy's take longer to import than a book takes to price.

Words = NDArray[np.uint32]  # a uniform number, times 2^32

BITS = 32
# Joe and Kuo (2008), from the second dimension on: a primitive polynomial's bits, and then the
# first direction numbers.
_TABLE = """
3 1; 7 1 3; 11 1 3 1; 13 1 1 1; 19 1 1 3 3; 25 1 3 5 13; 37 1 1 5 5 17; 41 1 1 5 5 5;
47 1 1 7 11 19; 55 1 1 5 1 1; 59 1 1 1 3 11; 61 1 3 5 5 31; 67 1 3 3 9 7 49; 91 1 1 1 15 21 21;
97 1 3 1 13 27 49; 103 1 1 1 15 7 5; 109 1 3 1 15 13 25; 115 1 1 5 5 19 61; 131 1 3 7 11 23 15 103;
137 1 3 7 13 13 15 69; 143 1 1 3 13 7 35 63; 145 1 3 5 9 1 25 53; 157 1 3 1 13 9 35 107;
167 1 3 1 5 27 61 31; 171 1 1 5 11 19 41 61; 185 1 3 5 3 3 13 69; 191 1 1 7 13 1 19 1;
193 1 3 7 5 13 19 59; 203 1 1 3 9 25 29 41; 211 1 3 5 13 23 1 55; 213 1 3 7 3 13 59 17;
229 1 3 1 3 5 53 69; 239 1 1 5 5 23 33 13; 241 1 1 7 7 1 61 123; 247 1 1 7 9 13 61 49;
253 1 3 3 5 3 55 33; 285 1 3 1 15 31 13 49 245; 299 1 3 5 15 31 59 63 97; 301 1 3 1 11 11 11 77 249;
333 1 3 1 11 27 43 71 9; 351 1 1 7 15 21 11 81 45; 355 1 3 7 3 25 31 65 79; 357 1 3 1 1 19 11 3 205;
361 1 1 5 9 19 21 29 157; 369 1 3 7 11 1 33 89 185; 391 1 3 3 3 15 9 79 71;
397 1 3 7 11 15 39 119 27; 425 1 1 3 1 11 31 97 225; 451 1 1 1 3 23 43 57 177;
463 1 3 7 7 17 17 37 71; 487 1 3 1 5 27 63 123 213; 501 1 1 3 5 11 43 53 133;
529 1 3 5 5 29 17 47 173 479; 539 1 3 3 11 3 1 109 9 69; 545 1 1 1 5 17 39 23 5 343;
557 1 3 1 5 25 15 31 103 499; 563 1 1 1 11 11 17 63 105 183; 601 1 1 5 11 9 29 97 231 363;
607 1 1 5 15 19 45 41 7 383; 617 1 3 7 7 31 19 83 137 221; 623 1 1 1 3 23 15 111 223 83;
631 1 1 5 13 31 15 55 25 161; 637 1 1 3 13 25 47 39 87 257
"""
DIMENSIONS = _TABLE.count(";") + 2
_PLACES = np.arange(BITS - 1, -1, -1, dtype=np.uint32)  # of each binary digit, the first highest


@cache
def directions() -> Words:
    """Return what each bit of a point's index adds to it: (BITS, DIMENSIONS)."""
    columns = [[1] * BITS]
    for entry in _TABLE.split(";"):
        polynomial, *numbers = map(int, entry.split())
        degree = len(numbers)
        while len(numbers) < BITS:
            number = numbers[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> degree - back & 1) * numbers[-back] << back
            numbers.append(number)
        columns.append(numbers)
    return np.array(columns, np.uint32).T << _PLACES[:, None]


class Sobol:
    """One sequence, with Matousek's linear scramble and a digital shift."""

    def __init__(self, random: Generator) -> None:
        words = random.integers(2**BITS, size=(BITS + 1, DIMENSIONS), dtype=np.uint32)
        own = np.uint32(1) << _PLACES[:, None]
        mixed = own | words[1:] & (own - 1)  # each digit flips some of those after it
        digits = directions() >> _PLACES[:, None, None] & 1
        self._directions = np.bitwise_xor.reduce(digits * mixed[:, None], axis=0)
        self._shift, self._drawn = words[0], 0

    def draw(self, count: int) -> Words:
        """Return the next points: (DIMENSIONS, count)."""
        index = np.arange(self._drawn, self._drawn + count)
        # In Gray's order, each point differs from the last by the direction of its lowest bit.
        changes = self._directions[np.bitwise_count(index ^ (index + 1)) - 1]
        changes = np.bitwise_xor.accumulate(np.vstack([self._shift, changes]))
        self._shift, self._drawn = changes[-1].copy(), self._drawn + count
        return np.ascontiguousarray(changes[:-1].T)


# MERGED pricing.monte_carlo.normals
# Normals from uniform words, by a table of the inverse distribution function.
#
# Each octave of the tail's chance has the same number of straight pieces, so that a float's leading
# bits are its place in the table (Giles and Sheridan-Methven, 2023). A piece is exact at its two
# Gauss points. Its error, under 1e-5, then has no mean, and moves the moments far less.

_AT_ONCE = 2**16  # normals, whose words then stay in the processor's cache
_PIECE_BITS = 6
_SHIFT = 52 - _PIECE_BITS
_FIRST = 1023 << _PIECE_BITS  # the leading bits of 1.0


def draw_normals(random: BitGenerator, out: Floats) -> Floats:
    """Fill `out`, which is contiguous, with pseudo-random normals, and return it."""
    for first in range(0, out.size, _AT_ONCE):
        part = out.reshape(-1)[first : first + _AT_ONCE]
        fill_normals(random.random_raw((len(part) + 1) // 2), part)
    return out


def fill_normals(words: NDArray[np.uint32] | NDArray[np.uint64], out: Floats) -> None:
    """Both are contiguous, and there are at least 32 bits for each normal."""
    _look_up(_pieces(), words.reshape(-1).view(np.int32), out.reshape(-1))


@cache
def _pieces() -> Floats:
    """Return each piece's intercept and slope, in the tail's chance times 2^(BITS + 1)."""
    ends = ((_FIRST + np.arange((BITS << _PIECE_BITS) + 1)) << _SHIFT).view(np.float64)
    middle, reach = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / np.sqrt(12)
    chances = np.array([middle - reach, middle + reach]) / 2 ** (BITS + 1)
    low, high = -np.vectorize(NormalDist().inv_cdf)(chances)
    slope = (high - low) / (2 * reach)
    return np.column_stack([(low + high) / 2 - slope * middle, slope]).ravel()


@kernel
def _look_up(pieces: Floats, words: NDArray[np.int32], out: Floats) -> None:
    # Read as signed, a word's distance from 0 is its distance from the nearer end of (0, 1).
    for p in range(len(out)):
        signed = 2.0 * words[p] + 1
        chance = abs(signed)
        place = np.uint64(2 * ((np.float64(chance).view(np.int64) >> _SHIFT) - _FIRST))
        out[p] = np.copysign(pieces[place] + pieces[place + np.uint64(1)] * chance, -signed)


# MERGED pricing.monte_carlo.noise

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
