"""The sheets of an Excel workbook, as tables of what they show."""

import io
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from functools import cache
from itertools import islice, product
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import is_axis_label, is_number, typed_number
from otlsv_cli.io.tables.table import MAX_CELLS, Table, make_rows
from otlsv_cli.io.tables.workbook_scan import SheetScan, scan_xls, scan_xlsx

Cells = list[list[str]]
Merge = tuple[tuple[int, int], tuple[int, int]]  # its first and last cells, by row and column

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(path: Path, data: bytes) -> list[Table]:
    """Return a table for each worksheet."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        scans = (scan_xlsx if data.startswith(_ZIP) else scan_xls)(path, data)
        if sum(scan.span for scan in scans.values()) > MAX_CELLS:
            raise InputError(
                f"{path}: its sheets span over the limit of {MAX_CELLS:,} cells. "
                "Delete stray cells far from the table, or save it as CSV."
            )
        book, tables = CalamineWorkbook.from_filelike(io.BytesIO(data)), []
        for position, sheet in enumerate(book.sheets_metadata):
            if sheet.typ == SheetTypeEnum.WorkSheet:
                found, scan = book.get_sheet_by_name(sheet.name), scans.get(position, SheetScan())
                cells = [
                    [_text(value, scan.percents.get((i, j))) for j, value in enumerate(row)]
                    for i, row in enumerate(found.to_python(skip_empty_area=False))
                ]
                _write_errors(cells, scan.errors)
                _fill_merged(cells, found.merged_cell_ranges or ())
                name, rows = f"{path}, sheet {sheet.name!r}", make_rows(path, enumerate(cells, 1))
                hidden = sheet.visible != SheetVisibleEnum.Visible
                tables.append(Table(name, rows, sheet=sheet.name, hidden=hidden))
    except InputError:
        raise
    except Exception as error:  # the readers of ZIP, XML and Excel share no narrower base
        raise InputError(
            f"{path}: not a workbook that can be read ({error}). "
            "Save it again as .xlsx with no password, or as CSV."
        ) from None
    return tables


def _write_errors(cells: list[list[str]], errors: dict[tuple[int, int], str]) -> None:
    """Write in the error cells, which calamine gives as empty or leaves out of the range."""
    if not errors:
        return
    cells += [[] for _ in range(len(cells), 1 + max(row for row, _ in errors))]
    width = max(len(cells[0]), 1 + max(column for _, column in errors))
    for line in cells:
        line += [""] * (width - len(line))
    for (row, column), text in errors.items():
        cells[row][column] = text


def _text(cell: object, percent_factor: int | None) -> str:
    """Return a cell with all its digits, however few its format shows."""
    if isinstance(cell, date):
        return cell.isoformat()
    if percent_factor and type(cell) in (int, float):
        shown = Decimal(f"{cell:.15g}") * percent_factor  # a spreadsheet keeps 15 digits
        return typed_number(f"{shown.normalize():f}") + "%"
    if isinstance(cell, float):
        return typed_number(repr(cell).removesuffix(".0"))
    return str(cell)


def _merged_areas(cells: Cells, merges: Sequence[Merge]) -> list[tuple[range, range, str]]:
    """Return the rows, columns and text of each merge, and empty the cells that it hides."""
    areas, cells_left = [], MAX_CELLS
    for (top, left), (bottom, right) in merges:
        rows = range(top, min(bottom + 1, len(cells)))
        if rows and (columns := range(left, min(right + 1, len(cells[0])))):
            if (cells_left := cells_left - len(rows) * len(columns)) < 0:
                raise ValueError("its merged cells overlap")
            areas.append((rows, columns, cells[top][left]))
            for row, column in islice(product(rows, columns), 1, None):
                cells[row][column] = ""
    return areas


def _fill_merged(cells: Cells, merges: Sequence[Merge]) -> None:
    """Repeat a merged cell in each row of data that it spans, and a number in each column too.

    Titles and headings stay in their first cell, where their readers look for them. A row of data
    is told from those by holding a number, a date or a tenor.
    """
    areas = _merged_areas(cells, merges)
    is_value = cache(is_axis_label)
    is_data = cache(lambda row: any(map(is_value, filter(None, cells[row]))))
    is_filled = cache(lambda row: any(cells[row]))  # or else it only makes the row above taller
    count_numbers = cache(lambda row: sum(map(is_number, cells[row])))
    first_filled = cache(lambda i: next((r for r, row in enumerate(cells) if row[i]), len(cells)))
    under_values = {row for rows, _, text in areas if is_value(text) for row in rows}
    fills = []
    for rows, columns, text in areas:
        if not is_data(rows.start):
            continue
        is_shared = is_value(text) and count_numbers(rows.start) > is_number(text)
        headed = [i for i in columns[1:] if is_shared and first_filled(i) < rows.start]
        data = [row for row in rows if is_filled(row) and (row in under_values or is_data(row))]
        fills.append((data, [columns.start, *headed], text))
    for data, across, text in fills:
        for row, column in product(data, across):
            cells[row][column] = text
