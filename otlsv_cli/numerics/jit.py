"""How kernels are compiled and called.

Importing Numba and readying it takes longer than most commands' work. So Python calls a kernel
through a gate: a little machine code, saved with the kernel's, that checks and unpacks one kind of
arguments and releases the GIL. Where no gate can be had, Numba's own dispatcher takes the call.
"""

import inspect
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

from otlsv_cli.numerics import cache
from otlsv_cli.numerics.arguments import Kind, kind_of
from otlsv_cli.numerics.fingerprint import entry_name, source_digest
from otlsv_cli.numerics.linker import Gate, address_of, link

_Function = TypeVar("_Function", bound=Callable[..., Any])

_HAS_GATES = (sys.platform, platform.machine()) == ("linux", "x86_64") and sys.maxsize > 2**32
_OPENING = threading.RLock()
_WATCHERS: list[Callable[[], None]] = []


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code beside the package or in the user's cache."""
    return cast(_Function, Kernel(function))


class Kernel:
    seconds_loading = 0.0  # spent so far by this process on fetching or compiling machine code

    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self._gates: tuple[Gate, ...] = ()
        self._tried: dict[Kind, Gate | None] = {}
        self._entries: dict[Kind, int] = {}
        self._dispatchers: dict[bool, Any] = {}
        self._has_source = False  # with none to key it on, nothing is kept
        with suppress(OSError, KeyError):
            self._has_source = bool(source_digest(function.__globals__["__file__"]))

    def __call__(self, *args: Any, **named: Any) -> Any:
        if named or len(args) != self.py_func.__code__.co_argcount:
            bound = inspect.signature(self.py_func).bind(*args, **named)
            bound.apply_defaults()
            args = (*bound.args, *bound.kwargs.values())
        for known in self._gates:
            if (result := known(args)) is not NotImplemented:
                return result
        if (gate := self._gate(args)) and (result := gate(args)) is not NotImplemented:
            return result
        return self.dispatcher(for_python=True)(*args)

    def dispatcher(self, for_python: bool = False) -> Any:
        """Return Numba's. Only the one `for_python` has Numba's wrapper, which is slow to build."""
        if for_python not in self._dispatchers:
            made = _compiler("dispatcher").build(
                self.py_func, for_python, self._has_source, _tell_watchers
            )
            self._dispatchers.setdefault(for_python, made)
        return self._dispatchers[for_python]

    @property
    def _numba_type_(self) -> Any:
        """Numba asks this of whatever another kernel names."""
        return self.dispatcher()._numba_type_

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    def _gate(self, args: tuple[Any, ...]) -> Gate | None:
        if not (_HAS_GATES and self._has_source and (kind := kind_of(args))):
            return None
        if kind not in self._tried:
            with _OPENING:
                if kind not in self._tried:
                    self._tried[kind] = gate = self._open(kind, args)
                    self._gates += (gate,) if gate else ()
        return self._tried[kind]

    def _open(self, kind: Kind, args: tuple[Any, ...]) -> Gate | None:
        # Numba's dispatcher will raise again whatever is wrong with the kernel itself.
        with suppress(Exception):
            if code := self._code("gate", kind, args):
                return link(code, (NotImplemented, *kind.classes()))
        return None

    def entry(self, kind: Kind, args: tuple[Any, ...]) -> int:
        """Return the address at which a `Routine` calls it on such arguments, or else 0."""
        if not (_HAS_GATES and self._has_source):
            return 0
        with _OPENING:
            if kind not in self._entries:
                address = 0
                with suppress(Exception):
                    if code := self._code("entry", kind, args):
                        address = address_of(code)
                self._entries[kind] = address
            return self._entries[kind]

    def _code(self, writer: str, kind: Kind, args: tuple[Any, ...]) -> bytes | None:
        start = time.perf_counter()
        name = entry_name(self.py_func, (writer, kind.facts()))
        if (code := cache.read(name)) is None:
            code = _compiler(writer).build(self.dispatcher(), kind, args)
            if code:
                cache.save(name, code)
        Kernel.seconds_loading += time.perf_counter() - start
        return code


def extension(module: str, name: str) -> Any:
    """Stand for an intrinsic in `compiler/`, which is imported only if a kernel has to compile."""
    return _Extension(module, name)


class _Extension:
    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def __repr__(self) -> str:
        return f"{self._module}.{self._name}"

    @cached_property
    def _numba_type_(self) -> Any:
        return _compiler("dispatcher").type_of(getattr(_compiler(self._module), self._name))


def _compiler(module: str) -> Any:
    return import_module(f"{__package__}.compiler.{module}")


@contextmanager
def on_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if a kernel has to be compiled, and not if all come from the cache."""
    pending = [callback]

    def watcher() -> None:
        while pending:
            pending.pop()()

    _WATCHERS.append(watcher)
    try:
        yield
    finally:
        _WATCHERS.remove(watcher)


def _tell_watchers() -> None:
    for watcher in tuple(_WATCHERS):
        watcher()
