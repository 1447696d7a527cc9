"""From a surface and trades to prices."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from otlsv_cli.errors import InputError
from otlsv_cli.files.surface_file import Provenance, read_surface_file
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.european import price_europeans
from otlsv_cli.pricing.trades import Trade, Valuation
from otlsv_cli.workflow.result import Calibration

SurfaceSource = Calibration | Surface | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Model:
    name: str  # what messages call it
    surface: Surface
    provenance: Provenance | None


def price(surface: SurfaceSource, trades: Iterable[Trade] | None = None) -> list[Valuation]:
    """Price trades, in their order, under a calibration, a surface or a surface file.

    With no trades, reprice the quotes that it was calibrated to; their ids are their lines.
    """
    return price_trades(open_model(surface), trades)


def open_model(source: SurfaceSource) -> Model:
    if isinstance(source, Calibration):
        return Model("calibration", source.surface, source._provenance)
    if isinstance(source, Surface):
        return Model("surface", source, None)
    return Model(os.fspath(source), *read_surface_file(Path(source)))


def price_trades(model: Model, trades: Iterable[Trade] | None) -> list[Valuation]:
    try:
        if trades is None:
            return _reprice_quotes(model)
        return price_europeans(model.surface, list(trades))
    except InputError as error:
        raise InputError(f"{model.name}: {error}") from None


def _reprice_quotes(model: Model) -> list[Valuation]:
    if model.provenance is None:
        raise InputError("it holds no quotes to reprice. Give a trade: a strike and a maturity.")
    quotes = model.provenance.kept
    trades = [
        Trade(strike=quote.strike, maturity=quote.maturity, type=quote.type, id=str(quote.line))
        for quote in quotes
    ]
    return [
        replace(valuation, market_vol=quote.market_vol)
        for valuation, quote in zip(price_europeans(model.surface, trades), quotes, strict=True)
    ]
