"""What a calibration returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from otlsv_cli.errors import SolverError
from otlsv_cli.io.results.outputs import Outputs
from otlsv_cli.io.results.surface_file import Provenance
from otlsv_cli.io.results.tables import QuoteFit
from otlsv_cli.model.surface import Surface

Status = Literal["calibrated", "best_fit", "failed"]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A calibrated model, and how well it matches its quotes. Made by `calibrate`."""

    status: Status
    surface: Surface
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


def is_accepted(result: Calibration, *, strict: bool) -> bool:
    return result.status == "calibrated" or (result.status == "best_fit" and not strict)
