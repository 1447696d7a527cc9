"""Numba's dispatcher for a kernel, on our cache in place of its own."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core import config, serialize, sigutils, types
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from otlsv_cli.numerics import cache
from otlsv_cli.numerics.compiler.lean import PIPELINE, is_in_a_ring
from otlsv_cli.numerics.fingerprint import entry_name

# Enough to vectorise, and none of the flags that assume NaN and infinity away.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
    "EXTEND_VARIABLE_LIFETIMES",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


def build(function: Any, for_python: bool, kept: bool, compiling: Callable[[], None]) -> Any:
    options = {} if for_python else {"no_cpython_wrapper": True, "pipeline_class": PIPELINE}
    dispatcher = njit(**_OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(function, for_python, kept, compiling)
    return dispatcher


def type_of(intrinsic: Any) -> Any:
    """Return the Numba type of one that may have been defined in the middle of a compilation."""
    cpu_target.target_context.refresh()
    return cpu_target.typing_context.resolve_value_type(intrinsic)


class KernelCache(NullCache):  # type: ignore[misc]
    """What Numba's dispatcher asks before it compiles, and tells afterwards."""

    def __init__(
        self, function: Any, for_python: bool, kept: bool, compiling: Callable[[], None]
    ) -> None:
        self._function, self._for_python = function, for_python
        self._kept, self._compiling = kept, compiling

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._kept and (code := cache.read(self._name(signature, context.codegen()))):
            with suppress(Exception):  # of no use to this Numba
                return CompileResult._rebuild(context, *pickle.loads(code))
        self._compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        library = compiled.library
        # These hold addresses, which die with this process.
        if library.has_dynamic_globals or is_in_a_ring(library._get_module_for_linking()):
            return
        if self._kept:
            code = serialize.dumps(compiled._reduce())
            cache.save(self._name(signature, compiled.codegen), code)

    def _name(self, signature: Any, codegen: Any) -> str:
        arguments, _ = sigutils.normalize_signature(signature)
        settings = [getattr(config, name, None) for name in _SETTINGS]
        variant = self._for_python, settings, codegen.magic_tuple(), [*_type_facts(arguments)]
        return entry_name(self._function, variant)


def _type_facts(kinds: Iterable[Any]) -> Iterator[object]:
    for kind in kinds:
        yield str(kind)
        if isinstance(kind, types.BaseTuple):
            yield getattr(kind, "fields", None)  # which a named tuple's own name leaves out
            yield from _type_facts(kind)
