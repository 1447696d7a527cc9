"""What a layout of quotes supplies. docs/architecture.md says how to add one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.tables.cells import parse_column
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.tables.table import Row, Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.fx_smiles import FxSmiles
from otlsv_cli.market.quotes import Quotes

# MERGED files.quotes.layout

Found = TypeVar("Found")


@dataclass(frozen=True)
class Questions:
    """What `otlsv init` writes for a file that cannot be read until the user has answered."""

    summary: str  # what the file holds
    open_point: str  # the key to settle, and what it is
    lines: tuple[str, ...]  # of the config, indented to stand under `quotes:`
    unread: str = ""  # sentences on columns that may hold the market, with a space before them
    market_lines: tuple[str, ...] = ()  # indented to stand under `market:`
    has_market: bool = False  # the file itself gives the spot and the rates


@dataclass(frozen=True)
class Part:
    """What a sheet's own cells say of its place in a surface."""

    expiries: frozenset[str]
    underlyings: frozenset[str]


@dataclass(frozen=True)
class QuoteLayout(Generic[Found]):
    """`recognise` returns what it found, such as the header's row, or None for any other table.

    It sees every sheet, notes included, so it never raises: `read` reports what is wrong. `ask` is
    only for a layout that needs conventions from the config, and a spot and rates with them. `part`
    lets sheets be joined whose names do not show that they belong together.
    """

    recognise: Callable[[Table, QuotesSection], Found | None]
    read: Callable[[Table, Found, Config], Quotes | FxSmiles]
    ask: Callable[[Found], Questions] | None = None
    part: Callable[[Table, Found], Part] | None = None


# MERGED files.quotes.records
# Quotes in one shape, whatever their layout: a column of text for each role, a cell a quote.

T = TypeVar("T")


@dataclass(frozen=True)
class Column:
    heading: Heading
    cells: Sequence[str]
    labels: Sequence[str] | None = None  # each cell's own heading, where they differ


