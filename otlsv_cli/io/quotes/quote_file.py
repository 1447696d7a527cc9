"""The quote file: choosing its sheets, and the layout of each. docs/reference/quotes.md is its manual."""

import json
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import Config, check_grid_size
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.fx.smiles import FX_SMILES
from otlsv_cli.io.quotes.chain import CHAIN
from otlsv_cli.io.quotes.header import unknown_header
from otlsv_cli.io.quotes.layout import (
    Part,
    Questions,
    QuoteLayout,
    join_quotes,
    require_vol_spreads,
    tell_of_pair,
)
from otlsv_cli.io.quotes.matrix import MATRIX
from otlsv_cli.io.quotes.titles import is_anonymous, read_sheet_name
from otlsv_cli.io.tables.cells import RECALCULATE, UNCALCULATED, is_error_cell
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.fx_smiles import FxSmiles
from otlsv_cli.market.quotes import Quotes

# MERGED files.quotes.layouts
# The layouts of quote files. Only this list knows them. Internal.

# The first that recognises a table reads it. A chain needs only two known headings, so it is last.
LAYOUTS: list[QuoteLayout[Any]] = [FX_SMILES, MATRIX, CHAIN]


# MERGED files.quotes.unread
# Saying what of a quote file gave no quotes: its hidden sheets, and its cells that failed.


def hidden_sheets(skipped: Sequence[Table]) -> list[str]:
    if not skipped:
        return []
    names = listing([repr(table.sheet) for table in skipped])
    return [f"skipped the hidden sheet {names}: to read one, name it under quotes.sheet."]


def failed_cells(table: Table) -> list[str]:
    """Feeds write #N/A for a quote that they lack, so such a cell does not refuse the file."""
    failed = [
        (row.line, column, cell)
        for row in table.rows
        for column, cell in enumerate(row.cells, 1)
        if cell.startswith("#") and is_error_cell(cell)
    ]
    if not failed:
        return []
    line, column, text = failed[0]
    others = f", as do {len(failed) - 1} more cells" if failed[1:] else ""
    uncalculated = any(cell == UNCALCULATED for _, _, cell in failed)
    return [
        f"{table.place(line, str(column))}: holds a spreadsheet's error ({text[:40]}){others}. "
        "The quotes are read without them. "
        f"{RECALCULATE if uncalculated else 'Mend the formulas, or clear the cells'}."
    ]


# MERGED files.quotes.quote_file


def read_quotes(config: Config) -> Quotes | FxSmiles:
    try:
        return _read_file(config)
    except AmbiguousInputError as error:
        if config.has_quotes_section or error.key.split(".")[-2] != "quotes":
            raise
        given = "table" if isinstance(config.quote_file, Table) else "file's name"
        advice = f"The {given} then goes under `file:`."
        raise AmbiguousInputError(
            error.place, error.cause, error.key, error.choices, advice
        ) from None


def _read_file(config: Config) -> Quotes | FxSmiles:
    every = read_tables(config.quote_file, config.quotes.encoding, has_comments=True)
    tables = _chosen_tables(every, config)
    parts = [_read_table(table, config) for table in tables]
    sheets = [str(table.sheet) for table in tables]
    cure = "Name those of one surface under quotes.sheet."
    quotes: Quotes | FxSmiles
    if len(smiles := [part for part in parts if isinstance(part, FxSmiles)]) == len(parts):
        quotes = FxSmiles.joined(smiles)
    else:
        by_strike = [p.options(config.market) if isinstance(p, FxSmiles) else p for p in parts]
        quotes = join_quotes(by_strike, f"the sheets {listing(sheets)}", cure)
        quotes = require_vol_spreads(quotes, config.quotes)
    quotes = tell_of_pair(quotes)
    if config.quotes.exercise == "american":
        quotes = _as_american(quotes, config.quotes)
    check_grid_size(config, len(set(quotes.maturity[quotes.maturity > 0].tolist())))
    hidden = [table for table in every if table.hidden and table not in tables]
    failed = [warning for table in tables for warning in failed_cells(table)]
    unsettled = [] if config.quotes.sheet else [t for t in hidden if _recognise(t, config.quotes)]
    quotes = replace(quotes, warnings=(*hidden_sheets(unsettled), *failed, *quotes.warnings))
    of_format = dict.fromkeys(note for table in tables for note in table.notes)
    if (
        isinstance(quotes, Quotes)
        and quotes.unread
        and not ((quotes.price > 0) | (quotes.ask > 0)).any()
    ):
        quotes = replace(quotes, notes=(*quotes.notes, f"no price is read.{quotes.unread_advice}"))
    quotes = replace(quotes, notes=(*quotes.notes, *of_format))
    if tables[0].sheet is None:
        return quotes
    note = f"sheets, each with its own lines: {', '.join(sheets)}"
    others = hidden_sheets([table for table in hidden if table not in unsettled])
    return replace(quotes, notes=(note, *others, *quotes.notes))


