"""Time and peak memory against the number of quotes, maturities and grid nodes, and warm starts.

In the first table the quotes come from one Heston model, and the reference is another. In the
second they come from surfaces that no Heston model fits. Each case has its own process.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import markets
import numpy as np

import otlsv_cli
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model, load_kernels
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston, heston_prices

TRUTH = Heston(kappa=1.5, theta=0.05, xi=0.45, eta_bar=-0.5, v0=0.03)
REFERENCE = Reference(**asdict(Heston(kappa=1.0, theta=0.04, xi=0.35, eta_bar=-0.4, v0=0.035)))
CASES = [
    {},
    *({"strikes": count} for count in (15, 50)),
    *({"maturities": count} for count in (30, 100)),
    *({"x_nodes": count} for count in (200, 700)),
    *({"v_nodes": count} for count in (48, 160)),
    *({"steps_per_maturity": count} for count in (18, 60)),
]
DENSE = [
    *(("equity_chain", count, 50) for count in (18, 60, 200)),
    *(("fx_surface", count, 15) for count in (60, 200, 670)),
]


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (20 if sys.platform == "darwin" else 10)


def measure_dense(market, maturities, strikes):
    with tempfile.TemporaryDirectory() as folder:
        config = getattr(markets, market)(Path(folder), maturities, strikes)
        summary = otlsv_cli.calibrate(config).summary
    seconds, count = summary["seconds"], maturities * strikes
    print(
        f"| {market} | {maturities} x {strikes} | {seconds:.1f} | {1e3 * seconds / count:.1f} "
        f"| {peak_megabytes():.0f} | {summary['max_error_bp']:.2f} | {summary['evaluations']} |"
    )


def measure(strikes=5, maturities=10, **grid):
    maturity = np.repeat(np.geomspace(1 / 12, 5, maturities), strikes)
    k = np.tile(np.linspace(-1.5, 1.2, strikes), maturities) * 0.2 * np.sqrt(maturity)
    vol = black.implied_vol(heston_prices(TRUTH, maturity, k), k, maturity)
    settings = Market(1.0, Curve.flat(0), Curve.flat(0)), REFERENCE, GridSettings(**grid)
    load_kernels()
    start = time.perf_counter()
    fit = calibrate_model(Targets.exact(maturity, k, vol), *settings, SolverSettings())
    seconds = time.perf_counter() - start
    megabytes = peak_megabytes()
    moved = Targets.exact(maturity, k - 1e-3, vol + 1e-3)
    earlier = WarmStart(fit.record, fit.surface.heston)
    warm = calibrate_model(moved, *settings, SolverSettings(), warm=earlier)
    shape = " x ".join(str(len(axis)) for axis in (fit.record.t[1:], fit.record.x, fit.record.w))
    error = 1e4 * np.abs(fit.model_vol - vol).max()
    print(
        f"| {maturities} x {strikes} | {shape} | {seconds:.2f} | {megabytes:.0f} | {error:.2f} "
        f"| {fit.evaluations} | {warm.evaluations} |"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        case = json.loads(sys.argv[1])
        if isinstance(case, dict):
            measure(**case)
        else:
            measure_dense(*case)
    else:
        load_kernels()  # so that no case pays for compiling
        tables = {
            "maturities x strikes | steps x nodes | s | peak MB | max bp | solves | warm": CASES,
            "market | maturities x strikes | s | ms a quote | peak MB | max bp | solves": DENSE,
        }
        for heading, cases in tables.items():
            print(f"\n| {heading} |\n{'|---' * 7}|", flush=True)
            for case in cases:
                subprocess.run([sys.executable, __file__, json.dumps(case)], check=True)
