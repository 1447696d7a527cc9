"""The three files that a calibration leaves."""

import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otlsv_cli.calibration.market.result import Provenance
from otlsv_cli.errors import InputError
from otlsv_cli.io.results.atomic import Writer, unwritable, write_together
from otlsv_cli.io.results.surface_file import write_surface
from otlsv_cli.io.results.tables import errors_csv
from otlsv_cli.model.surface import Surface


@dataclass(frozen=True)
class Outputs:
    surface: Path

    def __post_init__(self) -> None:
        if self.surface.suffix.lower() != ".npz":
            raise InputError(
                f"{self.surface}: a surface's name ends in .npz. Use one like out.npz."
            )

    @property
    def errors(self) -> Path:
        return self.surface.with_suffix(".errors.csv")

    @property
    def summary(self) -> Path:
        return self.surface.with_suffix(".summary.json")

    @property
    def paths(self) -> tuple[Path, Path, Path]:
        return self.surface, self.errors, self.summary

    def failed(self) -> "Outputs":
        """Return where a rejected run goes, so that it replaces no good one."""
        return Outputs(self.surface.with_suffix(".failed.npz"))

    def check(self, inputs: Iterable[Path]) -> None:
        """Refuse a destination that cannot be written or that is one of the inputs."""
        sources = list(inputs)
        for path in self.paths:
            check_destination(path, sources)

    def write(
        self, surface: Surface, provenance: Provenance, others: Mapping[Path, Writer] | None = None
    ) -> None:
        """`others`, such as a report, change together with the three."""
        own = dict(zip(self.paths, writers(surface, provenance), strict=True))
        write_together({**own, **(others or {})})

    def write_summary_alone(self, summary: Mapping[str, Any]) -> None:
        """Record a run that made no surface, and remove an older run's companions."""
        text = to_json(summary).encode()
        write_together(
            {self.surface: None, self.errors: None, self.summary: lambda file: file.write(text)}
        )


def writers(surface: Surface, provenance: Provenance) -> tuple[Writer, Writer, Writer]:
    """Return what writes each of `Outputs.paths`."""
    return (
        lambda file: write_surface(file, surface, provenance),
        lambda file: file.write(errors_csv(provenance.quotes).encode()),
        lambda file: file.write(to_json(provenance.summary).encode()),
    )


def check_destination(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse a file that cannot be written or that is one of the inputs."""
    try:
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path}: exists and is not a file. Choose another name.")
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"{path}: is an input of this run. Choose another name.")
        folder = next(filter(Path.exists, Path(os.path.realpath(path)).parents))
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise unwritable(path, error) from None


def to_json(document: object) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"
