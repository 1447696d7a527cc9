"""The exported local vol against independent answers, and the manual's scripts."""

import runpy
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from models import EQUITY, FX, classical_surface, scaled_heston, skewed_surface
from otlsv_cli import Trade, price
from otlsv_cli.market import black
from otlsv_cli.market.curves import CashDividends
from otlsv_cli.model.heston import heston_prices


@pytest.fixture
def local_vol(otlsv):
    """Export it, and read it as a stranger would: a bilinear function of (time, spot)."""

    def read(surface):
        result = otlsv("export", surface, "--what", "local-vol", "--out", "local-vol.csv")
        assert result.exit_code == 0, result.output
        time, spot, vol = np.loadtxt("local-vol.csv", delimiter=",", skiprows=1, unpack=True)
        times, spots = np.unique(time), np.unique(spot)
        np.testing.assert_array_equal(time, np.repeat(times, len(spots)))
        np.testing.assert_array_equal(spot, np.tile(spots, len(times)))
        assert (times[0], times[-1]) == (0, np.load(surface)["t"][-1])
        assert 0 < vol.min() <= vol.max() < np.inf
        return RegularGridInterpolator((times, spots), vol.reshape(len(times), -1))

    return read


def dupire(heston, time, k):
    """Return the local vol from differences of Fourier prices, with a forward of 1."""

    def calls(t, strike):
        moneyness = np.log(strike)
        otm = heston_prices(heston, np.full(len(k), t), moneyness)
        return otm + black.intrinsic(moneyness, True)

    strike, dt, dk = np.exp(k), 1e-3 * time, 1e-3 * np.sqrt(time)
    theta = (calls(time + dt, strike) - calls(time - dt, strike)) / (2 * dt)
    gamma = (calls(time, strike + dk) - 2 * calls(time, strike) + calls(time, strike - dk)) / dk**2
    return np.sqrt(2 * theta / gamma) / strike


@pytest.mark.parametrize("heston", [EQUITY, FX], ids=["equity", "fx"])
def test_hestons_local_vol_is_dupires(local_vol, heston_file, heston):
    vol = local_vol(heston_file(eta=np.full((1, 3, 3), heston.eta_bar), **vars(heston)))
    for time in 0.003, 0.02, 0.1, 0.37, 0.99:
        k = np.linspace(-2, 2, 17) * np.sqrt(heston.v0 * time)
        spots = 100 * np.exp(0.05 * time + k)
        np.testing.assert_allclose(vol((time, spots)), dupire(heston, time, k), rtol=5e-3)


def test_the_local_vol_follows_the_coupling(local_vol, surface_file):
    vol = local_vol(surface_file(classical_surface(scaled_heston(EQUITY, 4), 0.25)))
    k = np.linspace(-0.25, 0.25, 17)
    np.testing.assert_allclose(vol((0.37, 100 * np.exp(k))), dupire(EQUITY, 0.37, k), rtol=5e-3)


def test_with_no_mixing_it_is_the_surface_itself_on_both_sides_of_a_jump(local_vol, heston_file):
    t, x = np.array([0.0, 0.4, 1.0]), np.array([-1.0, 0.0, 1.0])
    leverage = np.array([[2.0, 1.0, 0.8], [1.5, 3.0, 4.0]])
    sigma2 = leverage[:, :, None] * np.array([0.0, 0.04, 1.0])
    curves = {"forward": 100 * np.exp(0.05 * t), "discount": np.ones(3)}
    vol = local_vol(heston_file(t=t, sigma2=sigma2, eta=0 * sigma2, xi=0, eta_bar=0, **curves))
    for time, step in (0.0, 0), (0.01, 0), (0.39999, 0), (0.4, 1), (0.7, 1), (1.0, 1):
        k = np.linspace(-0.6, 0.6, 30) * np.sqrt(time)
        exact = np.sqrt(0.04 * np.interp(k, x, leverage[step]))
        np.testing.assert_allclose(vol((time, 100 * np.exp(0.05 * time + k))), exact, rtol=3e-4)


def test_quantlib_reprices_the_quotes_on_it(local_vol, eurusd, repository):
    surface = eurusd[0]
    local_vol(surface)
    script = repository / "docs/examples/quantlib_local_vol.py"
    command = [sys.executable, script, surface, surface.with_suffix(".errors.csv"), "local-vol.csv"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    errors_bp = np.loadtxt(output.splitlines()[1:-1], usecols=-1)
    assert len(errors_bp) == 50
    assert np.abs(errors_bp).max() < 2, output


def run_numpy_script(repository):
    return runpy.run_path(repository / "docs/examples/numpy_monte_carlo.py")


def test_the_numpy_script_follows_the_coupling(surface_file, repository):
    surface = skewed_surface(replace(EQUITY, eta_bar=-0.9))
    surface = replace(surface, forward=surface.forward / 90)  # the script's strike is in the wing
    shutil.copy(surface_file(surface), "out.npz")
    names = run_numpy_script(repository)
    (exact,) = price(surface, [Trade(strike=names["strike"], maturity=names["maturity"])])
    assert names["price"] == pytest.approx(exact.price, abs=3 * names["stderr"])
    assert names["stderr"] < 0.025 * exact.price


def test_the_numpy_script_follows_a_clock(surface_file, repository):
    surface = skewed_surface(EQUITY)
    with np.load(surface_file(replace(surface, forward=surface.forward / 80))) as file:
        clock = {"format_version": 3, "clock_t": [0, 0.5, 1], "clock_tau": [0, 0.1, 0.5]}
        np.savez("out.npz", **dict(file) | clock)
    names = run_numpy_script(repository)
    (exact,) = price("out.npz", [Trade(strike=names["strike"], maturity=names["maturity"])])
    assert names["price"] == pytest.approx(exact.price, abs=3 * names["stderr"])


def test_the_numpy_script_follows_cash_dividends(surface_file, repository):
    surface = skewed_surface(EQUITY)
    cash = CashDividends(np.array([0.3, 1.0]), np.array([0.2, 0.3]))
    escrow = cash.to_come(surface.t, surface.discount_at)
    surface = replace(surface, forward=surface.forward / 80 + escrow, cash=cash)
    shutil.copy(surface_file(surface), "out.npz")
    names = run_numpy_script(repository)
    (exact,) = price(surface.pure, [Trade(strike=names["strike"], maturity=names["maturity"])])
    assert names["price"] == pytest.approx(exact.price, abs=3 * names["stderr"])
    on_nodes = names["sigma2"](0.2, surface.spot_of(surface.x, 0.2)[:, None], surface.v[1:])
    np.testing.assert_allclose(on_nodes, surface.sigma2[0, :, 1:], rtol=1e-9)


def test_the_numpy_script_is_the_model(eurusd, repository):
    shutil.copy(eurusd[0], "out.npz")
    names = run_numpy_script(repository)
    (exact,) = price("out.npz", [Trade(strike=names["strike"], maturity=names["maturity"])])
    assert names["price"] == pytest.approx(exact.price, abs=3 * names["stderr"])
    assert names["stderr"] < 0.025 * exact.price
    model = names["model"]
    spots = model["forward"][20] * np.exp(model["x"])[:, None]
    on_nodes = names["sigma2"](model["t"][20], spots, model["v"][1:])
    np.testing.assert_allclose(on_nodes, model["sigma2"][20, :, 1:], rtol=1e-9)
