"""The sheets of an Excel workbook, as tables.

Calamine reads the cells. It allocates a sheet's whole span at once, and gives a cell that holds an
error as an empty one. So each workbook is scanned first, for its size and its error cells.
"""

import io
import re
import struct
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

import olefile

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import UNCALCULATED, typed_number
from otlsv_cli.io.tables.table import MAX_CELLS, MAX_UNPACKED_BYTES, Table, make_rows
from otlsv_cli.io.text import MEGABYTE

ErrorCells = dict[tuple[int, int], str]  # such as #N/A, by row and column from 0

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# In the XML of an .xlsx or .xlsm sheet (ECMA-376, part 1, 18.3).
_CELL_ADDRESS = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,10})["']""")
_ERROR_OR_FORMULA = re.compile(rb"""["']e["']|[<:]f[\s/>]""")

# The kinds of record in an .xls file, and the codes in them (MS-XLS, 2.3 and 2.4).
_BOF, _EOF, _FILE_PASS, _BOUND_SHEET, _RECALC_ID = 0x809, 0x0A, 0x2F, 0x85, 0x1C1
_FORMULA, _BOOL_ERR, _MUL_RK = 0x06, 0x205, 0xBD
# With Number, RK, Label, LabelSst and RString. Each starts with its row and its column.
_CELLS = {_FORMULA, _BOOL_ERR, _MUL_RK, 0x203, 0x27E, 0x204, 0xFD, 0xD6}
_ERROR_RESULT, _EMPTY_RESULT = 2, 3
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


class _Scan(NamedTuple):
    cells: int  # from A1 to the farthest one, over all sheets
    errors: dict[int, ErrorCells]  # by the sheet's position, from 0


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(path: Path, data: bytes) -> list[Table]:
    """Return a table for each worksheet."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        scan = _scan_xlsx(path, data) if data.startswith(_ZIP) else _scan_xls(data)
        if scan.cells > MAX_CELLS:
            raise InputError(
                f"{path}: its sheets span over the limit of {MAX_CELLS:,} cells. "
                "Delete stray cells far from the table, or save it as CSV."
            )
        book, tables = CalamineWorkbook.from_filelike(io.BytesIO(data)), []
        for position, sheet in enumerate(book.sheets_metadata):
            if sheet.typ == SheetTypeEnum.WorkSheet:
                values = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                cells = [list(map(_text, row)) for row in values]
                _write_errors(cells, scan.errors.get(position, {}))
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


def _write_errors(cells: list[list[str]], errors: ErrorCells) -> None:
    """Write in the error cells, which calamine gives as empty or leaves out of the range."""
    if not errors:
        return
    cells += [[] for _ in range(len(cells), 1 + max(row for row, _ in errors))]
    width = max(len(cells[0]), 1 + max(column for _, column in errors))
    for line in cells:
        line += [""] * (width - len(line))
    for (row, column), text in errors.items():
        cells[row][column] = text


def _text(cell: object) -> str:
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, float):
        return typed_number(repr(cell).removesuffix(".0"))
    return str(cell)


def _scan_xlsx(path: Path, data: bytes) -> _Scan:
    with ZipFile(io.BytesIO(data)) as archive:
        _check_archive(path, archive)
        book = fromstring(archive.read("xl/workbook.xml"))
        # Programs that cannot calculate store 0 for each formula, and ask for this.
        awaits_calculation = any(
            settings.get("fullCalcOnLoad") in ("1", "true")
            for settings in book.iterfind("{*}calcPr")
        )
        cells, errors = 0, {}
        for position, member in enumerate(_sheet_members(archive, book)):
            if member is None:
                continue
            with archive.open(member) as sheet:
                span, may_have_errors = _quick_scan(sheet)
                cells += span
                if may_have_errors:
                    sheet.seek(0)
                    errors[position] = _xlsx_errors(sheet, awaits_calculation=awaits_calculation)
    return _Scan(cells, errors)


def _check_archive(path: Path, archive: ZipFile) -> None:
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            f"{path}: an archive, but not an .xlsx file. Pass .xlsx or CSV; "
            "save an .xlsb or .ods workbook as one of those."
        )
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: unpacks to over the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB. "
            "Save only the sheets that are needed."
        )


def _sheet_members(archive: ZipFile, book: Element) -> list[str | None]:
    """Return where the archive keeps each sheet, in the workbook's order."""
    members = {name.casefold().replace("\\", "/"): name for name in archive.namelist()}
    links = fromstring(archive.read(members["xl/_rels/workbook.xml.rels"]))
    targets = {link.get("Id"): link.get("Target", "").casefold() for link in links}
    found = []
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(link, "").lstrip("/")
        found.append(members.get(f"xl/{target}") or members.get(target))
    return found


