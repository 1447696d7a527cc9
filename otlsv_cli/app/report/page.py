"""From a surface and its record to the page.

Users' text reaches only the template's escaped HTML. The scripts, and so Plotly's labels, get
numbers and names made here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from otlsv_cli.app.report import plots as leverage
from otlsv_cli.app.report import record as budget
from otlsv_cli.app.report import smiles as quotes
from otlsv_cli.app.report import tables
from otlsv_cli.app.report.moustache import moustache
from otlsv_cli.app.report.plots import densities
from otlsv_cli.app.report.record import Record, miss, open_record
from otlsv_cli.app.report.smiles import Smile, solve_curves
from otlsv_cli.app.report.tables import PageTable, table
from otlsv_cli.calibration.market.result import Provenance
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.engines.pde import dynamics as figures
from otlsv_cli.errors import SolverError
from otlsv_cli.model.leverage import is_classical
from otlsv_cli.model.surface import Model, Surface
from otlsv_cli.version import VERSION

# MERGED report.dynamics
# Which model a surface is, and the tables of what its exotic prices depend on.

_LATER_START = 2.0  # years
_SMILE = {"strike": "#.4g", "log_moneyness": "z.2g", "implied_vol": ".2%", "uncertainty_bp": ".1f"}
_MEANINGS = {
    "transport": "the covariance of the spot with V follows the centre of the cost, so that no "
    "correlation is out of reach.",
    "classical": "σ² is V times a leverage of time and spot alone, at a constant correlation.",
    "paper": "the covariance of the spot with V is Heston's, so σ² cannot fall below η̄²V.",
}
_UNMOVED = "the quotes are near enough to Heston for this to be the paper's model, in which "


@dataclass(frozen=True)
class Kind:
    name: str
    meaning: str


def kind(surface: Surface, record: Record | None) -> Kind:
    """Return the model that was asked for or, if the file names none, that of its arrays."""
    name: str = record.summary.model if record else "paper"
    if name == "paper" and surface.is_coupled:
        name = "classical" if is_classical(surface) else "transport"
    if name == "transport" and not surface.is_coupled:
        return Kind(name, _UNMOVED + _MEANINGS["paper"])
    return Kind(name, _MEANINGS[name])


def solve(surface: Surface) -> list[tuple[str, PageTable]]:
    """Return the titled tables: the summary's, and a later smile. An unstable surface has none."""
    first = figures.usual_start(surface)
    windows = [(first, 2 * first, 1)]
    if (later := min(_LATER_START, float(surface.t[-1]) - first)) > 1.5 * first:
        windows.append((later, later + first, 2))  # by then the law is wide, and its cells too
    try:
        smiles = [figures.smile_rows(surface, *window) for window in windows]
        correlations = figures.correlation_rows(surface)
    except SolverError:
        return []
    tables = [
        (f"Forward smile, {tenor(start)} to {tenor(end)}", table(rows, _SMILE))
        for (start, end, _), rows in zip(windows, smiles, strict=True)
    ]
    rows = [{**row, "up_to": tenor(row["maturity"] or 0.0)} for row in correlations]
    return [*tables, ("Effective correlation", table(rows, {"up_to": "s", "correlation": "z.3f"}))]


# MERGED report.page

_ASSETS = files(__package__) / "assets"


def render(name: str, surface: Model, provenance: Provenance | None) -> bytes:
    """Return the page for the surface file of this name."""
    record = open_record(name, provenance) if provenance else None
    smiles = quotes.gather(surface, record)
    plots = _plots(surface, record, quotes.thin_smiles(smiles))
    exotics = record.summary.exotics if record else []
    plots["touches"] = moustache(surface, exotics, surface.as_of)
    page = _environment().get_template("page.html")
    html = page.render(
        name=PurePath(name).name,
        version=VERSION,
        surface=surface,
        record=record,
        facts=_facts(record, smiles) if record else None,
        model=tables.model(surface, record),
        dividends=tables.dividends(surface),
        kind=kind(surface, record),
        dynamics=solve(surface) if plots["frames"] else None,
        plots=plots,
        probability=leverage.PROBABILITY,
        budget=budget,
        style=(_ASSETS / "page.css").read_text("utf-8"),
        scripts=[
            path.read_text("utf-8")
            for path in (
                files("plotly") / "package_data" / "plotly.min.js",
                *(_ASSETS / f"{part}.js" for part in ("charts", "fit", "model", "touches", "page")),
            )
        ],
    )
    return html.encode(errors="replace")  # a file's name need not be Unicode


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["clipped"] = budget.clipped
    return environment


def _facts(record: Record, smiles: Sequence[Smile]) -> dict[str, Any]:
    source = record.settings.get("quotes")
    file = source.get("file") if isinstance(source, dict) else source
    worst = max(filter(miss, record.kept), key=miss, default=None)
    return {
        "source": PurePath(str(file)).name if file else None,
        "date": record.settings["market"]["valuation_date"],
        "maturities": len(smiles),
        "repaired": sum(quote.status == "repaired" for quote in record.kept),
        "worst": quotes.describe(worst) if worst else "on every quote",
        "changes": tables.changes(record),
        "worst_quotes": tables.worst_quotes(record),
        "by_maturity": tables.by_maturity(record, [smile for smile in smiles if smile.quotes]),
        "exotics": tables.exotics(record),
        "settings": tables.settings(record),
    }


def _plots(surface: Surface, record: Record | None, smiles: Sequence[Smile]) -> dict[str, Any]:
    points = quotes.points(record, smiles) if record and record.kept else [None] * len(smiles)
    panels = [
        {"name": tenor(s.maturity), "time": s.maturity, "forward": s.forward}
        | {"quotes": columns, "curve": None}
        for s, columns in zip(smiles, points, strict=True)
    ]
    plots: dict[str, Any] = {
        "smiles": panels,
        "shown": sum(len(columns["line"]) for columns in points if columns),
        "run": _run(record) if record else None,
    }
    try:
        curves = solve_curves(surface, smiles)
    except SolverError:  # a failed calibration can leave such a surface, and its page matters most
        return plots | {"curve_error_bp": None, "densities": [], "frames": []}
    times = np.array([smile.maturity for smile in smiles])
    return plots | {
        "smiles": [panel | {"curve": curves.of(i)} for i, panel in enumerate(panels)],
        "curve_error_bp": curves.error_bp,
        "densities": densities(surface, times),
        "frames": [f | {"name": tenor(f["time"])} for f in leverage.frames(surface, times)],
    }


def _run(record: Record) -> dict[str, Any]:
    solves = budget.thin(len(record.history), budget.SOLVES)
    summary = record.summary
    return {
        "tolerance": summary.tolerance_bp,
        "spreads": record.has_spreads,
        "solves": (solves + 1).tolist(),
        "history": budget.rounded(record.history[solves], 4),
        "mixing": summary.mixing,
        "trials": [trial.model_dump() for trial in summary.mixing_trials[: budget.TABLE_ROWS]],
    }
