"""Exports, the report and the forward smile speak of the spot when it pays cash dividends."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import lognorm

from models import EQUITY, cash_surface
from otlsv_cli import Trade, price
from otlsv_cli.api.models import open_model
from otlsv_cli.app import export
from otlsv_cli.app.report.page import render
from otlsv_cli.engines.pde import dynamics as figures
from otlsv_cli.market import black

SURFACE = cash_surface()


def escrow(time):
    return sum(3 * np.exp(-0.04 * (ex - time)) * (time < ex) for ex in (0.4, 0.9))


def exact_vol(maturity, strike):
    pure = (100 - escrow(0)) * np.exp(0.04 * maturity)
    forward = pure + escrow(maturity)
    value = pure * black.otm_price(np.log((strike - escrow(maturity)) / pure), maturity, 0.25)
    return black.implied_vol(value / forward, np.log(strike / forward), maturity)


def test_implied_vols_are_blacks_on_the_forward():
    maturities, strikes = np.array([0.39, 0.41, 1.0]), np.array([2.0, 80, 100, 125])
    table = export.implied_vol_table(open_model(SURFACE), maturities, strikes)
    columns = table.columns
    assert "left out 3 of 12" in table.warnings[0]
    exact = exact_vol(columns["maturity"], columns["strike"])
    np.testing.assert_allclose(columns["implied_vol"], exact, atol=3e-5)
    np.testing.assert_allclose(columns["call"][[1, 4]], [6.61684, 5.40884], rtol=1e-4)


def test_quantlib_reprices_a_put_from_the_local_vol_and_the_drops():
    table = export.local_vol_table(SURFACE)
    assert "3 at 0.4y" in table.warnings[0]
    times, spots, vol = (table.columns[name] for name in ("time", "spot", "local_vol"))
    near = (spots > 90) & (spots < 110)
    np.testing.assert_allclose(vol[5:, near], 0.25 * (1 - escrow(times[5:]) / spots[near]), 0.01)
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    days = ql.Actual360()
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.04, 0))
    matrix = ql.Matrix(vol.T.tolist())
    local = ql.FixedLocalVolSurface(today, times.ravel().tolist(), spots.tolist(), matrix, days)
    local.enableExtrapolation()
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days))
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), none, rate, flat, ql.LocalVolTermStructureHandle(local)
    )
    drops = ql.DividendVector([today + 144, today + 324], [3.0, 3.0])
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 360)
    )
    scheme = ql.FdmSchemeDesc.Douglas()
    put.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, drops, 200, 400, 0, scheme, True))
    assert put.NPV() == pytest.approx(10.45529, rel=2e-4)


def test_the_leverage_is_the_spots_own():
    table = export.classical_table(open_model(cash_surface(EQUITY)))
    assert "3 at 0.9y" in table.warnings[0]
    times, spots, leverage = (table.columns[name] for name in ("time", "spot", "leverage"))
    levels = np.geomspace(25, 400, 200)
    rows = np.array([np.interp(levels, *row) for row in zip(spots, leverage, strict=True)])
    for time in 0.0, 0.2, 0.39999, 0.4, 0.7, 0.95:
        found = [np.interp(time, times.ravel(), column) for column in rows.T]
        np.testing.assert_allclose(found, 1 - escrow(time) / levels, rtol=1e-4)


def test_node_tables_break_at_ex_dates_and_give_the_escrow():
    table = export.node_table(SURFACE, "sigma2")
    time, spot = table.columns["time"], table.columns["spot"]
    assert time.ravel().tolist() == [0, 0.4, 0.9]
    np.testing.assert_allclose(table.columns["escrow"], escrow(time))
    pure = (100 - escrow(0)) * np.exp(0.04 * time + table.columns["log_moneyness"])
    np.testing.assert_allclose(spot, pure + escrow(time))
    assert "spot less" in table.warnings[0]


def test_the_forward_smile_is_that_of_forward_starts_on_the_spot():
    surface = cash_surface(EQUITY, ex=[0.2, 0.6, 0.95], amount=[5.0, 10.0, 10.0])
    rows = figures.smile_rows(surface, 0.4, 0.8)
    option = Trade(product="forward_start", start=0.4, maturity=0.8, strike=1)
    values = price(surface, [replace(option, strike=row["strike"]) for row in rows], paths=2**16)
    scale = surface.forward_at(0.8) * surface.discount_at(0.8)
    for row, value in zip(rows, values, strict=True):
        k = np.array([row["log_moneyness"]])
        (vol,) = black.implied_vol(value.price / scale - black.intrinsic(k, True), k, 0.4)
        assert row["implied_vol"] == pytest.approx(vol, abs=6e-4)


def test_the_report_draws_the_spot_and_lists_the_dividends():
    page = render("cash.npz", SURFACE, None).decode()
    assert re.search(r"Cash dividends</h3>.*?<td>0.4</td><td>3</td><td>2.95238<", page, re.DOTALL)
    plots = json.loads(re.search(r'id="plots">(.*?)</script>', page).group(1))
    for smile, density in zip(plots["smiles"], plots["densities"], strict=True):
        time, curve = smile["time"], smile["curve"]
        exact = exact_vol(time, np.array(curve["strikes"]))
        np.testing.assert_allclose([curve["model"], curve["heston"]], [exact, exact], atol=3e-4)
        median = (100 - escrow(0)) * np.exp((0.04 - 0.25**2 / 2) * time)
        law = lognorm.pdf(density["spot"], 0.25 * np.sqrt(time), escrow(time), median)
        np.testing.assert_allclose(density["model"], law, atol=5e-3 * law.max())
