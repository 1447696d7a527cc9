"""Time otlsv and QuantLib's SLV side by side on EUR/USD, and draw time against true error.

    python benchmarks/versus_quantlib.py [PICTURE.png]

Every time is a median over fresh processes, which take turns.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import yaml
from matplotlib.figure import Figure
from quantlib_slv import CONFIG, SETTINGS

ROUNDS = 5
REPEATS = 3  # of each short command in a round; a long one averages the machine's drift itself
OURS = {
    "default": {},
    "tolerance 10 bp": {"solver": {"tolerance_bp": 10}},
    "tolerance 0.1 bp": {"solver": {"tolerance_bp": 0.1}},
    "classical": {"model": "classical"},  # the model that QuantLib calibrates
}


def run(*command):
    start = time.perf_counter()
    output = subprocess.run([sys.executable, *map(str, command)], capture_output=True, check=True)
    return json.loads(output.stdout) | {"process": time.perf_counter() - start}


def otlsv_command(name, folder):
    config = yaml.safe_load(CONFIG.read_text())
    config |= {"quotes": str(CONFIG.parent / config["quotes"])} | OURS[name]
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(config))
    return "-m", "otlsv_cli", "calibrate", path, "--json", "--out", path.with_suffix(".npz")


def draw(rows, path):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for program in ("otlsv", "QuantLib"):
        own = {name: row for (owner, name), row in rows.items() if owner == program}
        points = [(row["seconds"], row["max_error_bp"]) for row in own.values()]
        axes.loglog(*zip(*points, strict=True), "o", label=program)
        for name, point in zip(own, points, strict=True):
            axes.annotate(name, point, xytext=(5, 5), textcoords="offset points", fontsize=8)
    axes.set(xlabel="solve, seconds", ylabel="true maximum error, bp", title="EUR/USD, 50 quotes")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    peer = Path(__file__).with_name("quantlib_slv.py")
    with tempfile.TemporaryDirectory() as folder:
        commands = {("otlsv", name): otlsv_command(name, Path(folder)) for name in OURS}
        commands |= {("QuantLib", name): (peer, name) for name in SETTINGS}
        # This first pass finds QuantLib's errors, and leaves otlsv's kernels compiled.
        rows = {
            key: run(*command, *["--reprice"] * (key[0] == "QuantLib"))
            for key, command in commands.items()
        }
        turns = [key for key in commands if key[0] == "otlsv"] * (REPEATS - 1) + list(commands)
        runs = [(key, run(*commands[key])) for key in turns * ROUNDS]
    print("| program | setting | solve, s | process, s | max error, bp |\n|---|---|---|---|---|")
    for key, row in rows.items():
        own = [one for owner, one in runs if owner == key]
        row |= {name: median(one[name] for one in own) for name in ("seconds", "process")}
        figures = f"{row['seconds']:.3f} | {row['process']:.2f} | {row['max_error_bp']:.2f}"
        print(f"| {key[0]} | {key[1]} | {figures} |")
    for setting in ("default", "classical"):
        ours, theirs = rows["otlsv", setting], rows["QuantLib", "fine"]
        ratios = [theirs[name] / ours[name] for name in ("seconds", "process", "max_error_bp")]
        print(
            "{} against fine: solve {:.0f}x, process {:.1f}x, error {:.0f}x".format(
                setting, *ratios
            )
        )
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else "build/time-against-error.png")
    picture.parent.mkdir(exist_ok=True)
    draw(rows, picture)
    print(f"Drew {picture}")


if __name__ == "__main__":
    main()
