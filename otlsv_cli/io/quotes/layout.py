"""What a layout of quotes supplies, and the records of text that it turns its table into."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from otlsv_cli.arrays import Bools, Floats
from otlsv_cli.dates.maturities import ValuationTime
from otlsv_cli.errors import InputError
from otlsv_cli.io.config.load import Config
from otlsv_cli.io.config.sections import QuotesSection
from otlsv_cli.io.quotes.titles import Contract
from otlsv_cli.io.tables.cells import Numbers, has_percent, parse_column
from otlsv_cli.io.tables.headings import Heading
from otlsv_cli.io.tables.table import Row, Table
from otlsv_cli.io.text import AmbiguousInputError
from otlsv_cli.market.fx_smiles import FxSmiles
from otlsv_cli.market.quotes import Quotes

T = TypeVar("T")

UNUSED_VOL_SPREADS = (
    "The bid and ask vols are not used as intervals. To accept any model vol between them, "
    "set quotes.bid_ask_vols to interval."
)


@dataclass(frozen=True)
class Questions:
    """What `otlsv init` writes for a file that cannot be read until the user has answered."""

    summary: str  # what the file holds
    open_point: str  # the key to settle, and what it is
    lines: tuple[str, ...]  # of the config, indented to stand under `quotes:`
    unread: str = ""  # sentences on columns that may hold the market, with a space before them
    market_lines: tuple[str, ...] = ()  # indented to stand under `market:`
    has_market: bool = False  # the file itself gives the spot and the rates


class SheetContents(NamedTuple):
    """The expiries and underlyings that a sheet's own cells name."""

    expiries: frozenset[str]
    underlyings: frozenset[str]


@dataclass(frozen=True)
class QuoteLayout(Generic[T]):
    """`recognise` returns what it found, such as the header's row, or None for any other table.

    It sees every sheet, notes included, so it never raises: `read` reports what is wrong. `ask` is
    only for a layout that needs conventions from the config, and a spot and rates with them.
    `contents` lets sheets be joined whose names do not show that they belong together.
    """

    recognise: Callable[[Table, QuotesSection], T | None]
    read: Callable[[Table, T, Config], Quotes | FxSmiles]
    ask: Callable[[T], Questions] | None = None
    contents: Callable[[Table, T], SheetContents] | None = None


