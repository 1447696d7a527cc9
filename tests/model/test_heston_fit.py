"""The Heston fit follows the quotes smoothly, and no quote or cluster of quotes dominates it."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from models import EQUITY, FX, heston_targets, ladder_of_strikes
from otlsv_cli.cleaning.screen import MAX_STRIKE_DEVIATIONS
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import heston_prices
from otlsv_cli.model.heston_fit import FitPricer, fit_heston, fit_weights

MATURITIES = np.array([5, 12, 30, 60, 91, 140, 182, 270, 365, 540, 730]) / 365


def market(scale=1.0, spot=1.0, days=0.0, maturities=MATURITIES, strikes=31):
    """Return fixed strikes on a surface that no Heston matches, less those expired or too far."""
    maturity, k = ladder_of_strikes(maturities, 0.2, np.linspace(-7, 4, strikes))
    z = k / (0.2 * np.sqrt(maturity))
    vol = scale * (0.17 + 0.03 * np.tanh(3 * maturity)) * (0.7 - 0.1 * z + 0.15 * np.hypot(z, 2))
    live = maturity > days / 365
    targets = Targets.exact(maturity[live] - days / 365, k[live] - np.log(spot), vol[live])
    return targets.take(np.abs(targets.k) < MAX_STRIKE_DEVIATIONS * targets.deviation)


def coordinates(targets, **pinned):
    heston = fit_heston(targets, pinned)
    return np.r_[np.log([heston.kappa, heston.theta, heston.xi, heston.v0]), heston.eta_bar]


def changed(targets, row, shift=0.0, half_spread=0.0):
    one = np.arange(len(targets)) == row
    vol = targets.vol + shift * one
    return replace(targets, vol=vol, low=vol - half_spread * one, high=vol + half_spread * one)


@pytest.mark.parametrize(
    ("name", "steps", "most"),
    [
        ("scale", np.linspace(0.92, 1.08, 17), 1e-3),
        ("spot", np.linspace(0.99, 1.01, 17), 2e-3),
        ("days", np.linspace(3, 7, 17), 2e-3),
    ],
)
def test_second_differences_are_tiny_while_quotes_come_and_go(name, steps, most):
    markets = [market(**{name: step}) for step in steps]
    assert len({len(targets) for targets in markets}) > 1
    path = np.array([coordinates(targets) for targets in markets])
    assert np.abs(np.diff(path, 2, axis=0)).max() < most


@pytest.mark.parametrize("maturities", [MATURITIES, [0.5]])
def test_the_stop_does_not_show_in_a_bump_of_a_fifth_of_a_basis_point(maturities):
    path = [coordinates(market(1 + 1e-4 * n, maturities=maturities)) for n in range(5)]
    assert np.abs(np.diff(path, 2, axis=0)).max() < 0.01 * np.abs(np.diff(path, axis=0)).max()


def test_a_quote_at_the_limit_and_a_maturity_about_to_expire_leave_no_trace():
    base = market()
    more = Targets.exact(
        np.r_[base.maturity, 1.0, 1e-6], np.r_[base.k, -4 * 0.6, 0.0], np.r_[base.vol, 0.6, 0.4]
    )
    assert coordinates(more) == pytest.approx(coordinates(base), abs=1e-4)


def test_dense_strikes_and_maturities_count_for_no_more():
    sparse, dense = market(maturities=[0.25]), market(maturities=[1, 1.001, 1.002], strikes=300)
    both = Targets(*map(np.concatenate, zip(astuple(sparse), astuple(dense), strict=True)))
    assert fit_weights(both)[: len(sparse)].sum() == pytest.approx(0.5, abs=0.06)


def test_a_wide_spread_or_a_gross_error_counts_for_little():
    clean = heston_targets(EQUITY, [0.25, 0.5, 1.0, 2.0], deviations=np.linspace(-2, 2, 9))

    def effect(**change):
        return np.abs(coordinates(changed(clean, 22, **change)) - coordinates(clean)).max()

    assert effect(shift=0.01, half_spread=0.05) < 0.1 * effect(shift=0.01)
    assert effect(shift=0.2) < 3 * effect(shift=0.01)


def test_a_move_inside_the_spreads_changes_nothing():
    mids = market()
    quoted = replace(mids, low=mids.vol - 0.004, high=mids.vol + 0.004)
    assert fit_heston(replace(quoted, vol=quoted.high), {}) == fit_heston(quoted, {})


def test_the_soft_bounds_hold_the_correlation_and_the_feller_ratio():
    wild = replace(EQUITY, eta_bar=-0.97, xi=1.3)
    maturity, k = ladder_of_strikes([0.25, 1.0, 3.0], 0.15, (-2, -1, 0, 0.3, 0.6))
    vol = black.implied_vol(heston_prices(wild, maturity, k), k, maturity)
    fitted = fit_heston(Targets.exact(maturity, k, vol), {})
    assert -0.92 < fitted.eta_bar < -0.88
    assert 0.13 < 2 * fitted.kappa * fitted.theta / fitted.xi**2 < 0.2


@pytest.mark.parametrize("pinned", [{"xi": 0.0}, {"kappa": 0.0}, {"kappa": 0.0, "xi": 0.0}])
def test_a_parameter_may_be_pinned_at_zero(pinned):
    flat = market()
    flat = Targets.exact(flat.maturity, flat.k, np.full(len(flat), 0.3))
    assert fit_heston(flat, pinned).total_variance(1.0) == pytest.approx(0.09, rel=0.01)


@pytest.mark.parametrize("heston", [EQUITY, FX])
def test_the_pricer_matches_quantlib_and_its_own_differences(heston):
    targets = heston_targets(heston, [1 / 360, 0.25, 5.0])
    pricer = FitPricer(targets, np.ones(len(targets)))
    prices, slopes = pricer.price(heston)
    vols = black.implied_vol(prices, targets.k, targets.maturity)
    assert vols == pytest.approx(targets.vol, abs=1e-4)
    for slope, (name, value) in zip(slopes.T, vars(heston).items(), strict=True):
        up, down = (pricer.price(replace(heston, **{name: value + h}))[0] for h in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-8)
