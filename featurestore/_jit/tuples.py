"""Nested named tuples as one array, since handing each to Python costs more than computing it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import extending, types
from numba.core import cgutils

from featurestore._jit.arrays import Floats


def flatten(values: Any) -> Floats:
    """Return the numbers of nested tuples and contiguous arrays, in order, also in a kernel."""
    if isinstance(values, tuple):
        return np.concatenate([flatten(value) for value in values])
    return np.ravel(values).astype(np.float64)


@extending.overload(flatten)  # type: ignore[untyped-decorator]
def _compile_flatten(values: Any) -> Any:
    def compiled(values: Any) -> Floats:
        row = np.empty(_size(values))
        _write(row, values)
        return row

    return compiled


def _leaves(context: Any, builder: Any, kind: Any, value: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the type and address of the numbers in each leaf, and for an array their count."""
    if isinstance(kind, types.BaseTuple):
        for position, member in enumerate(kind):
            yield from _leaves(context, builder, member, builder.extract_value(value, position))
    elif isinstance(kind, types.Array) and kind.layout == "C":
        array = context.make_array(kind)(context, builder, value)
        yield kind.dtype, array.data, array.nitems
    elif isinstance(kind, types.Number):
        yield kind, cgutils.alloca_once_value(builder, value), None
    else:
        raise TypeError(f"{kind} can't be flattened.")


@extending.intrinsic  # type: ignore[untyped-decorator]
def _size(_context: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = cgutils.intp_t(0)
        for _, _, count in _leaves(context, builder, values, arguments[0]):
            total = builder.add(total, count or cgutils.intp_t(1))
        return total

    return types.intp(values), emit


@extending.intrinsic  # type: ignore[untyped-decorator]
def _write(_context: Any, row: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def copy(kind: Any, source: Any, target: Any) -> None:
            number = context.unpack_value(builder, kind, source)
            builder.store(context.cast(builder, number, kind, types.float64), target)

        place = context.make_array(row)(context, builder, arguments[0]).data
        for kind, address, count in _leaves(context, builder, values, arguments[1]):
            if count is None:
                copy(kind, address, place)
            else:
                with cgutils.for_range(builder, count) as loop:
                    offset = [loop.index]
                    copy(kind, builder.gep(address, offset), builder.gep(place, offset))
            place = builder.gep(place, [count or cgutils.intp_t(1)])
        return context.get_dummy_value()

    return types.none(row, values), emit
