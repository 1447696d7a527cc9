"""Completing the config's market from an FX table, and telling where the two disagree."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import HIGHEST_RATE, LOWEST_RATE
from otlsv_cli.io.fx.conventions import mid_of
from otlsv_cli.io.fx.entries import Entry
from otlsv_cli.io.fx.facts import Fact, KindFacts
from otlsv_cli.io.fx.values import place
from otlsv_cli.io.quotes.layout import Findings
from otlsv_cli.io.tables.cells import Numbers, has_percent
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.curves import Curve, PartialMarket
from otlsv_cli.market.fx_delta import CURRENCIES, DEPOSIT_YEAR, usual_pip

# MERGED files.quotes.layouts.fx.carry
# The numbers of an FX table's market, in the units and conventions that they prove to have.

_UNITS = ("percent", "decimal")
_COMPOUNDINGS = ("continuous", "act360", "act365", "annual")
_PIPS = (0.0001, 0.01, 1.0, 0.001, 0.1, 0.00001)

_LARGEST_DECIMAL = 0.2  # of a bare rate beside vols that are decimals
_LONGEST_DEPOSIT = 1.03  # years, with a rolled date; longer ones pay interest yearly
_SAME_SPOT_CARRY = 0.002  # relative; rows of a live snapshot differ a little
_LEAST_CARRY, _USUAL_CARRY, _WILDEST_CARRY = 0.001, 0.25, 1.0  # a year
_NEAR = 2.0  # the factor within which points agree with the rates; pips differ by 10


@dataclass(frozen=True)
class TableMarket:
    """Each method returns None if the table lacks that, and raises if it leaves a doubt."""

    table: Table
    facts: Sequence[Fact]
    numbers: Numbers
    spans: Mapping[str, float]  # for each live tenor, the years over which interest accrues
    pair: str | None
    domestic: str | None
    unit: str | None  # of the rates
    compounding: Mapping[str, str | None]  # of the domestic and the foreign rate
    pip: float | None
    has_decimal_vols: bool
    findings: Findings
    is_trial: bool = False  # some of the above is only one of the choices in a doubt

    def spot(self) -> float | None:
        if not (cells := self._cells("spot")):
            return None
        spots = list(self._mids(cells).values())
        if min(spots) <= 0 or max(spots) > min(spots) * (1 + _SAME_SPOT_CARRY):
            raise InputError(
                f"{self._place(cells)}: the spots, from {min(spots):g} to {max(spots):g}, are not "
                "one positive number. Correct them, or set market.spot."
            )
        spot = float(np.median(spots))
        self._note(cells, f"the spot, {spot:.7g}")
        return spot

    def rate(self, whose: str) -> Curve | None:
        """Return the domestic or the foreign rate, continuously compounded."""
        facts = [f for f in self.facts if f.meaning.kind == "rate" and self._side(f) == whose]
        if not (cells := [fact.cell for fact in facts]):
            return None
        rates = self._by_span(cells, self._mids(cells, in_percent=self._in_percent(cells)))
        if not rates:
            return None
        if absurd := [r for r in rates.values() if not LOWEST_RATE < r < HIGHEST_RATE]:
            raise InputError(
                f"{self._place(cells)}: a rate would be {absurd[0]:.0%} a year. Check "
                "quotes.rate_unit, or set market.rate and market.dividend."
            )
        rule = self.compounding[whose] or self._compounding(facts[0], whose)
        is_long = rule.startswith("act") and max(rates) > _LONGEST_DEPOSIT
        how = f"simple ACT/{rule[3:]}" if rule.startswith("act") else rule
        yearly = ", compounded yearly beyond a year" if is_long else ""
        self._note(cells, f"the {whose} rate, {how}{yearly}")
        return _curve({span: _log_growth(rate, span, rule) for span, rate in rates.items()})

    def carry(self, spot: float, expected: Curve | None) -> Curve | None:
        """Return the growth from the spot to the forwards. `expected` is what the rates give."""
        if forwards := self._by_span(cells := self._cells("forward"), self._mids(cells)):
            self._note(cells, "outright forwards")
            cure = f"If they are points, write `labels: {{{cells[0].name}: points}}` under `fx:`"
        elif points := self._by_span(cells := self._cells("points"), self._mids(cells)):
            pip = self.pip or self._pip(cells, points, spot, expected)
            self._note(cells, f"forward points of {pip:g}")
            forwards = {span: spot + pip * value for span, value in points.items()}
            cure = "Check quotes.fx.pip"
        else:
            return None
        for span, forward in forwards.items():
            if (
                forward <= 0
                or abs(math.log(forward / spot)) > _SAME_SPOT_CARRY + _WILDEST_CARRY * span
            ):
                raise InputError(
                    f"{self._place(cells)}: no rates lead from a spot of {spot:.7g} to a forward "
                    f"of {forward:.7g} in {span:.4g} years. {cure}, or else correct them."
                )
        return _curve({span: math.log(forward / spot) for span, forward in forwards.items()})

    def settled(self, key: str, choice: str) -> "TableMarket | None":
        """Return it as if the config had this line, or None if the key is not one of its own."""
        name = key.rpartition(".")[2]
        changes: dict[str, dict[str, Any]] = {
            "rate_unit": {"unit": choice},
            "domestic": {"domestic": choice},
            "domestic_rate": {"compounding": {**self.compounding, "domestic": choice}},
            "foreign_rate": {"compounding": {**self.compounding, "foreign": choice}},
        }
        change = {"pip": float(choice)} if name == "pip" else changes.get(name)
        return replace(self, is_trial=True, **change) if change else None

    def _cells(self, kind: KindFacts) -> list[Entry]:
        return [fact.cell for fact in self.facts if fact.meaning.kind == kind]

    def _place(self, cells: Sequence[Entry]) -> str:
        return f"{self.table.place(self.table.rows[cells[0].row].line)}, {cells[0].name[:40]}"

    def _note(self, cells: Sequence[Entry], meaning: str) -> None:
        names = ", ".join(dict.fromkeys(cell.name for cell in cells))
        self.findings.notes.append(f"{names}: read as {meaning}.")

    def _number(self, cell: Entry) -> float:
        try:
            return self.numbers.parse(cell.text)
        except ValueError as error:
            raise InputError(
                f"{place(self.table, cell)}: {error}, or else map its heading to ignore under "
                "quotes.fx.labels."
            ) from None

    def _mids(self, cells: Sequence[Entry], *, in_percent: bool = False) -> dict[str, float]:
        tenors: dict[str, dict[str, float]] = {}
        for cell in cells:
            value = self._number(cell) / (100 if in_percent and not has_percent(cell.text) else 1)
            if (other := tenors.setdefault(cell.tenor, {}).setdefault(cell.side, value)) != value:
                raise InputError(
                    f"{place(self.table, cell)}: it is given both as {other:g} and as {value:g}. "
                    "Keep one, or map the other's heading to ignore under quotes.fx.labels."
                )
        if any("mid" not in sides and len(sides) < 2 for sides in tenors.values()):
            raise InputError(f"{self._place(cells)}: a bid or an ask is alone. Add the other.")
        return {tenor: mid_of(sides) for tenor, sides in tenors.items()}

    def _by_span(self, cells: Sequence[Entry], values: Mapping[str, float]) -> dict[float, float]:
        """A title's value stands in for each tenor that has none of its own."""
        known = {t: values.get(t, values.get("")) for t in self.spans}
        found = {self.spans[t]: value for t, value in known.items() if value is not None}
        if found and (lacking := [t for t, value in known.items() if value is None]):
            self.findings.warnings.append(
                f"{self._place(cells)}: there is none for {', '.join(lacking)}, so the rates of "
                "the other tenors are interpolated, and held flat beyond them. Fill in the cells."
            )
        return found

    def _side(self, fact: Fact) -> str | None:
        whose = fact.meaning.whose
        if whose in ("domestic", "foreign"):
            return whose
        if self.pair:
            return {self.pair[:3]: "foreign", self.pair[3:]: "domestic"}.get(whose)
        if self.domestic is None:
            cause = "no pair is named, so the currency that the spot is counted in is not known"
            codes = sorted({f.meaning.whose for f in self.facts} & CURRENCIES)
            codes += ["the other currency's code"] if len(codes) == 1 else []
            raise AmbiguousInputError(self._place([fact.cell]), cause, "quotes.fx.domestic", codes)
        return "domestic" if whose == self.domestic else "foreign"

    def _in_percent(self, cells: Sequence[Entry]) -> bool:
        if all(has_percent(cell.text) for cell in cells):
            return False
        unit = self.unit
        if unit is None and re.search("%|percent|pct", cells[0].name.lower()):
            unit = "percent"
        if unit is None:
            bare = [cell for cell in self._cells("rate") if not has_percent(cell.text)]
            size = max(abs(self._number(cell)) for cell in bare)
            if size >= HIGHEST_RATE:
                unit = "percent"
            elif size == 0 or (self.has_decimal_vols and size <= _LARGEST_DECIMAL):
                unit = "decimal"
            else:
                cause = f"a rate of {size:g} may mean {size:g}% or {100 * size:g}%"
                raise AmbiguousInputError(self._place(cells), cause, "quotes.rate_unit", _UNITS)
        self.findings.notes.append(f"The rates' unit is {unit}.")
        return unit == "percent"

    def _compounding(self, fact: Fact, whose: str) -> str:
        name, currency = fact.cell.name.lower(), fact.meaning.whose
        if self.pair:
            currency = self.pair[3:] if whose == "domestic" else self.pair[:3]
        if re.search("cont|(?<![a-z])cc(?![a-z])", name):
            return "continuous"
        if "dep" in name and currency in DEPOSIT_YEAR:
            return f"act{DEPOSIT_YEAR[currency]}"
        cause = "the rate may be continuous, a simple deposit rate on 360 or 365 days, or annual"
        choices = sorted(_COMPOUNDINGS, key=lambda rule: "dep" in name and "act" not in rule)
        raise AmbiguousInputError(
            self._place([fact.cell]), cause, f"quotes.fx.{whose}_rate", choices
        )

    def _pip(
        self,
        cells: Sequence[Entry],
        points: Mapping[float, float],
        spot: float,
        expected: Curve | None,
    ) -> float:
        """Take the size that agrees with the rates, or else the pair's if its carry is usual."""
        if not any(points.values()):
            return _PIPS[0]
        span = max(points)
        pace = points[span] / spot / span  # the carry a year, if a point were 1
        usual = usual_pip(self.pair) if self.pair else None
        carry = math.expm1(expected.integral(span)) / span if expected else 0.0
        if abs(carry) > _NEAR * _LEAST_CARRY:
            fitting = [pip for pip in _PIPS if 1 / _NEAR < pip * pace / carry < _NEAR]
            # A basis can make a small carry several times what the rates give.
            if fitting and fitting[0] in (usual, 1.0, *(() if usual else _PIPS[:2])):
                return fitting[0]
        elif usual and _LEAST_CARRY < abs(usual * pace) < _USUAL_CARRY:
            return usual
        cause = "neither the pair nor the rates settle the size of a forward point"
        choices = [f"{pip:g}" for pip in dict.fromkeys((usual or _PIPS[0], *_PIPS))]
        raise AmbiguousInputError(self._place(cells), cause, "quotes.fx.pip", choices)


