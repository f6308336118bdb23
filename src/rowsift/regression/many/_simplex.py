"""Bootstrap draws of a piecewise linear loss on a small table, by the simplex method.

A draw's optimum is a few pivots from the table's. Each pivot frees the row whose dual is furthest
out of its range, and passes as many kinks as pay (Barrodale and Roberts 1973). Tied responses are
jittered, so that no vertex is degenerate; every result is then certified for the true ones.
"""

import numpy as np
from scipy.linalg import qr

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import (
    FLOAT,
    INT,
    MATRIX,
    OFFSETS,
    OUT_MATRIX,
    OUT_OFFSETS,
    OUT_VECTOR,
    VECTOR,
    allowance,
    kernel,
)
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.many._simplex_together import FEASIBLE, PIVOTS_PER_COLUMN, pivot_together
from rowsift.regression.many._weights import DrawWeights
from rowsift.rows import run_in_order
from rowsift.solvers import median_abs

_MOST_WORK = 5e6  # Rows times columns times the cost of a pivot; beyond it, screening is faster.
_PIVOT_OVERHEAD = 30  # A pivot's search costs as much as this many columns of its product.
_JITTER = 1e-9  # Of a typical residual: far above rounding, and too small to show in a gap.
_PREFERENCE = 1e6  # For rows on the fit, as the first vertex; more would admit dependent ones.
_CHUNK_ENTRIES = 1 << 16  # Rows times draws of one task.


