"""Carrying one day's Heston parameters and mixing to the next, and the model with its surface."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from otlsv_cli import InputError, Trade, calibrate, load_surface, price

QUOTES = "maturity,strike,implied_vol\n" + "".join(
    f"{maturity},{strike},{0.2 - 0.15 * k / maturity**0.3 + 0.3 * k * k:.5f}\n"
    for maturity in (0.25, 0.5, 1)
    for strike in (85, 93, 100, 107, 115)
    for k in [np.log(strike / 100)]
)
RANGE = Trade(product="no_touch", lower=85, upper=115, maturity=0.75)


@pytest.fixture
def config():
    Path("quotes.csv").write_text(QUOTES)
    return {"market": {"spot": 100, "rate": 0.02, "dividend": 0.02}, "quotes": "quotes.csv"}


def no_touch(model):
    return price(model, [RANGE])[0].price


@pytest.mark.parametrize("mixing", [1, 0.6, 0])
def test_printed_parameters_can_be_pasted_back(otlsv, config, mixing):
    text = yaml.safe_dump(config | {"mixing": mixing})
    Path("fitted.yaml").write_text(text)
    printed = otlsv("calibrate", "fitted.yaml", "--out", "fitted.npz").stdout
    Path("pasted.yaml").write_text(text + "heston: " + re.search(r"reference: ({.*})", printed)[1])
    pasted = calibrate("pasted.yaml")
    assert pasted.summary["heston_fitted"] == []
    assert pasted.summary["heston"] == pytest.approx(vars(load_surface("fitted.npz").heston), 1e-5)
    assert no_touch(pasted) == pytest.approx(no_touch("fitted.npz"), abs=2e-5)


def test_an_earlier_surface_gives_its_parameters_and_its_mixing(config):
    yesterday = calibrate(config | {"mixing": 0.6})
    yesterday.save("yesterday.npz")
    for source in ("yesterday.npz", Path("yesterday.npz"), yesterday):
        held = calibrate(config | {"heston": source})
        assert (held.summary["mixing"], held.summary["heston_fitted"]) == (0.6, [])
        assert held.surface.heston == yesterday.surface.heston
        assert no_touch(held) == pytest.approx(no_touch(yesterday), abs=2e-5)

    Path("quotes.csv").write_text(QUOTES.replace(",0.20000", ",0.20100"))
    today = calibrate(config | {"heston": "yesterday.npz", "mixing": 0.6})
    assert (today.status, today.summary["warnings"]) == ("calibrated", [])
    assert today.surface.heston == yesterday.surface.heston


def test_another_mixing_in_the_config_is_applied_once_and_announced(config):
    yesterday = calibrate(config | {"mixing": 0.5})
    today = calibrate(config | {"heston": yesterday, "mixing": 1})
    assert today.surface.heston.xi == pytest.approx(2 * yesterday.surface.heston.xi)
    assert "replaces the mixing of calibration, which is 0.5" in today.summary["warnings"][0]


def test_a_file_with_only_the_mixed_parameters_is_held_too(config):
    yesterday = calibrate(config | {"mixing": 0.6})
    yesterday.save("new.npz")
    older = {k: v for k, v in yesterday.summary.items() if k != "heston_before_mixing"}
    with np.load("new.npz") as arrays:
        np.savez("old.npz", **{**arrays, "summary": json.dumps(older)})
    held = calibrate(config | {"heston": "old.npz"}).summary
    assert held["heston_before_mixing"] == pytest.approx(yesterday.summary["heston_before_mixing"])
    assert held["heston"] == pytest.approx(yesterday.summary["heston"])


def test_a_batch_sends_the_earlier_surface_with_its_job(otlsv, config):
    yesterday = calibrate(config | {"mixing": 0.6})
    yesterday.save("yesterday.npz")
    Path("today.yaml").write_text(yaml.safe_dump(config | {"heston": "yesterday.npz"}))
    assert otlsv("batch", "today.yaml", "--out-dir", "out", "--jobs", 1).exit_code == 0
    assert load_surface("out/today.npz").heston == yesterday.surface.heston


@pytest.mark.parametrize(
    ("name", "message"), [("gone.npz", "heston: gone.npz"), ("fit", "not a surface file")]
)
def test_a_surface_that_cannot_be_held_is_refused(config, name, message):
    with pytest.raises(InputError, match=message):
        calibrate(config | {"heston": name})


def test_a_path_a_calibration_and_a_loaded_surface_give_the_same_prices():
    """At these rates, a forward that missed the pair's delivery dates would be far out."""
    Path("try.csv").write_text("maturity,strike,implied_vol\n1m,41,0.1\n3m,44,0.1\n")
    market = {"spot": 40, "rate": 0.45, "dividend": 0.04, "pair": "USDTRY"}
    result = calibrate({"market": market | {"valuation_date": "2026-06-18"}, "quotes": "try.csv"})
    result.save("try.npz")
    call = [Trade(strike=40.2, maturity=4 / 365)]
    sources = result, result.surface, "try.npz", load_surface("try.npz")
    prices = [price(source, call)[0].price for source in sources]
    assert prices == pytest.approx([prices[0]] * 4, rel=1e-12)
    with np.load("try.npz") as arrays:
        np.savez(
            "bare.npz", **{key: arrays[key] for key in arrays if key not in ("settings", "market")}
        )
    assert price("bare.npz", call)[0].price != pytest.approx(prices[0], rel=0.05)
