import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

import otlsv_cli
from otlsv_cli import InputError, SolverError
from otlsv_cli.app.cli.progress import calibration_progress
from otlsv_cli.calibration.fit import Progress

OUTPUTS = ("out.npz", "out.errors.csv", "out.summary.json")


def read_errors(path="out.errors.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture
def earlier_outputs_survive():
    for name in OUTPUTS:
        Path(name).write_text("earlier")
    return lambda: all(Path(name).read_bytes() == b"earlier" for name in OUTPUTS)


def test_eurusd_calibrates(eurusd):
    path, result = eurusd
    summary = json.loads(path.with_suffix(".summary.json").read_text())
    rows = read_errors(path.with_suffix(".errors.csv"))
    assert (result.exit_code, summary["status"], len(rows)) == (0, "calibrated", 50)
    assert max(abs(float(row["error_bp"])) for row in rows) == summary["max_error_bp"] < 1
    assert "calibrated: 50 of 50 quotes" in result.stdout
    assert "worst error" in result.stderr


def test_arbitrage_is_never_calibrated(otlsv, write_config):
    table = "maturity,strike,type,implied_vol\n1,95,put,0.2\n1,100,call,0.25\n1,105,call,0.2\n"
    result = otlsv("calibrate", write_config(table), "--strict", "--json")
    assert result.exit_code == 3
    assert json.loads(result.stdout)["status"] != "calibrated"
    assert "line 3: call" in result.stderr


@pytest.mark.parametrize(
    ("fit", "flags", "status", "code"),
    [
        ({"miss_bp": 0.9}, ["--strict"], "calibrated", 0),
        ({"converged": False}, [], "calibrated", 0),
        ({"miss_bp": 1.1}, [], "best_fit", 0),
        ({"miss_bp": 1.1}, ["--strict"], "best_fit", 3),
        ({"uncertainty_bp": 1.1}, [], "best_fit", 0),
        ({"miss_bp": 1.1, "converged": False}, [], "failed", 3),
    ],
)
def test_status_exit_code_and_files(
    otlsv, write_config, solver_returns, earlier_outputs_survive, fit, flags, status, code
):
    solver_returns(**fit)
    result = otlsv("calibrate", write_config(), "--json", *flags)
    stem = "out.failed" if code else "out"
    assert (json.loads(result.stdout)["status"], result.exit_code) == (status, code)
    assert Path(f"{stem}.summary.json").read_text() == result.stdout
    assert otlsv_cli.load_surface(f"{stem}.npz").spot == 100
    assert earlier_outputs_survive() == bool(code)
    assert (f"status {status}" in result.stderr) == (status != "calibrated")


def test_missed_quotes_are_named_worst_first_even_when_quiet(otlsv, write_config, solver_returns):
    solver_returns(miss_bp=[0, 5, -30, 0], causes=("The floor binds.",), warnings=("Coarse.",))
    result = otlsv("calibrate", write_config(), "--quiet")
    assert result.stdout == ""
    assert result.stderr.splitlines() == [
        "warning: Coarse.",
        "warning: status best_fit.",
        "quotes.csv: the model misses 2 of 4 quotes by more than 1 bp. The worst:",
        "  line 4: call, maturity 0.5, strike 110: -30.00 bp",
        "  line 3: call, maturity 0.5, strike 100: +5.00 bp",
        "The floor binds.",
    ]


def test_inside_the_spread_is_matched_and_dropped_rows_are_listed(
    otlsv, write_config, solver_returns
):
    solver_returns(miss_bp=20)
    table = "maturity,strike,type,bid,ask\n1,90,call,14,15\n1,110,call,5,4\n0,100,put,1,2\n"
    result = otlsv("calibrate", write_config(table), "--strict")
    fitted, crossed, expired = read_errors()
    assert result.exit_code == 0
    assert (fitted["market_price"], fitted["bid"], fitted["miss_bp"]) == ("14.5", "14.0", "0.0")
    assert 14.5 < float(fitted["model_price"]) < 15
    assert (crossed["status"], crossed["model_vol"], expired["line"]) == ("dropped", "", "4")
    assert "nan" not in Path("out.errors.csv").read_text().lower()
    assert "dropped 2 of 3" in result.stderr


def test_without_correction_both_errors_are_shown(otlsv, write_config, solver_returns):
    solver_returns(miss_bp=5)
    result = otlsv("calibrate", write_config(solver={"correction": False}))
    assert "saved model: max 5.00 bp" in result.stdout
    assert "calibration grid: max 0.00e+00 in price, 0.00 bp" in result.stdout


def interrupted_kernel():
    error = SystemError("returned a result with an exception set")
    error.__cause__ = KeyboardInterrupt()
    return error


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (interrupted_kernel(), 130, "Interrupted"),
        (InputError("grid.x_range: too narrow"), 2, "config.yaml: grid.x_range: too narrow"),
        (SolverError("it blew up"), 3, "it blew up"),
    ],
)
def test_a_stopped_run_leaves_earlier_outputs(
    otlsv, write_config, solver_returns, earlier_outputs_survive, error, code, message
):
    solver_returns(raises=error)
    result = otlsv("calibrate", write_config())
    assert (result.exit_code, result.stdout) == (code, "")
    assert message in result.stderr
    assert earlier_outputs_survive()
    assert Path("out.failed.summary.json").exists() == (code == 3)


