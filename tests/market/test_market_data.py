"""Bumping or rolling market data is the same as editing the input and reading it again."""

from datetime import date

import numpy as np
import openpyxl
import pytest

import otlsv_cli
from otlsv_cli.calibration.market.calibrate import calibrate
from otlsv_cli.calibration.market.job import Settings
from otlsv_cli.cleaning.prepare import as_vols, prepare_quotes
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.market_data import read_market_data
from otlsv_cli.market import black

TODAY, LATER = date(2026, 6, 17), date(2026, 6, 29)
FX = {
    "delta": "spot",
    "forward_delta_after": "1y",
    "premium_adjusted": True,
    "atm": "delta_neutral",
    "strangle": "broker",
}
CURVE = {"tenors": [0.2, 1.5], "values": [0.03, 0.04]}
MARKET = {"spot": 100.0, "rate": CURVE, "dividend": 0.01, "valuation_date": TODAY}
PAIR = MARKET | {"pair": "USDJPY"}
EXPIRIES = ["2026-06-26", "2026-09-18", "1y"]


def read(rows, market, **keys):
    options = {"file": rows, "vol_unit": "decimal", **keys.pop("options", {})}
    return read_market_data(load_config({"quotes": options, "market": market, **keys}))


def read_fx(rows, market=PAIR, fx=(), **options):
    return read(rows, market, options={"fx": FX | dict(fx), **options})


def smiles(**more):
    tenors = {"1W": 0.09, "2026-06-26": 0.092, "3M": 0.1, "1Y": 0.11, "2Y": 0.12}
    return [{"tenor": t, "atm": v, "25RR": -0.01, "25BF": 0.003, **more} for t, v in tenors.items()]


def vols(**more):
    return [
        {"maturity": expiry, "strike": strike, "implied_vol": 0.3 - strike / 1000, **more}
        for expiry in EXPIRIES
        for strike in (96.0, 100.0, 104.0)
    ]


def added(rows, columns, shift, **where):
    chosen = [all(row[key] == value for key, value in where.items()) for row in rows]
    return [
        row | {column: row[column] + shift * is_chosen for column in columns}
        for row, is_chosen in zip(rows, chosen, strict=True)
    ]


def seen_by_the_solver(data):
    prepared = prepare_quotes(*data.options())
    targets, market = prepared.targets, prepared.market
    times = np.linspace(0.01, targets.maturity.max(), 23)
    return {
        "targets": np.array([targets.maturity, targets.k, targets.vol, targets.low, targets.high]),
        "curves": np.array([market.forward(times), market.discount(times)]),
        "cash": np.array([market.cash.ex, market.cash.amount]),
        "strangles": np.array([(*s.k, s.price) for s in prepared.quotes.strangles]),
        "exotics": np.array([(e.trade.maturity, e.price) for e in data.exotics]),
    }


def assert_same(data, edited):
    assert data.as_of == edited.as_of
    ours, theirs = seen_by_the_solver(data), seen_by_the_solver(edited)
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, rtol=1e-9, atol=1e-9, err_msg=name)


MARKET_EDITS = [
    ({"spot": 0.02}, {"spot": 102.0}),
    ({"rate": 0.01}, {"rate": CURVE | {"values": [0.04, 0.05]}}),
    ({"dividend": -0.02}, {"dividend": -0.01}),
]


@pytest.mark.parametrize("market", [MARKET, PAIR], ids=["no pair", "pair"])
@pytest.mark.parametrize(("bump", "edit"), MARKET_EDITS)
def test_moving_the_configs_market(market, bump, edit):
    assert_same(read_fx(smiles(), market).bumped(**bump), read_fx(smiles(), market | edit))
    assert_same(read(vols(), market).bumped(**bump), read(vols(), market | edit))


