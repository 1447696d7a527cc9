"""Units that a file does not state. Each is inferred only where the numbers leave no doubt."""

from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import HIGHEST_RATE, LOWEST_RATE
from otlsv_cli.io.quotes.layout import Findings, Records
from otlsv_cli.io.tables.cells import Numbers, has_percent
from otlsv_cli.io.text import AmbiguousInputError

# MERGED files.quotes.units

# Of a file's median vol, so that junk in single rows decides nothing.
_SURELY_DECIMAL, _SURELY_PERCENT = 1.5, 5.0
_NARROWEST_SMILE = 0.05  # the span of the strikes, in standard deviations
_CRYPTO_VOL = 0.6
_FARTHEST_STRIKE = 20  # times the spot, for the nearest quarter of the strikes


def rough_numbers(records: Records, role: str, numbers: Numbers) -> Floats:
    """Read a column that serves only as evidence: what is not plainly a number is NaN."""

    def parse(text: str) -> float:
        try:
            return numbers.parse(text)
        except (ValueError, AmbiguousInputError):
            return np.nan

    cells = records.columns[role].cells if role in records.columns else [""] * len(records.lines)
    values = {text: parse(text) for text in set(cells)}
    return np.array([values[text] for text in cells])


@dataclass(frozen=True)
class Values:
    """Reads the numeric columns of some records, in the units that the rest of otlsv uses."""

    records: Records
    config: Config
    numbers: Numbers
    findings: Findings

    def column(self, role: str) -> Floats:
        if role not in self.records.columns:
            return np.full(len(self.records.lines), np.nan)
        return np.array(self.records.parse(role, self.numbers.parse_or_nan, self.findings), float)

    def prices(self, role: str) -> Floats:
        values = self.column(role)
        if (marked := self.in_percent(role)).any():
            raise InputError(
                f"{self.records.place(role, int(marked.argmax()))}: a price in percent. Give it in "
                "currency; if the column holds vols, name it under quotes.columns.implied_vol."
            )
        return values * (self.config.quotes.price_scale or 1.0)

    def last_trades(self) -> Floats | None:
        """Return the last trades of a file that is otherwise quoted in vols alone."""
        roles = self.records.columns.keys()
        if "last" not in roles or roles & {"bid", "price"}:
            return None
        last = rough_numbers(self.records, "last", self.numbers)
        return last * (self.config.quotes.price_scale or 1.0)

    def strikes(self, spot: float | None) -> Floats:
        def positive(text: str) -> float:
            if (strike := self.numbers.parse(text)) <= 0:
                raise ValueError(f"{text} is not above 0. Give it in the currency of the spot")
            return strike

        strike = np.array(self.records.parse("strike", positive, self.findings), float)
        if np.isnan(strike).any():
            return strike
        unit = self.config.quotes.strike_unit or self._strike_unit(strike, spot)
        if unit in ("currency", "thousandths"):
            return strike / 1000 if unit == "thousandths" else strike
        if spot is None:
            cause = "the strikes are relative to a spot that the file does not give"
            raise AmbiguousInputError(
                self.records.place("strike"), cause, "market.spot", ["NUMBER"]
            )
        hundredths = ~self.in_percent("strike") & (unit == "percent")
        return np.asarray(spot * np.where(hundredths, strike / 100, strike))

    def _strike_unit(self, strike: Floats, spot: float | None) -> str:
        columns, place = self.records.columns, self.records.place("strike")
        heading, middle = columns["strike"].heading, float(np.median(strike))
        marked = heading.unit == "percent" or self.in_percent("strike").any()
        if marked or heading.name == "moneyness":
            units = ["percent", "moneyness"] if marked or middle > 10 else ["moneyness", "percent"]
            cause = "the strikes are relative, and otlsv can take them only as shares of the spot"
            raise AmbiguousInputError(place, cause, "quotes.strike_unit", units)
        distance = np.quantile(np.abs(np.log(strike / (spot or middle))), 0.25, method="lower")
        is_far = distance > np.log(_FARTHEST_STRIKE)
        # OptionMetrics' names, whose strike_price is in thousandths unless somebody divided it.
        names = {column.heading.name for column in columns.values()}
        is_round = np.median(strike % 10) == 0
        suspect = {"strikeprice", "cpflag"} <= names and is_round and middle > 1000
        if spot and is_far and suspect and 300 < middle / spot < 3000:
            self.findings.notes.append("strikes are in thousandths, going by the spot")
            return "thousandths"
        if spot is None and suspect:
            cause = f"strikes such as {middle:g} may be in thousandths"
            raise AmbiguousInputError(
                place, cause, "quotes.strike_unit", ["thousandths", "currency"]
            )
        if spot and is_far and len(set(strike)) > 2:
            likely = (
                "thousandths" if middle > 300 * spot else "percent" if middle > 10 else "moneyness"
            )
            cause = f"no strike is near the spot, {spot:g}: either that or their unit is wrong"
            raise AmbiguousInputError(place, cause, "quotes.strike_unit", [likely, "currency"])
        return "currency"

    def vols(self, role: str, strike: Floats, maturity: Floats) -> Floats:
        vol = self.column(role)
        bare = ~self.in_percent(role)
        if not (known := vol[bare & (vol > 0)]).size:
            return vol
        unit: str | None = self.config.quotes.vol_unit
        if unit is None:
            unit = self._vol_unit(role, float(np.median(known)), strike, maturity)
            if unit == "percent":
                self.findings.notes.append("vols are in percent")
        return np.where(bare, vol / 100, vol) if unit == "percent" else vol

    def _vol_unit(self, role: str, middle: float, strike: Floats, maturity: Floats) -> str:
        heading, place = self.records.columns[role].heading, self.records.place(role)
        if heading.unit == "decimal":
            return "decimal"
        if middle > _SURELY_PERCENT or (heading.unit == "percent" and middle > _SURELY_DECIMAL):
            return "percent"
        # A pegged pair's 0.3 means 0.3%, and only the closeness of its strikes shows that.
        deviation = middle * np.sqrt(max(np.quantile(maturity, 0.75, method="nearest"), 0))
        span = np.ptp(np.quantile(np.log(np.unique(strike)), [0.1, 0.9], method="nearest"))
        narrow = len(set(strike)) > 2 and span < _NARROWEST_SMILE * deviation
        if heading.unit == "percent" and narrow:
            return "percent"
        cause = f"vols near {middle:g} may mean {middle:g}% or {100 * middle:g}%"
        if heading.text.lower() == "implied_vol":  # decimals, by definition
            if narrow or middle > 2 * _SURELY_DECIMAL:
                self.findings.warnings.append(
                    f"{place}: {cause}, and are read as the latter. Set quotes.vol_unit to "
                    "percent if that is wrong, or to decimal if it is right."
                )
        elif narrow or middle > _SURELY_DECIMAL or heading.unit == "percent":
            raise AmbiguousInputError(place, cause, "quotes.vol_unit", ["percent", "decimal"])
        return "decimal"

    def in_coin(
        self, price: Floats, moneyness: Floats, level: Floats, maturity: Floats, *, is_crypto: bool
    ) -> bool:
        """`level` is each row's forward, or a guess at it, and `moneyness` the strike over that."""
        columns, known = self.records.columns, (price > 0) & (maturity > 0)
        role = next((role for role in ("ask", "price") if role in columns), None)
        if self.config.quotes.premium or role is None or not known.any():
            return self.config.quotes.premium == "coin"
        distance = np.abs(np.log(moneyness))
        near = known & (distance <= np.median(distance[known]))
        # At the money an option is worth 0.4 vol sqrt(T) coins, so each unit suggests a vol.
        as_coin = price[near] / (0.4 * np.sqrt(maturity[near]))
        misfits = [
            abs(np.median(np.log(vol / _CRYPTO_VOL))) for vol in (as_coin, as_coin / level[near])
        ]
        fits_coin = np.median(price[near]) < 1 and misfits[0] < misfits[1]
        if columns[role].heading.unit == "coin" or (is_crypto and fits_coin):
            self.findings.notes.append("premiums are in coin")
            return True
        is_tiny = np.quantile(price[known] / level[known], 0.75) < 5e-5
        if known.sum() > 2 and fits_coin and is_tiny and np.median(level) > 500:
            cause = "the prices are tiny beside the strikes, as premiums in coin are"
            raise AmbiguousInputError(
                self.records.place(role), cause, "quotes.premium", ["coin", "currency"]
            )
        return False

    def all_calls(self, price: Floats, strike: Floats, maturity: Floats) -> bool:
        """Tell calls from puts in a file of one kind: only calls cheapen as the strike rises."""
        known = np.flatnonzero(price > 0)
        order = known[np.lexsort((strike[known], maturity[known]))]
        steps = np.diff(price[order])[np.diff(maturity[order]) == 0]
        falls, rises = -steps[steps < 0].sum(), steps[steps > 0].sum()
        if np.count_nonzero(steps) < 2 or min(falls, rises) > 0.01 * max(falls, rises):
            cause = "no column says call or put. Add one, unless all the prices are of one type"
            raise AmbiguousInputError(
                self.records.table.name, cause, "quotes.type", ["call", "put"]
            )
        kind, trend = ("calls", "fall") if falls > rises else ("puts", "rise")
        self.findings.notes.append(f"all are {kind}, since their prices {trend} with the strike")
        return bool(falls > rises)

    def in_percent(self, role: str) -> Bools:
        if role not in self.records.columns:
            return np.zeros(len(self.records.lines), bool)
        cells = self.records.columns[role].cells
        marked = set(filter(has_percent, set(cells)))
        return np.array([cell in marked for cell in cells])


