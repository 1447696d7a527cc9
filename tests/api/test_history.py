"""Trades that have begun, against states that are worked out here from the same fixings."""

import math
import warnings
from datetime import date, timedelta

import numpy as np
import pytest

import otlsv_cli as otlsv
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.products.schedules import BusinessDays

TODAY, BEGAN, RATE = date(2027, 6, 16), date(2027, 1, 12), 0.03
DAYS = [day for n in range(200) if (day := BEGAN + timedelta(n)).weekday() < 5]
CLOSES = {day: round(100 + 8 * math.sin(n / 11), 3) for n, day in enumerate(DAYS)}
HISTORY = [{"date": d, "value": s, "high": s + 1, "low": s - 1} for d, s in CLOSES.items()]
MONTHLY = [date(2027, *day) for day in ((2, 12), (3, 12), (4, 12), (5, 12), (6, 14))]
FIXED = np.array([CLOSES[day] for day in MONTHLY])
TO_COME = "2027-07-12;2027-08-12;2027-09-13"
LIFE = {"trade_date": BEGAN, "maturity": "2027-09-13"}
CALL = {"type": "call", "strike": 100}
RETURNS = FIXED / [CLOSES[BEGAN], *FIXED[:-1]]
SWAP_STATE = {
    "accrued": (np.log(RETURNS) ** 2).sum(),
    "last_fixing": FIXED[-1],
    "elapsed": (TODAY - BEGAN).days / 365,
}


@pytest.fixture(scope="module", params=[{}, {"clock": {"weekend": 0.2}}], ids=["plain", "clock"])
def model(request):
    quotes = [
        {"maturity": t, "strike": k, "implied_vol": 0.2} for t in (0.1, 0.5) for k in (90, 100, 110)
    ]
    market = {"spot": CLOSES[TODAY], "rate": RATE, "dividend": 0.0, "valuation_date": str(TODAY)}
    heston = {"v0": 0.04, "kappa": 1.0, "theta": 0.04, "xi": 0.2, "eta_bar": 0.0}
    return otlsv.calibrate({"quotes": quotes, "market": market, "heston": heston} | request.param)


