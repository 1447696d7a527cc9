"""A book's vegas by quote, with their errors, and their sums by maturity and over the trades."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from otlsv_cli.arrays import Floats
from otlsv_cli.calibration.fit import DualRecord
from otlsv_cli.calibration.market.result import CalibratedModel, ExoticQuote, QuoteFit
from otlsv_cli.engines.book import (
    Request,
    engine_for,
    horizon_warnings,
    is_extrapolated,
    is_settled,
    prepare_trade,
    swap_discount,
)
from otlsv_cli.errors import InputError, listing
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import Trade, counts_one_unit, is_level, units_of
from otlsv_cli.progress import stage

if TYPE_CHECKING:
    from otlsv_cli.risk.trade_vegas import Sensitivities

_LARGE_ERROR = 0.05  # of a trade's largest vega


@dataclass(frozen=True, eq=False)
class Vegas:
    """Changes per vol point. Each error is three standard errors plus the grid's error."""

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
    holdings: Floats  # (trades,) the notional, or else 1; negated if sold, and converted
    per_unit: Vegas  # of prices, with a first axis of trades
    book: Vegas  # of the sum of the prices times the holdings
    exotics: tuple[ExoticQuote, ...] = ()  # with `match_exotics`, all that were quoted
    price_currency: str | None = None  # of `per_unit`, if the model names it
    currency: str | None = None  # of `book`


def vegas_of(
    model: CalibratedModel, trades: Sequence[Trade], request: Request
) -> tuple[BookVegas, list[str]]:
    """Return the vegas, and warnings of what limits their accuracy."""
    from otlsv_cli.risk.trade_vegas import Sensitivities, TradeVegas  # late, for Numba

    quotes, dual = vega_record(model)
    trades = [prepare_trade(model.surface, trade, n) for n, trade in enumerate(trades, 1)]
    maturities, places = np.unique([quote.maturity for quote in quotes], return_inverse=True)
    exotics = _matched_exotics(model, dual)
    held = [exotic for exotic in exotics if exotic.held]
    with_sums = partial(
        _with_sums,
        in_maturity=places[:, None] == np.arange(len(maturities)),
        among_exotics=np.eye(len(exotics))[[exotic.held for exotic in exotics]],
    )
    asset = model.surface.asset
    currency, conversion = asset.conversion(request.currency, model.surface.spot)
    holdings = conversion * np.array(
        [units_of(trade, swap_discount(model.surface, trade)) for trade in trades], float
    )
    book = Sensitivities.of(np.zeros(len(quotes) + len(held)), None, None)
    rows, errors = [with_sums(book)] * len(trades), np.zeros(len(trades))
    if live := [row for row, trade in enumerate(trades) if not is_settled(trade)]:
        with stage("Vegas by quote", len(live)) as tally:
            engine = TradeVegas(model.surface, dual, held, request.paths, request.seed)
            for n, found in engine.of([trades[row] for row in live], tally):
                row = live[n]
                rows[row], errors[row] = with_sums(found), engine.relative_error(trades[row], found)
                book += found * holdings[row]
    whole = with_sums(book)
    stacked = {
        name: np.reshape([getattr(row, name) for row in rows], (len(rows), *np.shape(like)))
        for name, like in vars(whole).items()
    }
    ids = tuple(str(trade.id) for trade in trades)
    vegas = BookVegas(ids, tuple(quotes), maturities, holdings, Vegas(**stacked), whole, exotics)
    vegas = replace(vegas, price_currency=asset.currency, currency=currency)
    warnings = [
        *_error_warnings(trades, errors),
        *horizon_warnings([str(t.id) for t in trades if is_extrapolated(model.surface, t)]),
        *_exotic_warnings(model.name, exotics),
        *_centre_warnings(model.name, dual),
        *_clock_warnings(model),
    ]
    return vegas, warnings


def vega_record(model: CalibratedModel) -> tuple[list[QuoteFit], DualRecord]:
    """Return what vegas need to know of the calibration, or raise if the model lacks it."""
    if model.provenance is None or model.provenance.dual is None:
        raise InputError(
            f"{model.name}: it holds no record of its calibration, which vegas by quote need. "
            "Write it again with `otlsv calibrate`."
        )
    return model.provenance.kept, model.provenance.dual


