"""Prices as records, and as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from otlsv_cli.files.results.quote_fits import inert
from otlsv_cli.products.table import TERMS
from otlsv_cli.products.trade import GREEKS, Trade, Valuation, given_terms, product_of

# Scripts may count on the places of CSV columns, so a new term's goes after all the others.
_TERMS = ("id", "product", "type", "strike", "maturity", "lower", "upper", "start", "fixings")
_HOLDING = ("payment", "notional", "side", "value")
_OTHER_TERMS = tuple(name for name in TERMS if name not in (*_TERMS, *_HOLDING))
_RESULTS = ("method", "price", "error_estimate", "stderr", "implied_vol")
_MARKET = ("market_price", "market_vol", "error_in_stderr")


def terms(trade: Trade) -> dict[str, Any]:
    """Return the terms that the product has, under the names of a trade file's columns."""
    named = {} if trade.id is None else {"id": trade.id}
    return named | {"product": trade.product} | given_terms(trade)


def record(valuation: Valuation) -> dict[str, Any]:
    """Return the trade's terms and its results as one object, less what does not apply."""
    results = vars(valuation) | {"error_in_stderr": None, "value": valuation.value}
    if valuation.stderr and valuation.market_price is not None:
        results["error_in_stderr"] = (valuation.price - valuation.market_price) / valuation.stderr
    always = ("implied_vol",) if product_of(valuation.trade).has_implied_vol else ()
    known = (*_RESULTS, "value", *_MARKET, *GREEKS, *GREEKS.values())
    keys = [k for k in known if results[k] is not None or k in (*always, *valuation.withheld)]
    return {"id": valuation.id} | terms(valuation.trade) | {key: results[key] for key in keys}


def prices_csv(valuations: Sequence[Valuation], *, greeks: bool, market: bool) -> str:
    """The columns depend on what was asked for, never on the trades."""
    header = (*_TERMS, *_RESULTS, *(_MARKET if market else ()), *(GREEKS if greeks else ()))
    header += (*_HOLDING, *(GREEKS.values() if greeks else ()), *_OTHER_TERMS)
    return csv_text(header, (map(record(valuation).get, header) for valuation in valuations))


def totals_csv(rows: Sequence[Mapping[str, object]]) -> str:
    return csv_text(list(rows[0]), (row.values() for row in rows))


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    return inert(";".join(map(str, value)) if isinstance(value, tuple) else value)
