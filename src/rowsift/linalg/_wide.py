"""Matrices with more columns than rows, whose Gram matrix would be larger than they are."""

from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import Floats, Integers
from rowsift.errors import InputError
from rowsift.linalg._standardise import MAX_EXPONENT
from rowsift.linalg._whiten import MAX_COLUMNS, whiten
from rowsift.messages import Argument, Message
from rowsift.rows import Block, RowSource, as_block, open_rows, require_finite

_ALWAYS_NARROW = 256  # Up to this many columns a Gram matrix costs next to nothing.


def narrowed(rows: RowSource) -> RowSource:
    """Return rows with the same column space and weights, and few columns if there are few rows.

    Whitening the transpose finds a set of independent rows and writes the others in terms of
    them. Those coefficients are the new columns.
    """
    if rows.n_columns <= max(rows.n_rows, _ALWAYS_NARROW):
        return rows
    if rows.n_rows > MAX_COLUMNS:
        raise InputError(
            Message(
                "{matrix} has {rows.n_rows:,} rows and {rows.n_columns:,} columns; scores need at "
                "most {limit:,} of one or the other. Use fewer, or ask for the leverage scores of "
                "a low rank with {$rank=}.",
                matrix=Argument(rows.schema.argument),
                rows=rows,
                limit=MAX_COLUMNS,
            )
        )
    require_finite(rows)
    present = rows.collect(lambda block: block.take(block.weights > 0))
    with open_rows(_balanced_transpose(present)) as columns:
        basis = whiten(columns)
    coefficients = _coefficients(basis.null, basis.aliased)
    numbers = present.index

    def narrow(block: Block) -> Block:
        # A row of weight zero borrows its neighbour's coefficients, which then count for nothing.
        positions = np.searchsorted(numbers, block.index).clip(max=len(numbers) - 1)
        return as_block(coefficients[positions]).replace(weights=block.weights, start=block.start)

    return rows.transformed(narrow, coefficients.shape[1])


def _balanced_transpose(block: Block) -> Any:
    """Scale every column to about 1 by a power of two, so that its units cannot matter."""
    least, greatest = block.stored_range()
    exponent = np.frexp(np.maximum(-least, greatest))[1]
    return (block.stored() * np.ldexp(1.0, -exponent.clip(-MAX_EXPONENT, MAX_EXPONENT))).T


def _coefficients(null: Floats, aliased: Integers) -> sparse.csr_array:
    """Return a basis of the vectors orthogonal to ``null``: the identity outside ``aliased``."""
    kept = np.setdiff1d(np.arange(len(null)), aliased)
    if not len(kept):
        return sparse.csr_array((len(null), 1))
    combinations = -np.linalg.solve(null[aliased].T, null[kept].T)
    stacked = sparse.vstack([sparse.eye_array(len(kept)), sparse.csr_array(combinations)], "csr")
    return stacked[np.argsort(np.concatenate([kept, aliased]))]