@kernel(OUT_VECTOR, OUT_VECTOR, OUT_OFFSETS, INT, FLOAT)
def _blocking_row(lengths: Floats, gains: Floats, rows: Integers, count: int, left: float) -> int:
    """Return the row at whose length the gains, in order of length, add up to ``left``."""
    while count:
        pivot, row = lengths[count // 2], rows[count // 2]
        before = at = 0.0
        for k in range(count):
            before += gains[k] if lengths[k] < pivot else 0.0
            at += gains[k] if lengths[k] == pivot else 0.0
        earlier = before >= left
        if not earlier:
            left -= before + at
            if left <= 0:
                return row
        kept = 0
        for k in range(count):
            length, place = lengths[k], np.uint64(kept)
            lengths[place], gains[place], rows[place] = length, gains[k], rows[k]
            kept += length < pivot if earlier else length > pivot
        count = kept
    return -1


@kernel(MATRIX, VECTOR, MATRIX, MATRIX, OFFSETS, MATRIX, VECTOR, OUT_MATRIX, OUT_MATRIX)
def _pivot_draws(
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
    """Write each draw's duals, and the coefficients that fit y on its last basis.

    Row j of ``edges`` is the step that raises the prediction of the j-th basic row by 1, and
    leaves the other basic rows as they are.
    """
    d, n = columns.shape
    moved, lengths, gains = np.empty(n), np.empty(n), np.empty(n)
    rows, gradient, overlaps = np.empty(n, np.int64), np.empty(d), np.empty(d)
    for draw in range(len(lows)):
        low, high, duals = lows[draw], highs[draw], all_duals[draw]
        residual, basis, edges = first_residual.copy(), first_basis.copy(), first_edges.copy()
        for i in range(n):
            duals[i] = high[i] if residual[i] > 0 else low[i]
        for _ in range(PIVOTS_PER_COLUMN * (d + 1)):
            for j in range(d):
                duals[basis[j]] = 0.0
            for k in range(d):
                total = 0.0
                for i in range(n):
                    total += columns[k, i] * duals[i]
                gradient[k] = total
            leaving, steepest, sign, need = -1, 0.0, 0.0, 0.0
            for j in range(d):
                dual = square = 0.0
                for k in range(d):
                    dual -= edges[j, k] * gradient[k]
                    square += edges[j, k] * edges[j, k]
                i = basis[j]
                excess = max(dual - high[i], low[i] - dual)
                duals[i] = min(max(dual, low[i]), high[i])
                if excess > FEASIBLE * (high[i] - low[i]) and excess * excess > steepest * square:
                    leaving, steepest, need = j, excess * excess / square, excess
                    sign = -1.0 if dual > high[i] else 1.0
            if leaving < 0:
                break
            for i in range(n):
                moved[i] = 0.0
            for k in range(d):
                factor = sign * edges[leaving, k]
                for i in range(n):
                    moved[i] += factor * columns[k, i]
            for j in range(d):
                moved[basis[j]] = 0.0
            count = 0
            for i in range(n):
                place = np.uint64(count)
                lengths[place], rows[place] = residual[i] / moved[i], i
                gains[place] = (high[i] - low[i]) * abs(moved[i])
                count += residual[i] * moved[i] > 0
            entering = _blocking_row(lengths, gains, rows, count, need)
            if entering < 0:
                break
            length = residual[entering] / moved[entering]
            moved[basis[leaving]] = sign
            for i in range(n):
                residual[i] -= length * moved[i]
                duals[i] = high[i] if residual[i] > 0 else low[i]
            residual[entering], basis[leaving] = 0.0, entering
            for j in range(d):
                total = 0.0
                for k in range(d):
                    total += edges[j, k] * columns[k, entering]
                overlaps[j] = total
            for k in range(d):
                unit = edges[leaving, k] / overlaps[leaving]
                for j in range(d):
                    edges[j, k] -= overlaps[j] * unit
                edges[leaving, k] = unit
        for k in range(d):
            total = 0.0
            for j in range(d):
                total += y[basis[j]] * edges[j, k]
            coefs[draw, k] = total


def simplex_suits(problem: Problem, loss: Loss) -> bool:
    """Tell whether the fit is a linear program, and a small one."""
    work = problem.rows.n_rows * problem.rank * (problem.rank + _PIVOT_OVERHEAD)
    plain = not problem.penalty and not problem.basis.has_levels
    return loss.piecewise_linear and plain and work <= _MOST_WORK


def simplex_draws(
    problem: Problem, loss: Loss, coef: Floats, weights: DrawWeights
) -> tuple[Floats, Flags]:
    """Return each draw's coefficients, and whether they are certified."""
    block, whitener = problem.whole, problem.basis.whitener
    rows = block.matmul(whitener)  # In these columns, the steepest edge is cheap to find.
    columns, y = np.ascontiguousarray(rows.T), block.y - block.linear_predictor(coef)
    typical = min(float(np.abs(y).mean()), median_abs(block.y[block.y != 0]) or 1.0) or 1.0
    y /= typical
    basis = _nearest_basis(columns, y)
    edges = np.ascontiguousarray(np.linalg.inv(rows[basis]).T)
    residual = y + _JITTER * block.uniforms(0)
    residual -= residual[basis] @ edges @ columns
    residual[basis] = 0.0
    least, greatest = loss.gradient_range(block.y)
    size = max(_CHUNK_ENTRIES // block.n_rows, 1)

    def task(number: int) -> tuple[Floats, Flags]:
        drawn = weights[number * size : (number + 1) * size].of(block)
        low, high = drawn * -greatest, drawn * -least
        steps, duals = np.empty((len(drawn), len(coef))), np.empty(drawn.shape)
        pivot = pivot_together if allowance.covers(rows) else _pivot_draws
        pivot(columns, residual, low, high, basis, edges, y, steps, duals)
        with np.errstate(all="ignore"):  # A draw that failed is only not certified.
            left = y - steps @ columns
            losses = np.maximum(low * left, high * left)
            gaps = (losses - duals * left).sum(axis=1)
            # What infeasibility could hide, if the optimum is within a typical residual.
            gaps += np.linalg.norm(duals @ rows, axis=1) * np.sqrt(problem.basis.total_weight)
            # No outlier may inflate the objective against which the gap is judged.
            scales = np.minimum(losses.sum(axis=1), (high - low).sum(axis=1))
            return coef + typical * steps @ whitener.T, gaps <= problem.tol * scales

    results: list[tuple[Floats, Flags]] = []
    run_in_order(task, -(-len(weights) // size), results.append)
    coefs, certified = zip(*results, strict=True)
    return np.concatenate(coefs), np.concatenate(certified)


def _nearest_basis(columns: Floats, residual: Floats) -> Integers:
    """Choose independent rows, with small residuals where possible, by a pivoted QR."""
    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    scaled = columns / (lengths * (1 + np.minimum(_PREFERENCE * np.abs(residual), _PREFERENCE)))
    return qr(scaled, mode="r", pivoting=True)[1][: len(columns)].astype(np.int64)
