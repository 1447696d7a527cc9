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


def inverse_cholesky(matrix: Floats) -> Floats:
    """Return the inverse of the lower factor."""
    if not len(matrix):
        return matrix
    factor, failure = _LAPACK.dpotrf(matrix, lower=True)
    _check(failure)
    return np.asarray(_LAPACK.dtrtri(factor, lower=True, overwrite_c=True)[0])


def eigh(matrix: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the rising values, and the vectors, with matrix vector = value weight vector."""
    values, vectors, failure = _LAPACK.dsygvd(matrix, weight, uplo="L")
    _check(failure)
    return values, vectors


def _check(failure: int) -> None:
    if failure:
        raise LinAlgError(f"a matrix is not positive definite (LAPACK's code {failure})")
