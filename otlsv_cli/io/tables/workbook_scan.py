"""What Calamine does not tell of a workbook: its size, its error cells and its percent formats.

Calamine allocates a sheet's whole span at once, and copies a shared text into each cell that uses
it. So the size is checked here, before it is given the file.
"""

import io
import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import IO
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

import olefile

from otlsv_cli.errors import InputError
from otlsv_cli.io.tables.cells import UNCALCULATED
from otlsv_cli.io.tables.table import MAX_UNPACKED_BYTES, check_unpacked
from otlsv_cli.io.text import MEGABYTE

_BUILT_IN_FORMATS = {9: "0%", 10: "0.00%"}
_LITERALS = re.compile(r'"[^"]*"|\\.')
_PADDING_AND_COLOURS = re.compile(r"[_*].|\[[^]]*\]")

# In the XML of an .xlsx or .xlsm sheet (ECMA-376, part 1, 18.3).
_CELL_ADDRESS = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,10})["']""")
_ERROR_OR_FORMULA = re.compile(rb"""["']e["']|[<:]f[\s/>]""")

# The kinds of record in an .xls file, and the codes in them (MS-XLS, 2.3 and 2.4).
_BOF, _EOF, _FILE_PASS, _BOUND_SHEET, _RECALC_ID = 0x809, 0x0A, 0x2F, 0x85, 0x1C1
_FORMAT, _STYLE, _SHARED_TEXTS, _CONTINUE = 0x41E, 0xE0, 0xFC, 0x3C
_FORMULA, _BOOL_ERR, _MUL_RK, _LABEL_SST = 0x06, 0x205, 0xBD, 0xFD
# With Number, RK, Label and RString. Each starts with its row, its column and its style.
_CELLS = {_FORMULA, _BOOL_ERR, _MUL_RK, _LABEL_SST, 0x203, 0x27E, 0x204, 0xD6}
_IS_WIDE, _HAS_PHONETICS, _HAS_FONTS = 1, 4, 8  # the flags of a text
_ERROR_RESULT, _EMPTY_RESULT = 2, 3
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}


@dataclass
class SheetScan:
    """Cells are keyed by row and column, from 0."""

    span: int = 0  # the cells from A1 to the farthest one
    errors: dict[tuple[int, int], str] = field(default_factory=dict)  # such as #N/A
    percents: dict[tuple[int, int], int] = field(default_factory=dict)  # see _percent_factors


def _percent_factors(styles: list[int], formats: dict[int, str]) -> dict[int, int]:
    """Return, for each style that shows a % sign, the factor by which it multiplies the number.

    That is 100, or 1 if the sign is only text, as in 0.00"%". `styles` holds the formats' numbers.
    """
    factors = {}
    for style, number in enumerate(styles):
        code = _PADDING_AND_COLOURS.sub("", formats.get(number, _BUILT_IN_FORMATS.get(number, "")))
        if "%" in code:
            factors[style] = 100 if "%" in _LITERALS.sub("", code) else 1
    return factors


def scan_xlsx(path: Path, data: bytes) -> dict[int, SheetScan]:
    """Return the sheets by their positions, from 0."""
    with ZipFile(io.BytesIO(data)) as archive:
        _check_archive(path, archive)
        members = {name.casefold().replace("\\", "/"): name for name in archive.namelist()}

        def part(name: str) -> Element:
            return fromstring(archive.read(members[name]) if name in members else "<absent/>")

        book, factors = part("xl/workbook.xml"), _xlsx_percent_factors(part("xl/styles.xml"))
        lengths = [sum(map(len, text.itertext())) for text in part("xl/sharedstrings.xml")]
        # Programs that cannot calculate store 0 for each formula, and ask for this.
        awaits_calculation = any(
            settings.get("fullCalcOnLoad") in ("1", "true")
            for settings in book.iterfind("{*}calcPr")
        )
        scans, size = {}, 0
        targets = _sheet_targets(book, part("xl/_rels/workbook.xml.rels"))
        for position, target in enumerate(targets):
            if (member := members.get(f"xl/{target}") or members.get(target)) is None:
                continue
            with archive.open(member) as sheet:
                span, texts, may_have_errors = _quick_scan(sheet)
                scan = scans[position] = SheetScan(span)
                most_text = texts * max(lengths, default=0)
                if not (
                    may_have_errors or factors or most_text > MAX_UNPACKED_BYTES / len(targets)
                ):
                    continue
                sheet.seek(0)
                for at, cell in _xlsx_cells(sheet):
                    if error := _xlsx_error(cell, awaits_calculation=awaits_calculation):
                        scan.errors[at] = error
                    elif cell.get("t") == "s" and (index := cell.findtext("{*}v")):
                        check_unpacked(path, size := size + lengths[int(index)])
                    elif factor := factors.get(int(cell.get("s") or 0)):
                        scan.percents[at] = factor
    return scans


def _check_archive(path: Path, archive: ZipFile) -> None:
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            f"{path}: an archive, but not an .xlsx file. Pass .xlsx or CSV; "
            "save an .xlsb or .ods workbook as one of those."
        )
    check_unpacked(path, sum(member.file_size for member in archive.infolist()))


