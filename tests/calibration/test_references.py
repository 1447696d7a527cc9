"""Fitted and mixed Heston references, and markets far from them."""

from dataclasses import replace

import numpy as np
import pytest

from models import EQUITY, FX, flat_market, heston_targets, ladder_of_strikes
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.heston_fit import fit_heston
from otlsv_cli.numerics.european import european_prices

STRONG = {"kappa": 1.0, "theta": 0.06, "xi": 0.8, "eta_bar": -0.8, "v0": 0.09}


def fit(targets, market=None, model="transport", **reference):
    market = market or flat_market()
    return calibrate_model(
        targets, market, Reference(**reference), GridSettings(), SolverSettings(model)
    )


def smiles(maturities, vol, skew=0.0, curvature=0.0, **options):
    maturity, k = ladder_of_strikes(maturities, vol, **options)
    z = k / (vol * np.sqrt(maturity))
    return Targets.exact(maturity, k, vol * (1 + skew * z + curvature * z**2))


def worst_bp(result, targets):
    prices = european_prices(result.surface, targets.maturity, targets.k).price
    return 1e4 * np.abs(targets.miss(black.implied_vol(prices, targets.k, targets.maturity))).max()


@pytest.mark.parametrize("heston", [EQUITY, FX])
def test_the_fit_recovers_the_parameters_that_made_the_quotes(heston):
    fitted = fit_heston(heston_targets(heston, [0.25, 0.5, 1.0, 2.0, 5.0]), {})
    assert vars(fitted) == pytest.approx(vars(heston), rel=0.03)


def test_pinned_parameters_stay_as_given():
    fitted = fit_heston(heston_targets(EQUITY, [0.25, 1.0]), {"kappa": 3.0, "eta_bar": -0.5})
    assert (fitted.kappa, fitted.eta_bar) == (3.0, -0.5)
    assert fitted.v0 == pytest.approx(EQUITY.v0, rel=0.1)


@pytest.mark.parametrize(
    "targets",
    [
        pytest.param(smiles([1.0], 0.2, deviations=(0.3,)), id="one quote"),
        pytest.param(smiles([0.1], 0.5, -0.08, 0.02), id="one maturity"),
        pytest.param(smiles([0.25, 1.0, 3.0], 0.3), id="flat"),
        pytest.param(smiles([1 / 4380, 0.02, 1.0, 30.0], 0.2, -0.05, 0.01), id="hours to decades"),
        pytest.param(smiles([0.25, 1.0], 0.003, 0.05, 0.05), id="pegged"),
        pytest.param(smiles([0.1, 2.0], 1.5, 0.02, 0.02), id="wild"),
    ],
)
def test_a_fitted_reference_calibrates(targets):
    assert worst_bp(fit(targets), targets) < 1


def test_a_market_far_from_the_reference_is_reached():
    targets = smiles([0.1, 1.0], 0.9, -0.05)
    assert worst_bp(fit(targets, **vars(EQUITY)), targets) < 1


@pytest.mark.parametrize("mixing", [0.0, 0.01, 0.5])
def test_a_flat_surface_prices_as_black_at_any_mixing_clear_of_the_floor(mixing):
    market = flat_market(100.0, 0.02, 0.01)
    maturity, strike = np.repeat([0.25, 0.5, 1.0], 5), np.tile([80.0, 90, 100, 110, 120], 3)
    flat = Targets.exact(maturity, np.log(strike / market.forward(maturity)), np.full(15, 0.3))
    surface = fit(flat, market, **STRONG, mixing=mixing).surface
    k = np.log(100 / market.forward([1.0]))
    call = european_prices(surface, np.ones(1), k).price + black.intrinsic(k, True)
    assert call[0] * market.forward(1.0) * market.discount(1.0) == pytest.approx(
        12.245201, abs=2e-3
    )
    assert (surface.heston.xi, surface.heston.eta_bar) == (0.8 * mixing, -0.8 * mixing)
    if mixing == 0:
        assert np.ptp(surface.leverage(), axis=2).max() < 1e-12


