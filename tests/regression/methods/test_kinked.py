"""Inputs that strain the solver of piecewise linear losses, against HiGHS."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from support import highs_quantile, with_ones

import rowsift as rs
from rowsift.regression.methods._kinked import _screening, _whole, _working_set


def highs(A, y, low, high):
    bounds = np.column_stack([low, high])
    found = linprog(-y, A_eq=sparse.csr_array(A).T, b_eq=np.zeros(A.shape[1]), bounds=bounds)
    assert found.status == 0
    return -found.fun


@pytest.mark.parametrize("seed", range(12))
def test_hinge_on_classes_that_barely_overlap(seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.standard_normal((1500, 10)), rng.lognormal(0, 2, 1500)
    X[-1] = X[0]
    score = X @ rng.standard_normal(10) + 0.1 * rng.standard_normal(1500)
    y = np.where(score > np.quantile(score, 0.9), 1.0, -1.0)
    y[-1] = -y[0]
    fit = rs.fit(X, y, loss="hinge", sample_weight=weights)
    expected = highs(with_ones(X), y, np.minimum(y, 0) * weights, np.maximum(y, 0) * weights)
    assert fit.converged
    assert fit.objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_most_rows_are_zero(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((8100, 10)) * (rng.random((8100, 10)) < 0.03)
    y, weights = X.sum(axis=1) + rng.standard_normal(8100), 1.0 * (rng.random(8100) < 0.3)
    fit = rs.fit(X, y, loss="quantile:0.9", sample_weight=weights, fit_intercept=False)
    assert fit.converged
    assert fit.objective == pytest.approx(highs(X, y, -0.1 * weights, 0.9 * weights), rel=1e-9)


@pytest.mark.parametrize("level", [0.001, 0.3, 0.999])
@pytest.mark.parametrize("seed", range(3))
def test_ties_weights_rare_levels_and_aliased_columns(level, seed):
    rng = np.random.default_rng(seed)
    dummies = 1.0 * (rng.random((8100, 3)) < [0.5, 0.02, 0.001])
    X = np.column_stack([dummies, rng.integers(4, size=8100), 1 - dummies[:, 0]])
    y = np.maximum(np.round(X[:, 3] - X[:, 0] + rng.standard_t(2, 8100)), 0)
    weights = rng.lognormal(0, seed, 8100)
    fit = rs.fit(X, y, loss=f"quantile:{level}", sample_weight=weights)
    assert fit.converged
    assert fit.objective == pytest.approx(highs_quantile(X, y, level, weights), rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_at_an_extreme_quantile_under_a_weak_penalty(seed):
    rng = np.random.default_rng(seed)
    X, coef = 1.0 * (rng.random((9000, 2)) < [0.1, 0.03]), rng.normal(0, 5, 2)
    fit = rs.fit(X, X @ coef + 1 / 3, loss="quantile:0.999", alpha=1e-7)
    assert fit.converged
    assert fit.coef == pytest.approx(coef, rel=1e-9)


def test_many_levels_are_screened_to_the_optimum_of_all_rows(monkeypatch):
    rng = np.random.default_rng(0)
    firm, x = (210 * rng.random(60_000) ** 3).astype(int), rng.standard_normal(60_000)
    firm[:5] = 210 + np.arange(5)
    frame = pd.DataFrame({"x": x, "firm": firm, "y": x + firm % 7 + rng.standard_t(2, 60_000)})
    screened = rs.fit(frame, formula="y ~ x | firm", loss="quantile:0.8")
    monkeypatch.setattr(_screening, "screening_pays", lambda problem: False)
    whole = rs.fit(frame, formula="y ~ x | firm", loss="quantile:0.8")
    assert screened.n_passes > whole.n_passes
    assert screened.objective == pytest.approx(whole.objective, rel=1e-9)


def wide_case(kind, seed, n_rows=900, n_columns=84):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_columns)) / np.sqrt(rng.chisquare(3, (n_rows, 1)))
    if kind == "rare columns":
        X[:, :10] = np.arange(n_rows)[:, None] // 3 == np.arange(10)
    y = X[:, -5:].sum(axis=1) + rng.standard_t(2, n_rows)
    weights = rng.lognormal(0, 1.5 * (kind == "weights"), n_rows)
    return X, np.round(y) if kind == "rounded" else y, weights


@pytest.mark.parametrize("kind", ["plain", "rare columns", "weights", "rounded"])
@pytest.mark.parametrize(("level", "seed"), [(0.5, 0), (0.85, 1)])
def test_few_rows_a_column_are_narrowed_to_the_optimum(kind, level, seed, monkeypatch):
    X, y, weights = wide_case(kind, seed)
    heights, interior_point = [], _working_set.interior_point

    def counted(model, *arguments, **options):
        heights.append(model.block.n_rows)
        return interior_point(model, *arguments, **options)

    monkeypatch.setattr(_working_set, "interior_point", counted)
    fit = rs.fit(X, y, loss=f"quantile:{level}", sample_weight=weights)
    assert heights[0] < len(X) / 2
    assert fit.converged
    assert fit.objective == pytest.approx(highs_quantile(X, y, level, weights), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"alpha": 30.0}, {"lasso": 40.0}, {"loss": "hinge"}])
def test_two_descents_end_where_interior_point_on_all_rows_does(options, monkeypatch):
    X, y, _ = wide_case("plain", 2, n_rows=7500)
    options = {"loss": "l1"} | options
    y = y > 0 if options["loss"] == "hinge" else y
    fit = rs.fit(X, y, **options)
    monkeypatch.setattr(_whole, "resolution_for", lambda rows, rank: None)
    expected = rs.fit(X, y, **options)
    assert fit.converged
    assert fit.objective == pytest.approx(expected.objective, rel=1e-10)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-6)
