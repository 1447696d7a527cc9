"""The `kernel` decorator, which compiles a function with Numba, and reports of compilation."""

import atexit
import inspect
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from otlsv_cli.numerics import cache as archives
from otlsv_cli.progress import count_as_loading

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    # Otherwise a caller may link to any of several differently rounded copies of its callee, and
    # the last digits of a result would depend on which kernels came from the cache.
    "forceinline": True,
    "error_model": "numpy",
    # Enough to vectorise, and none of the flags that assume NaN and infinity away.
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,  # no kernel is called from C
}
_MIN_FREE_BYTES = 50_000_000  # in the temporary folder; several times what all kernels take
_MAX_FILE_BYTES = 2_000_000  # several times what the largest kernel takes

_archive_of: dict[Any, Path | None] = {}  # for every kernel; None where it cannot be cached
_config_lock = threading.Lock()


def kernel(function: _Function) -> _Function:
    """Compile a function on its first call, and keep the machine code for later runs.

    It runs without the GIL. The kernels, constants and types that it uses must be defined in its
    own folder or in `numerics`, since only an edit there renews the machine code.
    """
    if numba.config.DISABLE_JIT:
        return function
    source = Path(inspect.getfile(function))
    try:
        archive = Path(archives.version_of(source), f"{source.stem}.{function.__name__}.zip")
        compiled = _with_temporary_cache(function)
        _archive_of[compiled] = archive
        _compiler.unrestored.append(compiled)
    except (OSError, RuntimeError):  # Numba raises the second if it finds no folder to write in
        compiled = numba.njit(**_OPTIONS)(function)
        _archive_of[compiled] = None
    return cast(_Function, compiled)


def _with_temporary_cache(function: Callable[..., Any]) -> Any:
    folder = tempfile.mkdtemp(dir=_temporary_folder())
    # Numba reads these settings only as it decorates, so the caller's own are put back at once.
    with _config_lock:
        config = numba.config
        before = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = folder, "UserProvidedCacheLocator"
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        finally:
            config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = before


@cache
def _temporary_folder() -> str:
    """Return a folder for Numba's files that lasts as long as this process."""
    if shutil.disk_usage(tempfile.gettempdir()).free < _MIN_FREE_BYTES:
        raise OSError("Numba would fail to save its files.")
    with tempfile.TemporaryFile() as probe:
        probe.truncate(_MAX_FILE_BYTES)  # raises if the system limits the size of files
    folder, owner = tempfile.mkdtemp(prefix="otlsv-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a fork of it
            shutil.rmtree(folder, ignore_errors=True)

    return folder


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if a kernel has to be compiled, and not if all come from the cache."""
    _compiler.callbacks.append(callback)
    try:
        yield
    finally:
        with suppress(ValueError):  # it has been called
            _compiler.callbacks.remove(callback)


class _CompilerListener(event.Listener):  # type: ignore[misc]
    """Times Numba's compiler, announces compilations, and unpacks and packs the archives.

    Numba holds its compiler lock while it loads, compiles and saves. The lock is re-entrant, and
    threads report before they wait for it, so the compiler is idle when all have released it.
    Archives are unpacked on first use and not on import, as a batch's workers import early.
    """

    def __init__(self) -> None:
        self.callbacks: list[Callable[[], None]] = []
        self.unrestored: list[Any] = []
        self._unsaved: list[Any] = []
        self._holders, self._since = 0, 0.0
        self._lock = threading.Lock()

    def on_start(self, started: Any) -> None:
        if started.kind == "numba:compiler_lock":
            with self._lock:
                if not self._holders:
                    self._since = time.perf_counter()
                self._holders += 1
                _copy_all(self.unrestored, archives.restore)
        elif started.data["dispatcher"] in _archive_of:
            self._unsaved.append(started.data["dispatcher"])
            while self.callbacks:
                self.callbacks.pop()()

    def on_end(self, ended: Any) -> None:
        with self._lock:
            if ended.kind == "numba:compiler_lock" and self._holders:
                self._holders -= 1
                if not self._holders:
                    _copy_all(self._unsaved, archives.save)
                    count_as_loading(time.perf_counter() - self._since)


def _copy_all(kernels: list[Any], copy: Callable[[Path, Path], None]) -> None:
    """Empty the list, copying between each kernel's archive and Numba's folder for it."""
    while kernels:
        compiled = kernels.pop()
        if archive := _archive_of[compiled]:
            copy(archive, Path(compiled.stats.cache_path))


class _InterruptDelay(event.Listener):  # type: ignore[misc]
    """Delays Ctrl-C until Numba has loaded a kernel, or has ended a pass of its compiler.

    Raised inside a call to LLVM, KeyboardInterrupt can be lost or can crash the process.
    """

    def __init__(self) -> None:
        self._depth = 0  # of the main thread in the compiler's lock, which is re-entrant
        self._handler: Any = None
        self._is_interrupted = False

    def on_start(self, started: Any) -> None:
        if started.kind == "numba:compiler_lock" and _in_main_thread():
            if not self._depth and callable(signal.getsignal(signal.SIGINT)):
                self._handler = signal.signal(signal.SIGINT, self._note_interrupt)
            self._depth += 1

    def on_end(self, ended: Any) -> None:
        if not (self._depth and _in_main_thread()):
            return
        handler = self._handler
        if ended.kind == "numba:compiler_lock":
            self._depth -= 1
            if self._depth:
                return
            if handler:
                self._handler = None
                signal.signal(signal.SIGINT, handler)
        if self._is_interrupted:
            self._is_interrupted = False
            handler(signal.SIGINT, None)

    def _note_interrupt(self, *_: object) -> None:
        self._is_interrupted = True


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


_compiler, _interrupt_delay = _CompilerListener(), _InterruptDelay()
event.register("numba:compiler_lock", _compiler)
event.register("numba:compile", _compiler)
event.register("numba:compiler_lock", _interrupt_delay)
event.register("numba:run_pass", _interrupt_delay)
