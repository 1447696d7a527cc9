"""The simulation's noise and elementary functions, against SciPy."""

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri
from scipy.stats import qmc

from models import FX, heston_surface
from otlsv_cli.engines.monte_carlo import elementary
from otlsv_cli.engines.monte_carlo import noise as sobol
from otlsv_cli.engines.monte_carlo.noise import Stream, fill_normals, plan_bridge
from otlsv_cli.engines.monte_carlo.scheme import Factor, plan_steps


def test_the_direction_numbers_are_scipys():
    points = qmc.Sobol(sobol.DIMENSIONS, scramble=False).random(2**12)
    at_powers = points[2 ** np.arange(1, 13) - 1]  # whose Gray codes have one bit
    assert np.array_equal(sobol.directions()[:12] / 2**sobol.BITS, at_powers)


def test_scrambled_points_keep_their_strata_from_draw_to_draw():
    sequence = sobol.Sobol(np.random.default_rng(0))
    points = np.hstack([sequence.draw(count) for count in (128, 64, 63, 1)])
    assert np.all(np.sort(points >> 24) == np.arange(256))
    assert len(set(zip(*points[:2] >> 28, strict=True))) == 256


def test_the_table_inverts_the_normal_distribution():
    tail = 2 ** np.arange(31) - 1
    words = np.concatenate([tail, 2**32 - 1 - tail, np.arange(2**11, 2**32, 2**12)])
    found, exact = np.empty(len(words)), ndtri((words + 0.5) / 2**32)
    fill_normals(words.astype(np.uint32), found)
    assert np.abs(found - exact).max() < 1e-5
    for power in (2, 4):
        assert np.mean(found[62:] ** power - exact[62:] ** power) == pytest.approx(0, abs=1e-7)


def test_the_log_and_the_normal_tail():
    y, z = np.geomspace(1e-200, 1e200, 1001), np.linspace(-1, 9, 1001)
    assert np.abs([elementary.log(each) for each in y] - np.log(y)).max() < 3e-11
    assert np.abs([elementary.tail_exponent(each) for each in z] + log_ndtr(-z)).max() < 1e-9


def test_the_bridge_on_the_factors_clock_leaves_independent_normals():
    times = np.linspace(0, 2, 51) ** 2
    steps, count = plan_steps(heston_surface(FX), times / 4), 2**15
    noise, factor = np.empty((2, 50, count)), Factor.blank(50, count)
    Stream(plan_bridge(times / 4, np.array([20, 50])), steps, 0, 0).fill(noise, FX.v0, factor)
    assert np.abs(np.cov(noise.reshape(100, -1)) - np.eye(100)).max() < 6 / np.sqrt(count)
    high = factor.v[1:] > FX.v0
    assert [noise[1][high].var(), noise[1][~high].var()] == pytest.approx([1, 1], abs=0.01)
