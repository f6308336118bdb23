"""The types of a kernel's arguments, which can be named without importing Numba."""

from typing import NamedTuple


class Type(NamedTuple):
    """A number, or a C-ordered array of them."""

    dtype: str
    ndim: int = 0
    writable: bool = False


# Read-only types accept writable arrays too, so each kernel compiles for a single signature.
VECTOR = Type("float64", 1)
MATRIX = Type("float64", 2)
OFFSETS = Type("int64", 1)
COLUMNS = Type("uint32", 1)
CODES = Type("int32", 1)
OUT_VECTOR = Type("float64", 1, writable=True)
OUT_MATRIX = Type("float64", 2, writable=True)
OUT_OFFSETS = Type("int64", 1, writable=True)
OUT_COLUMNS = Type("uint32", 1, writable=True)
POINTER = Type("float64", -1, writable=True)  # Only the address of a vector.
FLOAT = Type("float64")
INT = Type("int64")
SEED = Type("uint64")
FLAG = Type("bool")
