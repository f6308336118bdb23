"""Finding disjoint groups of rows that each have their own intercept in a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.linalg import Basis
from rowsift.rows import Block

_SAME = 1e-9  # A column's sum and its sum of squares agree this well if it may be a dummy.


class Levels(NamedTuple):
    """A partition of the rows. The last part holds those that have none of the dummies.

    Attributes
    ----------
    of : callable
        Gives each row of a block its part.
    centred : ndarray of bool
        The parts whose responses can all be shifted without moving the coefficient.
    """

    of: Callable[[Block], Integers]
    centred: Flags


def levels_beside(basis: Basis, functional: Floats, is_intercept: bool) -> Levels | None:
    """Return the levels that a basis holds as codes, or else its rarest disjoint dummies."""
    columns: Integers
    if basis.has_levels:
        count = len(basis.gram.counts)
        columns, of = np.arange(count), lambda block: block.codes % (count + 1)
    else:
        columns = _disjoint_dummies(basis, functional == 0)
        if not len(columns):
            return None
        count, numbers = len(columns), np.zeros(basis.rank)
        numbers[columns] = np.arange(1, count + 1)
        # A row without weight may hold anything.
        of = lambda block: (block.matvec(numbers).clip(0, count).astype(int) - 1) % (count + 1)  # noqa: E731
    on_rest = basis.rows.schema.intercept and functional[columns].sum() == is_intercept
    return Levels(of, np.append(functional[columns] == 0, on_rest))


def _disjoint_dummies(basis: Basis, usable: Flags) -> Integers:
    gram, intercept = basis.gram, basis.rows.schema.intercept
    squares = gram.diagonal()
    usable = usable & (squares < basis.total_weight)
    if intercept:
        usable &= np.abs(gram[0] - squares) <= _SAME * squares
    if usable.any():
        usable &= basis.rows.reduce(_are_dummies, np.logical_and)
    chosen: list[int] = []
    for column in np.flatnonzero(usable)[np.argsort(squares[usable])]:
        if not gram[column, chosen].any():
            chosen.append(column)
    return np.array(chosen, dtype=np.intp)


def _are_dummies(block: Block) -> Flags:
    """Tell which columns hold only 0 and 1 in the rows that have weight."""
    values: Any = block.take(block.weights > 0).stored()
    if isinstance(values, np.ndarray):
        return np.asarray(((values == 0) | (values == 1)).all(axis=0))
    others = values.indices[(values.data != 0) & (values.data != 1)]
    return np.bincount(others, minlength=block.n_columns) == 0
