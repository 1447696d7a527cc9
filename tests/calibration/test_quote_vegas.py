from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from models import EQUITY, FX, flat_market, heston_targets
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.calibration.solve import calibrate_model
from otlsv_cli.engines.pde.engine import price_pde
from otlsv_cli.engines.pde.gradient import portfolio_gradient, trade_gradient
from otlsv_cli.market import black
from otlsv_cli.market.quotes import Targets
from otlsv_cli.products.trade import Trade
from otlsv_cli.risk.quote_jacobian import QuoteVegas

TARGETS = heston_targets(replace(FX, theta=0.02, xi=0.35), [0.5, 1.0], deviations=(-1, 0.01, 1))
TRADES = [
    Trade(id="out", product="knock_out", strike=100.0, upper=115.0, maturity=1.0),
    Trade(id="touch", product="one_touch", lower=90.0, maturity=0.75),
    Trade(id="digital", product="digital", strike=104.0, maturity=1.0),
]


def fit(targets, heston=FX, tolerance_bp=1.0):
    settings = GridSettings(), SolverSettings(tolerance_bp=tolerance_bp)
    return calibrate_model(targets, flat_market(), Reference(**vars(heston)), *settings)


def vegas(result, trade):
    surface = result.surface
    linearised = QuoteVegas(surface, result.record, partial(portfolio_gradient, surface))
    return linearised.of(trade_gradient(surface, trade))


def test_quote_vegas_match_bump_and_recalibrate():
    def prices(bump):
        bumped = Targets.exact(TARGETS.maturity, TARGETS.k, TARGETS.vol + bump)
        surface = fit(bumped, tolerance_bp=0.3).surface
        return np.array([value.price for value in price_pde(surface, TRADES, accuracy=2e-4)])

    step, base = 1.5e-3, fit(TARGETS)
    bumps = step * np.eye(len(TARGETS))
    expected = np.transpose([prices(bump) - prices(-bump) for bump in bumps]) / (2 * step)
    for trade, row in zip(TRADES, expected, strict=True):
        np.testing.assert_allclose(vegas(base, trade), row, atol=0.02 * np.abs(row).max())


def test_a_quoted_option_has_blacks_vega_on_its_own_quote_alone():
    shuffled = TARGETS.take(np.array([4, 0, 3, 5, 1, 2]))
    k, maturity, vol = shuffled.k[0], shuffled.maturity[0], shuffled.vol[0]
    found = vegas(fit(shuffled), Trade(id="1", strike=100 * np.exp(k), maturity=maturity))
    expected = 100 * black.vega(k, maturity, vol) * np.eye(6)[0]
    assert found == pytest.approx(expected, abs=0.005 * expected[0])


def test_quotes_that_the_model_lies_inside_have_no_vega():
    mids = heston_targets(EQUITY, [1.0])
    wide = replace(mids, low=mids.vol - 0.01, high=mids.vol + 0.01)
    assert not vegas(fit(wide, EQUITY), TRADES[0]).any()
