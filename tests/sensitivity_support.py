"""Sensitivities from other solvers, and the paper's data sets."""

import numpy as np
from scipy.optimize import linprog
from support import shared_file


def highs_sensitivity(A, query):
    """The ℓ1 sensitivity: 1 over the largest t with ``Aᵀy = t a`` and ``|y| <= 1``."""
    n, d = A.shape
    result = linprog(
        np.append(np.zeros(n), -1.0),
        A_eq=np.column_stack([A.T, -query]),
        b_eq=np.zeros(d),
        bounds=[(-1, 1)] * n + [(0, None)],
    )
    assert result.status == 0
    return -1 / result.fun


def conic_sensitivity(A, query, p):
    """The ℓp sensitivity from a conic solver; right to about seven digits."""
    import cvxpy as cp

    Q, R = np.linalg.qr(A)
    unit = np.linalg.solve(R.T, query)
    length = np.linalg.norm(unit)
    x = cp.Variable(A.shape[1])
    cp.Problem(cp.Minimize(cp.pnorm(Q @ x, p)), [unit / length @ x == 1]).solve(cp.CLARABEL)
    return abs(unit @ x.value) ** p / np.sum(np.abs(Q @ x.value) ** p)


def uci(name):
    file, options = {
        "wine": ("wine.data", {}),
        "fires": ("forestfires.csv", {"skiprows": 1, "usecols": [0, 1, *range(4, 13)]}),
        "slump": ("slump_test.data", {"skiprows": 1}),
    }[name]
    return np.loadtxt(shared_file(f"uci/{file}"), delimiter=",", **options)


def assert_holds(result, truth, slack=0.0):
    """Check that a bracket is ordered and holds the true values."""
    assert np.all(result.lower <= result.estimate)
    assert np.all(result.estimate <= result.upper)
    assert np.all(result.lower <= np.asarray(truth) * (1 + slack))
    assert np.all(result.upper >= np.asarray(truth) * (1 - slack))
