import json
from pathlib import Path

import pytest

import otlsv_cli


def test_a_run_starts_from_the_file_that_it_replaces(otlsv, write_config):
    config = write_config()
    cold = json.loads(otlsv("calibrate", config, "--json").stdout)
    warm = json.loads(otlsv("calibrate", config, "--json", "--warm-start", "out.npz").stdout)
    assert (cold["warm_start"], warm["warm_start"]) == (False, True)
    assert warm["status"] == "calibrated"
    assert warm["evaluations"] < cold["evaluations"] / 2


def test_python_starts_from_a_calibration(write_config):
    config = write_config()
    assert otlsv_cli.calibrate(config, warm_start=otlsv_cli.calibrate(config)).summary["warm_start"]


@pytest.mark.parametrize("name", ["missing.npz", "damaged.npz", "heston.npz"])
def test_an_unusable_file_gives_a_cold_start(otlsv, write_config, heston_file, name):
    heston_file()
    Path("damaged.npz").write_bytes(b"PK\x03\x04 cut short")
    result = otlsv("calibrate", write_config(), "--warm-start", name)
    assert result.exit_code == 0
    assert f"this was a cold start: {name}" in result.stderr


def test_a_parameter_that_is_no_longer_pinned_is_fitted(write_config):
    pinned = otlsv_cli.calibrate(write_config())
    config = write_config(heston={"kappa": 1.5})
    summary = otlsv_cli.calibrate(config, warm_start=pinned).summary
    assert summary["heston"] == otlsv_cli.calibrate(config).summary["heston"]
    assert summary["heston"]["xi"] != pinned.summary["heston"]["xi"]


def test_a_stored_version_1_calibration_prices_gives_vegas_and_starts_a_run(repository):
    stored = repository / "tests/io/surface_v1_calibrated.npz"
    values = otlsv_cli.price(stored)
    assert [value.implied_vol for value in values] == pytest.approx([0.22, 0.2, 0.19], abs=1e-4)
    vegas = otlsv_cli.quote_vegas(stored, [values[1].trade])
    assert vegas[0] == pytest.approx([0, 0.3872, 0], abs=0.004)  # Black's, on its own quote
    Path("q.csv").write_text("maturity,strike,implied_vol\n1,90,0.221\n1,100,0.201\n1,110,0.191\n")
    config = {
        "market": {"spot": 100, "rate": 0.03, "dividend": 0.01},
        "quotes": "q.csv",
        "heston": vars(otlsv_cli.load_surface(stored).heston),
    }
    assert otlsv_cli.calibrate(config, warm_start=stored).summary["warm_start"]
