"""A batch from start to end: which jobs to skip, where to run the rest, and what to write."""

import json
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, astuple, dataclass, fields, replace
from operator import methodcaller
from pathlib import Path

from otlsv_cli.app.batch.cluster import cluster_runner
from otlsv_cli.app.batch.local import local_runner
from otlsv_cli.app.batch.task import (
    Inputs,
    Outcome,
    Runner,
    Task,
    digest,
    failure,
    find_inputs,
    fingerprint,
)
from otlsv_cli.io.results.atomic import write_together
from otlsv_cli.io.results.outputs import Outputs, check_destination, to_json
from otlsv_cli.io.results.tables import csv_text
from otlsv_cli.numerics.threads import core_count

_MAX_FOLDER_CHARACTERS = 30  # in a job's name
_SUMMARY_KEYS = (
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
    """A row of summary.csv. Its figures are those of the job's summary.json."""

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


@dataclass(frozen=True, kw_only=True)
class Options:
    jobs: int | None = None  # at a time
    scheduler: str | None = None
    strict: bool = False
    force: bool = False


class Batch:
    """The jobs of one run, with a row for each that is filled in as the job ends."""

    def __init__(self, configs: Sequence[Path], folder: Path, options: Options) -> None:
        self.folder, self._options = folder, options
        self._configs = name_jobs(configs, folder)
        self.rows = {n: JobRow(config=str(path), name=n) for n, path in self._configs.items()}
        self._inputs: dict[str, Inputs] = {}
        self._fingerprints: dict[str, str] = {}  # of the bytes that were sent

    def run(self, on_job_end: Callable[[JobRow], None], on_compile: Callable[[], None]) -> Path:
        """Fill in `rows`, calling back with each, and return the path of summary.csv.

        Raise InputError only for what stops every job.
        """
        self._on_job_end = on_job_end
        for name, config in self._configs.items():
            with self._isolated(name):
                self._inputs[name] = find_inputs(config)
        tables = [table for inputs in self._inputs.values() for table in inputs.tables]
        self._output = _OutputFolder(self.folder, [*self._configs.values(), *tables])
        if pending := list(filter(self._needs_run, self._inputs)):
            with self._runner(pending, on_compile) as runner:
                try:
                    self._run(runner, pending)
                except BaseException:  # the summary must still list the files just replaced
                    self._output.write_summary(self.rows.values())
                    raise
        self._output.write_summary(self.rows.values())
        return self._output.summary

    def _needs_run(self, name: str) -> bool:
        with self._isolated(name):
            self._output.check(name)
            current = fingerprint(self._inputs[name].pack())
            earlier = (
                None if self._options.force else self._output.earlier_row(self.rows[name], current)
            )
            # --strict changes no surface, only whether a best fit is accepted.
            if earlier is None or (self._options.strict and earlier.status != "calibrated"):
                return True
            self._end(earlier)
        return False

    def _runner(
        self, pending: Sequence[str], on_compile: Callable[[], None]
    ) -> AbstractContextManager[Runner]:
        jobs, scheduler = self._options.jobs, self._options.scheduler
        exotics = max(self._inputs[name].exotics for name in pending)
        if scheduler is not None:
            return cluster_runner(scheduler, jobs, exotics)
        return local_runner(min(jobs or core_count(), len(pending)), exotics, on_compile)

    def _run(self, runner: Runner, pending: Sequence[str]) -> None:
        to_retry = []
        for name, outcome in runner(self._tasks(pending)):
            if outcome.died:
                to_retry.append(name)
            else:
                self._save(name, outcome)
        # Retry each alone, since its process may have been killed for memory that another job used.
        for name in to_retry:
            for _, outcome in runner(self._tasks([name])):
                self._save(name, outcome)

    def _tasks(self, names: Iterable[str]) -> Iterator[Task]:
        for name in names:
            files = None
            with self._isolated(name):
                files = self._inputs[name].pack()
            if files:
                self._fingerprints[name] = fingerprint(files)
                yield Task(name, self._configs[name].as_posix(), files, self._options.strict)

    def _save(self, name: str, outcome: Outcome) -> None:
        with self._isolated(name):
            self._end(self._output.save(self.rows[name], self._fingerprints[name], outcome))

    @contextmanager
    def _isolated(self, name: str) -> Iterator[None]:
        """Let a failure end this job and no other."""
        row = self.rows[name]
        try:
            yield
        except Exception as error:
            outcome = failure(row.config, error)
            self._end(replace(row, status=outcome.status, message=outcome.message))

    def _end(self, row: JobRow) -> None:
        self.rows[row.name] = row
        self._on_job_end(row)


class _OutputFolder:
    """Holds each job's files, and a record of its inputs by which a rerun can skip it."""

    def __init__(self, folder: Path, inputs: Iterable[Path]) -> None:
        """`inputs` are those of every job, since one job's output could be another's input."""
        self._folder = folder
        self._inputs = {key: path for path in inputs if (key := _identity(path))}
        self.summary = folder / "summary.csv"
        self._check(self.summary)

    def check(self, name: str) -> None:
        """Refuse a job whose files cannot be written, or would replace an input."""
        outputs = self._outputs(name)
        for path in (*outputs.paths, *outputs.failed().paths, self._record_path(name)):
            self._check(path)

    def earlier_row(self, row: JobRow, fingerprint: str) -> JobRow | None:
        """Return the row of an earlier run on these inputs, if its files are as it wrote them."""
        try:
            record = json.loads(self._record_path(row.name).read_bytes())
            if record["inputs"] != fingerprint:
                return None
            digests = [digest(path.read_bytes()) for path in self._outputs(row.name).paths]
            earlier = replace(JobRow(**record["row"]), config=row.config, skipped=True)
            return earlier if digests == record["outputs"] else None
        except (OSError, ValueError, KeyError, TypeError):  # missing or damaged: run it again
            return None

    def save(self, row: JobRow, fingerprint: str, outcome: Outcome) -> JobRow:
        """Write what the job made, and return its row filled in."""
        row = replace(
            row,
            status=outcome.status,
            succeeded=outcome.accepted,
            message=outcome.message,
            **{key: outcome.summary[key] for key in _SUMMARY_KEYS if key in outcome.summary},
        )
        outputs = self._outputs(row.name)
        outputs = outputs if outcome.accepted else outputs.failed()
        if outcome.contents:
            row = replace(row, output=outputs.surface.name)
            files = dict(zip(outputs.paths, outcome.contents, strict=True))
            if outcome.accepted:
                record = {"inputs": fingerprint, "outputs": outcome.digests, "row": asdict(row)}
                files[self._record_path(row.name)] = to_json(record).encode()
            _write(files)
        elif outcome.summary:
            row = replace(row, output=outputs.summary.name)
            outputs.write_summary_alone(outcome.summary)
        return row

    def write_summary(self, rows: Iterable[JobRow]) -> None:
        header = [field.name for field in fields(JobRow)]
        text = csv_text(header, (map(_cell, astuple(row)) for row in rows))
        _write({self.summary: text.encode(errors="backslashreplace")})  # names may be any bytes

    def _outputs(self, name: str) -> Outputs:
        return Outputs(self._folder / f"{name}.npz")

    def _record_path(self, name: str) -> Path:
        return self._folder / ".otlsv" / f"{name}.json"

    def _check(self, path: Path) -> None:
        # Looked up, since comparing each output with each input grows as the square of the batch.
        key = _identity(path)
        check_destination(path, [self._inputs[key]] if key and key in self._inputs else [])


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    # One line for each job, so that grep works on the file.
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def _write(files: Mapping[Path, bytes]) -> None:
    write_together({path: methodcaller("write", data) for path, data in files.items()})


def name_jobs(configs: Sequence[Path], folder: Path) -> dict[str, Path]:
    """Return the configs by name, in order and each once. No name depends on that order."""
    places: dict[Path, Path] = {}
    for config in configs:
        # A link to a config is a job of its own, since the paths in it start from the link.
        places.setdefault(Path(os.path.realpath(config.parent), config.name), config)
    stems = Counter(_folded(place.stem) for place in places)
    named = {}
    for place, config in places.items():
        name, stem = place.stem, _folded(place.stem)
        if not stem or stems[stem] > 1 or stem.endswith(".failed"):  # could clash with diagnostics
            tag = _path_hash(place, folder)
            name = f"{name}-{place.parent.name[:_MAX_FOLDER_CHARACTERS]}-{tag}"
            while _folded(name) in stems:
                name += f"-{tag}"
        named[name] = config
    return named


def _folded(name: str) -> str:
    """Return a name as a file system that ignores case and the form of accents sees it."""
    return unicodedata.normalize("NFD", name).casefold()


def _path_hash(place: Path, folder: Path) -> str:
    """Hash the path from the outputs to the config, which survives moving both together."""
    try:
        relative = Path(os.path.relpath(place, os.path.realpath(folder)))
    except ValueError:  # on another drive
        relative = place
    return digest(os.fsencode(relative.as_posix()))[:8]
