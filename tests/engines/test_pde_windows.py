"""Rebates, payment at the hit and windows, for barriers that are watched continuously."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from images import BlackScholes
from scipy.special import ndtr

from models import EQUITY, cash_surface, heston_surface, skewed_surface
from otlsv_cli.engines.book import Request, price_book
from otlsv_cli.engines.pde.engine import legs_of
from otlsv_cli.engines.pde.gradient import trade_gradient
from otlsv_cli.engines.pde.refinement import Goal, Refinement
from otlsv_cli.errors import InputError
from otlsv_cli.products.trade import GREEKS, Trade, warning_on

FLAT = BlackScholes()
HESTON = heston_surface(EQUITY, 1.0, 100.0, 0.03, 0.01)
SURFACES = {"heston": HESTON, "coupled": skewed_surface(EQUITY), "cash": cash_surface(EQUITY)}


def out(**terms):
    return Trade(**{"product": "knock_out", "strike": 100.0, "maturity": 1.0} | terms)


def touch(**terms):
    return Trade(**{"product": "one_touch", "maturity": 1.0} | terms)


def values(surface, *trades, **request):
    return price_book(surface, trades, Request(method="pde", **request))


def prices(surface, *trades):
    return np.array([value.price for value in values(surface, *trades)])


def reference_rows():
    for name, surface in (("black_scholes", FLAT.surface()), ("heston", HESTON)):
        with (Path(__file__).parents[1] / f"structured_{name}.csv").open() as file:
            for row in csv.DictReader(file):
                if row["pay"] or row["window_start"] or row["window_end"]:
                    yield pytest.param(surface, row, id=f"{name}-{row['id']}")


@pytest.mark.parametrize(("surface", "row"), list(reference_rows()))
def test_reference_values(surface, row):
    names = "strike", "maturity", "lower", "upper", "rebate", "window_start", "window_end"
    terms = {name: float(row[name]) for name in names if row[name]}
    (value,) = values(surface, Trade(product=row["product"], pay=row["pay"] or None, **terms))
    assert abs(value.price - float(row["value"])) <= value.error_estimate + float(row["accuracy"])
    assert value.price == pytest.approx(float(row["value"]), rel=2e-4)


@pytest.mark.parametrize("kind", ["UpOut", "DownOut", "UpIn", "DownIn"])
def test_rebates_match_quantlib(kind):
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2020)
    days = ql.Actual360()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.01, 0.03)]
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, vol)
    side, level = ("upper", 115.0) if kind.startswith("Up") else ("lower", 88.0)
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 360)
    option = ql.BarrierOption(getattr(ql.Barrier, kind), level, 4.0, payoff, exercise)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    terms = {"pay": "hit"} if kind.endswith("Out") else {"product": "knock_in"}
    trade = out(type="put", rebate=4.0, **{side: level}, **terms)
    assert prices(FLAT.surface(), trade)[0] == pytest.approx(option.NPV(), rel=2e-4)


@pytest.mark.parametrize(
    ("model", "trade"),
    [
        (FLAT, out(lower=85, upper=125, window_start=0.3, window_end=0.7, rebate=2)),
        (FLAT, out(lower=103, window_start=0.1, rebate=2, pay="hit", payment=2)),
        (FLAT, out(lower=95, window_end=0.4, rebate=2, payment=2)),
        (FLAT, out(upper=120, window_start=1e-6)),
        (FLAT, out(upper=120, window_end=1 - 1e-4)),
        (FLAT, out(product="knock_in", type="put", upper=110, window_start=0.5, rebate=1)),
        (FLAT, touch(product="no_touch", lower=90, upper=115, window_start=0.2, window_end=0.5)),
        (BlackScholes(0.1, -0.04, 0.0), touch(lower=95, upper=104, pay="hit")),
        (BlackScholes(0.1, -0.04, 0.0), touch(lower=99.5, pay="hit")),  # worth more than 1
        (BlackScholes(0.6, 0.3, 0.05), touch(upper=150, window_start=0.3, pay="hit")),
    ],
)
def test_prices_and_greeks_match_the_method_of_images(model, trade):
    (value,) = values(model.surface(), trade, greeks=True)
    up, price, down = (replace(model, spot=100 + h).price(trade) for h in (0.01, 0.0, -0.01))
    delta, gamma = (up - down) / 0.02, (up - 2 * price + down) / 1e-4
    carry = model.rate - model.dividend
    theta = model.rate * price - carry * 100 * delta - (model.vol * 100) ** 2 / 2 * gamma
    assert value.price == pytest.approx(price, rel=2e-4)
    assert abs(value.price - price) <= 2 * value.error_estimate
    assert (value.delta, value.gamma) == pytest.approx((delta, gamma), rel=2e-3)
    assert value.theta == pytest.approx(theta, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("length", [1e-5, 1e-8])
def test_a_very_short_window_is_a_date_with_the_barrier_moved_by_the_mean_maximum(length):
    trade = touch(product="no_touch", upper=110, window_start=0.5, window_end=0.5 + length)
    room = np.log(1.1) - 0.2 * np.sqrt(2 * length / np.pi)  # ln S has no drift here
    expected = FLAT.discount(1.0) * ndtr(room / (0.2 * np.sqrt(0.5)))
    assert prices(FLAT.surface(), trade)[0] == pytest.approx(expected, rel=2e-5)


def test_a_touch_that_the_carry_makes_certain_is_discounted_from_when_it_comes():
    pegged = BlackScholes(vol=0.001, rate=0.08, dividend=0.0)
    # The discounted spot is a martingale, and is 104 at the hit.
    assert prices(pegged.surface(), touch(upper=104, pay="hit"))[0] == pytest.approx(100 / 104)


def test_a_touch_that_a_dividend_makes_certain_is_paid_on_the_ex_date():
    still = replace(EQUITY, xi=0.0, v0=1e-4, theta=1e-4)
    surface = cash_surface(still, ex=(0.4,), amount=(40.0,))
    ends = [touch(lower=80, pay="hit", window_end=end) for end in (None, 0.4, 0.39)]
    paid = np.exp(-0.04 * 0.4)
    assert prices(surface, *ends) == pytest.approx([paid, paid, 0.0], abs=1e-7)


def test_dividends_outside_a_window_only_move_the_spot_and_the_levels():
    surface = cash_surface(rate=0.0)  # 3 at 0.4, and 3 at 0.9
    window = {"window_start": 0.4, "window_end": 0.8}
    pure = BlackScholes(0.25, 0.0, 0.0, spot=94.0).price(out(lower=82, upper=127, **window))
    assert prices(surface, out(lower=85, upper=130, **window))[0] == pytest.approx(pure, rel=2e-4)


def test_a_window_that_closes_on_an_ex_date_sees_the_drop():
    trades = [out(lower=90, window_end=0.4 + lag) for lag in (-1e-6, 0.0, 1e-7)]
    before, on, after = prices(cash_surface(), *trades)
    assert on == pytest.approx(after, rel=1e-4)
    assert on < 0.998 * before


def test_barriers_that_are_breached_today_or_out_of_reach():
    terms = {"rebate": 2.0, "payment": 2.0}
    now, later, never, vanilla, opened = values(
        FLAT.surface(),
        out(lower=101, pay="hit", window_end=0.5, **terms),
        out(lower=101, **terms),
        out(lower=1, pay="hit", window_start=0.5, **terms),
        Trade(strike=100, maturity=1, payment=2),
        touch(upper=1, pay="hit", window_start=0.5),
        greeks=True,
    )
    assert [now.price, *(getattr(now, name) for name in GREEKS)] == pytest.approx([2, 0, 0, 0, 0])
    assert (later.price, later.theta) == pytest.approx(FLAT.discount(2) * np.array([2, 0.06]))
    assert never.price == pytest.approx(vanilla.price)
    assert (opened.price, opened.theta) == pytest.approx(FLAT.discount(0.5) * np.array([1, 0.03]))


@pytest.mark.parametrize(("seed", "surface"), list(enumerate(SURFACES.values())), ids=SURFACES)
def test_in_and_out_add_up_and_a_longer_window_never_raises_a_knock_out(seed, surface):
    random = np.random.default_rng(seed)
    a, b, c, d = np.sort(random.uniform(0.0, 1.0, 4))
    terms = {"lower": random.uniform(70, 90), "upper": random.uniform(120, 140)}
    windows = [(b, c), (a, c), (a, d), (1e-7, 1 - 1e-7), (0.0, 1.0), (None, None)]
    nested = [out(window_start=start, window_end=end, **terms) for start, end in windows]
    rebated = replace(nested[0], rebate=20.0)
    pair = rebated, replace(rebated, product="knock_in")
    vanilla, *outs, with_rebate, knock_in = prices(
        surface, Trade(strike=100, maturity=1), *nested, *pair
    )
    assert np.all(np.diff([vanilla, *outs[:4]]) < 0)
    assert outs[3] == pytest.approx(outs[4], rel=3e-4)
    assert outs[4] == outs[5]
    assert with_rebate + knock_in == pytest.approx(vanilla + 20 * surface.discount_at(1.0))


def test_a_rebate_may_take_a_knock_out_above_its_vanilla():
    trade = out(upper=110, rebate=30, pay="hit")
    vanilla, price = prices(FLAT.surface(), Trade(strike=100, maturity=1), trade)
    assert price == pytest.approx(FLAT.price(trade), rel=2e-4)
    assert price > 2 * vanilla


def test_a_window_converges_at_second_order():
    trade = touch(lower=85, upper=115, window_start=0.3, window_end=0.7, pay="hit")
    refinement = Refinement(HESTON, [legs_of(HESTON, trade)[0].claim], Goal(1e-3, False))
    coarse, fine = np.diff([refinement.solve(level)[0, 0] for level in (1, 2, 4)])
    assert coarse / fine == pytest.approx(4, abs=0.6)


@pytest.mark.parametrize("name", ["coupled", "cash"])
def test_the_gradient_matches_a_bump(name):
    surface = SURFACES[name]
    window = {"window_start": 0.2, "window_end": 0.5}
    trade = out(maturity=0.6, payment=1, upper=110, rebate=8, pay="hit", **window)
    change = surface.sigma2 * (1 + surface.x[:, None])
    up, down = (
        prices(replace(surface, sigma2=surface.sigma2 + h * change), trade)[0]
        for h in (0.01, -0.01)
    )
    predicted = np.sum(trade_gradient(surface, trade).sigma2 * change)
    assert predicted == pytest.approx((up - down) / 0.02, rel=3e-3)


def test_a_later_payment_leaves_a_touch_that_pays_at_the_hit_alone_and_says_so():
    prompt, late = (touch(upper=110, pay="hit", payment=time) for time in (None, 2.0))
    first, second = prices(FLAT.surface(), prompt, late)
    assert first == second
    assert warning_on(prompt) is None
    assert "changes nothing" in warning_on(late)


@pytest.mark.parametrize(
    "trade", [out(product="knock_in", upper=110), touch(product="no_touch", upper=110)]
)
def test_what_pays_nothing_at_the_hit_may_only_say_maturity(trade):
    assert legs_of(HESTON, replace(trade, pay="maturity")) == legs_of(HESTON, trade)
    with pytest.raises(InputError, match="pays nothing at the hit"):
        replace(trade, pay="hit")
