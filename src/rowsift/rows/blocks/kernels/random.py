"""The hash behind each row's random number. Its functions take arrays as well as numbers."""

from typing import Any

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import OFFSETS, OUT_VECTOR, SEED, inlined, kernel


@inlined
def split_mix(seed: Any, index: Any) -> Any:
    """Return the 64 bits of SplitMix64 (Steele, Lea and Flood 2014) at this place in its stream."""
    z = uint64(seed) + uint64(index) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inlined
def uniform(seed: Any, index: Any) -> Any:
    """Scale those bits into (0, 1)."""
    return (np.int64(split_mix(seed, index) >> uint64(12)) + 0.5) * 2.0**-52


@kernel(SEED, OFFSETS, OUT_VECTOR, reorder=False)
def uniforms(seed: np.uint64, index: Integers, out: Floats) -> None:
    """Write the number of each index."""
    for i in range(len(out)):
        out[i] = uniform(seed, index[i])
