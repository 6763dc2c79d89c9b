"""SIMD lanes: a few consecutive numbers, which a kernel holds in vector registers.

The compiler vectorises a long plain loop by itself. It leaves alone a search for an extreme, a loop
of twenty steps, and sums that should stay in registers: those are written with lanes.

Each function here does in a kernel what its body does in NumPy. Lanes also have arithmetic and
comparisons, with lanes or a number; `abs`; and `sum`, `max` and `min`, of which the last two must
meet no NaN. Arrays must be contiguous rows of floats, and a `width` a constant power of two. It
need not be the processor's, which uses as many registers as that takes.

The second half of this module makes them LLVM's vector instructions, through `numba.extending`.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

Lanes = NDArray[Any]


def load(values: NDArray[Any], start: int, width: int) -> Lanes:
    """Return `width` values from `start` on, all of which must exist."""
    return values[np.arange(start, start + width)]


def load_or(values: NDArray[Any], start: int, width: int, fill: float) -> Lanes:
    """Return `width` values from `start` on, with `fill` for those past the end."""
    lanes, present = filled(values, width, fill), values[start : start + width]
    lanes[: len(present)] = present
    return lanes


def store(values: NDArray[Any], start: int, lanes: Lanes) -> None:
    """Write the lanes from `start` on, but for those past the end."""
    room = values[start : start + len(lanes)]
    room[:] = lanes[: len(room)]


def filled(like: NDArray[Any], width: int, value: float) -> Lanes:
    """Return lanes of an array's type that all hold one value."""
    return np.full(width, value, like.dtype)


def where(flags: Lanes, chosen: Lanes, other: Lanes | float) -> Lanes:
    """Return `chosen` in the lanes whose flag is set, and `other` in the rest."""
    return np.where(flags, chosen, other)


def higher(record: Lanes, values: Lanes) -> Lanes:
    """Return the record, raised to each value that is higher. A value of NaN isn't."""
    return np.where(values > record, values, record)


def lower(record: Lanes, values: Lanes) -> Lanes:
    """Return the record, lowered to each value that is lower. A value of NaN isn't."""
    return np.where(values < record, values, record)


def root(lanes: Lanes) -> Lanes:
    """Return the square roots."""
    return np.sqrt(lanes)


def shifted(lanes: Lanes, first: float) -> Lanes:
    """Return the lanes moved up by one, with a new first value and without the last."""
    return np.insert(lanes[:-1], 0, first)


def last(lanes: Lanes) -> float:
    """Return the value in the last lane."""
    return lanes[-1]


def first_set(flags: Lanes) -> int:
    """Return the first lane whose flag is set, or the width if none is."""
    return int(flags.argmax()) if flags.any() else len(flags)


INDEX, WIDE_INDEX = ir.IntType(32), ir.IntType(64)
ANY_START = WIDE_INDEX(2**63 - 1)
ARITHMETIC = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">": operator.gt}