@dataclass
class Findings:
    """The messages that are gathered while a table is read."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # bad cells, which are reported together


@dataclass(frozen=True)
class Column:
    heading: Heading
    cells: Sequence[str]
    labels: Sequence[str] | None = None  # each cell's own heading, where they differ


@dataclass(eq=False)
class Records:
    """A table's quotes while they are read: a column of text for each role, and a cell a quote.

    The steps of reading change it in place, as they work out what its rows and columns mean.
    """

    table: Table
    config: Config
    description: str  # of the layout, for the user
    titles: Sequence[Row]  # the rows above the header
    lines: Sequence[int]
    columns: dict[str, Column]  # by role
    findings: Findings = field(default_factory=Findings)
    skipped: Sequence[Row] = ()  # below the header, yet not quotes
    has_headings: bool = True  # whether the file names its columns, so that `check` can list them
    unused: Sequence[Heading] = ()  # the columns that have no role
    unread: Sequence[str] = ()  # those of them that hold numbers, less what the config ignores
    # Those of them that hold dates: by heading, the cell on each line.
    unread_dates: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    contracts: Sequence[Contract | None] = ()  # what each symbol says, once they are parsed

    @property
    def options(self) -> QuotesSection:
        return self.config.quotes

    @cached_property
    def numbers(self) -> Numbers:
        return Numbers(self.table, self.options.decimal_mark)

    def has_any(self, *roles: str) -> bool:
        return any(role in self.columns for role in roles)

    def has(self, *roles: str) -> bool:
        return all(role in self.columns for role in roles)

    def first_of(self, *roles: str) -> str | None:
        return next((role for role in roles if role in self.columns), None)

    def cells(self, role: str | None) -> Sequence[str]:
        """Return a role's cells, which are empty if it has no column."""
        return self.columns[role].cells if role in self.columns else [""] * len(self.lines)

    def parse(self, role: str, parser: Callable[[str], T], report: bool = True) -> list[T | None]:
        """Parse a role's cells. A bad one gives None, and a problem if `report` is set.

        A role with no column has only empty cells, which are never a problem.
        """
        if role not in self.columns:
            return parse_column([""], parser, str, None) * len(self.lines)
        problems = self.findings.problems if report else None
        return parse_column(self.cells(role), parser, lambda i: self.place(role, i), problems)

    def values(self, role: str) -> Floats:
        """Return a role's numbers, with NaN for an empty cell."""
        return np.array(self.parse(role, self.numbers.parse_or_nan), float)

    def values_or_nan(self, role: str) -> Floats:
        """Read a column that serves only as evidence: what is not clearly a number is NaN."""

        def parse(text: str) -> float:
            try:
                return self.numbers.parse(text)
            except ValueError:
                return np.nan

        return np.array(self.parse(role, parse), float)

    def has_percent_sign(self, role: str) -> Bools:
        return np.array(self.parse(role, has_percent), bool)

    def set_constant(self, role: str, text: str, source: str) -> None:
        """Add what a title or a banner says of every quote. Messages name it by `source`."""
        self.columns[role] = Column(Heading(source), [text] * len(self.lines))

    def keep(self, indices: Sequence[int]) -> None:
        """Keep only these quotes, in this order."""

        def pick(items: Sequence[T]) -> list[T]:
            return [items[i] for i in indices] if items else []

        self.lines, self.contracts = pick(self.lines), pick(self.contracts)
        for role, column in self.columns.items():
            self.columns[role] = Column(
                column.heading, pick(column.cells), pick(column.labels or ())
            )

    def place(self, role: str | None = None, index: int | None = None) -> str:
        """Name the table, a role's column in it, or that column's cell for one quote."""
        if role is None:
            return self.table.name
        column = self.columns[role]
        if index is None:
            return f"{self.table.name}, column {column.heading.text}"
        label = column.labels[index] if column.labels else column.heading.text
        return self.table.place(self.lines[index], label)

    def note(self, text: str) -> None:
        self.findings.notes.append(text)

    def warn(self, text: str, role: str | None = None) -> None:
        self.findings.warnings.append(f"{self.place(role)}: {text}")

    def ambiguous(
        self, cause: str, key: str, choices: Sequence[str], role: str | None = None
    ) -> AmbiguousInputError:
        return AmbiguousInputError(self.place(role), cause, key, choices)


def stack(parts: Sequence[Records]) -> Records:
    """Join the blocks or halves of one table, which share their findings, in the order of lines."""
    if len(parts) == 1:
        return parts[0]
    columns = {}
    for role in dict.fromkeys(role for part in parts for role in part.columns):
        given = [part.columns[role].heading for part in parts if part.has(role)]
        if len({heading.unit for heading in given}) > 1:
            raise InputError(
                f"{parts[0].table.name}: the columns {' and '.join(h.text for h in given[:4])} "
                "differ in unit. Give them one unit and one heading."
            )
        cells, labels = list[str](), list[str]()
        for part in parts:
            column = part.columns.get(role) or Column(given[0], part.cells(role))
            cells += column.cells
            labels += column.labels or [column.heading.text] * len(part.lines)
        text = " and ".join(filter(None, dict.fromkeys(heading.text for heading in given)))
        columns[role] = Column(replace(given[0], text=text), cells, labels)
    lines = [line for part in parts for line in part.lines]
    skipped = sorted({row for part in parts for row in part.skipped})
    unread = list(dict.fromkeys(name for part in parts for name in part.unread))
    stacked = replace(parts[0], lines=lines, columns=columns, skipped=skipped, unread=unread)
    stacked.unread_dates = {
        name: {line: c for part in parts for line, c in part.unread_dates.get(name, {}).items()}
        for name in parts[0].unread_dates
    }
    stacked.keep(sorted(range(len(lines)), key=lines.__getitem__))
    return stacked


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
