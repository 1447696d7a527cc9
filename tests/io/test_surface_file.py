import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli
from otlsv_cli import InputError, load_surface
from otlsv_cli.io.results.surface_file import read_surface_file, write_surface

# A pure Heston model in format version 1. Never regenerate it: it stands for users' old files.
VERSION_1 = Path(__file__).with_name("surface_v1.npz")
# The same model in version 2, with L = C = 0.25 and V four times as large. Never regenerate it.
VERSION_2 = Path(__file__).with_name("surface_v2.npz")


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_file_of_each_version_still_reprices_its_quotes(path):
    valuations = otlsv_cli.price(path)
    assert [valuation.id for valuation in valuations] == ["2", "3", "4"]
    analytic = [17.106937, 10.361869, 2.193310]
    assert [valuation.price for valuation in valuations] == pytest.approx(analytic, abs=2e-3)


@pytest.mark.parametrize(("coupling", "version"), [(None, 1), (1.0, 1), (0.25, 2)])
def test_a_surface_is_written_in_the_oldest_version_that_holds_it(coupling, version):
    surface, provenance = read_surface_file(VERSION_1)
    if coupling:
        surface = replace(surface, coupling=np.full(surface.sigma2.shape[:2], coupling))
    with Path("out.npz").open("wb") as file:
        write_surface(file, surface, provenance)
    with np.load("out.npz") as file:
        assert (file["format_version"], "coupling" in file) == (version, version == 2)
        assert file["eta"] == pytest.approx(-0.7 * np.sqrt(coupling or 1))
    np.testing.assert_array_equal(load_surface("out.npz").floor(), surface.floor())


@pytest.mark.parametrize(
    "changes",
    [
        {"format_version": 2},
        {"coupling": np.ones((1, 3))},
        {"eta": np.tile([0.0, -0.7, -0.7], (1, 3, 1))},  # no correlation matters at v = 0
    ],
)
def test_other_ways_to_write_the_papers_model_are_read(heston_file, changes):
    assert load_surface(heston_file(**changes)).coupling is None


def test_single_precision_is_enough_even_on_the_floor(heston_file):
    random, v = np.random.default_rng(0), np.array([0.0, 0.04, 1.0])
    coupling = np.exp(random.normal(size=(1, 300)))
    leverage = coupling[:, :, None] * np.array([1.0, 0.49, 1.3])
    arrays = {"x": np.arange(300), "v": v, "sigma2": leverage * v, "coupling": coupling}
    arrays |= {"eta": -0.7 * np.sqrt(coupling[:, :, None] / leverage), "eta_bar": -0.7}
    path = heston_file(format_version=2, **{key: np.float32(a) for key, a in arrays.items()})
    np.testing.assert_allclose(load_surface(path).coupling, coupling, rtol=1e-7)


