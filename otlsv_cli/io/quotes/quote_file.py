"""Reading a quote file: choosing its sheets and the layout of each, and joining their quotes."""

import json
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.load import Config, check_grid_size
from otlsv_cli.io.fx.smiles import FX_SMILES
from otlsv_cli.io.quotes.chain import CHAIN
from otlsv_cli.io.quotes.columns import unknown_header
from otlsv_cli.io.quotes.layout import Findings, Questions, QuoteLayout, SheetContents
from otlsv_cli.io.quotes.matrix import MATRIX
from otlsv_cli.io.quotes.titles import is_anonymous, read_sheet_name
from otlsv_cli.io.tables.cells import RECALCULATE, UNCALCULATED, is_error_cell
from otlsv_cli.io.tables.read import read_tables
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.fx_smiles import FxSmiles
from otlsv_cli.market.quotes import Quotes

# The first that recognises a table reads it. A chain needs only two known headings, so it is last.
LAYOUTS: list[QuoteLayout[Any]] = [FX_SMILES, MATRIX, CHAIN]


class _Sheet(NamedTuple):
    """A table of the file, with the layout that recognises it and what that found."""

    table: Table
    layout: QuoteLayout[Any] | None = None
    found: Any = None

    @property
    def name(self) -> str:
        return str(self.table.sheet)


def read_quotes(config: Config) -> Quotes | FxSmiles:
    try:
        return _read_file(config)
    except AmbiguousInputError as error:
        if config.has_quotes_section or error.key.split(".")[-2] != "quotes":
            raise
        given = "table" if isinstance(config.quote_file, Table) else "file's name"
        parts = error.place, error.cause, error.key, error.choices
        raise AmbiguousInputError(*parts, f"The {given} then goes under `file:`.") from None


def questions_before_reading(config: Config) -> Questions | None:
    """Return what the file's layout needs to be told, if it cannot be read on its own."""
    _, layout, found = _choose_sheets(_open_sheets(config), config)[0]
    return layout.ask(found) if layout and layout.ask else None


def _read_file(config: Config) -> Quotes | FxSmiles:
    every = _open_sheets(config)
    sheets = _choose_sheets(every, config)
    names, findings = [sheet.name for sheet in sheets], Findings()
    parts = [_read_sheet(sheet, config) for sheet in sheets]
    quotes: Quotes | FxSmiles
    if len(smiles := [part for part in parts if isinstance(part, FxSmiles)]) == len(parts):
        quotes = FxSmiles.joined(smiles)
    else:
        by_strike = [p.options(config.market) if isinstance(p, FxSmiles) else p for p in parts]
        quotes = _join(by_strike, names)
        _check_kind_of_quote(quotes, config, findings)
    if config.quotes.exercise == "american":
        quotes = _as_american(quotes, config, findings)
    check_grid_size(config, len(set(quotes.maturity[quotes.maturity > 0].tolist())))
    _describe_pair(quotes, findings)
    findings.notes += dict.fromkeys(note for sheet in sheets for note in sheet.table.notes)
    if sheets[0].table.sheet is not None:
        findings.notes.append(f"sheets, each with its own lines: {', '.join(names)}")
    _describe_hidden([s for s in every if s.table.hidden and s.name not in names], config, findings)
    for sheet in sheets:
        _describe_error_cells(sheet.table, findings)
    notes, warnings = (*quotes.notes, *findings.notes), (*findings.warnings, *quotes.warnings)
    return replace(quotes, notes=notes, warnings=warnings)


def _open_sheets(config: Config) -> list[_Sheet]:
    def recognise(table: Table) -> _Sheet:
        for layout in LAYOUTS:
            if (found := layout.recognise(table, config.quotes)) is not None:
                return _Sheet(table, layout, found)
        return _Sheet(table)

    tables = read_tables(config.quote_file, config.quotes.encoding, has_comments=True)
    return list(map(recognise, tables))


def _read_sheet(sheet: _Sheet, config: Config) -> Quotes | FxSmiles:
    table, layout, found = sheet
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


