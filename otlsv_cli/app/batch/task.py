"""One job of a batch: the bytes of its inputs go to a worker, and those of its outputs return."""

import hashlib
import io
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from otlsv_cli.api.calibrate import is_accepted, load_job, run_job
from otlsv_cli.calibration.market.summary import summarise_unsolved
from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.engines.book import Request, price_book
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.io.config.load import load_config, paths_as_on
from otlsv_cli.io.config.yaml_file import MAX_CONFIG_BYTES
from otlsv_cli.io.results.atomic import Writer
from otlsv_cli.io.results.outputs import writers
from otlsv_cli.io.tables.table import MAX_TABLE_BYTES
from otlsv_cli.io.text import read_bytes, supplied
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.data import Exotic
from otlsv_cli.market.quotes import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.products.trade import Trade
from otlsv_cli.version import VERSION

_MEMORY_ADVICE = "Use fewer grid nodes, time steps or quotes, or fewer jobs at a time."


@dataclass(frozen=True)
class Task:
    """A calibration that any process on any machine can run, without reading a file."""

    name: str
    config: str  # the user's path, so that messages name it on any machine
    files: dict[str, bytes]  # the config and all that it names, by POSIX path
    strict: bool
    windows: bool = os.name == "nt"  # of the sender, whose rules the config's paths follow


@dataclass(frozen=True)
class Outcome:
    """How a task ended, and the files that it made."""

    status: str
    message: str
    accepted: bool = False
    summary: dict[str, Any] = field(default_factory=dict)  # empty if no solve ended
    contents: tuple[bytes, ...] = ()  # of Outputs.paths, if there is a surface
    digests: tuple[str, ...] = ()  # of those; hashed by the worker, to spare the parent
    died: bool = False  # its process was killed, which may be another job's fault


# Takes each task when a worker is free for it, and yields names and outcomes as the tasks end.
Runner = Callable[[Iterable[Task]], Iterator[tuple[str, Outcome]]]


def perform(task: Task) -> Outcome:
    """Return how the job ended, whatever it raises."""
    try:
        return _calibrate(task)
    except Exception as error:
        return failure(task.config, error)


def failure(config: str, error: Exception) -> Outcome:
    """Return the outcome of a job that raised this error."""
    if isinstance(error, InputError):
        return Outcome("bad_input", str(error))
    if isinstance(error, MemoryError):
        return Outcome("crashed", f"{config}: out of memory. {_MEMORY_ADVICE}")
    return Outcome(
        "crashed",
        f"{config}: unexpected {type(error).__name__}: {error}. "
        "Run `otlsv calibrate` on this config alone to see more.",
    )


def died(task: Task, how: str) -> Outcome:
    """Return the outcome of a job whose process ended under it."""
    message = (
        f"{task.config}: its process {how}. The usual cause is a lack of memory. {_MEMORY_ADVICE}"
    )
    return Outcome("crashed", message, died=True)


class ExoticWork(IntEnum):
    """What jobs do with exotics. Each needs the kernels of those before it."""

    NONE = 0
    PRICE = 1
    MATCH = 2


def warm_up(exotics: ExoticWork) -> None:
    """Compile or load every kernel that the jobs will call."""
    from otlsv_cli.calibration.solve import load_kernels

    load_kernels()
    if exotics:
        t, x, v = np.array([0.0, 1.0]), np.array([-1.0, 0.0, 1.0]), np.array([0.0, 0.04, 1.0])
        heston = Heston(1.0, 0.04, 0.1, 0.0, 0.04)
        surface = Surface(t, x, v, np.tile(v, (1, 3, 1)), np.ones(2), np.ones(2), heston)
        touch = Trade(product="no_touch", upper=1.2, maturity=1.0)
        price_book(surface, [touch], Request(accuracy=0.1))
    if exotics == ExoticWork.MATCH:
        _match_a_touch()


def _match_a_touch() -> None:
    """Run a whole match on a tiny grid, which reaches the kernels of its gradients."""
    from otlsv_cli.calibration.market.exotics import QuotedExotics
    from otlsv_cli.calibration.solve import calibrate_model

    touch = Trade(id="1", product="one_touch", upper=1.2, maturity=1.0)
    calibrate_model(
        Targets.exact(np.ones(1), np.zeros(1), np.full(1, 0.2)),
        Market(1.0, Curve.flat(0.0), Curve.flat(0.0)),
        Reference(1.0, 0.04, 0.3, 0.0, 0.04),
        GridSettings(x_nodes=21, v_nodes=7, steps_per_maturity=4),
        SolverSettings(tolerance_bp=20.0),
        exotics=QuotedExotics([Exotic(touch, price=0.3, bid=0.1, ask=0.5, weight=1.0)], None),
    )


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _calibrate(task: Task) -> Outcome:
    with supplied(task.files), paths_as_on(windows=task.windows):
        job = load_job(task.config)
    try:
        result = run_job(job)
    except SolverError as error:
        summary = summarise_unsolved(job, job.prepared, (str(error),))
        return Outcome("failed", f"{task.config}: {error}", summary=summary)
    accepted = is_accepted(result, strict=task.strict)
    lines = list(result.summary["warnings"])
    if result.status != "calibrated":
        refusal = ", which --strict refuses" if result.status == "best_fit" and not accepted else ""
        lines = [f"status {result.status}{refusal}.", *result.summary["causes"], *lines]
    contents = tuple(map(_rendered, writers(result.surface, result._provenance)))
    digests = tuple(map(digest, contents))
    return Outcome(result.status, "\n".join(lines), accepted, result.summary, contents, digests)


def _rendered(write: Writer) -> bytes:
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


@dataclass(frozen=True)
class Inputs:
    """The files that a job reads."""

    config: Path
    text: bytes  # of the config, kept in case the file is edited to name other tables
    tables: tuple[Path, ...]  # the quotes, and any files of exotics, dividends, events and Heston
    exotics: ExoticWork

    def pack(self) -> dict[str, bytes]:
        """Read the tables now: those of a whole batch may not fit in memory together."""
        tables = {path.as_posix(): read_bytes(path, MAX_TABLE_BYTES) for path in self.tables}
        return tables | {self.config.as_posix(): self.text}


def find_inputs(path: Path) -> Inputs:
    text = read_bytes(path, MAX_CONFIG_BYTES)
    with supplied({path.as_posix(): text}):
        config = load_config(path)
    named = (config.quote_file, config.exotics, config.cash_dividends, config.events)
    tables = tuple(file for file in (*named, config.heston_file) if isinstance(file, Path))
    work = ExoticWork.MATCH if config.settings.matches_exotics else ExoticWork.PRICE
    return Inputs(path, text, tables, work if config.exotics else ExoticWork.NONE)


def fingerprint(files: dict[str, bytes]) -> str:
    """Hash a job's inputs, but not their paths, so that a rerun from elsewhere still matches."""
    return digest(" ".join([VERSION, *map(digest, files.values())]).encode())
