"""The hash behind each row's random number."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import OFFSETS, OUT_VECTOR, SEED, kernel


@kernel(SEED, OFFSETS, OUT_VECTOR, reorder=False)
def split_mix(seed: np.uint64, index: Integers, out: Floats) -> None:
    """Write the SplitMix64 number of each index, scaled into (0, 1)."""
    for i in range(len(out)):
        z = seed + uint64(index[i]) * uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
        z ^= z >> uint64(31)
        out[i] = (np.int64(z >> uint64(12)) + 0.5) * 2.0**-52
