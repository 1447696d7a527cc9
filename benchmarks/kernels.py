"""Nanoseconds per node and step of each kernel on EUR/USD, and how much of it is vector code."""

import os
import re
import tempfile
import timeit
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs" / "eurusd_2012-08-23.yaml"
# Arithmetic on whole registers, and on single numbers: x86, then ARM.
PACKED = re.compile(r"^\s+(v?(add|sub|mul|div|sqrt|fn?m\w+)pd\s|f\w+\s+v\d+\.2d)", re.M)
SCALAR = re.compile(
    r"^\s+(v?(add|sub|mul|div|sqrt|fn?m\w+)sd\s|f(add|sub|mul|div|m\w+)\s+d\d)", re.M
)


def main():
    import numpy as np

    from otlsv_cli.api.calibrate import load_job, run_job
    from otlsv_cli.calibration.dual import hessian, hjb
    from otlsv_cli.calibration.dual.optimiser import SolveLog
    from otlsv_cli.calibration.problem import Problem
    from otlsv_cli.calibration.state import State
    from otlsv_cli.numerics import forward
    from otlsv_cli.numerics.european import EuropeanLevels

    job = load_job(CONFIG)
    surface, targets = run_job(job).surface, job.prepared.targets
    targets = targets.take(np.concatenate(targets.smiles()))
    settings = job.prepared.market, job.settings.reference, job.settings.grid, job.settings.solver
    state = State(Problem(targets, np.zeros(len(targets)), *settings), SolveLog(100))
    state.minimise(1e-5)
    dual, mesh = state.dual, state.dual.mesh
    fine = EuropeanLevels(surface, targets.maturity, targets.k).mesh(2)
    linearised, last = dual.linearised(), dual.ends == dual.ends[-1]

    def best(call):
        return min(timeit.repeat(call, number=3, repeat=15)) / 3

    sweep = best(lambda: forward.douglas_sweep(mesh, dual.policy.sigma2, dual.weights))
    both = best(lambda: dual.evaluate(state.multipliers))
    payoffs, ends = np.tile(dual.payoffs[last], (4, 1)), np.tile(dual.ends[last], 4)
    gram = best(lambda: linearised.hessian(payoffs, ends)) / len(ends)
    cases = [
        ("HJB step, one pass", hjb._solve, both - sweep, mesh),
        ("Forward step, Douglas", forward._douglas, sweep, mesh),
        ("Forward step, Craig-Sneyd", forward.craig_sneyd_steps,
         best(lambda: forward.surface_sweep(fine, surface)), fine),
        ("Hessian step, per option", hessian._solve_x, gram, mesh),
    ]  # fmt: skip
    print("| kernel | ns per node and step | vector instructions | scalar |\n|---|---|---|---|")
    for name, kernel, seconds, grid in cases:
        code = next(iter(kernel.inspect_asm().values()))
        counts = f"{len(PACKED.findall(code))} | {len(SCALAR.findall(code))}"
        print(f"| {name} | {1e9 * seconds / np.prod(grid.shape):.1f} | {counts} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache  # Numba shows no assembly for cached code
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        main()
