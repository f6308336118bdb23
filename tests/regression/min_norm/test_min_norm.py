import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dummy_table, heavy_table

import rowsift as rs

POWERS = [1.1, 1.5, 2, 3, 8, 30]


@pytest.mark.filterwarnings("ignore:pnorm")
@pytest.mark.parametrize("q", POWERS)
def test_matches_a_conic_solver(q):
    A, c = heavy_table(120, 5, 0)[0], np.arange(5.0)
    y = cp.Variable(120)
    expected = cp.Problem(cp.Minimize(cp.pnorm(y, q)), [A.T @ y == c]).solve(cp.CLARABEL)
    assert rs.min_norm(A, c, q=q).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("q", POWERS)
@pytest.mark.parametrize("n", [200, 30_000])
@pytest.mark.parametrize("kind", ["heavy", "dummies"])
def test_the_solution_is_feasible_and_holder_shows_it_optimal(q, n, kind):
    A = heavy_table(n, 6, 1)[0] if kind == "heavy" else dummy_table(n, 6, 1)[0]
    c = 1e5 * np.random.default_rng(0).standard_normal(A.shape[1])
    found = rs.min_norm(A, c, q=q)
    assert_allclose(A.T @ found.solution, c, rtol=1e-9)
    assert found.objective == pytest.approx(np.linalg.norm(found.solution, q), rel=1e-12)
    assert found.gap <= 1e-9
    # At the optimum |y|^(q-1) sign(y) is A x for an x that attains Hölder's bound.
    y = found.solution / np.abs(found.solution).max()
    trust = np.abs(y) ** max(2 - q, 0)  # A root magnifies the rounding errors of tiny entries.
    x = np.linalg.lstsq(A * trust[:, None], trust * np.sign(y) * np.abs(y) ** (q - 1))[0]
    assert c @ x / np.linalg.norm(A @ x, q / (q - 1)) == pytest.approx(found.objective, rel=1e-4)


def test_weights_stand_for_copies():
    A, counts = heavy_table(40, 3, 0)[0], np.random.default_rng(0).integers(0, 4, 40)
    origin = np.repeat(np.arange(40), counts)
    copies = rs.min_norm(A[origin], [1, 2, 3], q=3)
    found = rs.min_norm(A, [1, 2, 3], q=3, sample_weight=counts)
    assert found.objective == pytest.approx(copies.objective)
    assert_allclose(found.solution, np.bincount(origin, copies.solution, 40), atol=1e-6)


def test_dependent_columns_need_a_consistent_right_side():
    A = heavy_table(40, 2, 0)[0] @ [[1, 0, 1], [0, 1, 1]]
    assert_allclose(rs.min_norm(A, [1, 2, 3]).solution, np.linalg.pinv(A.T) @ [1, 2, 3], atol=1e-12)
    assert not rs.min_norm(A, [0, 0, 0], q=3).solution.any()
    with pytest.raises(rs.InputError, match="no solution"):
        rs.min_norm(A, [1, 2, 4])


@pytest.mark.parametrize(("c", "q"), [([1, 2], 1), ([1, 2], np.inf), ([1], 2), ([1, np.nan], 2)])
def test_bad_arguments(c, q):
    with pytest.raises(rs.InputError):
        rs.min_norm(np.eye(2), c, q=q)
