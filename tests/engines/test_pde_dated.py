"""Step conditions on dates: Bermudans, autocalls, and barriers that are watched on dates."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from images import BlackScholes

from models import EQUITY, cash_surface, heston_surface, skewed_surface
from otlsv_cli.engines.book import Request, price_book
from otlsv_cli.engines.pde import plan, sweeps
from otlsv_cli.engines.pde.conditions import step_conditions
from otlsv_cli.engines.pde.engine import legs_of
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.engines.pde.refinement import Goal, Refinement
from otlsv_cli.engines.pde.stepper import Adjoint, Backward
from otlsv_cli.errors import InputError
from otlsv_cli.model.surface import Gradient
from otlsv_cli.products.declaration import Claim, Exercise, Leg
from otlsv_cli.products.schedules import watch_of
from otlsv_cli.products.terms import fixing_dates
from otlsv_cli.products.trade import Trade

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(240)
FLAT = BlackScholes().surface(3.0)
PEGGED = BlackScholes(vol=0.004, rate=0.06, dividend=0.0).surface()
CASH = cash_surface(ex=(0.25, 0.6, 1.0), amount=(3.0, 2.0, 3.0))
HESTON = heston_surface(EQUITY, 3.0, 100.0, 0.03, 0.01)
SURFACES = {"heston": HESTON, "coupled": skewed_surface(EQUITY), "cash": cash_surface(EQUITY)}


def out(**terms):
    return Trade(**{"product": "knock_out", "strike": 100.0, "maturity": 1.0} | terms)


def touch(**terms):
    return Trade(**{"product": "one_touch", "maturity": 1.0} | terms)


def bermudan(**terms):
    return out(**{"product": "bermudan", "type": "put"} | terms)


def autocall(**terms):
    note = {"product": "autocall", "trigger": 103.0, "coupon": 0.03, "protection": 80.0}
    return out(**note | terms)


def values(surface, *trades, **request):
    return price_book(surface, trades, Request(method="pde", **request))


def prices(surface, *trades):
    return np.array([value.price for value in values(surface, *trades)])


def survive(surface, dates, lower, upper, maturity, kink):
    """By quadrature at a constant vol, return the chance of ending on each date, and the spots at
    maturity with the chance of each."""
    x, mass, now, ended = np.zeros(1), np.ones(1), 0.0, []
    for time in sorted({*dates, maturity}):
        so_far, variance = surface.heston.v0 * np.array([time, time - now])
        reach = -so_far / 2 + 8 * np.sqrt(so_far) * np.array([-1, 1])
        levels = [lower or 0.0, upper or np.inf] if time in dates else [0.0, np.inf]
        low, high = surface.x_of(levels, time).clip(*reach)
        cuts = np.array([low, surface.x_of(kink, time).clip(low, high), high])
        half = np.diff(cuts)[:, None] / 2
        y, dy = (cuts[:-1, None] + half * (1 + POINTS)).ravel(), (half * WEIGHTS).ravel()
        exponent = np.minimum((y[:, None] - x + variance / 2) ** 2 / (2 * variance), 200.0)
        later = dy * (np.exp(-exponent) @ mass) / np.sqrt(2 * np.pi * variance)
        ended.append(mass.sum() - later.sum())
        x, mass, now = y, np.where(later > 1e-100, later, 0.0), time
    return np.array(ended[: len(dates)]), surface.spot_of(x, maturity), mass


def by_quadrature(surface, trade):
    end, late = trade.maturity, surface.discount_at(trade.payment or trade.maturity)
    if trade.product == "autocall":
        dates = fixing_dates(trade)
        called, spots, mass = survive(surface, dates, None, trade.trigger, end, trade.protection)
        paid = 1 + trade.coupon * (np.arange(len(dates)) + 1 + (trade.past_fixings or 0))
        repaid = np.where(spots >= trade.protection, 1.0, spots / trade.strike)
        return called @ (paid * surface.discount_at(dates)) + late * mass @ repaid
    dates, strike = watch_of(trade).dates, trade.strike or 100.0
    hit, spots, mass = survive(surface, dates, trade.lower, trade.upper, end, strike)
    touched = hit @ surface.discount_at(dates) if trade.pay == "hit" else late * hit.sum()
    if trade.strike is None:
        return touched if trade.product == "one_touch" else late * mass.sum()
    sign, rebate = 1 if trade.type == "call" else -1, trade.rebate or 0.0
    kept = late * mass @ np.maximum(sign * (spots - strike), 0.0)
    if trade.product == "knock_out":
        return kept + rebate * touched
    _, spots, free = survive(surface, (), None, None, end, strike)
    return late * (free @ np.maximum(sign * (spots - strike), 0.0) + rebate * mass.sum()) - kept


def reference_rows():
    for name, surface in (("black_scholes", FLAT), ("heston", HESTON)):
        with (Path(__file__).parents[1] / f"structured_{name}.csv").open() as file:
            for row in csv.DictReader(file):
                if row["monitoring"] or row["product"] in ("bermudan", "autocall"):
                    yield pytest.param(surface, row, id=f"{name}-{row['id']}")


@pytest.mark.parametrize(("surface", "row"), list(reference_rows()))
def test_reference_values(surface, row):
    words = "id", "product", "type", "value", "accuracy"
    terms = {name: float(cell) for name, cell in row.items() if cell and name not in words}
    (value,) = values(surface, Trade(product=row["product"], type=row["type"] or "call", **terms))
    assert abs(value.price - float(row["value"])) <= value.error_estimate + float(row["accuracy"])
    assert value.price == pytest.approx(float(row["value"]), rel=2e-5)


@pytest.mark.parametrize(
    ("surface", "trade"),
    [
        (FLAT, out(upper=120, monitoring=1)),
        (FLAT, out(upper=101, monitoring=1)),  # in the strike's cell
        (FLAT, out(lower=100, monitoring=4)),
        (FLAT, out(lower=104, monitoring=6)),  # beyond it today, which is not watched
        (FLAT, out(lower=85, upper=125, monitoring=12, window_start=0.3, window_end=0.75)),
        (FLAT, out(upper=115, monitoring=5, rebate=2, payment=2)),
        (FLAT, out(upper=115, monitoring=5, rebate=2, pay="hit", payment=2)),
        (FLAT, out(product="knock_in", type="put", lower=80, dates=(0.1, 0.11, 0.7), rebate=1)),
        (FLAT, out(lower=99.9, dates=(1e-4, 0.5, 0.998))),
        (FLAT, touch(lower=90, upper=108, dates=(0.2, 0.5), pay="hit")),
        (FLAT, touch(product="no_touch", lower=99.5, upper=100.5, monitoring=2)),
        (FLAT, autocall(fixings=6, maturity=3.0, past_fixings=2)),
        (FLAT, autocall(fixings=2, trigger=90, protection=90)),
        (FLAT, autocall(dates=(0.3, 0.8), protection=110)),
        (PEGGED, touch(upper=103, monitoring=12, pay="hit")),
        (PEGGED, out(upper=106.3, monitoring=12)),
        (CASH, out(lower=92, monitoring=4)),  # the first date and the last are ex dates
        (CASH, touch(lower=4, upper=110, monitoring=5, pay="hit")),  # D is above the lower one
        (CASH, autocall(fixings=4)),
    ],
)
def test_prices_match_quadrature(surface, trade):
    (value,), exact = values(surface, trade), by_quadrature(surface, trade)
    assert value.price == pytest.approx(exact, rel=2e-4)
    assert abs(value.price - exact) <= value.error_estimate + 1e-6 * exact


def test_the_error_is_of_second_order_wherever_the_barrier_falls():
    for barrier in np.random.default_rng(0).uniform(105, 130, 6):
        trade = out(upper=barrier, monitoring=4)
        solve = Refinement(FLAT, [legs_of(FLAT, trade)[0].claim], Goal(1e-3, False)).solve
        coarse, fine = (solve(level)[0, 0] - by_quadrature(FLAT, trade) for level in (2, 4))
        assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(("kind", "days"), [("put", range(5, 361, 5)), ("call", (50, 143, 360))])
def test_bermudans_with_cash_dividends_match_quantlib(kind, days):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    count = ql.Actual360()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.0, 0.04)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, vol)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), 95)
    option = ql.VanillaOption(payoff, ql.BermudanExercise([today + day for day in days]))
    dividends = ql.DividendVector([today + 144, today + 324], [3.0, 3.0])
    scheme, escrowed = ql.FdmSchemeDesc.Douglas(), ql.FdBlackScholesVanillaEngine.Escrowed
    option.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(process, dividends, 720, 800, 0, scheme, False, 0, escrowed)
    )
    trade = bermudan(type=kind, strike=95, dates=tuple(day / 360 for day in days))
    assert prices(cash_surface(), trade)[0] == pytest.approx(option.NPV(), rel=1e-4)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SURFACES)))
def test_properties(seed, name):
    surface, random = SURFACES[name], np.random.default_rng(seed)
    strike, lower, upper = random.uniform([95, 75, 115], [105, 90, 135])
    vanilla = out(product="european", type="put", strike=strike)

    rights = [bermudan(strike=strike, fixings=count) for count in (1, 3, 12)]
    european, *rising = prices(surface, vanilla, *rights, replace(vanilla, product="american"))
    assert rising[0] == european
    assert np.all(np.diff(rising) > 0)

    ko = replace(vanilla, product="knock_out", lower=lower, upper=upper)
    watched = [replace(ko, monitoring=count) for count in (1, 3, 12, None)]
    whole, knock_in, *falling = prices(
        surface, vanilla, replace(watched[1], product="knock_in"), *watched
    )
    assert knock_in + falling[1] == pytest.approx(whole, rel=1e-12)
    assert np.all(np.diff([whole, *falling]) < 0)

    notes = autocall(fixings=2), autocall(fixings=2, past_fixings=0), autocall(dates=(0.5, 1.0))
    assert len(set(prices(surface, *notes))) == 1


def test_a_barrier_out_of_reach_never_knocks_in():
    trades = out(product="knock_in", upper=1e6, monitoring=4), out(upper=1e-3, monitoring=4)
    assert prices(FLAT, *trades).tolist() == [0, 0]


DATED = [
    out(lower=90, upper=130, monitoring=4, rebate=3, pay="hit"),
    out(product="knock_in", upper=115, dates=(0.3, 0.6)),
    bermudan(fixings=4),
    autocall(fixings=3),
]


@pytest.mark.parametrize("trade", DATED, ids=lambda trade: trade.product)
def test_greeks_match_bumps_of_the_market(trade):
    trade = replace(trade, dates=trade.dates or (0.25, 0.6, 1.0), fixings=None, monitoring=None)

    def price(spot=100.0, passed=0.0):
        later = replace(trade, maturity=1 - passed, dates=tuple(t - passed for t in trade.dates))
        return prices(BlackScholes(spot=spot).surface(), later)[0]

    (value,), up, down = values(FLAT, trade, greeks=True), price(100.5), price(99.5)
    assert value.delta == pytest.approx(up - down, rel=3e-3)
    assert value.gamma == pytest.approx(4 * (up - 2 * value.price + down), rel=2e-2)
    assert value.theta == pytest.approx((price(passed=0.01) - price(passed=-0.01)) / 0.02, rel=1e-2)


@pytest.mark.parametrize("trade", DATED, ids=lambda trade: trade.product)
def test_the_gradient_matches_a_bump_of_variance_and_coupling(trade):
    surface = replace(SURFACES["coupled"], cash=SURFACES["cash"].cash)
    change = np.array([[1.0], [0.4]]) * (1 + 2 * surface.x)

    def price(size):
        scale = np.exp(size * change)
        sigma2, coupling = surface.sigma2 * scale[:, :, None], surface.coupling * scale
        return prices(replace(surface, sigma2=sigma2, coupling=coupling), trade)[0]

    gradient = trade_gradient(surface, trade)
    by_node = np.sum(gradient.sigma2 * surface.sigma2, axis=2) + gradient.log_coupling
    assert np.sum(by_node * change) == pytest.approx((price(0.02) - price(-0.02)) / 0.04, rel=5e-3)


def test_cutting_the_grid_into_pieces_changes_nothing(monkeypatch):
    trade = bermudan(fixings=4)
    price, gradient = prices(FLAT, trade), trade_gradient(FLAT, trade).packed
    for module in (plan, sweeps):
        monkeypatch.setattr(module, "MAX_STORED_NODE_STEPS", 1e4)
    assert prices(FLAT, trade) == pytest.approx(price, rel=1e-12)
    assert trade_gradient(FLAT, trade).packed == pytest.approx(gradient, rel=1e-10)


class Swap:
    """A step condition that mixes two layers: each takes the other's value, the first twice it."""

    def backward(self, values):
        return np.array([2 * values[1], values[0]])

    def forward(self, masses):
        return np.array([masses[1], 2 * masses[0]])