@pytest.mark.parametrize(
    ("bump", "edit"),
    [({"spot": 0.02}, (102, 0.03, 0)), ({"rate": 0.01, "dividend": 0.02}, (100, 0.04, 0.02))],
)
def test_moving_and_rolling_a_market_that_the_table_gives(bump, edit):
    def both(spot, rate, dividend, day=TODAY):
        market = {"pair": "USDJPY", "valuation_date": day}
        own = {"spot": spot, "domestic rate cc": rate, "foreign rate cc": dividend}
        by_strike = vols(spot=spot, rate=rate, dividend_yield=dividend)
        return (
            read_fx(smiles(**own), market, rate_unit="decimal"),
            read(by_strike, market, options={"rate_unit": "decimal"}),
        )

    for data, edited, later in zip(
        both(100, 0.03, 0), both(*edit), both(*edit, LATER), strict=True
    ):
        assert_same(data.bumped(**bump), edited)
        assert_same(data.bumped(**bump).rolled(LATER), later)


@pytest.mark.parametrize(
    ("bump", "column", "where"),
    [
        ({}, "atm", {}),
        ({"expiry": "3M"}, "atm", {"tenor": "3M"}),
        ({"expiry": "12m", "quote": "ATM"}, "atm", {"tenor": "1Y"}),
        ({"expiry": "2Y", "quote": "25RR"}, "25RR", {"tenor": "2Y"}),
        ({"quote": "25bf"}, "25BF", {}),
    ],
)
def test_bumping_the_quotes_of_an_fx_smile(bump, column, where):
    data = read_fx(smiles())
    assert_same(data.bumped(vol=0.002, **bump), read_fx(added(smiles(), [column], 0.002, **where)))
    assert_same(data, read_fx(smiles()))


def test_all_vols_of_a_smile_of_calls_and_puts_move_with_their_bids_and_asks():
    rows = [{"tenor": "3M", "25P": 0.11, "ATM bid": 0.09, "ATM ask": 0.11, "25C": 0.105}]
    edited = added(rows, list(rows[0])[1:], 0.01)
    data, edited = (read_fx(table, bid_ask_vols="interval") for table in (rows, edited))
    assert_same(data.bumped(vol=0.01), edited)


@pytest.mark.parametrize("expiry", [None, *EXPIRIES])
def test_bumping_vols_by_strike(expiry):
    rows = [row | {"bid_vol": 0.19, "ask_vol": 0.21} for row in vols()]
    where = {"maturity": expiry} if expiry else {}
    edited = added(rows, ["implied_vol", "bid_vol", "ask_vol"], 0.01, **where)
    data, edited = (read(t, MARKET, options={"bid_ask_vols": "interval"}) for t in (rows, edited))
    assert_same(data.bumped(vol=0.01, expiry=expiry), edited)


def test_sticky_delta_moves_the_strikes_with_the_spot():
    edited = [row | {"strike": 1.02 * row["strike"]} for row in vols()]
    bumped = read(vols(), MARKET).bumped(spot=0.02, sticky="delta")
    assert_same(bumped, read(edited, MARKET | {"spot": 102.0}))


def test_sticky_strike_keeps_the_options_of_an_fx_smile():
    data = read_fx(smiles(), fx={"strangle": "smile"})
    options, _ = data.options()
    tenors = np.repeat([row["tenor"] for row in smiles()], 3)
    edited = {"maturity": tenors, "strike": options.strike, "implied_vol": options.vol}
    assert_same(data.bumped(spot=0.01, sticky="strike"), read(edited, PAIR | {"spot": 101.0}))


@pytest.mark.parametrize("market", [MARKET, PAIR], ids=["no pair", "pair"])
@pytest.mark.parametrize("hours", [{}, {"time_of_day": "08:00 UTC", "expiry_time": "10:00 ET"}])
@pytest.mark.parametrize("day", [TODAY, date(2026, 6, 18), LATER, date(2026, 11, 30)])
def test_rolling_is_changing_the_valuation_date(market, hours, day):
    later = market | {"valuation_date": day}
    assert_same(read_fx(smiles(), market, **hours).rolled(day), read_fx(smiles(), later, **hours))
    data, edited = (read(vols(), dated, options=hours) for dated in (market, later))
    assert_same(data.rolled(day), edited)


def test_a_roll_keeps_tenors_and_dates_and_leaves_out_what_has_expired():
    rolled = read_fx(smiles()).rolled(LATER).quotes
    assert [(smile.tenor, str(smile.expiry)) for smile in rolled.smiles[:2]] == [
        ("1W", "2026-07-06"),
        ("3M", "2026-09-29"),
    ]
    assert set(read(vols(), MARKET).rolled(LATER).quotes.maturity) == {81 / 365, 1.0}