class LanesType(types.Type):  # type: ignore[misc]
    """Lanes of singles, doubles or flags."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")

    @property
    def vector(self) -> Any:
        """The type as LLVM knows it."""
        elements = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(elements.get(self.dtype, ir.IntType(1)), self.width)


@extending.register_model(LanesType)
class _InRegisters(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


class _Call:
    """One call that is being compiled. Its arguments are known by their positions."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.returned = signature.args, signature.return_type

    def as_lanes(self, position: int, kind: LanesType) -> Any:
        """Return an argument that is lanes already, or a number in every lane."""
        value, own_kind = self.values[position], self.kinds[position]
        if isinstance(own_kind, LanesType):
            return value
        return self.spread(self.context.cast(self.builder, value, own_kind, kind.dtype), kind.width)

    def spread(self, value: Any, width: int) -> Any:
        one = self.builder.insert_element(ir.VectorType(value.type, 1)(None), value, INDEX(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(INDEX, width)(None))

    def place(self, kind: LanesType, is_whole: bool = False) -> tuple[Any, Any]:
        """Return the address that an array and a start mean, and how many values lie from there."""
        context, builder = self.context, self.builder
        array = context.make_array(self.kinds[0])(context, builder, self.values[0])
        start = context.cast(builder, self.values[1], self.kinds[1], types.int64)
        if context.enable_boundscheck:
            starts = builder.sub(array.nitems, WIDE_INDEX(kind.width - 1))
            cgutils.do_boundscheck(context, builder, start, starts if is_whole else ANY_START)
        address = builder.bitcast(builder.gep(array.data, [start]), kind.vector.as_pointer())
        return address, builder.sub(array.nitems, start)

    def first_lanes(self, count: Any, width: int) -> Any:
        """Return flags that are set in the first `count` lanes, which are fewer than all."""
        counts = self.spread(self.builder.trunc(count, INDEX), width)
        return self.builder.icmp_signed("<", _numbers(range(width)), counts)

    def intrinsic(self, name: str, returned: Any, *values: Any) -> Any:
        signature = ir.FunctionType(returned, [value.type for value in values])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.builder.call(function, values)


def _compiles(
    function: Callable[..., Any], typer: Callable[..., Any], *kinds: Any
) -> Callable[[Callable[[_Call], Any]], None]:
    """Register how a function is compiled. `typer` gives the type it returns, or None to refuse."""

    def register(emit: Callable[[_Call], Any]) -> None:
        extending.type_callable(function)(lambda _context: typer)
        extending.lower_builtin(function, *kinds)(lambda *parts: emit(_Call(*parts)))

    return register


def _numbers(numbers: Sequence[int]) -> Any:
    return ir.VectorType(INDEX, len(numbers))([INDEX(number) for number in numbers])


def _suffix(kind: LanesType) -> str:
    return f"v{kind.width}f{kind.dtype.bitwidth}"


def _lanes_of(values: Any, width: Any) -> LanesType | None:
    is_fit = values.ndim == 1 and values.layout == "C" and isinstance(values.dtype, types.Float)
    if is_fit and isinstance(width, types.IntegerLiteral):
        return LanesType(values.dtype, width.literal_value)
    return None


def _shared(first: Any, second: Any) -> LanesType | None:
    """Return the one type of lanes among two operands, of which the other may be a number."""
    kinds = {kind for kind in (first, second) if not isinstance(kind, types.Number)}
    return kinds.pop() if len(kinds) == 1 and isinstance(next(iter(kinds)), LanesType) else None


def _flags_of(first: Any, second: Any) -> LanesType | None:
    kind = _shared(first, second)
    return None if kind is None else LanesType(types.boolean, kind.width)


ANY = types.VarArg(types.Any)


@_compiles(load, lambda values, start, width: _lanes_of(values, width), ANY)
def _load(call: _Call) -> Any:
    return call.builder.load(call.place(call.returned, is_whole=True)[0], align=1)


@_compiles(load_or, lambda values, start, width, fill: _lanes_of(values, width), ANY)
def _load_or(call: _Call) -> Any:
    kind, builder = call.returned, call.builder
    address, count = call.place(kind)
    result = cgutils.alloca_once(builder, kind.vector)
    with builder.if_else(builder.icmp_signed(">=", count, WIDE_INDEX(kind.width))) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=1), result)
        with part:
            operands = address, INDEX(1), call.first_lanes(count, kind.width)
            name, fill = f"masked.load.{_suffix(kind)}.p0", call.as_lanes(3, kind)
            builder.store(call.intrinsic(name, kind.vector, *operands, fill), result)
    return builder.load(result)


def _stored(values: Any, start: Any, kind: Any) -> Any:
    return types.none if _lanes_of(values, types.literal(kind.width)) == kind else None


@_compiles(store, _stored, ANY)
def _store(call: _Call) -> Any:
    kind, builder, value = call.kinds[2], call.builder, call.values[2]
    address, count = call.place(kind)
    with builder.if_else(builder.icmp_signed(">=", count, WIDE_INDEX(kind.width))) as (whole, part):
        with whole:
            builder.store(value, address, align=1)
        with part:
            operands = value, address, INDEX(1), call.first_lanes(count, kind.width)
            call.intrinsic(f"masked.store.{_suffix(kind)}.p0", ir.VoidType(), *operands)
    return call.context.get_dummy_value()


