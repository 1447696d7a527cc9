"""The numbers of an FX smile: tenors in years and quotes as decimals."""

from collections.abc import Sequence

from otlsv_cli.dates.maturities import PER_YEAR, ValuationTime
from otlsv_cli.dates.timestamps import shared_orders
from otlsv_cli.errors import all_problems
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.fx.entries import Entry, Kind
from otlsv_cli.io.quotes.expiries import Series, count_hours
from otlsv_cli.io.quotes.layout import Findings, with_pair
from otlsv_cli.io.quotes.times import days_of_months, years_to_each
from otlsv_cli.io.tables.cells import Numbers, cell_times, has_percent, parse_column, plain
from otlsv_cli.io.tables.headings import unit_in
from otlsv_cli.io.tables.table import Table
from otlsv_cli.io.text import AmbiguousInputError

_LARGEST_VOL = 5.0
# Between these, 0.3 may be a floating pair's 30% or a pegged pair's 0.3%.
_ONLY_DECIMAL, _ONLY_PERCENT = 0.1, 3.0


def place(table: Table, entry: Entry) -> str:
    return f"{table.place(table.rows[entry.row].line)}, {entry.tenor[:20]} {entry.name[:40]}"


def read_maturities(
    table: Table,
    entries: Sequence[Entry],
    heading: str,
    numbers: Numbers,
    config: Config,
    findings: Findings,
) -> tuple[dict[str, float], ValuationTime | None]:
    """Return the years for each tenor as it is written, and the valuation that they count from."""
    first = {entry.tenor: entry for entry in reversed(entries)}
    texts = list(dict.fromkeys(entry.tenor for entry in entries))
    date_order = config.quotes.date_order
    orders = [date_order] if date_order else shared_orders(map(plain, texts))
    if len(orders) > 1:
        raise AmbiguousInputError(
            table.name, "the dates may be read two ways", "quotes.date_order", orders
        )
    unit = config.quotes.maturity_unit or unit_in(heading)
    times = cell_times(numbers, next(iter(orders), None), unit)
    days = days_of_months(texts, table.name, config, findings)
    written = [days.get(text, text) for text in texts]
    counts = times.counts(written)
    if counts and unit not in PER_YEAR and all(count.is_integer() for count in counts.values()):
        cause = f"the tenor {next(iter(counts))} has no unit"
        raise AmbiguousInputError(table.name, cause, "quotes.maturity_unit", list(PER_YEAR))

    def line_of(index: int) -> str:
        return table.place(table.rows[first[texts[index]].row].line)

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
    return dict(zip(texts, years_to_each(expiries, as_of, line_of).tolist(), strict=True)), as_of


def read_vols(
    table: Table, entries: Sequence[Entry], numbers: Numbers, unit: str | None
) -> tuple[list[float], str]:
    """Return each entry as a decimal, and the unit of those written with no % sign."""
    problems: list[str] = []
    texts = [entry.text for entry in entries]
    parsed = parse_column(texts, numbers.parse, lambda i: place(table, entries[i]), problems)
    if problems:
        raise all_problems(problems)
    values = [value or 0.0 for value in parsed]
    bare = [(e, v) for e, v in zip(entries, values, strict=True) if v and not has_percent(e.text)]
    unit = unit or (_evident_unit(table, bare) if bare else "percent")
    scale = 100 if unit == "percent" else 1
    values = [v if has_percent(text) else v / scale for text, v in zip(texts, values, strict=True)]
    for entry, value in zip(entries, values, strict=True):
        if abs(value) > _LARGEST_VOL or (_is_level(entry) and value <= 0):
            problems.append(
                f"{place(table, entry)}: {entry.text} would be a vol of {100 * value:g}%. "
                "Correct it, empty the cell, or set quotes.vol_unit."
            )
    if problems:
        raise all_problems(problems)
    return values, unit


def _is_level(entry: Entry) -> bool:
    if entry.label is None or entry.side == "spread":
        return False
    return entry.label.kind not in (Kind.RISK_REVERSAL, Kind.BUTTERFLY)


def _evident_unit(table: Table, bare: Sequence[tuple[Entry, float]]) -> str:
    levels = [value for entry, value in bare if _is_level(entry) and value > 0]
    decimal = any(level < _ONLY_DECIMAL for level in levels)
    percent = any(level > _ONLY_PERCENT for level in levels)
    if decimal != percent:
        return "decimal" if decimal else "percent"
    entry, value = bare[0]
    cause = f"{entry.text} may be {100 * value:g}% or {value:g}%"
    raise AmbiguousInputError(place(table, entry), cause, "quotes.vol_unit", ["decimal", "percent"])
