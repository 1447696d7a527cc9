"""The report: one HTML page for a surface and the record of its calibration.

The user's text reaches only the template, which escapes it. The scripts, and so Plotly's labels,
get only numbers and names that are made here. Limits on every plot and table keep the page under
10 MB whatever the surface holds, and Plotly takes 5 of those.
"""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from otlsv_cli.app.report import tables
from otlsv_cli.app.report.moustache import moustache
from otlsv_cli.app.report.plots import (
    PROBABILITY,
    daily_variances,
    densities,
    frames,
    rounded,
    thin,
)
from otlsv_cli.app.report.record import Record, miss, open_record
from otlsv_cli.app.report.smiles import (
    Smile,
    describe_quote,
    group_smiles,
    quote_points,
    solve_curves,
    thin_smiles,
)
from otlsv_cli.calibration.market.result import Provenance
from otlsv_cli.dates.maturities import tenor
from otlsv_cli.errors import SolverError
from otlsv_cli.model.leverage import is_classical
from otlsv_cli.model.surface import Model, Surface
from otlsv_cli.version import VERSION

_ASSETS = files(__package__) / "assets"
_MAX_SOLVES = 2000  # in the plot of convergence
_MAX_CELL_CHARACTERS = 300


def render(name: str, surface: Surface, provenance: Provenance | None) -> bytes:
    """Return the page for the surface file of this name."""
    record = open_record(name, provenance) if provenance else None
    smiles = group_smiles(surface, record)
    plots = _plots(surface, record, thin_smiles(smiles))
    exotics = record.summary.exotics if record else []
    as_of = surface.as_of if isinstance(surface, Model) else None
    plots["touches"] = moustache(surface, exotics, as_of)
    page = _environment().get_template("page.html")
    html = page.render(
        name=PurePath(name).name,
        version=VERSION,
        surface=surface,
        record=record,
        facts=_facts(record, smiles) if record else None,
        model=tables.model(surface, record),
        dividends=tables.dividends(surface),
        kind=model_kind(surface, record),
        dynamics=tables.forward_dynamics(surface) if plots["frames"] else None,
        plots=plots,
        probability=PROBABILITY,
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


def model_kind(surface: Surface, record: Record | None) -> str:
    """Return the model that was asked for or, if the file names none, that of its arrays."""
    kind = record.summary.model if record else "paper"
    if kind == "paper" and surface.is_coupled:
        return "classical" if is_classical(surface) else "transport"
    return kind


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["clipped"] = _clipped
    environment.globals["max_listed"] = tables.MAX_LISTED
    return environment


def _clipped(text: str, limit: int = _MAX_CELL_CHARACTERS) -> str:
    return text if len(text) <= limit else f"{text[:limit]}…"


def _facts(record: Record, smiles: Sequence[Smile]) -> dict[str, Any]:
    """Return the text and tables that come from the record of the calibration."""
    source = record.settings.get("quotes")
    file = source.get("file") if isinstance(source, dict) else source
    worst = max(filter(miss, record.kept), key=miss, default=None)
    return {
        "source": PurePath(str(file)).name if file else None,
        "date": record.settings["market"]["valuation_date"],
        "maturities": len(smiles),
        "repaired": sum(quote.status == "repaired" for quote in record.kept),
        "worst": describe_quote(worst) if worst else "on every quote",
        "changes": tables.dropped_and_repaired(record),
        "worst_quotes": tables.worst_quotes(record),
        "by_maturity": tables.by_maturity(record, smiles),
        "exotics": tables.exotics(record),
        "settings": tables.settings(record),
    }


def _plots(surface: Surface, record: Record | None, smiles: Sequence[Smile]) -> dict[str, Any]:
    """Return the data that the scripts draw."""
    points = quote_points(record, smiles) if record and record.kept else [None] * len(smiles)
    panels = [
        {"name": tenor(s.maturity), "time": s.maturity, "forward": s.forward}
        | {"quotes": columns, "curve": None}
        for s, columns in zip(smiles, points, strict=True)
    ]
    plots: dict[str, Any] = {
        "smiles": panels,
        "shown": sum(len(columns["line"]) for columns in points if columns),
        "days": None,
        "run": _convergence(record) if record else None,
    }
    try:
        curves = solve_curves(surface, smiles)
        if isinstance(surface, Model) and surface.clock:
            events = record.summary.clock.events if record and record.summary.clock else []
            plots["days"] = daily_variances(surface, [event.time for event in events])
    except SolverError:  # a failed calibration can leave such a surface, and still needs its page
        return plots | {"curve_error_bp": None, "densities": [], "frames": []}
    times = np.array([smile.maturity for smile in smiles])
    return plots | {
        "smiles": [panel | {"curve": curves.of(i)} for i, panel in enumerate(panels)],
        "curve_error_bp": curves.error_bp,
        "densities": densities(surface, times),
        "frames": [f | {"name": tenor(f["time"])} for f in frames(surface, times)],
    }


def _convergence(record: Record) -> dict[str, Any]:
    solves = thin(len(record.history), _MAX_SOLVES)
    summary = record.summary
    return {
        "tolerance": summary.tolerance_bp,
        "spreads": record.has_spreads,
        "solves": (solves + 1).tolist(),
        "history": rounded(record.history[solves], 4),
        "mixing": summary.mixing,
        "trials": [trial.model_dump() for trial in summary.mixing_trials[: tables.MAX_ROWS]],
    }
