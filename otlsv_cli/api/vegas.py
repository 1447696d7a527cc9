"""A book's vegas by quote, with their errors, and their sums by maturity and over the trades."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from otlsv_cli.api.models import SurfaceSource, open_model, warn_caller
from otlsv_cli.api.price import (
    TradeSource,
    admitted_trades,
    book_warnings,
    open_book,
)
from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.market.result import CalibratedModel, QuoteFit
from otlsv_cli.calibration.record import DualRecord
from otlsv_cli.engines.book import Request, admit
from otlsv_cli.errors import InputError, listing
from otlsv_cli.io.results.tables import BookVegas, ExoticQuote, Vegas
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import Trade, product_of, units_of
from otlsv_cli.progress import stage
from otlsv_cli.risk.trade_vegas import Sensitivities

_LARGE_ERROR = 0.05  # of a trade's largest vega


def book_vegas(
    surface: SurfaceSource, trades: TradeSource, *, paths: int | None = None, seed: int = 0
) -> BookVegas:
    """Return the vegas of `quote_vegas` with their errors, summed by maturity and over the book."""
    vegas, warnings = _for_caller(surface, trades, Request(paths=paths, seed=seed), summed=True)
    warn_caller(warnings)
    return vegas


def quote_vegas(
    surface: SurfaceSource, trades: TradeSource, *, paths: int | None = None, seed: int = 0
) -> Floats:
    """Return each trade's change in price per vol point of each quote, recalibration included.

    The shape is (trades, quotes), with the quotes in the order of `price(surface)`. Matched
    exotics stay at their quotes; `book_vegas` has the sensitivities to those.
    """
    vegas, warnings = _for_caller(surface, trades, Request(paths=paths, seed=seed), summed=False)
    warn_caller(warnings)
    return vegas.per_unit.by_quote


def _for_caller(
    surface: SurfaceSource, trades: TradeSource, request: Request, *, summed: bool
) -> tuple[BookVegas, list[str]]:
    model = open_model(surface)
    entries = open_book(model, trades)
    admitted = admitted_trades(model, entries, None)
    vegas, warnings = vegas_of(model, admitted, request)
    return vegas, [*book_warnings(entries), *warnings, *(sum_warnings(admitted) if summed else ())]


def vega_record(model: CalibratedModel) -> tuple[list[QuoteFit], DualRecord]:
    if model.provenance is None or model.provenance.dual is None:
        raise InputError(
            f"{model.name}: it holds no record of its calibration, which vegas by quote need. "
            "Write it again with `otlsv calibrate`."
        )
    return model.provenance.kept, model.provenance.dual


def _exotics_of(model: CalibratedModel) -> tuple[ExoticQuote, ...]:
    """Return those that the calibration was to match."""
    flags = vega_record(model)[1].held_exotics
    if not (flags.size and model.provenance):
        return ()
    try:
        return tuple(
            ExoticQuote(
                Trade(**{key: row[key] for key in ("id", "product", *TERMS) if key in row}),
                float(row["tolerance"]),
                row["status"],
                bool(flag),
            )
            for row, flag in zip(model.provenance.summary["exotics"], flags, strict=True)
        )
    except (InputError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{model.name}: its record of the matched exotics is damaged, and vegas by quote "
            "need it. Write it again with `otlsv calibrate`."
        ) from None


def vegas_of(
    model: CalibratedModel, trades: Sequence[Trade], request: Request
) -> tuple[BookVegas, list[str]]:
    """Return the vegas, and warnings of those whose errors are large."""
    quotes, dual = vega_record(model)
    trades = [admit(model.surface, trade, n) for n, trade in enumerate(trades, 1)]
    maturities, places = np.unique([quote.maturity for quote in quotes], return_inverse=True)
    exotics = _exotics_of(model)
    held = [exotic for exotic in exotics if exotic.held]
    among_exotics = np.eye(len(exotics))[[exotic.held for exotic in exotics]]
    summarise = partial(_summarise, places[:, None] == np.arange(len(maturities)), among_exotics)
    holdings = np.array([units_of(trade) for trade in trades], float)
    book = Sensitivities.of(np.zeros(len(quotes) + len(held)), None, None)
    rows = [summarise(book)] * len(trades)
    doubtful: dict[bool, dict[int, float]] = {True: {}, False: {}}  # by whether it is simulated
    if trades:
        # Imported late, so that a refusal need not wait for LLVM.
        from otlsv_cli.risk.trade_vegas import TradeVegas, is_simulated

        with stage("Vegas by quote", len(trades)) as tally:
            engine = TradeVegas(model.surface, dual, held, request.paths, request.seed)
            for row, found in engine.of(trades, tally):
                rows[row] = summarise(found)
                book += found * holdings[row]
                if (error := engine.relative_error(trades[row], found)) > _LARGE_ERROR:
                    doubtful[is_simulated(trades[row])][row] = error
    ids, whole = tuple(str(trade.id) for trade in trades), summarise(book)
    stacked = {
        name: np.reshape([getattr(row, name) for row in rows], (len(rows), *np.shape(like)))
        for name, like in vars(whole).items()
    }
    cures = {True: "give more --paths", False: "use their sums. The PDE's grid goes no finer"}
    warnings = [
        f"the error of a vega by quote is up to {max(errors.values()):.0%} of the trade's largest "
        f"vega, for: {listing([ids[row] for row in sorted(errors)])}. "
        f"Judge each by its error, or {cures[simulated]}."
        for simulated, errors in doubtful.items()
        if errors
    ]
    vegas = BookVegas(ids, tuple(quotes), maturities, holdings, Vegas(**stacked), whole, exotics)
    return vegas, warnings + _linear_warnings(model, held) + _missed_warnings(model, exotics)


def _linear_warnings(model: CalibratedModel, held: Sequence[ExoticQuote]) -> list[str]:
    if not held:
        return []
    return [
        f"{model.name} has matched exotics, whose prices the vegas take as linear in the model's "
        "shift. No error includes that. It is a few percent for barriers and touches, and can be "
        "a third for an option between quoted maturities. For those, bump and calibrate again."
    ]


def _missed_warnings(model: CalibratedModel, exotics: Sequence[ExoticQuote]) -> list[str]:
    missed = [str(exotic.trade.id) for exotic in exotics if exotic.status != "matched"]
    if not missed:
        return []
    return [
        f"{model.name} misses these exotics: {listing(missed)}. A quote that was given up has a "
        "sensitivity of 0 here, but still pulls the model a little, which no vega or error "
        "includes. Correct or remove those quotes, and calibrate again."
    ]


def sum_warnings(trades: Sequence[Trade], failed: int = 0) -> list[str]:
    """Say what the book's vegas leave out or assume."""
    notes = ["leave out the trades that could not be priced"] if failed else []
    if swaps := [str(trade.id) for trade in trades if product_of(trade).is_fair_level]:
        notes.append(
            f"count a swap's fair level times its notional, undiscounted: {listing(swaps)}"
        )
    single = [str(trade.id) for trade in trades if trade.notional is None]
    if 0 < len(single) < len(trades):
        notes.append(f"count one unit where no notional is given: {listing(single)}")
    return [f"the book's vegas {note}." for note in notes]


def _summarise(in_maturity: Floats, among_exotics: Floats, both: Sensitivities) -> Vegas:
    """`both` has the quotes and then the held exotics, which `among_exotics` places among all."""
    count = len(in_maturity)
    found, by_exotic = both[:count], both[count:].summed(among_exotics)
    by_maturity, total = found.summed(in_maturity), found.summed(np.ones((len(in_maturity), 1)))
    return Vegas(
        by_quote=found.values,
        by_quote_error=found.errors(),
        by_maturity=by_maturity.values,
        by_maturity_error=by_maturity.errors(),
        total=total.values[0],
        total_error=total.errors()[0],
        by_exotic=by_exotic.values,
        by_exotic_error=by_exotic.errors(),
    )
