"""A batch from start to end: what to skip, where to run the rest, and what to try twice."""

import hashlib
import json
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from otlsv_cli.app.batch.cluster import cluster_runner
from otlsv_cli.app.batch.local import local_runner
from otlsv_cli.app.batch.task import (
    FIGURES,
    Inputs,
    JobRow,
    Outcome,
    Runner,
    Task,
    digest,
    failure,
    find_inputs,
    fingerprint,
    summary_csv,
)
from otlsv_cli.io.results.atomic import Writer, write_together
from otlsv_cli.io.results.outputs import Outputs, check_destination, to_json
from otlsv_cli.numerics.threads import core_count

# MERGED batch.names
# What each config's outputs are called.

_LONGEST_FOLDER = 30  # characters of it that go into a name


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
        if not stem or stems[stem] > 1 or stem.endswith(".failed"):  # as another's diagnostics do
            tag = _tag(place, folder)
            name = f"{name}-{place.parent.name[:_LONGEST_FOLDER]}-{tag}"
            while _folded(name) in stems:
                name += f"-{tag}"
        named[name] = config
    return named


def _folded(name: str) -> str:
    """Return a name as a file system that ignores case and the form of accents sees it."""
    return unicodedata.normalize("NFD", name).casefold()


def _tag(place: Path, folder: Path) -> str:
    """Hash the way from the outputs to the config, which survives moving both together."""
    try:
        way = Path(os.path.relpath(place, os.path.realpath(folder)))
    except ValueError:  # on another drive
        way = place
    return hashlib.sha256(os.fsencode(way.as_posix())).hexdigest()[:8]


# MERGED batch.store
# The output folder: each job's files, and the receipts by which a rerun skips it.


class Store:
    def __init__(self, folder: Path, inputs: Iterable[Path]) -> None:
        """`inputs` are those of every job, since one job's output could be another's input."""
        self._folder = folder
        self._inputs = {key: path for path in inputs if (key := _identity(path))}
        self.summary = folder / "summary.csv"
        self._check(self.summary)

    def check(self, name: str) -> None:
        """Refuse a job whose files cannot be written, or would replace an input."""
        outputs = self._outputs(name)
        for path in (*outputs.paths, *outputs.failed().paths, self._receipt(name)):
            self._check(path)

    def recall(self, row: JobRow, fingerprint: str) -> JobRow | None:
        """Return the row of an earlier run on these inputs, if its files are as it wrote them."""
        try:
            receipt = json.loads(self._receipt(row.name).read_bytes())
            if receipt["inputs"] != fingerprint:
                return None
            digests = [digest(path.read_bytes()) for path in self._outputs(row.name).paths]
            earlier = replace(JobRow(**receipt["row"]), config=row.config, skipped=True)
            return earlier if digests == receipt["outputs"] else None
        except (OSError, ValueError, KeyError, TypeError):  # missing or damaged: run it again
            return None

    def save(self, row: JobRow, fingerprint: str, outcome: Outcome) -> JobRow:
        """Write what the job made, and return its row filled in."""
        row = replace(
            row,
            status=outcome.status,
            succeeded=outcome.accepted,
            message=outcome.message,
            **{key: outcome.summary[key] for key in FIGURES if key in outcome.summary},
        )
        outputs = self._outputs(row.name)
        outputs = outputs if outcome.accepted else outputs.failed()
        if outcome.contents:
            row = replace(row, output=outputs.surface.name)
            files = dict(zip(outputs.paths, outcome.contents, strict=True))
            if outcome.accepted:
                receipt = {"inputs": fingerprint, "outputs": outcome.digests, "row": asdict(row)}
                files[self._receipt(row.name)] = to_json(receipt).encode()
            _write(files)
        elif outcome.summary:
            row = replace(row, output=outputs.summary.name)
            outputs.write_summary_alone(outcome.summary)
        return row

    def write_summary(self, rows: Iterable[JobRow]) -> None:
        _write({self.summary: summary_csv(rows)})

    def _outputs(self, name: str) -> Outputs:
        return Outputs(self._folder / f"{name}.npz")

    def _receipt(self, name: str) -> Path:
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