def _choose_sheets(sheets: list[_Sheet], config: Config) -> list[_Sheet]:
    """Return the sheets that the config names, or else those that clearly make up one surface."""
    if sheets[0].table.sheet is None:
        return sheets

    def ambiguous(cause: str, choices: Sequence[str | list[str]]) -> AmbiguousInputError:
        quoted = [json.dumps(choice, ensure_ascii=False) for choice in choices]
        return AmbiguousInputError(str(config.quote_file), cause, "quotes.sheet", quoted)

    names, shown = [sheet.name for sheet in sheets], [s for s in sheets if not s.table.hidden]
    if config.quotes.sheet:
        chosen = set()
        for pattern in config.quotes.sheet:  # which takes hidden sheets only if it fits no other
            if not (matches := _matches(pattern, shown) or _matches(pattern, sheets)):
                raise ambiguous(f"no sheet with cells is named {pattern!r}", names)
            chosen.update(matches)
        return [sheet for sheet in sheets if sheet.name in chosen]

    recognised = [sheet for sheet in shown if sheet.layout]
    hidden = [s.name for s in sheets if s.table.hidden and (s.layout or not shown)]
    if hidden and not recognised:
        raise ambiguous("only its hidden sheets may hold quotes", hidden)
    wanted = {name.upper() for name in config.quotes.underlying or ()}
    named = [s for s in recognised if wanted & set(read_sheet_name(s.name).rest.upper().split())]
    candidates = named or recognised or shown[:1]
    surfaces: dict[str, list[_Sheet]] = {}
    for sheet in candidates:
        surfaces.setdefault(read_sheet_name(sheet.name).rest, []).append(sheet)
    if len(surfaces) == 1:
        return candidates
    groups = list(surfaces.values())
    if contents := _contents_if_split_by_expiry(candidates):
        underlyings = {name for part in contents for name in part.underlyings}
        unnamed = [s for s, part in zip(candidates, contents, strict=True) if not part.underlyings]
        if len(underlyings) <= 1:
            if all(is_anonymous(read_sheet_name(sheet.name).rest) for sheet in unnamed):
                return candidates
            groups.insert(0, candidates)
    cause = f"its sheets hold different sets of quotes ({listing(list(surfaces))})"
    raise ambiguous(cause, [_pattern_for(group, sheets) for group in groups])


def _contents_if_split_by_expiry(sheets: Sequence[_Sheet]) -> list[SheetContents]:
    """Return what each sheet holds, if each states expiries that no other has."""
    contents = [
        s.layout.contents(s.table, s.found) for s in sheets if s.layout and s.layout.contents
    ]
    expiries = [expiry for part in contents for expiry in part.expiries]
    all_have_expiries = len(contents) == len(sheets) and all(part.expiries for part in contents)
    return contents if all_have_expiries and len(set(expiries)) == len(expiries) else []


def _matches(pattern: str, sheets: Sequence[_Sheet]) -> list[str]:
    pattern = pattern.strip().casefold().replace("[", "[[]")
    return [sheet.name for sheet in sheets if fnmatchcase(sheet.name.strip().casefold(), pattern)]


def _pattern_for(group: Sequence[_Sheet], sheets: Sequence[_Sheet]) -> str | list[str]:
    """Return a short value of quotes.sheet that picks just this group."""
    names = [sheet.name for sheet in group]
    short = names[0] if len(names) == 1 else f"{names[0].partition(' ')[0]} *"
    return short if _matches(short, sheets) == names else names


