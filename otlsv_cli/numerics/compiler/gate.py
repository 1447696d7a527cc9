"""Write the machine code through which Python calls a kernel on one kind of arguments.

In C it would be `PyObject *gate(PyObject *constants, PyObject *arguments)`. The constants are
NotImplemented and then `Kind.classes`, as no address can be saved. Arrays are lent to the kernel
without an owner, which is safe because it can return only numbers.
"""

import ctypes
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock

from otlsv_cli.numerics.arguments import Kind
from otlsv_cli.numerics.linker import GATE_SYMBOL, symbols

# Offsets in bytes, which CPython and NumPy keep from release to release.
_HEAD = object.__basicsize__
_CLASS = _HEAD - 8
_DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(_HEAD, _HEAD + 56, 8)  # of an array
_ELEMENT, _BYTE_ORDER = _HEAD, _HEAD + 10  # of a dtype
_C, _F, _WRITEABLE = 0x1, 0x2, 0x400
_LAYOUTS = {"C": (_C, _C), "F": (_C | _F, _F), "A": (_C | _F, 0)}  # the flags to read, and to find

_BYTE, _INT, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_POINTER = _BYTE.as_pointer()


def build(dispatcher: Any, kind: Kind, args: tuple[Any, ...]) -> bytes | None:
    """Return an object file of the kernel and its gate, or None if it needs Numba to run."""
    return object_file(dispatcher, args, lambda compiled: _Writer(compiled).module(kind))


def object_file(
    dispatcher: Any, args: tuple[Any, ...], write: Callable[[Any], Any]
) -> bytes | None:
    """Do the same for any module that calls the compiled kernel."""
    signature = tuple(map(typeof, args))
    with global_compiler_lock:
        dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature]
        if not (_offsets_hold() and _is_numbers(compiled.fndesc.restype) and _is_whole(compiled)):
            return None
        module = llvm.parse_assembly(str(write(compiled)))
        module.link_in(compiled.library._get_module_for_linking(), preserve=True)
        module.verify()
        if not all(map(_is_linkable, _needs(module))):
            return None
        return bytes(compiled.codegen._tm.emit_object(module))


# CPython keeps frames in blocks of 16 kB, and maps one anew whenever a call crosses into it. The
# compiler's deep recursion can lose a second that way. This frame claims one with room to spare.
object_file.__code__ = object_file.__code__.replace(co_stacksize=2**16 + 1)


def _offsets_hold() -> bool:
    def word(owner: object, offset: int, width: Any = ctypes.c_size_t) -> int:
        return int(width.from_address(id(owner) + offset).value)

    array = np.zeros((2, 3), ">f8")
    return (
        word(array, _CLASS) == id(np.ndarray)
        and word(array, _DATA) == array.ctypes.data
        and word(array, _NDIM, ctypes.c_int) == array.ndim
        and word(array, _DTYPE) == id(array.dtype)
        and word(array, _FLAGS, ctypes.c_int) == array.flags.num
        and word(array.dtype, _ELEMENT) == id(np.float64)
        and word(array.dtype, _BYTE_ORDER, ctypes.c_byte) == ord(">")
        and word(np.uint64(7), _HEAD) == 7
    )


def _is_numbers(result: Any) -> bool:
    if isinstance(result, types.Tuple | types.UniTuple):
        return all(map(_is_numbers, result))
    return isinstance(result, types.NoneType | types.Boolean | types.Integer | types.Float)


def _is_whole(compiled: Any) -> bool:
    """Whether it runs with nothing that Numba sets up, as it must to print or to call Python."""
    library = compiled.library
    takes_gil = "numba_gil_ensure" in _needs(library._get_module_for_linking())
    return not (takes_gil or compiled.reload_init or library.has_dynamic_globals)


def _needs(module: Any) -> set[str]:
    values = (*module.functions, *module.global_variables)
    return {value.name for value in values if value.is_declaration}


def _is_linkable(name: str) -> bool:
    """LLVM ends the process if it cannot find a symbol."""
    return name.startswith("llvm.") or name in symbols() or hasattr(ctypes.pythonapi, name)