def _log_growth(rate: float, span: float, rule: str) -> float:
    if rule == "continuous":
        return rate * span
    rate *= 365 / 360 if rule == "act360" else 1.0
    if rule == "annual" or span > _LONGEST_DEPOSIT:
        return span * math.log1p(rate)
    return math.log1p(rate * span)


def _curve(log_growths: Mapping[float, float]) -> Curve:
    spans, growths = np.array(sorted(log_growths.items())).T
    return Curve(spans, growths / spans)


# MERGED files.quotes.layouts.fx.market

_SAME_SPOT = 5e-4  # relative
_SAME_RATE, _SAME_SHARE = 0.001, 0.02  # a year, and of the rate: what compounding may explain
_SAME_CARRY, _WIDEST_BASIS = 0.0025, 0.01  # a year
_ROUNDING = 2e-4  # of a forward, with a weekend's carry

Read = Callable[[TableMarket], Curve | None]


def complete_market(given: PartialMarket, stated: TableMarket) -> PartialMarket:
    """Fill in what the config leaves out. Forwards, where there are any, set the second rate."""
    own = {"spot": given.spot, "rate": given.rate, "dividend": given.dividend}
    own_spot = _spot_beside(given.spot, stated) if given.spot else stated.spot()
    spot, rate, dividend = own_spot or given.spot, given.rate, given.dividend
    _check_rate(stated, "domestic", "market.rate", rate)
    _check_rate(stated, "foreign", "market.dividend", dividend)
    if spot is None:  # which the reader asks for, with any rate that is missing too
        rate, dividend = rate or stated.rate("domestic"), dividend or stated.rate("foreign")
        return replace(given, rate=rate, dividend=dividend)
    given = replace(given, spot=given.spot or spot)
    if overridden := [key for key, value in own.items() if value and stated.facts]:
        stated.findings.notes.append(f"The config's {', '.join(overridden)}: used as given.")
    if rate and dividend:
        _check_forwards(stated, spot, rate.plus(dividend, -1))
        return given
    if not any(fact.meaning.kind in ("forward", "points") for fact in stated.facts):
        rate, dividend = rate or stated.rate("domestic"), dividend or stated.rate("foreign")
        return replace(given, rate=rate, dividend=dividend)
    if not (rate or dividend):
        rate = stated.rate("domestic")
        dividend = None if rate else stated.rate("foreign")
    if not (known := rate or dividend):
        raise InputError(
            f"{stated.table.name}: its forwards fix only the difference of the two rates. Set "
            "one in the config: under `market:` write `rate: 0.04`, with your own domestic rate."
        )
    implied, sign = ("foreign", -1) if rate else ("domestic", 1)
    others = list(_readings(stated, lambda table: table.rate(implied)))
    # Readings that differ only in their compounding all give the same size of a point.
    is_clear = others and all(_gap(others[0], other, _WIDEST_BASIS) is None for other in others)
    expected = (rate or others[0]).plus(dividend or others[0], -1) if is_clear else None
    if (carry := stated.carry(spot, expected)) is None:
        rate, dividend = rate or stated.rate("domestic"), dividend or stated.rate("foreign")
        return replace(given, rate=rate, dividend=dividend)
    curve = known.plus(carry, sign)
    stated.findings.notes.append(f"The {implied} rate is the one that the forwards imply.")
    if at := _worst(others, curve, _WIDEST_BASIS, _ROUNDING):
        stated.findings.warnings.append(
            f"{stated.table.name}: at {at[0]:.4g} years its forwards, which are used, imply a "
            f"{implied} rate of {at[2]:.3%}, but it states {at[1]:.3%}. Check both, their signs "
            "and which currency is domestic, or set market.rate and market.dividend."
        )
    return replace(given, rate=rate or curve, dividend=dividend or curve)


