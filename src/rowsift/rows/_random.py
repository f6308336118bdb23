"""Random numbers that belong to rows, so that no sample depends on how rows are split up."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.rows._compile import OFFSETS, OUT_VECTOR, SEED, kernel


@kernel(SEED, OFFSETS, OUT_VECTOR, reorder=False)
def _split_mix(seed: np.uint64, index: Integers, out: Floats) -> None:
    for i in range(len(out)):
        z = seed + uint64(index[i]) * uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
        z ^= z >> uint64(31)
        out[i] = (np.int64(z >> uint64(12)) + 0.5) * 2.0**-52


def row_uniforms(seed: int, index: Integers) -> Floats:
    """Hash the seed and each row number (SplitMix64) to a number strictly between 0 and 1."""
    out = np.empty(len(index))
    _split_mix(uint64(seed), np.ascontiguousarray(index, dtype=np.int64), out)
    return out


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed for `row_uniforms`. Each independent draw of rows needs its own."""
    return int(rng.integers(2**63))
