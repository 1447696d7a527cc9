"""Running tasks on this machine's cores.

The standard pools either fail every task or hang when one process dies. Here each process has its
own pipe and one task at a time, so only that task is lost.
"""

import gc
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any

from otlsv_cli.app.batch.task import ExoticWork, Outcome, Runner, Task, died, perform, warm_up
from otlsv_cli.errors import InputError

# A fork inherits the imports and the kernels. Windows has none, and it is unsafe on macOS.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"

_SINGLE_THREADED = {f"{name}_NUM_THREADS": "1" for name in ("NUMBA", "OPENBLAS", "OMP", "MKL")}
_MAX_WINDOWS_WORKERS = 60  # it cannot wait on many more pipes at once


@contextmanager
def local_runner(size: int, exotics: ExoticWork, compiling: Callable[[], None]) -> Iterator[Runner]:
    """Start a pool of this many workers, with every kernel compiled once beforehand."""
    with ExitStack() as stack:
        stack.enter_context(_environment(_SINGLE_THREADED))
        pool = _Pool(min(size, _MAX_WINDOWS_WORKERS) if sys.platform == "win32" else size)
        if START_METHOD == "spawn":
            stack.enter_context(_worker_folders())
        stack.callback(pool.close)
        if START_METHOD == "spawn":
            pool.fill()  # they import meanwhile, and touch no kernel before their first task
        from otlsv_cli.numerics.jit import on_compile

        with on_compile(compiling):
            warm_up(exotics)
        yield pool.run


class _Worker:
    def __init__(self) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        self.pipe, worker_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(worker_end,), daemon=True)
        # Ctrl-C reaches the whole process group. A worker starts ignoring it, and the parent acts.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        except OSError as error:
            raise InputError(f"cannot start a process ({error.strerror}). Lower --jobs.") from None
        finally:
            signal.signal(signal.SIGINT, handler)
            worker_end.close()

    def stop(self) -> str:
        """End the process, which writes no file and so can be killed, and say how it ended."""
        self.process.kill()
        self.process.join()
        self.pipe.close()
        code = self.process.exitcode
        if code >= 0:
            return f"exited with code {code}"
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"


class _Pool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Task] = {}

    def fill(self) -> None:
        while len(self._idle) < self._size:
            self._idle.append(_Worker())

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[str, Outcome]]:
        queue = iter(tasks)
        self._assign(queue)
        while self._busy:
            ready = wait([worker.pipe for worker in self._busy])
            ended = self._collect(next(worker for worker in self._busy if worker.pipe in ready))
            self._assign(queue)  # first, so that no core waits while the files are written
            yield ended

    def close(self) -> None:
        for worker in (*self._idle, *self._busy):
            worker.stop()

    def _assign(self, queue: Iterator[Task]) -> None:
        while len(self._busy) < self._size and (task := next(queue, None)):
            worker = self._idle.pop() if self._idle else _Worker()
            self._busy[worker] = task
            with suppress(OSError):  # it is dead, which reading from it will show
                worker.pipe.send(task)

    def _collect(self, worker: _Worker) -> tuple[str, Outcome]:
        task = self._busy[worker]
        try:
            outcome = worker.pipe.recv()
            self._idle.append(worker)
        except (EOFError, OSError):
            worker.process.join(1)  # its pipe closes just before it has an exit code
            outcome = died(task, worker.stop())
        del self._busy[worker]
        return task.name, outcome


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Windows, this is not inherited
    threading.Thread(target=_die_with_parent, daemon=True).start()
    import_module("otlsv_cli.calibration.solve")
    gc.freeze()  # a collection would copy every page that a fork shares
    with suppress(EOFError, OSError):
        while True:
            pipe.send(perform(pipe.recv()))


def _die_with_parent() -> None:
    """Leave no orphan, even if the parent is killed outright."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _worker_folders() -> Iterator[None]:
    """Give spawned workers a temporary folder that we remove, since they end by being killed.

    It is also the kernels' cache if they have no other, or else each worker would compile.
    """
    from otlsv_cli.numerics.cache import writable_folder

    with tempfile.TemporaryDirectory(prefix="otlsv-", ignore_cleanup_errors=True) as folder:
        cache = {} if writable_folder() else {"NUMBA_CACHE_DIR": folder}
        with _environment({"TMPDIR": folder} | cache):
            yield


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    earlier = {key: os.environ[key] for key in settings if key in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for key in settings:
            del os.environ[key]
        os.environ.update(earlier)
