"""Opening a surface, and checking and writing output files, as the commands all do it."""

from collections.abc import Iterable, Mapping
from operator import methodcaller
from pathlib import Path

import typer

from otlsv_cli.api.models import open_model
from otlsv_cli.app.cli.console import announce_compiling, warn
from otlsv_cli.calibration.market.result import CalibratedModel
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.io.results.outputs import check_destination, to_json


def open_surface(path: Path) -> CalibratedModel:
    """Open a surface, and warn if its calibration did not match every quote."""
    model = open_model(path)
    summary = model.provenance.summary if model.provenance else None
    if summary and summary["status"] != "calibrated":
        detail = "it may not match all of its quotes"
        if missed := summary.get("exotics_missed"):
            vanillas = summary.get("quotes_missed")
            detail = f"it misses {missed} of its quoted exotics"
            detail += f", and {vanillas} of its vanillas" if vanillas else ""
        warn(f"{path} has status {summary['status']}: {detail}.")
    return model


def calibration_files(surface: Path) -> list[Path]:
    """Return a surface and the files beside it, which no other command's output may replace."""
    return [surface, surface.with_suffix(".errors.csv"), surface.with_suffix(".summary.json")]


def check_output(
    flag: str, path: Path, inputs: Iterable[Path | None], example: str, *other_suffixes: str
) -> None:
    """Refuse a file that cannot be written, is an input, or has another suffix than `example`."""
    check_destination(path, filter(None, inputs))
    suffixes = (Path(example).suffix, *other_suffixes)
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{flag}: {path} does not end in {' or '.join(suffixes)}. Use a name like {example}."
        )


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write all of these files, or none of them."""
    write_together({path: methodcaller("write", data) for path, data in contents.items()})


def print_json(document: object) -> None:
    typer.echo(to_json(document), nl=False)


def build_page(model: CalibratedModel) -> bytes:
    """Return the report, for `otlsv report` and `otlsv calibrate --report`."""
    from otlsv_cli.app.report.page import render  # imported late, so that a refusal comes at once

    with announce_compiling():
        return render(model.name, model.surface, model.provenance)
