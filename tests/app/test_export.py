"""The export command: its tables, its lists and its refusals."""

from pathlib import Path

import numpy as np
import pytest

from models import EQUITY
from otlsv_cli.market import black
from otlsv_cli.model.heston import heston_prices


@pytest.fixture
def export(otlsv):
    def run(surface, what, *options):
        result = otlsv("export", surface, "--what", what, "--out", "table.csv", *options)
        assert (result.exit_code, result.stdout) == (0, ""), result.output
        table = np.genfromtxt("table.csv", delimiter=",", names=True, ndmin=1)
        assert all(np.isfinite(table[name]).all() for name in table.dtype.names)
        return table, result.stderr

    return run


@pytest.mark.parametrize("what", ["sigma2", "eta"])
def test_node_tables_hold_the_file_in_spot_terms(export, heston_file, what):
    t, x, v = np.array([0.0, 0.25, 1.0]), np.array([-1.0, 0.0, 1.0]), np.array([0.0, 0.04, 1.0])
    leverage = np.random.default_rng(0).uniform(1, 2, (2, 3, 3))
    leverage[:, :, 0] = leverage[:, :, 1]
    arrays = {"sigma2": leverage * v, "eta": -0.7 / np.sqrt(leverage)}
    path = heston_file(t=t, forward=100 * np.exp(0.05 * t), discount=np.ones(3), **arrays)
    table, _ = export(path, what)
    assert table.dtype.names == ("time", "time_end", "spot", "log_moneyness", "variance", what)
    k, i, j = np.indices((2, 3, 3)).reshape(3, -1)
    expected = t[k], t[k + 1], 100 * np.exp(0.05 * t[k] + x[i]), x[i], v[j], arrays[what].ravel()
    np.testing.assert_allclose(table.tolist(), np.transpose(expected), rtol=1e-11)


def test_every_vol_written_is_hestons_and_the_rest_are_named(export, heston_file):
    options = "--strikes", "20:300:5", "--maturities", "1d,1w,1m,6m,1y"
    table, messages = export(heston_file(), "implied-vol", *options)
    maturity, k = table["maturity"], np.log(table["strike"] / table["forward"])
    exact = black.implied_vol(heston_prices(EQUITY, maturity, k), k, maturity)
    error_bp = np.abs(table["implied_vol"] - exact) / black.BASIS_POINT
    assert error_bp[np.abs(k) < 0.5 * np.sqrt(maturity)].max() < 0.2
    assert np.all(error_bp < np.maximum(1, 2 * table["uncertainty_bp"]))
    assert f"left out {57 * 5 - len(table)} of 285 options" in messages
    scale = 100 * np.exp(0.05 * maturity) * np.exp(-0.05 * maturity)
    cheaper = np.minimum(table["call"], table["put"])
    np.testing.assert_allclose(cheaper, scale * black.otm_price(k, maturity, table["implied_vol"]))
    np.testing.assert_allclose(table["call"] - table["put"], -scale * np.expm1(k), atol=1e-8)


def test_default_vols_match_the_quotes_maturities(export, eurusd):
    table, messages = export(eurusd[0], "implied-vol")
    months = [1, 2, 3, 6, 9, 12, 24, 36, 48, 60]
    np.testing.assert_allclose(12 * table["maturity"], np.repeat(months, 25))
    assert "warning" not in messages


def test_default_maturities_need_no_quotes(export, heston_file):
    table, _ = export(heston_file(), "implied-vol", "--strikes", "100")
    np.testing.assert_allclose(12 * table["maturity"], [1, 2, 3, 6, 9, 12])


def test_dense_vols_are_free_of_arbitrage(export, eurusd):
    options = "--strikes", "1.1:1.45:0.001", "--maturities", "1m:5y:1m"
    table = export(eurusd[0], "implied-vol", *options)[0].reshape(60, 351)
    slopes = np.diff(table["call"] / table["discount"]) / 0.001
    assert -1 < slopes.min() < slopes.max() < 0
    assert np.diff(slopes).min() > 0
    moneyness = table["strike"] / table["forward"]
    calls = table["call"] / table["discount"] / table["forward"]
    common = np.linspace(moneyness[:, 0].max(), moneyness[:, -1].min(), 100)
    by_time = [np.interp(common, *smile) for smile in zip(moneyness, calls, strict=True)]
    assert np.diff(by_time, axis=0).min() > 0


def test_a_folder_in_place_of_the_surface_is_refused(otlsv):
    assert otlsv("export", ".", "--what", "eta", "--out", "table.csv").exit_code == 2


def test_lists_are_sorted_and_merged_and_ranges_reach_their_end(export, heston_file):
    options = "--strikes", "105, 99.7:100:0.1,100", "--maturities", "1y,4m:1y:4m,0.33333333333"
    table, _ = export(heston_file(), "implied-vol", *options)
    np.testing.assert_allclose(table["strike"], np.tile([99.7, 99.8, 99.9, 100, 105], 3))
    np.testing.assert_allclose(table["maturity"], np.repeat([1 / 3, 2 / 3, 1], 5))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--maturities 6m,13m", "--maturities: maturity 1.083333333 is beyond the surface"),
        ("--maturities 0", "--maturities: 0 is not above 0"),
        ("--maturities 1e-12", "too close to today"),
        ("--maturities soon", "error: --maturities: 'soon' is not a maturity"),
        ("--maturities 2030-01-01", "there is no valuation date"),
        ("--strikes 90,,100", "--strikes: '' is neither a value nor a range"),
        ("--strikes 90:100", "FIRST:LAST:STEP"),
        ("--strikes 100:90:5", "runs backwards"),
        ("--strikes 90:100:0", "0 is not above 0"),
        ("--strikes 90:100:1e-12", "Take a longer step"),
        ("--strikes 1:900:1,1000:1900:1", "1,801 values are too many"),
        ("--strikes nan", "'nan' is not a strike"),
        ("--strikes 1e300", "is not a strike"),
        ("--strikes 1e-300,1e6,1e29", "the currency of the spot, which is 100"),
        ("--what eta --strikes 100", "apply only to --what implied-vol"),
        ("--out heston.npz", "is an input of this run"),
        ("--out table.txt", "does not end in .csv"),
    ],
)
def test_bad_input_is_refused_and_changes_no_file(otlsv, heston_file, words, message):
    path = heston_file()
    Path("table.csv").write_text("earlier")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    result = otlsv("export", path, "--what", "implied-vol", "--out", "table.csv", *words.split())
    assert result.exit_code == 2
    assert message in result.stderr
    assert {file: file.read_bytes() for file in Path().iterdir()} == before
