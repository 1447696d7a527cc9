"""Time whole commands against an earlier commit: versus_commit.py COMMIT [--only NAME ...].

Both sides are installed with pip, under build/, and take turns. Times are medians. Each round
starts from an empty kernel cache, and the compiling is shown apart. Both price the same surface.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import markets

ROOT = Path(__file__).parents[1]
EURUSD = ROOT / "configs/eurusd_2012-08-23.yaml"
LEAST_SECONDS = 15  # for the turns of a round, since short commands are the noisiest


def output_of(*command, **options):
    command = list(map(str, command))
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def install(name, source):
    """Return the `otlsv` of a virtual environment that holds this source."""
    venv = ROOT / "build/versus" / name
    if not venv.exists():
        output_of(sys.executable, "-m", "venv", venv)
    output_of(venv / "bin/pip", "install", "--quiet", source, env=environment())
    return venv / "bin/otlsv"


def installs(commit, folder):
    """The working tree is copied first, so that no earlier build of it is picked up."""
    commit = output_of("git", "-C", ROOT, "rev-parse", "--short", commit).strip()
    today = output_of("git", "-C", ROOT, "stash", "create").strip() or "HEAD"
    programs = []
    for name, revision in ((commit, commit), ("today", today)):
        output_of("git", "-C", ROOT, "archive", "--output", folder / f"{name}.tar", revision)
        programs.append(install(name, folder / f"{name}.tar"))
    return programs


def environment(**more):
    return {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | more


def run(program, words, cache):
    """Return the seconds, and what the command says of its own error."""
    start = time.perf_counter()
    options = {"env": environment(NUMBA_CACHE_DIR=str(cache)), "stderr": subprocess.DEVNULL}
    result = json.loads(output_of(program, *words, "--json", cwd=cache.parent, **options))
    return time.perf_counter() - start, result


def errors(result, closer):
    """Return the worst error, as text. That of prices is also measured against closer ones."""
    if isinstance(result, dict):
        return f"{result['max_miss_bp']:.2f} bp"
    stated = max(row["error_estimate"] / row["price"] for row in result)
    pairs = zip(result, closer, strict=True)
    found = max(abs(row["price"] / better["price"] - 1) for row, better in pairs)
    return f"{found:.3%}, stated {stated:.3%}"


def cases(folder, surface, configs):
    price = "price", "--surface", surface
    commands = {
        "eurusd": ("calibrate", EURUSD),
        "vanilla": (*price, "--strike", 1.3, "--maturity", "18m"),
        "equity": ("calibrate", markets.equity_chain(folder)),
        "fx": ("calibrate", markets.fx_surface(folder)),
        "knock-outs": (*price, "--trades", markets.knock_outs(folder)),
        "simulated": (*price, "--trades", markets.simulated_book(folder)),
    }
    return commands | {path.stem: ("calibrate", path.resolve()) for path in configs}


def compare(name, words, programs, rounds, folder):
    words = (*words, "--out", "out.npz") if words[0] == "calibrate" else words
    first, later = [], []
    for number in range(rounds):
        caches = [folder / f"cache_{name}_{number}_{side}" for side in range(2)]
        sides = list(zip(programs, caches, strict=True))
        first.append([run(program, words, cache) for program, cache in sides])
        start = time.perf_counter()
        while time.perf_counter() < start + LEAST_SECONDS:
            later.append([run(program, words, cache) for program, cache in sides])
    closer = None
    if words[0] == "price":
        closer = run(programs[1], (*words, "--accuracy", 2e-4), caches[1])[1]
    cold, (earlier, today) = (
        [median(turn[side][0] for turn in turns) for side in range(2)] for turns in (first, later)
    )
    compiling = [f"{cold[0] - earlier:.1f}", f"{cold[1] - today:.1f}"]
    cells = [name, f"{earlier:.2f}", f"{today:.2f}", f"{earlier / today:.2f}", *compiling]
    print(
        "|",
        " | ".join([*cells, *(errors(result, closer) for _, result in first[0])]),
        "|",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run just these cases")
    parser.add_argument("--config", type=Path, action="append", default=[], help="one more case")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        programs, surface = installs(args.commit, folder), folder / "eurusd.npz"
        commands = cases(folder, surface, args.config)
        if unknown := set(args.only or ()) - set(commands):
            parser.error(
                f"no case is called {', '.join(unknown)}. Choose from {', '.join(commands)}."
            )
        run(programs[0], ("calibrate", EURUSD, "--out", surface), folder / "cache")
        pairs = (f"{what} {side}" for what in ("compiling", "error") for side in ("then", "now"))
        print(f"| case | then, s | now, s | ratio | {' | '.join(pairs)} |\n{'|---' * 8}|")
        for case in args.only or commands:
            compare(case, commands[case], programs, args.rounds, folder)


if __name__ == "__main__":
    main()
