"""Both engines on surfaces with a coupling: against Heston, QuantLib, and each other."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql

from models import (
    EQUITY,
    FX,
    classical_surface,
    evolved,
    heston_surface,
    ladder_of_strikes,
    quantlib_prices,
    reference_book,
    scaled_heston,
    skewed_surface,
)
from otlsv_cli.engines.monte_carlo import pilot
from otlsv_cli.engines.monte_carlo.engine import price_mc
from otlsv_cli.engines.monte_carlo.factor import plan_steps
from otlsv_cli.engines.monte_carlo.leverage import tabulate
from otlsv_cli.engines.pde.engine import legs_of, price_pde
from otlsv_cli.engines.pde.plan import Plan
from otlsv_cli.errors import SolverError
from otlsv_cli.numerics.european import european_prices
from otlsv_cli.products.trade import Trade

STRONG = replace(EQUITY, xi=0.6, eta_bar=-0.9)
BOOK = [
    Trade(maturity=1, strike=80, type="put"),
    Trade(maturity=1, strike=100),
    Trade(product="digital", maturity=1, strike=103),
    Trade(product="knock_out", maturity=1, strike=100, upper=125),
    Trade(product="knock_out", type="put", maturity=1, strike=100, lower=80),
    Trade(product="no_touch", maturity=1, lower=80, upper=120),
    Trade(product="variance_swap", maturity=1),
]


def disguised(heston, c):
    """Return a surface with L = C = c that is this Heston model."""
    return classical_surface(scaled_heston(heston, 1 / c), c, rate=0.03, dividend=0.01)


def greeks_of(valuation, c=1.0):
    return [valuation.delta, valuation.gamma, valuation.theta, valuation.v0_sensitivity / c]


@pytest.mark.parametrize("c", [0.15, 50.0])
def test_a_constant_coupling_prices_the_reference_book(c):
    trades, rows = reference_book(without=["asian", "forward_start"])
    found = [valuation.price for valuation in price_pde(disguised(EQUITY, c), trades)]
    assert found == pytest.approx([float(row["value"]) for row in rows], rel=1e-3)


@pytest.mark.parametrize(("c", "eta_bar"), [(0.15, -0.9), (50.0, 0.9)])
def test_a_constant_coupling_gives_hestons_europeans(c, eta_bar):
    heston = replace(EQUITY, eta_bar=eta_bar)
    maturity, k = ladder_of_strikes([0.25, 1.0], 0.15)
    found = european_prices(disguised(heston, c), maturity, k).price
    assert found == pytest.approx(quantlib_prices(heston, maturity, k), abs=2e-6)


@pytest.mark.parametrize("c", [0.15, 50.0])
def test_a_constant_coupling_gives_hestons_greeks(c):
    book = [BOOK[1], BOOK[3], Trade(product="american", type="put", maturity=1, strike=100)]
    plain = price_pde(heston_surface(EQUITY, rate=0.03, dividend=0.01), book, greeks=True)
    for found, known in zip(price_pde(disguised(EQUITY, c), book, greeks=True), plain, strict=True):
        assert greeks_of(found, c) == pytest.approx(greeks_of(known), rel=1e-4)


@pytest.mark.parametrize(("heston", "c"), [(EQUITY, 0.15), (FX, 1.6)])
def test_a_constant_coupling_draws_hestons_paths(heston, c):
    given = np.random.default_rng(0).standard_normal((3, 10, 64))
    times, ends = np.linspace(0, 1, 11), []
    plain = heston_surface(heston)
    for surface, noise in (plain, given[:2]), (disguised(heston, c), given):
        ends.append(evolved(plan_steps(surface, times), surface, noise, surface.heston.v0))
    for known, found in zip(*ends, strict=True):
        np.testing.assert_allclose(found, known, atol=1e-9)


def quantlib_price(surface, trade, rate):
    """Price by QuantLib's finite differences, on a classical surface with one time step."""
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    days, h = ql.Actual360(), surface.heston
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (rate, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    model = ql.HestonModel(ql.HestonProcess(*curves, spot, h.v0, h.kappa, h.theta, h.xi, h.eta_bar))
    t, z = np.linspace(0, 1, 51), np.linspace(-2, 2, 401)
    root = np.sqrt(np.interp(z[:, None] - rate * t, surface.x, surface.coupling[0]))
    table = t.tolist(), (100 * np.exp(z)).tolist(), ql.Matrix(root.tolist())
    grid = 60, 240, 50, 0, ql.FdmSchemeDesc.Hundsdorfer()
    leverage = ql.FixedLocalVolSurface(today, *table, days)
    side = ql.Option.Call if trade.type == "call" else ql.Option.Put
    payoff = ql.PlainVanillaPayoff(side, trade.strike)
    if trade.product == "american":
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 360))
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid, leverage))
    else:
        kind = ql.Barrier.UpOut if trade.upper else ql.Barrier.DownOut
        expiry = ql.EuropeanExercise(today + 360)
        option = ql.BarrierOption(kind, trade.upper or trade.lower, 0.0, payoff, expiry)
        option.setPricingEngine(ql.FdHestonBarrierEngine(model, *grid, leverage))
    return option.NPV()


