"""Recognising an FX table, and the config lines that `otlsv init` proposes for it."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import PurePath

from otlsv_cli.dates.maturities import is_date_or_tenor
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.sections import FxSection, QuotesSection, lines_to_add
from otlsv_cli.io.fx.entries import Entry, SmileTable, cell_at, find_smiles, transpose
from otlsv_cli.io.fx.labels import (
    MEANINGS,
    Rows,
    has_unknown_letters,
    is_ignored,
    labels_line,
    parse_label,
    split_side,
    translated,
)
from otlsv_cli.io.fx.market import TableMarket
from otlsv_cli.io.fx.market_cells import (
    MarketCell,
    find_market_cells,
    meaning_of,
    without_market_rows,
)
from otlsv_cli.io.quotes.layout import Findings, Questions
from otlsv_cli.io.tables.cells import Numbers, is_comment, is_number, plain
from otlsv_cli.io.tables.headings import NAMES, parse_heading
from otlsv_cli.io.tables.table import Row, Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market import fx_delta
from otlsv_cli.market.fx_smiles import ATM, FxConventions, Kind, Label

_OTHER_HEADINGS = {name for names in NAMES.values() for name in names}
_MAX_LABELS_NAMED = 20
_DATE_HEADING = re.compile(r"((valuation|trade|quote|asof)[ _]?)?date|as[ _]?of", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class FxSheet:
    """What was found in a table of FX smiles, still as text."""

    table: Table
    options: QuotesSection
    smiles: SmileTable
    market_cells: tuple[MarketCell, ...]
    pair: str | None  # if its cells and its name as a sheet show just one
    unknown: tuple[str, ...]  # labels without which it cannot be read
    unread: tuple[str, ...]  # the ignored headings that stand over numbers

    @property
    def unread_advice(self) -> str:
        if not self.unread:
            return ""
        return (
            f" The file has {', '.join(dict.fromkeys(self.unread))[:400]}, which are not "
            "read. If one holds the market, map it under quotes.fx.labels to spot, forward, "
            "points, domestic rate or foreign rate."
        )

    def market(
        self, accruals: Mapping[str, float], pair: str | None, vol_unit: str, findings: Findings
    ) -> TableMarket:
        """Return the reader of its spot, forwards and rates. `pair` is the config's."""
        fx, name = self.options.fx or FxSection(), self.table.name
        if pair and self.pair and pair != self.pair:
            findings.warnings.append(
                f"{name}: it names {self.pair}, but market.pair is {pair}, which is used. "
                "Correct that, or use the other pair's file."
            )
        pair = pair or self.pair
        if pair and fx.domestic not in (None, pair[3:]):
            findings.warnings.append(
                f"{name}: quotes.fx.domestic is not used, as the domestic currency of {pair} is "
                f"{pair[3:]}. Remove the key, or set market.pair."
            )
        return TableMarket(
            table=self.table,
            cells=self.market_cells,
            numbers=Numbers(self.table, self.options.decimal_mark),
            accruals=accruals,
            pair=pair,
            settings={
                "quotes.rate_unit": self.options.rate_unit,
                "quotes.fx.domestic": fx.domestic,
                "quotes.fx.domestic_rate": fx.domestic_rate,
                "quotes.fx.foreign_rate": fx.foreign_rate,
                "quotes.fx.pip": fx.pip,
            },
            has_decimal_vols=vol_unit == "decimal",
            findings=findings,
        )


def recognise_sheet(table: Table, options: QuotesSection) -> FxSheet | None:
    if options.columns.strike or options.columns.symbol:
        return None
    labels = options.fx.labels if options.fx else None
    cells = [() if _is_comment(row) else row.cells for row in table.rows]
    rows = translated(cells, labels or {})
    if (found := find_smiles(rows)) is None:
        return None
    found = without_market_rows(found)
    with_comments = [row or own.cells for row, own in zip(rows, table.rows, strict=True)]
    market = tuple(find_market_cells(with_comments, found))
    texts = {cell for row in table.rows for cell in row.cells} | {table.sheet or ""}
    pairs = fx_delta.pairs_in("\n".join(texts))
    pair = pairs.pop() if len(pairs) == 1 else None
    read = {cell.entry.name for cell in market if not pair or cell.meaning.is_of(pair)}
    read |= {pair or "", *(cell.name for cell in found.others if cell.text == pair)}
    found = replace(found, ignored=tuple(name for name in found.ignored if name not in read))
    unknown = tuple(name for name in _unknown_labels(rows, found) if not meaning_of(name))
    unread = tuple(_unread_numbers(rows, found))
    return FxSheet(table, options, found, market, pair, unknown, unread)


