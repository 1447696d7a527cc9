"""A workbook means what it shows, and every format of a table gives the same result."""

import csv
import random
import re
import zipfile
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.market_data import read_dividends
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.tables.in_memory import as_table
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.trades.trade_file import read_trades
from otlsv_cli.market.fx_smiles import FxSmiles

WORKBOOKS = ["t.xlsx", "t.xlsm", "t.xls"]
PERCENT_FORMATS = ["0%", "0.00%", "0.0%;[Red]-0.0%", "0.000\u202f%", '0.00"%"', r"0.0\%"]
FX = "fx: {delta: spot, premium_adjusted: false, atm: delta_neutral, strangle: smile}"
MARKET = "market: {spot: 100, rate: 0.03, dividend: 0.01"


def stored(text, rng):
    """Return the value and the format of a cell that shows this text."""
    if not re.fullmatch(r"-?[\d.]+%?", text):
        return text, "General"
    if not text.endswith("%"):
        return float(text), rng.choice(["General", "0.00", "0.00_%"])
    code = rng.choice(PERCENT_FORMATS)
    return float(text[:-1]) / (1 if code in PERCENT_FORMATS[-2:] else 100), code


def save(name, rows, merges=(), seed=0):
    """Each merge is a first and a last row, then a first and a last column, from 0."""
    rng = random.Random(seed)
    hidden = {(i, j) for a, b, c, d in merges for i in range(a, b + 1) for j in range(c, d + 1)}
    hidden -= {(top, left) for top, _, left, _ in merges}
    cells = [
        (i, j, *stored(text, rng))
        for i, row in enumerate(rows)
        for j, text in enumerate(row)
        if text and (i, j) not in hidden
    ]
    if name.endswith(".csv"):
        with Path(name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    elif name.endswith(".parquet"):
        columns = {
            heading: [float(x) for x in texts]
            if re.fullmatch(r"[-\d.]+", "".join(texts))
            else texts
            for heading, *texts in zip(*rows, strict=True)
        }
        pq.write_table(pa.table(columns), name)
    elif name.endswith(".xls"):
        book = xlwt.Workbook(style_compression=2)
        sheet = book.add_sheet("Sheet")
        for i, j, value, code in cells:
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=code))
        for merge in merges:
            sheet.merge(*merge)
        book.save(name)
    else:
        book = openpyxl.Workbook()
        for i, j, value, code in cells:
            book.active.cell(i + 1, j + 1, value).number_format = code
        for top, bottom, left, right in merges:
            book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        book.save(name)
    return Path(name)


def split(text):
    return [line.split(",") for line in text.split(";")]


def config(text):
    Path("c.yaml").write_text(text)
    return load_config("c.yaml")


def figures(quotes):
    if isinstance(quotes, FxSmiles):
        return [
            (s.maturity, s.rate, s.dividend, {q.label: q.mid for q in s.quotes})
            for s in quotes.smiles
        ]
    return [c.tolist() for c in (quotes.maturity, quotes.strike, quotes.is_call, quotes.vol)]


def chain(rng):
    rows = [["maturity", "type", "strike", "implied_vol"], ["3m", "call", "100", "20.5%"]]
    for time in ("6m", "1y"):
        for kind, strike in (("put", "80"), ("put", "90"), ("call", "110"), ("call", "120")):
            rows.append(
                [time, kind, strike, f"{rng.choice([20, 21.125, rng.uniform(9, 40)]):.5g}%"]
            )
    return rows, lambda path: figures(read_quotes(config(f"quotes: {path}\n{MARKET}}}")))


def fx_table(rng):
    rows = [["Tenor", "ATM", "25D RR", "25D BF", "USD depo (%)", "EUR depo (%)"]]
    for time in ("1M", "6M", "1Y"):
        atm, rate = f"{rng.uniform(6, 9):.3f}%", f"{rng.uniform(3, 4):.2f}%"
        rows.append([time, atm, rng.choice(["-0.3%", "0%"]), "0.25%", rate, "2%"])
    market = "market: {spot: 1.165, pair: EURUSD, valuation_date: 2026-06-17}"
    return rows, lambda path: figures(
        read_quotes(config(f"quotes: {{file: {path}, {FX}}}\n{market}"))
    )


def trades(rng):
    rows = [
        [
            "id",
            "side",
            "product",
            "strike",
            "trigger",
            "coupon",
            "protection",
            "fixings",
            "maturity",
        ]
    ]
    for i in range(8):
        side, trigger = rng.choice(["buy", "sell"]), rng.choice(["105%", "1.125"])
        rows.append([f"t{i}", side, "autocall", "1.26", trigger, "2.5%", "85%", "4", "1y"])

    def read(path):
        entries = read_trades(path, None)
        assert [e.trade for e in entries if isinstance(e.trade, InputError)] == []
        return [replace(entry, place="") for entry in entries]

    return rows, read


