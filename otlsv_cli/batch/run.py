"""A batch from start to end: what to skip, where to run the rest, and what to try twice."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from otlsv_cli.batch.cluster import cluster_runner
from otlsv_cli.batch.inputs import Inputs, find_inputs, fingerprint
from otlsv_cli.batch.local import local_runner
from otlsv_cli.batch.names import name_jobs
from otlsv_cli.batch.store import Store
from otlsv_cli.batch.task import Outcome, Runner, Task, failure
from otlsv_cli.files.results.batch_summary import JobRow
from otlsv_cli.pde.kernels.threads import core_count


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