def _is_comment(row: Row) -> bool:
    return is_comment(row.cells[0]) and not any(row.cells[1:])


def _unread_numbers(rows: Rows, found: SmileTable) -> Iterator[str]:
    for cells in rows if found.is_transposed else transpose(rows):
        if any(map(is_number, cells)):
            yield from (c for c in cells if c in found.ignored and not is_ignored(c))


def _unknown_labels(rows: Rows, found: SmileTable) -> list[str]:
    """Return the labels that are not understood, if the table makes no sense without them."""
    entries = found.filled
    if not entries or not _is_misread(entries, found.is_transposed):
        return []
    if found.is_long:
        return _not_understood(
            e.name for e in entries if not e.label or has_unknown_letters(e.name)
        )
    if found.is_transposed:
        rows = transpose(rows)
    across = [e.column if found.is_transposed else e.row for e in entries if is_number(e.text)]
    if not across:
        return []
    top = min(across)
    numbers = {i for row in rows[top:] for i, cell in enumerate(row) if is_number(cell)}
    above = (cell_at(row, i) for row in rows[max(top - 2, 0) : top] for i in sorted(numbers))
    return _not_understood(
        cell
        for cell in above
        if parse_heading(cell).name not in _OTHER_HEADINGS or has_unknown_letters(cell)
    )


def _is_misread(entries: Sequence[Entry], is_transposed: bool) -> bool:
    """Whether quotes have no label, share one, lack their ATM vol or stand among headings."""
    kinds = {entry.label.kind if entry.label else None for entry in entries}
    names: dict[tuple[str, Label | None, str], set[str]] = {}
    for entry in entries:
        names.setdefault((entry.tenor, entry.label, entry.side), set()).add(entry.name)
    in_line = Counter((e.column if is_transposed else e.row, e.label, e.side) for e in entries)
    return (
        None in kinds
        or (bool(kinds & {Kind.RISK_REVERSAL, Kind.BUTTERFLY}) and Kind.ATM not in kinds)
        or max(map(len, names.values())) > 1
        or max(in_line.values()) > 1
        or not is_number(min(entries, key=lambda e: (e.row, e.column)).text)
    )


def _not_understood(names: Iterable[str]) -> list[str]:
    def is_understood(name: str) -> bool:
        rest, _ = split_side(name)
        is_label = not rest.strip() or parse_label(rest) is not None
        is_other = is_ignored(name) or is_number(name) or is_date_or_tenor(plain(name))
        return is_other or (is_label and not has_unknown_letters(name))

    return [name for name in dict.fromkeys(names) if not is_understood(name)][:_MAX_LABELS_NAMED]


def missing_conventions(fx: FxSection, labels: Collection[Label]) -> list[str]:
    """Return the keys of `quotes.fx` that these quotes need and the config leaves out."""
    is_unsigned = fx.unsigned_delta is None and any(x.kind is Kind.UNSIGNED for x in labels)
    return conventions_of(fx).missing_for(labels) + ["unsigned_delta"] * is_unsigned


def conventions_of(fx: FxSection) -> FxConventions:
    return FxConventions(**{key.name: getattr(fx, key.name) for key in fields(FxConventions)})


