"""Rows that hold a categorical column as codes, against the same rows with explicit dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import seeds

import rowsift as rs
from rowsift.linalg import Cholesky, in_row_space, plus_diagonal, whiten
from rowsift.rows import MemorySource, Metric, Schema, stack
from rowsift.rows.blocks import CodedBlock, ColumnBlock, DenseBlock, LevelBlock, SparseBlock, dense

N_ROWS, N_LEVELS = 400, 40
STORAGES = {
    "dense": DenseBlock,
    "sparse": lambda values: SparseBlock.from_scipy(sparse.csr_array(values)),
    "codes": lambda values: coded(values) or ColumnBlock(values.T, len(values)),
}


def coded(values):
    """Hold the first run of dummies as codes, if there is one."""
    flags = np.flatnonzero(np.isin(values, [0, 1]).all(axis=0))
    if len(flags) < 2:
        return None
    codes = (values[:, flags] @ np.arange(1, len(flags) + 1)).astype(int) - 1
    return CodedBlock(DenseBlock(np.delete(values, flags, axis=1)), codes, len(flags), flags[0])


def dummies(codes):
    return 1.0 * (codes[:, None] == np.arange(1, codes.max() + 1))


def columns_and_weights(case, level, rng):
    x, weights = rng.standard_normal((N_ROWS, 2)), rng.random(N_ROWS) + 0.5
    of_level = rng.standard_normal((N_LEVELS, 2))[level]
    other = rng.integers(0, 4, N_ROWS)
    if case == "no weight":
        weights[np.isin(level, [3, 17, N_LEVELS - 1])] = 0.0
    if case == "no weight in the baseline":
        weights[np.isin(level, [0, 5])] = 0.0
    columns = {
        "alone": x[:, :0],
        "constant within levels": np.column_stack([of_level[:, 0], x, of_level[:, 1]]),
        "a sum that is constant": np.column_stack([x, x.sum(axis=1) + of_level[:, 0]]),
        "nested": np.column_stack([of_level[:, 0], dummies(level // 8), x]),
        "connected": np.column_stack([x, dummies(other)]),
        "in components": np.column_stack([dummies(other + 4 * (level % 3)), x]),
        "huge mean": np.round(8 * x) + np.array([1.7e12, 0]),
        "huge means of levels": np.round(8 * x) + np.round(1e7 * of_level),
        "extreme units": x * [1e200, 1e-200],
        "zeros and copies": np.column_stack([0 * x[:, 0], x, x[:, 0], np.full(N_ROWS, 0.1)]),
    }.get(case, x)
    return columns, weights


CASES = [
    *["plain", "alone", "no weight", "no weight in the baseline", "constant within levels"],
    *["a sum that is constant", "nested", "connected", "in components", "huge mean"],
    *["huge means of levels", "extreme units", "zeros and copies"],
]


def coded_rows(case, storage, seed):
    """Return a source of three blocks, its whole matrix and its weights."""
    rng = np.random.default_rng(seed)
    # The last levels are singletons.
    level = rng.permutation(np.append(np.arange(N_LEVELS), rng.integers(0, 34, N_ROWS - N_LEVELS)))
    columns, weights = columns_and_weights(case, level, rng)
    intercept, position = seed % 3 > 0, [1, 0, columns.shape[1]][seed % 3]
    position, codes = min(position, columns.shape[1]), level - intercept
    n_dummies = N_LEVELS - intercept

    def load(first, stop):
        others = STORAGES[storage](columns[first:stop])
        block = LevelBlock(others, codes[first:stop], n_dummies, position)
        return block.replace(intercept=intercept, weights=weights[first:stop], start=first)

    schema = Schema(columns.shape[1] + n_dummies, intercept)
    return MemorySource(load, N_ROWS, schema, 150), load(0, N_ROWS).to_dense(), weights


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", seeds(1, 3))
def test_the_basis_agrees_with_that_of_explicit_dummies(case, storage, seed):
    rows, A, weights = coded_rows(case, storage, seed)
    basis, expected = whiten(rows, keep_levels=True), whiten(rows)
    assert basis.has_levels
    assert not expected.has_levels
    assert_array_equal(basis.aliased, expected.aliased)
    assert not basis.to_original[basis.aliased].toarray().any()
    close = {"rtol": 0, "atol": 1e-11 + basis.resolution + expected.resolution}
    leverage = [b.rows.per_row(lambda x, b=b: x.row_norms(b.metric)) for b in (basis, expected)]
    assert_allclose(weights * leverage[0], weights * leverage[1], **close)

    present, Z = weights > 0, basis.rows.whole().to_dense()
    for matrix, target in (dense(basis.to_original), Z), (dense(basis.null), 0):
        error = np.abs(A @ matrix - target)[present].max(axis=0)
        assert (error <= 1e-12 * (np.abs(A) @ np.abs(matrix)).max(axis=0)).all()
    white = Z @ dense(basis.whitener)
    assert_allclose(white.T * weights @ white, np.eye(basis.rank), **close)
    assert_allclose(basis.gram @ np.eye(basis.rank), Z.T * weights @ Z, atol=1e-9 * Z.max() ** 2)
    coef = np.random.default_rng(0).standard_normal(A.shape[1]) / (np.abs(A).max(axis=0) + 1e-300)
    coef[~A.any(axis=0)] = 1.0
    assert_allclose((Z @ basis.from_original(coef))[present], (A @ coef)[present], atol=1e-10)
    assert in_row_space(rows, basis, A[present][:20]).all()


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("case", ["plain", "no weight in the baseline", "nested", "in components"])
@pytest.mark.parametrize("seed", range(3))
def test_ridge_systems_agree_with_dense_algebra(case, storage, seed):
    rows, A, weights = coded_rows(case, storage, seed)
    basis, rng = whiten(rows, keep_levels=True), np.random.default_rng(0)
    first, y = int(rows.schema.intercept), rng.standard_normal(N_ROWS)
    to_original, root = basis.ridge(3.0, slice(first, None))
    block, matrix = basis.rows.whole(), basis.gram + root.gram()
    assert_allclose(dense(root.gram()), dense(root).T @ dense(root), atol=1e-10)
    system, penalty = Cholesky(matrix), np.diag(3.0 * (np.arange(A.shape[1]) >= first))
    expected = np.linalg.solve(A.T * weights @ A + penalty, weights * y @ A)
    assert_allclose(to_original @ system.solve(block.rmatvec(weights * y)), expected, atol=1e-10)

    inverse, Z, T = np.linalg.inv(dense(matrix)), block.to_dense(), dense(to_original)
    assert_allclose(block.row_norms(Metric(system.whitener())), np.sum(Z @ inverse * Z, axis=1))
    assert_allclose(dense(system.whitener()) @ system.whitener().T, inverse, atol=1e-10)
    for meat in block.gram(y**2), 2 * matrix + block.gram(y**2):
        assert system.trace_of_solve(meat) == pytest.approx(np.trace(inverse @ dense(meat)))
        variances = np.diag(T @ inverse @ dense(meat) @ inverse @ T.T)
        assert_allclose(system.sandwich_diagonal(meat, to_original), variances, atol=1e-11)


@pytest.mark.parametrize("case", ["plain", "nested"])
def test_one_dense_row_below_the_levels_stays_apart(case):
    basis, rng = (
        whiten(coded_rows(case, "codes", 1)[0], keep_levels=True),
        np.random.default_rng(0),
    )
    row, right = rng.standard_normal((2, basis.rank))
    block = stack([basis.rows.whole(), DenseBlock(row[None])])
    weights, penalty = rng.random(block.n_rows), basis.ridge(1.0, slice(1, None))[1].gram()
    gram, Z = block.gram(weights) + penalty, block.to_dense()
    assert not isinstance(gram, np.ndarray)
    assert_allclose(dense(gram), Z.T * weights @ Z + dense(penalty), atol=1e-12)
    assert_allclose(dense(gram) @ Cholesky(gram).solve(right), right, atol=1e-10)


def test_a_level_without_weight_marks_the_factor_as_shifted():
    block = coded_rows("no weight", "dense", 2)[0].whole()
    gram = block.gram(block.weights)
    assert Cholesky(gram).shifted
    assert not Cholesky(plus_diagonal(gram, 1.0)).shifted
    assert_allclose(dense(plus_diagonal(gram, 1.0) - gram), np.eye(len(gram)), atol=1e-12)


def test_too_many_dummies_are_refused_where_codes_cannot_be_kept():
    block = LevelBlock(DenseBlock(np.ones((30_000, 1))), np.arange(30_000) // 2, 15_000, 0)
    rows = MemorySource(block.sliced, 30_000, Schema(15_001), 30_000)
    assert whiten(rows, keep_levels=True).aliased.tolist() == [15_000]
    with pytest.raises(rs.InputError, match="15,000 dummies"):
        whiten(rows)
