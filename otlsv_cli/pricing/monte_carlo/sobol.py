"""Scrambled Sobol points. SciPy's take longer to import than a book takes to price."""

from functools import cache

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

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
