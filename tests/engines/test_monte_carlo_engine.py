"""The Monte Carlo engine's own promises: seeds, errors, parities and awkward trades."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from models import EQUITY, FX, evolved, heston_surface
from otlsv_cli.engines.monte_carlo import engine, pilot
from otlsv_cli.engines.monte_carlo.barriers import survival
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.monte_carlo.factor import plan_steps
from otlsv_cli.engines.monte_carlo.leverage import leverage_at, tabulate
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.trade import Trade

SURFACE = heston_surface(EQUITY, rate=0.03, dividend=0.01)
CALL = Trade(maturity=1, strike=100)
TOUCH = Trade(product="one_touch", maturity=0.5, upper=115)


def rough_surface(heston=FX):
    random = np.random.default_rng(0)
    x, v = np.sort(random.normal(0, 0.2, 30)), np.array([0.0, 0.002, 0.01, 0.03, 0.2])
    sigma2 = v * random.uniform(0.5, 2.0, (2, 30, 5))
    return Surface(np.array([0.0, 0.4, 1.0]), x, v, sigma2, np.full(3, 100.0), np.ones(3), heston)


def prices(*arguments, **options):
    return [valuation.price for valuation in price_mc(*arguments, **options)]


def test_a_seed_fixes_the_numbers_whatever_the_thread_count(monkeypatch):
    runs = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        runs.append(price_mc(rough_surface(), [CALL, TOUCH], accuracy=2e-2, seed=7))
    assert runs[0] == runs[1]
    others = price_mc(rough_surface(), [CALL, TOUCH], accuracy=2e-2, seed=8)
    for one, other in zip(runs[0], others, strict=True):
        assert 0 < abs(one.price - other.price) < 3 * np.hypot(one.stderr, other.stderr)


def test_the_standard_error_is_the_spread_between_seeds():
    runs = [price_mc(SURFACE, [CALL, TOUCH], paths=1024, seed=seed) for seed in range(16)]
    spread = np.std([[v.price for v in run] for run in runs], axis=0, ddof=1)
    printed = np.mean([[v.stderr for v in run] for run in runs], axis=0)
    assert spread == pytest.approx(printed, rel=0.45)  # a spread of 16 is good to 18%


def test_paths_are_added_until_the_accuracy_is_met_but_not_for_a_far_wing():
    alone = price_mc(SURFACE, [CALL])[0]
    call, wing = price_mc(SURFACE, [CALL, Trade(maturity=1, strike=300)])
    assert alone.stderr < 1e-3 * alone.price
    assert call.stderr == pytest.approx(alone.stderr, rel=0.6)
    assert wing.price < 1e-4
    assert wing.stderr > 0
    assert wing.implied_vol is None


def test_the_budget_ends_a_run_that_cannot_reach_its_accuracy(monkeypatch):
    monkeypatch.setattr(engine, "BUDGET", 3e6)
    [valuation] = price_mc(SURFACE, [CALL], accuracy=1e-9)
    assert valuation.stderr > 1e-5
    assert valuation.price == pytest.approx(8.542257, abs=valuation.error_estimate)


@pytest.mark.parametrize("strike", [85.0, 115.0])
def test_parities_hold_to_rounding(strike):
    call, terms = Trade(maturity=1, strike=strike), {"lower": 80.0, "upper": 130.0}
    book = [
        call,
        replace(call, type="put"),
        *(replace(call, product=product, **terms) for product in ("knock_in", "knock_out")),
        *(Trade(product=product, maturity=1, **terms) for product in ("one_touch", "no_touch")),
        *(replace(call, product="digital", type=side) for side in ("call", "put")),
        replace(call, product="asian", fixings=1),
        replace(call, product="forward_start", start=0.0, strike=strike / 100),
    ]
    vanilla, put, knock_in, knock_out, *cash, asian, forward = prices(SURFACE, book, paths=4096)
    assert vanilla - put == pytest.approx(100 * np.exp(-0.01) - strike * np.exp(-0.03))
    assert [knock_in + knock_out, asian, forward] == pytest.approx([vanilla] * 3)
    assert [cash[0] + cash[1], cash[2] + cash[3]] == pytest.approx([np.exp(-0.03)] * 2)


def test_a_large_book_prices_each_trade_as_a_small_one_does():
    strikes = np.random.default_rng(0).uniform(60, 150, 5000)
    book = [Trade(maturity=(1 + n % 2) / 2, strike=strike) for n, strike in enumerate(strikes)]
    assert prices(SURFACE, book, paths=4096)[:4] == pytest.approx(
        prices(SURFACE, book[:4], paths=4096)
    )


@pytest.mark.parametrize("barrier", [{"lower": 100.0}, {"upper": 90.0}])
def test_a_breached_barrier_has_settled_the_trade(barrier):
    book = [replace(CALL, product=product, **barrier) for product in ("knock_out", "knock_in")]
    book += [Trade(product="one_touch", maturity=1, **barrier), CALL]
    out, knocked_in, touch, call = price_mc(SURFACE, book, paths=1024, greeks=True)
    assert (out.price, out.stderr, out.delta) == (0, 0, 0)
    assert (knocked_in.price, knocked_in.delta) == pytest.approx((call.price, call.delta))
    assert (touch.price, touch.stderr, touch.delta) == pytest.approx((np.exp(-0.03), 0, 0))


def test_hours_and_far_strikes():
    hours = 2 / (24 * 365)
    book = [Trade(maturity=hours, strike=strike) for strike in (100, 200, 50)]
    at, far, deep = price_mc(SURFACE, book)
    assert at.implied_vol == pytest.approx(0.2, rel=3e-3)
    assert far.price == 0
    assert deep.price == pytest.approx(100 * np.exp(-0.01 * hours) - 50 * np.exp(-0.03 * hours))


def test_at_almost_no_vol_the_spot_follows_the_forward():
    surface = heston_surface(Heston(1.0, 1e-12, 1e-6, -0.5, 1e-12), rate=0.05)
    book = [CALL, *(Trade(product="one_touch", maturity=1, upper=level) for level in (105, 106))]
    discount = np.exp(-0.05)
    assert prices(surface, book) == pytest.approx([100 * (1 - discount), discount, 0])


@pytest.mark.parametrize("v0", [1e-5, 0.012, 0.3])
def test_one_step_keeps_the_forward_exactly(v0):
    surface = rough_surface(replace(FX, eta_bar=-0.7))
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    fine = np.linspace(-9, 9, 6001)  # V's draw has a kink
    noise = np.array(np.meshgrid(fine, z)).reshape(2, 1, -1)
    weight = np.outer(weights, np.exp(-(fine**2) / 2)).ravel()
    paths = evolved(plan_steps(surface, np.array([0.0, 0.15])), surface, noise, v0)
    assert np.average(np.exp(paths.x[1]), weights=weight) == pytest.approx(1, abs=2e-8)


def test_the_leverage_is_bilinear_and_flat_beyond_its_nodes():
    surface, random = rough_surface(), np.random.default_rng(1)
    x, v = np.append(random.normal(0, 0.4, 970), surface.x), random.uniform(0, 0.5, 1000) ** 2
    found = leverage_at(tabulate(surface), np.array([1]), x[None], v[None])
    exact = RegularGridInterpolator((surface.x, surface.v[1:]), surface.leverage()[1])
    inside = np.clip(x, surface.x[0], surface.x[-1]), np.clip(v, surface.v[1], surface.v[-1])
    assert found[0] == pytest.approx(exact(inside), rel=1e-12)


@pytest.mark.parametrize("variance", [0.01, 0.1, 0.5, 3.0, 9.0])
def test_survival_in_a_corridor_matches_the_sine_series(variance):
    before, after, n = 0.2, 0.35, np.pi * np.arange(1, 200)
    killed = 2 * np.sum(np.sin(n * before) * np.sin(n * after) * np.exp(-variance * n**2 / 2))
    free = np.exp(-((after - before) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    assert survival(before, after, 1.0, variance, 0.0) == pytest.approx(killed / free, abs=1e-9)


@pytest.mark.parametrize(
    ("trade", "options", "message"),
    [
        (replace(CALL, product="american"), {}, "Monte Carlo cannot price american"),
        (CALL, {"paths": 0}, "paths"),
        (CALL, {"seed": -1}, "seed"),
        (CALL, {"accuracy": 0.0}, "accuracy"),
    ],
)
def test_what_cannot_be_simulated_is_refused(trade, options, message):
    with pytest.raises(InputError, match=message):
        price_mc(SURFACE, [trade], **options)


def test_a_surface_below_the_correlation_floor_is_refused():
    with pytest.raises(SolverError, match="correlation"):
        price_mc(replace(SURFACE, sigma2=0.3 * SURFACE.sigma2), [CALL])


def striped_surface(ratio):
    """A local vol whose variance leaps by `ratio` and back every few nodes."""
    base, x = heston_surface(replace(EQUITY, xi=0.0, eta_bar=0.0)), np.linspace(-1, 1, 201)
    leverage = np.where(np.arange(201) % 8 < 4, 0.6, 0.6 * ratio)
    return replace(base, x=x, sigma2=leverage[None, :, None] * base.v)


def test_a_rough_surface_gets_the_steps_that_it_needs(monkeypatch):
    # The pilot tunes the steps on Europeans and a variance swap, so it has seen none of these.
    book = [
        Trade(product="knock_out", strike=100.0, upper=135.0, maturity=1.0),
        Trade(product="no_touch", lower=75.0, upper=130.0, maturity=1.0),
        Trade(product="one_touch", lower=80.0, maturity=1.0),
    ]
    surface = striped_surface(6)
    solved = [valuation.price for valuation in price_pde(surface, book)]
    for found, expected in zip(price_mc(surface, book, paths=8192), solved, strict=True):
        assert found.price == pytest.approx(expected, abs=3 * found.stderr)
        assert 3 * found.stderr < found.error_estimate < 0.1 * expected

    monkeypatch.setattr(engine, "leverage_with_extra_steps", lambda surface, _: tabulate(surface))
    for found, expected in zip(price_mc(surface, book, paths=8192), solved, strict=True):
        assert abs(found.price - expected) > 5 * found.error_estimate


def test_a_surface_too_rough_to_simulate_is_refused(monkeypatch):
    monkeypatch.setattr(pilot, "_EXTRA_STEPS", (0, 50))
    with pytest.raises(SolverError, match="too rough for Monte Carlo"):
        price_mc(striped_surface(100), [Trade(id="1", strike=100.0, maturity=1.0)], paths=4096)