def value(model, row, history=HISTORY, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return otlsv.price(model, [row], history=history, paths=2048, **options)[0]


@pytest.mark.parametrize(
    ("terms", "state"),
    [
        ({"product": "asian", **CALL}, {"past_fixings": 5, "past_average": FIXED.mean()}),
        ({"product": "lookback", **CALL}, {"past_extreme": FIXED.max()}),
        (
            {"product": "tarf", **CALL, "target": 25, "gearing": 2},
            {"accrued": np.maximum(FIXED - 100, 0).sum()},
        ),
        (
            {"product": "cliquet", "local_floor": 0.0},
            {"accrued": np.maximum(RETURNS - 1, 0).sum(), "last_fixing": FIXED[-1]},
        ),
        ({"product": "volatility_swap"}, SWAP_STATE),
        (
            {"product": "autocall", "strike": 100, "trigger": 109, "coupon": 0.01, "protection": 90}
            | {"coupon_barrier": 106.9, "memory": "yes"},
            {"past_fixings": 5, "missed_coupons": int(np.argmax(FIXED[::-1] >= 106.9))},
        ),
        (
            {
                "product": "autocall",
                "strike": 100,
                "trigger": 109,
                "coupon": 0.01,
                "protection": 90,
            },
            {"past_fixings": 5},
        ),
    ],
)
def test_a_history_gives_the_price_of_the_state_worked_out_by_hand(model, terms, state):
    row = terms | LIFE | {"fixings": "monthly"}
    by_hand = terms | state | {"maturity": LIFE["maturity"], "dates": TO_COME}
    found, expected = value(model, row), value(model, by_hand, None, method="mc")
    assert (found.status, found.price) == ("live", pytest.approx(expected.price, rel=1e-9))
    assert value(model, row | state).price == found.price
    assert value(model, row | state, None, method="mc").price == pytest.approx(found.price)
    name = list(state)[-1]
    with pytest.raises(otlsv.InputError, match=f"{name}: the row says"):
        value(model, row | state | {name: state[name] + 1})
    with pytest.raises(otlsv.InputError, match="Give --history"):
        value(model, row, None)
    with pytest.raises(otlsv.InputError, match="no fixing on 2027-04-12"):
        value(model, row, [each for each in HISTORY if each["date"] != MONTHLY[2]])


def test_greeks_and_vegas_are_those_of_the_stated_trade(model):
    terms = {"product": "tarf", **CALL, "target": 25, "gearing": 2, "maturity": LIFE["maturity"]}
    state = {"accrued": np.maximum(FIXED - 100, 0).sum(), "dates": TO_COME}
    rows = [terms | LIFE | {"fixings": "monthly"}, terms | state]
    rows.append({"product": "european", **CALL, "maturity": MONTHLY[0]})
    found, expected, expired = otlsv.price(model, rows, history=HISTORY, paths=4096, greeks=True)
    assert (found.delta, found.theta) == pytest.approx((expected.delta, expected.theta))
    vegas = otlsv.quote_vegas(model, rows, history=HISTORY, paths=4096)
    assert vegas[0] == pytest.approx(vegas[1])
    assert (expired.status, expired.price, expired.delta, vegas[2].any()) == (
        "expired",
        0,
        0,
        False,
    )
    assert expired.paid == ((MONTHLY[0], pytest.approx(FIXED[0] - 100)),)


def test_a_redeemed_trade_needs_no_later_fixing(model):
    row = {"product": "tarf", **CALL, "target": 1, "gearing": 2, "fixings": "monthly", **LIFE}
    found = value(model, row, HISTORY[:30])
    assert (found.status, found.price, found.paid) == ("redeemed", 0, ((MONTHLY[0], 1.0),))


def test_a_lag_delays_past_and_future_payments(model):
    row = {"product": "tarf", "type": "call", "strike": 50, "target": 1000, "gearing": 1, **LIFE}
    prompt, late = (value(model, row | {"fixings": "monthly", "payment_lag": n}) for n in (0, 5))
    unpaid = (FIXED[-1] - 50) * math.exp(-RATE * 5 / 365)
    assert late.price == pytest.approx(prompt.price * math.exp(-RATE * 7 / 365) + unpaid)
    assert [day for day, _ in late.paid] == [day + timedelta(7) for day in MONTHLY[:-1]]


def test_a_high_touches_a_barrier_that_no_close_does(model):
    row = {"product": "one_touch", "upper": 108.5, **LIFE}
    found = value(model, row)
    assert (found.status, found.price) == ("knocked_out", pytest.approx(math.exp(-RATE * 89 / 365)))
    first = next(day for day, close in CLOSES.items() if close + 1 >= 108.5)
    assert value(model, row | {"pay": "hit"}).paid == ((first, 1.0),)
    with pytest.raises(otlsv.InputError, match="knocked: the row says no"):
        value(model, row | {"knocked": "no"})
    with pytest.raises(otlsv.InputError, match="Give --history"):
        value(model, row, None)
    closes = {"date": list(CLOSES), "value": list(CLOSES.values())}
    with pytest.warns(UserWarning, match="closes alone"):
        (found,) = otlsv.price(model, [row], history=closes)
    assert found.price == value(model, row | {"knocked": "no"}, None).price


@pytest.mark.parametrize(
    ("terms", "rest"),
    [
        ({"product": "knock_in", "upper": 108.5}, {}),
        ({"product": "knock_out", "upper": 120, "window_end": "2027-03-01"}, {}),
        (
            {"product": "knock_out", "upper": 108.5, "monitoring": "monthly"},
            {"product": "knock_out", "upper": 108.5, "dates": TO_COME},
        ),
        ({"product": "bermudan", "fixings": "monthly"}, {"product": "bermudan", "dates": TO_COME}),
    ],
)
def test_what_is_left_of_an_option_is_priced(model, terms, rest):
    expected = value(model, CALL | {"maturity": LIFE["maturity"]} | rest, None, accuracy=0.01)
    found = value(model, terms | CALL | LIFE, accuracy=0.01)
    assert (found.status, found.price) == ("live", expected.price)


def test_a_foreign_payout_that_is_due_moves_with_the_spot(model):
    row = {"product": "one_touch", "upper": 108.5, "payout_currency": "foreign", **LIFE}
    found = value(model, row, greeks=True)
    assert (found.price, found.delta) == pytest.approx((CLOSES[TODAY], 1.0))


def test_a_history_that_cannot_apply_draws_a_warning(model):
    with pytest.warns(UserWarning, match="no trade_date"):
        otlsv.price(model, [{"product": "no_touch", "upper": 90, "maturity": 0.1}], history=HISTORY)


def test_a_history_in_other_units_draws_a_warning(model):
    with pytest.warns(UserWarning, match="same units"):
        otlsv.price(model, [CALL | {"maturity": BEGAN}], history=[{"date": BEGAN, "value": 1.0}])


def test_a_fixed_trade_is_worth_its_discounted_payoff(model):
    row = {"product": "asian", **CALL, **LIFE, "dates": ";".join(map(str, MONTHLY[:2]))}
    found = value(model, row | {"strike": 50})
    expected = (FIXED[:2].mean() - 50) * math.exp(-RATE * 89 / 365)
    assert (found.status, found.price) == ("live", pytest.approx(expected))


def test_a_kiko_knocks_in_or_out(model):
    row = {"product": "kiko", **CALL, **LIFE}
    out = value(model, row | {"knock_in": 80, "knock_out": 108.5})
    assert (out.status, out.price) == ("knocked_out", 0)
    rest = {"product": "knock_out", **CALL, "upper": 120, "maturity": LIFE["maturity"]}
    found = value(model, row | {"knock_in": 93, "knock_out": 120}, accuracy=0.01)
    assert (found.status, found.price) == ("live", value(model, rest, accuracy=0.01).price)


def test_guaranteed_fixings_outlive_a_knock_out(model):
    row = {"product": "accumulator", **CALL, "knock_out": 103, "fixings": "monthly", **LIFE}
    found = value(model, row | {"guaranteed": 6})
    forward = CLOSES[TODAY] - 100 * math.exp(-RATE * 26 / 365)
    assert (found.status, found.price) == (
        "knocked_out",
        pytest.approx(forward, abs=found.error_estimate),
    )
    assert [amount for _, amount in found.paid] == pytest.approx(FIXED - 100)
    assert value(model, row).price == 0


@pytest.mark.parametrize(("end", "share"), [(TODAY, 1), (MONTHLY[-1], 0)])
def test_a_swap_is_worth_its_mark_until_the_day_after_it_expires(model, end, share):
    row = {"product": "volatility_swap", "strike": 0.1, "vega_notional": 10, "annualisation": 252}
    found = value(model, row | {"trade_date": BEGAN, "maturity": end, "fixings": "daily"})
    returns = np.diff(np.log([close for day, close in CLOSES.items() if day <= end]))
    vol = math.sqrt(252 * np.mean(returns**2))
    assert (found.status, found.price) == ("expired", pytest.approx(vol))
    assert found.value == pytest.approx(share * 1000 * (vol - 0.1))


def test_a_forward_start_takes_its_strike_from_the_history(model):
    trade = otlsv.Trade(product="forward_start", strike=1.0, start=MONTHLY[3], maturity="3m")
    found, plain = value(model, trade), value(model, otlsv.Trade(strike=FIXED[3], maturity="3m"))
    assert found.price == pytest.approx(plain.price, abs=found.error_estimate + 1e-3)


def test_an_option_that_expires_today_is_worth_its_payoff(model):
    with pytest.warns(UserWarning, match="stands in"):
        (found,) = otlsv.price(model, [otlsv.Trade(strike=80, maturity=TODAY)])
    assert (found.status, found.price) == ("expired", pytest.approx(CLOSES[TODAY] - 80))


def test_a_schedule_avoids_holidays_and_stays_in_its_month():
    calendar = BusinessDays(ValuationTime(date(2027, 1, 1)), "XNYS")
    start, end = (calendar.years(day) for day in (date(2026, 12, 31), date(2027, 6, 30)))
    days = [str(calendar.day(time))[5:] for time in calendar.schedule(12, start, end)]
    assert days == ["01-29", "02-26", "03-31", "04-30", "05-28", "06-30"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,value (%)\n2027-01-12,1", "cannot be read"),
        ("date,value\n2027-01-12,1\n2027-01-12,2", "two different fixings"),
        ("date,value,high\n2027-01-12,2,1", "line 2: value"),
        ("date,value,underlying\n2027-01-12,1,A\n2027-01-12,2,B", "names no asset"),
        ("a,b\n1,2", "no fixings"),
    ],
)
def test_a_faulty_history_is_refused(model, tmp_path, text, message):
    (path := tmp_path / "history.csv").write_text(text)
    with pytest.raises(otlsv.InputError, match=message):
        value(model, CALL | LIFE, path)