def _as_american(quotes: Quotes | FxSmiles, options: QuotesSection) -> Quotes:
    if options.fx is not None or isinstance(quotes, FxSmiles):
        raise InputError(
            f"{quotes.source}: FX smiles by delta are quotes of European options. "
            "Remove quotes.exercise."
        )
    note = "American exercise: the vols, forwards and rates are those left once it is taken out"
    return replace(quotes, american=True, notes=(*quotes.notes, note))


def questions_before_reading(config: Config) -> Questions | None:
    """Return what the file's layout needs to be told, if it cannot be read on its own."""
    every = read_tables(config.quote_file, config.quotes.encoding, has_comments=True)
    if recognised := _recognise(_chosen_tables(every, config)[0], config.quotes):
        layout, found = recognised
        return layout.ask(found) if layout.ask else None
    return None


def _recognise(table: Table, options: QuotesSection) -> tuple[QuoteLayout[Any], Any] | None:
    for layout in LAYOUTS:
        if (found := layout.recognise(table, options)) is not None:
            return layout, found
    return None


def _read_table(table: Table, config: Config) -> Quotes | FxSmiles:
    layout, found = _recognise(table, config.quotes) or (None, None)
    try:
        if layout:
            return layout.read(table, found, config)
        raise unknown_header(table)
    except InputError as error:
        if config.quotes.fx is None or (layout and layout.ask):
            raise
        raise InputError(
            f"{error}\n{table.name}: quotes.fx is set, but no label of an FX smile was found. If "
            "it is one, say what its labels mean under quotes.fx.labels, as in "
            "`labels: {Your label: ATM, Another: 25RR}`."
        ) from None


def _chosen_tables(tables: Sequence[Table], config: Config) -> Sequence[Table]:
    """Return the sheets that are named, or else those that clearly make up one surface."""
    options, path = config.quotes, config.quote_file
    if tables[0].sheet is None:
        return tables
    names = [str(table.sheet) for table in tables]
    if options.sheet:
        for pattern in options.sheet:
            if not any(_matches(name, pattern) for name in names):
                cause = f"no sheet with cells is named {pattern!r}"
                raise AmbiguousInputError(
                    str(path), cause, "quotes.sheet", list(map(_quoted, names))
                )
        return [t for t in tables if any(_picks(p, t, tables) for p in options.sheet)]
    shown = [table for table in tables if not table.hidden]
    hidden = [str(t.sheet) for t in tables if t.hidden and (not shown or _recognise(t, options))]
    if hidden and not any(_recognise(table, options) for table in shown):
        cause = "only its hidden sheets may hold quotes"
        raise AmbiguousInputError(str(path), cause, "quotes.sheet", list(map(_quoted, hidden)))
    tables = shown
    if len(tables) == 1:
        return tables

    tables = [table for table in tables if _recognise(table, options)] or tables[:1]
    wanted = {name.upper() for name in options.underlying or ()}
    named = [t for t in tables if wanted & set(read_sheet_name(t.sheet).rest.upper().split())]
    surfaces: dict[str, list[Table]] = {}
    for table in named or tables:
        surfaces.setdefault(read_sheet_name(table.sheet).rest, []).append(table)
    if len(surfaces) > 1:
        choices = [_pattern([str(t.sheet) for t in group], names) for group in surfaces.values()]
        if parts := _parts_by_expiry(named or tables, options):
            underlyings = {part.underlyings for part in parts}
            is_one = len(underlyings) == 1 and len(parts[0].underlyings) == 1
            if is_one or (not any(underlyings) and all(map(is_anonymous, surfaces))):
                return named or tables
            if not any(underlyings):
                choices.insert(0, _pattern([str(t.sheet) for t in named or tables], names))
        cause = f"its sheets hold different sets of quotes ({listing(list(surfaces))})"
        raise AmbiguousInputError(str(path), cause, "quotes.sheet", choices)
    return named or tables


def _parts_by_expiry(tables: Sequence[Table], options: QuotesSection) -> list[Part]:
    """Return what each sheet holds, if each states expiries that no other has."""
    parts = []
    for table in tables:
        layout, found = _recognise(table, options) or (None, None)
        if layout is None or layout.part is None:
            return []
        parts.append(layout.part(table, found))
    expiries = [expiry for part in parts for expiry in part.expiries]
    are_apart = all(part.expiries for part in parts) and len(set(expiries)) == len(expiries)
    return parts if are_apart else []


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name.strip().casefold(), pattern.strip().casefold().replace("[", "[[]"))


def _picks(pattern: str, table: Table, tables: Sequence[Table]) -> bool:
    """A pattern takes hidden sheets only if it fits no other."""
    if table.hidden and any(_matches(str(t.sheet), pattern) and not t.hidden for t in tables):
        return False
    return _matches(str(table.sheet), pattern)


def _quoted(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _pattern(wanted: list[str], names: list[str]) -> str:
    """Return a short value of quotes.sheet that picks just these sheets."""
    short = wanted[0] if len(wanted) == 1 else f"{wanted[0].partition(' ')[0]} *"
    return _quoted(short if [name for name in names if _matches(name, short)] == wanted else wanted)