@pytest.mark.parametrize("maturities", [[1.0], [0.25, 0.5, 1.0], [0.1, 0.5, 2.0, 5.0]])
def test_a_given_correlation_that_forbids_the_papers_fit_is_diagnosed(maturities):
    targets = smiles(maturities, 0.3, deviations=(-2, -1, 0, 1, 2))
    result = fit(targets, model="paper", **STRONG)
    assert result.converged
    reference = heston_targets(Heston(**STRONG), maturities, deviations=(-2, -1, 0, 1, 2))
    assert 1 < worst_bp(result, targets) < 0.6 * 1e4 * np.abs(reference.vol - 0.3).max()
    reported = 1e4 * np.abs(result.model_vol - targets.vol).max()
    assert reported == pytest.approx(worst_bp(result, targets), rel=0.02)
    assert result.surface.heston.eta_bar == -0.8
    assert "correlation floor" in result.causes[0]
    assert "Lower |heston.eta_bar|" in result.causes[0]


def test_only_the_papers_model_lowers_a_fitted_correlation():
    skewed = heston_targets(replace(EQUITY, eta_bar=-0.85), [0.5, 0.6, 1.0])
    quiet = np.where(
        skewed.maturity > 0.55, 0.75 * 0.1 * EQUITY.v0, 0.0
    )  # little variance after 0.5
    vol = np.sqrt(skewed.vol**2 - quiet / skewed.maturity * skewed.vol**2 / EQUITY.v0)
    targets = Targets.exact(skewed.maturity, skewed.k, vol)
    paper, transport = fit(targets, model="paper"), fit(targets)
    assert max(worst_bp(paper, targets), worst_bp(transport, targets)) < 1
    assert "was lowered" in paper.warnings[0]
    assert paper.surface.coupling is None
    assert (transport.surface.heston, transport.warnings) == (fit_heston(targets, {}), ())
    pinned = fit(targets, model="paper", **paper.reference.given())
    assert np.array_equal(pinned.surface.sigma2, paper.surface.sigma2)


@pytest.mark.parametrize("mixing", [0.0, 0.6, 1.0])
def test_pinning_the_fitted_reference_gives_the_same_model(mixing):
    targets = smiles([0.1, 0.5, 1.0], 0.2, -0.08, 0.02)
    fitted = fit(targets, kappa=2.0, mixing=mixing)
    assert fitted.reference.given() == vars(fit_heston(targets, {"kappa": 2.0}))
    pinned = fit(targets, **fitted.reference.given(), mixing=mixing)
    assert pinned.surface.heston == fitted.surface.heston
    assert np.array_equal(pinned.surface.sigma2, fitted.surface.sigma2)


def test_a_fitted_correlation_is_kept_where_lowering_it_would_cure_nothing(monkeypatch):
    targets = heston_targets(replace(EQUITY, eta_bar=-0.85), [0.5, 1.0])
    butterfly = Targets.exact(
        targets.maturity, targets.k, targets.vol + 0.06 * (np.arange(10) == 7)
    )
    monkeypatch.setattr("otlsv_cli.calibration.solve.floor_binds_anywhere", _binds_once())
    result = fit(butterfly, model="paper")
    assert worst_bp(result, butterfly) > 10
    assert (result.surface.heston, result.warnings) == (fit_heston(butterfly, {}), ())


def _binds_once():
    answers = [False, True]
    return lambda dual: answers.pop()


def test_spreads_give_the_model_nearest_to_heston_that_lands_inside():
    mids = heston_targets(replace(EQUITY, v0=0.05, theta=0.05), [0.25, 1.0])

    def within(half):
        targets = replace(mids, low=mids.vol - half, high=mids.vol + half)
        result = fit(targets, **vars(EQUITY))
        assert not targets.miss(result.model_vol).any()
        return result.cost

    assert within(0.05) == 0
    assert 0 < within(0.015) < within(0.003) < fit(mids, **vars(EQUITY)).cost
