"""Touches and barriers that another model priced, matched along with the vanillas."""

import numpy as np
import pytest

import otlsv_cli
from models import EQUITY, heston_surface, heston_targets
from otlsv_cli import Trade
from otlsv_cli.calibration import matching
from otlsv_cli.engines.book import Request, price_book

MARKET = heston_surface(EQUITY)
TERMS = [
    {"product": "one_touch", "maturity": 0.5, "upper": 112},
    {"product": "no_touch", "maturity": 1, "lower": 80, "upper": 120},
    {"product": "knock_out", "maturity": 1, "type": "call", "strike": 100, "upper": 125},
]
TRADES = [Trade(**terms) for terms in TERMS]


@pytest.fixture(scope="module")
def exotics():
    values = price_book(MARKET, TRADES, Request())
    return [terms | {"price": value.price} for terms, value in zip(TERMS, values, strict=True)]


@pytest.fixture(scope="module")
def calibrate(tmp_path_factory):
    """The quotes are Heston's, and the reference has 0.7 of its vol of vol."""
    targets, path = heston_targets(EQUITY, [0.5, 1.0]), tmp_path_factory.mktemp("m") / "q.csv"
    rows = np.c_[targets.maturity, 100 * np.exp(targets.k), targets.vol]
    np.savetxt(path, rows, delimiter=",", header="maturity,strike,implied_vol", comments="")
    config = {"market": {"spot": 100, "rate": 0, "dividend": 0}, "quotes": path}
    config |= {"heston": vars(EQUITY), "mixing": 0.7, "match_exotics": True}
    return lambda exotics, warm=None, **keys: otlsv_cli.calibrate(
        config | {"exotics": exotics} | keys, warm_start=warm
    )


@pytest.fixture(scope="module")
def matched(calibrate, exotics):
    return calibrate(exotics)


def column(result, key):
    return [row[key] for row in result.summary["exotics"]]


def test_the_saved_file_matches_the_exotics_and_the_vanillas(matched, exotics):
    assert (matched.status, matched.summary["exotics_missed"]) == ("calibrated", 0)
    tolerances = np.array(column(matched, "tolerance"))
    vanilla = otlsv_cli.price(matched, [Trade(strike=100, maturity=1)])[0].price
    assert tolerances == pytest.approx([5e-4, 5e-4, 1e-3 * vanilla], rel=1e-3)
    assert np.all(np.abs(column(matched, "error_before")) > 10 * tolerances)
    matched.save("m.npz")
    assert [v.price for v in otlsv_cli.price("m.npz", TRADES)] == column(matched, "model_price")
    closer = [value.price for value in otlsv_cli.price("m.npz", TRADES, accuracy=2e-4)]
    assert np.all(np.abs(np.subtract(closer, [e["price"] for e in exotics])) < tolerances)
    assert max(abs(v.implied_vol - v.market_vol) for v in otlsv_cli.price("m.npz")) < 1e-4


def test_monte_carlo_agrees_on_the_matched_surface(matched, exotics):
    values = otlsv_cli.price(matched, TRADES, method="mc", paths=40_000)
    for value, exotic in zip(values, exotics, strict=True):
        assert value.price == pytest.approx(exotic["price"], abs=value.error_estimate)


def test_an_unquoted_touch_comes_nearer_the_model_that_made_the_quotes(calibrate, matched):
    trade = [Trade(product="no_touch", maturity=0.75, lower=85, upper=115)]
    plain = calibrate(None, match_exotics=False)
    right = price_book(MARKET, trade, Request())[0].price
    before, after = (otlsv_cli.price(model, trade)[0].price - right for model in (plain, matched))
    assert abs(after) < 0.2 * abs(before)


def test_a_warm_start_carries_the_match_and_drops_it_when_none_is_asked_for(
    calibrate, matched, exotics
):
    matched.save("m.npz")
    again = calibrate(exotics, "m.npz")
    assert (again.status, again.summary["warm_start"]) == ("calibrated", True)
    assert again.summary["evaluations"] < matched.summary["evaluations"]
    before = pytest.approx(column(matched, "price_before"), rel=2e-3)
    assert column(again, "price_before") == before
    assert column(calibrate(exotics, "m.npz", match_exotics=False), "model_price") == before


def test_spreads_are_entered_and_no_more(calibrate, matched, exotics):
    gaps = np.abs(column(matched, "error_before"))
    halves = gaps * [2.0, 0.5, 3.0]
    quotes = [
        terms | {"bid": exotic["price"] - half, "ask": exotic["price"] + half}
        for terms, exotic, half in zip(TERMS, exotics, halves, strict=True)
    ]
    result = calibrate(quotes)
    errors = np.abs(column(result, "price_error"))
    assert result.status == "calibrated"
    assert np.all(errors < halves)
    assert errors[1] == pytest.approx(halves[1], abs=1e-3)


def test_impossible_and_contradicting_quotes_are_named_and_spoil_nothing(
    calibrate, matched, exotics
):
    digital = otlsv_cli.price(
        matched, [Trade(product="digital", type="put", strike=85, maturity=1)]
    )
    low = {"id": "low", "product": "one_touch", "maturity": 1, "lower": 85}
    twin = exotics[0] | {"id": "twin", "price": exotics[0]["price"] - 0.02}
    result = calibrate([*exotics, low | {"price": 0.7 * digital[0].price}, twin])
    assert result.status == "best_fit"
    assert column(result, "status") == [*["matched"] * 3, "impossible", "missed"]
    assert column(result, "least_price")[3] == pytest.approx(digital[0].price, abs=2e-3)
    _, impossible, missed, _ = result.summary["causes"][0].splitlines()
    assert "exotic low" in impossible
    assert "is impossible" in impossible
    assert f"The nearest price reached is {column(result, 'model_price')[4]:.6g}" in missed
    assert result.surface.sigma2 == pytest.approx(matched.surface.sigma2, rel=0.05)


def test_a_quote_out_of_reach_is_approached_and_the_vanillas_are_kept(calibrate, exotics):
    result = calibrate([exotics[1] | {"price": 0.62}])
    (row,) = result.summary["exotics"]
    assert (result.status, row["status"]) == ("best_fit", "missed")
    assert row["price_before"] + 0.01 < row["model_price"] < 0.62 < row["most_price"]
    assert result.summary["max_miss_bp"] < 1


def test_the_vanillas_come_first_where_they_cannot_follow(calibrate, exotics, monkeypatch):
    monkeypatch.setattr(matching, "MAX_CONTROL_GROWTH", 0.1)  # so that every move is refused
    result = calibrate(exotics[:1])
    assert (result.status, column(result, "status")) == ("best_fit", ["missed"])
    assert column(result, "model_price") == column(result, "price_before")
    assert result.summary["max_miss_bp"] < 1


@pytest.mark.parametrize("mixing", [0.7, "fit"])
def test_the_limit_on_solves_is_that_of_the_whole_run(calibrate, exotics, mixing):
    try:
        summary = calibrate(exotics, mixing=mixing, solver={"max_evaluations": 12}).summary
    except otlsv_cli.CalibrationError as error:
        summary = error.result.summary
    assert summary["evaluations"] <= 12
    assert "max_evaluations = 12" in " ".join(summary["causes"])
