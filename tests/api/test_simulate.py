"""Paths for the user's own payoff."""

import tracemalloc

import numpy as np
import pytest

from models import EQUITY, FX, cash_surface, classical_surface, heston_surface, skewed_surface
from otlsv_cli import InputError, Trade, price, simulate
from otlsv_cli.engines.monte_carlo import sampling
from otlsv_cli.engines.monte_carlo.leverage import tabulate

HESTON = heston_surface(EQUITY, rate=0.03, dividend=0.01)
TIMES = [0, 0.4, 1]


def assert_mean(samples, expected):
    stderr = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 3.5 * stderr + 1e-9)


@pytest.mark.parametrize("surface", [heston_surface(FX), skewed_surface(EQUITY), cash_surface(FX)])
def test_one_distant_time_gives_the_models_prices(surface):
    paths, strikes = simulate(surface, [1], 40_000), np.array([80, 100, 115])
    calls = price(surface, [Trade(strike=strike, maturity=1) for strike in strikes])
    assert_mean(paths.discount * np.maximum(paths.spot - strikes, 0), [c.price for c in calls])
    assert_mean(paths.spot, surface.forward_at(1))
    assert_mean(paths.factor, surface.heston.mean_variance(np.ones(1)))


@pytest.mark.parametrize("surface", [skewed_surface(EQUITY), cash_surface(EQUITY, amount=(9, 9))])
def test_the_variance_is_that_of_the_spots_next_move(surface):
    paths = simulate(surface, [0.4, 0.401], 20_000)
    moves = np.diff(np.log(paths.spot))[:, 0] ** 2 / 0.001
    for rows in np.array_split(np.argsort(paths.variance[:, 0]), 4):
        assert_mean(moves[rows] - paths.variance[rows, 0], 0)


def test_the_variance_is_the_leverage_times_the_factor():
    paths = simulate(classical_surface(EQUITY, 1.5, rate=0.03), TIMES, 7)
    assert paths.spot.shape == (7, 3)
    assert paths.variance == pytest.approx(1.5 * paths.factor)
    assert (paths.spot[:, 0], paths.factor[:, 0]) == (pytest.approx(100), pytest.approx(0.04))
    assert paths.discount == pytest.approx(np.exp(-0.03 * paths.times))


def test_the_spot_has_dropped_on_its_ex_date():
    spot = simulate(cash_surface(), [0.4 - 1e-8, 0.4], 50).spot
    assert spot[:, 0] - spot[:, 1] == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize(("batch", "threads"), [(1, "1"), (512, "3"), (700, "2"), (5000, "3")])
def test_batches_and_threads_change_no_number(monkeypatch, batch, threads):
    whole = simulate(HESTON, TIMES, 1501, 5)
    monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
    parts = list(simulate(HESTON, TIMES, 1501, 5, batch=batch))
    assert {len(part.spot) for part in parts[:-1]} <= {batch}
    for name in ("spot", "variance", "factor"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        assert np.array_equal(joined, getattr(whole, name))
    assert len(np.unique(whole.spot[:, -1])) == 1501


def test_the_plain_standard_error_is_the_spread_between_seeds():
    spots = np.array([simulate(HESTON, [1], 600, seed).spot[:, 0] for seed in range(100)])
    assert spots.mean(axis=1).std() == pytest.approx(spots.std() / np.sqrt(600), rel=0.2)


def test_batches_take_little_memory_however_many_paths_are_asked_for(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    simulate(HESTON, TIMES, 1)
    tracemalloc.start()
    first = next(simulate(HESTON, TIMES, 10**9, batch=1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(first.spot) == 1000
    assert peak < 3e7


def test_a_rough_surface_is_warned_of(monkeypatch):
    rough = tabulate(HESTON)._replace(extra_steps=np.array([100.0]))
    monkeypatch.setattr(sampling, "leverage_with_extra_steps", lambda surface, trades: rough)
    with pytest.warns(UserWarning, match="rough") as caught:
        simulate(HESTON, TIMES, 1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": []}, "list of numbers"),
        ({"times": 1.0}, "list of numbers"),
        ({"times": ["6m"]}, "in years"),
        ({"times": [[0.5], [0.6, 1]]}, "list of numbers"),
        ({"times": [0.5, np.nan]}, "nan cannot"),
        ({"times": [-0.1, 1]}, "-0.1 cannot"),
        ({"times": [0.5, 0.5]}, "once, in order"),
        ({"times": [0]}, "none is after today"),
        ({"times": [1.1]}, "ends at 1 years"),
        ({"paths": 0}, "paths: 0"),
        ({"paths": 10.5}, "whole number"),
        ({"seed": -1}, "seed: -1"),
        ({"batch": 0}, "batch: 0"),
        ({"times": np.linspace(0, 1, 2000), "paths": 10**10, "batch": None}, "fit in memory"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(given, message):
    with pytest.raises(InputError, match=message):
        simulate(HESTON, **{"times": TIMES, "paths": 10, "batch": 5} | given)
