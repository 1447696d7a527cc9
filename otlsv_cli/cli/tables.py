"""Results as aligned text."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from otlsv_cli.files.quote_errors import QuoteFit
from otlsv_cli.market.black import BASIS_POINT
from otlsv_cli.pricing.trades import Valuation


def maturity_table(quotes: Sequence[QuoteFit], tolerance_bp: float) -> str:
    smiles = defaultdict(list)
    for quote in sorted(quotes, key=lambda quote: quote.maturity):
        if quote.status != "dropped":
            smiles[f"{quote.maturity:.6g}"].append(quote)
    rows = []
    for maturity, smile in smiles.items():
        errors = [abs(quote.error_bp or 0) for quote in smile]
        matched = sum(abs(quote.miss_bp or 0) <= tolerance_bp for quote in smile)
        rms = math.hypot(*errors) / math.sqrt(len(errors))
        rows.append([maturity, str(len(smile)), str(matched), f"{max(errors):.2f}", f"{rms:.2f}"])
    return _align(["maturity", "quotes", "matched", "max error bp", "rms error bp"], rows)


def forward_table(maturities: Sequence[Mapping[str, Any]]) -> str:
    formats = {"maturity": ".6g", "forward": ".7g", "parity_forward": ".7g", "discount": ".6f"}
    formats |= dict.fromkeys(("rate", "dividend", "atm_vol"), "z.4f")
    formats |= dict.fromkeys(("read", "kept", "repaired"), "d")
    if all(row["parity_forward"] is None for row in maturities):
        del formats["parity_forward"]
    rows = [
        ["-" if row[key] is None else format(row[key], spec) for key, spec in formats.items()]
        for row in maturities
    ]
    return _align([key.replace("_", " ") for key in formats], rows)


def price_table(valuations: Sequence[Valuation]) -> str:
    header = ["id", "type", "maturity", "strike", "price", "+/-", "implied vol"]
    with_market = any(valuation.market_vol is not None for valuation in valuations)
    if with_market:
        header += ["market vol", "error bp"]
    return _align(header, [_price_cells(valuation)[: len(header)] for valuation in valuations])


def _price_cells(valuation: Valuation) -> list[str]:
    trade, vol, market = valuation.trade, valuation.implied_vol, valuation.market_vol
    return [
        valuation.id,
        trade.type,
        f"{trade.maturity:.6g}",
        f"{trade.strike:.8g}",
        f"{valuation.price:.7g}",
        f"{valuation.error_estimate:.0e}",
        "-" if vol is None else f"{vol:.6f}",
        "-" if market is None else f"{market:.6f}",
        "-" if vol is None or market is None else f"{(vol - market) / BASIS_POINT:+.2f}",
    ]


def _align(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))
