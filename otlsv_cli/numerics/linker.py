"""Turn saved machine code into a Python function, with LLVM's linker and without Numba."""

import builtins
import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding as llvm

from otlsv_cli.numerics.compiled import compiled_module

# Takes the tuple of a kernel's arguments. Returns NotImplemented if they are not of its kinds.
Gate = Callable[[tuple[Any, ...]], Any]

GATE_SYMBOL = "otlsv_gate"
_ONE_ARGUMENT = 8  # CPython's METH_O


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def address_of(code: bytes) -> int:
    """Load an object file, and return where its GATE_SYMBOL is."""
    symbols()
    # An engine of its own, so that no name meets its twin from another compilation.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address: int = engine.get_function_address(GATE_SYMBOL)
    engine.detach()  # never freed: a thread may still be in this code as the interpreter ends
    return address


def link(code: bytes, constants: tuple[object, ...]) -> Gate:
    """Return the gate that this object file defines, which is handed `constants` on each call."""
    method = _Method(b"kernel", address_of(code), _ONE_ARGUMENT, None)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(method))
    signature = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    new_function = signature(("PyCFunction_NewEx", ctypes.pythonapi))
    gate: Gate = new_function(ctypes.addressof(method), constants, None)
    return gate


def _target_machine() -> Any:
    """An engine must have one, even if it compiles nothing."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(opt=0, reloc="static", codemodel="jitdefault", jit=True)


def processor() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def symbols() -> dict[str, int]:
    """Tell LLVM where Numba's C functions are, under the names that Numba itself gives them."""
    runtime = compiled_module("numba.core.runtime._nrt_python")
    runtime.memsys_use_cpython_allocator()  # as importing Numba would, perhaps in mid-kernel
    found = {"_Py_NoneStruct": id(None)}
    for name, address in compiled_module("numba._helperlib").c_helpers.items():
        found[f"numba_{name}"] = address
    for name, address in runtime.c_helpers.items():
        found[name if name.startswith("_") else f"NRT_{name}"] = address
    for value in vars(builtins).values():
        if isinstance(value, type) and issubclass(value, BaseException):
            found[f"PyExc_{value.__name__}"] = id(value)
    for name, address in found.items():
        llvm.add_symbol(name, address)
    return found
