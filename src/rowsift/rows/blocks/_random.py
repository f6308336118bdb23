"""Random numbers that belong to rows, so that no sample depends on how rows are split up."""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import Deferred, allowance

kernels = Deferred("rowsift.rows.blocks.kernels.random")


def row_uniforms(seed: int, index: Integers) -> Floats:
    """Hash the seed and each row number (SplitMix64) to a number strictly between 0 and 1."""
    index, out = np.ascontiguousarray(index, dtype=np.int64), np.empty(len(index))
    if allowance.covers(index):
        return kernels.uniform(seed, index)
    kernels.uniforms(np.uint64(seed), index, out)
    return out


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed for `row_uniforms`. Each independent draw of rows needs its own."""
    return int(rng.integers(2**63))
