"""Reading FX smiles quoted by delta, as strikes and vols. docs/reference/fx-quotes.md lists the layouts."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from otlsv_cli.errors import InputError, all_problems
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import FxSection, lines_to_add
from otlsv_cli.io.fx import facts as foreign
from otlsv_cli.io.fx.conventions import (
    broker_strangles,
    incomplete,
    interest_spans,
    is_rolled,
    market_on_dates,
    mid_of,
    missing_conventions,
    option_rooms,
    signed,
    smile_pillars,
    switches_on_dates,
)
from otlsv_cli.io.fx.entries import Entry, Label, SmileTable
from otlsv_cli.io.fx.market import complete_market
from otlsv_cli.io.fx.sheet import FxSheet, ask, recognise_sheet
from otlsv_cli.io.fx.values import place, read_maturities, read_vols
from otlsv_cli.io.quotes.layout import UNUSED_VOL_SPREADS, Findings, QuoteLayout
from otlsv_cli.io.tables.cells import Numbers, is_blank
from otlsv_cli.io.tables.table import Table, check_widths, no_data
from otlsv_cli.market.curves import Market, PartialMarket
from otlsv_cli.market.fx_delta import SmileError
from otlsv_cli.market.fx_strangles import BrokerStrangle
from otlsv_cli.market.quotes import Quotes

_MARKET_LINES = {
    "spot": "  spot: 1.25                 # domestic currency for one unit of the foreign",
    "rate": "  rate: 0.04                 # domestic (USD in EURUSD); 0 to do without",
    "dividend": "  dividend: 0.02             # foreign (EUR in EURUSD); 0 to do without",
}


@dataclass
class _Smile:
    """The quotes of one tenor."""

    tenor: str
    maturity: float
    lines: dict[Label, int] = field(default_factory=dict)
    sides: dict[Label, dict[str, float]] = field(default_factory=dict)


def _read(table: Table, sheet: FxSheet, config: Config) -> Quotes:
    """Return an option for each ATM vol, call and put."""
    if (found := sheet.smiles).unknown:
        first = (row for row in table.rows if found.unknown[0] in row.cells)
        line = next(first, table.rows[0]).line
        raise foreign.ask_for_labels(table.place(line), found.unknown)
    options, findings = config.quotes, Findings()
    as_intervals = options.bid_ask_vols == "interval"
    entries, fx = _entries(table, sheet, as_intervals), options.fx or FxSection()
    labels = {entry.label for entry in entries if entry.label}
    if missing_conventions(fx, labels) or not sheet.facts:
        _require(sheet, fx, config.market, labels, is_read=False)
    numbers = Numbers(table, options.decimal_mark)
    years, as_of = read_maturities(table, entries, found.tenor_heading, numbers, config, findings)
    values, unit = read_vols(table, entries, numbers, options.vol_unit)
    smiles = _gather(table, entries, years, values, fx)
    live = [smile for smile in smiles if smile.maturity > 0]
    if not live:
        raise InputError(f"{table.name}: every tenor has expired. Check market.valuation_date.")
    spans = interest_spans(as_of, years)
    given = config.market
    stated = sheet.market(spans, config.pair.name if config.pair else None, unit, findings)
    curves = _require(sheet, fx, complete_market(given, stated), labels, is_read=True)
    curves = market_on_dates(curves, as_of, years)
    rows, strangles = _options(table, live, switches_on_dates(fx, as_of), curves, as_intervals)
    line, maturity, k, vol, is_call, below, above = np.array(rows).T
    if as_intervals and not _has_spreads(found):
        raise InputError(
            f"{table.name}: quotes.bid_ask_vols is interval, but every quote is a mid. Add "
            "columns such as `ATM Bid` and `ATM Ask`, or remove the key and set quotes.noise_bp."
        )
    absent = np.full(len(line), np.nan)
    return Quotes(
        source=table.name,
        line=line.astype(np.int64),
        maturity=maturity,
        strike=curves.forward(maturity) * np.exp(k),
        is_call=is_call.astype(bool),
        vol=vol,
        price=absent,
        bid=absent,
        ask=absent,
        as_of=as_of,
        strangles=tuple(strangles),
        spot=None if given.spot else curves.spot,
        rate=None if given.rate else curves.rate.integral(maturity) / maturity,
        dividend=None if given.dividend else curves.dividend.integral(maturity) / maturity,
        bid_vol=vol - below if as_intervals else None,
        ask_vol=vol + above if as_intervals else None,
        notes=(*_notes(found, live, unit, fx, as_intervals), *dict.fromkeys(findings.notes)),
        warnings=(
            *(f"{table.name}: {text}" for text in _warnings(found, smiles)),
            *findings.warnings,
        ),
    )


def _has_spreads(found: SmileTable) -> bool:
    return any(entry.side != "mid" and not is_blank(entry.text) for entry in found.entries)


def _entries(table: Table, sheet: FxSheet, as_intervals: bool) -> list[Entry]:
    found, titles = sheet.smiles, {fact.cell.row for fact in sheet.facts if not fact.cell.tenor}
    filled = [e for e in found.entries if not (is_blank(e.text) or foreign.is_ignored(e.name))]
    entries = [entry for entry in filled if as_intervals or entry.side != "spread"]
    if not entries:
        raise no_data(table.name)
    rows = sorted({entry.row for entry in entries})
    if above := [row for i, row in enumerate(table.rows[: rows[0]]) if i not in titles]:
        header = max(reversed(above), key=lambda row: len(row.cells))
        check_widths(table, header, [table.rows[row] for row in rows])
    unknown = [
        f"{table.place(table.rows[entry.row].line)}: {entry.name[:40]!r} is not a delta, or not "
        "one of this row's type. Write one like 25P, ATM, 25C, 25RR or -0.25."
        for entry in entries
        if entry.label is None
    ]
    if unknown:
        raise all_problems(list(dict.fromkeys(unknown)))
    return entries


def _require(
    sheet: FxSheet, fx: FxSection, given: PartialMarket, labels: Collection[Label], *, is_read: bool
) -> Market:
    """Return the market, or ask at once for all that the config lacks."""
    lines = [text for key, text in _MARKET_LINES.items() if getattr(given, key) is None]
    lines = lines if is_read or not sheet.facts else []  # the file may yet give them
    unread = sheet.unread_advice if lines else ""
    lines = ["market:", *lines] if lines else []
    if keys := missing_conventions(fx, labels):
        lines += ["quotes:", "  file: ...                  # as now", "  fx:", *lines_to_add(keys)]
    if lines or given.spot is None or given.rate is None or given.dividend is None:
        raise InputError(
            f"{sheet.table.name}: the strikes of an FX smile depend on its market and conventions, "
            f"and the config does not give them all.{unread} "
            "Add these lines, with your own values:\n" + "\n".join(lines)
        )
    return Market(given.spot, given.rate, given.dividend)


def _gather(
    table: Table,
    entries: Sequence[Entry],
    years: Mapping[str, float],
    values: Sequence[float],
    fx: FxSection,
) -> list[_Smile]:
    smiles: dict[float, _Smile] = {}
    problems = []
    for entry, value in zip(entries, values, strict=True):
        assert entry.label is not None
        label, maturity = signed(entry.label, fx), years[entry.tenor]
        smile = smiles.setdefault(round(maturity, 9), _Smile(entry.tenor, maturity))
        line = smile.lines.setdefault(label, table.rows[entry.row].line)
        sides = smile.sides.setdefault(label, {})
        if entry.side in sides:
            problems.append(
                f"{place(table, entry)}: line {line} already gives {smile.tenor} {label}. "
                "Keep one pair on one date, with each quote once."
            )
        sides[entry.side] = value
    if problems:
        raise all_problems(problems)
    return list(smiles.values())


def _options(
    table: Table, smiles: Sequence[_Smile], fx: FxSection, market: Market, as_intervals: bool
) -> tuple[list[tuple[float, ...]], list[BrokerStrangle]]:
    """Return each option's line, maturity, log-moneyness, vol, type, and room below and above."""
    strangles: list[BrokerStrangle] = []
    options: list[tuple[float, ...]] = []
    problems = []
    for smile in smiles:
        where = f"{table.place(min(smile.lines.values()))}, {smile.tenor}"
        lacking = [str(label) for label in incomplete(smile.sides)] + [
            f"{label} {'ask' if 'bid' in sides else 'bid'}"
            for label, sides in smile.sides.items()
            if "mid" not in sides and not {"bid", "ask"} <= set(sides)
        ]
        if lacking:
            problems.append(
                f"{where}: there is no {', '.join(lacking)}, which the other quotes need. "
                "Add what is missing, or empty the cells that depend on it."
            )
            continue
        mids = {label: mid_of(sides) for label, sides in smile.sides.items()}
        try:
            pillars = smile_pillars(smile.maturity, mids, fx, market)
            rooms = option_rooms(smile.sides) if as_intervals else dict.fromkeys(mids, (0.0, 0.0))
        except SmileError as error:
            problems.append(
                f"{where}: {error}. Check the quotes, their unit and quotes.fx, or remove them."
            )
        else:
            quoted = broker_strangles(smile.tenor, smile.maturity, mids, pillars, fx, market)
            strangles += [strangle.after(len(options)) for strangle in quoted]
            options += [
                (smile.lines[x], smile.maturity, p.k, p.vol, p.is_call, *rooms[x])
                for x, p in pillars
            ]
    if problems:
        raise all_problems(problems)
    return options, strangles