def _join(parts: Sequence[Quotes], sheets: Sequence[str]) -> Quotes:
    first = parts[0]
    if len(parts) == 1:
        return first
    times = [part.as_of for part in parts if part.as_of]
    if len({t.day for t in times}) > 1 or len({(part.in_coin, part.typed) for part in parts}) > 1:
        raise InputError(
            f"{first.source}: the sheets {listing(sheets)} differ in date or in kind of quote. "
            "Name those of one surface under quotes.sheet."
        )
    arrays: dict[str, Any] = {}
    for name in vars(first):
        columns = [(getattr(part, name), np.full(len(part), np.nan)) for part in parts]
        if any(isinstance(column, np.ndarray) for column, _ in columns):
            arrays[name] = np.concatenate([blank if c is None else c for c, blank in columns])
    spots = [part.spot for part in parts if part.spot]
    series = tuple(root for part in parts for root in part.series or [""] * len(part))
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    return replace(
        first,
        **arrays,
        as_of=ValuationTime.joined(times),
        expiry=tuple(expiry for part in parts for expiry in part.expiries),
        spot=float(np.median(spots)) if spots else None,
        series=series if any(series) else None,
        strangles=tuple(s.offset_by(starts[i]) for i, p in enumerate(parts) for s in p.strangles),
        unread=tuple(dict.fromkeys(name for part in parts for name in part.unread)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
    )


def _check_kind_of_quote(quotes: Quotes, config: Config, findings: Findings) -> None:
    """Say if prices may have been missed, and never match mids where intervals are asked for."""
    if quotes.unread and not ((quotes.price > 0) | (quotes.ask > 0)).any():
        findings.notes.append(f"no price is read.{quotes.unread_advice}")
    if config.quotes.bid_ask_vols != "interval" or quotes.bid_vol is not None:
        return
    if not np.isfinite(quotes.bid + quotes.ask).any():
        raise InputError(
            f"{quotes.source}: quotes.bid_ask_vols is interval, but no bid and ask vols were "
            "found. Name their headings under quotes.columns, as bid_vol and ask_vol, or else "
            "remove the key and set quotes.noise_bp."
        )
    findings.warnings.append(
        f"{quotes.source}: quotes.bid_ask_vols is not used, since bid and ask prices come first. "
        "To use vols instead, list the prices' headings under quotes.columns.ignore."
    )


def _as_american(quotes: Quotes | FxSmiles, config: Config, findings: Findings) -> Quotes:
    if config.quotes.fx is not None or isinstance(quotes, FxSmiles):
        raise InputError(
            f"{quotes.source}: FX smiles by delta are quotes of European options. "
            "Remove quotes.exercise."
        )
    findings.notes.append(
        "American exercise: the vols, forwards and rates are those of equivalent European options"
    )
    return replace(quotes, american=True)


def _describe_pair(quotes: Quotes | FxSmiles, findings: Findings) -> None:
    """Note a pair's spot date, and warn of a calendar of the user's that ends too soon."""
    if not (quotes.as_of and (pair := quotes.as_of.pair)):
        return
    spot = pair.spot_date(quotes.as_of.day)
    last = quotes.as_of.delivery(float(quotes.maturity.max(initial=0.0)))
    findings.notes.append(
        f"{pair.name}: the spot date is {spot}. Forwards and discounts run from it to each "
        "delivery, so prices are as paid on the spot date."
    )
    for currency in filter(pair.is_listed_by_user, pair.own):
        listed = {day.year for day in pair.own[currency].closed}
        if gaps := [str(year) for year in range(spot.year, last.year + 1) if year not in listed]:
            findings.warnings.append(
                f"market.holidays.{currency} has no day in {', '.join(gaps)}, so every weekday "
                "then is taken for open. Add those years' holidays, or else their 1 January."
            )


def _describe_hidden(skipped: Sequence[_Sheet], config: Config, findings: Findings) -> None:
    """Warn of hidden sheets that seem to hold quotes, unless the user has chosen. Note the rest."""
    suspect = [repr(s.name) for s in skipped if s.layout and not config.quotes.sheet]
    others = [repr(s.name) for s in skipped if repr(s.name) not in suspect]
    for names, messages in ((suspect, findings.warnings), (others, findings.notes)):
        if names:
            cure = "to read one, name it under quotes.sheet"
            messages.append(f"skipped the hidden sheet {listing(names)}: {cure}.")


def _describe_error_cells(table: Table, findings: Findings) -> None:
    """Feeds write #N/A for a quote that they lack, so such a cell does not refuse the file."""
    errors = [
        (row.line, column, cell)
        for row in table.rows
        for column, cell in enumerate(row.cells, 1)
        if cell.startswith("#") and is_error_cell(cell)
    ]
    if errors:
        line, column, text = errors[0]
        others = f", as do {len(errors) - 1} more cells" if errors[1:] else ""
        is_uncalculated = any(cell == UNCALCULATED for _, _, cell in errors)
        cure = RECALCULATE if is_uncalculated else "Mend the formulas, or clear the cells"
        findings.warnings.append(
            f"{table.place(line, str(column))}: holds a spreadsheet's error ({text[:40]}){others}. "
            f"The quotes are read without them. {cure}."
        )
