"""`otlsv report`, and the page that `calibrate --report` adds."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from otlsv_cli.cli.console import COMPILING, tell
from otlsv_cli.errors import InputError
from otlsv_cli.files.results.atomic import write_together
from otlsv_cli.files.results.outputs import check_destination

if TYPE_CHECKING:
    from otlsv_cli.workflow.pricing.price import Model


def run(surface: Path, out: Path | None) -> None:
    from otlsv_cli.workflow.pricing.price import open_model  # late: `calibrate` seldom needs it

    model = open_model(surface)
    path = out or surface.with_suffix(".html")
    check_page(path, [surface])
    page = build_page(model)
    write_together({path: lambda file: file.write(page)})
    typer.echo(f"Wrote {path}")


def check_page(path: Path, inputs: Iterable[Path]) -> None:
    check_destination(path, inputs)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name ends in .html. Use one like report.html.")


def build_page(model: "Model") -> bytes:
    # Imported late, so that bad input is refused without waiting for LLVM.
    from otlsv_cli.pde.kernels.jit import on_compile
    from otlsv_cli.report.page import render

    with on_compile(lambda: tell(COMPILING)):
        return render(model.name, model.surface, model.provenance)
