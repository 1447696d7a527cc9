"""The model beyond its last quote."""

import warnings
from math import exp

import pytest

from otlsv_cli import InputError, Trade, book_vegas, calibrate, price

pytestmark = pytest.mark.filterwarnings("ignore:these end after the last quote")
FLAT = {"kappa": 1, "theta": 0.04, "xi": 0, "eta_bar": 0, "v0": 0.04}
MARKET = {"spot": 100, "rate": {"tenors": [1, 1.1, 2], "values": [0.03, 0.04, 0.05]}}
MARKET |= {"dividend": 0.01, "valuation_date": "2026-06-17"}


def model(tenors=("6m", "1y"), skew=0.0, bump=0.0, market=None, **keys):
    quotes = [
        {"maturity": tenor, "strike": k, "implied_vol": 0.2 + bump + skew * (100 - k) / 100}
        for tenor in tenors
        for k in (80, 90, 100, 110, 125)
    ]
    return calibrate({"quotes": quotes, "market": MARKET | (market or {}), "heston": FLAT} | keys)


def test_a_later_trade_is_refused_or_flagged():
    trades = [Trade(strike=100, maturity="1y"), Trade(strike=100, maturity="13m", id="late")]
    with pytest.raises(InputError, match="`horizon`"):
        price(short := model(), trades)
    (long := model(horizon="15m")).save("long.npz")
    assert long.quotes == short.quotes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        early, late = price("long.npz", trades)
    assert str(caught[0].message).endswith(": late.")
    assert (early.extrapolated, late.extrapolated) == (False, True)
    assert early.price == pytest.approx(price(short, trades[:1])[0].price, rel=1e-9)
    assert late.implied_vol == pytest.approx(0.2, abs=1e-4)
    assert long.surface.discount_at(1.1) == pytest.approx(exp(-0.044))


@pytest.mark.parametrize(
    "keys",
    [
        {"market": {"pair": "EURUSD"}},
        {"market": {"cash_dividends": [{"ex": "3m", "amount": 1}, {"ex": 1.05, "amount": 2}]}},
        {"clock": {"events": [{"date": "2027-07-06", "weight": 9}]}},
    ],
)
def test_the_market_there_is_that_of_a_model_with_longer_quotes(keys):
    model(horizon="15m", **keys).save("extended.npz")
    quoted = model(("6m", "1y", "15m"), **keys)
    calls = [Trade(strike=1, maturity=time) for time in ("2027-07-01", "2027-07-09", "15m")]
    for ours, theirs in zip(price("extended.npz", calls), price(quoted, calls), strict=True):
        assert ours.price == pytest.approx(theirs.price, rel=2e-6)
    trades = [Trade(product="knock_out", strike=100, lower=90, maturity="14m")]
    [pde], [mc] = (price("extended.npz", trades, method=m, accuracy=3e-3) for m in ("pde", "mc"))
    assert mc.price == pytest.approx(pde.price, abs=mc.error_estimate + pde.error_estimate)


def test_the_clock_runs_on_with_its_weights():
    surface = model(horizon="15m", clock={"events": [{"date": "2027-07-06", "weight": 9}]}).surface
    # Thursday 10 June is quoted. The others are a Thursday, a Saturday and the event.
    rates = surface.clock_rate([(day - 0.5) / 365 for day in (358, 379, 381, 384)])
    assert rates / rates[0] == pytest.approx([1, 1, 0.1, 9], rel=1e-3)


def test_vegas_are_those_of_a_recalibration():
    keys = {"horizon": "18m", "skew": 0.1, "heston": FLAT | {"xi": 0.3, "eta_bar": -0.4}}
    trades = [Trade(strike=105, maturity="18m")]
    up, down = (price(model(bump=b, **keys), trades)[0].price for b in (0.005, -0.005))
    vegas = book_vegas(model(**keys), trades).book
    assert vegas.total == pytest.approx(up - down, rel=0.02)


def test_a_swap_there_is_warned_of_dividends():
    swap = Trade(product="variance_swap", fixings=4, maturity="13m", id="swap")
    with pytest.warns(UserWarning, match="counts its drop as a return.*: swap"):
        price(model(horizon="15m"), [swap], paths=256)
