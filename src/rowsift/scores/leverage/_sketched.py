"""Leverage from a sketch: Algorithm 1 and section 6.1 of Drineas et al. (2012)."""

import math

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import whiten
from rowsift.rows import Block, Metric, RowFunction, RowSource, open_rows, require_finite, tiles
from rowsift.scores.leverage._sketch_plan import Plan, least_size

_SAFE_SIZES = 1e-70, 1e70  # Beyond these, the products that make a score may overflow.
_SCRATCH_ENTRIES = 1 << 22
_COARSE = 1e-5  # A sketch whose scores round worse than this may have lost a column's variation.
_SMALL_SPREAD = 1e-8  # Of a column's size: sums of many rows keep too few digits of it.


def sketched_metric(rows: RowSource, plan: Plan, rng: np.random.Generator) -> Metric | None:
    """Return the metric in which a row's squared norm, times its weight, estimates its leverage.

    None means that only the exact method can answer.
    """
    embedding = plan.draw(rng)
    sketch = embedding.sketch(rows)
    factor = _orthogonaliser(rows, sketch)
    if factor is None:
        return None
    rank = factor.shape[1]
    # The inverse of a sketched Gram matrix is too large on average, by the inverse of this.
    share = (embedding.size - rank - 1) / embedding.size
    if 2 * plan.directions >= rank:
        return Metric(factor * math.sqrt(share))
    factor = factor @ np.linalg.qr(rng.standard_normal((rank, plan.directions)))[0]
    factor *= math.sqrt(share * rank / plan.directions)
    return Metric(factor, rough=_survives_single_precision(sketch, factor))


def bilinear_leverage(rows: RowSource, kind: str, rng: np.random.Generator) -> RowFunction | None:
    """Return the diagonal of ``A @ pinv(S @ A) @ S``, raised to a floor and scaled to the rank.

    None means that only the exact method can answer.
    """
    n_rows, width = rows.n_rows, rows.n_columns
    # The paper's size is raised where it would be too small to keep the rank.
    size = math.ceil(n_rows * math.log(width) / math.log(n_rows + 1) ** 2)
    size = max(size, least_size(width, kind) + 200)
    if size >= n_rows:
        return None
    embedding = Plan(0.5, kind, size, width).draw(rng)
    sketch = embedding.sketch(rows)
    factor = _orthogonaliser(rows, sketch)
    if factor is None:
        return None
    rank, height = factor.shape[1], max(_SCRATCH_ENTRIES // width, 1)
    inverse = (sketch @ factor) @ factor.T
    floor = rank * math.log(n_rows) ** 2 / (4 * n_rows)

    def truncated(block: Block) -> Floats:
        scores = np.zeros(block.n_rows)
        for place, part in tiles(block, height):
            origin, values = block.start + place.start, part.to_dense()
            duals = embedding.transposed_times(origin, origin + part.n_rows, inverse)
            estimates = np.einsum("ij,ij->i", values, duals) * np.sqrt(part.weights)
            present = values.any(axis=1) & (part.weights > 0)
            scores[place] = np.maximum(estimates, floor) * present
        return scores

    remembered = rows.remember(truncated)
    scale = rank / rows.reduce(lambda block: float(remembered(block).sum()))
    return lambda block: np.minimum(scale * remembered(block), 1.0)


def _orthogonaliser(rows: RowSource, sketch: Floats) -> Floats | None:
    """Return ``F`` for which ``sketch @ F`` is an orthonormal basis, unless rounding forbids it."""
    sizes = np.maximum(sketch.max(axis=0), -sketch.min(axis=0))
    if not np.isfinite(sizes).all():
        require_finite(rows)
        return None
    sizes = sizes[sizes > 0]
    if not len(sizes) or sizes.min() < _SAFE_SIZES[0] or sizes.max() > _SAFE_SIZES[1]:
        return None
    with open_rows(sketch, argument=rows.schema.argument) as sketched:
        basis = whiten(sketched)
    if (len(basis.aliased) or basis.resolution > _COARSE) and _has_small_spread(rows):
        return None
    if np.array_equal(basis.to_original, np.eye(rows.n_columns)):
        return basis.whitener
    return basis.to_original @ basis.whitener


def _survives_single_precision(sketch: Floats, factor: Floats) -> bool:
    """Tell whether products with the factor stay in range, and cancel fewer than four digits."""
    squares = np.einsum("ij,ij->i", factor, factor)
    inflation = squares @ np.einsum("ij,ij->j", sketch, sketch)
    used = squares[squares > 0]
    return bool(inflation < 1e7 and used.min() > 1e-24 and used.max() < 1e24)


def _has_small_spread(rows: RowSource) -> bool:
    """Look for a column whose mean is so large that adding rows rounds its variation away."""

    def extent(block: Block) -> Floats:
        present = block.weights > 0
        least, greatest = (block if present.all() else block.take(present)).stored_range()
        return np.array([-least, greatest])

    depth, height = rows.reduce(extent, np.maximum)
    spread = height + depth
    return bool(np.any((spread > 0) & (spread < _SMALL_SPREAD * np.abs(height))))
