"""From a model and trades to prices and vegas."""

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from otlsv_cli.api.models import SurfaceSource, open_model, warn_caller
from otlsv_cli.api.solve import Goal, solved
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import CalibratedModel, QuoteFit
from otlsv_cli.engines.book import (
    DEFAULT_ACCURACY,
    Failure,
    Request,
    engine_for,
    horizon_warnings,
    inexact_among,
    prepare_trade,
    price_book,
)
from otlsv_cli.errors import InputError, SolverError, all_problems, listing
from otlsv_cli.io.tables.in_memory import TableLike, as_table, is_table
from otlsv_cli.io.trades.history import read_history
from otlsv_cli.io.trades.trade_file import Entry, entry_of, read_trades, unread_note
from otlsv_cli.market import black
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.currencies import DOMESTIC
from otlsv_cli.products.declaration import Method
from otlsv_cli.products.past import History, replayed
from otlsv_cli.products.trade import GREEKS, Trade, Valuation, product_of, warning_on
from otlsv_cli.risk.book_vegas import BookVegas, sum_warnings, vegas_of
from otlsv_cli.risk.totals import level_warnings

TradeSource = Iterable[Trade] | TableLike | str | os.PathLike[str]
HistorySource = TableLike | str | os.PathLike[str] | None


@dataclass(frozen=True)
class PricedBook:
    valuations: list[Valuation]  # of the trades that could be priced, in order
    failures: list[Failure]  # of the others, each with its place


def price(
    surface: SurfaceSource,
    trades: TradeSource | None = None,
    *,
    method: Method | None = None,
    greeks: bool = False,
    accuracy: float = DEFAULT_ACCURACY,
    paths: int | None = None,
    seed: int = 0,
    strict: bool = False,
    currency: str | None = None,
    solve: str | Mapping[str, float] | None = None,
    history: HistorySource = None,
) -> list[Valuation]:
    """Price trades, or a file of them, in order, under a calibration, a surface or its file.

    With no trades, reprice the quotes that it was calibrated to; their ids are their lines.
    If any trade cannot be priced, raise InputError or SolverError, naming it. If `strict`, that
    includes a row with a column that is not read; otherwise its `unread` lists the column.
    `currency` converts the values, but not the prices, at today's spot. `solve`, as in
    {"coupon": 1}, finds the term that gives each trade that price.
    `history` holds the past fixings of trades that have begun.
    """
    request = Request(
        method=method, greeks=greeks, accuracy=accuracy, paths=paths, seed=seed, currency=currency
    )
    model = open_model(surface)
    goal = goal_of(solve, has_trades=trades is not None)
    if trades is None:
        book = reprice_quotes(model, request)
    else:
        start = start_of_search(model, goal)
        entries = open_book(model, trades, strict=strict, defaults=start, history=history)
        warn_caller(book_warnings(entries))
        admitted_trades(model, entries, method)  # before any time is spent on the good ones
        book = solve_entries(model, entries, request, goal)
    raise_failures(book.failures)
    warn_caller([*greek_warnings(book), *meaning_warnings(model, book)])
    return book.valuations


def quote_vegas(
    surface: SurfaceSource,
    trades: TradeSource,
    *,
    paths: int | None = None,
    seed: int = 0,
    history: HistorySource = None,
) -> Floats:
    """Return each trade's change in price per vol point of each quote, recalibration included.

    The shape is (trades, quotes), with the quotes in the order of `price(surface)`. Matched
    exotics stay at their quotes; `book_vegas` has the sensitivities to those.
    """
    vegas, warnings = _vegas(
        surface, trades, Request(paths=paths, seed=seed), history, summed=False
    )
    warn_caller(warnings)
    return vegas.per_unit.by_quote


def book_vegas(
    surface: SurfaceSource,
    trades: TradeSource,
    *,
    paths: int | None = None,
    seed: int = 0,
    history: HistorySource = None,
    currency: str | None = None,
) -> BookVegas:
    """Return the vegas of `quote_vegas` with their errors, summed by maturity and over the book."""
    vegas, warnings = _vegas(
        surface, trades, Request(paths=paths, seed=seed, currency=currency), history, summed=True
    )
    warn_caller(warnings)
    return vegas