def dividends(rng):
    rows = [["ex", "amount"], *([f"{i / 4}", rng.choice(["1.125", "2"])] for i in range(1, 6))]
    text = f"quotes: t.csv\n{MARKET}, cash_dividends: %s}}"
    return rows, lambda path: read_dividends(config(text % path), None)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [chain, fx_table, trades, dividends])
def test_every_format_gives_what_the_csv_gives(make, seed):
    rng = random.Random(seed)
    rows, read = make(rng)
    expected = read(save("t.csv", rows))
    assert read(save("t.parquet", rows)) == expected
    merges = [(0, 0, 0, len(rows[0]) - 1)]
    rows = [["Desk A"], [], *rows]
    for j in range(len(rows[2])):
        for _, run in groupby(range(3, len(rows)), lambda i, j=j: rows[i][j]):
            first, *others = run
            if others and rng.random() < 0.7:
                merges.append((first, others[-1], j, j))
    for name in WORKBOOKS:
        assert read(save(name, rows, merges, seed)) == expected, name


@pytest.mark.parametrize("name", WORKBOOKS)
@pytest.mark.parametrize(
    ("text", "merges"),
    [
        ("Tenor,ATM,25D,;,,RR,BF;1M,7%,1%,0.2%", [(0, 1, 0, 0), (0, 1, 1, 1), (0, 0, 2, 3)]),
        ("Tenor,ATM,RR,;,,25,10;1M,7,1,2", [(0, 1, 0, 0), (0, 1, 1, 1), (0, 0, 2, 3)]),
        ("strike,bid,ask;18 Jun 2027,,;100,1,2", [(1, 1, 0, 2)]),
        ("strike,,price;100,,2", [(0, 0, 0, 1), (1, 1, 0, 1)]),
        ("strike,bid,ask;100,2,2", [(1, 1, 1, 2)]),
        ("type,strike;call,100;put,100", [(1, 2, 1, 1)]),
        ("type,strike;call,100;,;put,90", [(1, 2, 0, 0), (1, 2, 1, 1)]),
    ],
    ids=["header", "numbers in a header", "banner", "wide", "across", "straddle", "tall"],
)
def test_a_merged_cell_is_repeated_only_among_data(name, text, merges):
    [table] = read_tables(save(name, split(text), merges))
    assert [list(row.cells) for row in table.rows] == list(filter(any, split(text)))


@pytest.mark.parametrize("name", ["t.xlsx", "t.xls"])
def test_shared_text_is_measured_before_a_workbook_is_loaded(name, monkeypatch):
    texts = ["a" * 9000, "\u03b4" * 9000, *(f"note {i}" for i in range(2000)), "b" * 30_000]
    path = save(name, [[text] for text in texts])
    assert [row.cells[0] for row in read_tables(path)[0].rows] == texts
    if name.endswith(".xlsx"):
        share_texts(path, texts[-1], 11_000)
    else:
        save(name, [[text] for text in texts] + [[texts[-1]] * 100] * 110)
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(InputError, match="unpacks to over the limit of 300 MB"):
        read_tables(path)


def share_texts(path, text, count):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    rows = '<row><c t="s"><v>0</v></c></row>' * count
    parts["xl/sharedStrings.xml"] = f"<sst><si><t>{text}</t></si></sst>"
    parts["xl/worksheets/sheet1.xml"] = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def test_shared_text_is_measured_in_parquet_and_in_frames():
    texts = pa.DictionaryArray.from_arrays([0] * 11_000, ["a" * 30_000])
    lists = pa.ListArray.from_arrays(range(11_001), texts)
    for table in (pa.table({"id": texts}), pa.table({"dates": lists})):
        pq.write_table(table, "t.parquet")
        with pytest.raises(InputError, match="unpacks to over the limit"):
            read_tables(Path("t.parquet"))
        with pytest.raises(InputError, match="unpacks to over the limit"):
            as_table(table, "trades")
    with pytest.raises(InputError, match="unpacks to over the limit"):
        as_table(pl.select(id=pl.repeat("a" * 30_000, 11_000)), "trades")


def test_an_fx_table_under_a_title_may_have_its_columns_in_any_order():
    rows, read = fx_table(random.Random(0))
    expected = read(save("t.csv", rows))
    assert read(save("t.csv", [["Closing marks"], *(row[::-1] for row in rows)])) == expected


def test_decimal_rates_under_a_percent_heading_are_not_divided_again():
    _, read = fx_table(random.Random(0))
    rows = split("Tenor,ATM,25RR,25BF,USD depo (%),EUR depo (%);1Y,0.07,-0.003,0.002,0.0355,0.02")
    with pytest.raises(InputError, match=r"0\.0355% or 3\.55%"):
        read(save("t.csv", rows))
