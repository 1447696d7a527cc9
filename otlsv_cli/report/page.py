"""From a surface and its record to the page.

Users' text reaches only the template's escaped HTML. The scripts, and so Plotly's labels, get
numbers and names made here.
"""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from otlsv_cli.dates.names import tenor
from otlsv_cli.errors import SolverError
from otlsv_cli.files.results.surface_file import Provenance
from otlsv_cli.model.surface import Surface
from otlsv_cli.report import budget, dynamics, leverage, quotes, tables
from otlsv_cli.report.curves import solve_curves
from otlsv_cli.report.densities import densities
from otlsv_cli.report.moustache import moustache
from otlsv_cli.report.quotes import Smile
from otlsv_cli.report.record import Record, miss, open_record
from otlsv_cli.version import VERSION

_ASSETS = files(__package__) / "assets"


def render(name: str, surface: Surface, provenance: Provenance | None) -> bytes:
    """Return the page for the surface file of this name."""
    record = open_record(name, provenance) if provenance else None
    smiles = quotes.gather(surface, record)
    plots = _plots(surface, record, quotes.thin_smiles(smiles))
    exotics = record.summary.exotics if record else []
    plots["touches"] = moustache(surface, exotics, provenance.as_of if provenance else None)
    page = _environment().get_template("page.html")
    html = page.render(
        name=PurePath(name).name,
        version=VERSION,
        surface=surface,
        record=record,
        facts=_facts(record, smiles) if record else None,
        model=tables.model(surface, record),
        dividends=tables.dividends(surface),
        kind=dynamics.kind(surface, record),
        dynamics=dynamics.solve(surface) if plots["frames"] else None,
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
