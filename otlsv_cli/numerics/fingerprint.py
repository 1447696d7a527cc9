"""A digest of everything that goes into a kernel's machine code.

That code holds a copy of each kernel that it calls, and the value of each constant that any of them
reads, whatever file those come from. No path or time stamp counts, so equal installations agree.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numpy as np

from otlsv_cli.numerics.compiled import library_folder
from otlsv_cli.numerics.linker import processor

_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}  # known by their versions
_KEY_LENGTH = 32  # hexadecimal digits; Windows limits the length of a path
_IDLE_SETTINGS = {"NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"}  # no bearing on the code


@cache
def source_digest(file: str) -> str:
    """Call this on import: by a kernel's first use, an upgrade may have replaced the file."""
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


# The compiler's options and the operators on lanes shape every kernel, though none names them.
_TOOLS = [
    source_digest(str(path))
    for pattern in ("*.py", "compiler/*.py")
    for path in sorted(Path(__file__).parent.glob(pattern))
]


def entry_name(function: Any, variant: object) -> str:
    """`variant` tells apart the compilations of one function, as by their argument types."""
    facts = [*_machine(), *_settings(), *_TOOLS, variant, *_facts(function, (), set())]
    key = hashlib.sha256(repr(facts).encode()).hexdigest()[:_KEY_LENGTH]
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{key}.kernel"


@cache
def _machine() -> list[object]:
    numba = source_digest(str(library_folder("numba") / "_version.py"))
    return [sys.version, numba, llvmlite.__version__, np.__version__, processor()]


def _settings() -> Iterator[object]:
    """Both places where Numba looks for its settings."""
    for name in sorted(os.environ):
        if name.startswith("NUMBA_") and name not in _IDLE_SETTINGS:
            yield name, os.environ[name]
    with suppress(OSError):
        yield Path(".numba_config.yaml").read_bytes()


def _facts(value: Any, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """Describe a value that a kernel reads. `names` holds all that it may look up in a module."""
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _is_library(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            yield from _named_facts(vars(value), names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _facts(item, names, seen)
    elif isinstance(value, EnumType):
        yield repr(value.__members__)
    elif callable(value):
        yield from _callable_facts(inspect.unwrap(value), seen)
    else:
        yield repr(value)


def _callable_facts(value: Any, seen: set[object]) -> Iterator[object]:
    module = getattr(value, "__module__", None) or ""
    yield module, getattr(value, "__qualname__", None) or repr(value)
    if value in seen:
        return
    seen.add(value)
    if inspect.isfunction(value) and not _is_library(module):
        names = tuple(_names(value.__code__))
        enclosed = tuple(cell.cell_contents for cell in value.__closure__ or ())
        yield source_digest(value.__globals__["__file__"])
        yield from _facts((value.__defaults__, enclosed), names, seen)
        yield from _named_facts(value.__globals__, names, seen)
    elif hasattr(value, "_fields"):
        yield value._fields, getattr(value, "_field_defaults", None)


def _named_facts(
    scope: dict[str, Any], names: tuple[str, ...], seen: set[object]
) -> Iterator[object]:
    for name in names:
        if name in scope:
            yield name
            yield from _facts(scope[name], names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
