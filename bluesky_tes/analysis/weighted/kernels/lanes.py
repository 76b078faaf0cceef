"""Sixteen float32 numbers that compiled code treats as one value, in the machine's widest registers.

The fit's loops are a few dozen samples long. A compiler that vectorises them by itself spends most of the
time on their beginnings and ends, and is free to change the order of a sum. Here both are explicit.

In plain Python the value is a numpy array, and the functions below are the specification of the compiled
ones. Arithmetic and `abs` work as usual. The comparisons ``>`` and ``==`` give 1 or 0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

LANES = 16
Lanes = Any  # A numpy array in Python, and a vector register in compiled code.
Index = int | tuple[int, ...]


def load(array: NDArray[Any], index: Index) -> Lanes:
    """Return the 16 numbers from `index` on, along the last axis of a C-contiguous array."""
    return array[_window(array, index)].astype(np.float32)


def store(array: NDArray[np.float32], index: Index, value: Lanes) -> None:
    """Undo `load`."""
    array[_window(array, index)] = value


def splat(number: float) -> Lanes:
    return np.full(LANES, number, np.float32)


def total(value: Lanes) -> float:
    return float(np.sum(value))


def largest(value: Lanes) -> float:
    return float(np.max(value))


def lesser(first: Lanes, second: Lanes) -> Lanes:
    return np.minimum(first, second)


def greater(first: Lanes, second: Lanes) -> Lanes:
    return np.maximum(first, second)


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def floor(value: Lanes) -> Lanes:
    return np.floor(value)


def pick(choices: Lanes, which: Lanes) -> Lanes:
    """Return the lanes of `choices` that `which` numbers, from 0 to 15."""
    return choices[which.astype(int)]


def pair_sums(first: Lanes, second: Lanes) -> Lanes:
    """Add neighbours among 32 consecutive numbers."""
    return np.concatenate([first, second]).reshape(LANES, 2).sum(axis=1)


def _window(array: NDArray[Any], index: Index) -> tuple[Any, ...]:
    *rows, first = index if isinstance(index, tuple) else (index,)
    if not 0 <= first <= array.shape[-1] - LANES:
        raise IndexError(f"{LANES} lanes from {first} do not fit in a row of {array.shape[-1]}")
    return *rows, slice(first, first + LANES)


# The rest tells numba how to compile each of the above.

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSE = ("contract",)  # A product and a sum may become one instruction.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _VECTOR)


_TYPE = _LanesType()


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTEGERS, list(order)))


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return lanes as they are, and a number in every lane."""
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _compile_as(function: Any, emit: Callable[..., Any], operands: int, result: Any = _TYPE) -> None:
    """Compile a function of one or two operands, of which one may be a number, to what `emit` builds."""

    def one(value: Any) -> Any:
        return result if value == _TYPE or function is splat else None

    def two(first: Any, second: Any) -> Any:
        return result if _TYPE in (first, second) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    type_callable(function)(lambda _: one if operands == 1 else two)
    forms = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
    for form in forms if operands == 2 else [(types.Number if function is splat else _LanesType,)]:
        lower_builtin(function, *form)(lower)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.v16f32"), [value])

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FUSE)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _VECTOR)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for half in (8, 4, 2, 1):
            value = combine(builder, value, _shuffle(builder, value, value, [i ^ half for i in range(LANES)]))
        return builder.extract_element(value, ir.IntType(32)(0))

    return emit


def _pick(builder: Any, choices: Any, which: Any) -> Any:
    # LLVM turns this pattern into one permutation.
    which = builder.and_(builder.fptosi(which, _INTEGERS), ir.Constant(_INTEGERS, [LANES - 1] * LANES))
    picked = ir.Constant(_VECTOR, None)
    for lane in map(ir.IntType(32), range(LANES)):
        number = builder.extract_element(choices, builder.extract_element(which, lane))
        picked = builder.insert_element(picked, number, lane)
    return picked


def _pair_sums(builder: Any, first: Any, second: Any) -> Any:
    return builder.fadd(*(_shuffle(builder, first, second, range(odd, 2 * LANES, 2)) for odd in (0, 1)))


for _name, _functions in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv,),
}.items():
    for _function in _functions:
        _compile_as(_function, _arithmetic(_name), 2)
_compile_as(operator.gt, _comparison(">"), 2)
_compile_as(operator.eq, _comparison("=="), 2)
_compile_as(lesser, _extreme("<"), 2)
_compile_as(greater, _extreme(">"), 2)
_compile_as(pick, _pick, 2)
_compile_as(pair_sums, _pair_sums, 2)
_compile_as(splat, lambda _, value: value, 1)
_compile_as(abs, _intrinsic("llvm.fabs"), 1)
_compile_as(root, _intrinsic("llvm.sqrt"), 1)
_compile_as(floor, _intrinsic("llvm.floor"), 1)
_compile_as(total, _reduction(_arithmetic("fadd")), 1, types.float32)
_compile_as(largest, _reduction(_extreme(">")), 1, types.float32)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address of the 16 numbers. With NUMBA_BOUNDSCHECK=1, check both of their ends."""
    kind, index = signature.args[:2]
    is_tuple = isinstance(index, types.BaseTuple)
    parts = (
        zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
        if is_tuple
        else [(values[1], index)]
    )
    first = [context.cast(builder, *part, types.intp) for part in parts]
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        last = [*first[:-1], builder.add(first[-1], first[-1].type(LANES - 1))]
        cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
    pointer = cgutils.get_item_pointer(
        context, builder, kind, array, first, boundscheck=context.enable_boundscheck
    )
    return builder.bitcast(pointer, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


type_callable(load)(lambda _: lambda array, index: _TYPE if array.layout == "C" else None)
type_callable(store)(
    lambda _: lambda array, index, value: types.none if array.dtype == types.float32 else None
)


@lower_builtin(load, types.Array, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    numbers, dtype = (
        builder.load(_pointer(context, builder, signature, values), align=1),
        signature.args[0].dtype,
    )
    if isinstance(dtype, types.Integer):
        return (builder.sitofp if dtype.signed else builder.uitofp)(numbers, _VECTOR)
    return numbers


@lower_builtin(store, types.Array, types.Any, _LanesType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _pointer(context, builder, signature, values), align=1)
    return context.get_dummy_value()
