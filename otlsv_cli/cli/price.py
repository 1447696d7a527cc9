"""`otlsv price`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import typer

from otlsv_cli.cli.console import COMPILING, tell, warn
from otlsv_cli.cli.tables import price_table
from otlsv_cli.errors import InputError
from otlsv_cli.files.outputs import to_json
from otlsv_cli.market.maturities import MissingValuationDateError, parse_maturity
from otlsv_cli.pricing.trades import Trade, Valuation
from otlsv_cli.workflow.price import Model, open_model, price_trades


def run(
    surface: Path,
    strike: float | None,
    maturity: str | None,
    option_type: str | None,
    *,
    as_json: bool,
) -> None:
    model = open_model(surface)
    trades = None
    if strike is not None and maturity is not None:
        years = _years(maturity, model)
        trades = [
            Trade(strike=strike, maturity=years, type="put" if option_type == "put" else "call")
        ]
    elif (strike, maturity, option_type) != (None, None, None):
        raise InputError(
            "an option needs both --strike and --maturity. "
            "Give both, or neither and no --type to reprice the surface's quotes."
        )
    if model.provenance and (status := model.provenance.summary["status"]) != "calibrated":
        warn(f"{surface} has status {status}: it may not match all of its quotes.")
    from otlsv_cli.pde.jit import on_compile

    with on_compile(lambda: tell(COMPILING)):
        valuations = price_trades(model, trades)
    if as_json:
        typer.echo(to_json([_flatten(valuation) for valuation in valuations]), nl=False)
    else:
        typer.echo(price_table(valuations))


def _years(maturity: str, model: Model) -> float:
    valuation_date = model.provenance.valuation_date if model.provenance else None
    try:
        return parse_maturity(maturity, valuation_date)
    except MissingValuationDateError as error:
        raise InputError(f"--maturity: {error} in {model.name}. Give years or a tenor.") from None
    except ValueError as error:
        raise InputError(f"--maturity: {error}.") from None


def _flatten(valuation: Valuation) -> dict[str, Any]:
    """Return the trade's terms and its results as one object, less what does not apply."""
    results = asdict(valuation)
    merged = {"id": None} | results.pop("trade") | results
    return {
        key: value for key, value in merged.items() if value is not None or key == "implied_vol"
    }
