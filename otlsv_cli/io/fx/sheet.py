"""Recognising an FX table: its smiles, its market and its pair."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import PurePath

from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.config.sections import FxSection, QuotesSection, lines_to_add
from otlsv_cli.io.fx import facts as foreign
from otlsv_cli.io.fx.conventions import ATM, missing_conventions
from otlsv_cli.io.fx.entries import Rows, SmileTable, find_smiles
from otlsv_cli.io.fx.facts import Fact, find_facts, meaning_of, without_facts
from otlsv_cli.io.fx.market import TableMarket
from otlsv_cli.io.quotes.layout import Findings, Questions
from otlsv_cli.io.tables.cells import Numbers, is_comment, is_number
from otlsv_cli.io.tables.table import Row, Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market import fx_delta as fx_pairs
from otlsv_cli.market.fx_delta import pairs_in

# MERGED files.quotes.layouts.fx.sheet


@dataclass(frozen=True)
class FxSheet:
    table: Table
    options: QuotesSection
    smiles: SmileTable
    facts: tuple[Fact, ...]
    pair: str | None  # if its cells and its name as a sheet show just one

    @property
    def unread_advice(self) -> str:
        if not self.smiles.unread:
            return ""
        return (
            f" The file has {', '.join(dict.fromkeys(self.smiles.unread))[:400]}, which are not "
            "read. If one holds the market, map it under quotes.fx.labels to spot, forward, "
            "points, domestic rate or foreign rate."
        )

    def market(
        self, spans: Mapping[str, float], pair: str | None, vol_unit: str, findings: Findings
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
            facts=self.facts,
            numbers=Numbers(self.table, self.options.decimal_mark),
            spans=spans,
            pair=pair,
            domestic=fx.domestic,
            unit=self.options.rate_unit,
            compounding={"domestic": fx.domestic_rate, "foreign": fx.foreign_rate},
            pip=fx.pip,
            has_decimal_vols=vol_unit == "decimal",
            findings=findings,
        )


def recognise_sheet(table: Table, options: QuotesSection) -> FxSheet | None:
    if options.columns.strike or options.columns.symbol:
        return None
    labels = options.fx.labels if options.fx else None
    cells = [() if _is_comment(row) else row.cells for row in table.rows]
    rows = foreign.translated(cells, labels or {})
    if (found := find_smiles(rows)) is None:
        return None
    found = without_facts(found)
    facts = find_facts([row or own.cells for row, own in zip(rows, table.rows, strict=True)], found)
    texts = {cell for row in table.rows for cell in row.cells} | {table.sheet or ""}
    pairs = pairs_in("\n".join(texts))
    pair = pairs.pop() if len(pairs) == 1 else None
    read = {f.cell.name for f in facts if not pair or f.meaning.is_of(pair)}
    read |= {pair or "", *(cell.name for cell in found.others if cell.text == pair)}
    found = replace(found, ignored=tuple(name for name in found.ignored if name not in read))
    unknown = tuple(name for name in foreign.unknown_labels(rows, found) if not meaning_of(name))
    found = replace(found, unknown=unknown, unread=tuple(_unread_numbers(rows, found)))
    return FxSheet(table, options, found, tuple(facts), pair)


def _is_comment(row: Row) -> bool:
    return is_comment(row.cells[0]) and not any(row.cells[1:])


def _unread_numbers(rows: Rows, found: SmileTable) -> Iterator[str]:
    lines = rows if found.is_turned else zip_longest(*rows, fillvalue="")
    for cells in lines:
        if any(map(is_number, cells)):
            yield from (c for c in cells if c in found.ignored and not foreign.is_ignored(c))


# MERGED files.quotes.layouts.fx.questions
# The lines that `otlsv init` proposes for an FX table, each for the user to confirm.

_DATE_HEADING = re.compile(r"((valuation|trade|quote|asof)[ _]?)?date|as[ _]?of", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def ask(sheet: FxSheet) -> Questions:
    found = sheet.smiles
    labels = {entry.label for entry in found.entries if entry.label}
    keys = missing_conventions(FxSection(), labels | {ATM} if found.unknown else labels)
    named = fx_pairs.pairs_in(PurePath(sheet.table.name).name)
    pair = sheet.pair or (named.pop() if len(named) == 1 else None)
    usual = _usual(pair) if pair else {}
    conventions = [line for key in keys for line in usual.get(key) or lines_to_add([key])]
    doubts = list(_doubts(sheet, pair))
    of_fx = [doubt for doubt in doubts if doubt.key.startswith("quotes.fx.")]
    to_map = (
        f"    # {foreign.labels_line(found.unknown)}",
        f"    #   # each is {foreign.MEANINGS}",
    )
    lines = (
        *(f"  # {_choice(doubt)}" for doubt in doubts if doubt not in of_fx),
        "  fx:",
        "    # To settle: check each against your source, and remove its #.",
        *(f"    # {line.lstrip()}" for line in (*conventions, *map(_choice, of_fx))),
        *(to_map if found.unknown else ()),
    )
    points = ["quotes.fx: the conventions of the smiles"]
    points += [doubt.key for doubt in doubts if doubt not in of_fx]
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


def _usual(pair: str) -> dict[str, list[str]]:
    premium, usual = fx_pairs.premium_currency(pair), f"usual for {pair}"
    delta = [_line("delta: forward", f"{usual}; or spot")]
    if fx_pairs.has_spot_deltas(pair):
        delta = [
            _line("delta: spot", f"{usual}; or forward"),
            _line("forward_delta_after: 1y", "longer tenors usually have forward deltas"),
        ]
    adjusted = f"premium_adjusted: {str(premium == pair[:3]).lower()}"
    atm, other = "delta_neutral", "forward"
    if fx_pairs.has_forward_atm(pair):
        atm, other = other, atm
    return {
        "delta": delta,
        "premium_adjusted": [_line(adjusted, f"the premium is usually paid in {premium}")],
        "atm": [_line(f"atm: {atm}", f"{usual}; or {other}")],
    }


def _choice(doubt: AmbiguousInputError) -> str:
    first, *others = doubt.choices
    remark = f"or {listing(others)}; " if others else ""
    return _line(f"{doubt.key.rpartition('.')[2]}: {first}", f"{remark}for the file's rates")


def _doubts(sheet: FxSheet, pair: str | None) -> Iterator[AmbiguousInputError]:
    """Meet each doubt about the rates, by taking the first choice at the one before."""
    spans = dict.fromkeys((entry.tenor for entry in sheet.smiles.entries), 1.0)
    market = sheet.market(spans, None, "", Findings())
    for whose in ("domestic", "foreign"):
        while True:
            try:
                market.rate(whose)
                break
            except AmbiguousInputError as doubt:
                if doubt.key == "quotes.fx.domestic" and pair and pair[3:] in doubt.choices:
                    doubt.choices = tuple(dict.fromkeys((pair[3:], *doubt.choices)))
                if (settled := market.settled(doubt.key, doubt.choices[0])) is None:
                    break
                market = settled
                yield doubt
            except InputError:  # `check` tells of it
                break


def _has_market(sheet: FxSheet) -> bool:
    meanings = {fact.meaning for fact in sheet.facts}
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