def sum_warnings(trades: Sequence[Trade], failed: int = 0) -> list[str]:
    """Say what the book's vegas leave out or assume."""
    notes = ["leave out the trades that could not be priced"] if failed else []
    if swaps := [str(trade.id) for trade in trades if is_level(trade)]:
        notes.append(
            f"count a swap's fair level times its notional, undiscounted: {listing(swaps)}"
        )
    single = [str(trade.id) for trade in trades if counts_one_unit(trade)]
    if 0 < len(single) < len(trades):
        notes.append(f"count one unit where no notional is given: {listing(single)}")
    return [f"the book's vegas {note}." for note in notes]


def _matched_exotics(model: CalibratedModel, dual: DualRecord) -> tuple[ExoticQuote, ...]:
    """Return those that the calibration was asked to match."""
    if not (dual.held_exotics.size and model.provenance):
        return ()
    try:
        rows = model.provenance.summary["exotics"]
        return tuple(
            ExoticQuote(
                Trade(**{key: row[key] for key in ("id", "product", *TERMS) if key in row}),
                float(row["tolerance"]),
                row["status"],
                bool(is_held),
            )
            for row, is_held in zip(rows, dual.held_exotics, strict=True)
        )
    except (InputError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{model.name}: its record of the matched exotics is damaged, and vegas by quote "
            "need it. Write it again with `otlsv calibrate`."
        ) from None


def _with_sums(found: "Sensitivities", in_maturity: Floats, among_exotics: Floats) -> Vegas:
    """`found` has the quotes and then the held exotics, which `among_exotics` places among all."""
    count = len(in_maturity)
    by_quote, by_exotic = found[:count], found[count:].summed(among_exotics)
    by_maturity, total = by_quote.summed(in_maturity), by_quote.summed(np.ones((count, 1)))
    return Vegas(
        by_quote=by_quote.values,
        by_quote_error=by_quote.errors(),
        by_maturity=by_maturity.values,
        by_maturity_error=by_maturity.errors(),
        total=total.values[0],
        total_error=total.errors()[0],
        by_exotic=by_exotic.values,
        by_exotic_error=by_exotic.errors(),
    )


def _error_warnings(trades: Sequence[Trade], errors: Floats) -> list[str]:
    cures = {"mc": "give more --paths", "pde": "use their sums. The PDE's grid goes no finer"}
    large = np.flatnonzero(errors > _LARGE_ERROR).tolist()
    return [
        f"the error of a vega by quote is up to {errors[rows].max():.0%} of the trade's largest "
        f"vega, for: {listing([str(trades[row].id) for row in rows])}. "
        f"Judge each by its error, or {cure}."
        for engine, cure in cures.items()
        if (rows := [row for row in large if engine_for(trades[row], None) == engine])
    ]


def _exotic_warnings(name: str, exotics: Sequence[ExoticQuote]) -> list[str]:
    warnings = []
    if any(exotic.held for exotic in exotics):
        warnings.append(
            f"{name} has matched exotics, and the vegas take their prices as linear in the "
            "adjustment that matches them. No error includes that. It is a few percent for "
            "barriers and touches, and can be a third for an option between quoted maturities. "
            "For those, bump and calibrate again."
        )
    if missed := [str(exotic.trade.id) for exotic in exotics if exotic.status != "matched"]:
        warnings.append(
            f"{name} misses these exotics: {listing(missed)}. A quote that could not be matched "
            "has a sensitivity of 0 here, but still moves the model a little, which no vega or "
            "error includes. Correct or remove those quotes, and calibrate again."
        )
    return warnings


def _clock_warnings(model: CalibratedModel) -> list[str]:
    if not model.surface.clock:
        return []
    return [
        f"{model.name} has a clock, and each vega holds it fixed, with any implied weight of an "
        "event. A recalibration moves it too, which no error includes. That can change a barrier's "
        "vega by a fifth, and the vegas by maturity of an option that expires next to an implied "
        "event by more. For those, bump and calibrate again."
    ]


def _centre_warnings(name: str, dual: DualRecord) -> list[str]:
    if not (dual.smoothed or (dual.recentred and not (dual.weight or dual.easing))):
        return []
    cause = "was smoothed" if dual.smoothed else "was re-centred by an earlier release"
    cure = "with no solver.smoothing" if dual.smoothed else "again"
    return [
        f"{name} {cause}, and each vega holds that centre of the cost fixed. A cold "
        "recalibration moves it too, and can give vegas a tenth or more apart. "
        f"To avoid that, calibrate {cure}."
    ]
