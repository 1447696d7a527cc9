"""Quotes in JSON and Parquet."""

import json
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from otlsv_cli import InputError
from otlsv_cli.app.batch.task import find_inputs
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.text import supplied
from otlsv_cli.io.trades.trade_file import read_trades

DAY = "2030-03-15"
CALL, PUT = {"bid": 1.125, "ask": 1.5}, {"bid": 2.25, "ask": 2.5}
TERMS = {"expiry": DAY, "strike": 100}
RECORDS = [TERMS | {"type": "call"} | CALL, TERMS | {"type": "put"} | PUT]
COLUMNS = {key: [record[key] for record in RECORDS] for key in RECORDS[0]}
SIDES = {"calls": [{"strike": 100} | CALL], "puts": [{"strike": 100} | PUT]}
SHAPES = {
    "records": RECORDS,
    "envelope": {"id": 7, "type": "chain", "result": {"items": RECORDS}, "links": [{"rel": "x"}]},
    "columns": {"s": "ok"} | COLUMNS,
    "indexed columns": {key: dict(enumerate(values)) for key, values in COLUMNS.items()},
    "indexed records": dict(enumerate(RECORDS)),
    "split": {"columns": [*COLUMNS], "index": [0, 1], "data": [[*r.values()] for r in RECORDS]},
    "rows": [[*COLUMNS], *([*record.values()] for record in RECORDS)],
    "sides under an expiry": {DAY: SIDES},
    "sides as columns": {
        "expiry": DAY,
        **{side: {key: [v] for key, v in quotes[0].items()} for side, quotes in SIDES.items()},
    },
    "sides beside the share's quote": {
        "result": [
            {
                "dates": [1, 2],
                "strikes": [90, 100],
                "quote": {"bid": 99, "ask": 101},
                "options": [{"expirationDate": 1899763200} | SIDES],
            }
        ]
    },
    "sides under a strike": {"data": [TERMS | {"CE": CALL, "PE": PUT}]},
    "maps": {
        "volatility": 29,
        "callExpDateMap": {f"{DAY}:73": {"100.0": [CALL | {"deliverables": [{"units": 100}]}]}},
        "putExpDateMap": {f"{DAY}:73": {"100.0": [PUT]}},
    },
    "nested fields": [
        {"details": TERMS | {"type": kind}, "last_quote": quote, "last_trade": {"price": 9}}
        for kind, quote in (("call", CALL), ("put", PUT))
    ],
    "a screen's rows": {
        "headers": {"strike": "Strike", "c_Bid": "Bid"},
        "rows": [
            {"group": "March 15, 2030", "expiryDate": None, "strike": None},
            {"expiryDate": "Mar 15", "strike": "100.00"}
            | {f"{side}_{key}": v for side, q in (("c", CALL), ("p", PUT)) for key, v in q.items()},
        ],
    },
    "by symbol": {"quotes": {"ZET300315C00100000": CALL, "ZET300315P00100000": PUT}},
}


def read(text=None, file="q.json", **options):
    if text is not None:
        Path(file).write_text(text, encoding="utf-8")
    market = {"valuation_date": "2030-01-01"}
    return read_quotes(load_config({"quotes": {"file": file, **options}, "market": market}))


def assert_is_the_pair(quotes):
    assert quotes.maturity == pytest.approx([73 / 365] * 2)
    assert (quotes.strike.tolist(), quotes.is_call.tolist()) == ([100, 100], [True, False])
    assert (quotes.bid.tolist(), quotes.ask.tolist()) == ([1.125, 2.25], [1.5, 2.5])
    assert not quotes.warnings
    assert not (quotes.price > 0).any()
    assert not (quotes.vol > 0).any()


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_of_json(shape, indent):
    assert_is_the_pair(read(json.dumps(SHAPES[shape], indent=indent)))


def test_json_lines():
    quotes = read("\n\n".join(map(json.dumps, RECORDS)))
    assert_is_the_pair(quotes)
    assert quotes.line.tolist() == [1, 3]


@pytest.mark.parametrize("name", ["price", "current_price"])
def test_a_price_in_the_envelope_is_the_underlyings(name):
    quotes = read(json.dumps({name: 99.5, "options": RECORDS}))
    assert_is_the_pair(quotes)
    assert quotes.spot == 99.5


