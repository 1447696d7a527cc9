"""Tables that Python callers pass are read as their files would be."""

import copy
import csv
import json
import subprocess
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import yaml

from otlsv_cli import InputError, Trade, book_vegas, calibrate, price, quote_vegas
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.market_data import read_market_data

MARKET = {"spot": 100, "rate": 0.03, "dividend": 0.01, "valuation_date": "2030-01-01"}
VOLS = {"maturity": ["73d"] * 3, "strike": [90, 100, 110], "implied_vol": [0.215, 0.2, 0.19]}
LONG = pd.DataFrame(
    {"strike": [90, 90, 110, 110], "days": [73, 146] * 2, "iv": [0.21, 0.22, 0.19, 0.18]}
)


KINDS = {
    "pandas": pd.read_csv,
    "pandas nullable": lambda path: pd.read_csv(path).convert_dtypes(),
    "pandas on arrow": lambda path: pd.read_csv(path).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda path: pl.read_csv(path, try_parse_dates=True),
    "polars lazy": pl.scan_csv,
    "arrow": pyarrow.csv.read_csv,
    "arrays": lambda path: {name: c.to_numpy() for name, c in pd.read_csv(path).items()},
    "series": lambda path: dict(pd.read_csv(path).items()),
    "lists": lambda path: pd.read_csv(path).to_dict("list"),
    "record array": lambda path: pd.read_csv(path).to_records(index=False),
    "dicts": lambda path: pd.read_csv(path).to_dict("records"),
    "dicts of text": lambda path: list(csv.DictReader(Path(path).read_text().splitlines())),
}
every_kind = pytest.mark.parametrize("load", KINDS.values(), ids=KINDS)


def read(quotes, **market):
    return read_market_data(load_config({"quotes": quotes, "market": MARKET | market})).options()[0]


