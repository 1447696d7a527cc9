"""Reading a table of FX smiles, quoted by delta. See docs/reference/fx-quotes.md."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from otlsv_cli.dates.maturities import PER_YEAR, SAME_TIME, ValuationTime
from otlsv_cli.dates.timestamps import shared_orders
from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import FxSection, lines_to_add
from otlsv_cli.io.fx.entries import Entry, SmileTable
from otlsv_cli.io.fx.labels import IGNORE, ask_for_labels, has_unknown_letters, is_ignored
from otlsv_cli.io.fx.market import complete_market
from otlsv_cli.io.fx.sheet import FxSheet, ask, conventions_of, missing_conventions, recognise_sheet
from otlsv_cli.io.quotes.expiries import days_of_months, years_to_each
from otlsv_cli.io.quotes.layout import UNUSED_VOL_SPREADS, Findings, QuoteLayout, with_pair
from otlsv_cli.io.quotes.qualifiers import unknown_words, with_units
from otlsv_cli.io.quotes.times import Series, count_hours
from otlsv_cli.io.tables.cells import (
    Numbers,
    cell_times,
    has_percent,
    is_blank,
    parse_column,
    plain,
)
from otlsv_cli.io.tables.headings import parse_heading, unit_in
from otlsv_cli.io.tables.table import Table, check_widths, no_data
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.curves import PartialMarket, accruals
from otlsv_cli.market.fx_smiles import (
    SWITCHES,
    FxQuote,
    FxSmile,
    FxSmiles,
    Kind,
    Label,
    is_past_switch,
)

_MAX_VOL = 5.0
# Between these, 0.3 may be a floating pair's 30% or a pegged pair's 0.3%.
_ONLY_DECIMAL, _ONLY_PERCENT = 0.1, 3.0
_MARKET_LINES = {
    "spot": "  spot: 1.25                 # domestic currency for one unit of the foreign",
    "rate": "  rate: 0.04                 # domestic (USD in EURUSD); 0 to do without",
    "dividend": "  dividend: 0.02             # foreign (EUR in EURUSD); 0 to do without",
}


def _read(table: Table, sheet: FxSheet, config: Config) -> FxSmiles:
    options, findings = config.quotes, Findings()
    fx, as_intervals = options.fx or FxSection(), options.bid_ask_vols == "interval"
    entries = _checked_entries(sheet, as_intervals)
    keys = missing_conventions(fx, {entry.label for entry in entries if entry.label})
    # A table with a market of its own may yet give what the config lacks.
    _require_settings(sheet, keys, None if sheet.market_cells else config.market)
    numbers = Numbers(table, options.decimal_mark)
    tenors, as_of = _read_tenors(sheet, entries, numbers, config, findings)
    vols, unit = _read_vols(table, entries, numbers, options.vol_unit)
    smiles = _gather(table, entries, vols, tenors, fx)
    if not (live := [smile for smile in smiles if smile.maturity > 0]):
        raise InputError(f"{table.name}: every tenor has expired. Check market.valuation_date.")
    live = _with_table_market(live, sheet, tenors, as_of, config, unit, findings)
    if as_intervals and not _has_spreads(sheet.smiles):
        raise InputError(
            f"{table.name}: quotes.bid_ask_vols is interval, but every quote is a mid. Add "
            "columns such as `ATM Bid` and `ATM Ask`, or remove the key and set quotes.noise_bp."
        )
    notes = (*_notes(sheet.smiles, live, unit, fx, as_intervals), *dict.fromkeys(findings.notes))
    own = (f"{table.name}: {text}" for text in _warnings(sheet.smiles, smiles))
    warnings = (*own, *findings.warnings)
    return FxSmiles(
        table.name, tuple(live), conventions_of(fx), as_of, as_intervals, notes, warnings
    )


FX_SMILES = QuoteLayout(recognise_sheet, _read, ask)


def _checked_entries(sheet: FxSheet, as_intervals: bool) -> list[Entry]:
    """Return the cells to be read, each of which has a label."""
    table = sheet.table
    if sheet.unknown:
        first = next((row for row in table.rows if sheet.unknown[0] in row.cells), table.rows[0])
        raise ask_for_labels(table.place(first.line), sheet.unknown)
    entries = [entry for entry in sheet.smiles.filled if as_intervals or entry.side != "spread"]
    if not entries:
        raise no_data(table.name)
    rows = sorted({entry.row for entry in entries})
    titles = {cell.entry.row for cell in sheet.market_cells if not cell.entry.tenor}
    if above := [row for i, row in enumerate(table.rows[: rows[0]]) if i not in titles]:
        header = max(reversed(above), key=lambda row: len(row.cells))
        check_widths(table, header, [table.rows[row] for row in rows])
    unknown = [
        f"{table.place(entry.line_in(table))}: {entry.name[:40]!r} is not a delta, or not "
        "one of this row's type. Write one like 25P, ATM, 25C, 25RR or -0.25."
        for entry in entries
        if entry.label is None
    ]
    if unknown:
        raise all_problems(list(dict.fromkeys(unknown)))
    return entries


def _require_settings(sheet: FxSheet, keys: Collection[str], market: PartialMarket | None) -> None:
    """Ask at once for these missing conventions, and for whatever the market lacks."""
    lines = [text for key, text in _MARKET_LINES.items() if market and not getattr(market, key)]
    unread = sheet.unread_advice if lines else ""
    lines = ["market:", *lines] if lines else []
    if keys:
        lines += ["quotes:", "  file: ...                  # as now", "  fx:", *lines_to_add(keys)]
    if lines:
        raise InputError(
            f"{sheet.table.name}: the strikes of an FX smile depend on its market and conventions, "
            f"and the config does not give them all.{unread} "
            "Add these lines, with your own values:\n" + "\n".join(lines)
        )


def _read_tenors(
    sheet: FxSheet, entries: Sequence[Entry], numbers: Numbers, config: Config, findings: Findings
) -> tuple[dict[str, FxSmile], ValuationTime | None]:
    """Return a smile with no quotes for each tenor as it is written, and the valuation time."""
    table = sheet.table
    first = {entry.tenor: entry for entry in reversed(entries)}
    texts = list(dict.fromkeys(entry.tenor for entry in entries))
    date_order = config.quotes.date_order
    orders = [date_order] if date_order else shared_orders(map(plain, texts))
    if len(orders) > 1:
        raise AmbiguousInputError(
            table.name, "the dates may be read two ways", "quotes.date_order", orders
        )
    unit = config.quotes.maturity_unit or unit_in(sheet.smiles.tenor_heading)
    times = cell_times(numbers, next(iter(orders), None), unit)
    days = days_of_months(texts, table.name, config, findings)
    written = [days.get(text, text) for text in texts]
    heading = replace(parse_heading(sheet.smiles.tenor_heading), name="tenor")
    written = with_units(heading, written, config.quotes)
    counts = times.counts(written)
    if counts and (words := unknown_words(heading, config.quotes)):
        cause = f"{words!r} in the heading {heading.text} is not a known unit of time"
        raise AmbiguousInputError(table.name, cause, "quotes.maturity_unit", list(PER_YEAR))
    if counts and unit not in PER_YEAR and all(count.is_integer() for count in counts.values()):
        cause = f"the tenor {next(iter(counts))} has no unit"
        raise AmbiguousInputError(table.name, cause, "quotes.maturity_unit", list(PER_YEAR))

    def line_of(index: int) -> str:
        return table.place(first[texts[index]].line_in(table))

    problems: list[str] = []
    as_of = with_pair(config.as_of, config, table.name)
    expiries = parse_column(written, lambda text: times.expiry(text, as_of), line_of, problems)
    if problems:
        raise all_problems(problems)
    if config.quotes.expiry:
        findings.warnings.append(
            f"{table.name}: quotes.expiry is not used, as the file has its own."
        )
    expiries, as_of = count_hours(
        table.name, expiries, [Series()] * len(texts), as_of, config.quotes, findings
    )
    years = years_to_each(expiries, as_of, line_of).tolist()
    smiles = {}
    for index, (text, expiry) in enumerate(zip(texts, expiries, strict=True)):
        assert expiry is not None
        smiles[text] = FxSmile(text, expiry, years[index], f"{line_of(index)}, {text}", quotes=())
    return smiles, as_of


def _read_vols(
    table: Table, entries: Sequence[Entry], numbers: Numbers, unit: str | None
) -> tuple[list[float], str]:
    """Return each entry as a decimal, and the unit of those written with no % sign."""
    problems: list[str] = []
    texts = [entry.text for entry in entries]
    parsed = parse_column(texts, numbers.parse, lambda i: entries[i].place_in(table), problems)
    if problems:
        raise all_problems(problems)
    values = [value or 0.0 for value in parsed]
    bare = [(e, v) for e, v in zip(entries, values, strict=True) if v and not has_percent(e.text)]
    unit = unit or (_evident_unit(table, bare) if bare else "percent")
    scale = 100 if unit == "percent" else 1
    values = [v if has_percent(text) else v / scale for text, v in zip(texts, values, strict=True)]
    for entry, value in zip(entries, values, strict=True):
        if abs(value) > _MAX_VOL or (_is_vol(entry) and value <= 0):
            problems.append(
                f"{entry.place_in(table)}: {entry.text} would be a vol of {100 * value:g}%. "
                "Correct it, empty the cell, or set quotes.vol_unit."
            )
    if problems:
        raise all_problems(problems)
    return values, unit


def _is_vol(entry: Entry) -> bool:
    return entry.label is not None and entry.label.is_vol and entry.side != "spread"


def _evident_unit(table: Table, bare: Sequence[tuple[Entry, float]]) -> str:
    levels = [value for entry, value in bare if _is_vol(entry) and value > 0]
    decimal = any(level < _ONLY_DECIMAL for level in levels)
    percent = any(level > _ONLY_PERCENT for level in levels)
    if decimal != percent:
        return "decimal" if decimal else "percent"
    entry, value = bare[0]
    cause = f"{entry.text} may be {100 * value:g}% or {value:g}%"
    raise AmbiguousInputError(
        entry.place_in(table), cause, "quotes.vol_unit", ["decimal", "percent"]
    )


def _gather(
    table: Table,
    entries: Sequence[Entry],
    vols: Sequence[float],
    tenors: Mapping[str, FxSmile],
    fx: FxSection,
) -> list[FxSmile]:
    """Return a smile for each maturity, however many ways its tenor is spelt."""
    smiles: dict[float, FxSmile] = {}
    quotes: dict[FxSmile, dict[Label, tuple[int, dict[str, float]]]] = {}  # a line, and the sides
    problems = []
    for entry, vol in zip(entries, vols, strict=True):
        label = entry.label
        assert label is not None
        if label.kind is Kind.UNSIGNED:
            label = Label(Kind.PUT if fx.unsigned_delta == "put" else Kind.CALL, label.delta)
        smile = smiles.setdefault(round(tenors[entry.tenor].maturity, 9), tenors[entry.tenor])
        line, sides = quotes.setdefault(smile, {}).setdefault(label, (entry.line_in(table), {}))
        if entry.side in sides:
            problems.append(
                f"{entry.place_in(table)}: line {line} already gives {smile.tenor} {label}. "
                "Keep one pair on one date, with each quote once."
            )
        sides[entry.side] = vol
    if problems:
        raise all_problems(problems)
    return [
        replace(smile, quotes=tuple(_quote(label, *found) for label, found in own.items()))
        for smile, own in quotes.items()
    ]


def _quote(label: Label, line: int, sides: Mapping[str, float]) -> FxQuote:
    mid, bid, ask, spread = map(sides.get, ("mid", "bid", "ask", "spread"))
    if mid is not None and spread is not None and None in (bid, ask):
        bid, ask = mid - spread / 2, mid + spread / 2
    return FxQuote(label, line, mid, bid, ask)


def _with_table_market(
    smiles: Sequence[FxSmile],
    sheet: FxSheet,
    tenors: Mapping[str, FxSmile],
    as_of: ValuationTime | None,
    config: Config,
    vol_unit: str,
    findings: Findings,
) -> list[FxSmile]:
    """Give each smile the spot and the rates that the config leaves to the table."""
    maturity = np.array([smile.maturity for smile in tenors.values()])
    years = dict(zip(tenors, accruals(as_of, maturity).tolist(), strict=True))
    accruing = {tenor: t for tenor, t in years.items() if t > 0}  # ON may deliver on the spot date
    stated = sheet.market(accruing, config.pair.name if config.pair else None, vol_unit, findings)
    given = config.market
    market = complete_market(given, stated)
    _require_settings(sheet, (), market)
    assert market.rate is not None
    assert market.dividend is not None
    return [
        replace(
            smile,
            spot=None if given.spot else market.spot,
            rate=None if given.rate else market.rate.zero_rate(years[smile.tenor]),
            dividend=None if given.dividend else market.dividend.zero_rate(years[smile.tenor]),
        )
        for smile in smiles
    ]


def _has_spreads(found: SmileTable) -> bool:
    return any(entry.side != "mid" and not is_blank(entry.text) for entry in found.entries)


def _notes(
    found: SmileTable, smiles: Sequence[FxSmile], unit: str, fx: FxSection, as_intervals: bool
) -> Iterator[str]:
    labels = dict.fromkeys(str(quote.label) for smile in smiles for quote in smile.quotes)
    yield f"An FX smile with {found.description}: {', '.join(labels)}; vol unit {unit}."
    stated = fx.model_dump(mode="json", exclude_none=True, exclude={"labels"})
    yield "Conventions: " + ", ".join(f"{k} {v}".lower() for k, v in stated.items()) + "."
    for key in SWITCHES:
        if rolled := [s.tenor for s in smiles if _is_just_after(s.maturity, getattr(fx, key))]:
            yield (
                f"{', '.join(rolled)}: expires only days after quotes.fx.{key}, so it counts as "
                "that tenor and keeps the convention of the shorter ones."
            )
    if as_intervals:
        yield "Each option has an interval that keeps every quote inside its bid and ask."
    elif _has_spreads(found):
        yield UNUSED_VOL_SPREADS
    if found.ignored:
        yield f"Not read: {', '.join(found.ignored)}."


def _is_just_after(maturity: float, switch: float | None) -> bool:
    """Whether a maturity is after a switch by no more than that tenor's own expiry may be."""
    return maturity > (switch or maturity) + SAME_TIME and not is_past_switch(maturity, switch)


def _warnings(found: SmileTable, smiles: Sequence[FxSmile]) -> Iterator[str]:
    unread = [name for name in found.ignored if not (is_ignored(name) or name in found.repeats)]
    if odd := [name for name in unread if re.search(r"\d", name) or has_unknown_letters(name)]:
        yield (
            f"{', '.join(odd)}: not understood, so not read. Write headings like 25RR or 10P, "
            f"or map them under quotes.fx.labels, if need be to {IGNORE}."
        )
    if expired := [smile.tenor for smile in smiles if smile.maturity <= 0]:
        yield f"{', '.join(expired)}: expired, so left out."
    if any(quote.label.delta == 0.5 for smile in smiles for quote in smile.quotes):
        yield "50 is read as a delta. If it is the at-the-money quote, write ATM in its place."
