"""`quotes.noise_bp`, from the config to prices. noisy.csv is noise_free.csv with 15 bp of noise."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

HERE = Path(__file__).parent
NOISY, SMOOTH = ((HERE / f"{name}.csv").read_text() for name in ("noisy", "noise_free"))
FIVE = "maturity,strike,implied_vol\n" + "".join(f"1,{k},0.2\n" for k in range(80, 121, 10))


@pytest.fixture
def config(write_config):
    def write(table, **options):
        market = {"spot": 100, "rate": 0, "dividend": 0}
        return write_config(
            table, market=market, heston={}, quotes={"file": "quotes.csv"} | options
        )

    return write


@pytest.fixture
def check(otlsv, config):
    return lambda *args, **keys: json.loads(otlsv("check", config(*args, **keys), "--json").stdout)


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def test_noisy_quotes_price_exotics_as_the_smooth_ones_do(otlsv, config):
    def prices(table, **options):
        assert otlsv("calibrate", config(table, **options), "--strict").stderr.count("warn") == 0
        table = otlsv(
            "price", "--surface", "out.npz", "--trades", HERE / "trades_noisy.csv", "--csv"
        )
        return [float(row["price"]) for row in csv.DictReader(table.stdout.splitlines())]

    smooth = prices(SMOOTH)
    assert len(smooth) == 5
    assert prices(NOISY, noise_bp="auto") == pytest.approx(smooth, rel=0.02)


def test_errors_are_from_the_quotes_and_misses_from_their_intervals(otlsv, config, solver_returns):
    solver_returns(miss_bp=np.array([0, 20, -25.5, 30, 0]))
    result = otlsv("calibrate", config(FIVE, noise_bp=10))
    rows, summary = rows_of("out.errors.csv"), json.loads(Path("out.summary.json").read_text())
    assert [float(row["error_bp"]) for row in rows] == pytest.approx([0, 20, -25.5, 30, 0])
    assert [float(row["miss_bp"]) for row in rows] == pytest.approx([0, 0, -0.5, 5, 0])
    assert {(row["market_vol"], row["bid"], row["ask"]) for row in rows} == {("0.2", "", "")}
    expected = {"status": "best_fit", "quotes_missed": 1, "share_inside_spread": None}
    expected |= {"noise_bp": 10, "noise_half_width_bp": 25, "noise_estimate_bp": None}
    assert {key: summary[key] for key in expected} == expected
    assert summary["max_error_bp"] == pytest.approx(30)
    assert "Noise: 10.00 bp (given)" in result.stdout
    assert "beyond the 25.0 bp allowed for noise" in result.stderr


@pytest.mark.parametrize("command", ["check", "calibrate"])
def test_noise_without_the_key_draws_a_warning(otlsv, config, solver_returns, command):
    solver_returns()
    told = " ".join(otlsv(command, config(NOISY)).stderr.split())
    assert "look noisy, by about 15.0 bp" in told
    assert "quotes.noise_bp" in told


def test_check_tells_the_noise_that_is_used(otlsv, config, check):
    report = check(NOISY, noise_bp="auto")
    assert report["noise_bp"] == report["noise_estimate_bp"] == pytest.approx(15, abs=2)
    assert (report["warnings"], report["quotes_repaired"]) == ([], 0)
    assert "bp (estimated)" in otlsv("check", config(NOISY, noise_bp="auto")).stdout
    assert check(NOISY, noise_bp="none")["noise_bp"] is None


@pytest.mark.parametrize("name", ["eurusd_2012-08-23", "heston_example1", "heston_example2"])
def test_the_examples_do_not_look_noisy(otlsv, repository, name):
    assert otlsv("check", repository / f"configs/{name}.yaml").stderr == ""


@pytest.mark.parametrize(
    ("table", "noise", "warning"),
    [
        (SMOOTH, None, None),
        (SMOOTH, "auto", None),
        (NOISY, 0, None),
        (NOISY, 0.0015, "but quotes.noise_bp is 0.0015"),
        (FIVE, "auto", "cannot be estimated, so the quotes are matched exactly"),
        ("\n".join(NOISY.splitlines()[:1] + NOISY.splitlines()[5:15]), "auto", "may be more than"),
        ("maturity,strike,type,bid,ask\n1,100,call,7.9,8.1\n", 5, "noise_bp is not used"),
    ],
    ids=["smooth", "smooth auto", "zero", "too small", "five", "ten", "spreads"],
)
def test_warnings(check, table, noise, warning):
    found = [text for text in check(table, noise_bp=noise)["warnings"] if "noise_bp" in text]
    assert [warning in text for text in found] == ([True] if warning else [])


def test_a_bid_and_ask_are_not_widened(otlsv, config, solver_returns):
    solver_returns(miss_bp=20)
    table = "maturity,strike,type,bid,ask,implied_vol\n1,100,call,7.96,7.97,\n1,110,call,,,0.2\n"
    otlsv("calibrate", config(table, noise_bp=10))
    misses = [float(row["miss_bp"]) for row in rows_of("out.errors.csv")]
    assert misses == pytest.approx([18.7, 0], abs=0.1)


@pytest.mark.parametrize("noise", [-1, True, "15bp", "15", [15], float("nan"), 900])
def test_a_bad_noise_is_refused(otlsv, config, noise):
    result = otlsv("check", config(FIVE, noise_bp=noise))
    assert (result.exit_code, result.stderr.count("quotes.noise_bp")) == (2, 1)


@pytest.mark.parametrize(("table", "expected"), [(NOISY, "auto"), (SMOOTH, None), (FIVE, None)])
def test_init_writes_the_key_for_noisy_quotes(otlsv, table, expected):
    Path("vols.csv").write_text(table)
    otlsv("init", "vols.csv")
    assert yaml.safe_load(Path("vols.yaml").read_text())["quotes"].get("noise_bp") == expected
