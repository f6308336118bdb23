"""Compiling loss kernels, and calling them by address."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

from rowsift._typing import Floats
from rowsift.jit import INT, OUT_VECTOR, VECTOR, kernel

intrinsic: Any = extending.intrinsic
_POINTER = types.CPointer(types.float64)


def loss_kernel(function: Callable[..., None]) -> Any:
    """Compile ``function(count, t, y, weights, parameters, duals, totals)``, all but one pointers.

    It finds the linear predictor in ``t``, and leaves the loss's arguments there. It writes the
    duals, and adds to the two ``totals`` of a `Sweep`.
    """
    return kernel(INT, *[_POINTER] * 6, by_address=True)(function)


@intrinsic
def call_loss(
    _: Any,
    address: Any,
    first: Any,
    count: Any,
    t: Any,
    y: Any,
    weights: Any,
    parameters: Any,
    duals: Any,
    totals: Any,
) -> Any:
    """Apply the loss at an address to ``count`` rows from ``first``; duals start at 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[3:], values[3:], strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in arrays]
        pointers = [builder.gep(pointer, [values[1]]) for pointer in data[:3]] + data[3:]
        prototype = ir.FunctionType(ir.VoidType(), [values[2].type] + [p.type for p in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), [values[2], *pointers])
        return context.get_dummy_value()

    return types.void(INT, INT, INT, t, y, weights, parameters, duals, totals), generate


@kernel(INT, OUT_VECTOR, VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR)
def apply_loss(
    address: int,
    t: Floats,
    y: Floats,
    weights: Floats,
    parameters: Floats,
    duals: Floats,
    totals: Floats,
) -> None:
    """Apply a loss to all rows."""
    call_loss(address, 0, len(t), t, y, weights, parameters, duals, totals)
