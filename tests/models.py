"""Models and independent prices that many tests share."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import QuantLib as ql

from otlsv_cli.engines.monte_carlo.factor import Factor, draw_factor
from otlsv_cli.engines.monte_carlo.leverage import tabulate
from otlsv_cli.engines.monte_carlo.scheme import Paths, evolve
from otlsv_cli.market import black
from otlsv_cli.market.curves import CashDividends, Curve, Market
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.trade import Trade

EQUITY = Heston(kappa=1.5, theta=0.04, xi=0.3, eta_bar=-0.7, v0=0.04)
FX = Heston(kappa=0.8721, theta=0.0276, xi=0.5338, eta_bar=-0.3566, v0=0.012)  # Feller ratio 0.17


def flat_market(spot=100.0, rate=0.0, dividend=0.0):
    return Market(spot, Curve.flat(rate), Curve.flat(dividend))


def heston_surface(heston, horizon=1.0, spot=100.0, rate=0.0, dividend=0.0):
    """Return the smallest surface that is pure Heston."""
    market = flat_market(spot, rate, dividend)
    t, v = np.array([0.0, horizon]), np.array([0.0, 0.5, 1.0])
    sigma2 = np.tile(v, (1, 2, 1))
    return Surface(
        t, np.array([-1.0, 1.0]), v, sigma2, market.forward(t), market.discount(t), heston
    )


def cash_surface(heston=None, ex=(0.4, 0.9), amount=(3.0, 3.0), rate=0.04):
    """Return a year in which the spot less its dividends is Heston, or else has a vol of 25%."""
    heston = heston or Heston(kappa=1.0, theta=0.0625, xi=0.0, eta_bar=0.0, v0=0.0625)
    cash = CashDividends(np.array(ex), np.array(amount))
    plain, market = heston_surface(heston, rate=rate), replace(flat_market(rate=rate), cash=cash)
    return replace(plain, forward=market.forward(plain.t), cash=cash)


def scaled_heston(heston, c):
    """Return the Heston model that a constant leverage and coupling `c` make of another."""
    return replace(heston, v0=c * heston.v0, theta=c * heston.theta, xi=np.sqrt(c) * heston.xi)


def classical_surface(heston, leverage, x=(-1.0, 1.0), t=(0.0, 1.0), rate=0.0, dividend=0.0):
    """Return the surface whose leverage and coupling are both `leverage`: (n, nx), or less."""
    t, x, v = np.array(t, float), np.array(x, float), np.array([0.0, 0.5, 1.0])
    market, coupling = flat_market(100.0, rate, dividend), leverage + np.zeros((len(t) - 1, len(x)))
    curves = market.forward(t), market.discount(t)
    return Surface(t, x, v, coupling[:, :, None] * v, *curves, heston, coupling=coupling)


def skewed_surface(heston, wing=None, rate=0.03, dividend=0.01):
    """Return a surface whose coupling varies in x and in time, and whose leverage varies in v too.

    The coupling falls to 0.15 on the side to which V's noise sends the spot as V rises. On the
    other, where the law is thin, it rises to `wing`.
    """
    x = np.linspace(-0.6, 0.6, 25)
    away = -np.sign(heston.eta_bar) * x
    rows = [np.exp(np.interp(away, [-0.5, 0.2], [np.log(0.15), top])) for top in (0.2, 0.7)]
    coupling = np.array(rows)
    if wing:
        coupling *= (wing / coupling.max(axis=1)[:, None]) ** np.interp(away, [0.2, 0.45], [0, 1])
    surface = classical_surface(heston, coupling, x, (0.0, 0.4, 1.0), rate, dividend)
    v, share = np.array([0.0, 0.01, 0.04, 0.2]), heston.eta_bar**2
    leverage = coupling[:, :, None] * (share + (1 - share) * np.array([1.0, 1.5, 1.0, 0.6]))
    return replace(surface, v=v, sigma2=leverage * v)


def quantlib_prices(heston, maturity, k):
    """Return QuantLib's analytic prices, out of the money and over the forward, on whole days."""
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual360()))
    parameters = heston.v0, heston.kappa, heston.theta, heston.xi, heston.eta_bar
    process = ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(1.0)), *parameters)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 1_000_000)
    prices = []
    for years, moneyness in zip(maturity, k, strict=True):
        assert abs(360 * years - round(360 * years)) < 1e-9
        side = ql.Option.Call if moneyness > 0 else ql.Option.Put
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, float(np.exp(moneyness))),
            ql.EuropeanExercise(today + round(360 * years)),
        )
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


def ladder_of_strikes(maturities, vol, deviations=(-1.5, -0.7, 0.0, 0.7, 1.5)):
    """Return the maturity and log-moneyness of one option per maturity and deviation."""
    maturity = np.repeat(np.array(maturities, float), len(deviations))
    return maturity, np.tile(deviations, len(maturities)) * vol * np.sqrt(maturity)


def heston_targets(heston, maturities, **options):
    maturity, k = ladder_of_strikes(maturities, np.sqrt(heston.v0), **options)
    vol = black.implied_vol(quantlib_prices(heston, maturity, k), k, maturity)
    return Targets.exact(maturity, k, vol)


def reference_book(without=()):
    """Return trades, and their rows of values under EQUITY with a rate of 3% and a yield of 1%."""
    with Path(__file__).with_name("heston_trades.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["product"] not in without]
    terms = ("strike", "maturity", "lower", "upper", "start", "fixings")
    trades = [
        Trade(
            id=row["id"],
            product=row["product"],
            type=row["type"] or "call",
            **{term: float(row[term]) for term in terms if row[term]},
        )
        for row in rows
    ]
    return trades, rows


def evolved(steps, surface, noise, v0):
    """Return the paths that the Monte Carlo scheme makes of this noise (normals, steps, paths)."""
    factor, paths = Factor.empty(*noise.shape[1:]), Paths.empty(*noise.shape[1:])
    draw_factor(steps, noise[0], v0, factor)
    evolve(steps, tabulate(surface), noise, factor, paths)
    return paths
