"""How each job of a batch ended, and the CSV form of that."""

import csv
import io
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields

from otlsv_cli.files.results.quote_fits import inert

FIGURES = (
    "max_error_bp",
    "rms_error_bp",
    "quotes_read",
    "quotes_fitted",
    "evaluations",
    "seconds",
    "exotics_missed",
)


@dataclass(frozen=True, kw_only=True)
class JobRow:
    """A row of summary.csv. None is empty, and the FIGURES are those of summary.json."""

    config: str  # as the user gave it
    name: str  # the stem of its outputs
    status: str = "not_run"  # a calibration's, or else bad_input or crashed
    succeeded: bool = False
    skipped: bool = False  # the outputs of an earlier run still hold
    max_error_bp: float | None = None
    rms_error_bp: float | None = None
    quotes_read: int | None = None
    quotes_fitted: int | None = None
    evaluations: int | None = None
    seconds: float | None = None
    output: str | None = None  # the surface, or the diagnostics, within the batch's folder
    message: str = ""
    exotics_missed: int | None = None  # last, since scripts may count on the places of columns


def summary_csv(rows: Iterable[JobRow]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(JobRow))
    writer.writerows(map(_cell, astuple(row)) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")  # a file's name may be any bytes


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    # One line a job, so that grep works on the file.
    return inert(" ".join(value.splitlines())) if isinstance(value, str) else value
