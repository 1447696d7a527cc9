"""The estimate of the noise: what counts as noise, and what does not."""

import numpy as np
import pytest

from models import EQUITY, FX, ladder_of_strikes
from otlsv_cli.cleaning.noise import measure_roughness
from otlsv_cli.market import black
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import heston_prices

FOUR = (0.25, 0.5, 1.0, 2.0)
EVEN = np.linspace(-2.4, 1.4, 25)
UNEVEN = np.r_[-2.4, -2.0, -1.6, -1.2, np.arange(-1, 0.5, 0.1), 0.401, 0.6, 0.8, 1.1, 1.4]


def surface(heston=EQUITY, maturities=FOUR, deviations=EVEN):
    maturity, k = ladder_of_strikes(maturities, np.sqrt(heston.v0), deviations)
    return maturity, k, black.implied_vol(heston_prices(heston, maturity, k), k, maturity)


def noise_bp(maturity, k, vol):
    return measure_roughness(Targets.exact(maturity, k, vol)).noise / BASIS_POINT


def shaken(vol, size_bp, seed=0):
    return vol + size_bp * BASIS_POINT * np.random.default_rng(seed).standard_normal(len(vol))


@pytest.mark.parametrize("size_bp", [3, 15, 50])
@pytest.mark.parametrize(("maturities", "deviations"), [(FOUR, EVEN), (FOUR, UNEVEN), ([1], EVEN)])
def test_noise_is_estimated_without_bias(size_bp, maturities, deviations):
    maturity, k, vol = surface(FX, maturities, deviations)
    found = [noise_bp(maturity, k, shaken(vol, size_bp, seed)) for seed in range(21)]
    assert np.median(found) == pytest.approx(size_bp, rel=0.15)
    if len(maturities) > 1:
        assert found == pytest.approx([size_bp] * 21, rel=0.4)


@pytest.mark.parametrize("heston", [EQUITY, FX])
@pytest.mark.parametrize("strikes", [10, 12, 15, 40])
def test_a_real_bend_is_not_noise(heston, strikes):
    assert noise_bp(*surface(heston, deviations=np.linspace(-2, 2, strikes))) < 0.1


@pytest.mark.parametrize(("maturities", "strikes"), [([1.0], 13), ([1.0], 30), (FOUR, 10)])
def test_one_bad_quote_is_not_noise(maturities, strikes):
    maturity, k, vol = surface(EQUITY, maturities, np.linspace(-1.5, 1.2, strikes))
    for row in range(len(vol)):
        assert noise_bp(maturity, k, vol + 0.03 * (np.arange(len(vol)) == row)) < 0.5


def test_bad_quotes_among_noisy_ones_add_little():
    maturity, k, vol = surface()
    vol = shaken(vol, 10)
    stale = vol + 0.03 * np.isin(np.arange(len(vol)), [12, 60])
    assert noise_bp(maturity, k, stale) < 1.35 * noise_bp(maturity, k, vol)


def test_rounding_to_a_tick_is_noise():
    maturity, k, vol = surface()
    assert noise_bp(maturity, k, np.round(vol, 3)) == pytest.approx(10 / np.sqrt(12), rel=0.25)


def test_flat_smiles_have_none():
    maturity, k, vol = surface()
    assert noise_bp(maturity, k, np.full_like(vol, 0.2)) == 0


@pytest.mark.parametrize("strikes", [1, 5, 7])
def test_few_strikes_give_no_estimate_however_many_smiles(strikes):
    maturity, k, vol = surface(FX, np.arange(1, 21) / 4, np.linspace(-1.3, 1.3, strikes))
    assert measure_roughness(Targets.exact(maturity, k, shaken(vol, 15))) is None


def test_the_estimate_is_continuous_as_a_quote_goes_bad_and_as_quotes_leave():
    maturity, k, vol = surface(maturities=[0.03, 0.5], deviations=np.linspace(-2.5, 2, 25))
    vol = shaken(vol, 10)
    one = np.arange(len(vol)) == 37
    worsening = [noise_bp(maturity, k, vol + shift * one) for shift in np.linspace(0, 0.02, 101)]
    ageing = []
    for time in np.linspace(0, 0.031, 101):
        kept = k**2 < 4**2 * vol**2 * (maturity - time)
        ageing.append(noise_bp(maturity[kept] - time, k[kept], vol[kept]))
    assert np.abs(np.diff([worsening, ageing])).max() < 0.2
