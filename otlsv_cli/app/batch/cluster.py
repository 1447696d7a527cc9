"""Running tasks on a Dask cluster. The scheduler itself moves a lost worker's tasks to another.

A call travels as bytes, and a worker makes it by handing them to `pickle.loads`. They name their
functions and hold no bytecode, which would crash any other version of Python. So the scheduler,
which only passes bytes on, needs no otlsv.
"""

import logging
import pickle
import platform
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from uuid import uuid4

from otlsv_cli.app.batch.task import (
    ExoticWork,
    Outcome,
    Runner,
    Task,
    died,
    failure,
    perform,
    warm_up,
)
from otlsv_cli.errors import InputError
from otlsv_cli.version import VERSION

PYTHON = "Python {}.{}".format(*platform.python_version_tuple())  # patch releases are compatible

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 30.0  # with no worker at all, at the start or later
ANSWER_SECONDS = 30.0  # a frozen scheduler keeps its connections open, so it must time out
_FETCH_SECONDS = 120.0  # for anything that the scheduler must get from a worker
_CLOSE_SECONDS = 2.0
_RECOUNT_SECONDS = 1.0
_POLL_SECONDS = 0.02
_TASKS_PER_THREAD = 2  # one runs while the next travels


@contextmanager
def cluster_runner(address: str, max_tasks: int | None, exotics: ExoticWork) -> Iterator[Runner]:
    """Connect to a scheduler, check its workers, and have them compile the kernels."""
    client = _connect(address)
    try:
        cluster = _Cluster(client, address, max_tasks)
        cluster.prepare(exotics)
        yield cluster.run
    finally:
        # This also withdraws the tasks that have not started. The scheduler may be gone.
        wait([_in_background(lambda: client.close(timeout=_CLOSE_SECONDS))], 2 * _CLOSE_SECONDS)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler: Dask is not installed. Install otlsv with its extra, as in "
            "`pip install '.[cluster]'`, or leave the option out to run on this machine."
        ) from None
    cure = "Check that `dask scheduler` runs there, and give its address as tcp://HOST:PORT."
    if address.startswith("tls://"):
        cure = (
            "Check that `dask scheduler` runs there with TLS, and that Dask's config names "
            "ca-file, client.cert and client.key under distributed.comm.tls."
        )
    if not address.strip():  # for which Dask would look elsewhere, or start a cluster
        raise InputError(f"--scheduler: the address is empty. {cure}")
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # they log tracebacks of what we report
    try:
        return _with_timeout(
            2 * CONNECT_SECONDS,  # its own limit misses a scheduler that accepts and says nothing
            lambda: Client(address, timeout=CONNECT_SECONDS, set_as_default=False),
        )
    except Exception as error:  # of many kinds, for an address that is malformed
        cause = str(error) or "no answer"
        raise InputError(f"--scheduler: cannot reach {address} ({cause}). {cure}") from None


