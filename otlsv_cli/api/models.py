"""A model as Python callers hold it: a calibration, a bare surface, or the path of a file."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otlsv_cli.calibration.market.result import CalibratedModel, Provenance, QuoteFit, Status
from otlsv_cli.errors import SolverError
from otlsv_cli.io.results.outputs import Outputs
from otlsv_cli.io.results.surface_file import read_surface_file
from otlsv_cli.model.surface import Model, Surface


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A calibrated model, and how well it matches its quotes. Made by `calibrate`."""

    status: Status
    surface: Model
    _provenance: Provenance
    _inputs: tuple[Path, ...]

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return self._provenance.summary

    @property
    def quotes(self) -> tuple[QuoteFit, ...]:
        """The rows of errors.csv."""
        return self._provenance.quotes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the surface to this .npz, and the errors and the summary beside it."""
        outputs = Outputs(Path(path))
        outputs.check(self._inputs)
        outputs.write(self.surface, self._provenance)

    def __repr__(self) -> str:
        text = f"{self.status}, max error {self.summary['max_error_bp']:.2f} bp"
        if missed := self.summary.get("exotics_missed"):
            text += f", {missed} of {len(self.summary['exotics'])} exotics missed"
        return f"<Calibration: {text}>"


class CalibrationError(SolverError):
    """The status is `failed`, or `best_fit` under `strict`. `result` holds the rejected model."""

    def __init__(self, result: Calibration) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "\n".join([f"status {self.result.status}.", *self.result.summary["causes"]])


SurfaceSource = Calibration | Surface | str | os.PathLike[str]


def open_model(source: SurfaceSource) -> CalibratedModel:
    if isinstance(source, Calibration):
        return CalibratedModel("calibration", source.surface, source._provenance)
    if isinstance(source, Surface):
        model = source if isinstance(source, Model) else Model.of(source, None)
        return CalibratedModel("surface", model, None)
    return CalibratedModel(os.fspath(source), *read_surface_file(Path(source)))


def warn_caller(messages: Iterable[str]) -> None:
    """Warn at the line that called a function of the API."""
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=3)
