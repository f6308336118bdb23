"""Compiling loss kernels, and calling them by address."""

from collections.abc import Callable
from typing import Any

from rowsift._typing import Floats
from rowsift.jit import INT, OUT_VECTOR, POINTER, VECTOR, call_loss, kernel


def loss_kernel(function: Callable[..., None]) -> Any:
    """Compile ``function(count, t, y, weights, parameters, duals, totals)``, all but one pointers.

    It finds the linear predictor in ``t``, and leaves the loss's arguments there. It writes the
    duals, and adds to the two ``totals`` of a `Sweep`.
    """
    return kernel(INT, *[POINTER] * 6, by_address=True)(function)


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
