"""The three models: who keeps the correlation, and how prices follow the market."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import otlsv_cli
from models import flat_market, ladder_of_strikes
from otlsv_cli import Trade
from otlsv_cli.api.calibrate import load_job
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.calibration.warm import WarmStart
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.numerics.european import european_prices
from otlsv_cli.risk.quote_jacobian import QuoteVegas

CONFIGS = Path(__file__).parents[2] / "configs"
JOB = load_job(CONFIGS / "eurusd_2012-08-23.yaml")
FX = JOB.prepared.targets.take(JOB.prepared.targets.maturity <= 1)
BARRIERS = [
    Trade(id="call", product="knock_out", strike=100.0, upper=114.0, maturity=1.0),
    Trade(id="put", product="knock_out", type="put", strike=100.0, lower=87.0, maturity=1.0),
    Trade(id="range", product="no_touch", lower=87.0, upper=114.0, maturity=1.0),
]
STRONG = Reference(kappa=1.5, theta=0.09, xi=0.8, eta_bar=-0.8, v0=0.09)


def fit(targets, reference=JOB.settings.reference, model="transport", market=None, warm=None):
    settings = reference, GridSettings(), SolverSettings(model)
    return calibrate_model(targets, market or flat_market(), *settings, warm=warm)


def flat(maturities, deviations=(-1.5, -0.7, 0.0, 0.7, 1.5)):
    maturity, k = ladder_of_strikes(maturities, 0.3, deviations)
    return Targets.exact(maturity, k, np.full(len(k), 0.3))


def scaled(factor, shift=0.0):
    return Targets.exact(FX.maturity, FX.k, factor * FX.vol + shift)


def true_miss_bp(result, targets):
    prices = european_prices(result.surface, targets.maturity, targets.k, 1e-5).price
    return 1e4 * np.abs(black.implied_vol(prices, targets.k, targets.maturity) - targets.vol).max()


def prices(result, trades=BARRIERS):
    return np.array([value.price for value in price_pde(result.surface, trades, accuracy=5e-4)])


@pytest.mark.parametrize("name", ["eurusd_2012-08-23", "heston_example1", "heston_example2"])
def test_the_papers_examples_keep_the_papers_model_in_version_1(name):
    result = otlsv_cli.calibrate(CONFIGS / f"{name}.yaml")
    result.save("out.npz")
    assert (result.summary["model"], result.summary["centre_weight"]) == ("transport", 0)
    assert np.load("out.npz")["format_version"] == 1
    assert np.all(np.load("out.npz")["dual_centre"] == 1)


@pytest.mark.parametrize("model", ["transport", "classical"])
@pytest.mark.parametrize(
    ("targets", "reference"),
    [
        (flat([0.25, 1.0, 2.0]), STRONG),
        (flat([0.25, 1.0]), replace(STRONG, eta_bar=0.85)),
        (FX, replace(JOB.settings.reference, eta_bar=-0.9)),
    ],
)
def test_no_correlation_is_out_of_reach(targets, reference, model):
    result = fit(targets, reference, model)
    assert result.surface.heston == reference.heston()
    assert true_miss_bp(result, targets) < 1
    assert np.abs(result.surface.eta()).max() < 1


def test_the_classical_model_has_one_correlation_and_the_prices_of_a_particle_method():
    """With a flat local vol of 0.3, from 8 runs of 400,000 particles and 960 steps."""
    targets = flat(
        [1 / 52, 1 / 24, 1 / 12, 1 / 6, 0.25, 1 / 3, 0.5, 2 / 3, 5 / 6, 1.0], range(-3, 4)
    )
    reference = Reference(kappa=2.0, theta=0.06, xi=0.6, eta_bar=-0.75, v0=0.09)
    result = fit(targets, reference, "classical", flat_market(100.0, 0.05, 0.02))
    np.testing.assert_allclose(result.surface.eta(), -0.75, rtol=1e-12)
    trades = [
        Trade(id="a", product="no_touch", lower=75.0, upper=130.0, maturity=1.0),
        Trade(id="b", product="knock_out", strike=100.0, upper=140.0, maturity=1.0),
        Trade(id="c", product="knock_out", type="put", strike=100.0, lower=70.0, maturity=1.0),
    ]
    assert np.all(np.abs(prices(result, trades) - [0.3210, 3.964, 3.007]) < [0.004, 0.06, 0.045])


def test_with_no_correlation_even_the_classical_model_needs_no_coupling():
    result = fit(FX, replace(JOB.settings.reference, eta_bar=0.0), "classical")
    assert result.surface.coupling is None
    assert np.ptp(result.surface.leverage(), axis=2).max() < 1e-12
    assert true_miss_bp(result, FX) < 1


def test_prices_bend_smoothly_from_the_papers_model_to_a_moved_centre():
    results = [fit(scaled(factor)) for factor in np.arange(0.78, 1.021, 0.02)]
    assert (results[0].centre_weight, results[-1].centre_weight) == (1, 0)
    values = np.array([prices(result) for result in results])
    # Steps of 2% have four times the second differences of steps of 1%.
    assert np.abs(np.diff(values, 2, axis=0) / values[1:-1]).max() < 4 * 0.0025


@pytest.mark.parametrize(("factor", "model"), [(0.88, "transport"), (1.0, "classical")])
def test_quote_vegas_follow_the_centre_as_a_cold_calibration_does(factor, model):
    result = fit(scaled(factor), model=model)
    assert result.centre_weight > 0.3
    surface, trades = result.surface, BARRIERS[1:]
    linearised = QuoteVegas(surface, result.record, partial(portfolio_gradient, surface))
    vegas = np.array([linearised.of(trade_gradient(surface, trade)) for trade in trades])
    for bump in (np.ones(len(FX)), FX.k / FX.deviation):
        up, down = (fit(scaled(factor, size * bump), model=model) for size in (1e-3, -1e-3))
        expected = (prices(up, trades) - prices(down, trades)) / 2e-3
        assert np.all(np.abs(vegas @ bump - expected) < 0.03 * np.abs(vegas.sum(axis=1)))


@pytest.mark.parametrize("model", ["transport", "classical"])
def test_a_warm_start_moves_the_centre_to_where_a_cold_one_would(model):
    reference, targets = replace(JOB.settings.reference, eta_bar=-0.8), scaled(1.03)
    old = fit(FX, reference, model)
    warm = fit(targets, reference, model, warm=WarmStart(old.record, old.surface.heston))
    assert warm.warm
    assert prices(warm) == pytest.approx(prices(fit(targets, reference, model)), rel=2e-3)


def test_a_warm_start_from_another_model_is_refused():
    old = fit(FX, model="classical")
    result = fit(FX, warm=WarmStart(old.record, old.surface.heston))
    assert "it has model classical, not transport" in result.warnings[0]
    assert result.surface.coupling is None


def test_a_saved_classical_model_gives_vegas_starts_a_run_and_fits_its_mixing(write_config):
    touch = {"product": "no_touch", "lower": 85, "upper": 120, "maturity": 1}
    otlsv_cli.calibrate(write_config(model="classical", mixing=0.7)).save("out.npz")
    assert np.load("out.npz")["format_version"] == 2
    [vegas] = otlsv_cli.quote_vegas("out.npz", [Trade(strike=100, maturity=1)])
    own = np.exp(-0.01) * black.vega(-0.02, 1.0, 0.2)
    assert vegas == pytest.approx([0, 0, 0, own], abs=0.01 * own)
    assert otlsv_cli.calibrate("config.yaml", warm_start="out.npz").summary["warm_start"]
    exotics = [touch | {"price": otlsv_cli.price("out.npz", [Trade(**touch)])[0].price}]
    fitted = otlsv_cli.calibrate(write_config(model="classical", mixing="fit", exotics=exotics))
    assert fitted.summary["mixing"] == pytest.approx(0.7, abs=0.02)
