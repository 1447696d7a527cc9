"""What vendors write into a chain's cells besides the number: suffixes, types and tickers."""

import math
import re
from dataclasses import replace
from statistics import median

from otlsv_cli.io.config.sections import ColumnsSection, QuotesSection
from otlsv_cli.io.quotes.columns import read_columns
from otlsv_cli.io.quotes.header import Block
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.quotes.titles import is_symbol, parse_symbol
from otlsv_cli.io.tables.cells import Numbers, is_number, is_type, keyword, parse_is_call
from otlsv_cli.io.tables.headings import NAMES, Heading
from otlsv_cli.io.tables.table import Row

_PRICE_NAMES = {name for role in ("price", "last", "bid", "ask") for name in NAMES[role]}
# Barchart marks a settlement with s, and CME an ask or a bid that did not trade with A or B.
_SUFFIXED = re.compile(r"(.*\d) ?([sab])", re.IGNORECASE)
_CABINET = ("cab", "cabinet")
_MEANINGS = {
    "s": "an s marks a settlement, which is read as the price",
    "ab": "an A or a B marks an ask or a bid that did not trade, which is read as the price",
    "cab": "CAB marks a cabinet trade, whose price is nominal and is not read",
}
_TYPED_STRIKE = re.compile(r"(.*\d)[ -]?([CP])")
# ZET 6/31 C480, SPXW US 09/18/26 P7600 Index. The strike may be cut short, so it is not read.
_TICKER = re.compile(r"(\S+)(?: [A-Z]{1,2})? \d\d?(?:/\d\d?){1,2} ([CP])[\d.]+(?: \w+)?")
_FUTURES_TICKER = re.compile(r"(\w+?) ?[FGHJKMNQUVXZ]\d\d?([CP]) +[\d.]+(?: \w+)?")  # CLN6C 88
_LEAST_MULTIPLIER = 1.9
_SAMPLE = 200


def type_in(cell: str) -> str | None:
    """Return the type that a cell names: by itself, or in a symbol, a ticker or a strike."""
    if is_symbol(cell):
        return "call" if parse_symbol(cell).is_call else "put"
    found = _ticker(cell) or _typed_strike(cell)
    word = found[2] if found else cell
    return ("call" if parse_is_call(word) else "put") if is_type(word) else None


def ticker_root(cell: str) -> str | None:
    return found[1] if (found := _ticker(cell)) else None


def read_vendor_columns(block: Block, options: QuotesSection) -> Records:
    findings = Findings()
    block = _without_suffixes(block, options.columns, findings)
    block = _without_contract_values(block, options, findings)
    return _with_vendor_types(read_columns(block, options.columns)).with_findings(findings)


def _with_vendor_types(records: Records) -> Records:
    """Take the type out of tickers, which leaves the underlying, and out of strikes like 450C."""
    for role, match in (("underlying", _ticker), ("strike", _typed_strike)):
        column = records.columns.get(role)
        if column is None or not any(map(match, column.cells[:_SAMPLE])):
            continue
        found = [match(cell) for cell in column.cells]
        bare = [f[1] if f else cell for f, cell in zip(found, column.cells, strict=True)]
        types = replace(column, cells=[f[2] if f else "" for f in found])
        columns = {"type": types} | records.columns | {role: replace(column, cells=bare)}
        records = replace(records, columns=columns)
    return records


def _without_suffixes(block: Block, mapping: ColumnsSection, findings: Findings) -> Block:
    mapped = [c for key, c in mapping if key.rpartition("_")[2] in ("price", "bid", "ask")]
    named = {keyword(column) for column in mapped if isinstance(column, str)}
    columns = [
        i
        for i, heading in enumerate(block.headings)
        if heading.name in _PRICE_NAMES
        or (heading.side and not heading.name)
        or keyword(heading.text) in named
        or i + 1 in mapped
    ]
    rows, examples = list(block.rows), dict[str, str]()
    for at, row in enumerate(rows):
        for i in columns:
            if i < len(row.cells) and (cell := row.cells[i])[-1:].isalpha():
                if cell.lower() in _CABINET:
                    kind, bare = "cab", ""
                elif (found := _SUFFIXED.fullmatch(cell)) and is_number(found[1]):
                    kind, bare = "s" if found[2] in "sS" else "ab", found[1]
                else:
                    continue
                examples.setdefault(kind, block.headings[i].text)
                row = rows[at] = Row(row.line, (*row.cells[:i], bare, *row.cells[i + 1 :]))
    findings.notes += [f"under {text}, {_MEANINGS[kind]}" for kind, text in examples.items()]
    return replace(block, rows=rows)


def _without_contract_values(block: Block, options: QuotesSection, findings: Findings) -> Block:
    """Beside another price, `Premium` may be that price times the size of a contract."""
    headings = list(block.headings)
    numbers = Numbers(block.table, options.decimal_mark)
    rows = block.rows[:: 1 + len(block.rows) // _SAMPLE]

    def multiple(premium: int, price: int) -> float:
        pairs = [
            (numbers.parse(row.cells[premium]), numbers.parse(row.cells[price]))
            for row in rows
            if max(premium, price) < len(row.cells)
            if is_number(row.cells[premium]) and is_number(row.cells[price])
        ]
        return median([a / b for a, b in pairs if a > 0 and b > 0] or [math.inf])

    for at, premium in enumerate(block.headings):
        if premium.name != "premium" or options.columns.price:
            continue
        times, other = min(
            (
                (multiple(at, i), heading.text)
                for i, heading in enumerate(block.headings)
                if heading.name in _PRICE_NAMES - {"premium"} and heading.side == premium.side
            ),
            default=(math.inf, ""),
        )
        if _LEAST_MULTIPLIER <= times < math.inf:
            findings.notes.append(
                f"{premium.text} is not read: at {times:.3g} times {other}, "
                "it is the value of a whole contract"
            )
            headings[at] = Heading(premium.text)
    return replace(block, headings=headings)


def _ticker(cell: str) -> re.Match[str] | None:
    return _TICKER.fullmatch(cell[:60]) or _FUTURES_TICKER.fullmatch(cell[:60])


def _typed_strike(cell: str) -> re.Match[str] | None:
    return found if (found := _TYPED_STRIKE.fullmatch(cell)) and is_number(found[1]) else None
