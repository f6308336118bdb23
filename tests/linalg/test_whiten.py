import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import dummy_table, heavy_table, nist, qr_leverage, with_ones

import rowsift as rs
from rowsift.linalg import in_row_space, whiten, whiten_and_reduce
from rowsift.rows import open_rows

STORAGES = [np.asarray, sparse.csr_array]


def basis_of(A, **options):
    with open_rows(A, **options) as rows:
        return whiten(rows)


def precise_leverage(A):
    with mpmath.workdps(80):
        exact = mpmath.matrix(A.tolist())
        solved = exact * (exact.T * exact) ** -1
        return np.array([float((solved[i, :] * exact[i, :].T)[0]) for i in range(len(A))])


@pytest.mark.parametrize("d", [1, 3, 7, 8, 9, 50, 170, 300])
def test_leverage_matches_householder_qr(d):
    A, _ = heavy_table(1501, d, d)
    assert_allclose(rs.leverage_scores(A), qr_leverage(A), rtol=1e-9)


def test_ordinary_data_takes_one_pass():
    assert basis_of(heavy_table(500, 5, 0)[0]).rows.counter.n_passes == 1


@pytest.mark.parametrize("storage", STORAGES)
def test_aliased_columns_are_the_later_ones(storage):
    X, _ = dummy_table(3000, 30, 0)
    baseline = 1 - X[:, 2:].sum(axis=1)
    extra = [baseline, X[:, 0], np.full(3000, 0.1), np.zeros(3000), 3 * X[:, 0] - 0.7 * X[:, 1]]
    A = with_ones(np.column_stack([X, *extra]))
    basis = basis_of(storage(A))
    assert basis.aliased.tolist() == list(range(32, 37))
    assert_allclose(A @ basis.null, 0, atol=1e-10)
    assert_allclose(rs.leverage_scores(storage(A)), qr_leverage(with_ones(X)), atol=1e-11)
    with open_rows(storage(A)) as rows:
        assert in_row_space(rows, basis, A[:50]).all()
        assert not in_row_space(rows, basis, A[:1] + 1e-3 * np.eye(37)[32:]).any()


def test_a_huge_offset_does_not_hide_what_lies_outside_the_row_space():
    time = 1.7e12 + np.arange(5000.0) % 50
    A = with_ones(np.column_stack([time, time - time[0]]))
    assert rs.min_norm(A, [1, time[0] + 20, 20]).converged
    with pytest.raises(rs.InputError, match="has no solution"):
        rs.min_norm(A, [1, time[0], 20])
    core = rs.coreset(time[:, None], time - time[0], loss="l1", size=100, rng=0)
    assert rs.fit(core.X, core.y, loss="l1").coef == pytest.approx([1])


def test_a_weighted_norm_that_overflows_is_refused():
    A = np.random.default_rng(0).random((50, 2))[:, [0, 1, 1]] * 1e300
    with pytest.raises(rs.InputError, match="weighted norm overflows"):
        rs.leverage_scores(A, sample_weight=np.full(50, 1e18))


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("size", [1e6, 1e12, 1e200])
def test_units_do_not_matter(storage, size):
    A, _ = dummy_table(800, 20, 1)
    units = size ** np.linspace(-1, 1, A.shape[1])
    assert_allclose(rs.leverage_scores(storage(A * units)), qr_leverage(A), atol=1e-11)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9, 1e13])
@pytest.mark.parametrize("constant_at", [0, 21])
def test_offsets_do_not_matter_beside_a_constant(storage, offset, constant_at):
    X, _ = dummy_table(800, 20, 2)
    shift = np.append([offset, -offset / 3], np.zeros(19))
    A = np.insert(X + shift, constant_at, 2.5, axis=1)
    expected = qr_leverage(with_ones(X + shift - shift))
    assert_allclose(rs.leverage_scores(storage(A)), expected, atol=1e-10)


def test_a_sum_of_columns_with_huge_means_is_aliased():
    X = np.random.default_rng(0).standard_normal((2000, 2)) + 1e9
    assert basis_of(np.column_stack([X, X.sum(axis=1)]), intercept=True).rank == 3


@pytest.mark.parametrize("seed", range(20))
def test_rank_of_random_products(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(1, 400), rng.integers(1, 40)
    rank = rng.integers(1, min(n, d) + 1)
    left = rng.standard_normal((n, rank))
    A = left @ rng.standard_normal((rank, d)) * 10.0 ** rng.uniform(-6, 6, d)
    assert basis_of(A).rank == rank
    assert_allclose(rs.leverage_scores(A), qr_leverage(left), atol=1e-9)


@pytest.mark.parametrize("condition", [1e4, 1e7, 1e10])
def test_ill_conditioning_costs_only_its_own_digits(condition):
    rng = np.random.default_rng(0)
    left = np.linalg.qr(heavy_table(2000, 30, 0)[0])[0]
    A = left * np.geomspace(1, 1 / condition, 30) @ np.linalg.qr(rng.normal(size=(30, 30)))[0]
    assert basis_of(A).rank == 30
    assert_allclose(rs.leverage_scores(A), (left**2).sum(axis=1), atol=1e-10 + 1e-16 * condition)


def test_filip():
    data, _ = nist("Filip")
    A = np.vander(data[:, 1], 11, increasing=True)
    assert basis_of(A).rank == 11
    assert_allclose(rs.leverage_scores(A), precise_leverage(A), rtol=1e-5)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_category_with_one_row_has_leverage_exactly_one(storage):
    X, _ = dummy_table(20_000, 25, 3)
    assert rs.leverage_scores(storage(with_ones(X)))[X[:, -1] == 1].tolist() == [1.0]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (np.zeros((3, 2)), [0, 0, 0]),
        ([[3.0, 4.0, 5.0]], [1]),
        ([[3.0], [0.0], [4.0]], [0.36, 0, 0.64]),
        ([[1, 2, 3, 4], [0, 0, 0, 0], [1, 0, 1, 7]], [1, 0, 1]),
    ],
)
def test_degenerate_shapes(storage, A, expected):
    assert_allclose(rs.leverage_scores(storage(np.array(A))), expected, atol=1e-14)


def test_weights_scale_rows_and_zero_deletes_them():
    A, _ = heavy_table(300, 4, 0)
    A = np.column_stack([A, np.arange(300) == 0])
    weights = np.random.default_rng(0).integers(0, 4, 300) * (np.arange(300) > 0)
    expected = qr_leverage(A[:, :4] * np.sqrt(weights)[:, None])
    assert_allclose(rs.leverage_scores(A, sample_weight=weights), expected, atol=1e-12)
    assert rs.coherence(A, sample_weight=weights) == pytest.approx(expected.max())


@pytest.mark.parametrize("storage", STORAGES)
def test_the_first_pass_keeps_a_sample_in_the_basis(storage):
    X, weights = dummy_table(3000, 30, 0)[0], np.arange(3000) % 3
    A = np.column_stack([X, X[:, 0], 1e9 + X[:, 1] ** 2])
    with open_rows(storage(A), sample_weight=weights, intercept=True) as rows:
        basis, n_rows = whiten_and_reduce(rows, lambda block: block.n_rows, keep=600)
        assert n_rows == 3000
        assert 330 < basis.sample.n_rows < 470
        assert basis.sample.weights.all()
        assert_allclose(basis.sample.to_dense(), basis.rows.take(basis.sample.index).to_dense())
