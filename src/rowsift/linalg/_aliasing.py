"""Choosing which columns count as aliased when levels were eliminated out of turn."""

from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import Floats, Integers

# A level takes a column's place only if its term has this share of their dependence, since the
# column's coefficient then rests on that level alone.
_LEAST_SHARE = 1e-3


def prefer_later_aliases(
    to_original: Any, null: Any, aliased: Integers, norms: Floats, levels: slice
) -> tuple[Any, Integers]:
    """Make the last column of each dependence the aliased one, as it is without codes.

    Elimination keeps every dummy, and drops a column that is constant within levels. If that
    column stands before the dummies, the last dummy that it depends on must go in its place.
    Return the map that gives the new aliased columns a coefficient of zero, and those columns.
    """
    early = np.flatnonzero(aliased < levels.start)
    if not len(early):
        return to_original, aliased
    early, aliased = early[aliased[early].argsort()], aliased.copy()
    dependences = null[:, early]
    terms = (sparse.diags_array(norms) @ dependences).T.tocsr()
    sizes, terms = np.sqrt(terms.power(2).sum(axis=1)), terms[:, levels]
    reduced: list[tuple[int, Integers, Floats]] = []  # Gaussian elimination among the levels.
    for number, place in enumerate(early):
        row = terms[[number]].toarray()[0]
        for pivot, support, values in reduced:
            if row[pivot]:
                row[support] -= row[pivot] * values
        support = np.flatnonzero(row)
        if len(large := support[np.abs(row[support]) > _LEAST_SHARE * sizes[number]]):
            reduced.append((large[-1], support, row[support] / row[large[-1]]))
            aliased[place] = levels.start + large[-1]
    pivots = aliased[early]
    of_pivots = to_original[pivots]
    used = np.unique(of_pivots.indices)
    moves = np.linalg.solve(dependences[pivots].toarray(), of_pivots[:, used].toarray())
    moved = (
        dependences
        @ sparse.csr_array(moves)
        @ sparse.eye_array(to_original.shape[1], format="csr")[used]
    )
    is_kept = np.ones(len(norms))
    is_kept[pivots] = 0.0
    return (sparse.diags_array(is_kept) @ (to_original - moved)).tocsr(), aliased
