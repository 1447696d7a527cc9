"""Reading the spot, rates and forwards of an FX table, to complete the config's market.

What the config gives comes first. The table's own value is then only compared with it.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from otlsv_cli.errors import InputError
from otlsv_cli.io.config.sections import HIGHEST_RATE, LOWEST_RATE
from otlsv_cli.io.fx.entries import Entry
from otlsv_cli.io.fx.market_cells import MarketCell, Quantity
from otlsv_cli.io.quotes.layout import Findings
from otlsv_cli.io.tables.cells import Numbers, has_percent
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.curves import Curve, PartialMarket
from otlsv_cli.market.fx_delta import CURRENCIES, DEPOSIT_YEAR, usual_pip

_UNITS = ("percent", "decimal")
_COMPOUNDINGS = ("continuous", "act360", "act365", "annual")
_PIPS = (0.0001, 0.01, 1.0, 0.001, 0.1, 0.00001)

_MAX_DECIMAL_RATE = 0.2  # of a bare rate beside vols that are decimals
_MAX_DEPOSIT_YEARS = 1.03  # with a rolled date; longer deposits pay interest yearly
_SPOT_SCATTER = 0.002  # relative; rows of a live snapshot differ a little
_MIN_CARRY, _MAX_USUAL_CARRY, _MAX_CARRY = 0.001, 0.25, 1.0  # a year
_PIP_MATCH_FACTOR = 2.0  # within which points agree with the rates; pips differ by 10

# How far the table and the config may differ without a warning.
_SPOT_TOLERANCE = 5e-4  # relative
_RATE_TOLERANCE, _RELATIVE_RATE_TOLERANCE = 0.001, 0.02  # what compounding may explain
_CARRY_TOLERANCE, _MAX_BASIS = 0.0025, 0.01  # a year
_FORWARD_ROUNDING = 2e-4  # relative, with a weekend's carry


@dataclass(frozen=True)
class TableMarket:
    """Each method returns None if the table lacks that, and raises if it is ambiguous."""

    table: Table
    cells: Sequence[MarketCell]
    numbers: Numbers
    accruals: Mapping[str, float]  # for each live tenor, the years over which interest accrues
    pair: str | None
    settings: Mapping[str, Any]  # the config's keys on how to read these cells; None if left out
    has_decimal_vols: bool
    findings: Findings

    def spot(self) -> float | None:
        if not (cells := self.entries("spot")):
            return None
        spots = list(self._mids(cells).values())
        if min(spots) <= 0 or max(spots) > min(spots) * (1 + _SPOT_SCATTER):
            raise InputError(
                f"{self._place(cells)}: the spots, from {min(spots):g} to {max(spots):g}, are not "
                "one positive number. Correct them, or set market.spot."
            )
        spot = float(np.median(spots))
        self._note(cells, f"the spot, {spot:.7g}")
        return spot

    def rate(self, whose: str) -> Curve | None:
        """Return the domestic or the foreign rate, continuously compounded."""
        own = [c for c in self.cells if c.meaning.kind == "rate" and self._side(c) == whose]
        if not (cells := [cell.entry for cell in own]):
            return None
        rates = self._by_accrual(cells, self._mids(cells, in_percent=self._in_percent(cells)))
        if not rates:
            return None
        if impossible := [r for r in rates.values() if not LOWEST_RATE < r < HIGHEST_RATE]:
            raise InputError(
                f"{self._place(cells)}: a rate would be {impossible[0]:.0%} a year. Check "
                "quotes.rate_unit, or set market.rate and market.dividend."
            )
        rule = self.settings[f"quotes.fx.{whose}_rate"] or self._compounding(own[0], whose)
        is_long = rule.startswith("act") and max(rates) > _MAX_DEPOSIT_YEARS
        how = f"simple ACT/{rule[3:]}" if rule.startswith("act") else rule
        yearly = ", compounded yearly beyond a year" if is_long else ""
        self._note(cells, f"the {whose} rate, {how}{yearly}")
        return _curve({years: _log_growth(rate, years, rule) for years, rate in rates.items()})

    def carry(self, spot: float, expected: Curve | None) -> Curve | None:
        """Return the growth from the spot to the forwards. `expected` is what the rates give."""
        if forwards := self._by_accrual(cells := self.entries("forward"), self._mids(cells)):
            self._note(cells, "outright forwards")
            cure = f"If they are points, write `labels: {{{cells[0].name}: points}}` under `fx:`"
        elif points := self._by_accrual(cells := self.entries("points"), self._mids(cells)):
            pip = float(self.settings["quotes.fx.pip"] or self._pip(cells, points, spot, expected))
            self._note(cells, f"forward points of {pip:g}")
            forwards = {years: spot + pip * value for years, value in points.items()}
            cure = "Check quotes.fx.pip"
        else:
            return None
        for years, forward in forwards.items():
            if forward <= 0 or abs(math.log(forward / spot)) > _SPOT_SCATTER + _MAX_CARRY * years:
                raise InputError(
                    f"{self._place(cells)}: no rates lead from a spot of {spot:.7g} to a forward "
                    f"of {forward:.7g} in {years:.4g} years. {cure}, or else correct them."
                )
        return _curve({years: math.log(forward / spot) for years, forward in forwards.items()})

    def assuming(self, key: str, choice: str) -> "TableMarket":
        """Return a reader for which the config has this line, and whose notes are discarded."""
        return replace(self, settings={**self.settings, key: choice}, findings=Findings())

    def entries(self, kind: Quantity) -> list[Entry]:
        return [cell.entry for cell in self.cells if cell.meaning.kind == kind]

    def warn(self, text: str) -> None:
        self.findings.warnings.append(f"{self.table.name}: {text}")

    def _place(self, cells: Sequence[Entry]) -> str:
        return f"{self.table.place(cells[0].line_in(self.table))}, {cells[0].name[:40]}"

    def _note(self, cells: Sequence[Entry], meaning: str) -> None:
        names = ", ".join(dict.fromkeys(cell.name for cell in cells))
        self.findings.notes.append(f"{names}: read as {meaning}.")

    def _number(self, cell: Entry) -> float:
        try:
            return self.numbers.parse(cell.text)
        except ValueError as error:
            raise InputError(
                f"{cell.place_in(self.table)}: {error}, or else map its heading to ignore under "
                "quotes.fx.labels."
            ) from None

    def _mids(self, cells: Sequence[Entry], *, in_percent: bool = False) -> dict[str, float]:
        tenors: dict[str, dict[str, float]] = {}
        for cell in cells:
            value = self._number(cell) / (100 if in_percent and not has_percent(cell.text) else 1)
            if (other := tenors.setdefault(cell.tenor, {}).setdefault(cell.side, value)) != value:
                raise InputError(
                    f"{cell.place_in(self.table)}: it is given both as {other:g} and as {value:g}. "
                    "Keep one, or map the other's heading to ignore under quotes.fx.labels."
                )
        if any("mid" not in sides and len(sides) < 2 for sides in tenors.values()):
            raise InputError(f"{self._place(cells)}: a bid or an ask is alone. Add the other.")
        return {t: s["mid"] if "mid" in s else (s["bid"] + s["ask"]) / 2 for t, s in tenors.items()}

    def _by_accrual(
        self, cells: Sequence[Entry], values: Mapping[str, float]
    ) -> dict[float, float]:
        """A title's value stands in for each tenor that has none of its own."""
        known = {t: values.get(t, values.get("")) for t in self.accruals}
        found = {self.accruals[t]: value for t, value in known.items() if value is not None}
        if found and (lacking := [t for t, value in known.items() if value is None]):
            self.findings.warnings.append(
                f"{self._place(cells)}: there is none for {', '.join(lacking)}, so the rates of "
                "the other tenors are interpolated, and held flat beyond them. Fill in the cells."
            )
        return found

    def _side(self, cell: MarketCell) -> str | None:
        whose = cell.meaning.whose
        if whose in ("domestic", "foreign"):
            return whose
        if self.pair:
            return {self.pair[:3]: "foreign", self.pair[3:]: "domestic"}.get(whose)
        if (domestic := self.settings["quotes.fx.domestic"]) is None:
            cause = "no pair is named, so the currency that the spot is counted in is not known"
            codes = sorted({other.meaning.whose for other in self.cells} & CURRENCIES)
            codes += ["the other currency's code"] if len(codes) == 1 else []
            raise AmbiguousInputError(self._place([cell.entry]), cause, "quotes.fx.domestic", codes)
        return "domestic" if whose == domestic else "foreign"

    def _in_percent(self, cells: Sequence[Entry]) -> bool:
        if all(has_percent(cell.text) for cell in cells):
            return False
        unit: str | None = self.settings["quotes.rate_unit"]
        if unit is None:
            bare = [cell for cell in self.entries("rate") if not has_percent(cell.text)]
            size = max(abs(self._number(cell)) for cell in bare)
            looks_decimal = size == 0 or (self.has_decimal_vols and size <= _MAX_DECIMAL_RATE)
            # A data frame of a workbook keeps the % in the heading, and holds 3.5% as 0.035.
            says_percent = re.search("%|percent|pct", cells[0].name.lower())
            if size >= HIGHEST_RATE or (says_percent and not looks_decimal):
                unit = "percent"
            elif looks_decimal and not (says_percent and size):
                unit = "decimal"
            else:
                cause = f"a rate of {size:g} may mean {size:g}% or {100 * size:g}%"
                raise AmbiguousInputError(self._place(cells), cause, "quotes.rate_unit", _UNITS)
        self.findings.notes.append(f"The rates' unit is {unit}.")
        return unit == "percent"

    def _compounding(self, cell: MarketCell, whose: str) -> str:
        name, currency = cell.entry.name.lower(), cell.meaning.whose
        if self.pair:
            currency = self.pair[3:] if whose == "domestic" else self.pair[:3]
        if re.search("cont|(?<![a-z])cc(?![a-z])", name):
            return "continuous"
        if "dep" in name and currency in DEPOSIT_YEAR:
            return f"act{DEPOSIT_YEAR[currency]}"
        cause = "the rate may be continuous, a simple deposit rate on 360 or 365 days, or annual"
        choices = sorted(_COMPOUNDINGS, key=lambda rule: "dep" in name and "act" not in rule)
        raise AmbiguousInputError(
            self._place([cell.entry]), cause, f"quotes.fx.{whose}_rate", choices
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
        years = max(points)
        unit_carry = points[years] / spot / years  # the carry a year, if a point were 1
        usual = usual_pip(self.pair) if self.pair else None
        carry = math.expm1(expected.integral(years)) / years if expected else 0.0
        if abs(carry) > _PIP_MATCH_FACTOR * _MIN_CARRY:
            low, high = 1 / _PIP_MATCH_FACTOR, _PIP_MATCH_FACTOR
            fitting = [pip for pip in _PIPS if low < pip * unit_carry / carry < high]
            # A basis can make a small carry several times what the rates give.
            if fitting and fitting[0] in (usual, 1.0, *(() if usual else _PIPS[:2])):
                return fitting[0]
        elif usual and _MIN_CARRY < abs(usual * unit_carry) < _MAX_USUAL_CARRY:
            return usual
        cause = "neither the pair nor the rates settle the size of a forward point"
        choices = [f"{pip:g}" for pip in dict.fromkeys((usual or _PIPS[0], *_PIPS))]
        raise AmbiguousInputError(self._place(cells), cause, "quotes.fx.pip", choices)


def _log_growth(rate: float, years: float, rule: str) -> float:
    if rule == "continuous":
        return rate * years
    rate *= 365 / 360 if rule == "act360" else 1.0
    if rule == "annual" or years > _MAX_DEPOSIT_YEARS:
        return years * math.log1p(rate)
    return math.log1p(rate * years)


def _curve(log_growths: Mapping[float, float]) -> Curve:
    accruals, growths = np.array(sorted(log_growths.items())).T
    return Curve(accruals, growths / accruals)


def complete_market(given: PartialMarket, stated: TableMarket) -> PartialMarket:
    """Fill in what the config leaves out. Forwards, where there are any, set the second rate."""
    spot = _compare_spot(stated, given.spot) if given.spot else stated.spot()
    rate, dividend = given.rate, given.dividend
    _compare_rate(stated, "domestic", "market.rate", rate)
    _compare_rate(stated, "foreign", "market.dividend", dividend)
    if spot:
        keys = [key for key in ("spot", "rate", "dividend") if getattr(given, key)]
        if keys and stated.cells:
            stated.findings.notes.append(f"The config's {', '.join(keys)}: used as given.")
        if rate and dividend:
            _compare_forwards(stated, spot, rate.plus(dividend, -1))
        elif stated.entries("forward") or stated.entries("points"):
            rate, dividend = _rates_from_forwards(stated, spot, rate, dividend)
    return replace(
        given,
        spot=given.spot or spot,
        rate=rate or stated.rate("domestic"),
        dividend=dividend or stated.rate("foreign"),
    )


def _rates_from_forwards(
    stated: TableMarket, spot: float, rate: Curve | None, dividend: Curve | None
) -> tuple[Curve | None, Curve | None]:
    """Take one rate from the config or else the table, and imply the other from the forwards."""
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
    is_clear = others and not any(_mismatch([others[0]], other, _MAX_BASIS) for other in others)
    expected = (rate or others[0]).plus(dividend or others[0], -1) if is_clear else None
    if (carry := stated.carry(spot, expected)) is None:
        return rate, dividend
    curve = known.plus(carry, sign)
    stated.findings.notes.append(f"The {implied} rate is the one that the forwards imply.")
    if worst := _mismatch(others, curve, _MAX_BASIS, _FORWARD_ROUNDING):
        stated.warn(
            f"at {worst.time:.4g} years its forwards, which are used, imply a {implied} rate of "
            f"{worst.used:.3%}, but it states {worst.stated:.3%}. Check both, their signs "
            "and which currency is domestic, or set market.rate and market.dividend."
        )
    return rate or curve, dividend or curve


def _compare_spot(stated: TableMarket, given: float) -> float:
    """Return the table's own spot, from which its forward points count, or else the config's."""
    try:
        spot = replace(stated, findings=Findings()).spot() or given
    except InputError as error:
        stated.findings.notes.append(f"Not compared with market.spot: {error}")
        return given
    if abs(given / spot - 1) > _SPOT_TOLERANCE:
        stated.warn(
            f"its spot is {spot:.7g}, but market.spot is {given:.7g}, which is used. "
            "Correct that, or leave it out."
        )
    return spot


def _compare_rate(stated: TableMarket, whose: str, key: str, given: Curve | None) -> None:
    if given is None:
        return
    rates = list(_readings(stated, lambda table: table.rate(whose)))
    if worst := _mismatch(rates, given, _RATE_TOLERANCE):
        stated.warn(
            f"at {worst.time:.4g} years its {whose} rate is {worst.stated:.3%}, but {key} is "
            f"{worst.used:.3%}, which is used. Correct that, or leave it out."
        )


def _compare_forwards(stated: TableMarket, spot: float, given: Curve) -> None:
    carries = list(_readings(stated, lambda table: table.carry(spot, given)))
    if worst := _mismatch(carries, given, _CARRY_TOLERANCE, _FORWARD_ROUNDING):
        own, used = (spot * np.exp(worst.time * carry) for carry in (worst.stated, worst.used))
        stated.warn(
            f"at {worst.time:.4g} years its forward is {own:.7g}, but the config's rates, which "
            f"are used, give {used:.7g}. Correct them, or leave market.dividend out."
        )


def _readings(stated: TableMarket, read: Callable[[TableMarket], Curve | None]) -> Iterator[Curve]:
    """Yield every way to read a curve that is only compared, so that no ambiguity stops a run."""
    try:
        if curve := read(replace(stated, findings=Findings())):
            yield curve
    except AmbiguousInputError as ambiguity:
        for choice in ambiguity.choices if ambiguity.key in stated.settings else ():
            yield from _readings(stated.assuming(ambiguity.key, choice), read)
    except InputError as error:
        stated.findings.notes.append(f"Not used, nor compared: {error}")


class _Mismatch(NamedTuple):
    time: float
    stated: float  # the table's zero rate
    used: float


def _mismatch(
    readings: Sequence[Curve], used: Curve, tolerance: float, rounding: float = 0.0
) -> _Mismatch | None:
    """Return where the closest reading is farthest from the curve in use, unless one agrees."""
    mismatches = []
    for reading in readings:
        rates = used.integral(reading.tenors) / reading.tenors
        allowed = tolerance + _RELATIVE_RATE_TOLERANCE * np.abs(rates) + rounding / reading.tenors
        excess = np.abs(reading.rates - rates) - allowed
        if excess[worst := np.argmax(excess)] <= 0:
            return None
        mismatches.append(_Mismatch(reading.tenors[worst], reading.rates[worst], rates[worst]))
    return min(mismatches, key=lambda found: abs(found.stated - found.used), default=None)
