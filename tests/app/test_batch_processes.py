"""`otlsv batch` as real processes: signals, no fork, and a Dask cluster on the loopback."""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from otlsv_cli.app.batch import cluster

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals to process groups")

# Loaded by workers: notes what each job compiles, and stalls hold.yaml once, giving its process id.
PROBE = """
import os, pathlib, time
from otlsv_cli.app.batch import local
from otlsv_cli.app.batch import task
from otlsv_cli.api.calibrate import run_job

notes = pathlib.Path(os.environ["NOTES"])

def watched(job):
    from otlsv_cli.numerics.jit import on_compile
    if job.config.name == "hold.yaml" and not (notes / "held").exists():
        (notes / "pid").write_text(str(os.getpid()))
        (notes / "pid").rename(notes / "held")
        time.sleep(600)
    with on_compile((notes / "compiled").touch):
        return run_job(job)

task.run_job = watched
if __name__ == "__main__":
    from otlsv_cli.__main__ import main
    local.START_METHOD = os.environ.get("START", local.START_METHOD)
    main()
"""


@pytest.fixture
def start(tmp_path, repository):
    """Start Python in a process group of its own, which ends with the test."""
    Path("probe.py").write_text(PROBE)
    started = []

    def run(*words, cwd=None, stderr=subprocess.PIPE, **variables):
        env = os.environ | {"NOTES": str(tmp_path), "PYTHONPATH": str(repository)} | variables
        streams = {"stdout": subprocess.DEVNULL, "stderr": stderr, "text": True}
        command = [sys.executable, *map(str, words)]
        # A shell starts a background job deaf to Ctrl-C, and children would inherit that.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen(command, cwd=cwd, env=env, process_group=0, **streams))
        signal.signal(signal.SIGINT, before)
        return started[-1]

    yield run
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def until(condition):
    deadline = time.monotonic() + 180  # room for a first compilation
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def held_process():
    until(Path("held").exists)
    return int(Path("held").read_text())


def column(key, folder="out"):
    lines = Path(folder, "summary.csv").read_text().splitlines()
    return [row[key] for row in csv.DictReader(lines)]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_batch_leaves_no_orphan_and_keeps_finished_jobs(
    otlsv, start, write_config, number
):
    words = ["batch", write_config(), shutil.copy("config.yaml", "hold.yaml"), "--out-dir", "out"]
    batch = start("probe.py", *words, "--jobs", 2)
    held_process()
    until(lambda: "config: calibrated" in batch.stderr.readline())
    workers = [child.pid for child in psutil.Process(batch.pid).children()]
    (os.killpg if number == signal.SIGINT else os.kill)(batch.pid, number)
    errors = batch.communicate(timeout=60)[1]
    until(lambda: all(map(is_gone, workers)))
    if number == signal.SIGINT:
        assert (batch.returncode, errors) == (130, "Interrupted.\n")
        assert column("status") == ["calibrated", "not_run"]
    assert otlsv(*words).exit_code == 0
    assert column("skipped") == ["true", "false"]


def test_without_fork_the_workers_compile_nothing(start, write_config):
    touch = {"product": "one_touch", "maturity": "1y", "upper": 120, "price": 0.3}
    configs = [shutil.copy(write_config(exotics=[touch]), "touch.yaml"), write_config()]
    batch = start("probe.py", "batch", *configs, "--out-dir", "out", "--jobs", 2, START="spawn")
    errors = batch.communicate(timeout=180)[1]
    assert batch.returncode == 0, errors
    assert column("status") == ["calibrated"] * 2
    assert not Path("compiled").exists()


def test_a_cluster_matches_local_results_and_loses_no_job_with_a_worker(
    otlsv, start, write_config, tmp_path, monkeypatch
):
    from distributed import Client

    away = tmp_path / "away"  # where the configs' relative paths lead nowhere
    away.mkdir()
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    there = {"cwd": away, "stderr": subprocess.DEVNULL}
    card = away / "scheduler.json"
    words = ["-m", "dask", "scheduler", "--port", 0, "--scheduler-file", card, *loopback]
    scheduler = start(*words, **there)
    until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    names = ["a", "b", "hold", "c", "d", "e"]
    configs = [
        shutil.copy(write_config(mixing=1 - 0.1 * i), f"{name}.yaml")
        for i, name in enumerate(names)
    ]
    Path("bad.yaml").write_text("quotes: bad.csv\n")
    Path("bad.csv").write_text("")
    local = ["batch", *configs, "bad.yaml", "--out-dir", "local"]
    remote = [*local[:-1], "out", "--scheduler", address]

    def refusal(**settings):
        with monkeypatch.context() as patch:
            for name, value in settings.items():
                patch.setattr(cluster, name, value)
            result = otlsv(*remote)
        assert result.exit_code == 2
        return result.stderr

    assert "no workers" in refusal(WORKER_SECONDS=0.1)
    options = ["--nthreads", 1, "--no-nanny", "--local-directory", away, *loopback]
    for _ in range(2):
        start(
            "-m", "dask", "worker", address, "--preload", tmp_path / "probe.py", *options, **there
        )
    assert otlsv(*local).exit_code == 3
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    assert "this is otlsv 99" in refusal(VERSION="99")

    batch = start("-m", "otlsv_cli", *remote)
    os.kill(held_process(), signal.SIGKILL)
    errors = batch.communicate(timeout=180)[1]
    assert column("status") == [*["calibrated"] * len(names), "bad_input"], errors
    assert column("message") == column("message", "local")
    for name in names:
        with np.load(f"out/{name}.npz") as far, np.load(f"local/{name}.npz") as near:
            np.testing.assert_array_equal(far["sigma2"], near["sigma2"])

    Path("held").unlink()
    batch = start("-m", "otlsv_cli", *remote, "--force")
    held_process()
    scheduler.terminate()
    errors = batch.communicate(timeout=120)[1]
    assert (batch.returncode, "Traceback" in errors) == (2, False), errors
    assert "finished jobs are kept" in errors


def test_an_unreachable_scheduler_or_a_missing_extra_is_bad_input(otlsv, write_config, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        words = ["batch", write_config(), "--out-dir", "out", "--scheduler", address]
        result = otlsv(*words)
        assert (result.exit_code, f"cannot reach {address}" in result.stderr) == (2, True)
        monkeypatch.setitem(sys.modules, "distributed", None)
        result = otlsv(*words)
    assert (result.exit_code, "[cluster]" in result.stderr) == (2, True)
    assert not Path("out").exists()
