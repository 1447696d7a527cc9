"""Each stand-in gives what SciPy's public function does."""

import importlib
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, optimize

from otlsv_cli.maths import compiled, linear, programme
from otlsv_cli.maths.least_squares import least_squares
from otlsv_cli.maths.programme import NoOptimumError, Programme


def missing(name):
    raise ModuleNotFoundError(name)


def positive_matrices():
    roots = np.random.default_rng(0).normal(size=(2, 5, 8))
    return roots @ roots.transpose(0, 2, 1)


def test_linear_algebra_is_scipy_s():
    matrix, weight = positive_matrices()
    root = linalg.cholesky(matrix, lower=True)
    assert linear.inverse_cholesky(matrix) @ root == pytest.approx(np.eye(5))
    for ours, theirs in zip(linear.eigh(matrix, weight), linalg.eigh(matrix, weight), strict=True):
        assert np.array_equal(ours, theirs)


def test_linear_algebra_refuses_what_it_cannot_solve():
    matrix, weight = positive_matrices()
    with pytest.raises(np.linalg.LinAlgError):
        linear.inverse_cholesky(-matrix)
    with pytest.raises(np.linalg.LinAlgError):
        linear.eigh(matrix, -weight)


@pytest.mark.parametrize(("module", "name"), [("special", "ndtr"), ("linear", "_LAPACK")])
def test_a_part_that_has_moved_is_taken_from_the_public_package(monkeypatch, module, name):
    path = importlib.import_module(f"otlsv_cli.maths.{module}").__file__
    monkeypatch.setattr(compiled, "scipy_part", missing)
    public = importlib.import_module("scipy.special").ndtr, linalg.lapack
    assert runpy.run_path(path)[name] in public


def test_scipy_still_imports_whole_after_its_parts():
    script = """
from contextlib import suppress
from otlsv_cli.maths import compiled, linear, special
with suppress(ImportError):
    compiled.scipy_part("optimize._highspy._core")
import scipy.linalg, scipy.optimize, scipy.special
print(scipy.optimize.linprog([-1], bounds=(0, 2)).x[0], scipy.special.ndtr(0.0))
print(scipy.linalg.cholesky([[9.0]])[0, 0])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["2.0", "0.5", "3.0"]


@pytest.mark.parametrize("has_moved", [False, True])
def test_a_programme_is_solved_or_refused(monkeypatch, has_moved):
    if has_moved:
        monkeypatch.setattr(programme, "scipy_part", missing)

    def solve(limit):  # 2 x + y <= limit, with the 2 in two parts, and y - z <= 0
        rows, columns = np.array([1, 0, 0, 0, 1]), np.array([2, 0, 1, 0, 1])
        cost, most, limits = np.array([-1, -1, 0.1]), np.array([9, 9, 3.0]), np.array([limit, 0])
        return Programme(cost, most, limits, rows, columns, np.array([-1, 1, 1, 1, 1.0])).solve()

    assert solve(7.0) == pytest.approx([2, 3, 3])
    with pytest.raises(NoOptimumError, match="nfeasible"):
        solve(-1.0)


def test_least_squares_follows_a_curved_valley_as_scipy_does():
    def residuals(point):
        calls.append(point)
        return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0], 0.3 * point[1]])

    def jacobian(point):
        return np.array([[-20 * point[0], 10], [-1, 0], [0, 0.3]])

    calls, start = [], np.array([-1.2, 1.0])
    theirs = optimize.least_squares(residuals, start, jacobian, ftol=1e-14, gtol=None)
    calls.clear()
    assert least_squares(residuals, start, jacobian, 1e-14) == pytest.approx(theirs.x, abs=1e-6)
    assert len(calls) <= 1.2 * theirs.nfev


def test_least_squares_backs_away_from_nan_and_rests_at_a_minimum():
    def solve(start):
        with np.errstate(invalid="ignore", divide="ignore"):
            return least_squares(np.log, np.array([start]), lambda x: np.diag(1 / x), 1e-14)

    assert [*solve(50.0), *solve(1.0)] == pytest.approx([1, 1])