class _Writer:
    def __init__(self, compiled: Any) -> None:
        self.context, self.description = compiled.target_context, compiled.fndesc
        signature = ir.FunctionType(_POINTER, [_POINTER, _POINTER])
        self.gate = ir.Function(self.context.create_module("gate"), signature, GATE_SYMBOL)
        for attribute in ("noinline", "optnone"):  # far quicker to compile, and run once a call
            self.gate.attributes.add(attribute)
        self.builder = ir.IRBuilder(self.gate.append_basic_block())
        self.api = self.context.get_python_api(self.builder)
        self.refusal = self.gate.append_basic_block()
        self.constants = (self.api.tuple_getitem(self.gate.args[0], n) for n in count())

    def module(self, kind: Kind) -> Any:
        builder, api, convention = self.builder, self.api, self.context.call_conv
        result_type, argument_types = self.description.restype, self.description.argtypes
        not_implemented = next(self.constants)
        with builder.goto_block(self.refusal):
            api.incref(not_implemented)
            builder.ret(not_implemented)
        self.require_class(self.gate.args[1], _CLASS)
        values = self.items(self.gate.args[1], kind, argument_types)
        signature = convention.get_function_type(result_type, argument_types)
        kernel = ir.Function(builder.module, signature, self.description.llvm_func_name)
        thread = api.save_thread()
        status, result = convention.call_function(
            builder, kernel, result_type, argument_types, values
        )
        api.restore_thread(thread)
        with builder.if_then(status.is_ok):
            builder.ret(api.from_native_return(result_type, result, None))
        convention.raise_error(builder, api, status)
        builder.ret(api.get_null_object())
        return builder.module

    def unpack(self, value: Any, kind: Kind, native: Any) -> Any:
        self.require_class(value, _CLASS)
        if kind.cls is np.ndarray:
            return self.array(value, kind, native)
        if issubclass(kind.cls, tuple):
            return self.context.make_tuple(self.builder, native, self.items(value, kind, native))
        if issubclass(kind.cls, np.generic):
            place = self.place(value, _HEAD, self.context.get_data_type(native))
            return self.context.unpack_value(self.builder, native, place)
        if kind.cls is float:
            return self.api.float_as_double(value)
        if kind.cls is bool:
            return cgutils.as_bool_bit(self.builder, self.api.object_istrue(value))
        return self.integer(value) if kind.cls is int else self.context.get_dummy_value()

    def items(self, value: Any, kind: Kind, natives: Any) -> list[Any]:
        self.require(self.api.tuple_size(value), _LONG(len(kind.items)))
        pairs = enumerate(zip(kind.items, natives, strict=True))
        return [self.unpack(self.api.tuple_getitem(value, n), *pair) for n, pair in pairs]

    def integer(self, value: Any) -> Any:
        signature = ir.FunctionType(_LONG, [_POINTER, _INT.as_pointer()])
        name = "PyLong_AsLongLongAndOverflow"
        convert = cgutils.get_or_insert_function(self.builder.module, signature, name)
        overflow = cgutils.alloca_once(self.builder, _INT)
        number = self.builder.call(convert, [value, overflow])
        self.require(self.builder.load(overflow), _INT(0))
        return number

    def array(self, value: Any, kind: Kind, native: Any) -> Any:
        builder, context = self.builder, self.context
        dtype = self.field(value, _DTYPE, _POINTER)
        self.require_class(dtype, _ELEMENT)
        self.require(self.field(dtype, _BYTE_ORDER, _BYTE), _BYTE(ord(">")), "!=")
        self.require(self.field(value, _NDIM, _INT), _INT(kind.ndim))
        mask, flags = _LAYOUTS[kind.layout]
        found = builder.and_(self.field(value, _FLAGS, _INT), _INT(mask | _WRITEABLE))
        self.require(found, _INT(flags | _WRITEABLE * kind.writeable))
        shape, strides = (
            [self.field(row, 8 * axis, _LONG) for axis in range(kind.ndim)]
            for row in (self.field(value, _SHAPE, _POINTER), self.field(value, _STRIDES, _POINTER))
        )
        element = context.get_data_type(native.dtype)
        array = context.make_array(native)(context, builder)
        context.populate_array(
            array,
            data=self.field(value, _DATA, element.as_pointer()),
            shape=shape,
            strides=strides,
            itemsize=context.get_abi_sizeof(element),
            meminfo=None,
        )
        return array._getvalue()

    def place(self, base: Any, offset: int, content: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(base, [_LONG(offset)]), content.as_pointer())

    def field(self, base: Any, offset: int, content: Any) -> Any:
        return self.builder.load(self.place(base, offset, content))

    def require_class(self, base: Any, offset: int) -> None:
        self.require(self.field(base, offset, _POINTER), next(self.constants))

    def require(self, found: Any, expected: Any, relation: str = "==") -> None:
        onward = self.gate.append_basic_block()
        holds = self.builder.icmp_unsigned(relation, found, expected)
        self.builder.cbranch(holds, onward, self.refusal)
        self.builder.position_at_end(onward)
