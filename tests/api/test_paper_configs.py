from pathlib import Path

import pytest

import otlsv_cli

PAPER = Path(__file__).parents[2] / "configs" / "paper"


@pytest.mark.parametrize(
    ("name", "threshold"),
    [("heston_example1", 1e-6), ("heston_example2", 5e-4), ("eurusd_2012-08-23", 6e-6)],
)
def test_the_papers_thresholds_are_reached_on_its_grids(name, threshold):
    summary = otlsv_cli.calibrate(PAPER / f"{name}.yaml").summary
    assert summary["grid_max_price_error"] <= threshold
    assert summary["max_error_bp"] > summary["grid_max_error_bp"]
    assert summary["status"] == "best_fit"
