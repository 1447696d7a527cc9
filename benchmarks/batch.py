"""Forty EUR/USD jobs on one process and on two, each timed as a whole command."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "eurusd_2012-08-23.yaml"
JOBS = 40
ROUNDS = 3


def write_configs(folder):
    config = yaml.safe_load(CONFIG.read_text())
    config["quotes"] = str(CONFIG.parent / config["quotes"])
    spot, paths = config["market"]["spot"], [folder / f"job{i:02}.yaml" for i in range(JOBS)]
    for i, path in enumerate(paths):
        config["market"]["spot"] = spot * (1 + 1e-5 * i)  # so that no two jobs are the same
        path.write_text(yaml.safe_dump(config, default_flow_style=None))
    return paths


def seconds(configs, processes):
    with tempfile.TemporaryDirectory() as out:
        options = ["--out-dir", out, "--jobs", str(processes), "--quiet"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "otlsv_cli", "batch", *configs, *options], check=True)
        return time.perf_counter() - start


def main():
    times = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        configs = write_configs(Path(folder))
        seconds(configs[:1], 1)  # fills the kernel cache
        for _ in range(int(sys.argv[1]) if sys.argv[1:] else ROUNDS):
            for processes, runs in times.items():  # in turn, so that a drift in speed hits both
                runs.append(seconds(configs, processes))
    for processes, runs in times.items():
        each = ", ".join(f"{run:.2f}" for run in runs)
        print(f"--jobs {processes}: median {statistics.median(runs):.2f} s of {each}")
    ratio = statistics.median(times[1]) / statistics.median(times[2])
    print(f"{JOBS} jobs run {ratio:.2f} times faster on two processes")


if __name__ == "__main__":
    main()
