"""Numba's pipeline, less the work that a kernel does not need until it has a gate.

Numba turns every function into machine code, though its callers take only its LLVM code, and it
optimises that code again in each caller.
"""

from itertools import islice
from types import BuiltinFunctionType
from typing import Any, ClassVar

import numba
from llvmlite import binding as llvm
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_CHECKED = {(0, 68)}  # this leans on Numba's internals, so other releases take their own way
_NEVER_INLINED = 400  # instructions; several times LLVM's limit


def is_in_a_ring(module: Any) -> bool:
    """Whether its kernel calls one that calls it back, which Numba ties together by addresses."""
    variables = module.global_variables
    return any(each.name.startswith(".numba.unresolved") for each in variables)


def _is_long(library: Any) -> bool:
    if library._reload_init:  # which Numba gathers only from the callees that it links itself
        return False
    functions = library._get_module_for_linking().functions
    own = next(each for each in functions if not each.is_declaration)
    instructions = (each for block in own.blocks for each in block.instructions)
    return next(islice(instructions, _NEVER_INLINED, None), None) is not None


class _Library(JITCodeLibrary):  # type: ignore[misc]
    _final_module: Any
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        """Callees too long to inline are already optimised, so they join afterwards."""
        callees = dict.fromkeys(self._linking_libraries)
        self._late = [callee for callee in callees if _is_long(callee)]
        self._linking_libraries = [callee for callee in callees if callee not in self._late]
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for callee in self._late:
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _finalize_final_module(self) -> None:
        """Hand Numba's engine only the variables that it goes on to set."""
        whole = self._final_module
        if not is_in_a_ring(whole):
            self._finalize_dynamic_globals()
            lines = [str(self._codegen._create_empty_module(self.name))]
            lines += [str(each) for each in whole.global_variables if "NumbaEnv" in each.name]
            self._final_module = llvm.parse_assembly("\n".join(lines))
        super()._finalize_final_module()
        self._engine_module, self._final_module = self._final_module, whole


class _Typing:
    """Numba's typing context, which tries every overload of `*` afresh at each use of it."""

    _known: ClassVar[dict[object, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, named: Any) -> Any:
        if named or not isinstance(function, types.Function | BuiltinFunctionType):
            return self._context.resolve_function_type(function, arguments, named)
        key = function, *arguments
        if self._known.get(key) is None:
            self._known[key] = self._context.resolve_function_type(function, arguments, named)
        return self._known[key]


class _Pipeline(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.typingctx = _Typing(self.state.typingctx)
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


PIPELINE = _Pipeline if numba.version_info.short in _CHECKED else Compiler