def test_out_overrides_the_config_and_folders_are_made(otlsv, write_config, solver_returns):
    solver_returns()
    config = write_config(output="a.npz")
    otlsv("calibrate", config, "--out", "runs/v1.2.npz")
    names = sorted(path.name for path in Path("runs").iterdir())
    assert names == ["v1.2.errors.csv", "v1.2.npz", "v1.2.summary.json"]
    assert not Path("a.npz").exists()
    otlsv("calibrate", config)
    assert Path("a.npz").exists()


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("config.yaml", "ends in .npz"),
        ("old.npz", "old.errors.csv: is an input"),
        ("folder.npz", "is not a file"),
        ("config.yaml/out.npz", "cannot be written"),
    ],
)
def test_a_bad_destination_is_refused_before_solving(
    otlsv, write_config, solver_returns, out, message
):
    solver_returns(raises=AssertionError("the solver ran"))
    config = write_config(quotes="old.errors.csv")
    Path("quotes.csv").rename("old.errors.csv")
    Path("folder.npz").mkdir()
    result = otlsv("calibrate", config, "--out", out)
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_missing_config_is_bad_input(otlsv):
    result = otlsv("calibrate", "nowhere.yaml")
    assert result.exit_code == 2
    assert "nowhere.yaml: cannot be read" in result.stderr


def test_a_terminal_gets_a_live_line(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with calibration_progress(quiet=False) as progress:
        progress(Progress("solving", 7, 3.0))
    shown = capsys.readouterr().err
    assert "solve 7, worst error 3.00 bp" in shown
    assert "\x1b[" in shown


@pytest.mark.parametrize(("flag", "answer"), [("--help", "calibrate"), ("--version", "otlsv 0.")])
def test_help_and_version_import_nothing_heavy(flag, answer):
    command = [sys.executable, "-X", "importtime", "-m", "otlsv_cli", flag]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert answer in result.stdout
    assert not imported & {"numba", "scipy", "pydantic", "rich", "yaml"}


def test_a_price_tolerance_beside_the_correction_is_named_and_changes_nothing(repository):
    config = {"quotes": repository / "data/acme_chain.csv"}
    plain = otlsv_cli.calibrate(config)
    result = otlsv_cli.calibrate(config | {"solver": {"price_tolerance": 1e-2}})
    assert result.quotes == plain.quotes
    assert "solver.price_tolerance was not used" in result.summary["warnings"][-1]
