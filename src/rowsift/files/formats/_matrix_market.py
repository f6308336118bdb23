"""Read Matrix Market files.

SciPy's reader stops at the first character that it does not expect, and so takes Fortran's
1.5D+02 for 1.5. It also fills a short symmetric array with zeros.
"""

import re
from typing import Any

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import numbered, quoted
from rowsift.files.sniff import Chunk, damaged

from ._matrices import LoadedReader
from ._reader import OpenFile, Reader

_BANNER = re.compile(
    rb"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(\S+)\s+"
    rb"(general|symmetric|skew-symmetric|hermitian)\s"
)
# Rows without entries take no room in the file, but they do in memory.
_FREE_ROWS, _ROWS_PER_ENTRY = 10_000_000, 1000


def read_matrix_market(file: OpenFile) -> Reader:
    """Load a matrix, dense or sparse."""
    name = file.name
    banner = _BANNER.match(file.text.head[:200].lower())
    if banner is None:
        raise damaged(name, ValueError("its first line is not the banner of a matrix"))
    layout, field, symmetry = (word.decode() for word in banner.groups())
    if field == "complex":
        raise InputError(f"{name} is complex. Save its real and imaginary parts separately.")
    numbers = np.concatenate([_numbers(name, chunk) for chunk in file.text.chunks])
    n_sizes = 2 if layout == "array" else 3
    sizes, entries = numbers[:n_sizes], numbers[n_sizes:]
    if len(sizes) < n_sizes or not all(size >= 0 and size.is_integer() for size in sizes):
        raise damaged(name, ValueError("it does not state its size"))
    n_rows, width, *stated = map(int, sizes)
    _limits.check_width(width, name)
    sign = {"general": 0, "skew-symmetric": -1}.get(symmetry, 1)
    if sign and n_rows != width:
        raise damaged(name, ValueError(f"it is {symmetry} but not square"))

    if stated:
        per_entry = 2 if field == "pattern" else 3
        _check_count(name, len(entries), per_entry * stated[0])
        if n_rows > max(_FREE_ROWS, _ROWS_PER_ENTRY * stated[0]):
            raise damaged(name, ValueError("its header promises more than the file holds"))
        matrix = _sparse(name, entries.reshape(-1, per_entry), (n_rows, width), sign)
    elif sign:
        _check_count(name, len(entries), width * (width + sign) // 2)
        matrix = np.zeros((width, width))
        upper = np.triu_indices(width, int(sign < 0))
        matrix[upper], matrix.T[upper] = sign * entries, entries
    else:
        _check_count(name, len(entries), n_rows * width)
        matrix = np.ascontiguousarray(entries.reshape(width, n_rows).T)
    return LoadedReader(name, numbered(width), matrix, "Matrix Market")


def _check_count(name: str, found: int, stated: int) -> None:
    if found != stated:
        promise = f"its header promises {'more' if found < stated else 'less'} than the file holds"
        raise damaged(name, ValueError(f"{promise}: {stated:,} numbers against {found:,}"))


def _sparse(name: str, entries: np.ndarray, shape: tuple[int, int], sign: int) -> Any:
    from scipy.sparse import csr_array

    places = entries[:, :2]
    for entry, _ in np.argwhere(
        ~((places >= 1) & (places <= shape) & (np.floor(places) == places))
    )[:1]:
        raise damaged(name, ValueError(f"entry {entry + 1:,} lies outside the matrix"))
    rows, columns = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] > 2 else np.ones(len(entries))
    matrix = csr_array((values, (rows, columns)), shape)
    if sign:
        off = rows != columns
        matrix += csr_array((sign * values[off], (columns[off], rows[off])), shape)
    return matrix


def _numbers(name: str, chunk: Chunk) -> np.ndarray:
    """All numbers outside comments, in the notation of C or of Fortran."""
    lines = pl.Series(chunk.data.decode().split("\n")).str.replace("%.*", "")
    # Fortran may leave a blank for the plus sign of an exponent.
    words = lines.str.replace_all(r"([0-9.][EeDdQq]) ([0-9])", "${1}+${2}").str.extract_all(r"\S+")
    text = words.filter(words.list.len() > 0).explode().drop_nulls()
    values = text.cast(pl.Float64, strict=False)
    if values.has_nulls():
        # It writes D or Q for E, and no letter at all before an exponent of three digits.
        as_c = text.str.replace(
            r"^([-+]?[0-9.]+)(?:[DdQq]([-+]?[0-9]+)|([-+][0-9]+))$", "${1}e${2}${3}"
        )
        values = as_c.cast(pl.Float64, strict=False)
    numbers = values.to_numpy(writable=True)
    for position in values.is_null().arg_true():
        try:
            numbers[position] = _hexadecimal(text[position])
        except (ValueError, OverflowError):
            line = chunk.first_line + int((words.list.len().cum_sum() <= position).sum())
            raise InputError(
                f"{name}, line {line:,}: {quoted(text[position])} is not a number. "
                "The file may be cut short; otherwise correct that line."
            ) from None
    return numbers


def _hexadecimal(text: str) -> float:
    if "0x" not in text.lower():
        raise ValueError(text)
    return float.fromhex(text)
