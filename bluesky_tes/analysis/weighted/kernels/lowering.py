"""Tell numba how to compile the functions of `lanes`, as LLVM's portable vector instructions."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .lanes import (
    LANES,
    any_above,
    greater,
    largest,
    lesser,
    load,
    pair_sums,
    root,
    slide,
    splat,
    store,
    total,
    totals,
)

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_ONES, _ZEROS = (ir.Constant(_VECTOR, [number] * LANES) for number in (1.0, 0.0))
_FUSE = ("contract",)  # A product and a sum may become one instruction.


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _VECTOR)


_TYPE = _LanesType()


def keep_loops_rolled(builder: Any) -> None:
    """Have the function that is being built optimised for size.

    LLVM would otherwise unroll each loop 32 times. Ours run for a few turns, so that slows them down,
    and it triples the time to compile.
    """
    builder.function.attributes.add("optsize")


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
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), _ONES, _ZEROS)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for half in (8, 4, 2, 1):
            value = combine(builder, value, _shuffle(builder, value, value, [i ^ half for i in range(LANES)]))
        return builder.extract_element(value, ir.IntType(32)(0))

    return emit


def _any_above(builder: Any, first: Any, second: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", first, second), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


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
_compile_as(any_above, _any_above, 2, types.boolean)
_compile_as(pair_sums, _pair_sums, 2)
_compile_as(splat, lambda _, value: value, 1)
_compile_as(abs, _intrinsic("llvm.fabs"), 1)
_compile_as(root, _intrinsic("llvm.sqrt"), 1)
_compile_as(total, _reduction(_arithmetic("fadd")), 1, types.float32)
_compile_as(largest, _reduction(_extreme(">")), 1, types.float32)


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Return the address of the 16 numbers. With NUMBA_BOUNDSCHECK=1, check both of their ends."""
    keep_loops_rolled(builder)
    kind, index = kinds[:2]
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
        builder.load(_pointer(context, builder, signature.args, values), align=1),
        signature.args[0].dtype,
    )
    if isinstance(dtype, types.Integer):
        return (builder.sitofp if dtype in types.signed_domain else builder.uitofp)(numbers, _VECTOR)
    return numbers


@lower_builtin(store, types.Array, types.Any, _LanesType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _pointer(context, builder, signature.args, values), align=1)
    return context.get_dummy_value()


type_callable(totals)(lambda _: lambda a, b, c, d: types.UniTuple(types.float32, 4))
type_callable(slide)(lambda _: lambda first, second, taps, index: _TYPE)


@lower_builtin(totals, *[_LanesType] * 4)
def _totals(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def fold(first: Any, second: Any, width: int) -> Any:
        """Halve each group of `width` lanes by adding, and put those of `second` after those of `first`."""
        low = [lane for lane in range(2 * LANES) if lane % width < width // 2]
        high = [lane + width // 2 for lane in low]
        return builder.fadd(_shuffle(builder, first, second, low), _shuffle(builder, first, second, high))

    value = fold(fold(values[0], values[1], 16), fold(values[2], values[3], 16), 8)
    for half in (2, 1):
        value = builder.fadd(value, _shuffle(builder, value, value, [i ^ half for i in range(LANES)]))
    sums = [builder.extract_element(value, ir.IntType(32)(4 * i)) for i in range(4)]
    return context.make_tuple(builder, signature.return_type, sums)


@lower_builtin(slide, _LanesType, _LanesType, types.Array, types.Any)
def _slide(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # Shifting registers is three times quicker than loading from every offset.
    taps = builder.bitcast(
        _pointer(context, builder, signature.args[2:], values[2:]), ir.FloatType().as_pointer()
    )
    sums: list[Any] = []
    for k in range(LANES):
        tap = _vector(context, builder, builder.load(builder.gep(taps, [ir.IntType(32)(k)])), types.float32)
        term = builder.fmul(tap, _shuffle(builder, values[0], values[1], range(k, k + LANES)), flags=_FUSE)
        sums.append(term if k < 2 else builder.fadd(sums[k - 2], term, flags=_FUSE))
    return builder.fadd(sums[-2], sums[-1])