# MERGED files.quotes.rates
# A file's rates and dividend yields, which share one unit unless their headings differ.

# Of a bare number: up to the first it is a decimal, and up to the second probably so.
_COMMON_RATE, _USUAL_RATE = 0.08, 0.2


def read_rates(values: Values, maturity: Floats) -> tuple[Floats | None, Floats | None]:
    """Return the file's rates and dividend yields, unless the config overrides them."""
    records, config, findings = values.records, values.config, values.findings
    roles = [r for r in ("rate", "dividend") if getattr(config.market, r) is None]
    found = {role: values.column(role) for role in roles if role in records.columns}
    bare = {role: ~values.in_percent(role) & ~np.isnan(rate) for role, rate in found.items()}
    sizes = {role: _size(found[role][bare[role]], maturity[bare[role]]) for role in found}
    size = max(sizes.values(), default=0.0)
    for role, rate in found.items():
        unit = config.quotes.rate_unit or records.columns[role].heading.unit
        cause = f"a rate of {size:g} may mean {size:g}% or {100 * size:g}%"
        if unit is None and _USUAL_RATE < size < 2 * HIGHEST_RATE:
            raise AmbiguousInputError(
                records.place(role), cause, "quotes.rate_unit", ["percent", "decimal"]
            )
        if unit == "percent" or (unit is None and size > _USUAL_RATE):
            findings.notes.append(f"the {role} is in percent")
            rate[bare[role]] /= 100
        elif unit is None and sizes[role] == size > _COMMON_RATE:
            findings.warnings.append(
                f"{records.place(role)}: {cause}, and is read as the latter. Set quotes.rate_unit "
                "to percent if that is wrong, or to decimal if it is right."
            )
        if (absurd := (rate <= LOWEST_RATE) | (rate >= HIGHEST_RATE)).any():
            findings.problems.append(
                f"{records.place(role, int(absurd.argmax()))}: would be "
                f"{rate[absurd][0]:.0%} a year. Check quotes.rate_unit, or set market.{role}."
            )
    return found.get("rate"), found.get("dividend")


def _size(rate: Floats, maturity: Floats) -> float:
    """Return the size that decides the unit. A lone row may raise a doubt, but settles none."""
    given = (rate != 0) & np.isfinite(maturity)
    if not given.any():
        return 0.0
    rate, maturity = np.abs(rate[given]), maturity[given]
    typical = float(np.quantile(rate, 0.75, method="lower"))
    # A curve in percent may start near 0, and show its unit only at the long end.
    highest = max(float(np.median(rate[maturity == time])) for time in np.unique(maturity))
    if highest < 2 * HIGHEST_RATE or typical > _USUAL_RATE:
        return max(typical, highest) if typical < 2 * HIGHEST_RATE else typical
    return typical
