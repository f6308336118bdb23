import numpy as np
import pytest
from scipy import sparse
from support import qr_leverage

import rowsift as rs


def low_rank(n, rank, d):
    rng = np.random.default_rng(0)
    left = rng.standard_t(2, (n, rank))
    return left, left @ rng.standard_normal((rank, d))


def test_independent_rows_all_score_one_however_many_columns_there_are():
    A = np.random.default_rng(0).standard_normal((50, 100_000))
    assert (rs.leverage_scores(A) == 1).all()


@pytest.mark.parametrize("rank", [1, 7, 39])
@pytest.mark.parametrize("height", [7, 100])
def test_dependent_rows_score_as_in_a_narrow_matrix_of_the_same_span(rank, height, set_block_rows):
    left, A = low_rank(40, rank, 21_000)
    set_block_rows(height if height < 40 else 5000)
    np.testing.assert_allclose(rs.leverage_scores(A[:, : 210 * height]), qr_leverage(left), 1e-8)


def test_the_units_of_columns_and_the_sizes_of_rows_do_not_matter():
    left, A = low_rank(30, 5, 400)
    left = np.column_stack([left, np.arange(30) == 4])
    A = np.column_stack([A, left[:, -1] * 1e-200])
    sizes = np.logspace(-4, 4, 30)[:, None]
    np.testing.assert_allclose(rs.leverage_scores(A * sizes), qr_leverage(left * sizes), atol=1e-9)


def test_sparse_rows_with_twins_zeros_and_weights():
    A = sparse.random_array((6, 50_000), density=0.001, rng=0).tocsr()[[0, 1, 1, 2, 3, 3, 4]]
    A = sparse.vstack([A, sparse.csr_array((1, 50_000))])
    np.testing.assert_allclose(rs.leverage_scores(A), [1, 0.5, 0.5, 1, 0.5, 0.5, 1, 0])
    scores = rs.leverage_scores(A, sample_weight=[0, 1, 3, 2, 0, 1, 1, 0])
    np.testing.assert_allclose(scores, [0, 0.25, 0.75, 1, 0, 1, 1, 0])
    pairs = rs.cross_leverage(A, threshold=0.1)
    assert (pairs.rows.tolist(), pairs.cols.tolist()) == ([1, 4], [2, 5])


def test_zeros_score_zero_and_bad_input_is_refused():
    A = np.zeros((3, 500))
    assert not rs.leverage_scores(A).any()
    A[2, 400] = np.nan
    with pytest.raises(rs.InputError, match="row 2, column 400"):
        rs.leverage_scores(A)
    with pytest.raises(rs.InputError, match="rank="):
        rs.leverage_scores(sparse.eye_array(30_000, 40_000))
