"""The layout of a matrix: strikes down the side and maturities along the top, or the reverse."""

import re
from collections.abc import Sequence
from dataclasses import replace

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.columns import (
    MAX_TITLE_ROWS,
    filled_width,
    find_header,
    is_labelled_total,
    split_body,
)
from otlsv_cli.io.quotes.layout import Column, QuoteLayout, Records
from otlsv_cli.io.quotes.qualifiers import unknown_words, with_units
from otlsv_cli.io.quotes.rows import interpret
from otlsv_cli.io.tables.cells import has_percent, is_axis_label, is_blank, is_number, plain
from otlsv_cli.io.tables.headings import Heading, parse_heading
from otlsv_cli.io.tables.table import Row, Table, check_widths, no_data
from otlsv_cli.market.quotes import Quotes

_MAX_VOL_RATIO = 5  # prices span orders of magnitude; vols do not
_SAYS_VOLS = re.compile(r"vol(?!ume)|\biv\b", re.IGNORECASE)
_SAYS_PERCENT = re.compile(r"vol\w* *[(\[]? *(in )?(%|percent)", re.IGNORECASE)


def _recognise(table: Table, options: QuotesSection) -> int | None:
    if options.columns.strike or (top := _find_axis(table)) is None:
        return None
    if (header := find_header(table, options.columns)) is None:
        return top
    # Above a matrix, a title such as `Date, Spot` looks like a header, but is narrower.
    is_title = filled_width(table.rows[header]) < filled_width(table.rows[top]) - (header < top)
    return top if is_title else None


def _read(table: Table, top: int, config: Config) -> Quotes:
    titles, header = table.rows[:top], table.rows[top]
    corner, *across = _trimmed(header)
    rows, skipped = split_body(header, table.rows[top + 1 :])
    # The first column is an axis, so a word such as Total there names no option.
    skipped = sorted([*skipped, *filter(is_labelled_total, rows)])
    if not (rows := [row for row in rows if not is_labelled_total(row)]):
        raise no_data(table.name)
    check_widths(table, header, rows)
    named = _axes_named(corner)
    for axis in named.values():
        if words := unknown_words(axis, config.quotes):
            raise InputError(
                f"{table.place(header.line)}: {words!r} in the corner may change what the axis "
                "means. Give strikes and maturities, and remove those words."
            )
    if any(map(_is_maturity, across)):
        down = "strike"
    elif any(_is_maturity(row.cells[0]) for row in rows):
        down = "maturity"
    elif not (down := next(iter(named), "")):
        raise InputError(
            f"{table.place(header.line)}: a matrix that does not say which way its strikes run. "
            "Write `strike` or `maturity` in its corner, for what the first column holds."
            + (" In a DataFrame, that is the name of the index." if table.row_word == "row" else "")
        )
    along = "maturity" if down == "strike" else "strike"
    filled = [(r, j) for r in rows for j in range(1, len(across) + 1) if not is_blank(r.cells[j])]
    if not filled:
        raise no_data(table.name)
    labels = [header.cells[j] for _, j in filled]
    words = " ".join([table.sheet or "", corner, *(cell for row in titles for cell in row.cells)])
    heading = Heading("of the matrix", unit="percent" if _SAYS_PERCENT.search(words) else None)
    role = config.quotes.matrix_of or "implied_vol"
    columns = {
        down: Column(named.get(down, Heading(down)), [row.cells[0] for row, _ in filled]),
        along: Column(named.get(along, Heading(along)), labels, labels),
        role: Column(heading, [row.cells[j] for row, j in filled], labels),
    }
    times = columns["maturity"]
    cells = with_units(times.heading, list(times.cells), config.quotes)
    columns["maturity"] = replace(times, cells=cells)
    description = f"a matrix with a row for each {down} and a column for each {along}"
    records = Records(table, config, description, titles, [row.line for row, _ in filled], columns)
    records.skipped, records.has_headings = skipped, False
    if not (config.quotes.matrix_of or _SAYS_VOLS.search(words)):
        _require_vols(records)
    if any("/" in cell for cell in records.cells("implied_vol")):
        vols = columns.pop("implied_vol")
        bids, asks = zip(*map(_bid_and_ask, vols.cells), strict=True)
        columns |= {"bid_vol": replace(vols, cells=bids), "ask_vol": replace(vols, cells=asks)}
    return interpret(records)


MATRIX = QuoteLayout(_recognise, _read)


def _find_axis(table: Table) -> int | None:
    """Return the index of the first full-width row that is a corner and then only an axis."""
    rows = [_trimmed(row) for row in table.rows[:MAX_TITLE_ROWS]]
    widest = max(map(len, rows))
    for top, (corner, *axis) in enumerate(rows):
        is_axis = len(axis) + 1 == widest > 1 and all(map(is_axis_label, axis))
        if is_axis and not is_axis_label(corner) and (len(axis) > 1 or _axes_named(corner)):
            return top
    return None


def _require_vols(records: Records) -> None:
    """Take an unlabelled matrix for vols only if nothing suggests prices."""
    asks = records.parse("implied_vol", lambda c: records.numbers.parse(_bid_and_ask(c)[1]), False)
    known = [ask for ask in asks if ask and ask > 0]
    titles = " ".join(cell for row in records.titles for cell in row.cells).lower()
    is_wide = bool(known) and max(known) > _MAX_VOL_RATIO * min(known)
    if "price" in titles or "premium" in titles or is_wide:
        cause = "the matrix does not say whether it holds vols or prices"
        raise records.ambiguous(cause, "quotes.matrix_of", ["price", "implied_vol"])


def _bid_and_ask(cell: str) -> tuple[str, str]:
    """Split vols written as `19.5/20.5`. A single vol among them is its own bid and ask."""
    bid, slash, ask = map(str.strip, cell.partition("/"))
    if not slash:
        return cell, cell
    return (f"{bid}%" if is_number(bid) and has_percent(ask) and not has_percent(bid) else bid), ask


def _trimmed(row: Row) -> Sequence[str]:
    return row.cells[: 1 + max(i for i, cell in enumerate(row.cells) if cell)]


def _is_maturity(text: str) -> bool:
    return is_date_or_tenor(plain(text))


def _axes_named(corner: str) -> dict[str, Heading]:
    """Read `Strike` or `Expiry \\ Strike`, whose first name is that of the first column."""
    headings = map(parse_heading, re.split(r"[\\/|](?![^(]*\))| vs\.? | by ", corner))
    axes = (heading for heading in headings if heading.may_be("strike", "maturity", "term"))
    return {"strike" if heading.may_be("strike") else "maturity": heading for heading in axes}