def _quick_scan(sheet: IO[bytes]) -> tuple[int, bool]:
    """Count the cells from A1 to the farthest, and tell whether the far slower parse is needed."""
    rows, columns, may_have_errors, tail = 0, 0, False, b""
    while chunk := sheet.read(MEGABYTE):
        text, tail = tail + chunk, chunk[-20:]
        addresses = _CELL_ADDRESS.findall(text)
        rows = max([rows, *(int(row) for _, row in addresses)])
        columns = max([columns, *map(_column_number, {letters for letters, _ in addresses})])
        may_have_errors = may_have_errors or bool(_ERROR_OR_FORMULA.search(text))
    return rows * columns, may_have_errors


def _column_number(letters: bytes) -> int:
    """Return 1 for A."""
    return sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))


def _xlsx_errors(sheet: IO[bytes], *, awaits_calculation: bool) -> ErrorCells:
    errors, row = {}, 0
    for _, element in iterparse(sheet):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0  # an address left out is the next one
        for cell in element.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").upper()
            column = _column_number(letters.encode()) or column + 1
            if error := _xlsx_error(cell, awaits_calculation=awaits_calculation):
                errors[row - 1, column - 1] = error
        element.clear()
    return errors


def _xlsx_error(cell: Element, *, awaits_calculation: bool) -> str | None:
    parts = {part.tag.rpartition("}")[2]: (part.text or "").strip() for part in cell}
    value = parts.get("v")
    if cell.get("t") == "e":
        return value if value and value.startswith("#") else "#N/A"
    if "f" not in parts or "is" in parts:
        return None
    if awaits_calculation:
        return UNCALCULATED if value in (None, "", "0") else None
    is_empty_text = value == "" and cell.get("t") == "str"  # as from =IF(A1, B1, "")
    return None if value or is_empty_text else UNCALCULATED


def _scan_xls(data: bytes) -> _Scan:
    positions: dict[int, int] = {}  # of the sheets, by where each starts in the stream
    ends: dict[int, tuple[int, int]] = {}  # each sheet's rows and columns
    errors: dict[int, ErrorCells] = {}
    sheets: list[int | None] = []  # the parts that are open; a chart may lie within a sheet
    calculated = False
    for offset, kind, body in _records(_workbook_stream(data)):
        if kind == _BOF:
            sheets.append(positions.get(offset))
        elif kind == _EOF:
            del sheets[-1:]
        elif kind == _FILE_PASS:
            raise ValueError("it is encrypted")
        elif kind == _BOUND_SHEET:
            positions[int.from_bytes(body[:4], "little")] = len(positions)
        elif kind == _RECALC_ID:
            calculated = True
        elif kind in _CELLS and sheets and (sheet := sheets[-1]) is not None:
            row, column = struct.unpack_from("<HH", body)
            last = int.from_bytes(body[-2:], "little") if kind == _MUL_RK else column
            rows, columns = ends.get(sheet, (0, 0))
            ends[sheet] = max(rows, row + 1), max(columns, last + 1)
            if error := _xls_error(kind, body, calculated=calculated):
                errors.setdefault(sheet, {})[row, column] = error
    return _Scan(sum(rows * columns for rows, columns in ends.values()), errors)


def _workbook_stream(data: bytes) -> bytes:
    with olefile.OleFileIO(io.BytesIO(data)) as container:
        for name in ("Workbook", "Book"):
            if container.exists(name):
                return bytes(container.openstream(name).read())
    raise ValueError("it is encrypted, or is another kind of document")


def _records(stream: bytes) -> Iterator[tuple[int, int, bytes]]:
    offset = 0
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, offset)
        yield offset, kind, stream[offset + 4 : offset + 4 + size]
        offset += 4 + size


def _xls_error(kind: int, body: bytes, *, calculated: bool) -> str | None:
    """Return a cell's error, or UNCALCULATED for a formula that has no result.

    Programs that cannot calculate store "" as the result. Unlike Excel and LibreOffice, they also
    leave out the record that names the calculator.
    """
    if kind == _BOOL_ERR and body[7]:
        return _ERRORS.get(body[6], "#N/A")
    if kind == _FORMULA and body[12:14] == b"\xff\xff":  # its result is not a number
        if body[6] == _ERROR_RESULT:
            return _ERRORS.get(body[8], "#N/A")
        if body[6] == _EMPTY_RESULT and not calculated:
            return UNCALCULATED
    return None
