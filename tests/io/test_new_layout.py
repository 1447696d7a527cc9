"""A layout needs only its own code and a place in the list. These toys are the proof."""

import json
import re
from dataclasses import replace
from pathlib import Path

import openpyxl
import pytest

from otlsv_cli import InputError
from otlsv_cli.io.config.load import load_config
from otlsv_cli.io.quotes.columns import read_block, read_columns
from otlsv_cli.io.quotes.layout import Findings, Questions, QuoteLayout, stack
from otlsv_cli.io.quotes.quote_file import LAYOUTS, read_quotes
from otlsv_cli.io.quotes.rows import interpret
from otlsv_cli.io.tables.read import FORMATS
from otlsv_cli.io.tables.table import Table, make_rows

BANNER = re.compile(r"<(?P<maturity>\S+) @ (?P<forward>\S+)>")
BLOCKS = """<6m @ 101>
bid,ask,strike,bid,ask
6.0,6.2,100,5.0,5.2
<1y @ 102>
bid,ask,strike,bid,ask
8.9,9.1,100,6.9,7.1
"""


def find_banners(table, options):
    return [i for i, row in enumerate(table.rows) if BANNER.fullmatch(row.cells[0])] or None


def read_under_banners(table, starts, config):
    """Each block has its expiry and forward in a banner, and calls to the left of the strike."""
    parts, findings = [], Findings()
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        banner, *rows = table.rows[start:end]
        block = read_block(table, [], rows, config, findings)
        strike = [heading.name for heading in block.headings].index("strike")
        sided = [
            replace(heading, side="call" if i < strike else "put")
            for i, heading in enumerate(block.headings)
        ]
        records = read_columns(replace(block, headings=sided))
        for role, text in BANNER.fullmatch(banner.cells[0]).groupdict().items():
            records.set_constant(role, text, "(the banner)")
        parts.append(records)
    return interpret(replace(stack(parts), description="blocks under banners"))


TOY = QuoteLayout(find_banners, read_under_banners)


@pytest.fixture
def register():
    layouts, formats = LAYOUTS[:], FORMATS[:]
    yield lambda known, new: known.insert(0, new)
    LAYOUTS[:], FORMATS[:] = layouts, formats


def read(file):
    return read_quotes(load_config({"quotes": file}))


def test_a_listed_layout_serves_init_and_check(otlsv, register):
    Path("q.csv").write_text(BLOCKS)
    with pytest.raises(InputError, match="which are the calls"):
        read("q.csv")
    register(LAYOUTS, TOY)
    assert "To settle" not in otlsv("init", "q.csv").stdout
    report = json.loads(otlsv("check", "q.yaml", "--json").stdout)
    assert report["notes"][0] == "layout: blocks under banners"
    smiles = report["maturities"]
    assert [(smile["maturity"], smile["read"]) for smile in smiles] == [(0.5, 2), (1, 2)]
    assert [smile["forward"] for smile in smiles] == pytest.approx([101, 102])


def test_it_gets_the_choice_of_sheets_and_the_places_in_errors(register):
    register(LAYOUTS, TOY)
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Quotes")
    for line in BLOCKS.splitlines():
        sheet.append(line.split(","))
    book.save("q.xlsx")
    assert read("q.xlsx").bid.tolist() == [6, 5, 8.9, 6.9]
    sheet["A6"] = "cheap"
    book.save("q.xlsx")
    with pytest.raises(InputError, match="sheet 'Quotes', line 6, column bid: 'cheap' is not a n"):
        read("q.xlsx")


def test_init_writes_the_questions_of_a_layout(otlsv, register):
    questions = Questions("Toy blocks.", "quotes.premium: its unit", ("  # premium: coin",))
    register(LAYOUTS, replace(TOY, ask=lambda starts: questions))
    Path("q.csv").write_text(BLOCKS)
    assert "quotes.premium: its unit" in otlsv("init", "q.csv").stdout
    expected = "# Toy blocks.\nquotes:\n  file: q.csv\n  # premium: coin\n"
    assert Path("q.yaml").read_text().startswith(expected)


def test_a_listed_file_format_gets_every_layout(register):
    def read_records(path, data):
        records = json.loads(data.removeprefix(b"toy"))
        lines = [list(records[0]), *(list(map(str, r.values())) for r in records)]
        return [Table(str(path), make_rows(path, enumerate(lines, 1)))]

    register(FORMATS, (lambda data: data.startswith(b"toy"), read_records))
    records = [{"tenor": "6m", "strike": strike, "iv": 0.2} for strike in (90, 100)]
    Path("q.json").write_text("toy" + json.dumps(records))
    quotes = read("q.json")
    assert (quotes.strike.tolist(), quotes.maturity.tolist()) == ([90, 100], [0.5, 0.5])
