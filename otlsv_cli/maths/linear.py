"""Symmetric linear algebra, as in `scipy.linalg` and on the same LAPACK."""

from importlib import import_module

import numpy as np
from numpy.linalg import LinAlgError

from otlsv_cli.arrays import Floats
from otlsv_cli.maths.compiled import scipy_part

try:
    _LAPACK = scipy_part("linalg._flapack")
except ImportError:
    _LAPACK = import_module("scipy.linalg.lapack")


def cho_factor(matrix: Floats) -> tuple[Floats, bool]:
    """Factor from the lower triangle, in place if the matrix is in Fortran's order."""
    factor, failure = _LAPACK.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    _check(failure)
    return factor, True


def cho_solve(factor: tuple[Floats, bool], right: Floats, check_finite: bool = True) -> Floats:
    triangle, is_lower = factor
    if check_finite:
        triangle, right = np.asarray_chkfinite(triangle), np.asarray_chkfinite(right)
    if right.size == 0:
        return np.zeros(right.shape)
    solution, failure = _LAPACK.dpotrs(triangle, right, lower=is_lower)
    _check(failure)
    return np.asarray(solution)


def eigh(matrix: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the rising values, and the vectors, with matrix vector = value weight vector."""
    values, vectors, failure = _LAPACK.dsygvd(matrix, weight, uplo="L")
    _check(failure)
    return values, vectors


def _check(failure: int) -> None:
    if failure:
        raise LinAlgError(f"a matrix is not positive definite (LAPACK's code {failure})")
