import numpy as np
import pytest
from scipy import sparse
from support import dummy_table, heavy_table

import rowsift as rs
from rowsift.scores.leverage import _cross


def projection(A):
    return A @ np.linalg.pinv(A, rcond=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_pairs_equal_brute_force(seed, set_block_rows, monkeypatch):
    rng = np.random.default_rng(seed)
    n = rng.integers(30, 300)
    A = (dummy_table if seed % 2 else heavy_table)(n, 12, seed)[0]
    A = np.column_stack([A, A[:, 0] - A[:, 1]])
    weights = rng.integers(0, 4, n) if seed % 3 else np.ones(n)
    hat = np.triu(projection(A * np.sqrt(weights)[:, None]), 1)
    set_block_rows(int(rng.integers(5, n)))
    monkeypatch.setattr(_cross, "_TILE", 16)
    for threshold in (0.0013, 0.031, 0.13, 0.6):
        given = sparse.csr_array(A) if seed % 4 == 1 else A
        pairs = rs.cross_leverage(given, threshold=threshold, sample_weight=weights)
        rows, cols = np.nonzero(np.abs(hat) >= threshold)
        assert np.array_equal(pairs.rows, rows)
        assert np.array_equal(pairs.cols, cols)
        np.testing.assert_allclose(pairs.values, hat[rows, cols], atol=1e-10)
        assert (len(pairs), pairs.eps) == (len(rows), 0)


def test_a_value_equal_to_the_threshold_is_returned():
    for size in range(2, 12):
        assert (
            len(rs.cross_leverage(np.ones((size, 1)), threshold=1 / size)) == size * (size - 1) / 2
        )


@pytest.mark.parametrize("method", ["exact", "sketch"])
@pytest.mark.simulation
def test_planted_pairs_are_found_among_a_million_rows(method):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1_000_000, 8))
    planted = np.sort(rng.choice(len(A), (5, 2), replace=False), axis=1)
    for column, pair in enumerate(planted):
        A[pair, column] = 5000
    pairs = rs.cross_leverage(A, threshold=0.25, method=method, eps=0.2, rng=0)
    assert np.column_stack([pairs.rows, pairs.cols]).tolist() == sorted(planted.tolist())
    np.testing.assert_allclose(pairs.values, 0.49, atol=0.1 if method == "sketch" else 0.001)


@pytest.mark.parametrize("embedding", ["sparse", "srht"])
@pytest.mark.simulation
def test_sketched_pairs_keep_the_additive_guarantee(embedding):
    A = np.random.default_rng(0).standard_t(1.5, (2000, 10))
    hat = projection(A)
    slack = 0.5 * np.sqrt(np.outer(hat.diagonal(), hat.diagonal()))
    certain = np.nonzero(np.triu(np.abs(hat) - slack >= 0.003, 1))
    assert len(certain[0]) > 100
    for seed in range(20):
        pairs = rs.cross_leverage(
            A, threshold=0.003, method="sketch", eps=0.5, embedding=embedding, rng=seed
        )
        found = pairs.rows, pairs.cols
        assert pairs.eps == 0.5
        assert (np.abs(pairs.values - hat[found]) <= slack[found]).all()
        is_found = np.zeros(hat.shape, bool)
        is_found[found] = True
        assert is_found[certain].all()


@pytest.mark.parametrize("eps", [0.5, 0.7])
def test_a_sketch_misses_no_pair_and_adds_only_near_ones(eps):
    A = np.random.default_rng(1).standard_t(2, (3000, 4))
    Q = np.linalg.qr(A)[0]
    exact, leverage = rs.cross_leverage(A, threshold=0.01), np.sum(Q**2, axis=1)
    for seed in range(4):
        pairs = rs.cross_leverage(A, threshold=0.01, method="sketch", eps=eps, rng=seed)
        assert pairs.eps == eps
        assert np.isin(exact.rows * len(A) + exact.cols, pairs.rows * len(A) + pairs.cols).all()
        true = np.abs(np.sum(Q[pairs.rows] * Q[pairs.cols], axis=1))
        means = np.sqrt(leverage[pairs.rows] * leverage[pairs.cols])
        assert (true + 2 * eps / (1 - eps) * means >= 0.01).all()


def test_too_many_pairs_are_refused():
    assert len(rs.cross_leverage(np.ones((10, 1)), threshold=0.01, max_pairs=45)) == 45
    with pytest.raises(rs.InputError, match=r"More than 44 pairs .* Raise threshold"):
        rs.cross_leverage(np.ones((10, 1)), threshold=0.01, max_pairs=44)
    with pytest.raises(rs.InputError, match="More than 1,000,000 pairs"):
        rs.cross_leverage(np.ones((300_000, 1)), threshold=1e-9)


def test_degenerate_and_bad_input():
    assert repr(rs.cross_leverage(np.zeros((5, 2)), threshold=0.1)) == (
        "CrossLeverage(pairs=0, threshold=0.1, eps=0)"
    )
    assert not len(rs.cross_leverage(np.eye(3), threshold=0.1))
    for options in ({"threshold": 0}, {"max_pairs": 0}, {"method": "bilinear"}):
        with pytest.raises(rs.InputError, match=f"{next(iter(options))} is"):
            rs.cross_leverage(np.eye(3), **{"threshold": 0.1, **options})