def test_the_file_stands_alone(eurusd):
    with np.load(eurusd[0], allow_pickle=False) as file:
        arrays = dict(file)
    steps = len(arrays["t"]) - 1
    assert arrays["eta"].shape == (steps, len(arrays["x"]), len(arrays["v"]))
    assert arrays["multipliers"].shape == arrays["bias"].shape == (50,)
    assert all(np.isfinite(a).all() for a in arrays.values() if a.dtype.kind != "U")
    assert set(json.loads(arrays["quotes"].item())["maturity"]) <= set(arrays["t"])
    assert json.loads(arrays["settings"].item())["solver"]["p"] == 4
    summary = json.loads(eurusd[0].with_suffix(".summary.json").read_text())
    assert json.loads(arrays["summary"].item()) == summary


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4, "sigma2": None}, "version 4, and this otlsv reads up to version 3"),
        ({"format_version": 1.5}, "format_version is not a known one"),
        ({"format_version": np.nan}, "format_version is not a known one"),
        (
            {"coupling": np.full((1, 3), 0.5)},
            "a coupling other than 1, which needs format_version 2",
        ),
        ({"format_version": 2, "coupling": np.ones(3)}, "coupling has shape (3,), not (1, 3)"),
        ({"format_version": 2, "coupling": [[1, 0, 1]]}, "coupling must be positive"),
        ({"format_version": 2, "coupling": [[1, np.nan, 1]]}, "coupling holds NaN"),
        ({"format_version": 2, "coupling": [[1, 2.1, 1]]}, "below eta_bar^2 coupling v"),
        (
            {"format_version": 2, "coupling": [[1, 0.25, 1]]},
            "is -0.7, but the other keys give eta_bar sqrt(coupling v / sigma2) = -0.35",
        ),
        ({"eta": np.full((1, 3, 3), -0.7001)}, "eta[0, 0, 1] is -0.7001, but the other keys give"),
        ({"format_version": "one"}, "format_version is not a known one"),
        ({"format_version": None}, "it has no format_version"),
        ({"forward": None}, "the key forward is missing"),
        ({"x": [1.0, 0.0, -1.0]}, "x must be a list of at least 2 increasing"),
        ({"t": [0.5, 1.0]}, "must start at 0"),
        ({"sigma2": np.ones((2, 3, 3))}, "sigma2 has shape (2, 3, 3), not (1, 3, 3)"),
        ({"sigma2": np.full((1, 3, 3), np.nan)}, "sigma2 holds NaN"),
        ({"sigma2": np.zeros((1, 3, 3))}, "sigma2 must be positive"),
        ({"sigma2": np.full((1, 3, 3), 0.04)}, "below eta_bar^2 v"),
        ({"discount": [1.0, 0.0]}, "must be positive"),
        ({"xi": "high"}, "xi does not hold real numbers"),
        ({"eta_bar": -1.5}, "-1 < eta_bar < 1"),
        ({"x": np.array([{}], dtype=object)}, "more than plain arrays"),
    ],
)
def test_an_invalid_surface_is_refused(heston_file, changes, message):
    with pytest.raises(InputError, match=rf"heston\.npz: .*{re.escape(message)}"):
        load_surface(heston_file(**changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not an .npz file"),
        (lambda data: b"maturity,strike\n", "not an .npz file"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (
            lambda data: data.replace(np.float64(0.16).tobytes(), np.float64(0.17).tobytes()),
            "damaged",
        ),
    ],
)
def test_a_damaged_file_is_refused(otlsv, damage, message):
    Path("bad.npz").write_bytes(damage(VERSION_1.read_bytes()))
    result = otlsv("price", "--surface", "bad.npz")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize("change", [{"quotes": "{}"}, {"summary": "[1"}, {"bias": [0.0]}])
def test_a_damaged_record_is_refused(change):
    with np.load(VERSION_1) as file:
        np.savez("bad.npz", **dict(file) | change)
    with pytest.raises(InputError, match="record of the quotes and settings is damaged"):
        load_surface("bad.npz")


def test_a_saved_surface_knows_its_quoted_maturities_and_its_pins(write_config):
    made = otlsv_cli.calibrate(write_config(heston={"kappa": 1.5, "v0": 0.04}, mixing=0.8))
    made.save("out.npz")
    surface, provenance = read_surface_file(Path("out.npz"))
    assert list(surface.maturities) == list(made.surface.maturities) == [0.5, 1.0]
    assert (provenance.dual.pins.tolist(), provenance.dual.mixing) == ([1, 0, 0, 0, 1], 0.8)


# Spot 100, a rate of 3%, and cash of 3 at 0.4 years. Never regenerate it.
WITH_CASH = Path(__file__).with_name("surface_v2_cash.npz")


def test_a_stored_file_keeps_its_cash_dividend():
    surface = load_surface(WITH_CASH)
    before, after = 100 * np.exp(0.03 * 0.399), 100 * np.exp(0.03 * 0.4) - 3
    assert surface.forward_at([0.399, 0.4]) == pytest.approx([before, after], rel=1e-12)
    with Path("out.npz").open("wb") as file:
        write_surface(file, surface, read_surface_file(VERSION_1)[1])
    with np.load("out.npz") as file:
        assert (file["format_version"], "coupling" in file) == (2, False)
    assert load_surface("out.npz").cash.rows() == [{"ex": 0.4, "amount": 3.0}]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 1}, "need format_version 2"),
        ({"dividend_times": None}, "dividend_times is missing"),
        ({"dividend_times": [0.4, 0.5]}, "one amount for each"),
        ({"dividend_times": [0.0]}, "increasing ex times"),
        ({"dividend_times": [1.5]}, "beyond the last t"),
        ({"dividend_amounts": [-3.0]}, "positive amounts"),
        ({"dividend_amounts": [np.nan]}, "NaN"),
        ({"dividend_amounts": [300.0]}, "the whole forward"),
    ],
)
def test_faulty_cash_dividends_are_refused(changes, cause):
    with np.load(WITH_CASH) as file:
        arrays = dict(file) | changes
    np.savez("bad.npz", **{key: value for key, value in arrays.items() if value is not None})
    with pytest.raises(InputError, match=cause):
        load_surface("bad.npz")


