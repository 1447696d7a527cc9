import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from otlsv_cli import InputError, load_surface
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.config.yaml_file import MAX_CONFIG_BYTES
from otlsv_cli.io.quotes.quote_file import read_quotes
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import MAX_ROWS, MAX_TABLE_BYTES

MULTIPLYING = "a0: &a0 [1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (MAX_CONFIG_BYTES + 1), "1 MB"),
        ("grid: " + "[" * 50 + "]" * 50, "20 levels of nesting"),
        ("a: &a 1\nb: [" + "*a, " * 101 + "]", "100 aliases"),
        (MULTIPLYING, "100,000 values"),
    ],
    ids=["size", "nesting", "aliases", "values"],
)
def test_configs(text, message):
    Path("c.yaml").write_text(text)
    with pytest.raises(InputError, match=f"over the limit of {message}"):
        load_config("c.yaml")


def test_grids(write_config):
    with pytest.raises(InputError, match="Lower x_nodes"):
        load_config(write_config(grid={"x_nodes": 4001, "v_nodes": 501}))
    config = load_config(
        write_config(grid={"x_nodes": 900, "v_nodes": 100, "steps_per_maturity": 900})
    )
    with pytest.raises(InputError, match="2 maturities make 162,000,000 nodes"):
        read_quotes(config)


def test_size_and_rows_of_a_table():
    path = Path("q.csv")
    path.write_text("1,2\n" * (MAX_ROWS + 1))
    with pytest.raises(InputError, match="limit of 500,000 rows"):
        read_tables(path)
    with path.open("wb") as file:
        file.truncate(MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_tables(path)


def test_span_and_unpacked_size_of_a_workbook(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ40000"] = 1
    book.save("q.xlsx")
    with pytest.raises(InputError, match="Delete stray cells"):
        read_tables(Path("q.xlsx"))
    monkeypatch.setattr("otlsv_cli.io.tables.table.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read_tables(Path("q.xlsx"))


def test_unpacked_size_of_a_surface(heston_file, monkeypatch):
    monkeypatch.setattr("otlsv_cli.io.results.surface_file.MAX_UNPACKED_SURFACE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        load_surface(heston_file())


def test_an_array_that_claims_more_than_it_holds(heston_file):
    path, header = heston_file(sigma2=None), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("sigma2.npy", header.getvalue())
    with pytest.raises(InputError, match="shorter than its shape"):
        load_surface(path)
