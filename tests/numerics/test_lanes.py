"""The vector instructions do what their NumPy definitions say."""

import subprocess
import sys

import numpy as np
import pytest

from models import FX, heston_surface
from otlsv_cli.numerics import lanes
from otlsv_cli.numerics.european import EuropeanLevels
from otlsv_cli.numerics.forward import surface_sweep
from otlsv_cli.numerics.jit import kernel


def every_operation(table, out):
    a, b = lanes.load(table, 0, 1), lanes.load(table, 1, 0)
    c = lanes.if_less(a, b, lanes.sqrt(lanes.magnitude(a)), 2.0) + lanes.power(b * b, 0.3)
    columns = lanes.transpose(a - 1, 2 / b, c, lanes.spread(0.5) * a)
    for row in range(lanes.WIDTH):
        lanes.store(out, row, 1, columns[row])
    lanes.store(out, lanes.WIDTH, 0, 7.0)
    return lanes.total(c)


def test_compiled_operations_agree_with_numpy():
    table = np.random.default_rng(0).normal(size=(2, 5))
    found, expected = np.zeros((2, 5, 5))
    assert kernel(every_operation)(table, found) == pytest.approx(every_operation(table, expected))
    assert found == pytest.approx(expected)


def short_sweep():
    surface = heston_surface(FX)
    mesh = EuropeanLevels(surface, np.array([0.1]), np.zeros(1)).mesh(1)
    return float(surface_sweep(mesh, surface)[-1] @ mesh.x**2)


def test_kernels_run_as_python_when_numba_is_switched_off(repository, monkeypatch):
    expected = short_sweep()
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    script = f"""
import runpy, sys
sys.path.append({str(repository / "tests")!r})
print(runpy.run_path({__file__!r})["short_sweep"]())
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(expected)
