"""Random numbers that belong to rows, so that no sample depends on how rows are split up."""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import Deferred

kernels = Deferred("rowsift.rows.blocks.kernels.random")


def row_uniforms(seed: int, index: Integers) -> Floats:
    """Hash the seed and each row number (SplitMix64) to a number strictly between 0 and 1."""
    out = np.empty(len(index))
    kernels.split_mix(np.uint64(seed), np.ascontiguousarray(index, dtype=np.int64), out)
    return out


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed for `row_uniforms`. Each independent draw of rows needs its own."""
    return int(rng.integers(2**63))