def test_lists_under_different_names_are_chosen_like_sheets():
    with pytest.raises(InputError, match='`sheet: "ZET"`'):
        read(json.dumps({"ZET": RECORDS, "ZOB": RECORDS[:1]}))
    assert_is_the_pair(read(sheet="ZET"))


def test_dates_as_keys_over_other_expiries_are_valuation_dates():
    assert_is_the_pair(read(json.dumps({"2029-12-31": RECORDS[:1], "2030-01-01": RECORDS})))


def test_places_are_lines_or_else_paths():
    bad = {"result": [RECORDS[0], RECORDS[1] | {"bid": "cheap"}]}
    with pytest.raises(InputError, match=r"q.json, record 2 \(result\[1\]\), field bid: 'cheap'"):
        read(json.dumps(bad))
    with pytest.raises(InputError, match=r"q.json, line 10, field bid: 'cheap'"):
        read(json.dumps(bad, indent=1))
    assert "number of its record" in read(json.dumps(RECORDS)).notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-9], r"line 1, character \d+: not valid JSON"),
        ("[" * 100_000, "over the limit of 20 levels"),
        ('{"result": []}', "has no data"),
        ('{"error": "no such token", "code": 7}', "no column named"),
        ('[{"bid": 1, "bid": 2}]', "'bid' appears twice"),
        ('{"strike": [1, 2], "bid": [1]}', "strike has 2, bid has 1"),
        ('[["strike", "bid"], [1]]', "differ in length"),
        ('[{"tenor": "6m", "strike": "\\ud800", "iv": 0.2}]', "'\\?' is not a number"),
    ],
    ids=range(8),
)
def test_bad_json(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_sparse_records_are_refused_before_they_are_filled_out():
    with pytest.raises(InputError, match="20,000,000 cells"):
        read(json.dumps([{f"field {i}": 1} for i in range(5000)]))


def test_trades_may_be_records_too():
    trade = {"id": "a", "type": "call", "strike": 100, "maturity": "1y"}
    Path("t.json").write_text(json.dumps({"trades": [trade, trade | {"id": "b", "strike": 90}]}))
    entries = read_trades(Path("t.json"), None)
    assert [entry.trade.strike for entry in entries] == [100, 90]
    assert entries[1].place == "t.json, record 2 (trades[1])"


def parquet(**columns):
    pq.write_table(pa.table(COLUMNS | columns), "q.parquet")
    return "q.parquet"


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"expiry": [date(2030, 3, 15)] * 2, "bid": pa.array(COLUMNS["bid"], pa.float32())},
        {"expiry": pa.array([datetime(2030, 3, 15)] * 2, pa.timestamp("ns"))},
        {"expiry": [datetime(2030, 3, 15, 8, tzinfo=UTC)] * 2},
        {"expiry": pa.array([timedelta(73)] * 2, pa.duration("ns"))},
        {"type": pa.array(["call", "put"]).dictionary_encode(), "none": [None, None]},
        {"type": [b"C", b"P"], "greeks": [{"delta": 0.5}, None], "tags": [["a"], []]},
    ],
)
def test_types_of_parquet(columns):
    assert_is_the_pair(read(file=parquet(**columns)))


def test_bad_parquet(monkeypatch):
    with pytest.raises(InputError, match=r"q.parquet, record 2, field type: 'both'"):
        read(file=parquet(type=["call", "both"]))
    Path("q.parquet").write_bytes(Path("q.parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match="not a Parquet file that can be read"):
        read(file="q.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"\[parquet\]"):
        read(file="q.parquet")


def test_parquet_limits_come_before_loading(monkeypatch):
    monkeypatch.delattr(pq, "ParquetFile")
    pq.write_table(pa.table({"strike": pa.repeat(1.0, 500_001)}), "q.parquet")
    with pytest.raises(InputError, match="500,000 rows"):
        read(file="q.parquet")
    monkeypatch.setattr("otlsv_cli.io.tables.table.MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to over"):
        read(file=parquet())


@pytest.mark.parametrize("file", ["q.json", "q.parquet"])
def test_a_batch_carries_them(file):
    parquet()
    Path("q.json").write_text(json.dumps(RECORDS))
    Path("c.yaml").write_text(f"quotes: {file}\nmarket: {{valuation_date: 2030-01-01}}")
    packed = find_inputs(Path("c.yaml")).pack()
    Path(file).unlink()
    with supplied(packed):
        assert_is_the_pair(read_quotes(load_config(Path("c.yaml"))))