def _vegas(
    surface: SurfaceSource,
    trades: TradeSource,
    request: Request,
    history: HistorySource,
    *,
    summed: bool,
) -> tuple[BookVegas, list[str]]:
    model = open_model(surface)
    entries = open_book(model, trades, history=history)
    checked = admitted_trades(model, entries, None)
    vegas, warnings = vegas_of(model, checked, request)
    return vegas, [*book_warnings(entries), *warnings, *(sum_warnings(checked) if summed else ())]


def open_book(
    model: CalibratedModel,
    trades: TradeSource,
    *,
    strict: bool = False,
    ignore: Collection[str] = (),
    history: HistorySource | History = None,
    defaults: Mapping[str, str] | None = None,
) -> list[Entry]:
    past = history if isinstance(history, History) else open_history(model, history)
    asset = model.surface.asset
    read = partial(
        read_trades, strict=strict, ignore=ignore, asset=asset, defaults=defaults, history=past
    )
    if isinstance(trades, str | os.PathLike):
        return read(Path(trades), model.as_of)
    book: Any = list(trades) if isinstance(trades, Iterable) and not is_table(trades) else trades
    if isinstance(book, list | tuple) and not book:
        return []
    if is_table(book):
        table = as_table(book, "the trades table")
        return read(table, model.as_of)
    if not (isinstance(book, list) and all(isinstance(trade, Trade) for trade in book)):
        raise InputError(
            "trades: give a list of Trade objects, a table, or the path of a trade file."
        )
    return [
        entry_of(
            f"{model.name}: trade {n if trade.id is None else trade.id}",
            trade,
            model.as_of,
            asset,
            past,
        )
        for n, trade in enumerate(book, 1)
    ]


def open_history(model: CalibratedModel, source: HistorySource) -> History | None:
    """Return the history, which is empty if none is given; or None if no date can be past."""
    as_of, spot = model.as_of, model.surface.spot
    if source is None:
        return History(as_of, spot) if as_of else None
    if as_of is None:
        raise InputError(
            f"{model.name}: it has no valuation date, which a history needs. "
            "Calibrate with market.valuation_date."
        )
    if not (isinstance(source, str | os.PathLike) or is_table(source)):
        raise InputError("history: give a table with `date` and `value`, or the path of one.")
    is_path = isinstance(source, str | os.PathLike)
    table = Path(str(source)) if is_path else as_table(source, "the history table")
    underlying = model.surface.asset.underlying
    return History(as_of, spot, str(table), read_history(table, as_of.day, underlying))


def price_entries(model: CalibratedModel, entries: Sequence[Entry], request: Request) -> PricedBook:
    entries = list(map(_replayed, entries))
    trades = [entry.trade for entry in entries if isinstance(entry.trade, Trade)]
    labels = _currency_labels(model, request)
    results = iter(price_book(model.surface, trades, request))
    book = PricedBook([], [])
    for entry in entries:
        result = next(results) if isinstance(entry.trade, Trade) else entry.trade
        if isinstance(result, Valuation):
            book.valuations.append(replace(result, unread=entry.unread, **labels))
        else:
            kind = InputError if isinstance(result, InputError) else SolverError
            book.failures.append(kind(f"{entry.place}: {result}"))
    return book


def goal_of(solve: str | Mapping[str, float] | None, *, has_trades: bool) -> Goal | None:
    if solve is not None and not has_trades:
        raise InputError("solve: the surface's own quotes have no term to solve for. Give trades.")
    return None if solve is None else Goal.of(solve)


def start_of_search(model: CalibratedModel, goal: Goal | None) -> dict[str, str]:
    """Return the cell that stands in for a term that is left to be solved."""
    # With an exponent, no decimal mark of a file can change its meaning.
    return {goal.term.name: f"{round(1e6 * goal.start(model.surface.spot))}e-6"} if goal else {}


