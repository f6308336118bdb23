import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, minimize
from sensitivity_support import assert_holds
from sklearn.datasets import load_svmlight_file
from support import dummy_table, heavy_table, highs_quantile, shared_file, with_ones

import rowsift as rs


def highs_mu(A, signs):
    """μ from its definition: the least wrong-side mass among classifiers with net margin 1."""
    n, d = A.shape
    signed = A * signs[:, None]
    wrong = linprog(
        np.append(np.zeros(d), np.ones(n)),
        A_ub=np.hstack([-signed, -np.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=np.append(signed.sum(axis=0), np.zeros(n))[None],
        b_eq=[1.0],
        bounds=[(None, None)] * d + [(0, None)] * n,
    ).fun
    return 2 + 1 / wrong


def labelled(n, noise, seed):
    X, rng = heavy_table(n, 4, seed)[0], np.random.default_rng(seed + 100)
    return X, np.where(X.sum(axis=1) + 1 > noise * rng.logistic(size=n), 1, -1)


def test_mu_of_heart_scale():
    X, y = load_svmlight_file(shared_file("libsvm/heart_scale"))
    assert rs.mu_complexity(X, y) == pytest.approx(15.5216723392, rel=1e-7)


@pytest.mark.parametrize("noise", [5, 1, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_mu_agrees_with_its_linear_program(noise, seed):
    X, y = labelled(300, noise, seed)
    assert rs.mu_complexity(X, y) == pytest.approx(highs_mu(with_ones(X), y), rel=1e-6)
    assert rs.mu_complexity(X, y, fit_intercept=False) == pytest.approx(highs_mu(X, y), rel=1e-6)


def test_mu_takes_weights_text_labels_and_aliased_columns():
    X, y = labelled(100, 1, 0)
    counts = np.arange(100) % 3
    truth = highs_mu(with_ones(X.repeat(counts, axis=0)), y.repeat(counts))
    wide = sparse.csr_array(np.hstack([X, X, np.ones((100, 1))]))
    found = rs.mu_complexity(wide, np.where(y > 0, "yes", "no"), sample_weight=counts)
    assert found == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_mu_is_infinite_under_separation(seed):
    assert rs.mu_complexity(*labelled(2000, 0, seed)) == np.inf
    X, y = labelled(2000, 3, seed)
    only_positives = (y > 0) & (np.arange(2000) < 10 ** (seed + 1))
    assert rs.mu_complexity(np.column_stack([X, only_positives]), y) == np.inf


def test_one_slight_mistake_makes_mu_large_but_finite():
    x = np.append(np.linspace(-1, 1, 1000), [1e-4, -1e-4])
    y = np.append(np.sign(x[:1000]), [-1, 1])
    assert rs.mu_complexity(x[:, None], y) == pytest.approx(np.abs(x).sum() / 2e-4, rel=1e-3)


def test_mu_is_2_without_any_signal():
    assert rs.mu_complexity([[1], [1], [2], [2]], [0, 1, 0, 1]) == 2
    assert rs.mu_complexity([[0], [0]], [0, 1], fit_intercept=False) == 2


@pytest.mark.parametrize(
    ("y", "message"), [([1, 1, 1], "one class"), ([0, 1, 2], "more than two"), (None, "pass y")]
)
def test_mu_needs_two_labels(y, message):
    with pytest.raises(rs.InputError, match=message):
        rs.mu_complexity(np.eye(3), y)


@pytest.mark.parametrize("table", [heavy_table, dummy_table])
def test_the_l1_cost_agrees_with_highs(table):
    X, y = table(400, 6, 0)
    weights = np.arange(400.0) % 4
    cost = rs.regression_cost(X, y, 1, sample_weight=weights)
    assert_holds(cost, 2 * highs_quantile(X, y, 0.5, weights), 1e-9)
    assert cost.upper <= cost.lower * (1 + 1e-6)


@pytest.mark.parametrize("p", [1.5, 2, 3])
def test_each_columns_cost_is_its_regression_on_the_others(p):
    A = heavy_table(100, 3, 0)[0]

    def least(column):
        others = np.delete(A, column, axis=1)
        return minimize(lambda b: np.sum(np.abs(A[:, column] - others @ b) ** p), [0, 0]).fun

    assert_holds(rs.leave_one_out_costs(A, p), [least(j) for j in range(3)], 1e-8)
    assert_holds(rs.regression_cost(A[:, 1:], A[:, 0], p, fit_intercept=False), least(0), 1e-8)


def test_an_exact_fit_costs_nothing():
    X = heavy_table(50, 3, 0)[0]
    assert rs.regression_cost(X, X @ [1, 2, 3] + 4, 1).upper == 0
    costs = rs.leave_one_out_costs(np.column_stack([X, 2 * X[:, 0], np.zeros(50)]), 1)
    assert (costs.upper == 0).tolist() == [True, False, False, True, True]


def test_an_exact_fit_on_timestamps_costs_nothing():
    elapsed = np.arange(50.0)
    assert rs.regression_cost(1.7e12 + elapsed[:, None], elapsed, 1).upper == 0


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_the_weights_scales_costs_and_leaves_mu(unit):
    (X, y), weights = heavy_table(80, 2, 0), np.full(80, unit)
    cost = rs.regression_cost(X, y, 1, sample_weight=weights)
    assert cost.estimate / unit == pytest.approx(rs.regression_cost(X, y, 1).estimate, rel=1e-5)
    mu = highs_mu(with_ones(X), np.sign(y))
    assert rs.mu_complexity(X, y > 0, sample_weight=weights) == pytest.approx(mu, rel=1e-5)