def _xlsx_percent_factors(styles: Element) -> dict[int, int]:
    formats = {
        int(each.get("numFmtId", 0)): each.get("formatCode", "")
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    numbers = [int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf")]
    return _percent_factors(numbers, formats)


def _sheet_targets(book: Element, links: Element) -> list[str]:
    """Return where the archive keeps each sheet, in the workbook's order."""
    targets = {link.get("Id"): link.get("Target", "").casefold() for link in links}
    found = []
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        found.append(targets.get(link, "").lstrip("/"))
    return found


def _quick_scan(sheet: IO[bytes]) -> tuple[int, int, bool]:
    """Return the span, a bound on the cells of shared text, and whether a cell may be an error.

    Most sheets are thus spared the far slower parse.
    """
    rows, columns, texts, may_have_errors, tail = 0, 0, 0, False, b""
    while chunk := sheet.read(MEGABYTE):
        text, tail = tail + chunk, chunk[-20:]
        addresses = _CELL_ADDRESS.findall(text)
        rows = max([rows, *(int(row) for _, row in addresses)])
        columns = max([columns, *map(_column_number, {letters for letters, _ in addresses})])
        texts += text.count(b'"s"') + text.count(b"'s'")
        may_have_errors = may_have_errors or bool(_ERROR_OR_FORMULA.search(text))
    return rows * columns, texts, may_have_errors


def _column_number(letters: bytes) -> int:
    """Return 1 for A."""
    return sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))


def _xlsx_cells(sheet: IO[bytes]) -> Iterator[tuple[tuple[int, int], Element]]:
    row = 0
    for _, element in iterparse(sheet):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0  # an address left out is the next one
        for cell in element.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").upper()
            column = _column_number(letters.encode()) or column + 1
            yield (row - 1, column - 1), cell
        element.clear()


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


def scan_xls(path: Path, data: bytes) -> dict[int, SheetScan]:
    """Return the sheets by their positions, from 0."""
    stream = _workbook_stream(data)
    factors, lengths = _xls_percent_factors(stream), list(_xls_text_lengths(stream))
    positions: dict[int, int] = {}  # of the sheets, by where each starts in the stream
    ends: dict[int, tuple[int, int]] = {}  # each sheet's rows and columns
    scans = defaultdict[int, SheetScan](SheetScan)
    sheets: list[int | None] = []  # the parts that are open; a chart may lie within a sheet
    calculated, size = False, 0
    for offset, kind, body in _records(stream):
        if kind == _BOF:
            sheets.append(positions.get(offset))
        elif kind == _EOF:
            del sheets[-1:]
        elif kind == _BOUND_SHEET:
            positions[int.from_bytes(body[:4], "little")] = len(positions)
        elif kind == _RECALC_ID:
            calculated = True
        elif kind in _CELLS and sheets and (sheet := sheets[-1]) is not None:
            scan, (row, column) = scans[sheet], struct.unpack_from("<HH", body)
            starts = range(4, len(body) - 2, 6) if kind == _MUL_RK else [4]  # of each cell's style
            for i, start in enumerate(starts):
                if factor := factors.get(int.from_bytes(body[start : start + 2], "little")):
                    scan.percents[row, column + i] = factor
            rows, columns = ends.get(sheet, (0, 0))
            rows, columns = ends[sheet] = max(rows, row + 1), max(columns, column + len(starts))
            scan.span = rows * columns
            if kind == _LABEL_SST:
                check_unpacked(path, size := size + lengths[int.from_bytes(body[6:10], "little")])
            elif error := _xls_error(kind, body, calculated=calculated):
                scan.errors[row, column] = error
    return scans


def _xls_percent_factors(stream: bytes) -> dict[int, int]:
    styles, formats = [], {}
    has_unicode = stream[4:6] == b"\x00\x06"  # since Excel 97
    for _, kind, body in takewhile(lambda record: record[1] != _EOF, _records(stream)):
        if kind == _STYLE:
            styles.append(int.from_bytes(body[2:4], "little"))
        elif kind == _FORMAT:
            encoding = "utf-16-le" if has_unicode and body[4] & _IS_WIDE else "latin-1"
            code = body[5 if has_unicode else 3 :].decode(encoding, "replace")
            formats[int.from_bytes(body[:2], "little")] = code
    return _percent_factors(styles, formats)


def _xls_text_lengths(stream: bytes) -> Iterator[int]:
    """Yield the length of each shared text. They run on over several records (MS-XLS, 2.5.293)."""
    records = dropwhile(lambda record: record[1] != _SHARED_TEXTS, _records(stream))
    parts = (body for *_, body in takewhile(lambda r: r[1] in (_SHARED_TEXTS, _CONTINUE), records))
    at = 8
    for part in parts:
        body = part
        while at < len(body):
            length, flags = struct.unpack_from("<HB", body, at)
            yield length
            at, trailing = at + 3, 0
            for flag, width, each in ((_HAS_FONTS, 2, 4), (_HAS_PHONETICS, 4, 1)):
                if flags & flag:
                    trailing += each * int.from_bytes(body[at : at + width], "little")
                    at += width
            while (at := at + length * (width := 1 + (flags & _IS_WIDE))) > len(body):
                length, body = (at - len(body)) // width, next(parts)
                at, flags = 1, body[0]
            at += trailing
        at -= len(body)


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
        if kind == _FILE_PASS:
            raise ValueError("it is encrypted")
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