def ask(sheet: FxSheet) -> Questions:
    """Return the config lines to propose, each for the user to confirm."""
    labels = {entry.label for entry in sheet.smiles.entries if entry.label}
    keys = missing_conventions(FxSection(), labels | {ATM} if sheet.unknown else labels)
    named = fx_delta.pairs_in(PurePath(sheet.table.name).name)
    pair = sheet.pair or (named.pop() if len(named) == 1 else None)
    usual = _usual_conventions(pair) if pair else {}
    conventions = [line for key in keys for line in usual.get(key) or lines_to_add([key])]
    ambiguities = list(_ambiguities(sheet, pair))
    of_fx = [ambiguity for ambiguity in ambiguities if ambiguity.key.startswith("quotes.fx.")]
    to_map = (
        f"    # {labels_line(sheet.unknown)}",
        f"    #   # each is {MEANINGS}",
    )
    lines = (
        *(f"  # {_choice(ambiguity)}" for ambiguity in ambiguities if ambiguity not in of_fx),
        "  fx:",
        "    # To settle: check each against your source, and remove its #.",
        *(f"    # {line.lstrip()}" for line in (*conventions, *map(_choice, of_fx))),
        *(to_map if sheet.unknown else ()),
    )
    points = ["quotes.fx: the conventions of the smiles"]
    points += [ambiguity.key for ambiguity in ambiguities if ambiguity not in of_fx]
    return Questions(
        f"FX smiles{f' of {pair}' if pair else ''}, quoted by delta.",
        ", and ".join(points),
        lines,
        sheet.unread_advice,
        _pair_lines(sheet, pair) if pair else (),
        _has_market(sheet),
    )


def _line(setting: str, remark: str) -> str:
    return f"{setting:<24} # {remark}"


def _usual_conventions(pair: str) -> dict[str, list[str]]:
    premium, usual = fx_delta.premium_currency(pair), f"usual for {pair}"
    delta = [_line("delta: forward", f"{usual}; or spot")]
    if fx_delta.has_spot_deltas(pair):
        delta = [
            _line("delta: spot", f"{usual}; or forward"),
            _line("forward_delta_after: 1y", "longer tenors usually have forward deltas"),
        ]
    adjusted = f"premium_adjusted: {str(premium == pair[:3]).lower()}"
    atm, other = "delta_neutral", "forward"
    if fx_delta.has_forward_atm(pair):
        atm, other = other, atm
    return {
        "delta": delta,
        "premium_adjusted": [_line(adjusted, f"the premium is usually paid in {premium}")],
        "atm": [_line(f"atm: {atm}", f"{usual}; or {other}")],
    }


def _choice(ambiguity: AmbiguousInputError) -> str:
    first, *others = ambiguity.choices
    remark = f"or {listing(others)}; " if others else ""
    return _line(f"{ambiguity.key.rpartition('.')[2]}: {first}", f"{remark}for the file's rates")


def _ambiguities(sheet: FxSheet, pair: str | None) -> Iterator[AmbiguousInputError]:
    """Find every ambiguity in the rates, by taking the first choice at the one before."""
    accruals = dict.fromkeys((entry.tenor for entry in sheet.smiles.entries), 1.0)
    market = sheet.market(accruals, None, "", Findings())
    for whose in ("domestic", "foreign"):
        while True:
            try:
                market.rate(whose)
                break
            except AmbiguousInputError as ambiguity:
                if ambiguity.key == "quotes.fx.domestic" and pair and pair[3:] in ambiguity.choices:
                    ambiguity.choices = tuple(dict.fromkeys((pair[3:], *ambiguity.choices)))
                if ambiguity.key not in market.settings:
                    break
                market = market.assuming(ambiguity.key, ambiguity.choices[0])
                yield ambiguity
            except InputError:  # `check` reports it
                break


def _has_market(sheet: FxSheet) -> bool:
    meanings = {cell.meaning for cell in sheet.market_cells}
    kinds = {meaning.kind for meaning in meanings}
    rates = sum(meaning.kind == "rate" for meaning in meanings)
    return "spot" in kinds and rates + bool(kinds & {"forward", "points"}) >= 2


def _pair_lines(sheet: FxSheet, pair: str) -> tuple[str, ...]:
    days = {cell.text for cell in sheet.smiles.others if _DATE_HEADING.fullmatch(cell.name)}
    day = days.pop() if len(days) == 1 else ""
    return (
        "  # With these two, tenors follow the market's date rules.",
        f"  # pair: {pair}",
        f"  # valuation_date: {day if _ISO_DATE.fullmatch(day) else 'YYYY-MM-DD'}",
    )