def test_the_sheets_of_a_workbook_move_together(tmp_path):
    def read_sheets(spot, day, *more):
        book = openpyxl.Workbook()
        for rows in (smiles(spot=spot)[:3], smiles(spot=spot)[3:], *more):
            sheet = book.create_sheet(f"part {len(book.sheetnames)}")
            for cells in (rows[0].keys(), *(row.values() for row in rows)):
                sheet.append(list(cells))
        book.save(tmp_path / "fx.xlsx")
        market = PAIR | {"spot": None, "valuation_date": day}
        return read_fx(tmp_path / "fx.xlsx", market, {"strangle": "smile"}, sheet="part *")

    data = read_sheets(100, TODAY)
    assert_same(data, read_fx(smiles(), fx={"strangle": "smile"}))
    assert_same(data.bumped(spot=0.01).rolled(LATER), read_sheets(101, LATER))
    by_strike = [{"maturity": "6M", "strike": 100, "type": "call", "implied_vol": 0.105}]
    mixed = read_sheets(100, TODAY, by_strike).rolled(LATER)
    assert len(mixed.quotes) == 13
    assert mixed.quotes.maturity == pytest.approx(
        read_sheets(100, LATER, by_strike).quotes.maturity
    )


def test_a_roll_passes_ex_dates():
    paid = [{"ex": ex, "amount": 0.5} for ex in ("2026-06-29", "2026-09-18", "6m")]
    market = MARKET | {"cash_dividends": paid}
    rolled = read(vols(), market).rolled(LATER)
    assert len(rolled.dividends) == 2
    assert_same(rolled, read(vols(), market | {"valuation_date": LATER}))


def test_quoted_exotics_roll_with_the_vanillas():
    touch = {"product": "one_touch", "upper": 110, "price": 0.3}
    touches = [touch | {"maturity": time} for time in ("2026-06-26", "2026-09-18", "6m", 0.4)]
    touches[1]["monitoring"] = 4
    rolled = read(vols(), PAIR, exotics=touches).rolled(LATER)
    assert_same(rolled, read(vols(), PAIR | {"valuation_date": LATER}, exotics=touches[1:]))
    for more in ({"window_start": "2026-08-03"}, {"monitoring": "weekly"}):
        with pytest.raises(InputError, match=r"exotics\[0\]: .* cannot be rolled"):
            read(vols(), PAIR, exotics=[touches[2] | more]).rolled(LATER)


def chain():
    """Return bids and asks at a spot of 100, a rate of 3% and a yield of 1%."""
    rows = []
    for expiry, days in (("2026-09-18", 93), ("2027-06-18", 366)):
        years, strikes = days / 365, np.arange(85.0, 120, 5)
        k = np.log(strikes / 100) - 0.02 * years
        for kind in ("call", "put"):
            unit = black.otm_price(k, years, 0.2 - k / 10) + black.intrinsic(k, kind == "call")
            prices = 100 * np.exp(-0.01 * years) * unit
            rows += [
                {
                    "maturity": expiry,
                    "strike": strike,
                    "type": kind,
                    "bid": p - 0.02,
                    "ask": p + 0.02,
                }
                for strike, p in zip(strikes, prices, strict=True)
            ]
    return rows


def restated(data):
    return as_vols(data, prepare_quotes(*data.options()))


@pytest.mark.parametrize("more", [{}, {"pair": "USDJPY"}, {"pair": "USDJPY", "rate": 0.03}])
def test_a_chain_restated_as_vols_is_the_same_market(more):
    data = read(chain(), {"valuation_date": TODAY, **more})
    assert_same(restated(data), data)


