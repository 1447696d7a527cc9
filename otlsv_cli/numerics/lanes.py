"""Four doubles in one vector register, for use inside kernels.

LLVM leaves a tridiagonal sweep scalar, since it cannot prove that two rows of one array are
apart, and its checks cost more than the work on rows as short as ours. So the kernels spell
their vectors out. LLVM maps them to whatever the processor has: AVX2, SSE or NEON.

`+`, `-`, `*` and `/` work on lanes, and on lanes with a float. Nothing here checks bounds.

Each operation is first defined in NumPy, which is what runs under NUMBA_DISABLE_JIT=1. The second
half of the file gives the instructions that stand for it in a compiled kernel.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from otlsv_cli.arrays import Floats

WIDTH = 4
Index = int | np.integer[Any]
Lanes = Any  # WIDTH floats. As an argument, one float stands for itself in every lane.


def padded(count: int) -> int:
    """Round a number of nodes up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


def load(matrix: Floats, row: Index, column: Index) -> Lanes:
    """Return WIDTH elements of a C-ordered matrix, from this one on."""
    first = int(row) * matrix.shape[1] + int(column)
    return matrix.flat[first : first + WIDTH]


def store(matrix: Floats, row: Index, column: Index, value: Lanes) -> None:
    """Set WIDTH elements of a C-ordered matrix, from this one on."""
    first = int(row) * matrix.shape[1] + int(column)
    matrix.flat[first : first + WIDTH] = value


def spread(value: float) -> Lanes:
    """Return one float in every lane."""
    return np.full(WIDTH, value)


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def magnitude(value: Lanes) -> Lanes:
    return np.abs(value)


def power(base: Lanes, exponent: Lanes) -> Lanes:
    return np.power(base, exponent)


def if_less(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Return, lane by lane, `then if left < right else otherwise`."""
    return np.where(left < right, then, otherwise)


def total(value: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(np.sum(value))


def transpose(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, ...]:
    """Return the four columns of four rows."""
    return tuple(np.array([a, b, c, d]).T)


class _LanesType(types.Type):  # type: ignore[misc]
    """Numba's type for lanes."""


_LANES = _LanesType("Lanes")
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, WIDTH)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return lanes as they are, and a number in every lane."""
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return where matrix[row, column] is, in a quarter of the instructions of Numba's indexing."""
    model = context.data_model_manager[signature.args[0]]
    data = model.get(builder, values[0], "data")
    width = builder.extract_value(model.get(builder, values[0], "shape"), 1)
    row, column = (context.cast(builder, values[n], signature.args[n], types.intp) for n in (1, 2))
    pointer = builder.gep(data, [builder.add(builder.mul(row, width), column)])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _is_matrix(kind: Any) -> bool:
    return bool(kind.ndim == 2 and kind.layout == "C" and kind.dtype == types.float64)


@lower_builtin(load, types.Array, types.Integer, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@lower_builtin(store, types.Array, types.Integer, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _vector(context, builder, values[3], signature.args[3])
    builder.store(vector, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@lower_builtin(transpose, *[_LANES] * WIDTH)
def _transpose(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
    def shuffle(first: Any, second: Any, *picks: list[int]) -> list[Any]:
        return [builder.shuffle_vector(first, second, _INDICES(pick)) for pick in picks]

    even_ab, odd_ab = shuffle(rows[0], rows[1], [0, 4, 2, 6], [1, 5, 3, 7])
    even_cd, odd_cd = shuffle(rows[2], rows[3], [0, 4, 2, 6], [1, 5, 3, 7])
    first, third = shuffle(even_ab, even_cd, [0, 1, 4, 5], [2, 3, 6, 7])
    second, fourth = shuffle(odd_ab, odd_cd, [0, 1, 4, 5], [2, 3, 6, 7])
    return context.make_tuple(builder, signature.return_type, [first, second, third, fourth])


def _sum(builder: Any, vector: Any) -> Any:
    return reduce(builder.fadd, (builder.extract_element(vector, _INDEX(n)) for n in range(WIDTH)))


def _select(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = builder.module.declare_intrinsic(f"llvm.{name}.v{WIDTH}f64", fnty=kind)
        return builder.call(function, vectors)

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


def _compile_as(function: Any, emit: Callable[..., Any], *kinds: Any) -> None:
    """Compile a call on these types as `emit(builder, *vectors)`."""

    @lower_builtin(function, *kinds)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))


def _returns(function: Any, result_type: Callable[..., Any]) -> None:
    """Declare a result's type from those of the arguments. None means that they do not fit."""
    type_callable(function)(lambda _: result_type)


_returns(load, lambda matrix, row, column: _LANES if _is_matrix(matrix) else None)
_returns(store, lambda matrix, row, column, value: types.none if _is_matrix(matrix) else None)
_returns(transpose, lambda a, b, c, d: types.UniTuple(_LANES, WIDTH))
_returns(total, lambda value: types.float64)
_compile_as(total, _sum, _LANES)

for _function, _emit, _result_type in (
    (spread, lambda builder, vector: vector, lambda value: _LANES),
    (sqrt, _llvm_function("sqrt"), lambda value: _LANES),
    (magnitude, _llvm_function("fabs"), lambda value: _LANES),
    (power, _llvm_function("pow"), lambda base, exponent: _LANES),
    (if_less, _select, lambda left, right, then, otherwise: _LANES),
):
    _returns(_function, _result_type)
    _compile_as(_function, _emit, types.VarArg(types.Any))

for _operator, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _returns(_operator, lambda left, right: _LANES if _LANES in (left, right) else None)
    for _kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        _compile_as(_operator, _arithmetic(_name), *_kinds)
