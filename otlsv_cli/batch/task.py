"""One job as a worker sees it: the bytes of its inputs in, the bytes of its outputs out."""

import hashlib
import io
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from otlsv_cli.calibration.settings import GridSettings, Reference, SolverSettings
from otlsv_cli.errors import InputError, SolverError
from otlsv_cli.files.config.paths import paths_as_on
from otlsv_cli.files.results.atomic import Writer
from otlsv_cli.files.results.outputs import writers
from otlsv_cli.files.text import supplied
from otlsv_cli.files.trades.exotics import Exotic
from otlsv_cli.market.curves import Curve, Market
from otlsv_cli.market.targets import Targets
from otlsv_cli.model.heston import Heston
from otlsv_cli.model.surface import Surface
from otlsv_cli.pricing.book import Request, price_book
from otlsv_cli.products.trade import Trade
from otlsv_cli.workflow.calibrating.calibrate import load_job, run_job
from otlsv_cli.workflow.judging.result import is_accepted
from otlsv_cli.workflow.judging.summary import summarise_unsolved

_SMALLER = "Use fewer grid nodes, time steps or quotes, or fewer jobs at a time."


@dataclass(frozen=True)
class Task:
    name: str
    config: str  # the user's path, so that messages name it on any machine
    files: dict[str, bytes]  # the config and all that it names, by POSIX path
    strict: bool
    windows: bool = os.name == "nt"  # of the sender, whose rules the config's paths follow


@dataclass(frozen=True)
class Outcome:
    status: str
    message: str
    accepted: bool = False
    summary: dict[str, Any] = field(default_factory=dict)  # empty if no solve ended
    contents: tuple[bytes, ...] = ()  # of Outputs.paths, if there is a surface
    digests: tuple[str, ...] = ()  # of those; made here to keep the work off the one parent
    died: bool = False  # its process did, which may be another job's fault


# Runs tasks, taking each only when there is room for it, and yields them by name as they end.
Runner = Callable[[Iterable[Task]], Iterator[tuple[str, Outcome]]]


def perform(task: Task) -> Outcome:
    """Return how the job ended, whatever it raises."""
    try:
        return _calibrate(task)
    except Exception as error:
        return failure(task.config, error)


def failure(config: str, error: Exception) -> Outcome:
    if isinstance(error, InputError):
        return Outcome("bad_input", str(error))
    if isinstance(error, MemoryError):
        return Outcome("crashed", f"{config}: out of memory. {_SMALLER}")
    return Outcome(
        "crashed",
        f"{config}: unexpected {type(error).__name__}: {error}. "
        "Run `otlsv calibrate` on this config alone to see more.",
    )


def died(task: Task, how: str) -> Outcome:
    message = f"{task.config}: its process {how}. The usual cause is a lack of memory. {_SMALLER}"
    return Outcome("crashed", message, died=True)


class ExoticWork(IntEnum):
    """What jobs do with exotics. Each needs the kernels of those before it."""

    NONE = 0
    PRICE = 1
    MATCH = 2


def warm_up(exotics: ExoticWork) -> None:
    """Compile or load every kernel that the jobs will call."""
    from otlsv_cli.calibration.calibrate import load_kernels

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
    from otlsv_cli.calibration.calibrate import calibrate_model
    from otlsv_cli.workflow.calibrating.matching import QuotedExotics

    touch = Trade(id="1", product="one_touch", upper=1.2, maturity=1.0)
    calibrate_model(
        Targets.exact(np.ones(1), np.zeros(1), np.full(1, 0.2)),
        Market(1.0, Curve.flat(0.0), Curve.flat(0.0)),
        Reference(1.0, 0.04, 0.3, 0.0, 0.04),
        GridSettings(x_nodes=21, v_nodes=7, steps_per_maturity=4),
        SolverSettings(tolerance_bp=20.0),
        exotics=QuotedExotics([Exotic(touch, price=0.3, bid=0.1, ask=0.5, weight=1.0)]),
    )


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _calibrate(task: Task) -> Outcome:
    with supplied(task.files), paths_as_on(windows=task.windows):
        job = load_job(task.config)
    try:
        result = run_job(job)
    except SolverError as error:
        summary = summarise_unsolved(job.config, job.prepared, (str(error),))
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