def _spot_beside(given: float, stated: TableMarket) -> float | None:
    try:
        spot = _aside(stated).spot()
    except InputError as error:
        stated.findings.notes.append(f"Not compared with market.spot: {error}")
        return None
    if spot and abs(given / spot - 1) > _SAME_SPOT:
        stated.findings.warnings.append(
            f"{stated.table.name}: its spot is {spot:.7g}, but market.spot is {given:.7g}, which "
            "is used. Correct that, or leave it out."
        )
    return spot


def _check_rate(stated: TableMarket, whose: str, key: str, given: Curve | None) -> None:
    if given and (
        at := _worst(list(_readings(stated, lambda table: table.rate(whose))), given, _SAME_RATE)
    ):
        stated.findings.warnings.append(
            f"{stated.table.name}: at {at[0]:.4g} years its {whose} rate is {at[1]:.3%}, but "
            f"{key} is {at[2]:.3%}, which is used. Correct that, or leave it out."
        )


def _check_forwards(stated: TableMarket, spot: float, given: Curve) -> None:
    carries = list(_readings(stated, lambda table: table.carry(spot, given)))
    if at := _worst(carries, given, _SAME_CARRY, _ROUNDING):
        stated.findings.warnings.append(
            f"{stated.table.name}: at {at[0]:.4g} years its forward is "
            f"{spot * np.exp(at[0] * at[1]):.7g}, but the config's rates, which are used, give "
            f"{spot * np.exp(at[0] * at[2]):.7g}. Correct them, or leave market.dividend out."
        )


