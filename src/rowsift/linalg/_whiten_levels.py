"""Whitening rows that hold a categorical column as codes.

The dummies are orthogonal, so each that has weight is trusted. The other columns are treated as
in `whiten`, but by the Schur complement of their Gram matrix, and with sparse maps.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import EPSILON, Floats, Integers
from rowsift.linalg._aliasing import prefer_later_aliases
from rowsift.linalg._basis import weighted_gram
from rowsift.linalg._cholesky import Elimination
from rowsift.linalg._level_basis import LevelBasis
from rowsift.linalg._standardise import Standardisation, is_safe
from rowsift.linalg._trusted import Trusted, column_noise
from rowsift.rows import RowSource, require_finite
from rowsift.rows.blocks import BorderedGram, LevelBlock, join, split

# Terms of a combination below this share of its size are dropped, which keeps it sparse. The next
# Gram matrix shows what they left, so the rank does not depend on this.
_NEGLIGIBLE = 1e-12


def whiten_levels(
    rows: RowSource, gram: BorderedGram, total_weight: float, levels: slice
) -> LevelBasis:
    """Whiten, given where the levels stand and the Gram matrix of `with_levels_first`."""
    counts, n_border = gram.counts, len(gram.corner)
    live = np.flatnonzero(counts > 0)
    if len(live) < len(counts):
        gram = BorderedGram(gram.corner, gram.cross[live], counts[live], slice(0, len(live)))
    intercept, change = rows.schema.intercept, Standardisation.none(n_border)

    def arranged(change: Standardisation) -> RowSource:
        new_codes = np.full(len(counts) + 1, -1, np.int32)
        new_codes[live] = np.arange(len(live))
        return rows.transformed(partial(_arranged, change, new_codes, len(live)), len(gram))

    found = _Found(arranged(change), gram) if is_safe(gram.corner.diagonal()) else None
    if found is None or len(found.trusted.others):
        if not np.isfinite(gram.corner).all():
            require_finite(rows)
        if change := Standardisation.of(rows.transformed(_border, n_border)):
            found, gram = None, weighted_gram(arranged(change))
    spreads = np.sqrt(gram.corner.diagonal())
    spreads[: int(intercept)] = np.sqrt(total_weight)
    sizes, norms = change.sizes(spreads, rows.schema.argument)
    found = found or _Found(arranged(change), gram)
    level_norms = np.sqrt(gram.counts)
    noise = column_noise(np.append(level_norms, sizes), np.append(level_norms, spreads))
    if intercept:  # The baseline's dummy is exact, however little weight it has.
        noise[len(live)] = column_noise(*[np.sqrt(gram.corner[0, 0])] * 2)

    border, dummies = split(np.arange(rows.n_columns), levels)
    maps = _Maps(border, dummies, live, change, intercept, np.sqrt(gram.diagonal()))
    while len(found.trusted.others) or (np.sqrt(found.squares) <= noise[len(live) :]).any():
        found, noise = _reorthogonalised(found, noise, maps)

    column_norms = join(norms, np.sqrt(counts), levels)
    to_original, aliased = prefer_later_aliases(
        maps.to_original, maps.null, maps.aliased, column_norms, levels
    )
    order = aliased.argsort()
    resolution = found.trusted.resolution(found.squares, noise[len(live) :])
    return LevelBasis(
        rows=found.rows,
        gram=found.gram,
        whitener=found.eliminated.whitener(found.trusted.whitener),
        to_original=to_original,
        null=maps.null[:, order],
        aliased=aliased[order],
        column_norms=column_norms,
        terms=maps.terms,
        total_weight=total_weight,
        resolution=resolution + 8 * EPSILON,
        to_basis=maps.to_basis,
        level_by_level=maps.to_original,
    )


def _border(block: Any) -> Any:
    return block.border


def _arranged(change: Standardisation, new_codes: Integers, n_live: int, block: Any) -> LevelBlock:
    """Standardise the border, drop the dummies without weight, and put the others first."""
    if change:
        block = block.with_others(block.border.rescaled(change.scale, change.shift), block.position)
    if n_live < block.n_dummies:
        block = block.replace(codes=new_codes[block.codes], n_dummies=n_live)
    return block.with_levels_first()


class _Found:
    """Rows with their dummies first, and what their Gram matrix shows of the border."""

    def __init__(self, rows: RowSource, gram: BorderedGram) -> None:
        self.rows, self.gram, self.squares = rows, gram, gram.corner.diagonal()
        self.eliminated = Elimination(gram)
        self.trusted = Trusted.of(self.eliminated.schur, self.squares)


class _Maps:
    """The sparse maps between the given columns and the present ones."""

    def __init__(
        self,
        border: Integers,
        dummies: Integers,
        live: Integers,
        change: Standardisation,
        intercept: bool,
        spreads: Floats,
    ) -> None:
        width, n_live = len(border) + len(dummies), len(live)
        self.origin = np.append(dummies[live], border)
        placed = _selection(width, self.origin)
        # With an intercept, each level's coefficient in the basis includes it.
        count = n_live if intercept else 0
        places = np.arange(count), np.full(count, n_live)
        baseline = sparse.csr_array((np.ones(count), places), (len(spreads), len(spreads)))
        identity = sparse.eye_array(len(spreads), format="csr")
        self.to_original, self.to_basis = identity - baseline, identity + baseline
        if change:
            levels = sparse.eye_array(n_live)
            forward, back = map(sparse.csr_array, (change.to_original, change.from_original))
            self.to_original = sparse.block_diag([levels, forward], "csr") @ self.to_original
            self.to_basis = self.to_basis @ sparse.block_diag([levels, back], "csr")
        self.to_original, self.to_basis = placed @ self.to_original, self.to_basis @ placed.T
        self.terms = sparse.diags_array(spreads, format="csr")
        self.aliased = np.delete(dummies, live)
        self.null = _selection(width, self.aliased)

    def recombine(self, keep: Integers, others: Integers, mix: Any, lost: Any) -> None:
        """Replace the other columns by the combinations ``mix``, of which some are zero."""
        gone, alive = np.flatnonzero(lost), np.flatnonzero(~lost)
        self.null = sparse.hstack([self.null, self.to_original @ mix[:, gone]], "csr")
        self.aliased = np.append(self.aliased, self.origin[others[gone]])
        step = sparse.hstack([_selection(len(self.origin), keep), mix[:, alive]], "csr")
        self.to_original, self.terms = self.to_original @ step, self.terms @ step
        kept = self.to_basis[keep] - mix[keep] @ self.to_basis[others]
        self.to_basis = sparse.vstack([kept, self.to_basis[others[alive]]], "csr")
        self.origin = self.origin[np.append(keep, others[alive])]


def _selection(height: int, rows: Integers) -> sparse.csr_array:
    """Return these columns of the identity matrix."""
    count = len(rows)
    return sparse.csc_array((np.ones(count), rows, np.arange(count + 1)), (height, count)).tocsr()


def _reorthogonalised(found: _Found, noise: Floats, maps: _Maps) -> tuple[_Found, Floats]:
    """Replace the untrusted columns by their residuals, and drop those that are only noise."""
    n_levels, norms = len(found.gram.counts), np.sqrt(found.gram.diagonal())
    trusted = Trusted.of(found.eliminated.schur, found.squares, noise[n_levels:])
    count, means = len(trusted.columns), sparse.csr_array(found.eliminated.means)
    keep, others = (
        np.append(np.arange(n_levels), n_levels + trusted.columns),
        n_levels + trusted.others,
    )

    def within_levels(of_border: Floats, of_levels: Any, least: Floats) -> sparse.csr_array:
        """Complete combinations of the border with minus their mean in each level."""
        pruned = _pruned(of_border, norms[n_levels:], least)
        of_levels = _pruned(of_levels - means @ pruned, norms[:n_levels], least)
        return sparse.vstack([of_levels, pruned], "csr")

    def recombined(mix: Any) -> RowSource:
        return found.rows.transformed(lambda b: b.recombined(keep, mix), len(keep) + mix.shape[1])

    nothing = sparse.csr_array((n_levels, len(others)))
    of_border = trusted.residual_map(found.eliminated.schur)
    mix = within_levels(of_border, nothing, _NEGLIGIBLE * norms[others])
    residual_noise = noise @ abs(mix)
    gram = weighted_gram(recombined(mix))
    again = Elimination(gram)
    lost = trusted.unexplained(again.schur, gram.corner.diagonal()) <= residual_noise

    # What is left of a lost column is a combination of the trusted ones, and is taken off too.
    correction, least = np.zeros(of_border.shape), EPSILON * norms[others]
    correction[trusted.columns] = -trusted.solve(again.schur[:count, count:])
    polish = within_levels(correction, -sparse.csr_array(again.means[:, count:]), least)
    polished = _pruned(mix + polish @ sparse.diags_array(1.0 * lost), norms, least * lost)
    maps.recombine(keep, others, polished, lost)

    alive = np.flatnonzero(~lost)
    kept = np.append(np.arange(count), count + alive)
    gram = replace(gram, corner=gram.corner[np.ix_(kept, kept)], cross=gram.cross[:, kept])
    return _Found(recombined(mix[:, alive]), gram), np.append(noise[keep], residual_noise[alive])


def _pruned(combinations: Any, norms: Floats, least: Floats) -> sparse.csr_array:
    """Drop the terms whose norm is below the least for their combination, which is a column."""
    terms = sparse.coo_array(combinations)
    large = np.abs(terms.data) * norms[terms.row] >= least[terms.col]
    return sparse.csr_array((terms.data[large], (terms.row[large], terms.col[large])), terms.shape)