@pytest.mark.parametrize("eta_bar", [-0.9, 0.9])
@pytest.mark.parametrize(
    "trade",
    [
        Trade(product="american", type="put", maturity=1, strike=105),
        Trade(product="knock_out", maturity=1, strike=100, lower=92),
    ],
    ids=["american", "knock_out"],
)
def test_a_varying_coupling_prices_as_in_quantlib(trade, eta_bar):
    x, heston = np.linspace(-1, 1, 21), replace(EQUITY, eta_bar=eta_bar)
    surface = classical_surface(heston, np.exp(-np.tanh(3 * x)), x, rate=0.08)
    [found] = price_pde(surface, [trade])
    assert found.price == pytest.approx(quantlib_price(surface, trade, 0.08), rel=3e-3)


def assert_engines_agree(surface, book):
    solved = price_pde(surface, book, accuracy=5e-3)
    for found, known in zip(price_mc(surface, book, paths=2**15), solved, strict=True):
        allowed = 3.5 * found.stderr + known.error_estimate
        assert found.price == pytest.approx(known.price, abs=allowed), found.trade
        assert allowed < 0.06 * known.price


@pytest.mark.parametrize(
    "heston",
    [STRONG, replace(STRONG, eta_bar=0.9), replace(FX, eta_bar=-0.9)],
    ids=["negative", "positive", "feller_fails"],
)
def test_the_engines_agree_with_a_coupling_from_a_seventh_to_fifty(heston):
    surface = skewed_surface(heston, wing=50.0)
    assert (surface.coupling.min(), surface.coupling.max()) == pytest.approx((0.15, 50))
    assert_engines_agree(surface, BOOK[1:])


def test_the_engines_agree_with_no_vol_of_vol():
    assert_engines_agree(skewed_surface(replace(STRONG, xi=0.0)), BOOK[1:])


def test_the_engines_agree_where_the_domain_moves_and_then_rests():
    heston, x = scaled_heston(replace(EQUITY, eta_bar=-0.9), 0.01), np.linspace(-0.1, 0.1, 21)
    surface = classical_surface(heston, np.exp(np.tanh(30 * x)), x, rate=0.6)
    trade = Trade(product="one_touch", maturity=1, upper=100 * np.exp(0.61))
    [grid] = Plan(surface, [legs_of(surface, trade)[0].claim]).grids(1)
    assert min(grid.shift[-1], grid.forward[-1]) > 0.05
    assert_engines_agree(surface, [trade])


def test_the_engines_agree_on_the_greeks():
    x = np.linspace(-1, 1, 41)
    heston = scaled_heston(replace(EQUITY, eta_bar=-0.9), 1 / 4)
    surface = classical_surface(heston, 4 * np.exp(-np.tanh(2 * x)), x, rate=0.03)
    [known] = price_pde(surface, BOOK[1:2], greeks=True)
    [found] = price_mc(surface, BOOK[1:2], paths=2**16, greeks=True)
    assert greeks_of(found) == pytest.approx(greeks_of(known), rel=0.02)


def quadrature(*counts):
    """Return normals (len(counts), points) and their weights."""
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    nodes, weights = (np.array(np.meshgrid(*part)) for part in zip(*rules, strict=True))
    weight = weights.prod(axis=0).ravel()
    return nodes.reshape(len(counts), -1), weight / weight.sum()


def simulate(surface, end, noise, v0):
    plan = plan_steps(surface, np.linspace(0, end, noise.shape[1] + 1))
    return evolved(plan, surface, np.ascontiguousarray(noise), v0)


