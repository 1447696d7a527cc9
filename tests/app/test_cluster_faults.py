"""Clusters that freeze, differ from the client or need TLS. All are started on the loopback."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from otlsv_cli.app.batch import cluster
from otlsv_cli.app.batch.task import Task, perform

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and a shell")

# A scheduler and its worker in one process. Jobs compile nothing: they wait for a file to go.
CLUSTER = """
import pathlib, sys, time
from distributed import LocalCluster, Security
from otlsv_cli.app.batch import task

def calibrate(job):
    pathlib.Path("begun").touch()
    while pathlib.Path("hold").exists():
        time.sleep(0.02)
    return task.Outcome("failed", "answered by the worker")

task._calibrate = calibrate
task.warm_up = bool
options = {"security": Security()} if sys.argv[1] == "tls" else {}
with LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, protocol=sys.argv[1], host="127.0.0.1",
    dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
    scheduler_kwargs={"dashboard": False}, local_directory=".", **options,
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""
IMPATIENT = """
from otlsv_cli.__main__ import main
from otlsv_cli.app.batch import cluster

cluster.ANSWER_SECONDS = 3
main()
"""


@contextmanager
def started(*words, **options):
    with subprocess.Popen([sys.executable, "-c", *words], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def small_cluster(protocol="tcp", **options):
    """Yield its process, and the words that send config.yaml to it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(CLUSTER, protocol, **pipes, **options) as process:
        address = process.stdout.readline().strip()
        assert address.startswith(f"{protocol}://127.0.0.1:")
        yield process, ["batch", "config.yaml", "--out-dir", "out", "--scheduler", address]


@posix_only
def test_a_frozen_scheduler_ends_the_batch(otlsv, write_config, monkeypatch):
    write_config()
    Path("hold").touch()
    with (
        small_cluster() as (scheduler, words),
        started(IMPATIENT, *words, stderr=subprocess.PIPE) as batch,
    ):
        while not Path("begun").exists():
            assert batch.poll() is None, batch.stderr.read()
            time.sleep(0.02)
        scheduler.send_signal(signal.SIGSTOP)
        errors = batch.communicate(timeout=60)[1]
        assert (batch.returncode, errors.count("\n")) == (2, 1), errors
        assert "no answer for 3 s" in errors
        assert "not_run" in Path("out/summary.csv").read_text()

        monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
        result = otlsv(*words)
        assert (result.exit_code, "cannot reach" in result.stderr) == (2, True)


def test_nothing_is_run_on_another_python(otlsv, write_config, monkeypatch):
    write_config()
    theirs = cluster.PYTHON
    monkeypatch.setattr(cluster, "PYTHON", "Python 3.99")
    for method in ("run", "submit"):
        monkeypatch.setattr(f"distributed.Client.{method}", lambda *_, **__: pytest.fail("sent"))
    with small_cluster() as (_, words):
        result = otlsv(*words)
    assert result.exit_code == 2
    assert f"has {theirs}, and this is Python 3.99" in result.stderr


@pytest.mark.parametrize("name", ["PYTHON", "VERSION"])
def test_a_worker_that_joins_late_refuses_a_parcel_of_another_version(monkeypatch, name):
    call = cluster.pack(abs, -1)
    assert pickle.loads(pickle.loads(call)) == 1
    monkeypatch.setattr(cluster, name, "0.0")
    with pytest.raises(RuntimeError, match=r"a worker has .*0\.0.*, and needs"):
        pickle.loads(call)


@pytest.mark.parametrize(
    ("config", "written", "sent"),
    [
        ("C:/desk/eur.yaml", r"data\q.csv", "C:/desk/data/q.csv"),
        ("desk/eur.yaml", r".\..\q.csv", "desk/../q.csv"),
        ("C:/desk/eur.yaml", r"D:\data\q.csv", "D:/data/q.csv"),
        ("C:/desk/eur.yaml", "D:/data/q.csv", "D:/data/q.csv"),
        ("C:/desk/eur.yaml", r"\data\q.csv", "C:/data/q.csv"),
        ("C:eur.yaml", "q.csv", "C:q.csv"),
        ("desk/eur.yaml", r"\\server\share\q.csv", "//server/share/q.csv"),
    ],
)
def test_a_windows_client_s_paths_work_on_any_worker(
    write_config, solver_returns, config, written, sent
):
    solver_returns()
    files = {config: write_config(quotes=written).read_bytes()}
    files[sent] = Path("quotes.csv").read_bytes()
    outcome = perform(Task("eur", config, files, strict=False, windows=True))
    assert outcome.status == "calibrated", outcome.message


@posix_only
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs OpenSSL")
def test_the_manual_s_tls_recipe_works(otlsv, write_config, repository, tmp_path):
    import dask.config

    section = (repository / "docs/reference/batch.md").read_text().partition("### TLS")[2]
    commands, settings = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    subprocess.run(["sh", "-ec", commands], check=True, capture_output=True)
    settings = settings.replace("/etc/otlsv", str(tmp_path))
    Path("tls.yaml").write_text(settings)
    write_config()
    with small_cluster("tls", env=os.environ | {"DASK_CONFIG": "tls.yaml"}) as (_, words):
        result = otlsv(*words)
        assert (result.exit_code, "distributed.comm.tls" in result.stderr) == (2, True)
        comm = dask.config.merge(dask.config.config, yaml.safe_load(settings))["distributed"][
            "comm"
        ]
        with dask.config.set({"distributed.comm": comm}):
            assert "answered by the worker" in otlsv(*words).stderr