def solve_entries(
    model: CalibratedModel, entries: Sequence[Entry], request: Request, goal: Goal | None
) -> PricedBook:
    """As `price_entries`, with each trade's term solved for the goal, if there is one."""
    if goal is None:
        return price_entries(model, entries, request)

    def price_one(entry: Entry, trade: Trade, request: Request) -> Valuation:
        found = price_entries(model, [replace(entry, trade=trade)], request)
        for failure in found.failures:
            raise type(failure)(str(failure).removeprefix(f"{entry.place}: "))
        return found.valuations[0]

    book = PricedBook([], [])
    for position, entry in enumerate(entries, 1):
        try:
            if isinstance(entry.trade, InputError):
                raise entry.trade
            value = solved(
                entry.trade, goal, model.surface.spot, request, partial(price_one, entry)
            )
            book.valuations.append(replace(value, id=str(entry.trade.id or position)))
        except (InputError, SolverError) as error:
            kind = InputError if isinstance(error, InputError) else SolverError
            book.failures.append(kind(f"{entry.place}: {error}"))
    return book


def _replayed(entry: Entry) -> Entry:
    if not (isinstance(entry.trade, Trade) and entry.trade.past):
        return entry
    try:
        return replace(entry, trade=replayed(entry.trade))
    except InputError as error:
        return replace(entry, trade=error)


def _currency_labels(model: CalibratedModel, request: Request) -> dict[str, Any]:
    asset = model.surface.asset
    currency, conversion = asset.conversion(request.currency, model.surface.spot)
    own = None if currency == asset.currency else asset.currency or DOMESTIC
    return {"currency": currency, "price_currency": own, "conversion": conversion}


def reprice_quotes(model: CalibratedModel, request: Request) -> PricedBook:
    if model.provenance is None:
        raise InputError(
            f"{model.name}: it holds no quotes to reprice. Give a trade, or a file of them."
        )
    quotes = model.provenance.kept
    # Monte Carlo has no early exercise, so it checks the European vols that were fitted.
    product = "european" if request.method == "mc" else model.provenance.exercise
    is_as_quoted = product == model.provenance.exercise
    trades = [
        Trade(product=product, strike=q.strike, maturity=q.maturity, type=q.type, id=str(q.line))
        for q in quotes
    ]
    book = price_entries(model, open_book(model, trades), request)
    quoted = dict(zip(trades, quotes, strict=True))

    def with_market(value: Valuation) -> Valuation:
        quote = quoted[value.trade]
        market = quote.market_price if is_as_quoted else _european_price(model.surface, quote)
        return replace(value, market_vol=quote.market_vol, market_price=market)

    return replace(book, valuations=list(map(with_market, book.valuations)))


def _european_price(surface: Surface, quote: QuoteFit) -> float:
    """Return Black's price at the quote's vol, which has no early-exercise premium in it."""
    maturity, vol = np.array([quote.maturity]), np.array([quote.market_vol])
    forward = surface.forward_at(maturity)
    k = np.log(quote.strike / forward)
    share = black.otm_price(k, maturity, vol) + black.intrinsic(k, quote.type == "call")
    return float((forward * surface.discount_at(maturity) * share)[0])


def raise_failures(failures: Sequence[Failure]) -> None:
    if failures:
        error = all_problems([str(failure) for failure in failures])
        is_input = any(isinstance(failure, InputError) for failure in failures)
        raise error if is_input else SolverError(str(error))


def accuracy_warnings(model: CalibratedModel, book: PricedBook, request: Request) -> list[str]:
    inexact = inexact_among(model.surface, book.valuations, request.accuracy)
    wording = {
        "pde": ("error estimate", "The engine went no finer: judge each by its estimate."),
        "mc": ("standard error or bias", "Judge each by its estimate, or give more --paths."),
    }
    return [
        f"the {error} is above the accuracy of {request.accuracy:g} on {len(ids)} of "
        f"{len(book.valuations)} prices: {listing(ids)}. {cure}"
        for method, (error, cure) in wording.items()
        if (ids := [value.id for value in inexact if value.method == method])
    ]