def _in_background(call: Callable[[], Any]) -> Future[Any]:
    """Most of Dask's calls can block for ever. Unlike a pool's, this thread does not delay exit."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    if not wait([answer := _in_background(call)], seconds).done:
        raise TimeoutError(f"no answer for {seconds:g} s")
    return answer.result()


def _require_version(place: str, found: str, wanted: str) -> None:
    if found != wanted:
        raise InputError(
            f"--scheduler: {place} has {found}, and this is {wanted}. "
            "Install the same version on every machine, and restart Dask there."
        )


class _Cluster:
    def __init__(self, client: Any, address: str, max_tasks: int | None) -> None:
        self._client, self._address, self._max_tasks = client, address, max_tasks
        self._threads: dict[str, int] = {}  # by worker
        self._counted = -_RECOUNT_SECONDS

    def prepare(self, exotics: ExoticWork) -> None:
        """Check all versions, then fill each machine's kernel cache from one worker."""
        self._count_workers()
        machines = {worker.rpartition(":")[0]: worker for worker in self._checked_workers()}
        futures = [
            self._submit(warm_up, exotics, workers=[worker], allow_other_workers=True)
            for worker in machines.values()
        ]
        for future in futures:  # whatever fails here fails again in a job, which reports it
            self._first_done([future])

    def _checked_workers(self) -> list[str]:
        reports = self._ask_workers(self._client.get_versions)  # Dask's own request, with no code
        places = {f"the worker {worker}": report for worker, report in reports["workers"].items()}
        for place, report in {"the scheduler": reports["scheduler"], **places}.items():
            major_minor = ".".join(report["host"]["python"].split(".")[:2])
            _require_version(place, f"Python {major_minor}", PYTHON)
        query = _version_query()
        answers = self._ask_workers(
            lambda: self._client.run(pickle.loads, query, on_error="return")
        )
        for worker, answer in answers.items():
            if isinstance(answer, str | ImportError):  # else it has just died
                found = f"otlsv {answer}" if isinstance(answer, str) else "no otlsv"
                _require_version(f"the worker {worker}", found, f"otlsv {VERSION}")
        return list(answers)

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[str, Outcome]]:
        queue = iter(tasks)
        sent: dict[Any, Task] = {}
        while True:
            capacity = self._max_tasks or _TASKS_PER_THREAD * sum(self._threads.values())
            while len(sent) < capacity and (task := next(queue, None)):
                sent[self._submit(perform, task)] = task
            if not sent:
                return
            future = self._first_done(sent)
            if outcome := self._fetch(future, sent[future]):
                future.release()
                yield sent.pop(future).name, outcome

    def _submit(self, function: Callable[[Any], object], argument: object, **where: object) -> Any:
        call = pack(function, argument)
        with self._scheduler_errors():
            return self._client.submit(pickle.loads, call, key=f"otlsv-{uuid4().hex}", **where)

    def _first_done(self, futures: Iterable[Any]) -> Any:
        while True:
            if (done := next((future for future in futures if future.done()), None)) is not None:
                return done
            self._count_workers()
            time.sleep(_POLL_SECONDS)

    def _ask_workers(self, call: Callable[[], Any]) -> Any:
        answer, deadline = _in_background(call), time.monotonic() + _FETCH_SECONDS
        while not wait([answer], _RECOUNT_SECONDS).done:
            self._count_workers()
            if time.monotonic() > deadline:
                raise InputError(
                    f"--scheduler: a worker of {self._address} has not answered for "
                    f"{_FETCH_SECONDS:g} s. Restart the workers, and run the batch again."
                )
        with self._scheduler_errors():
            return answer.result()

    def _fetch(self, future: Any, task: Task) -> Outcome | None:
        """Return None if the result went down with its worker, and is being made again."""
        from distributed import KilledWorker

        result = self._first_done([_in_background(lambda: future.result(timeout=_FETCH_SECONDS))])
        try:
            outcome: Outcome = pickle.loads(result.result())
        except KilledWorker:
            return died(task, "died on every worker that tried it")
        except CancelledError:
            raise self._lost("it cancelled a job") from None
        except Exception as error:
            if future.status != "error" and isinstance(error, OSError):  # such as a timeout
                self._count_workers()
                return None
            with self._scheduler_errors():  # raises if the fault is the connection's, not the job's
                return failure(task.config, error)
        return outcome

    def _count_workers(self) -> None:
        """Recount the workers if it is time to. With none, wait a while for one to come."""
        start = time.monotonic()
        if start < self._counted + _RECOUNT_SECONDS:
            return
        while True:
            with self._scheduler_errors():
                self._threads = _with_timeout(ANSWER_SECONDS, self._client.nthreads)
            self._counted = time.monotonic()
            if self._threads:
                return
            if self._counted > start + WORKER_SECONDS:
                raise InputError(
                    f"--scheduler: {self._address} has had no workers for {WORKER_SECONDS:g} s. "
                    f"Start some with `dask worker {self._address}`, and run the batch again."
                )
            time.sleep(10 * _POLL_SECONDS)

    @contextmanager
    def _scheduler_errors(self) -> Iterator[None]:
        if self._client.status != "running":
            raise self._lost("the connection closed")
        try:
            yield
        except Exception as error:  # Dask raises plain Exception for a closed client
            raise self._lost(str(error)) from None

    def _lost(self, cause: str) -> InputError:
        return InputError(
            f"--scheduler: lost {self._address} ({cause}). "
            "Restart it and run the batch again: finished jobs are kept."
        )


class _Call:
    """Unpickles as the result of calling the function."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._call


def _version_query() -> bytes:
    """Ask for the version of otlsv that is loaded, in a way that every release can answer."""
    return pickle.dumps(_Call(getattr, _Call(import_module, "otlsv_cli.version"), "VERSION"))


def pack(function: Callable[[Any], object], argument: object) -> bytes:
    """Return a call as bytes. Making the call checks the versions, and pickles the result."""
    return pickle.dumps(_Call(_unpack_and_call, _versions(), pickle.dumps((function, argument))))


def _versions() -> str:
    return f"otlsv {VERSION} on {PYTHON}"


def _unpack_and_call(wanted: str, call: bytes) -> bytes:
    if wanted != _versions():  # on a worker that joined after the check
        raise RuntimeError(f"a worker has {_versions()}, and needs {wanted}")
    function, argument = pickle.loads(call)
    return pickle.dumps(function(argument))
