"""The instructions behind `kernels.lanes`."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from otlsv_cli.numerics.lanes import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(emit: Callable[..., Any], *kinds: Any, result: Any = _LANES) -> Any:
    """Turn `emit(builder, *vectors)` into an intrinsic's body that also takes floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return result(*kinds), generate


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Numba's own indexing writes four times the instructions, all for LLVM to remove."""
    model = context.data_model_manager[signature.args[0]]
    data = model.get(builder, values[0], "data")
    width = builder.extract_value(model.get(builder, values[0], "shape"), 1)
    row, column = (context.cast(builder, values[n], signature.args[n], types.intp) for n in (1, 2))
    pointer = builder.gep(data, [builder.add(builder.mul(row, width), column)])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _is_matrix(kind: Any) -> bool:
    return bool(kind.ndim == 2 and kind.layout == "C" and kind.dtype == types.float64)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return matrix[row, column : column + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES(matrix, row, column), generate) if _is_matrix(matrix) else None


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set matrix[row, column : column + WIDTH]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _spread(context, builder, values[3], signature.args[3])
        builder.store(vector, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.void(matrix, row, column, value), generate) if _is_matrix(matrix) else None


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Return one float in every lane."""
    return _operation(lambda builder, vector: vector, value)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _operation(_llvm("sqrt"), value)


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return _operation(_llvm("fabs"), value)


@intrinsic
def power(_: Any, base: Any, exponent: Any) -> Any:
    return _operation(_llvm("pow"), base, exponent)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return, lane by lane, `then if left < right else otherwise`."""

    def emit(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), c, d)

    return _operation(emit, left, right, then, otherwise)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        parts = (builder.extract_element(vector, ir.IntType(32)(n)) for n in range(WIDTH))
        return reduce(builder.fadd, parts)

    return _operation(emit, value, result=types.float64)


@intrinsic
def transpose(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the four columns of four rows."""
    result = types.UniTuple(_LANES, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        def shuffle(first: Any, second: Any, *picks: list[int]) -> list[Any]:
            return [builder.shuffle_vector(first, second, _INDICES(pick)) for pick in picks]

        even_ab, odd_ab = shuffle(rows[0], rows[1], [0, 4, 2, 6], [1, 5, 3, 7])
        even_cd, odd_cd = shuffle(rows[2], rows[3], [0, 4, 2, 6], [1, 5, 3, 7])
        first, third = shuffle(even_ab, even_cd, [0, 1, 4, 5], [2, 3, 6, 7])
        second, fourth = shuffle(odd_ab, odd_cd, [0, 1, 4, 5], [2, 3, 6, 7])
        return context.make_tuple(builder, result, [first, second, third, fourth])

    return result(a, b, c, d), generate


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=["contract"])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _operation(emit, *signature.args)[1](context, builder, signature, values)

    @type_callable(symbol)
    def infer(_: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