def test_layers_are_swept_side_by_side_and_a_condition_may_mix_them():
    surface = SURFACES["coupled"]
    claim = legs_of(surface, autocall(fixings=2))[0].claim
    [grid] = plan.Plan(surface, [claim]).grids(1)
    conditions = step_conditions(grid, None, [(claim, 1.0)])
    conditions[min(conditions)].insert(0, Swap())
    stepper, (i, j) = Backward(grid, claim, records=True), grid.mesh.origin
    first = sweeps.sweep_back(stepper, conditions, grid.mesh.work(2))[0, i, j + 1]
    assert first == pytest.approx(2 * sweeps.backward_measures([grid], claim)[0], rel=1e-12)

    masses, gradient = grid.mesh.work(2), Gradient.zero(surface)
    masses[0, i, j + 1] = 1.0
    sweeps.sweep_forward(Adjoint(grid, claim, stepper.tapes, gradient), conditions, masses)
    alone = sweeps.surface_gradient([grid], [(claim, 1.0)])
    assert gradient.packed == pytest.approx(2 * alone.packed, rel=1e-9)


def test_a_bermudan_must_be_exercisable_at_maturity():
    with pytest.raises(InputError, match="Add the maturity to the dates"):
        bermudan(dates=(0.25, 0.5))


def test_conditions_are_refused_where_no_solver_applies_them():
    early = (Exercise(0.5),)
    with pytest.raises(ValueError, match="between them"):
        Claim("option", 1.0, 100.0, lower=90.0, conditions=early)
    with pytest.raises(ValueError, match="cannot knock in"):
        Leg(Claim("option", 1.0, 100.0, conditions=early), knocks_in=True)