def greek_warnings(book: PricedBook) -> list[str]:
    return [
        f"{greek} is withheld, since its Monte Carlo error swamps it, for: {listing(ids)}. "
        "Use the method pde where the product has it, or give more paths."
        for greek in GREEKS
        if (ids := [value.id for value in book.valuations if greek in value.withheld])
    ]


def meaning_warnings(model: CalibratedModel, book: PricedBook) -> list[str]:
    """Of results that are not quite what their reader would take them for."""
    found = level_warnings(book.valuations)
    if ids := [value.id for value in book.valuations if _has_levels_of_solved_term(value)]:
        found.append(
            "a level that was written as a percentage of the strike has not moved with the solved "
            f"strike. Check the levels of: {listing(ids)}."
        )
    late = [value for value in book.valuations if value.extrapolated]
    found += horizon_warnings([value.id for value in late])
    if ids := [value.id for value in late if product_of(value.trade).size == "variance"]:
        found.append(
            "if a cash dividend goes ex after the last quote, a swap on fixings counts its drop as "
            f"a return, and is priced too high. If so, calibrate to longer quotes: {listing(ids)}."
        )
    if model.provenance and any(
        value.market_price is not None and value.trade.product != model.provenance.exercise
        for value in book.valuations
    ):
        found.append(
            "the quotes are American, which Monte Carlo cannot price. These are their European "
            "equivalents: each market price is the quote less its early-exercise premium, so the "
            "premiums are not checked. Leave the method out to reprice the quotes themselves."
        )
    return found


def _has_levels_of_solved_term(value: Valuation) -> bool:
    terms = product_of(value.trade).terms if value.solved else {}
    return any(t.share_of == value.solved and getattr(value.trade, n) for n, t in terms.items())


def book_warnings(entries: Sequence[Entry]) -> list[str]:
    found = list(dict.fromkeys(warning for entry in entries for warning in entry.warnings))
    if marked := [entry for entry in entries if entry.unread]:
        more = f", and {len(marked) - 1} more" if marked[1:] else ""
        headings = dict.fromkeys(heading for entry in marked for heading in entry.unread)
        found.append(f"{marked[0].place}{more}: {unread_note(headings)}")
    counts = Counter(entry.trade.id for entry in entries if isinstance(entry.trade, Trade))
    if repeated := [name for name, count in counts.items() if name and count > 1]:
        found.append(f"these ids each name more than one trade: {listing(repeated)}.")
    for entry in entries:
        if isinstance(entry.trade, Trade) and (warning := warning_on(entry.trade)):
            found.append(f"{entry.place}: {warning}")
    places = defaultdict(list)
    for entry in entries:
        if isinstance(entry.trade, Trade) and entry.trade.past:
            for warning in entry.trade.past.warnings:
                places[warning].append(entry.place)
    for warning, (first, *others) in places.items():
        found.append(f"{first}{f', and {len(others)} more' if others else ''}: {warning}")
    if place := next((entry.place for entry in entries if entry.id_may_be_garbled), None):
        found.append(
            f"{place}: the file is not Unicode, so its ids are read as Western European "
            "(cp1252). If they look wrong, save it as UTF-8."
        )
    return found


def admitted_trades(
    model: CalibratedModel, entries: Sequence[Entry], method: Method | None
) -> list[Trade]:
    """Return the trades as the engines expect them, or raise for all that they would refuse."""
    trades, problems = [], []
    for position, entry in enumerate(entries, 1):
        try:
            if isinstance(entry.trade, InputError):
                raise entry.trade
            engine_for(entry.trade, method)
            trades.append(prepare_trade(model.surface, entry.trade, position))
        except InputError as error:
            problems.append(f"{entry.place}: {error}")
    if problems:
        raise all_problems(problems)
    return trades
