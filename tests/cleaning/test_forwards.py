from dataclasses import replace

import numpy as np
import pytest

from otlsv_cli import InputError
from otlsv_cli.cleaning.forwards import resolve_market
from otlsv_cli.market import black
from otlsv_cli.market.curves import Curve, Market, PartialMarket
from otlsv_cli.market.quotes import Quotes

TIMES = np.array([2 / 365, 0.05, 0.25, 1.0, 2.0])
TRUE = Market(100.0, Curve.flat(0.04), Curve.flat(0.015))
NOTHING = PartialMarket()


def chain(market=TRUE, times=TIMES, sides=(True, False), half_spread=0.05, noise=0.01, **facts):
    """Quote 41 strikes a maturity at a vol of 20%, out to 3 standard deviations."""
    grids = np.meshgrid(times, np.linspace(-3, 3, 41), sides, indexing="ij")
    maturity, z, is_call = (grid.ravel() for grid in grids)
    k, forward = 0.2 * z * np.sqrt(maturity), market.forward(maturity)
    price = black.otm_price(k, maturity, 0.2) + black.intrinsic(k, is_call)
    price *= forward * market.discount(maturity)
    price += np.random.default_rng(0).normal(0, noise, len(k))
    none = np.full(len(k), np.nan)
    values = (
        (none, price - half_spread, price + half_spread) if half_spread else (price, none, none)
    )
    lines = np.arange(len(k))
    return Quotes("q.csv", lines, maturity, forward * np.exp(k), is_call, none, *values, **facts)


def resolve(quotes, given=NOTHING):
    return resolve_market(given, quotes, quotes.maturity)


def assert_close(market, true=TRUE, forward=1e-4, rate=1e-3):
    assert market.forward(TIMES) == pytest.approx(true.forward(TIMES), rel=forward)
    rates = [curve.integral(TIMES) / TIMES for curve in (market.rate, true.rate)]
    assert rates[0] == pytest.approx(rates[1], abs=rate)


@pytest.mark.parametrize("spot", [None, 100.0])
@pytest.mark.parametrize("rate", [None, TRUE.rate])
@pytest.mark.parametrize("dividend", [None, TRUE.dividend])
def test_parity_supplies_whatever_is_missing(spot, rate, dividend):
    resolved = resolve(chain(noise=0.0), PartialMarket(spot, rate, dividend))
    assert_close(resolved.market, forward=1e-6, rate=1e-4)
    assert (resolved.market.spot, resolved.warnings) == (pytest.approx(100), ())


@pytest.mark.parametrize("rates", [[-0.01, -0.005, 0.02], [0.45, 0.4, 0.3]])
def test_exact_prices_give_their_curve(rates):
    true = replace(TRUE, rate=Curve(np.array([0.1, 1.0, 2.0]), np.array(rates)))
    assert_close(resolve(chain(true, half_spread=0, noise=0)).market, true, 1e-8, 1e-6)


def test_stale_and_crossed_rows_and_short_expiries_do_no_harm():
    quotes, random = chain(), np.random.default_rng(1)
    stale = random.uniform(0, 3, len(quotes)) * (random.random(len(quotes)) < 0.15)
    crossed = 5.0 * (random.random(len(quotes)) < 0.1)
    quotes = replace(quotes, bid=quotes.bid + stale + crossed, ask=quotes.ask + stale)
    assert_close(resolve(quotes).market, rate=2e-3)


def test_calls_and_puts_pair_only_within_a_root():
    quotes = chain(spot=100.0)
    by_side = replace(quotes, series=tuple("AM" if call else "PM" for call in quotes.is_call))
    assert len(resolve(quotes).parity_forwards) == len(TIMES)
    assert resolve(by_side).parity_forwards == {}


def test_a_stale_spot_is_told_and_moves_no_forward():
    quotes = chain(spot=102.0)
    unpaired = replace(quotes, is_call=quotes.is_call | (quotes.maturity == 2))
    resolved = resolve(unpaired)
    assert resolved.market.spot == 102
    assert_close(resolved.market, forward=2e-4, rate=2e-3)
    assert "not 102" in resolved.warnings[0]


def test_the_config_wins_with_a_warning():
    wrong = PartialMarket(100.0, Curve.flat(0.0), Curve.flat(0.0))
    resolved = resolve(chain(forward=np.full(410, 105.0)), wrong)
    assert resolved.market.forward(TIMES) == pytest.approx(100)
    forwards, rates = resolved.warnings
    assert "config's curves disagrees with put-call parity" in forwards
    assert "0.0000 against 0.040" in rates


def test_the_files_own_columns_come_before_parity():
    quotes = chain(spot=100.0)
    forward = resolve(replace(quotes, forward=TRUE.forward(quotes.maturity) + 0.02))
    assert forward.market.forward(TIMES) == pytest.approx(TRUE.forward(TIMES) + 0.02)
    curves = resolve(replace(quotes, rate=np.full(410, 0.04), dividend=np.full(410, 0.015)))
    assert_close(curves.market, forward=1e-12, rate=1e-12)


def test_coin_premiums_give_forwards():
    quotes = chain(half_spread=0, noise=0, in_coin=True)
    coin = TRUE.forward(quotes.maturity) * TRUE.discount(quotes.maturity)
    market = resolve(replace(quotes, price=quotes.price / coin)).market
    assert_close(market, Market(100.0, Curve.flat(0.025), Curve.flat(0.0)), 1e-9, 1e-6)


@pytest.mark.parametrize("is_call", [True, False])
@pytest.mark.parametrize("dividend", [0.0, 0.05, -0.05])
def test_one_side_alone_moves_the_forward_only_if_it_must(is_call, dividend):
    true = Market(100.0, Curve.flat(0.0), Curve.flat(dividend))
    resolved = resolve(chain(true, np.array([0.5]), (is_call,), noise=0, spot=100.0))
    expected = pytest.approx(true.forward(0.5), rel=2e-3 if dividend else 0)
    assert resolved.market.forward(0.5) == expected
    assert "Set market.rate and market.dividend" in resolved.warnings[0]


def test_what_cannot_be_known_is_asked_for():
    with pytest.raises(InputError, match=r"Set market\.spot"):
        resolve(chain(sides=(True,)))
    quotes = chain()
    with pytest.raises(InputError, match="strikes and prices are in one unit"):
        resolve(replace(quotes, strike=1000 * quotes.strike))