def _write(files: Mapping[Path, bytes]) -> None:
    def writer(data: bytes) -> Writer:
        return lambda file: file.write(data)

    write_together({path: writer(data) for path, data in files.items()})


# MERGED batch.run


@dataclass(frozen=True, kw_only=True)
class Options:
    jobs: int | None = None  # at a time
    scheduler: str | None = None
    strict: bool = False
    force: bool = False


class Batch:
    def __init__(self, configs: Sequence[Path], folder: Path, options: Options) -> None:
        self._folder, self._options = folder, options
        self._configs = name_jobs(configs, folder)
        self.rows = {n: JobRow(config=str(path), name=n) for n, path in self._configs.items()}
        self._inputs: dict[str, Inputs] = {}
        self._fingerprints: dict[str, str] = {}  # of the bytes that were sent

    def run(self, ended: Callable[[JobRow], None], compiling: Callable[[], None]) -> Path:
        """Fill in `rows`, calling back with each, and return the path of summary.csv.

        Raise InputError only for what stops every job.
        """
        self._ended = ended
        for name, config in self._configs.items():
            with self._alone(name):
                self._inputs[name] = find_inputs(config)
        tables = [table for inputs in self._inputs.values() for table in inputs.tables]
        self._store = Store(self._folder, [*self._configs.values(), *tables])
        if due := list(filter(self._is_due, self._inputs)):
            with self._runner(due, compiling) as runner:
                try:
                    self._run(runner, due)
                except BaseException:  # the summary must still tell of the files just replaced
                    self._store.write_summary(self.rows.values())
                    raise
        self._store.write_summary(self.rows.values())
        return self._store.summary

    def _is_due(self, name: str) -> bool:
        with self._alone(name):
            self._store.check(name)
            current = fingerprint(self._inputs[name].pack())
            earlier = None if self._options.force else self._store.recall(self.rows[name], current)
            # --strict changes no surface, only whether a best fit is accepted.
            if earlier is None or (self._options.strict and earlier.status != "calibrated"):
                return True
            self._end(earlier)
        return False

    def _runner(
        self, due: Sequence[str], compiling: Callable[[], None]
    ) -> AbstractContextManager[Runner]:
        jobs, scheduler = self._options.jobs, self._options.scheduler
        exotics = max(self._inputs[name].exotics for name in due)
        if scheduler is not None:
            return cluster_runner(scheduler, jobs, exotics)
        return local_runner(min(jobs or core_count(), len(due)), exotics, compiling)

    def _run(self, runner: Runner, due: Sequence[str]) -> None:
        again = []
        for name, outcome in runner(self._tasks(due)):
            if outcome.died:
                again.append(name)
            else:
                self._save(name, outcome)
        # Each on its own, since the process may have been killed for a neighbour's appetite.
        for name in again:
            for _, outcome in runner(self._tasks([name])):
                self._save(name, outcome)

    def _tasks(self, names: Iterable[str]) -> Iterator[Task]:
        for name in names:
            files = None
            with self._alone(name):
                files = self._inputs[name].pack()
            if files:
                self._fingerprints[name] = fingerprint(files)
                yield Task(name, self._configs[name].as_posix(), files, self._options.strict)

    def _save(self, name: str, outcome: Outcome) -> None:
        with self._alone(name):
            self._end(self._store.save(self.rows[name], self._fingerprints[name], outcome))

    @contextmanager
    def _alone(self, name: str) -> Iterator[None]:
        """Let a failure end this job and no other."""
        row = self.rows[name]
        try:
            yield
        except Exception as error:
            outcome = failure(row.config, error)
            self._end(replace(row, status=outcome.status, message=outcome.message))

    def _end(self, row: JobRow) -> None:
        self.rows[row.name] = row
        self._ended(row)
