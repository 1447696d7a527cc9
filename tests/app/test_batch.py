"""`otlsv batch` on local processes, which inherit a test's stand-ins by forking."""

import csv
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli.app.batch import local, task
from otlsv_cli.app.batch.run import name_jobs
from otlsv_cli.errors import SolverError

pytestmark = pytest.mark.skipif(local.START_METHOD != "fork", reason="stand-ins need a fork")


@pytest.fixture
def batch(otlsv):
    """Return the exit code, and the rows by name."""

    def run(*words):
        result = otlsv("batch", *words, "--out-dir", "out", "--json")
        return result.exit_code, {row["name"]: row for row in json.loads(result.stdout)}

    return run


def outputs(stem):
    return [Path(f"{stem}{end}").read_bytes() for end in (".npz", ".errors.csv", ".summary.json")]


def append(path, text):
    Path(path).write_bytes(Path(path).read_bytes() + text.encode())


def test_a_job_gives_what_calibrate_gives_and_bad_ones_do_not_stop_it(otlsv, write_config):
    Path("typo.yaml").write_text("quotes: quotes.csv\nmixin: 1\n")
    Path("rows.yaml").write_text("quotes: rows.csv\n")
    Path("rows.csv").write_text("maturity,strike,type,implied_vol\n1y,100\n")
    config = write_config(output="own.npz")
    result = otlsv("batch", "typo.yaml", "=absent.yaml", "rows.yaml", config, "--out-dir", "out")
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert result.exit_code == 3
    assert [row["status"] for row in rows] == [*["bad_input"] * 3, "calibrated"]
    assert "Did you mean mixing?" in rows[0]["message"]
    assert [rows[1][key][:2] for key in ("config", "name", "message")] == ["'="] * 3
    assert rows[2]["message"].startswith("rows.csv")
    assert "[4/4]" in result.stderr
    assert "3 bad_input, 1 calibrated" in result.stdout
    assert not Path("own.npz").exists()
    otlsv("calibrate", config)
    with np.load("own.npz") as alone, np.load("out/config.npz") as batched:
        np.testing.assert_array_equal(batched["sigma2"], alone["sigma2"])
    assert outputs("out/config")[1] == outputs("own")[1]


@pytest.mark.parametrize(
    "change",
    [
        lambda _: append("config.yaml", "mixing: 0.5\n"),
        lambda _: append("quotes.csv", "1y,110,call,0.19\n"),
        lambda _: append("touches.csv", "one_touch,1y,125,0.2\n"),
        lambda _: append("out/config.errors.csv", "edited"),
        lambda _: Path("out/config.npz").unlink(),
        lambda _: Path("out/.otlsv/config.json").write_text("[]"),
        lambda patch: patch.setattr("otlsv_cli.app.batch.task.VERSION", "99"),
    ],
    ids=["config", "quotes", "exotics", "edited", "deleted", "receipt", "version"],
)
def test_a_rerun_skips_until_something_changes(batch, write_config, monkeypatch, change):
    Path("touches.csv").write_text("product,maturity,upper,price\none_touch,1y,120,0.3\n")
    config = write_config(exotics="touches.csv")
    first, written = batch(config)[1]["config"], outputs("out/config")
    os.utime("quotes.csv", (0, 0))
    again = first | {"skipped": True, "config": str(config.absolute())}
    assert batch(config.absolute()) == (0, {"config": again})
    assert outputs("out/config") == written
    change(monkeypatch)
    code, rows = batch(config)
    assert (code, rows["config"]["skipped"]) == (0, False)


def test_a_rejected_job_leaves_earlier_outputs(batch, write_config, solver_returns):
    config = write_config()
    solver_returns(miss_bp=30)
    code, rows = batch(config)
    assert (code, rows["config"]["status"]) == (0, "best_fit")
    written = outputs("out/config")
    code, rows = batch(config, "--strict")
    assert (code, rows["config"]["output"]) == (3, "config.failed.npz")
    assert json.loads(outputs("out/config.failed")[2])["status"] == "best_fit"
    solver_returns(raises=SolverError("it blew up"))
    code, rows = batch(config, "--force")
    assert (code, rows["config"]["message"]) == (3, "config.yaml: it blew up")
    assert [path.name for path in Path("out").glob("*failed*")] == ["config.failed.summary.json"]
    assert outputs("out/config") == written


def test_crashes_cost_only_their_own_job(batch, write_config, solver_returns, monkeypatch):
    solver_returns()
    run_job = task.run_job

    def crash(job):
        name = Path(job.config.name).stem
        if name == "once" and not Path("tried").exists():
            Path("tried").touch()
            os._exit(7)
        if name == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if name in ("memory", "bug"):
            raise MemoryError if name == "memory" else ZeroDivisionError
        return run_job(job)

    monkeypatch.setattr(task, "run_job", crash)
    names = ["killed", "once", "memory", "bug", "sound"]
    code, rows = batch(*(shutil.copy(write_config(), f"{name}.yaml") for name in names))
    assert code == 3
    assert [name for name in names if rows[name]["status"] != "crashed"] == ["once", "sound"]
    assert rows["once"]["succeeded"]
    assert rows["sound"]["succeeded"]
    assert "signal 9" in rows["killed"]["message"]
    assert "out of memory" in rows["memory"]["message"]
    assert "ZeroDivisionError" in rows["bug"]["message"]


def test_no_output_replaces_any_job_s_input(otlsv, batch, write_config, solver_returns):
    solver_returns()
    shutil.copy(write_config(), "first.yaml")
    Path("out").mkdir()
    quotes = Path(shutil.copy("quotes.csv", "out/first.errors.csv"))
    code, rows = batch("first.yaml", write_config(quotes=str(quotes)))
    assert (code, rows["config"]["status"]) == (3, "calibrated")
    assert "is an input" in rows["first"]["message"]
    summary = Path(shutil.copy("quotes.csv", "out/summary.csv"))
    result = otlsv("batch", write_config(quotes=str(summary)), "--out-dir", "out")
    assert (result.exit_code, "is an input" in result.stderr) == (2, True)
    assert quotes.read_text() == summary.read_text() == Path("quotes.csv").read_text()


def test_names_are_distinct_and_do_not_depend_on_order():
    given = ["a/x.yaml", "b/x.yaml", "a/X.yaml", "a/x.yml", "y.yaml", "y.failed.yaml"]
    configs = list(map(Path, given))
    names = name_jobs([*configs, Path("y.yaml").absolute()], Path("out"))
    assert names == name_jobs(configs[::-1], Path("out"))
    assert len({name.lower() for name in names}) == len(given)
    assert names["y"] == Path("y.yaml")
    assert "y.failed" not in names
    assert names.items() > name_jobs(configs[:2], Path("out")).items()
