import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats
from support import seeds

from rowsift.losses._parse import as_loss
from rowsift.rows import DenseBlock, Metric, as_block, row_uniforms, stack
from rowsift.rows.blocks import (
    CodedBlock,
    ColumnBlock,
    LevelBlock,
    SparseBlock,
    dense,
    from_columns,
)

STORAGES = ["dense", "sparse", "columns", "dense levels", "sparse levels", "columns levels"]
STORAGES += ["columns codes levels", "sparse codes codes levels"]


def random_block(seed, storage):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, 200), rng.choice([1, 2, 7, 8, 9, 15, 16, 33, 200])
    A = rng.standard_normal((n, d)) * (rng.random((n, d)) < rng.choice([0.1, 1]))
    if storage.startswith("columns"):
        types = rng.choice(["f8", "f8", "f8", "f4", "i8", "i4", "i2", "i1", "?", ">f8"], d)
        columns = [(3 * column).astype(kind) for column, kind in zip(A.T, types, strict=True)]
        block, A = ColumnBlock(columns, n), np.column_stack(columns).astype(float)
    elif storage.startswith("dense"):
        block = DenseBlock(A)
    else:
        block = SparseBlock.from_scipy(sparse.coo_array(A))
    for kind in storage.split()[1:]:
        codes, position = rng.integers(-1, 12, n), rng.integers(block.n_stored + 1)
        block = {"codes": CodedBlock, "levels": LevelBlock}[kind](block, codes, 12, position)
        A = np.hstack([A[:, :position], codes[:, None] == np.arange(12), A[:, position:]])
    block = block.replace(intercept=bool(seed % 2), y=rng.random(n), weights=rng.random(n), start=9)
    return block, np.column_stack([np.ones(n), A]) if block.intercept else A, rng


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("seed", seeds(12, 30))
def test_every_operation_agrees_with_numpy(seed, storage):
    block, A, rng = random_block(seed, storage)
    n, d = A.shape
    x, v, factor = rng.normal(size=d), rng.random(n), rng.normal(size=(d, rng.integers(1, 300)))
    close = {"rtol": 1e-10, "atol": 1e-11}
    assert_allclose(block.matvec(x), A @ x, **close)
    assert_allclose(block.rmatvec(v), v @ A, **close)
    assert_allclose(dense(block.gram(v)), A.T * v @ A, **close)
    assert_allclose(block.matmul(factor), A @ factor, **close)
    assert_allclose(block.rmatmul(A), A.T @ A, **close)
    for matrix in factor, np.triu(factor):
        assert_allclose(block.row_norms(Metric(matrix)), ((A @ matrix) ** 2).sum(axis=1), **close)
    assert_array_equal(block.with_response_column().to_dense(), np.column_stack([A, block.y]))
    assert block.transposed() is None or np.array_equal(block.transposed(), A.T)
    keep = np.arange(0, d, 2)
    recombined = block.recombined(keep, factor).to_dense()
    assert_allclose(recombined, np.hstack([A[:, keep], A @ factor]), **close)

    assert_array_equal(block.sliced(n // 3, n + 5).to_dense(), A[n // 3 :])
    assert_array_equal(pickle.loads(pickle.dumps(block)).matvec(x), block.matvec(x))
    stored = A[:, int(block.intercept) :]
    assert_array_equal(block.stored_range(), [stored.min(axis=0), stored.max(axis=0)])
    assert_array_equal(stack([block, block]).to_dense(), np.vstack([A, A]))

    positions = rng.integers(0, n, 20)
    joined = stack([block.take(positions), block.take(v < 0), block, as_dense(block)])
    origin = np.concatenate([positions, np.arange(n), np.arange(n)])
    assert_array_equal(joined.to_dense(), A[origin])
    assert_array_equal(joined.index, origin + 9)
    assert_array_equal(joined.y, block.y[origin])
    assert_array_equal(joined.weights, block.weights[origin])


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    "loss", ["l1", "l2", "lp:1.3", "quantile:0.2", "huber:0.7", "logistic", "hinge"]
)
def test_a_fused_sweep_agrees_with_its_separate_steps(loss, storage):
    loss = as_loss(loss)
    for seed in range(20):
        block, A, rng = random_block(seed, storage)
        y = np.sign(block.y - 0.5) if loss.classifies else block.y
        coef, sides = rng.normal(size=A.shape[1]), y if loss.classifies else 1
        t = -y * (A @ coef) if loss.classifies else y - A @ coef
        duals = block.weights * loss.derivative(t) * sides
        sweep = loss._sweep(block.replace(y=y), coef)
        assert sweep.total == pytest.approx(block.weights @ loss(t), rel=1e-12)
        if t.all():  # At a kink any slope is right.
            assert_allclose(sweep.negative_gradient, duals @ A, atol=1e-11)
            assert sweep.dual_size == pytest.approx(np.abs(duals * y).sum())


@pytest.mark.parametrize("p", [1.001, 1.3, 3, 8.5, 60])
def test_the_compiled_powers_are_accurate_everywhere(p):
    rng, loss = np.random.default_rng(0), as_loss(f"lp:{p}")
    sizes = np.concatenate([[0, 5e-324, 1], np.logspace(-320, 308, 999), rng.random(999)])
    for size in sizes:
        row = DenseBlock([[1.0]]).replace(y=np.array([size]))
        with np.errstate(over="ignore"):
            slope = p * size ** (p - 1)
        assert_allclose(
            loss._sweep(row, np.zeros(1)).negative_gradient, slope, rtol=2e-13, atol=1e-321
        )
    t, reach = rng.normal(size=1000), rng.lognormal(-2, 2, 1000)
    expected = (loss.derivative(t + reach) - loss.derivative(t - reach)) / (2 * reach)
    assert_allclose(loss._secant(t, reach), expected, rtol=1e-8)


def test_the_logistic_series_are_accurate_everywhere():
    t = np.append(np.linspace(-700, 700, 20_001), np.random.default_rng(0).normal(0, 3, 20_000))
    assert_allclose(as_loss("logistic")(t), np.logaddexp(0, t), rtol=1e-15)
    assert_allclose(as_loss("logistic").derivative(t), special.expit(t), rtol=1e-15)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_sweep_adds_the_offset(storage):
    for seed in range(6):
        block, A, rng = random_block(seed, storage)
        coef, offset = rng.normal(size=A.shape[1]), rng.normal(size=len(A))
        sweep = as_loss("l2")._sweep(block.replace(vectors={"offset": offset}), coef)
        assert sweep.total == pytest.approx(block.weights @ (block.y - A @ coef - offset) ** 2)


@pytest.mark.parametrize("d", [3, 21, 200])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tall_fortran_array_is_read_in_place(d, dtype):
    rng = np.random.default_rng(d)
    A = rng.standard_normal((d, 700_003 // (d + 10)), dtype).T
    block, x, v = as_block(A), rng.normal(size=d), rng.random(len(A))
    assert isinstance(block, ColumnBlock)
    assert block.owned_bytes == 0
    A = A.astype(float)
    assert_allclose(block.matvec(x), A @ x, atol=1e-11)
    assert_allclose(block.rmatvec(v), v @ A, atol=1e-9)
    assert_allclose(block.gram_on_threads(v), A.T * v @ A, atol=1e-8)
    assert_allclose(block.row_norms(Metric(np.eye(d))), (A**2).sum(axis=1))
    led, full = block.replace(intercept=True), np.column_stack([np.ones(len(A)), A])
    assert_allclose(led.gram(v), full.T * v @ full, atol=1e-8)
    for factor in np.triu(rng.normal(size=(d + 1, d + 1))), rng.normal(size=(d + 1, 7)):
        assert_allclose(led.row_norms(Metric(factor)), ((full @ factor) ** 2).sum(axis=1))
    for intercept, width in (False, 3), (True, 9), (True, 32):
        rows = DenseBlock(A).replace(intercept=intercept)
        right, left = rng.random((d + intercept, width)), rng.random((len(A), width))
        assert_allclose(rows.matmul(right), rows.to_dense() @ right, atol=1e-11)
        assert_allclose(rows.rmatmul(left), rows.to_dense().T @ left, atol=1e-9)
    sweep = as_loss("l2")._sweep(block.replace(y=v), x)
    assert_allclose(sweep.negative_gradient, 2 * (v - A @ x) @ A, rtol=1e-9)
    assert_array_equal(block.take(v < 0.1).to_dense(), A[v < 0.1])


def test_columns_of_dummies_are_compressed():
    A = np.eye(40, dtype=bool)[np.random.default_rng(0).integers(0, 40, 5000)]
    block = from_columns(list(A.T), len(A))
    assert isinstance(block, SparseBlock)
    assert_array_equal(block.to_dense(), A)


def as_dense(block):
    return DenseBlock(block.to_dense()).replace(y=block.y, weights=block.weights, start=9)


def test_a_gram_matrix_on_threads():
    A = np.random.default_rng(0).standard_normal((5003, 50))
    block, weights = DenseBlock(A[:, 1:]).replace(intercept=True), np.abs(A[:, 0])
    A = np.column_stack([np.ones(5003), A[:, 1:]])
    assert_allclose(block.gram_on_threads(weights), A.T * weights @ A, atol=1e-9)


def test_sparse_row_norms_survive_cancellation():
    block = SparseBlock.from_scipy(sparse.csr_array([[1.0, -1.0, 0.0]]))
    factor = np.array([[1e8, 1, 0], [1e8, 0, 0], [0, 0, 1]])
    assert block.row_norms(Metric(factor)).tolist() == [1.0]


def test_dummy_columns_of_a_dense_array_are_compressed():
    A = np.eye(40)[np.random.default_rng(0).integers(0, 40, 5000)]
    A[1:40] = 1.0  # Rows that the density probe does not see.
    block = as_block(A)
    assert isinstance(block, SparseBlock)
    assert_array_equal(block.to_dense(), A)


def test_row_uniforms_are_uniform_and_independent_between_seeds():
    first, second = (row_uniforms(seed, np.arange(100_000)) for seed in (1, 2))
    assert stats.kstest(first, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.01
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.01
    assert_array_equal(row_uniforms(1, np.array([70, 5])), first[[70, 5]])