def assert_same_quotes(found, expected):
    for name in ("maturity", "strike", "is_call", "vol", "price", "bid", "ask"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    assert (found.spot, found.as_of) == (expected.spot, expected.as_of)


def write(text):
    Path("table.csv").write_text(text)
    return "table.csv"


@every_kind
def test_a_chain_is_read_as_its_file(load):
    path = write(
        "quote_date,expiry,strike,type,bid,ask,iv,spot\n"
        "2030-01-01,2030-03-15,97.125,put,2.125,2.25,0.2012345678901,100.5\n"
        "2030-01-01,2030-03-15,100,call,,3.875,,100.5\n"
        "2030-01-01,2030-06-21,100,call,5.5,5.75,0.21,100.5\n"
    )
    assert_same_quotes(read(load(path)), read(path))
    assert_same_quotes(read({"file": load(path), "vol_unit": "decimal"}), read(path))
    assert read(load(path)).line.tolist() == [1, 2, 3]


@every_kind
def test_an_fx_table_is_read_as_its_file(load):
    path = write("Tenor,ATM,25D RR,25D BF\n1M,7.125,-0.3,0.17\n1Y,7.6,-0.45,0.25\n")
    fx = {"delta": "spot", "premium_adjusted": False, "atm": "delta_neutral", "strangle": "broker"}
    expected = read({"file": path, "fx": fx})
    assert_same_quotes(read({"file": load(path), "fx": fx}), expected)
    assert_same_quotes(read({"file": pd.read_csv(path).set_index("Tenor"), "fx": fx}), expected)


@every_kind
def test_dividends_and_exotics_are_read_as_their_files(load):
    Path("d.csv").write_text("ex,amount\n2030-02-01,1.125\n2030-03-01,0.5\n")
    Path("e.csv").write_text(
        "product,maturity,lower,upper,price\none_touch,2030-03-01,,110,0.2\nno_touch,1m,90,,0.9\n"
    )

    def run(given):
        market = MARKET | {"cash_dividends": given("d.csv")}
        config = {"quotes": VOLS, "market": market, "exotics": given("e.csv")}
        data = read_market_data(load_config(config))
        assert data.options()[1].cash.amount.tolist() == [1.125, 0.5]
        return data.options()[1].cash.ex.tolist(), [(e.trade, e.price) for e in data.exotics]

    assert run(load) == run(str)


@every_kind
def test_trades_are_read_as_their_file(load, heston_file):
    path = write(
        "id,product,type,strike,maturity,upper,monitoring\n"
        "7,european,put,101.125,0.25,,\n8,knock_out,call,100,0.25,120,2\n"
    )
    found, expected = (price(heston_file(), book, accuracy=0.01) for book in (load(path), path))
    assert [(v.trade, v.price) for v in found] == [(v.trade, v.price) for v in expected]


def test_a_calibration_from_a_frame_is_that_from_its_file(eurusd, repository):
    config = yaml.safe_load((repository / "configs/eurusd_2012-08-23.yaml").read_text())
    frame = pd.read_csv(repository / "data/eurusd_2012-08-23.csv")
    before = frame.copy()
    calibrate(config | {"quotes": frame}).save("frame.npz")
    with np.load("frame.npz") as found, np.load(eurusd[0]) as expected:
        np.testing.assert_array_equal(found["sigma2"], expected["sigma2"])
        assert json.loads(str(found["settings"]))["quotes"]["file"] == "the quotes table"
    pd.testing.assert_frame_equal(frame, before)

    book, trades = (
        pd.DataFrame({"strike": [1.25], "maturity": ["1m"], "type": "call"}),
        [Trade(strike=1.25, maturity=1 / 12)],
    )
    expected = quote_vegas("frame.npz", trades)
    np.testing.assert_array_equal(quote_vegas("frame.npz", book), expected)
    np.testing.assert_array_equal(book_vegas("frame.npz", book).per_unit.by_quote, expected)


@pytest.mark.parametrize(
    "columns",
    [
        {"implied_vol": np.array(VOLS["implied_vol"], np.float32)},
        {"implied_vol": pd.array(VOLS["implied_vol"], "Float32")},
        {"implied_vol": pd.Series(VOLS["implied_vol"], dtype="float32[pyarrow]")},
        {"implied_vol": pl.Series(VOLS["implied_vol"], dtype=pl.Float32)},
        {"implied_vol": pa.array(VOLS["implied_vol"], pa.float32())},
        {"implied_vol": [Decimal("0.215"), Decimal("0.2"), Decimal("19E-2")]},
        {"strike": range(90, 111, 10)},
        {"maturity": [date(2030, 3, 15)] * 3},
        {"maturity": [20300315.0] * 3},
        {"maturity": pd.to_datetime(["2030-03-15"] * 3)},
        {"maturity": pd.to_datetime(["2030-03-15"] * 3).tz_localize("Asia/Tokyo")},
        {"maturity": np.array(["2030-03-15"] * 3, "datetime64[ns]")},
        {"maturity": pl.Series([datetime(2030, 3, 15)] * 3)},
        {"maturity": [timedelta(73)] * 3},
        {"maturity": pd.to_timedelta([73] * 3, "D")},
        {"maturity": np.array([73 * 24] * 3, "timedelta64[h]")},
        {"maturity": pd.Categorical(VOLS["maturity"])},
        {"maturity": pl.Series(VOLS["maturity"], dtype=pl.Categorical)},
        {"maturity": np.array(VOLS["maturity"], bytes)},
        {"itm": [True, False, np.True_], "tags": [["a"], [], None], "greeks": [{"vega": 1}] * 3},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_types_of_values(columns):
    assert_same_quotes(read(VOLS | columns), read(VOLS))


@pytest.mark.parametrize(
    "missing",
    [None, np.nan, pd.NA, pd.NaT, np.datetime64("NaT", "s"), Decimal("NaN"), np.ma.masked],
    ids=repr,
)
def test_missing_values_are_empty_cells(missing):
    table = {name: [*column, missing] for name, column in VOLS.items()}
    table["implied_vol"][0] = missing
    np.testing.assert_array_equal(read(table).vol, [np.nan, 0.2, 0.19])


def test_a_float_is_exact_and_never_ambiguous():
    table = {"maturity": ["1y"] * 2, "strike": [1.234, 1.257], "type": ["call"] * 2}
    quotes = read(table | {"price": [Decimal("1.001"), 0.1 + 0.2]}, spot=1.25)
    assert (quotes.strike.tolist(), quotes.price.tolist()) == ([1.234, 1.257], [1.001, 0.1 + 0.2])
    with pytest.raises(InputError, match=r"may group thousands.*The table then goes under `file"):
        read(table | {"strike": ["1.234", "1.257"], "price": [1, 2]})


def test_times_of_day_keep_their_zones():
    taken = pd.Timestamp("2030-01-01 15:00:00.000000001", tz="UTC")
    expiry = datetime(2030, 1, 2, 16, tzinfo=ZoneInfo("America/New_York"))
    quotes = read(VOLS | {"quote_date": [taken] * 3, "maturity": [expiry] * 3})
    assert quotes.maturity * 365 * 24 == pytest.approx([30] * 3)


def test_a_month_is_not_taken_for_its_first_day():
    with pytest.raises(InputError, match="names a month"):
        read(VOLS | {"maturity": np.array(["2030-03"] * 3, "datetime64[M]")})
    assert read(VOLS | {"maturity": np.array([6] * 3, "timedelta64[M]")}).maturity[0] == 0.5


@pytest.mark.parametrize(
    "frame",
    [
        LONG.set_axis([7, 3, 3, 20]),
        LONG.set_axis(list("abcd")),
        LONG.set_index("strike"),
        LONG.set_index("strike", drop=False),
        LONG.set_index(["days", "strike"]),
        LONG.set_index("days", append=True),
        LONG.pivot(index="strike", columns="days", values="iv"),
        LONG.pivot(index="days", columns="strike", values="iv"),
        LONG.pivot_table(index="strike", columns="days"),
        pd.DataFrame([[0.21, 0.22], [0.19, 0.18]], [90, 110], ["73d", "146d"]),
        pd.DataFrame([[0.21, 0.19], [0.22, 0.18]], ["73d", "146d"], [90.0, 110.0]),
        pd.DataFrame(
            [[0.21, 0.22], [0.19, 0.18]],
            range(90, 111, 20),
            pd.to_datetime(["2030-03-15", "2030-05-27"]),
        ),
    ],
    ids=range(12),
)
def test_a_pandas_index_is_read_unless_it_only_numbers_the_rows(frame):
    quotes = read(frame)
    found = sorted(zip(quotes.strike, (365 * quotes.maturity).round(), quotes.vol, strict=True))
    assert found == list(LONG.itertuples(index=False))


def test_headings_of_two_levels_and_repeated_ones():
    rows = [[11.0, 11.5, 1.0, 1.5], [4.0, 4.5, 4.1, 4.6], [1.1, 1.6, 11.1, 11.6]]
    index = pd.MultiIndex.from_product([["3m"], [90, 100, 110]], names=["expiry", "strike"])
    sides = pd.MultiIndex.from_product([["call", "put"], ["bid", "ask"]])
    for columns in (sides, sides.swaplevel(), sides.droplevel()):
        quotes = read(pd.DataFrame(rows, index, columns))
        assert quotes.bid[quotes.is_call].tolist() == [11, 4, 1.1]
        assert quotes.ask[~quotes.is_call].tolist() == [1.5, 4.6, 11.6]


@pytest.mark.parametrize("load", [pd.read_csv, pl.read_csv, pyarrow.csv.read_csv])
def test_headings_that_a_library_has_renamed_are_still_two_halves(load):
    path = write("expiry,bid,ask,strike,bid,ask\n3m,11,12,90,1,2\n3m,4,5,100,4,5\n")
    assert_same_quotes(read(load(path)), read(path))


def test_dicts_may_be_nested_and_leave_out_keys():
    terms = {"expiry": "3m", "strike": 100}
    records = [
        terms | {"type": "call", "quote": {"bid": 4.0, "ask": 4.5}},
        terms | {"type": "put", "quote": {"ask": 3.5}, "note": "no bid"},
    ]
    for table in (records, pl.DataFrame(records), pa.Table.from_pylist(records)):
        np.testing.assert_array_equal([read(table).bid, read(table).ask], [[4, np.nan], [4.5, 3.5]])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_lists_are_schedules_and_booleans_are_words(kind, heston_file):
    book = {
        "product": ["asian", "asian", "knock_in"],
        "type": ["call"] * 3,
        "strike": [100] * 3,
        "maturity": [1.0] * 3,
        "dates": [[0.5, 1.0], [1.0], None],
        "lower": [None, None, 90.0],
        "knocked": [None, None, True],
    }
    values = price(heston_file(), kind(book), paths=1024, accuracy=0.01)
    assert [value.trade.dates for value in values] == [(0.5, 1.0), (1.0,), None]
    assert values[2].trade.knocked == "yes"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (VOLS | {"strike": [90, "x", 110]}, r"quotes table, row 2 \(index 1\), column strike: 'x'"),
        (LONG.assign(iv=[0.2, 0.2, 0.2, np.inf])[2:], r"row 2 \(index 3\), column iv: 'inf' is n"),
        (VOLS | {"strike": [90, True, 110]}, "'True' is not a number"),
        (VOLS | {"strike": [90, [100], 110]}, "'100;' is not a number"),
        (VOLS | {"strike": [90, 100]}, "differ in length .maturity has 3, strike has 2"),
        (VOLS | {"vol_unit": "percent"}, "no array under vol_unit"),
        (dict(LONG.items()) | {"iv": LONG.iv[::-1]}, "different indexes"),
        (pd.concat([LONG, LONG[["iv"]] * 2, LONG[["iv"]]], axis=1), "iv appears twice"),
        (LONG[:0], "the quotes table: it has no data"),
        (pd.DataFrame(), "has no data"),
        ([], "has no data"),
        (LONG.set_index(["days", "strike"]).iv, "a Series is not a table"),
        (pd.DataFrame([[0.2, 0.2]], [0.5], [1.0, 1.1]), "the name of the index"),
        ({"strike": range(500_001)}, "limit of 500,000 rows"),
        ({"fil": "q.csv", "sheet": ["a"]}, "quotes.fil: unknown key. Did you mean file"),
        ({"file": LONG, "sheets": ["a"]}, "quotes.sheets: unknown key"),
    ],
    ids=range(16),
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_column_may_be_named_as_a_key_of_the_section():
    assert len(read(VOLS | {"file": ["a.csv"] * 3, "type": ["call"] * 3})) == 3


def test_bad_trades_name_their_row(heston_file):
    book = [{"type": "call", "strike": strike, "maturity": "6m"} for strike in (100, "cheap")]
    with pytest.raises(InputError, match=r"the trades table, row 2 \(index 1\): strike: 'cheap'"):
        price(heston_file(), iter(book))
    with pytest.raises(InputError, match="a list of Trade objects, a table, or the path"):
        price(heston_file(), [Trade(strike=100, maturity=0.5), book[0]])
    assert price(heston_file(), []) == []


def test_a_misspelt_key_in_a_list_of_exotics_is_refused():
    touch = {"product": "no_touch", "maturity": "1m", "lower": 90, "uper": 110, "price": 0.5}
    with pytest.raises(InputError, match="Did you mean upper"):
        load_config({"quotes": VOLS, "exotics": [touch]})


def test_a_list_of_dividends_may_have_the_headings_and_types_of_a_table():
    for dividend in (
        {"Ex Date": pd.Timestamp("2030-02-01"), "Amount": 1},
        {"ex": np.datetime64("2030-02-01", "ns"), "amount": Decimal(1)},
    ):
        market = MARKET | {"cash_dividends": [dividend]}
        data = read_market_data(load_config({"quotes": VOLS, "market": market}))
        assert data.options()[1].cash.ex.tolist() == [31 / 365]


def test_the_callers_config_is_not_changed():
    market = {"cash_dividends": {"ex": ["1m"], "amount": [1]}}
    config = {"quotes": {"file": VOLS}, "market": market}
    before = copy.deepcopy(config)
    load_config(config)
    assert config == before


def test_no_data_frame_library_is_imported(repository):
    script = (
        "import sys, otlsv_cli.api.price\n"
        "from otlsv_cli.io.config.load import load_config\n"
        f"load_config({{'quotes': {VOLS}}})\n"
        "assert not {'pandas', 'polars', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=repository)
