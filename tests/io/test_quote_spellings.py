"""A file as people save it reads the same as a clean one."""

import pickle
import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.quote_file import read_quotes

CLEAN = "maturity,strike,type,implied_vol,name\n2030-03-21,1200.5,put,0.215,é\n6m,1300,call,0.2,é\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = np.array([[79 / 365, 0.5], [1200.5, 1300], [0, 1], [0.215, 0.2]])
VOLS = "maturity,strike,type,implied_vol\n"


def read(content, valuation_date="2030-01-01"):
    if content is not None:
        Path("q.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_quotes(
        load_config({"quotes": "q.csv", "market": {"valuation_date": valuation_date}})
    )


def terms(quotes):
    return np.array([quotes.maturity, quotes.strike, quotes.is_call, quotes.vol])


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", ", ", "   ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n,,\n \n")),
        *(EUROPEAN.replace("1200", f"1{group}200") for group in ("", ".", "\xa0", "'")),
        *(
            CLEAN.replace("2030-03-21", day)
            for day in (
                *("21/03/2030", "3/21/30", "21.03.2030", "2030/03/21", "21-Mar-30", "21MAR2030"),
                *('"March 21, 2030"', "Thu Mar 21 2030", "20300321", "47563", "79 days"),
                *("2030-03-21 00:00:00", "2030-03-21T16:00:00Z", "1900310400000"),
            )
        ),
        CLEAN.upper(),
        CLEAN.replace("1200.5", '"$1,200.50"').replace("1300", "1.3e3"),
        CLEAN.replace("1300", "\uff11\uff13\uff10\uff10").replace("put", "P").replace("call", "c."),
        CLEAN.replace("0.215", "21.5%").replace("0.2,", "20 %,"),
        CLEAN.replace("0.215", "21.5").replace("0.2,", "20,"),
        CLEAN.replace("name\n", "name\n,USD,,%,\n").replace("0.215", "21.5").replace("0.2,", "20,"),
        CLEAN.replace(VOLS.strip(), "Expiry Date,Strike Price ($),Call/Put,Implied Volatility"),
        f"Options, as of today\nSource: desk\n\n{EUROPEAN}",
        f"sep=;\n{EUROPEAN}",
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_a_saved_file_reads_like_the_clean_one(content):
    assert terms(read(content)) == pytest.approx(EXPECTED)


def test_a_workbook_reads_like_the_clean_file_and_keeps_its_row_numbers():
    book = openpyxl.Workbook()
    rows = [[date(2030, 3, 21), 1200.5, "put", 0.215], ["6m", 1300, "call", "20%"]]
    for row in ([], VOLS.strip().split(","), *rows):
        book.active.append([None, *row])
    book.save("q.csv")  # the content counts, not the name
    quotes = read(None)
    assert terms(quotes) == pytest.approx(EXPECTED)
    assert quotes.line.tolist() == [3, 4]


def test_a_second_row_of_headings_is_skipped_with_a_warning():
    quotes = read(CLEAN.replace("name\n", "name\nLaufzeit,Basis,Art,Vola,Name\n"))
    assert (len(quotes), "skipped line 2" in quotes.warnings[0]) == (2, True)


@pytest.mark.parametrize(
    ("first", "second", "warnings"),
    [("2030-01-01", "", 0), ("10:31", "10:32", 0), ("2030-01-01 9:30", "2030-01-01 16:00", 1)],
)
def test_time_stamps(first, second, warnings):
    text = CLEAN.replace("name", "timestamp").replace("é", first, 1).replace("é", second)
    quotes = read(text)
    assert terms(quotes) == pytest.approx(EXPECTED)
    assert len(quotes.warnings) == warnings


def test_totals_and_remarks_are_skipped_with_a_warning():
    quotes = read(CLEAN + "Total,2500.5,,0.415,\nSource: desk\n")
    assert terms(quotes) == pytest.approx(EXPECTED)
    assert "skipped line 4, 5" in quotes.warnings[0]


@pytest.mark.parametrize(("years", "vol"), [(1, 0.003), (2, 1.03), (0.001, 2.5), (5, 0.2)])
def test_our_own_columns_are_years_and_decimals(years, vol):
    quotes = read(f"{VOLS}{years},1.257,call,{vol}\n")
    assert (terms(quotes).ravel().tolist(), quotes.warnings) == ([years, 1.257, 1, vol], ())


def test_unusable_rows_pass_through():
    rows = "2029-12-31,90,put,0.2\n1,90,put,35.4\n1,90,put,0.2\n1,95,put,#N/A\n1,99,put,0.2\n"
    quotes = read(VOLS + rows)
    assert quotes.maturity[0] == -1 / 365
    assert quotes.vol == pytest.approx([0.2, 35.4, 0.2, np.nan, 0.2], nan_ok=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no data"),
        (VOLS, "has no data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02", "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", "not a workbook that can be read"),
        ("1,100,call,0.2\n", "line 1: no header"),
        ("maturity,type,price\n1,call,5\n", "line 1: no column named strike"),
        ("strike,type,price\n1,call,5\n", "line 1: no column named maturity"),
        ("maturity,strike,type,bid\n1,100,call,5\n", "no column named ask"),
        ("maturity,strike,type,price,price\n1,100,call,5,6\n", "price appears twice"),
        (VOLS + "1,100,call,0,2\n", "line 2: 5 cells under a header of 4"),
        (VOLS + '1,100,call,"0.2\n', "not valid CSV"),
        (VOLS + "soon,100,call,high\n", "line 2, column maturity: 'soon' is not a maturity"),
        (VOLS + "1,100,call,inf\n", "column implied_vol: 'inf' is not a number"),
        (VOLS + "1,0,call,0.2\n", "column strike: 0 is not above 0"),
        (VOLS + "1,,call,0.2\n", "column strike: '' is not a number"),
        (VOLS + "150y,100,call,0.2\n", "more than 100 years"),
        (VOLS + "2030-02-30,100,call,0.2\n", "'2030-02-30' is not a date"),
        (VOLS + "2030-06-18,100,call,0.2\n", "Set market.valuation_date"),
        (VOLS + "13/1/2030,9,c,.2\n1/13/2030,9,c,.2\n", "fit no single order"),
    ],
)
def test_a_bad_file_is_named(content, message):
    with pytest.raises(InputError, match=rf"q\.csv.*{re.escape(message)}") as caught:
        read(content, None)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_all_bad_rows_are_reported_at_once():
    with pytest.raises(InputError, match=r"(?s)line 2, column type.*line 3, column maturity"):
        read(VOLS + "1,100,both,0.2\nsoon,100,call,0.2\n")


def test_a_csv_file_imports_nothing_heavy(repository):
    code = (
        "import sys; from otlsv_cli.io.config import load as config;"
        "from otlsv_cli.io.quotes import quote_file;"
        "quote_file.read_quotes(config.load_config('configs/eurusd_2012-08-23.yaml'));"
        "print({'scipy.optimize', 'numba', 'python_calamine'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=repository).strip() == b"set()"