def test_a_restated_chain_moves_as_a_file_of_its_vols_does():
    data = restated(read(chain(), {"valuation_date": TODAY}))
    quotes = data.quotes
    table = {"maturity": list(map(str, quotes.expiry)), "strike": quotes.strike}
    table |= {"implied_vol": quotes.vol, "bid_vol": quotes.bid_vol, "ask_vol": quotes.ask_vol}
    given = data.given
    assert given.rate.zero_rate(1.0) == pytest.approx(0.03, abs=1e-5)
    market = {
        "valuation_date": LATER,
        "spot": 1.02 * given.spot,
        "rate": {"tenors": given.rate.tenors, "values": given.rate.rates + 0.01},
        "dividend": {"tenors": given.dividend.tenors, "values": given.dividend.rates},
    }
    edited = read(table, market, options={"bid_ask_vols": "interval"})
    assert_same(data.bumped(spot=0.02, rate=0.01).rolled(LATER), edited)


def test_what_cannot_be_moved_exactly_is_refused():
    prices, no_rates = read(chain(), MARKET), read(vols(), {"spot": 100, "valuation_date": TODAY})
    forwards = read(vols(forward=101), {"spot": 100, "rate": 0.03, "valuation_date": TODAY})
    for data in (prices, no_rates, forwards):
        for bump in ({"spot": 0.01}, {"rate": 0.01}):
            with pytest.raises(InputError, match="Restate the quotes"):
                data.bumped(**bump)
            restated(data).bumped(**bump)
        with pytest.raises(InputError, match="Restate the quotes"):
            data.rolled(LATER)
    with pytest.raises(InputError, match="it quotes prices"):
        prices.bumped(vol=0.01)
    with pytest.raises(InputError, match="broker strangles"):
        read_fx(smiles()).bumped(spot=0.01, sticky="strike")


@pytest.mark.parametrize(
    ("is_fx", "bump", "message"),
    [
        (True, {"vol": 0.01, "expiry": "6M"}, "no quote expires at 6M"),
        (True, {"vol": 0.01, "quote": "10RR"}, "no 10RR quote"),
        (True, {"vol": -0.095}, r"row 1.*, 1W: ATM would be a vol of -0.50%"),
        (False, {"vol": 0.01, "quote": "ATM"}, "its quotes are by strike"),
        (False, {"vol": 0.01, "expiry": "soon"}, "expiry: 'soon' is not a maturity"),
        (False, {"vol": -0.25}, "would leave a vol of"),
        (False, {"rate": 0.01, "expiry": "1y"}, "apply only to a bump of vols"),
        (False, {"spot": -1}, "leave the spot above 0"),
        (False, {"spot": 0.01, "sticky": "moneyness"}, "Write strike or delta"),
    ],
)
def test_bad_bumps(is_fx, bump, message):
    with pytest.raises(InputError, match=message):
        (read_fx(smiles()) if is_fx else read(vols(), MARKET)).bumped(**bump)


def test_bad_rolls():
    with pytest.raises(InputError, match="before the valuation date"):
        read_fx(smiles()).rolled(date(2026, 6, 16))
    with pytest.raises(InputError, match="every quote has expired"):
        read(vols()[:3], MARKET).rolled(LATER)
    with pytest.raises(InputError, match="needs a valuation date"):
        read(vols()[6:], {"spot": 100, "rate": 0, "dividend": 0}).rolled(LATER)
    with pytest.raises(InputError, match="2026-06-26: on 2026-06-19 it has the expiry of 1W"):
        read_fx(smiles()).rolled(date(2026, 6, 19))


def test_a_calibration_of_moved_data_is_that_of_the_edited_input():
    rows = smiles()[2:4]
    data = read_fx(rows).bumped(spot=0.01, vol=0.002, quote="25RR", expiry="1Y").rolled(LATER)
    edited = {
        "quotes": {
            "file": added(rows, ["25RR"], 0.002, tenor="1Y"),
            "fx": FX,
            "vol_unit": "decimal",
        },
        "market": PAIR | {"spot": 101, "valuation_date": LATER},
    }
    trade = [otlsv_cli.Trade(product="no_touch", maturity=0.75, lower=92, upper=110)]
    [ours] = otlsv_cli.price(calibrate(data, Settings()).surface, trade)
    [theirs] = otlsv_cli.price(otlsv_cli.calibrate(edited), trade)
    assert ours.price == pytest.approx(theirs.price, abs=1e-7)