@dataclass
class Findings:
    """What is gathered while a file is read."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Records:
    table: Table
    description: str  # of the layout, for the user
    titles: Sequence[Row]  # the rows above the header
    lines: Sequence[int]
    columns: dict[str, Column]  # by role
    skipped: Sequence[Row] = ()  # below the header, yet not quotes
    has_headings: bool = True  # whether the file names its columns, so that `check` can list them
    findings: Findings = field(default_factory=Findings)  # of the layout
    unused: Sequence[Heading] = ()  # the columns that have no role
    unread: Sequence[str] = ()  # those of them that hold numbers, less what the config ignores

    def place(self, role: str, index: int | None = None) -> str:
        column = self.columns[role]
        if index is None:
            return f"{self.table.name}, column {column.heading.text}"
        label = column.labels[index] if column.labels else column.heading.text
        return self.table.place(self.lines[index], label)

    def parse(self, role: str, parser: Callable[[str], T], findings: Findings) -> list[T | None]:
        cells = self.columns[role].cells
        return parse_column(cells, parser, lambda i: self.place(role, i), findings.problems)

    def with_constant(self, role: str, text: str, source: str) -> "Records":
        """Add what a title or a banner says of every quote. Messages name it by `source`."""
        column = Column(Heading(source), [text] * len(self.lines))
        return replace(self, columns=self.columns | {role: column})

    def with_findings(self, more: Findings) -> "Records":
        notes, warnings = self.findings.notes + more.notes, self.findings.warnings + more.warnings
        return replace(self, findings=Findings(notes, warnings))

    def take(self, indices: Sequence[int]) -> "Records":
        columns = {
            role: Column(
                column.heading,
                [column.cells[i] for i in indices],
                [column.labels[i] for i in indices] if column.labels else None,
            )
            for role, column in self.columns.items()
        }
        return replace(self, lines=[self.lines[i] for i in indices], columns=columns)


def stack(parts: Sequence[Records]) -> Records:
    """Join the blocks or halves of one table, in the order of its lines."""
    if len(parts) == 1:
        return parts[0]
    columns = {}
    for role in dict.fromkeys(role for part in parts for role in part.columns):
        given = [part.columns[role].heading for part in parts if role in part.columns]
        if len({heading.unit for heading in given}) > 1:
            raise InputError(
                f"{parts[0].table.name}: the columns {' and '.join(h.text for h in given[:4])} "
                "differ in unit. Give them one unit and one heading."
            )
        cells, labels = list[str](), list[str]()
        for part in parts:
            column = part.columns.get(role) or Column(given[0], [""] * len(part.lines))
            cells += column.cells
            labels += column.labels or [column.heading.text] * len(part.lines)
        text = " and ".join(filter(None, dict.fromkeys(heading.text for heading in given)))
        columns[role] = Column(replace(given[0], text=text), cells, labels)
    lines = [line for part in parts for line in part.lines]
    skipped = sorted({row for part in parts for row in part.skipped})
    unread = list(dict.fromkeys(name for part in parts for name in part.unread))
    stacked = replace(parts[0], lines=lines, columns=columns, skipped=skipped, unread=unread)
    for part in parts[1:]:
        stacked = stacked.with_findings(part.findings)
    return stacked.take(sorted(range(len(lines)), key=lines.__getitem__))


# MERGED files.quotes.joining
# One set of quotes from the sheets or blocks of a file.


def join_quotes(parts: Sequence[Quotes], names: str, cure: str) -> Quotes:
    """If the parts are not of one surface, the error calls them `names` and ends with `cure`."""
    first = parts[0]
    if len(parts) == 1:
        return first
    moments = [part.as_of for part in parts if part.as_of]
    days = {moment.day for moment in moments}
    if len(days) > 1 or len({(part.in_coin, part.typed) for part in parts}) > 1:
        raise InputError(f"{first.source}: {names} differ in date or in kind of quote. {cure}")
    arrays: dict[str, Any] = {}
    for name in ("line", "maturity", "strike", "is_call", "vol", "price", "bid", "ask"):
        arrays[name] = np.concatenate([getattr(part, name) for part in parts])
    for name in ("bid_vol", "ask_vol", "last", "forward", "rate", "dividend"):
        given = [(getattr(part, name), np.full(len(part), np.nan)) for part in parts]
        if any(values is not None for values, _ in given):
            arrays[name] = np.concatenate([blank if v is None else v for v, blank in given])
    spots = [part.spot for part in parts if part.spot]
    series = tuple(root for part in parts for root in part.series or [""] * len(part))
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    return replace(
        first,
        **arrays,
        as_of=ValuationTime.joined(moments),
        expiry=tuple(expiry for part in parts for expiry in part.expiries),
        spot=float(np.median(spots)) if spots else None,
        series=series if any(series) else None,
        strangles=tuple(s.offset_by(starts[i]) for i, p in enumerate(parts) for s in p.strangles),
        unread=tuple(dict.fromkeys(name for part in parts for name in part.unread)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
    )


# MERGED files.quotes.vol_spreads
# What to tell the user of `quotes.bid_ask_vols`, whatever the layout.

UNUSED_VOL_SPREADS = (
    "The bid and ask vols are not used as intervals. To let the model land anywhere between "
    "them, set quotes.bid_ask_vols to interval."
)


def require_vol_spreads(quotes: Quotes, options: QuotesSection) -> Quotes:
    """Refuse to match mids exactly where the config asks for intervals."""
    if options.bid_ask_vols != "interval" or quotes.bid_vol is not None:
        return quotes
    if not np.isfinite(quotes.bid + quotes.ask).any():
        raise InputError(
            f"{quotes.source}: quotes.bid_ask_vols is interval, but no bid and ask vols were "
            "found. Name their headings under quotes.columns, as bid_vol and ask_vol, or else "
            "remove the key and set quotes.noise_bp."
        )
    warning = (
        f"{quotes.source}: quotes.bid_ask_vols is not used, since bid and ask prices come first. "
        "To use vols instead, list the prices' headings under quotes.columns.ignore."
    )
    return replace(quotes, warnings=(*quotes.warnings, warning))


# MERGED files.quotes.pair_dates
# What `market.pair` adds to the valuation of a quote file, and what is said of it.


def with_pair(valuation: ValuationTime | None, config: Config, place: str) -> ValuationTime | None:
    """Return the valuation from which tenors follow the pair's calendar, if there is a pair."""
    if config.pair is None:
        return valuation
    if valuation is None:
        cause = f"the dates of {config.pair.name} count from the trade date, which is not given"
        raise AmbiguousInputError(place, cause, "market.valuation_date", ["YYYY-MM-DD"])
    try:
        config.pair.spot_date(valuation.day)
    except ValueError as error:
        raise InputError(f"{config.name}: market.pair: {error}.") from None
    return replace(valuation, pair=config.pair)


def tell_of_pair(quotes: Quotes | FxSmiles) -> Quotes | FxSmiles:
    """Note the spot date, and warn of a calendar of the user's that ends too soon."""
    origin = quotes.as_of
    if not (origin and (pair := origin.pair)):
        return quotes
    spot = pair.spot_date(origin.day)
    last = origin.delivery(float(quotes.maturity.max(initial=0.0)))
    note = (
        f"{pair.name}: the spot date is {spot}. Forwards and discounts run from it to each "
        "delivery, so prices are as paid on the spot date."
    )
    warnings = []
    for currency in filter(pair.is_listed_by_user, pair.own):
        listed = {day.year for day in pair.own[currency].closed}
        if bare := [str(year) for year in range(spot.year, last.year + 1) if year not in listed]:
            warnings.append(
                f"market.holidays.{currency} has no day in {', '.join(bare)}, so every weekday "
                "then is taken for open. Add those years' holidays, or else their 1 January."
            )
    return replace(quotes, notes=(*quotes.notes, note), warnings=(*quotes.warnings, *warnings))
