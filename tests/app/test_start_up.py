"""A run on a warm cache imports nothing slow that it can do without."""

import platform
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
SLOW |= {f"scipy.{name}" for name in ("interpolate", "stats")}
if (sys.platform, platform.machine()) == ("linux", "x86_64"):
    SLOW |= {"numba"}


def imported(*words):
    command = [sys.executable, "-c", PROGRAM, *map(str, words)]
    for _ in range(2):  # the first may have to compile
        subprocess.run(command, check=True, capture_output=True)
        if "numba" not in (modules := set(Path("imported").read_text().split())):
            break
    return modules


def test_a_calibration_that_repairs_quotes_and_fits_its_reference():
    rows = [f"1,{80 + 10 * n},{vol}" for n, vol in enumerate((0.22, 0.21, 0.23, 0.195, 0.19))]
    Path("bent.csv").write_text("\n".join(["maturity,strike,implied_vol", *rows]))
    Path("bent.yaml").write_text("quotes: bent.csv\nmarket: {spot: 100, rate: 0, dividend: 0}")
    modules = imported("calibrate", "bent.yaml")
    assert "butterfly" in Path("out.summary.json").read_text()
    assert not modules & {*SLOW, "otlsv_cli.io.trades.builder", "otlsv_cli.engines.pde.engine"}


@pytest.mark.parametrize(
    "terms", [(), ("--product", "knock_out", "--upper", 130), ("--method", "mc", "--accuracy", 0.1)]
)
def test_a_price(heston_file, terms):
    words = "--surface", heston_file(), "--strike", 100, "--maturity", 1
    modules = imported("price", *words, *terms)
    assert not modules & {*SLOW, "yaml", "otlsv_cli.cleaning.prepare"}
