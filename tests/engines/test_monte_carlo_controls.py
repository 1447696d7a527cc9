"""Vanillas as control variates: what they gain, and that the error stays the true one."""

import numpy as np
import pytest

from models import EQUITY, FX, heston_surface, skewed_surface
from otlsv_cli.engines.monte_carlo import engine
from otlsv_cli.engines.monte_carlo.controls import Vanillas, regress
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.products.trade import Trade
from otlsv_cli.progress import listening

ASIAN = Trade(product="asian", maturity=1, strike=100, fixings=12)
COUNTS = np.array([3.0, 2.0, 2.0, 2.0])


def known(error):
    return Vanillas(np.ones(1), np.ones(1), np.zeros(3), np.full(3, error))


def sample():
    random = np.random.default_rng(0)
    controls = random.normal(size=(16, 4, 3))
    return controls, controls @ random.normal(size=(3, 2)) + random.normal(size=(16, 4, 2))


def test_the_replicates_are_the_jackknife_of_weighted_least_squares():
    controls, prices = sample()

    def intercept(rows):
        root = np.tile(np.sqrt(COUNTS), len(rows))[:, None]
        design = np.insert(controls[rows].reshape(-1, 3), 0, 1.0, axis=1)
        return np.linalg.lstsq(root * design, root * prices[rows].reshape(-1, 2))[0][0]

    rows = np.arange(16)
    expected = [16 * intercept(rows) - 15 * intercept(np.delete(rows, n)) for n in rows]
    assert regress(known(0.0), controls, prices, COUNTS)[0] == pytest.approx(np.array(expected))


def test_controls_whose_prices_have_large_errors_are_left_out():
    controls, prices = sample()
    found, error = regress(known(1e6), controls, prices, COUNTS)
    assert found == pytest.approx(np.average(prices, axis=1, weights=COUNTS))
    assert np.all(error < 1e-6)


def test_controls_cut_the_error_and_keep_the_price(monkeypatch):
    surface = skewed_surface(FX)
    [controlled] = price_mc(surface, [ASIAN], paths=2**13)
    monkeypatch.setattr(engine, "vanillas_for", lambda *_: None)
    [plain] = price_mc(surface, [ASIAN], paths=2**15, seed=1)
    assert controlled.price == pytest.approx(
        plain.price, abs=3 * np.hypot(plain.stderr, controlled.stderr)
    )
    [alike] = price_mc(surface, [ASIAN], paths=2**13)
    assert controlled.stderr < 0.7 * alike.stderr


def test_the_standard_error_is_the_spread_between_seeds():
    book = [ASIAN, Trade(product="forward_start", maturity=1, start=0.5, strike=1.0)]
    runs = [price_mc(heston_surface(FX), book, paths=4096, seed=seed) for seed in range(12)]
    spread = np.std([[v.price for v in run] for run in runs], axis=0, ddof=1)
    printed = np.mean([[v.stderr for v in run] for run in runs], axis=0)
    assert spread == pytest.approx(printed, rel=0.5)  # a spread of 12 is good to 21%


def test_a_european_owes_nothing_to_the_vanillas(monkeypatch):
    book, found = [Trade(maturity=1, strike=100), ASIAN], engine.vanillas_for
    call, asian = price_mc(heston_surface(EQUITY), book, paths=4096)

    def mispriced(*given):
        return found(*given)._replace(price=1.1 * found(*given).price)

    monkeypatch.setattr(engine, "vanillas_for", mispriced)
    same, moved = price_mc(heston_surface(EQUITY), book, paths=4096)
    assert same == call
    assert moved.price > 1.05 * asian.price


def test_progress_is_reported_block_by_block():
    heard = []
    with listening(lambda name, share: heard.append(share)):
        price_mc(heston_surface(FX), [Trade(maturity=1, strike=100)], paths=1024)
    assert heard == pytest.approx(np.arange(65) / 64)