def _aside(stated: TableMarket) -> TableMarket:
    return replace(stated, findings=Findings())


def _readings(stated: TableMarket, read: Read) -> Iterator[Curve]:
    """Yield every way to read what is only compared, so that a doubt about it stops no run."""
    try:
        if curve := read(_aside(stated)):
            yield curve
    except AmbiguousInputError as doubt:
        for choice in doubt.choices:
            if settled := stated.settled(doubt.key, choice):
                yield from _readings(settled, read)
    except InputError as error:
        if not stated.is_trial:
            stated.findings.notes.append(f"Not used, nor compared: {error}")


def _worst(
    readings: list[Curve], used: Curve, allowed: float, rounding: float = 0.0
) -> tuple[float, float, float] | None:
    """Return a time and the two rates at it, of the nearest reading, if even that disagrees."""
    gaps = [gap for reading in readings if (gap := _gap(reading, used, allowed, rounding))]
    if len(gaps) < len(readings):
        return None
    return min(gaps, key=lambda gap: abs(gap[1] - gap[2]), default=None)


def _gap(
    own: Curve, used: Curve, allowed: float, rounding: float = 0.0
) -> tuple[float, float, float] | None:
    rates = used.integral(own.tenors) / own.tenors
    room = allowed + _SAME_SHARE * np.abs(rates) + rounding / own.tenors
    excess = np.abs(own.rates - rates) - room
    at = int(np.argmax(excess))
    return (own.tenors[at], own.rates[at], rates[at]) if excess[at] > 0 else None