@pytest.mark.parametrize("v0", [1e-5, 0.012, 0.3])
def test_one_step_keeps_the_forward_exactly(v0):
    fine = np.linspace(-9, 9, 3001)
    others, weights = quadrature(10, 10)
    noise = np.vstack([np.repeat(fine, 100), np.tile(others, len(fine))])[:, None]
    weight = np.outer(np.exp(-(fine**2) / 2), weights).ravel()  # V's draw has a kink
    x = np.linspace(-6, 6, 12001)
    surface = classical_surface(replace(FX, eta_bar=-0.7), np.exp(np.tanh(x)), x)
    spot = np.exp(simulate(surface, 0.1, noise, v0).x[1])
    assert np.average(spot, weights=weight) == pytest.approx(1, abs=2e-8)


@pytest.mark.parametrize("eta_bar", [-0.8, 0.8])
def test_the_local_error_is_of_third_order(eta_bar):
    """One step less two half steps, in moments that depend on each term of the expansion."""
    x = np.linspace(-1, 1, 20001)
    surface = classical_surface(replace(EQUITY, eta_bar=eta_bar), 2 * np.exp(np.sin(3 * x)), x)
    surface = replace(surface, sigma2=surface.sigma2 * (1.2 + 0.2 * np.cos(2 * x + 1))[:, None])

    def moments(end, steps):
        noise, weight = quadrature(*[6] * 3 * steps)
        paths = simulate(surface, end, noise.reshape(3, steps, -1), 0.04)
        x, factor = paths.x[-1], noise[:steps].sum(axis=0) * np.sqrt(end / steps)
        return np.array([x, x**2, x**3, x * factor, paths.variance.sum(axis=0)]) @ weight

    long, short = (np.abs(moments(end, 1) - moments(end, 2)) for end in (0.004, 0.002))
    assert np.all(np.log2(long / short) > 2.8)


def test_without_a_coupling_one_move_is_as_good_as_two_halves():
    x = np.linspace(-1, 1, 20001)
    flat = replace(classical_surface(EQUITY, 1.0, x), coupling=None)
    surface = replace(flat, sigma2=flat.sigma2 * (1 + np.exp(np.sin(3 * x)))[:, None])

    def moments(end, normals):
        noise, weight = quadrature(*[8] * normals)
        paths = simulate(surface, end, noise[:, None], 0.04)
        x, factor = paths.x[1], noise[0] * np.sqrt(end)
        return np.array([x, x**2, x**3, x * factor, paths.variance[0]]) @ weight

    long, short = (np.abs(moments(end, 2) - moments(end, 3)) for end in (0.004, 0.002))
    assert np.all(np.log2(long / short) > 2.8)


def test_slices_of_constant_leverage_may_lie_between_others():
    plain, v = classical_surface(FX, 1.0, t=np.linspace(0, 1, 5)), np.array([0.0, 0.005, 0.05])
    flat, varying = np.ones((2, 3)), np.outer([1.0, 1.5], [1.0, 1.0, 0.5])
    exact = replace(plain, v=v, sigma2=np.array([flat, varying, flat, varying]) * v)
    nearly = replace(exact, sigma2=exact.sigma2 * np.array([[1.0], [1 + 1e-10]]))
    assert tabulate(exact).constant.tolist() == [True, False, True, False]
    assert not tabulate(nearly).constant.any()
    noise = np.random.default_rng(0).standard_normal((2, 12, 50))
    for found, known in zip(*(simulate(s, 1, noise, FX.v0) for s in (exact, nearly)), strict=True):
        np.testing.assert_allclose(found, known, atol=1e-8)


def test_the_pilot_sees_a_rough_coupling_under_a_flat_leverage():
    x = np.linspace(-1, 1, 201)
    flat = classical_surface(STRONG, 1.0, x)
    striped = replace(flat, coupling=np.where(np.arange(201) % 8 < 4, 0.1, 1.2)[None])
    assert not pilot._roughness(flat).any()
    assert pilot._roughness(striped).all()
    assert not tabulate(striped).constant.any()


def test_the_floor_follows_the_coupling():
    low = disguised(EQUITY, 0.15)  # far under eta_bar^2 v, and sound
    assert price_mc(low, BOOK[1:2], paths=4096)[0].price == pytest.approx(8.542257, rel=3e-3)
    with pytest.raises(SolverError, match="correlation is beyond 1"):
        price_mc(replace(low, coupling=3 * low.coupling), BOOK[1:2])
