"""Products of many fixings by Monte Carlo, against references, closed forms and the PDE."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

from forward_returns import clipped_returns
from models import EQUITY, FX, cash_surface, heston_surface
from otlsv_cli import InputError, Trade, price
from otlsv_cli.engines.book import inexact_among
from otlsv_cli.model.heston import Heston

FLAT = Heston(kappa=1.0, theta=0.04, xi=0.0, eta_bar=0.0, v0=0.04)
BLACK = heston_surface(FLAT, horizon=3, rate=0.03, dividend=0.01)
HESTON = heston_surface(EQUITY, horizon=3, rate=0.03, dividend=0.01)
GREEKS = ("delta", "gamma", "theta", "v0_sensitivity")
TARF = Trade(product="tarf", maturity=1, fixings=4, strike=98, target=20, gearing=2)
CLIQUET = Trade(product="cliquet", maturity=1, fixings=4, local_floor=-0.02, local_cap=0.03)
NOTE = {"product": "autocall", "strike": 100, "trigger": 101, "coupon": 0.03, "protection": 85}
ASIAN = Trade(product="asian", maturity=1, fixings=4, strike=100)
VOL = Trade(product="volatility_swap", maturity=1, fixings=4)
LOOKBACK = Trade(product="lookback", maturity=1, fixings=4)


def prices(surface, trades, paths=256):
    return np.array([value.price for value in price(surface, trades, method="mc", paths=paths)])


def black_scholes(strike, years, sign):
    """Return the price, delta and gamma on BLACK."""
    deviation, held = 0.2 * np.sqrt(years), np.exp(-0.01 * years)
    d = (np.log(100 / strike) + 0.02 * years) / deviation + deviation / 2
    delta = sign * held * ndtr(sign * d)
    value = 100 * delta - sign * strike * np.exp(-0.03 * years) * ndtr(sign * (d - deviation))
    return np.array([value, delta, held * np.exp(-d * d / 2) / (250.66283 * deviation)])


@pytest.mark.parametrize(("name", "surface"), [("black_scholes", BLACK), ("heston", HESTON)])
def test_the_reference_values(name, surface):
    with (Path(__file__).parents[1] / f"structured_{name}.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    simulated = ("lookback", "cliquet", "volatility_swap", "autocall", "tarf")
    for row in (row for row in rows if row["product"] in simulated):
        expected, _ = float(row.pop("value")), row.pop("accuracy")
        words = {key: row.pop(key) for key in ("id", "product", "type")}
        terms = {key: float(cell) for key, cell in row.items() if cell}
        trade = Trade(**terms, **{key: word for key, word in words.items() if word})
        [value] = price(surface, [trade], method="mc", paths=2**13)
        assert value.price == pytest.approx(expected, abs=value.error_estimate), trade.id
        assert value.stderr < 0.015 * abs(expected), trade.id


@pytest.mark.parametrize(("fixings", "cap"), [(4, 0.02), (12, 0.01)])
def test_a_cliquet_is_within_its_error_where_the_feller_condition_fails(fixings, cap):
    trade = replace(CLIQUET, fixings=fixings, local_floor=0, local_cap=cap)
    [value] = price(heston_surface(FX), [trade], paths=2**15)
    exact = clipped_returns(FX, np.arange(1, fixings + 1) / fixings, 0, cap)
    assert value.price == pytest.approx(exact, abs=value.error_estimate)
    assert 3 * value.stderr < value.error_estimate < 0.01 * exact


def test_a_begun_trade_with_no_past_is_a_new_one():
    new = [TARF, CLIQUET, ASIAN, VOL, LOOKBACK, Trade(maturity=1, fixings=4, **NOTE)]
    none = {"past_fixings": 0}
    pasts = [{"accrued": 0}, {"accrued": 0}, none, none, {"past_extreme": 1e4}, none]
    begun = [replace(trade, **past) for trade, past in zip(new, pasts, strict=True)]
    listed = [replace(trade, fixings=None, dates=(0.25, 0.5, 0.75, 1)) for trade in new]
    values = prices(HESTON, [*new, *begun, *listed]).reshape(3, -1)
    assert values == pytest.approx(np.tile(values[0], (3, 1)), rel=1e-12)


def test_a_begun_asian_is_a_share_of_one_with_another_strike():
    begun = replace(ASIAN, past_fixings=12, past_average=99)
    one, other = prices(HESTON, [begun, replace(ASIAN, strike=103)])
    assert one == pytest.approx(other / 4)
    seasoned = replace(ASIAN, maturity=0.5, fixings=6, past_fixings=6, past_average=120)
    assert prices(
        heston_surface(FLAT, rate=0.05, dividend=0.01), [seasoned], 4096
    ) == pytest.approx(10.33, abs=0.01)
    certain = replace(seasoned, past_average=250)
    mean = (250 + 100 * np.exp(0.02 * np.arange(1, 7) / 12).mean()) / 2
    assert prices(BLACK, [certain], 4096) == pytest.approx(np.exp(-0.015) * (mean - 100), rel=2e-4)


def test_a_last_fixing_before_maturity_only_delays_the_payment():
    new = [CLIQUET, replace(ASIAN, strike=105), LOOKBACK]
    early = [replace(trade, maturity=2, dates=(0.25, 0.5, 0.75, 1)) for trade in new]
    late = [replace(trade, payment=2) for trade in new]
    values = prices(HESTON, [*new, *early, *late]).reshape(3, -1)
    assert values[1:] == pytest.approx(np.tile(values[0] * np.exp(-0.03), (2, 1)))


def test_a_lookback_on_one_fixing_is_a_european_and_more_fixings_add_to_it():
    for type_, strike in (("call", 110), ("put", 95)):
        terms = {"type": type_, "strike": strike}
        lookbacks = [replace(LOOKBACK, fixings=count, **terms) for count in (1, 4, 12)]
        european, one, four, twelve = prices(HESTON, [Trade(maturity=1, **terms), *lookbacks])
        assert european == pytest.approx(one)
        assert one < four < twelve


@pytest.mark.parametrize(("type_", "sign"), [("call", 1), ("put", -1)])
def test_a_tarf_with_no_target_is_a_strip_even_if_it_fixes_tomorrow(type_, sign):
    dates = (1 / 365, 0.1, 0.2)
    trade = Trade(
        product="tarf", type=type_, maturity=0.2, dates=dates, strike=100, target=140, gearing=3
    )
    [value] = price(BLACK, [trade], paths=2**13, greeks=True)
    exact = sum(black_scholes(100, t, sign) - 3 * black_scholes(100, t, -sign) for t in dates)
    errors = np.array([value.error_estimate, value.delta_error, value.gamma_error])
    assert np.all(np.abs([value.price, value.delta, value.gamma] - exact) < errors)
    assert np.all(errors < 0.07 * np.abs(exact))


def test_a_tarf_that_costs_nothing_reaches_its_accuracy():
    trade = replace(TARF, strike=90, target=60)
    slope = np.diff(prices(BLACK, [trade, replace(trade, strike=96)], 4096))[0] / 6
    trade = replace(trade, strike=90 - prices(BLACK, [trade], 4096)[0] / slope)
    [value] = price(BLACK, [trade])
    assert abs(value.price) < 2
    assert value.error_estimate < 0.04
    assert not inexact_among(BLACK, [value], 1e-3)


@pytest.mark.parametrize(
    ("surface", "terms"),
    [
        (HESTON, {"fixings": 4}),
        (HESTON, {"dates": (1 / 365, 0.4, 0.9), "past_fixings": 2}),
        (cash_surface(), {"fixings": 2, "protection": 101}),
    ],
)
@pytest.mark.filterwarnings("ignore:.* is withheld")
def test_an_autocall_and_its_greeks_are_the_pdes(surface, terms):
    trade = Trade(maturity=1, **NOTE | terms)
    [solved] = price(surface, [trade], greeks=True)
    [value] = price(surface, [trade], method="mc", greeks=True, paths=2**13)
    assert value.price == pytest.approx(solved.price, abs=value.error_estimate)
    assert {"delta", "v0_sensitivity"}.isdisjoint(value.withheld)
    for greek in set(GREEKS) - set(value.withheld):
        error = getattr(value, f"{greek}_error")
        assert getattr(value, greek) == pytest.approx(getattr(solved, greek), abs=error), greek


def test_a_tarfs_greeks_are_those_of_its_exact_prices():
    [value] = price(BLACK, [TARF], greeks=True, paths=2**14)
    down, level, up = (
        prices(heston_surface(FLAT, spot=spot, rate=0.03, dividend=0.01), [TARF], 2**16)[0]
        for spot in (98, 100, 102)
    )
    assert value.delta == pytest.approx((up - down) / 4, rel=0.01)
    assert value.gamma == pytest.approx((up - 2 * level + down) / 4, rel=0.1)
    assert value.gamma_error < 0.1 * abs(value.gamma)


def test_returns_from_today_have_no_delta_under_heston_and_no_theta():
    for value in price(HESTON, [CLIQUET, VOL], greeks=True, paths=1024):
        assert (value.delta, value.gamma) == pytest.approx((0, 0), abs=1e-12)
        assert (value.theta, value.theta_error) == (None, None)
    assert value.v0_sensitivity > 0


def test_a_cliquet_with_its_last_fixing_is_a_call_spread():
    trade = replace(CLIQUET, maturity=0.1, fixings=1, last_fixing=101)
    [value] = price(BLACK, [trade], greeks=True, paths=4096)
    spread = (black_scholes(101 * 0.98, 0.1, 1) - black_scholes(101 * 1.03, 0.1, 1)) / 101
    assert value.price == pytest.approx(spread[0] - 0.02 * np.exp(-0.003), abs=2e-5)
    assert value.delta == pytest.approx(spread[1], rel=0.01)
    assert value.theta_error is not None


def test_variance_on_fixings_and_with_a_past():
    new = replace(VOL, product="variance_swap")
    begun = replace(new, past_fixings=12, accrued=0.27)
    variance, blended, vol = prices(heston_surface(FLAT), [new, begun, VOL], 2**14)
    assert variance == pytest.approx(0.04 + 0.02**2 / 4, rel=2e-3)
    assert blended == pytest.approx((0.27 + variance) / 4)
    assert vol == pytest.approx(0.2 * 0.75 * np.sqrt(np.pi / 2), rel=3e-3)  # the mean of a chi
    with pytest.raises(InputError, match="cannot price the product variance_swap with these"):
        price(BLACK, [new], method="pde")
    with pytest.raises(InputError, match="fixings: missing"):
        replace(begun, fixings=None)


def test_swaps_leave_out_the_drops_at_cash_dividends_and_a_cliquet_does_not():
    surface, continuous = cash_surface(), Trade(product="variance_swap", maturity=1)
    plain = Trade(product="cliquet", maturity=1, fixings=1)
    watched, sampled, cliquet = prices(
        surface, [continuous, replace(continuous, fixings=50), plain], 2**13
    )
    assert sampled == pytest.approx(watched, rel=5e-3)  # the drops would add 3%
    growth = surface.forward_at(1.0) / 100 - 1
    assert cliquet == pytest.approx(np.exp(-0.04) * growth, abs=3e-4)