@_compiles(filled, lambda like, width, value: _lanes_of(like, width), ANY)
def _filled(call: _Call) -> Any:
    return call.as_lanes(2, call.returned)


@_compiles(where, lambda flags, chosen, other: _shared(chosen, other), ANY)
def _where(call: _Call) -> Any:
    chosen, other = call.as_lanes(1, call.returned), call.as_lanes(2, call.returned)
    return call.builder.select(call.values[0], chosen, other)


@_compiles(shifted, lambda values, first: _shared(values, first), LanesType, types.Number)
def _shifted(call: _Call) -> Any:
    width = call.returned.width
    order = _numbers([width, *range(width - 1)])
    return call.builder.shuffle_vector(call.values[0], call.as_lanes(1, call.returned), order)


@_compiles(last, lambda values: values.dtype, LanesType)
def _last(call: _Call) -> Any:
    return call.builder.extract_element(call.values[0], INDEX(call.kinds[0].width - 1))


@_compiles(first_set, lambda flags: types.int64, LanesType)
def _first_set(call: _Call) -> Any:
    width, builder = call.kinds[0].width, call.builder
    bits = builder.bitcast(call.values[0], ir.IntType(width))
    return builder.zext(builder.cttz(bits, cgutils.false_bit), WIDE_INDEX)


def _each(intrinsic: str, call: _Call) -> Any:
    name = f"{intrinsic}.{_suffix(call.returned)}"
    return call.intrinsic(name, call.returned.vector, *call.values)


def _arithmetic(instruction: str, call: _Call) -> Any:
    first, second = call.as_lanes(0, call.returned), call.as_lanes(1, call.returned)
    return getattr(call.builder, instruction)(first, second)


def _comparison(relation: str, call: _Call) -> Any:
    kind = _shared(*call.kinds)
    assert kind is not None
    return call.builder.fcmp_ordered(relation, call.as_lanes(0, kind), call.as_lanes(1, kind))


def _beaten(relation: str, builder: Any, record: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, values, record), values, record)


def _record(relation: str, call: _Call) -> Any:
    return _beaten(relation, call.builder, *call.values)


def _reduction(name: str, combine: Callable[..., Any]) -> None:
    """Give lanes a method that folds them in halves, until one number is left."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        [vector] = values
        while half := vector.type.count // 2:
            halves = _numbers(range(half)), _numbers(range(half, 2 * half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, h) for h in halves))
        return builder.extract_element(vector, INDEX(0))

    fold = extending.intrinsic(lambda _context, kind: (kind.dtype(kind), emit))
    extending.overload_method(LanesType, name)(lambda lanes: lambda lanes: fold(lanes))


def _binary(function: Callable[..., Any], typer: Any, emit: Callable[[_Call], Any]) -> None:
    _compiles(function, typer, LanesType, types.Any)(emit)
    extending.lower_builtin(function, types.Number, LanesType)(lambda *parts: emit(_Call(*parts)))


for _instruction, _operators in ARITHMETIC.items():
    for _operator in _operators:
        _binary(_operator, _shared, functools.partial(_arithmetic, _instruction))
for _relation, _operator in COMPARISONS.items():
    _binary(_operator, _flags_of, functools.partial(_comparison, _relation))
for _function, _intrinsic in ((abs, "fabs"), (root, "sqrt")):
    _compiles(_function, lambda value: _shared(value, value), LanesType)(
        functools.partial(_each, _intrinsic)
    )
_binary(higher, _shared, functools.partial(_record, ">"))
_binary(lower, _shared, functools.partial(_record, "<"))
_reduction("sum", ir.IRBuilder.fadd)
_reduction("max", functools.partial(_beaten, ">"))
_reduction("min", functools.partial(_beaten, "<"))
