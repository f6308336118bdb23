import numpy as np
import pytest
from scipy import sparse
from support import dummy_table, heavy_table

import rowsift as rs
from rowsift.regression.min_norm import _sampled as _sampled_min_norm
from rowsift.scores.leverage._sketch_plan import Plan


def problem(kind):
    """A matrix, a right-hand side in its row space, and the solution by Householder QR."""
    rng = np.random.default_rng(0)
    A = (dummy_table if kind == "dummies" else heavy_table)(20_000, 12, 0)[0]
    Q = np.linalg.qr(A)[0]
    solution = Q @ rng.standard_normal(Q.shape[1])
    if kind == "deficient":
        A = np.column_stack([A[:, 0] + A[:, 1], A, np.zeros(len(A))])
    elif kind == "ill":
        A = Q * np.logspace(0, -9, 12) @ np.linalg.qr(rng.standard_normal((12, 12)))[0]
    return A, A.T @ solution, solution


@pytest.mark.parametrize("kind", ["heavy", "dummies", "deficient", "ill"])
@pytest.mark.parametrize("eps", [0.5, 0.1, 1e-4])
def test_the_solution_is_within_eps_and_the_gap_bounds_its_error(kind, eps):
    A, c, expected = problem(kind)
    for seed in range(10):
        found = rs.min_norm(A, c, method="sampled", eps=eps, rng=seed)
        error = np.linalg.norm(found.solution - expected)
        assert found.converged
        assert found.objective == pytest.approx(np.linalg.norm(found.solution))
        assert eps * 1e-3 < error <= eps * np.linalg.norm(expected)
        assert error <= found.gap * found.objective


def test_the_sample_alone_is_enough_for_a_loose_eps(monkeypatch):
    monkeypatch.setattr(_sampled_min_norm, "_MAX_STEPS", 1)
    A, c, _ = problem("heavy")
    assert rs.min_norm(A, c, method="sampled", eps=0.5).converged
    with pytest.warns(rs.ConvergenceWarning, match="Raise eps"):
        assert not rs.min_norm(A, c, method="sampled", eps=1e-3).converged


@pytest.mark.parametrize("sketched", [False, True])
def test_weights_and_sparse_input(sketched, monkeypatch):
    monkeypatch.setattr(Plan, "pays", lambda plan, rows: sketched)
    A, c, _ = problem("heavy")
    weights = np.random.default_rng(0).integers(0, 4, len(A))
    expected = weights * (A @ np.linalg.solve(A.T * weights @ A, c))
    found = rs.min_norm(sparse.csr_array(A), c, method="sampled", eps=1e-8, sample_weight=weights)
    np.testing.assert_allclose(found.solution, expected, atol=1e-8)


def test_small_degenerate_and_bad_input():
    found = rs.min_norm([[1], [1], [2]], [6], method="sampled")
    np.testing.assert_allclose(found.solution, [1, 1, 2])
    assert rs.min_norm(np.zeros((4, 2)), [0, 0], method="sampled").solution.tolist() == [0] * 4
    A, c, _ = problem("deficient")
    assert rs.min_norm(A, 0 * c, method="sampled").solution.shape == (len(A),)
    with pytest.raises(rs.InputError, match="no solution"):
        rs.min_norm(A, c + 1, method="sampled")
    with pytest.raises(rs.InputError, match="needs q=2"):
        rs.min_norm(A, c, method="sampled", q=3)
