"""The simulation's noise and elementary functions, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr, ndtri

from models import FX, heston_surface
from otlsv_cli.engines.monte_carlo.factor import Factor, log, plan_steps, tail_exponent
from otlsv_cli.engines.monte_carlo.noise import fill_normals, new_streams


def test_each_stream_is_stratified_from_draw_to_draw_and_independent_of_the_others():
    times = np.array([0.0, 0.1])
    steps = plan_steps(heston_surface(replace(FX, eta_bar=0.0)), times)

    def draw(stream, count):
        noise = np.empty((2, 1, count))
        stream.fill(noise, FX.v0, Factor.empty(1, count))
        return noise[:, 0]

    streams = new_streams(times, np.array([1]), steps, 0, 400)
    first = np.array([draw(stream, 1)[:, 0] for stream in streams])
    assert np.abs(first.mean(axis=0)).max() < 0.2
    assert np.abs(np.cov(first[1:].T, first[:-1].T) - np.eye(4)).max() < 0.25
    rest = [draw(streams[0], count) for count in (128, 64, 63)]
    strata = (16 * ndtr(np.column_stack([first[0], *rest]))).astype(int)
    assert len(set(zip(*strata, strict=True))) == 256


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
    assert np.abs([log(each) for each in y] - np.log(y)).max() < 3e-11
    assert np.abs([tail_exponent(each) for each in z] + log_ndtr(-z)).max() < 1e-9


def test_the_bridge_on_the_factors_clock_leaves_independent_normals():
    times = np.linspace(0, 2, 51) ** 2
    steps, count = plan_steps(heston_surface(FX), times / 4), 2**15
    noise, factor = np.empty((2, 50, count)), Factor.empty(50, count)
    [stream] = new_streams(times / 4, np.array([20, 50]), steps, 0, 1)
    stream.fill(noise, FX.v0, factor)
    assert np.abs(np.cov(noise.reshape(100, -1)) - np.eye(100)).max() < 6 / np.sqrt(count)
    high = factor.v[1:] > FX.v0
    assert [noise[1][high].var(), noise[1][~high].var()] == pytest.approx([1, 1], abs=0.01)
