"""Inputs and reference answers that many tests share."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

_SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def seeds(quick, total):
    """Return the first seeds for `make test`, and the others for `make simulations`."""
    slow = (pytest.param(seed, marks=pytest.mark.simulation) for seed in range(quick, total))
    return [*range(quick), *slow]


def shared_file(name):
    """Return a public data file that lies beside the checkout, or skip if none do."""
    if not _SHARED.is_dir():
        pytest.skip("the public data are not beside the checkout")
    path = _SHARED / name
    if not path.exists():
        pytest.fail(f"{name} is missing from the public data")
    return path


def nist(name):
    """Return the data (response first) and the certified coefficients of a NIST StRD file."""
    lines = shared_file(f"nist/{name}.dat").read_text().splitlines()
    words = [line.split() for line in lines[:60]]
    certified = [float(w[1]) for w in words if len(w) == 3 and w[0][0] == "B" and w[0][1].isdigit()]
    return np.loadtxt(lines[60:]), np.array(certified)


def heavy_table(n, d, seed):
    """Heavy-tailed rows with a linear response and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    return X, X @ rng.standard_normal(d) + 1 + rng.standard_t(2, n)


def dummy_table(n, levels, seed):
    """Two numeric columns and dummies for a skewed category whose last level has one row."""
    rng = np.random.default_rng(seed)
    share = 1 / np.arange(1, levels) ** 2
    category = rng.choice(levels - 1, n, p=share / share.sum())
    category[rng.choice(n, levels, replace=False)] = np.arange(levels)
    X = np.column_stack([rng.standard_normal((n, 2)), category[:, None] == np.arange(1, levels)])
    return X, np.round(X @ rng.normal(0, 3, X.shape[1]) + 5 * rng.standard_t(3, n))


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def qr_leverage(A):
    """Leverage of a matrix of full column rank, by Householder QR."""
    return (np.linalg.qr(np.asarray(A, dtype=float))[0] ** 2).sum(axis=1)


def highs_quantile(X, y, q, weights=None):
    """The optimal pinball loss with an intercept, from HiGHS on the dual program."""
    weights = np.ones(len(y)) if weights is None else weights
    A = sparse.csr_array(with_ones(X)).T
    bounds = np.column_stack([(q - 1) * weights, q * weights])
    result = linprog(
        -y, A_eq=A, b_eq=np.zeros(A.shape[0]), bounds=bounds, options={"presolve": False}
    )
    assert result.status == 0
    return -result.fun
