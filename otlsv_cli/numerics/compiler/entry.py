"""Write the machine code through which a `Routine` calls a kernel.

In C it would be `int64_t entry(int64_t *words)`, which returns 1 if the kernel raised.
"""

from itertools import count
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from otlsv_cli.numerics.compiler import gate
from otlsv_cli.numerics.linker import GATE_SYMBOL

_WORD = ir.IntType(64)
_ENTRY = ir.FunctionType(_WORD, [_WORD.as_pointer()])


def build(dispatcher: Any, _: object, args: tuple[Any, ...]) -> bytes | None:
    """Return an object file of the kernel and its entry, or None if it cannot have one."""
    return gate.object_file(dispatcher, args, _module)


def _module(compiled: Any) -> Any:
    context, description = compiled.target_context, compiled.fndesc
    entry = ir.Function(context.create_module("entry"), _ENTRY, GATE_SYMBOL)
    builder = ir.IRBuilder(entry.append_basic_block())
    words = (builder.load(builder.gep(entry.args[0], [_WORD(n)])) for n in count())
    values = [_unpack(context, builder, words, kind) for kind in description.argtypes]
    signature = description.restype, description.argtypes
    function_type = context.call_conv.get_function_type(*signature)
    kernel = ir.Function(builder.module, function_type, description.llvm_func_name)
    status, _ = context.call_conv.call_function(builder, kernel, *signature, values)
    builder.ret(builder.zext(status.is_error, _WORD))
    return builder.module


def _unpack(context: Any, builder: Any, words: Any, kind: Any) -> Any:
    if kind in (types.int64, types.float64):
        return builder.bitcast(next(words), context.get_value_type(kind))
    if not (isinstance(kind, types.Array) and kind.layout == "C"):
        raise TypeError(f"{kind} does not fit in words.")
    element = context.get_data_type(kind.dtype)
    size = context.get_abi_sizeof(element)
    data = builder.inttoptr(next(words), element.as_pointer())
    shape, strides = [next(words) for _ in range(kind.ndim)], [_WORD(size)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


@intrinsic
def enter(_: Any, words: Any, start: Any) -> Any:
    """Call the entry at the address words[start] on the words after it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        first = builder.gep(data, [values[1]])
        entry = builder.inttoptr(builder.load(first), _ENTRY.as_pointer())
        return builder.call(entry, [builder.gep(first, [_WORD(1)])])

    return types.int64(words, start), generate
