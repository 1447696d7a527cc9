"""A run imports only what it needs, and leaves other libraries as it found them."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import atexit, pathlib, sys
from otlsv_cli.__main__ import main

atexit.register(lambda: pathlib.Path("imported").write_text(" ".join(sys.modules)))
main()
"""
SLOW = {"holidays", "jinja2", "plotly", "python_calamine", "rich"}

CALLER = """
import os, sys
import numba

def settings():
    return dict(os.environ), {k: repr(v) for k, v in vars(numba.config).items() if k.isupper()}

before = settings()
import otlsv_cli
otlsv_cli.calibrate(sys.argv[1])
assert settings() == before

import scipy.linalg, scipy.optimize, scipy.special
for name, module in list(sys.modules.items()):
    package, _, part = name.rpartition(".")
    if package in ("scipy.linalg", "scipy.optimize", "scipy.special", "numba"):
        assert hasattr(sys.modules[package], part), name
assert scipy.optimize.linprog([-1], bounds=(0, 2)).x[0] == 2
assert scipy.linalg.cholesky([[9.0]])[0, 0] == 3

from otlsv_cli.numerics.jit import on_compile

@numba.njit(cache=True)
def double(x):
    return 2 * x

with on_compile(lambda: sys.exit("this is not one of our kernels")):
    assert double(2) == 4
print(double.stats.cache_path)
"""


def imported(*words):
    command = [sys.executable, "-c", PROGRAM, *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)
    return set(Path("imported").read_text().split())


@pytest.fixture
def config_with_arbitrage():
    rows = [f"1,{80 + 10 * n},{vol}" for n, vol in enumerate((0.22, 0.21, 0.23, 0.195, 0.19))]
    Path("bent.csv").write_text("\n".join(["maturity,strike,implied_vol", *rows]))
    Path("bent.yaml").write_text("quotes: bent.csv\nmarket: {spot: 100, rate: 0, dividend: 0}")
    return "bent.yaml"


def test_help_loads_no_numerical_library_and_leaves_the_cache_alone(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    assert not imported("--help") & {"numba", "scipy", "plotly"}
    assert not Path("cache").exists()


def test_a_calibration_that_repairs_quotes_and_fits_its_reference(config_with_arbitrage):
    modules = imported("calibrate", config_with_arbitrage)
    assert "butterfly" in Path("out.summary.json").read_text()
    assert not modules & SLOW


@pytest.mark.parametrize(
    "terms", [(), ("--product", "knock_out", "--upper", 130), ("--method", "mc", "--accuracy", 0.1)]
)
def test_a_price(heston_file, terms):
    words = "--surface", heston_file(), "--strike", 100, "--maturity", 1
    assert not imported("price", *words, *terms) & SLOW


def test_scipy_and_numba_work_for_the_caller_after_a_calibration(config_with_arbitrage):
    Path("caller.py").write_text(CALLER)
    command = [sys.executable, "caller.py", config_with_arbitrage]
    folder = Path(subprocess.check_output(command, text=True).strip())
    assert folder.parent == Path(os.environ.get("NUMBA_CACHE_DIR", Path.cwd()))
    assert list(folder.glob("caller.double-*.nbi"))


def test_nothing_private_is_imported_from_another_package(repository):
    def imports(path):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    def is_private(name):
        # Of `numba.core`, only the events are documented for use by other packages.
        is_internal = name.startswith("numba.core") and name != "numba.core.event"
        return is_internal or any(p.startswith("_") and p[-1] != "_" for p in name.split("."))

    names = {name for path in (repository / "otlsv_cli").rglob("*.py") for name in imports(path)}
    assert not [name for name in names if not name.startswith("otlsv_cli") and is_private(name)]
