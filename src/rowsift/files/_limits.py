"""Sizes that rowsift refuses, set well above real use, and the sizes that it reads in."""

from rowsift.design import MAX_ENCODED_COLUMNS
from rowsift.errors import InputError

MAX_LINE_BYTES = 16 << 20

# Real tables compress 3 to 50 times. Anything may expand to FREE_EXPANSION_BYTES.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 16 << 20

# A worksheet is held as a full rectangle, however few of its cells are filled.
MAX_SHEET_CELLS = 200_000_000

CHUNK_BYTES = 8 << 20
PART_CELLS = 2_000_000
DEFAULT_MEMORY = 768 << 20


def check_width(n_columns: int, name: str) -> None:
    """Refuse a table too wide for the d x d matrices that every method forms."""
    if n_columns > MAX_ENCODED_COLUMNS:
        raise InputError(
            f"{name} has {n_columns:,} columns, and the limit is {MAX_ENCODED_COLUMNS:,}. "
            "rowsift is for tables with far more rows than columns: save fewer, or transpose it."
        )


def check_expansion(packed: int, unpacked: int, name: str) -> None:
    """Refuse a compressed file that unpacks to far more than a real table would."""
    if unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{name} expands to more than {MAX_EXPANSION} times its size, which is the limit for "
            "a compressed file. If you trust it, unpack it first."
        )


def rows_per_part(n_columns: int) -> int:
    """How many rows of a binary table to handle at a time."""
    return max(1, PART_CELLS // max(1, n_columns))
