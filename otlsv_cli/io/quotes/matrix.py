"""A matrix of quotes: strikes down the side and maturities along the top, or the reverse."""

import re
from collections.abc import Sequence
from dataclasses import replace

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.columns import is_labelled_total
from otlsv_cli.io.quotes.header import TITLE_ROWS, find_header, split_body
from otlsv_cli.io.quotes.layout import Column, Findings, QuoteLayout, Records
from otlsv_cli.io.quotes.rows import interpret
from otlsv_cli.io.tables.cells import Numbers, has_percent, is_blank, is_number, plain
from otlsv_cli.io.tables.headings import NAMES, Heading, parse_heading
from otlsv_cli.io.tables.table import Row, Table, check_widths, no_data
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.quotes import Quotes

_WIDEST_VOL_RATIO = 5  # prices span orders of magnitude; vols do not


def _recognise(table: Table, options: QuotesSection) -> int | None:
    if options.columns.strike or (top := _find_axis(table)) is None:
        return None
    if (header := find_header(table, options.columns)) is None:
        return top
    # Above a matrix, a title such as `Date, Spot` looks like a header, but is narrower.
    width = [sum(map(bool, row.cells)) for row in table.rows[: max(top, header) + 1]]
    return top if width[header] < width[top] - (header < top) else None


def _read(table: Table, top: int, config: Config) -> Quotes:
    records = _records(table, top, config.quotes.matrix_of)
    if "value" in records.columns:
        _require_vols(records, Numbers(table, config.quotes.decimal_mark))
        columns = {
            "implied_vol" if role == "value" else role: c for role, c in records.columns.items()
        }
        records = replace(records, columns=columns)
    return interpret(_with_bids_and_asks(records), config)


def _with_bids_and_asks(records: Records) -> Records:
    """Split vols written as `19.5/20.5`. A single vol among them is its own bid and ask."""
    columns = dict(records.columns)
    vols = columns.pop("implied_vol", None)
    if vols is None or not any("/" in cell for cell in vols.cells):
        return records
    bids, asks = zip(*map(_bid_and_ask, vols.cells), strict=True)
    sides = {"bid_vol": replace(vols, cells=bids), "ask_vol": replace(vols, cells=asks)}
    return replace(records, columns=columns | sides)


def _bid_and_ask(cell: str) -> tuple[str, str]:
    bid, slash, ask = map(str.strip, cell.partition("/"))
    if not slash:
        return cell, cell
    return (f"{bid}%" if is_number(bid) and has_percent(ask) and not has_percent(bid) else bid), ask


def _find_axis(table: Table) -> int | None:
    """Return the index of the first full-width row that is a corner and then only an axis."""
    rows = table.rows[:TITLE_ROWS]
    widest = max(len(_trimmed(row)) for row in rows)
    for top, row in enumerate(rows):
        corner, *axis = _trimmed(row)
        if len(axis) + 1 < widest or not axis or is_number(corner) or _is_maturity(corner):
            continue
        is_axis = all(is_number(cell) or _is_maturity(cell) for cell in axis)
        if is_axis and (len(axis) > 1 or _axes_named(corner)):
            return top
    return None


def _records(table: Table, top: int, holds: str | None) -> Records:
    header = table.rows[top]
    corner, *across = _trimmed(header)
    rows, skipped = split_body(header, table.rows[top + 1 :])
    # The first column is an axis, so a word such as Total there names no option.
    skipped = sorted([*skipped, *filter(is_labelled_total, rows)])
    rows = [row for row in rows if not is_labelled_total(row)]
    if not rows:
        raise no_data(table.name)
    check_widths(table, header, rows)
    named = _axes_named(corner)
    if any(map(_is_maturity, across)):
        down = "strike"
    elif any(_is_maturity(row.cells[0]) for row in rows):
        down = "maturity"
    elif named:
        down = next(iter(named))
    else:
        raise InputError(
            f"{table.place(header.line)}: a matrix that does not say which way its strikes run. "
            "Write `strike` or `maturity` in its corner, for what the first column holds."
        )
    along = "maturity" if down == "strike" else "strike"
    filled = [
        (row, j) for row in rows for j in range(1, len(across) + 1) if not is_blank(row.cells[j])
    ]
    if not filled:
        raise no_data(table.name)
    labels = [header.cells[j] for _, j in filled]
    words = " ".join([table.sheet or "", corner, *(c for r in table.rows[:top] for c in r.cells)])
    role = holds or ("implied_vol" if re.search(r"vol(?!ume)|\biv\b", words.lower()) else "value")
    in_percent = re.search(r"vol\w* *[(\[]? *(in )?(%|percent)", words.lower())
    columns = {
        down: Column(named.get(down, Heading(down)), [row.cells[0] for row, _ in filled]),
        along: Column(named.get(along, Heading(along)), labels, labels),
        role: Column(
            Heading("of the matrix", unit="percent" if in_percent else None),
            [row.cells[j] for row, j in filled],
            labels,
        ),
    }
    description = f"a matrix with a row for each {down} and a column for each {along}"
    lines = [row.line for row, _ in filled]
    return Records(
        table, description, table.rows[:top], lines, columns, skipped, has_headings=False
    )


def _require_vols(records: Records, numbers: Numbers) -> None:
    """Take an unlabelled matrix for vols only if nothing suggests prices."""
    asks = records.parse("value", lambda cell: numbers.parse(_bid_and_ask(cell)[1]), Findings())
    known = [ask for ask in asks if ask and ask > 0]
    titles = " ".join(cell for row in records.titles for cell in row.cells).lower()
    is_wide = bool(known) and max(known) > _WIDEST_VOL_RATIO * min(known)
    if "price" in titles or "premium" in titles or is_wide:
        cause = "the matrix does not say whether it holds vols or prices"
        raise AmbiguousInputError(
            records.table.name, cause, "quotes.matrix_of", ["price", "implied_vol"]
        )


def _trimmed(row: Row) -> Sequence[str]:
    return row.cells[: 1 + max(i for i, cell in enumerate(row.cells) if cell)]


def _is_maturity(text: str) -> bool:
    return is_date_or_tenor(plain(text))


def _axes_named(corner: str) -> dict[str, Heading]:
    """Read `Strike` or `Expiry \\ Strike`, whose first name is that of the first column."""
    named = {}
    for heading in map(parse_heading, re.split(r"[\\/|]| vs\.? | by ", corner)):
        if heading.name in NAMES["strike"]:
            named["strike"] = heading
        elif heading.name in (*NAMES["maturity"], *NAMES["term"]):
            named["maturity"] = heading
    return named


MATRIX = QuoteLayout(_recognise, _read)
