"""Functions in plain arithmetic, since a call to the C library keeps a loop from vectorising."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from otlsv_cli.numerics.jit import kernel

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_2 = math.log(2)
_LOWEST, _HIGHEST = -1.0, 9.0  # of a normal, for `tail_exponent`
_MIDDLE, _HALF = (_HIGHEST + _LOWEST) / 2, (_HIGHEST - _LOWEST) / 2
_TERMS = 24


def _beyond_square(share: float) -> float:
    z = _MIDDLE + _HALF * share
    return -math.log(math.erfc(z / math.sqrt(2)) / 2) - z * z / 2


_SERIES = chebyshev.chebinterpolate(np.vectorize(_beyond_square), _TERMS - 1)
_POWERS = np.asarray(chebyshev.cheb2poly(_SERIES), float)


@kernel
def log1p(y: float) -> float:
    """Return log(1 + y): to rounding for |y| <= 0.1, and to 2e-11 from -0.3 to 0.42."""
    t = y / (2 + y)
    s = t * t
    return 2 * t * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s / 11)))))


@kernel
def log(y: float) -> float:
    """Return the log of a positive number, from its exponent and a mantissa near 1."""
    bits = np.float64(y).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    return _LOG_2 * np.int32(exponent) + log1p(mantissa - 1)


@kernel
def tail_exponent(z: float) -> float:
    """Return -log P(Z > z) for a normal Z, to 1e-9 from -1 to 9. Below that, z counts as -1."""
    z = max(z, _LOWEST)
    share = (min(z, _HIGHEST) - _MIDDLE) * (1 / _HALF)
    square, even, odd = share * share, 0.0, 0.0
    for n in range(_TERMS // 2):  # two chains, so that neither waits for the other
        even = even * square + _POWERS[_TERMS - 2 - 2 * n]
        odd = odd * square + _POWERS[_TERMS - 1 - 2 * n]
    return 0.5 * z * z + even + odd * share
