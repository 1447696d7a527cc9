"""What the commands say of a match, and that a batch carries it."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TOUCH = {"product": "one_touch", "maturity": "1y", "upper": 120, "price": 0.3}

# A batch that notes how many kernels its job had to load or compile for itself.
PROBE = """
import gc, pathlib
from otlsv_cli.__main__ import main
from otlsv_cli.app.batch import task
from numba.extending import is_jitted
from otlsv_cli.api.calibrate import run_job

def loaded():
    return sum(len(each.signatures) for each in gc.get_objects() if is_jitted(each))

def watched(job):
    before, result = loaded(), run_job(job)
    pathlib.Path("late").write_text(str(loaded() - before))
    return result

task.run_job = watched
main()
"""


def test_the_closing_table_shows_each_exotic_before_and_after(matched):
    result = matched.result
    assert result.exit_code == 0
    assert "matching exotics: solve" in result.stderr
    assert "best_fit: 4 of 4 quotes matched" in result.stdout
    assert "Exotics: 2 of 3 matched, 1 impossible" in result.stdout
    assert "price before  error before  model price  price error" in result.stdout
    rows = [line.split() for line in result.stdout.splitlines() if "_touch" in line]
    assert [row[-1] for row in rows] == ["matched", "matched", "impossible"]
    before, error_before, after, error = map(float, rows[0][-5:-1])
    assert (before - 0.3, after - 0.3) == pytest.approx((error_before, error), abs=1e-4)
    assert abs(error) < 5e-4 < abs(error_before)


def test_price_warns_of_the_missed_exotic_and_not_of_the_vanillas(otlsv, matched):
    result = otlsv("price", "--surface", matched.surface, "--strike", 100, "--maturity", "6m")
    assert result.exit_code == 0
    assert result.stderr.endswith("has status best_fit: it misses 1 of its quoted exotics.\n")


@pytest.mark.parametrize("match", [True, False])
def test_check_says_whether_they_will_be_matched(otlsv, write_config, match):
    config = write_config(exotics=[TOUCH], match_exotics=match)
    assert ("Exotics, to be matched" in otlsv("check", config).stdout) is match
    assert json.loads(otlsv("check", config, "--json").stdout)["match_exotics"] is match


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"model": "classical", "exotics": [TOUCH]}, "already fix its leverage"),
        ({}, "no touch or barrier quotes to match"),
    ],
)
def test_a_match_that_cannot_be_made_is_refused(otlsv, write_config, sections, reason):
    result = otlsv("calibrate", write_config(match_exotics=True, **sections))
    assert result.exit_code == 2
    assert reason in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the probe needs a fork")
def test_a_batch_loads_the_kernels_first_and_lists_the_missed(otlsv, matched, repository):
    for name in ("config.yaml", "quotes.csv", "touches.csv"):
        shutil.copy(matched.folder / name, name)
    words = ["batch", "config.yaml", "--out-dir", "out"]
    env = os.environ | {"PYTHONPATH": str(repository)}
    command = [sys.executable, "-c", PROBE, *words]
    table = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    assert Path("late").read_text() == "0"
    assert table.splitlines()[0].endswith("exotics missed")
    header, row = csv.reader(Path("out/summary.csv").read_text().splitlines())
    assert (header[-2:], row[-1]) == (["message", "exotics_missed"], "1")
    assert "is impossible" in row[-2]

    def rerun():
        [job] = json.loads(otlsv(*words, "--json").stdout)
        return job["skipped"], job["status"], job["exotics_missed"]

    assert rerun() == (True, "best_fit", 1)
    Path("config.yaml").write_text(matched.config.read_text().replace("true", "false"))
    assert rerun() == (False, "calibrated", None)
