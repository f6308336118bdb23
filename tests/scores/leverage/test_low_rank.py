import numpy as np
import pytest
from scipy import sparse

import rowsift as rs
from rowsift.rows import open_rows
from rowsift.scores.leverage import _low_rank

METHODS = [("exact", "frobenius"), ("sketch", "frobenius"), ("sketch", "spectral")]


def with_spectrum(n, d, values):
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.standard_t(3, (n, len(values))))[0]
    return left * values @ np.linalg.qr(rng.standard_normal((d, len(values))))[0].T, left


def svd_scores(A, rank):
    return (np.linalg.svd(A, full_matrices=False)[0][:, :rank] ** 2).sum(axis=1)


@pytest.fixture(params=["direct", "lanczos"])
def either_exact_solver(request, monkeypatch):
    if request.param == "lanczos":
        monkeypatch.setattr(_low_rank, "_DIRECT", 0)


@pytest.mark.parametrize("shape", [(200, 200), (100, 900), (900, 100)])
@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_sketched_scores_are_close_to_the_svds_after_a_gap(shape, norm):
    A, left = with_spectrum(*shape, np.r_[np.linspace(10, 5, 5), np.ones(95)])
    expected = (left[:, :5] ** 2).sum(axis=1)
    for seed in range(20):
        scores = rs.leverage_scores(A, rank=5, method="sketch", norm=norm, rng=seed)
        np.testing.assert_allclose(scores, expected, rtol=0.01)
        assert scores.sum() == pytest.approx(5)


@pytest.mark.parametrize(("norm", "order"), [("frobenius", "fro"), ("spectral", 2)])
@pytest.mark.parametrize(("rank", "eps"), [(1, 0.5), (8, 0.5), (8, 0.1)])
def test_without_a_gap_the_approximation_is_nearly_the_best(norm, order, rank, eps):
    values = np.r_[np.full(rank, 1 + 2 * eps), np.linspace(1, 0.7, 150 - rank)]
    A, _ = with_spectrum(150, 150, values)
    best = values[rank] if order == 2 else np.linalg.norm(values[rank:])
    plan = _low_rank.iteration_plan(A.shape, rank, eps, norm)
    for seed in range(10):
        with open_rows(A) as rows:
            _, metric = _low_rank.low_rank_metric(rows, rank, *plan, np.random.default_rng(seed))
        U = A @ metric.factor
        np.testing.assert_allclose(U.T @ U, np.eye(rank), atol=1e-10)
        assert np.linalg.norm(A - U @ (U.T @ A), order) <= (1 + eps) * best


@pytest.mark.usefixtures("either_exact_solver")
@pytest.mark.parametrize("shape", [(90, 90), (60, 300), (300, 60)])
@pytest.mark.parametrize(
    "values",
    [np.linspace(2, 1, 60), np.logspace(0, -12, 9), np.r_[3, 2, 2, 2, 2, 2, np.ones(50)]],
    ids=["flat", "steep", "repeated"],
)
def test_exact_scores_are_the_svds(shape, values):
    A, left = with_spectrum(*shape, values)
    np.testing.assert_allclose(rs.leverage_scores(A, rank=6), (left[:, :6] ** 2).sum(1), rtol=1e-6)


@pytest.mark.usefixtures("either_exact_solver")
@pytest.mark.parametrize(("method", "norm"), METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_rank_above_the_matrixs_own_gives_its_ordinary_scores(method, norm, scale):
    A, left = with_spectrum(120, 80, [1, 1e-3, 1e-7])
    options = {"rank": 6, "method": method, "norm": norm, "rng": 0}
    np.testing.assert_allclose(rs.leverage_scores(A * scale, **options), (left**2).sum(1), 1e-6)
    assert not rs.leverage_scores(A * 0, **options).any()


@pytest.mark.usefixtures("either_exact_solver")
@pytest.mark.parametrize(("method", "norm"), METHODS)
def test_weights_scale_rows(method, norm, set_block_rows):
    A, _ = with_spectrum(90, 120, np.r_[50, 40, 30, np.ones(50)])
    weights = np.random.default_rng(0).integers(0, 3, 90)
    set_block_rows(32)
    scores = rs.leverage_scores(A, rank=3, method=method, norm=norm, sample_weight=weights, rng=0)
    np.testing.assert_allclose(scores, svd_scores(A * np.sqrt(weights)[:, None], 3), 1e-4, 1e-20)


@pytest.mark.parametrize(("method", "norm"), METHODS)
def test_a_sparse_matrix_too_large_for_any_square_array(method, norm):
    core = np.random.default_rng(0).standard_normal((40, 30)) * np.r_[[100] * 3, [1] * 27]
    noise = sparse.random_array((30_000, 40_000), density=3e-5, rng=0)
    A = sparse.block_diag([noise, core], format="csr")
    scores = rs.leverage_scores(A, rank=3, method=method, norm=norm, rng=0)
    np.testing.assert_allclose(scores, np.r_[np.zeros(30_000), svd_scores(core, 3)], atol=1e-6)