def _notes(
    found: SmileTable, smiles: Sequence[_Smile], unit: str, fx: FxSection, as_intervals: bool
) -> Iterator[str]:
    labels = dict.fromkeys(str(label) for smile in smiles for label in smile.sides)
    yield f"An FX smile with {found.description}: {', '.join(labels)}; vol unit {unit}."
    stated = fx.model_dump(mode="json", exclude_none=True, exclude={"labels"})
    yield "Conventions: " + ", ".join(f"{k} {v}".lower() for k, v in stated.items()) + "."
    for key in ("forward_delta_after", "forward_atm_after"):
        if rolled := [s.tenor for s in smiles if is_rolled(s.maturity, getattr(fx, key))]:
            yield f"{', '.join(rolled)}: taken for a rolled expiry of the tenor in {key}."
    if as_intervals:
        yield "Each option has an interval that keeps every quote inside its bid and ask."
    elif _has_spreads(found):
        yield UNUSED_VOL_SPREADS
    if found.ignored:
        yield f"Not read: {', '.join(found.ignored)}."


def _warnings(found: SmileTable, smiles: Sequence[_Smile]) -> Iterator[str]:
    unread = [name for name in found.ignored if not foreign.is_ignored(name)]
    if odd := [name for name in unread if re.search(r"\d", name) or foreign.is_foreign(name)]:
        yield (
            f"{', '.join(odd)}: not understood, so not read. Write headings like 25RR or 10P, "
            f"or map them under quotes.fx.labels, if need be to {foreign.IGNORE}."
        )
    if expired := [smile.tenor for smile in smiles if smile.maturity <= 0]:
        yield f"{', '.join(expired)}: expired, so left out."
    if any(label.delta == 0.5 for smile in smiles for label in smile.sides):
        yield "50 is read as a delta. If it is the at-the-money quote, write ATM in its place."


FX_SMILES = QuoteLayout(recognise_sheet, _read, ask)
