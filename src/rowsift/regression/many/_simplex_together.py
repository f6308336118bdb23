"""The pivots of `_simplex` in NumPy, for a command that would take longer to compile them."""

from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers

PIVOTS_PER_COLUMN = 50  # Over ten times the usual number.
FEASIBLE = 1e-11  # Of its range: how far rounding may put a dual outside it.


@np.errstate(all="ignore")
def pivot_together(
    columns: Floats,
    first_residual: Floats,
    lows: Floats,
    highs: Floats,
    first_basis: Integers,
    first_edges: Floats,
    y: Floats,
    coefs: Floats,
    all_duals: Floats,
) -> None:
    """Do as `_pivot_draws` does, with one pivot of every unfinished draw at a time."""
    draws = np.arange(len(lows))
    firsts: tuple[Any, ...] = first_residual, first_basis, first_edges
    residual, basis, edges = (first[None].repeat(len(draws), axis=0) for first in firsts)
    for _ in range(PIVOTS_PER_COLUMN * (len(columns) + 1)):
        low, high, each = lows[draws], highs[draws], np.arange(len(draws))
        basic, duals = (each[:, None], basis), np.where(residual > 0, high, low)
        duals[basic] = 0.0
        wanted = -np.einsum("bjk,bk->bj", edges, duals @ columns.T)
        duals[basic] = wanted.clip(low[basic], high[basic])
        all_duals[draws], coefs[draws] = duals, np.einsum("bj,bjk->bk", y[basis], edges)
        excess = wanted - duals[basic]
        excess[np.abs(excess) <= FEASIBLE * (high - low)[basic]] = 0.0
        leaving = each, (excess**2 / (edges**2).sum(axis=2)).argmax(axis=1)
        sign, need = -np.sign(excess[leaving]), np.abs(excess[leaving])
        moved = sign[:, None] * edges[leaving] @ columns
        moved[basic] = 0.0
        blocks = residual * moved > 0
        order = np.where(blocks, residual / moved, np.inf).argsort(axis=1)
        gains = ((high - low) * np.abs(moved) * blocks)[each[:, None], order].cumsum(axis=1)
        entering = order[each, (gains >= need[:, None]).argmax(axis=1)]
        length = residual[each, entering] / moved[each, entering]
        moved[each, basis[leaving]] = sign
        residual -= length[:, None] * moved
        residual[each, entering], basis[leaving] = 0.0, entering
        overlaps = np.einsum("bjk,kb->bj", edges, columns[:, entering])
        unit = edges[leaving] / overlaps[leaving][:, None]
        edges -= overlaps[:, :, None] * unit[:, None]
        edges[leaving] = unit
        if not (goes_on := (need > 0) & (gains[:, -1] >= need)).any():
            break
        draws, residual, basis, edges = (part[goes_on] for part in (draws, residual, basis, edges))
