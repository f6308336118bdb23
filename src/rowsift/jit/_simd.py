"""Stand-ins for the functions of `_intrinsics`, which kernels can import without Numba."""

from typing import Any, NamedTuple

LANES = 8


class Intrinsic(NamedTuple):
    """A function that exists only in machine code."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        """Give up on interpreting a kernel."""
        raise NotImplementedError(self.name)


call_loss = Intrinsic("call_loss")
carray = Intrinsic("carray")
lane = Intrinsic("lane")
lane_sum = Intrinsic("lane_sum")
load = Intrinsic("load")
load_one = Intrinsic("load_one")
multiply_add = Intrinsic("multiply_add")
pointer = Intrinsic("pointer")
prefetch = Intrinsic("prefetch")
splat = Intrinsic("splat")
store = Intrinsic("store")
store_transposed = Intrinsic("store_transposed")
