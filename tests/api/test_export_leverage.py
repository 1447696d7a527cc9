"""The exported classical leverage: against the surface, and in QuantLib's Heston engine."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from models import EQUITY, classical_surface, heston_surface, skewed_surface
from otlsv_cli import Trade, calibrate, price
from otlsv_cli.model import leverage as classical_leverage

X = np.linspace(-0.6, 0.6, 13)
SMILING = classical_surface(
    EQUITY, np.exp([-2 * X, 3 * X**2 - X + 0.3]), X, (0.0, 0.4, 1.0), rate=0.1, dividend=0.01
)


@pytest.fixture
def export(otlsv):
    return lambda path: otlsv("export", path, "--what", "leverage", "--out", "leverage.csv")


def read_leverage(time, spots):
    """Read the table as its page says: linearly in spot at two times, and then in time."""
    table = np.loadtxt("leverage.csv", delimiter=",", skiprows=1)
    times = np.unique(table[:, 0])
    rows = table.reshape(len(times), -1, 3)
    assert np.all(np.diff(rows[:, :, 1]) > 0)
    assert np.ptp(rows[:, [0, -1], 1], axis=0).max() == 0
    at_times = np.transpose([np.interp(spots, *row.T[1:]) for row in rows])
    return np.array([np.interp(time, times, values) for values in at_times])


def quantlib_errors_bp(repository, surface, quotes, *grid):
    script = repository / "docs/examples/quantlib_leverage.py"
    command = [sys.executable, script, surface, quotes, "leverage.csv", *map(str, grid)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(output.splitlines()[1:-1], usecols=-1)


def test_the_table_is_the_root_of_the_leverage_on_both_sides_of_a_jump(export, surface_file):
    result = export(surface_file(SMILING))
    assert (result.exit_code, "warning" in result.stderr) == (0, False)
    assert Path("leverage.csv").read_text().startswith("time,spot,leverage\n")
    x = np.linspace(-2, 2, 1001)
    for time, step in (0.0, 0), (0.13, 0), (0.39999, 0), (0.4, 1), (0.77, 1), (1.0, 1):
        exact = np.sqrt(np.interp(x, X, SMILING.coupling[step]))
        error = np.abs(read_leverage(time, SMILING.forward_at(time) * np.exp(x)) / exact - 1)
        assert error[np.abs(x) < 0.6].mean() < 5e-5
        assert error.max() < 2e-3  # on a kink, as it drifts between two times


def test_quantlib_prices_the_model_with_it(export, surface_file, repository):
    path = surface_file(SMILING)
    assert export(path).exit_code == 0
    trades = [Trade(maturity=t, strike=k) for t in (0.5, 1.0) for k in (85.0, 105.0, 125.0)]
    rows = [
        f"{v.trade.maturity},{v.trade.strike},call,{v.implied_vol}," for v in price(path, trades)
    ]
    Path("quotes.csv").write_text("\n".join(["maturity,strike,type,market_vol,status", *rows]))
    errors = quantlib_errors_bp(repository, path, "quotes.csv", 120, 400, 50)
    assert len(errors) == 6
    assert np.abs(errors).max() < 1


def test_quantlib_reprices_the_quotes_of_a_classical_calibration(export, repository):
    config = yaml.safe_load((repository / "configs/eurusd_2012-08-23.yaml").read_text())
    config["quotes"] = str(repository / "configs" / config["quotes"])
    calibrate(config | {"model": "classical"}).save("out.npz")
    assert export("out.npz").exit_code == 0
    header, *rows = Path("out.errors.csv").read_text().splitlines()
    Path("some.csv").write_text("\n".join([header, *rows[::4]]))  # every maturity and every delta
    errors = quantlib_errors_bp(repository, "out.npz", "some.csv")
    assert len(errors) == 13
    assert np.abs(errors).max() < 2


@pytest.mark.parametrize(
    "surface",
    [skewed_surface(EQUITY), replace(SMILING, sigma2=3 * SMILING.sigma2, coupling=None)],
    ids=["leverage_depends_on_v", "correlation_varies"],
)
def test_any_other_model_is_refused(export, surface_file, surface):
    result = export(surface_file(surface))
    assert result.exit_code == 2
    assert "heston.npz: this is not a classical model" in result.stderr
    assert "`model: classical`" in result.stderr
    assert not Path("leverage.csv").exists()


def test_heston_and_local_vol_are_classical(export, surface_file):
    local = replace(SMILING, coupling=None, heston=replace(EQUITY, xi=0.0, eta_bar=0.0))
    for surface, at_the_spot in (heston_surface(EQUITY), 1.0), (local, np.exp(0.15)):
        assert export(surface_file(surface)).exit_code == 0
        assert read_leverage(1.0, surface.forward[-1:]) == pytest.approx([at_the_spot])


def test_a_table_that_must_be_coarse_says_so(export, surface_file, monkeypatch):
    monkeypatch.setattr(classical_leverage, "_MAX_TABLE_VALUES", 100)
    result = export(surface_file(SMILING))
    assert result.exit_code == 0
    assert "too rough for a table of this size" in result.stderr
