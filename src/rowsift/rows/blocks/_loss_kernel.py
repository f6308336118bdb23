"""Compiled row losses, which a block applies in the middle of a single read of its rows.

A loss is called by address, so the kernels here need not know any loss.
"""

from typing import Any, NamedTuple

from rowsift._typing import Floats


class LossKernel(NamedTuple):
    """A function made by `loss_kernel`, and the numbers that it is given."""

    function: Any
    parameters: Floats


class Sweep(NamedTuple):
    """What a loss makes of a block at some coefficients."""

    t: Floats  # Each row's argument of the loss.
    total: float  # The weighted sum of the losses.
    dual_size: float  # The sum of |dual * y|.
    negative_gradient: Floats  # A.T @ duals.
