"""Fits of losses that the user writes."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import heavy_table, with_ones

import rowsift as rs
from rowsift.losses import Custom, Huber

SIZES = [300, 20_000]


def huber(threshold):
    return Custom(Huber(1), (1, 2), derivative=Huber(1).derivative, threshold=threshold)


COPIES = {
    "huber:0.05": huber(0.05),
    "lp:1.5": Custom(
        lambda r: abs(r) ** 1.5, (1.5, 1.5), derivative=lambda r: 1.5 * np.sign(r) * abs(r) ** 0.5
    ),
    "lp:4": Custom(lambda r: r**4, (4, 4), derivative=lambda r: 4 * r**3),
    "quantile:0.7": Custom(
        lambda r: r * (0.7 - (r < 0)), (1, 1), derivative=lambda r: 0.7 - (r < 0)
    ),
}


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", COPIES)
def test_a_copy_of_a_built_in_loss_has_its_optimum(name, n):
    X, y = heavy_table(n, 3, 0)
    fit, expected = rs.fit(X, y, loss=COPIES[name]), rs.fit(X, y, loss=name, tol=1e-11)
    assert -1e-11 <= 1 - expected.objective / fit.objective <= fit.gap + 1e-13 <= 1.1e-9


@pytest.mark.filterwarnings("ignore::rowsift.ConvergenceWarning")
@pytest.mark.parametrize("stop", [{"max_passes": 1}, {"max_passes": 5}, {"tol": 1e-3}, {}])
def test_the_gap_holds_with_a_threshold_for_each_row(stop):
    X, y = heavy_table(20_000, 3, 1)
    thresholds = np.random.default_rng(0).uniform(0.5, 3, len(y))
    fit = rs.fit(X, y, loss=huber(thresholds), alpha=5, **stop)
    optimum = rs.fit(X, y, loss=Huber(thresholds), alpha=5, tol=1e-12).objective
    assert 1 - optimum / fit.objective <= fit.gap + 1e-12


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(
    ("function", "derivative", "growth"),
    [
        (lambda r: np.sqrt(1 + r**2) - 1, lambda r: r / np.sqrt(1 + r**2), (1, 2)),
        (lambda r: (0.9 - 0.8 * (r < 0)) * r**2, lambda r: (1.8 - 1.6 * (r < 0)) * r, (2, 2)),
    ],
)
def test_losses_that_are_not_built_in(function, derivative, growth, n):
    X, y = heavy_table(n, 3, 2)
    fit, A = rs.fit(X, y, loss=Custom(function, growth, derivative=derivative)), with_ones(X)
    expected = minimize(
        lambda coef: (function(y - A @ coef).sum(), -derivative(y - A @ coef) @ A),
        np.zeros(4),
        jac=True,
    )
    assert fit.objective == pytest.approx(expected.fun, rel=1e-9)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (Custom(np.square, (2, 2)), "give its derivative"),
        (Custom(np.square, (2, 2), derivative=lambda r: r), "not its slope"),
        (Custom(lambda r: abs(r) + np.tanh(r) ** 2, (1, 1), derivative=np.sign), "not convex"),
    ],
)
def test_refusals(loss, message):
    with pytest.raises(rs.InputError, match=message):
        rs.fit([[1], [2], [3]], [1, 2, 4], loss=loss)
