"""Normals from uniform words, by a table of the inverse distribution function.

Each octave of the tail's chance has the same number of straight pieces, so that a float's leading
bits are its place in the table (Giles and Sheridan-Methven, 2023). A piece is exact at its two
Gauss points. Its error, under 1e-5, then has no mean, and moves the moments far less.
"""

from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.random import BitGenerator
from numpy.typing import NDArray

from otlsv_cli.arrays import Floats
from otlsv_cli.pde.kernels.jit import kernel
from otlsv_cli.pricing.monte_carlo.sobol import BITS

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