# A vol of 20% in variance time, which runs at 0.5 until 0.4 years. Never regenerate it.
WITH_CLOCK = Path(__file__).with_name("surface_v3.npz")


def test_a_stored_file_keeps_its_clock():
    with Path("out.npz").open("wb") as file:
        write_surface(file, load_surface(WITH_CLOCK), read_surface_file(VERSION_1)[1])
    assert np.load("out.npz")["format_version"] == 3
    for path in (WITH_CLOCK, "out.npz"):
        assert load_surface(path).t.tolist() == [0.0, 1.0]
        [value] = otlsv_cli.price(path, [otlsv_cli.Trade(strike=100, maturity=0.3)])
        assert value.implied_vol == pytest.approx(0.2 * np.sqrt(0.5), abs=5e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "needs format_version 3"),
        ({"clock_tau": None}, "clock_tau is missing"),
        ({"clock_tau": [0.0, 1.0]}, "one variance time for each"),
        ({"clock_tau": [0.1, 0.2, 1.0]}, "increase from 0"),
        ({"clock_tau": [0.0, 0.2, 0.2]}, "increasing"),
        ({"clock_tau": [0.0, 1e-9, 1.0]}, "at least 0.0001 times as fast"),
        ({"clock_tau": [0.0, np.nan, 1.0]}, "NaN"),
        ({"clock_t": [0.0, 0.4, 0.9]}, "ends before the last t"),
    ],
)
def test_a_faulty_clock_is_refused(changes, cause):
    with np.load(WITH_CLOCK) as file:
        arrays = dict(file) | changes
    np.savez("bad.npz", **{key: value for key, value in arrays.items() if value is not None})
    with pytest.raises(InputError, match=cause):
        load_surface("bad.npz")


def test_a_stored_version_2_calibration_keeps_its_dates_prices_and_vegas():
    """The figures are those of the release that wrote the file. Never regenerate it."""
    path = Path(__file__).with_name("surface_v2_calibrated.npz")
    call = otlsv_cli.Trade(strike=1.17, maturity="6m")
    [value] = otlsv_cli.price(load_surface(path), [call])
    assert value.trade.maturity == pytest.approx(184 / 365)
    assert value.price == pytest.approx(0.023990155, rel=1e-5)
    vegas = otlsv_cli.quote_vegas(path, [call])[0]
    assert vegas == pytest.approx([-0.000376, -0.000088, 0.000514, 0.003166], abs=5e-6)


@pytest.mark.parametrize("gap", [2e-16, 1e-13, 1e-10])
@pytest.mark.parametrize("at_node", [100.0, 90.0])
def test_a_dividend_may_go_ex_a_rounding_error_after_a_node(heston_file, gap, at_node):
    steps = {"sigma2": np.tile([0.0, 0.04, 1.0], (2, 3, 1)), "eta": np.full((2, 3, 3), -0.7)}
    curves = {"t": [0.0, 0.5, 1.0], "forward": [100.0, at_node, 90.0], "discount": np.ones(3)}
    cash = {"dividend_times": [0.5 + gap], "dividend_amounts": [10.0]}
    surface = load_surface(heston_file(format_version=2, **steps, **curves, **cash))
    assert surface.forward_at([0.45, 0.55]) == pytest.approx([100.0, 90.0], rel=1e-12)
