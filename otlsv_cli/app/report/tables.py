"""The page's tables, as plain text that the template escapes."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from otlsv_cli.app.report.record import Record, miss
from otlsv_cli.app.report.smiles import Smile, describe_quote
from otlsv_cli.app.tables import (
    ERROR_FORMATS,
    EXOTIC_PRICE_FORMATS,
    Formats,
    Row,
    TextTable,
    error_figures,
    format_cell,
    make_table,
)
from otlsv_cli.calibration.market.result import QuoteFit
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.engines.pde import dynamics
from otlsv_cli.errors import SolverError
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.table import QUOTED_TERMS

MAX_ROWS = 120
MAX_LISTED = 25  # messages, kinds of reason, and the rows of one kind

_LATER_SMILE_START = 2.0  # years
_MAX_WORST_QUOTES = 10
_QUOTE_FORMATS = {"line": "d", "maturity": ".4g", "strike": ".7g", "type": "s"}
_SMILE_FORMATS = {"strike": "#.4g", "log_moneyness": "z.2g", "implied_vol": ".2%"}
_SMILE_FORMATS |= {"uncertainty_bp": ".1f"}
_EXOTIC_FORMATS = {
    **dict.fromkeys(("id", "status", "product", "type"), "s"),
    "maturity": ".6g",
    **{term.name: "s" if term.words else ".6g" for term in QUOTED_TERMS},
    "weight": ".6g",
    **EXOTIC_PRICE_FORMATS,
    "error_estimate": ".0e",
    "tolerance": ".2g",
    **dict.fromkeys(("least_price", "most_price"), ".4g"),
}


@dataclass(frozen=True)
class ReasonGroup:
    """The rows that were dropped or repaired for one kind of reason."""

    status: str
    kind: str
    count: int
    example: str
    table: TextTable


def dropped_and_repaired(record: Record) -> list[ReasonGroup]:
    """Return the repairs, worst first, and then the drops, commonest kind first."""
    groups: dict[tuple[str, str], list[QuoteFit]] = defaultdict(list)
    for quote in sorted(record.quotes, key=miss, reverse=True):
        if quote.status != "fitted":
            groups[quote.status, quote.reason.partition(":")[0]].append(quote)
    order = sorted(groups, key=lambda key: (key[0] == "dropped", -len(groups[key])))
    return [_group(*key, groups[key]) for key in order[:MAX_LISTED]]


def worst_quotes(record: Record) -> TextTable:
    worst = sorted(filter(miss, record.kept), key=miss, reverse=True)[:_MAX_WORST_QUOTES]
    formats = _QUOTE_FORMATS | {"bid": ".6g", "ask": ".6g", "model_price": ".6g"}
    formats |= {"market_vol": ".3%", "model_vol": ".3%", "error_bp": "+.2f", "miss_bp": "+.2f"}
    if not record.has_spreads:
        del formats["model_price"], formats["miss_bp"]
    rows = [vars(quote) | {"note": quote.reason.partition(":")[0] or None} for quote in worst]
    return _table(rows, formats | {"note": "s"})


def by_maturity(record: Record, smiles: Sequence[Smile]) -> TextTable:
    rows = [
        {
            "maturity": tenor(smile.maturity),
            "years": smile.maturity,
            "forward": smile.forward,
            "discount": smile.discount,
            "missed": sum(map(record.is_missed, smile.quotes)),
            "max_miss_bp": max(map(miss, smile.quotes)) if record.has_spreads else None,
            **error_figures(smile.quotes),
        }
        for smile in smiles
        if smile.quotes
    ]
    formats = {"maturity": "s", "years": ".4f", "forward": "#.7g", "discount": ".5f"}
    formats |= {"quotes": "d", "missed": "d", "max_miss_bp": ".2f", **ERROR_FORMATS}
    return _table(rows, formats)


def exotics(record: Record) -> TextTable:
    return _table(record.summary.exotics, _EXOTIC_FORMATS)


def dividends(surface: Surface) -> TextTable:
    ex = surface.cash.ex
    columns = {
        "ex_in_years": ex,
        "amount": surface.cash.amount,
        "value_today": surface.cash.amount * surface.discount_at(ex),
        "forward_after": surface.forward_at(ex),
    }
    rows = [{key: float(column[n]) for key, column in columns.items()} for n in range(len(ex))]
    return _table(rows, dict.fromkeys(columns, ".6g"))


def model(surface: Surface, record: Record | None) -> TextTable:
    heston = surface.heston
    fitted = record.summary.heston_fitted if record else []
    values: dict[str, object] = {"spot": f"{surface.spot:.8g}"}
    given = record.summary.heston_before_mixing if record else None
    for name, value in (given or asdict(heston)).items():
        values[name] = f"{value:z.6g}" + (" (fitted)" if name in fitted else "")
    if record and record.summary.mixing != 1:
        values["xi and eta_bar after mixing"] = f"{heston.xi:z.5g} and {heston.eta_bar:z.5g}"
    if heston.xi**2 > 0:
        values["Feller ratio, 2κθ/ξ²"] = f"{2 * heston.kappa * heston.theta / heston.xi**2:.3g}"
    values["last time, in years"] = f"{surface.t[-1]:.6g}"
    values["grid"] = "{} steps, {} spot nodes, {} variance nodes".format(*surface.sigma2.shape)
    if record:
        summary = record.summary
        values |= {
            "mixing": f"{summary.mixing:g}" + (" (fitted)" if summary.mixing_trials else ""),
            "transport cost": f"{summary.cost:.5g}",
            "start": "warm" if summary.warm_start else "cold",
            "calibrated by": f"otlsv {summary.version}, in {summary.seconds:.2f} s",
        }
    return _key_value_table("parameter", values)


def forward_dynamics(surface: Surface) -> list[tuple[str, TextTable]]:
    """Return titled tables of forward smiles and correlations. An unstable surface has none."""
    first = dynamics.usual_start(surface)
    windows = [(first, 2 * first, 1)]
    if (later := min(_LATER_SMILE_START, float(surface.t[-1]) - first)) > 1.5 * first:
        windows.append((later, later + first, 2))  # the density is wider by then, so refine more
    try:
        smiles = [dynamics.smile_rows(surface, *window) for window in windows]
        correlations = dynamics.correlation_rows(surface)
    except SolverError:
        return []
    tables = [
        (f"Forward smile, {tenor(start)} to {tenor(end)}", _table(rows, _SMILE_FORMATS))
        for (start, end, _), rows in zip(windows, smiles, strict=True)
    ]
    rows = [{**row, "up_to": tenor(row["maturity"] or 0.0)} for row in correlations]
    formats = {"up_to": "s", "correlation": "z.3f"}
    return [*tables, ("Effective correlation", _table(rows, formats))]


def settings(record: Record) -> TextTable:
    """Return the config, but for unset keys and the exotics, which have their own table."""
    given = dict(record.settings)
    if isinstance(given.get("exotics"), list):
        del given["exotics"]
    return _key_value_table("config key", dict(_flatten(given)))


def _group(status: str, kind: str, quotes: list[QuoteFit]) -> ReasonGroup:
    formats = _QUOTE_FORMATS | {"bid": ".6g", "ask": ".6g", "market_vol": ".2%", "reason": "s"}
    example = f"{describe_quote(quotes[0])}: {quotes[0].reason.partition(': ')[2] or kind}"
    rows = make_table(list(map(vars, quotes)), formats, MAX_LISTED)
    return ReasonGroup(status, kind, len(quotes), example, rows)


def _flatten(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value:
            yield prefix + key, ", ".join(format_cell(item, ".6g") or "" for item in value)
        elif value not in (None, []):
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


def _key_value_table(heading: str, values: Mapping[str, object]) -> TextTable:
    rows = [{heading: key, "value": value} for key, value in values.items()]
    return _table(rows, {heading: "s", "value": "s"})


def _table(rows: Sequence[Row], formats: Formats) -> TextTable:
    return make_table(rows, formats, MAX_ROWS)
