"""A workbook's failed cells and hidden sheets, which its reader would pass off as ordinary."""

import json
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlwt

from otlsv_cli import InputError
from otlsv_cli.io.tables.read import read_tables

HEADER = ["maturity", "strike", "implied_vol"]
QUOTES = [HEADER, *([1, strike, 0.2] for strike in (90, 100, 110))]
either_format = pytest.mark.parametrize("name", ["book.xlsx", "book.xls"])


def save(name, hidden=(), **sheets):
    """Text that starts with = is a formula, and with # an error."""
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
    else:
        book = xlwt.Workbook()
        for title, rows in sheets.items():
            sheet = book.add_sheet(title)
            sheet.visibility = int(title in hidden)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    if str(cell).startswith("#"):
                        sheet.row(i).set_cell_error(j, cell.replace("#N/A", "#N/A!"))
                    else:
                        sheet.write(i, j, xlwt.Formula(cell[1:]) if str(cell)[0] == "=" else cell)
    book.save(name)
    return Path(name)


def rewrite(path, *changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            archive.writestr(name, text)
    return path


def check(otlsv, name, **options):
    config = {
        "quotes": {"file": name, **options},
        "market": {"spot": 100, "rate": 0, "dividend": 0},
    }
    Path("config.yaml").write_text(json.dumps(config))
    return otlsv("check", "config.yaml", "--json")


@either_format
def test_failed_cells_keep_their_places_even_beyond_the_last_value(name):
    path = save(name, first=[[1]], second=[[1, "#DIV/0!", 2], [3, 4, 5, "=1+1"], ["#N/A"]])
    assert [row.cells for row in read_tables(path)[1].rows] == [
        ("1", "#DIV/0!", "2", ""),
        ("3", "4", "5", "#UNCALCULATED"),
        ("#N/A", "", "", ""),
    ]


@pytest.mark.parametrize(
    ("cell", "calculated", "text"),
    [
        ("<c><f>1+1</f><v>2</v></c>", True, "2"),
        ("<c><f>1-1</f><v>0</v></c>", True, "0"),
        ("<c><f>1+1</f><v>0</v></c>", False, "#UNCALCULATED"),
        ('<c t="str"><f>""</f><v></v></c>', True, ""),
        ('<c><f t="shared" si="0"/></c>', True, "#UNCALCULATED"),
        ('<c t="e"><f>A9</f><v>#REF!</v></c>', True, "#REF!"),
    ],
)
def test_a_formula_gives_its_stored_value_if_it_has_one(cell, calculated, text):
    changes = [('<c r="B1".*?</c>', cell)] + calculated * [(' fullCalcOnLoad="1"', "")]
    [table] = read_tables(rewrite(save("book.xlsx", sheet=[[7, 8, 9]]), *changes))
    assert table.rows[0].cells == ("7", text, "9")


def test_far_cells_of_an_xls_are_refused_before_it_is_loaded(monkeypatch):
    book = xlwt.Workbook()
    for name in "ab":
        sheet = book.add_sheet(name)
        sheet.write(0, 0, 1)
        sheet.write(65535, 255, 1)
    book.save("far.xls")
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(InputError, match="span over the limit of 20,000,000 cells"):
        read_tables(Path("far.xls"))


@either_format
def test_an_error_among_quotes_is_told_as_it_is_in_csv(otlsv, name):
    rows = [*QUOTES, [1, 120, "#N/A"]]
    Path("book.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    for file in ("book.csv", save(name, quotes=rows).name):
        report = json.loads(check(otlsv, file).stdout)
        assert report["quotes_kept"] == 3
        assert "line 5, column 3: holds a spreadsheet's error (#N/A)" in str(report["warnings"])


@either_format
def test_a_quote_with_no_stored_value_is_refused(otlsv, name):
    result = check(otlsv, save(name, quotes=[*QUOTES, [1, 120, "=C2"]]).name)
    assert result.exit_code == 2
    assert "line 5, column implied_vol: a formula with no stored value" in result.stderr


@either_format
def test_hidden_quotes_are_skipped_unless_they_are_named(otlsv, name):
    old = [HEADER, *([2, strike, 0.3] for strike in (90, 100))]
    save(name, hidden=["old"], old=old, live=QUOTES)
    report = json.loads(check(otlsv, name).stdout)
    assert report["quotes_read"] == 3
    assert "skipped the hidden sheet 'old'" in report["warnings"][0]
    for sheet, count in (("old", 2), ("*", 3), (["old", "live"], 5)):
        assert json.loads(check(otlsv, name, sheet=sheet).stdout)["quotes_read"] == count
    save(name, hidden=["old"], cover=[["Prices"]], old=old)
    assert '`sheet: "old"`' in check(otlsv, name).stderr
