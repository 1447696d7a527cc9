"""Vegas, exports and the report of a surface that was calibrated on a clock."""

import json
import re
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from otlsv_cli import Trade, book_vegas, calibrate, price
from otlsv_cli.calibration.market import job

TODAY, EVENT = date(2027, 1, 4), date(2027, 1, 13)
DATES = [TODAY + timedelta(n + 1) for n in range(31)]
WEIGHTS = np.array([8 if day == EVENT else 0.1 if day.weekday() > 4 else 1 for day in DATES])
VARIANCES = 0.2**2 / 260 * WEIGHTS


def config(bump=0.0):
    """Return skewed smiles around each day's variance, with those of 14 days raised by `bump`."""
    days, sides = np.repeat([7, 14, 31], 3), np.tile([-1.0, 0.0, 1.0], 3)
    deviation = np.sqrt(VARIANCES.cumsum()[days - 1])
    vol = deviation * (1 - 0.03 * sides) / np.sqrt(days / 365) + bump * (days == 14)
    strike = 100 * np.exp(0.05 * days / 365 + sides * deviation)
    return {
        "quotes": {"maturity": days / 365, "strike": strike, "implied_vol": vol},
        "market": {"spot": 100, "rate": 0.05, "dividend": 0, "valuation_date": TODAY},
        "heston": {"kappa": 1.5, "theta": 0.03, "xi": 0.4, "eta_bar": -0.5, "v0": 0.03},
        "clock": {"events": [{"date": EVENT, "weight": 8}]},
    }


@pytest.fixture(scope="module")
def result():
    return calibrate(config())


def test_vegas_match_a_recalibration_on_the_same_clock(result, monkeypatch):
    trades = [
        Trade(strike=100, maturity=10 / 365),
        Trade(product="no_touch", lower=95, upper=105, maturity=12 / 365),
        Trade(product="volatility_swap", fixings=4, maturity=12 / 365),
    ]
    with pytest.warns(UserWarning, match="vega") as caught:
        vegas = book_vegas(result, trades, paths=50_000).per_unit.by_maturity[:, 1]
    assert any("holds it fixed" in str(warning.message) for warning in caught)

    days, real = [], job.daily_variance
    monkeypatch.setattr(job, "daily_variance", lambda *a: days.append(real(*a)) or days[0])
    calibrate(config())
    up, down = (
        np.array(
            [v.price for v in price(calibrate(config(b)), trades, accuracy=2e-4, paths=50_000)]
        )
        for b in (0.005, -0.005)
    )
    assert vegas == pytest.approx(up - down, rel=0.02)


def test_quantlib_reprices_the_local_vol_and_refuses_the_leverage(result, otlsv, repository):
    def run(script):
        files = "out.npz", "out.errors.csv", "local-vol.csv"
        command = [sys.executable, repository / "docs/examples" / script, *files]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    result.save("out.npz")
    otlsv("export", "out.npz", "--what", "local-vol", "--out", "local-vol.csv")
    errors_bp = np.loadtxt(run("quantlib_local_vol.py").stdout.splitlines()[1:-1], usecols=-1)
    assert np.abs(errors_bp).max() < 1.5
    assert "has a clock" in run("quantlib_leverage.py").stderr


def test_the_report_shows_each_days_variance_and_the_quoted_vols(result, otlsv):
    result.save("out.npz")
    assert otlsv("report", "out.npz", "--out", "out.html").exit_code == 0
    page = Path("out.html").read_text("utf-8")
    plots = json.loads(re.search(r'id="plots">(.*?)</script>', page).group(1))
    days = plots["days"]
    # The totals are quoted. Between expiries, the leverage moves some variance from day to day.
    totals = np.cumsum([days["variance"], VARIANCES], axis=1)[:, [6, 13, 30]]
    np.testing.assert_allclose(*totals, rtol=1e-3)
    np.testing.assert_allclose(days["variance"], VARIANCES, rtol=0.1)
    assert [days["name"][row] for row in days["events"]] == ["Wed 2027-01-13"]
    assert plots["frames"][-1]["time"] == pytest.approx(31 / 365)
    for smile in plots["smiles"]:
        curve, quotes = smile["curve"], smile["quotes"]
        model, heston = (
            np.interp(quotes["strike"], curve["strikes"], np.array(curve[name], float))
            for name in ("model", "heston")
        )
        assert model == pytest.approx(quotes["market"], abs=3e-4)
        assert heston[1] == pytest.approx(quotes["market"][1], abs=3e-4)  # at the money
