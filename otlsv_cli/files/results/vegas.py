"""Vegas by quote and their sums, and both as CSV."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.files.results.quote_fits import QuoteFit
from otlsv_cli.files.results.valuations import csv_text
from otlsv_cli.products.trade import Trade

_COLUMNS = ("id", "line", "maturity", "strike", "type", "vega", "error")
# An exotic's numbers have another unit, so they keep out of the columns that scripts add up.
_EXOTIC_COLUMNS = ("exotic", "exotic_product", "sensitivity", "sensitivity_error")


@dataclass(frozen=True)
class ExoticQuote:
    """A touch or barrier that the calibration was to match."""

    trade: Trade
    tolerance: float
    status: str  # as in summary.json
    held: bool  # the model follows its quote; prices have no sensitivity to the others


@dataclass(frozen=True, eq=False)
class Vegas:
    """Changes per vol point. Each error is three standard errors and the grids' own."""

    by_quote: Floats  # (..., quotes)
    by_quote_error: Floats
    by_maturity: Floats  # (..., maturities) all the quotes of one maturity rise
    by_maturity_error: Floats
    total: Floats  # (...) every quote rises
    total_error: Floats
    by_exotic: Floats  # (..., exotics) per unit of its quoted price instead, and in no sum
    by_exotic_error: Floats


@dataclass(frozen=True, eq=False)
class BookVegas:
    ids: tuple[str, ...]
    quotes: tuple[QuoteFit, ...]  # those that the calibration kept
    maturities: Floats  # theirs, increasing
    holdings: Floats  # (trades,) the notional, or else 1; negated if sold
    per_unit: Vegas  # of prices, with a first axis of trades
    book: Vegas  # of the sum of the prices times the holdings
    exotics: tuple[ExoticQuote, ...] = ()  # with `match_exotics`, all that were quoted


def vegas_csv(vegas: BookVegas) -> str:
    """Return a row for each trade and quote, per unit."""
    unit = vegas.per_unit
    rows: list[tuple[object, ...]] = []
    for n, name in enumerate(vegas.ids):
        rows += _by_quote(vegas, name, unit.by_quote[n], unit.by_quote_error[n])
        rows += _by_exotic(vegas, name, unit.by_exotic[n], unit.by_exotic_error[n])
    return _csv(vegas, _COLUMNS, rows)


def vega_sums_csv(vegas: BookVegas) -> str:
    """Return each trade's sums and then the book's, with the holdings applied."""
    unit, book = vegas.per_unit, vegas.book
    rows: list[tuple[object, ...]] = []
    for n, (name, holding) in enumerate(zip(vegas.ids, vegas.holdings, strict=True)):
        values = holding * np.append(unit.by_maturity[n], unit.total[n]) + 0.0  # never -0
        errors = abs(holding) * np.append(unit.by_maturity_error[n], unit.total_error[n])
        rows += _by_maturity(vegas, "trade", name, values, errors)
    by_quote = _by_quote(vegas, None, book.by_quote, book.by_quote_error)
    rows += (("book_quote", *row) for row in by_quote)
    values = np.append(book.by_maturity, book.total)
    errors = np.append(book.by_maturity_error, book.total_error)
    rows += _by_maturity(vegas, "book", None, values, errors)
    by_exotic = _by_exotic(vegas, None, book.by_exotic, book.by_exotic_error)
    rows += (("book_exotic", *row) for row in by_exotic)
    return _csv(vegas, ("sum", *_COLUMNS), rows)


def _csv(vegas: BookVegas, header: tuple[str, ...], rows: list[tuple[object, ...]]) -> str:
    header += _EXOTIC_COLUMNS if vegas.exotics else ()
    return csv_text(header, (row + (None,) * (len(header) - len(row)) for row in rows))


def _by_exotic(
    vegas: BookVegas, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    for exotic, *numbers in zip(vegas.exotics, values.tolist(), errors.tolist(), strict=True):
        trade = exotic.trade
        yield name, None, trade.maturity, None, None, None, None, trade.id, trade.product, *numbers


def _by_quote(
    vegas: BookVegas, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    for quote, value, error in zip(vegas.quotes, values.tolist(), errors.tolist(), strict=True):
        yield name, quote.line, quote.maturity, quote.strike, quote.type, value, error


def _by_maturity(
    vegas: BookVegas, scope: str, name: str | None, values: Floats, errors: Floats
) -> Iterator[tuple[object, ...]]:
    """The last of the values is the total."""
    maturities = [*vegas.maturities.tolist(), None]
    for maturity, value, error in zip(maturities, values.tolist(), errors.tolist(), strict=True):
        kind = "total" if maturity is None else "maturity"
        yield f"{scope}_{kind}", name, None, maturity, None, None, value, error
