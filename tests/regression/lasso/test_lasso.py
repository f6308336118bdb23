"""Lasso fits, against a convex solver and the conditions for an optimum."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, xlogy

import rowsift as rs

LOSSES = {
    "l2": lambda y, eta: cp.square(y - eta),
    "l1": lambda y, eta: cp.abs(y - eta),
    "quantile:0.8": lambda y, eta: cp.maximum(0.8 * (y - eta), -0.2 * (y - eta)),
    "lp:1.5": lambda y, eta: cp.power(cp.abs(y - eta), 1.5),
    "huber:1": lambda y, eta: cp.huber(y - eta, 1) / 2,
    "logistic": lambda y, eta: cp.logistic(cp.multiply(1 - 2 * y, eta)),
    "hinge": lambda y, eta: cp.pos(1 + cp.multiply(1 - 2 * y, eta)),
    "poisson": lambda y, eta: cp.exp(eta) - cp.multiply(y, eta) + xlogy(y, y) - y,
    "gamma": lambda y, eta: cp.multiply(y, cp.exp(-eta)) + eta - np.log(y) - 1,
    "tweedie:1.5": lambda y, eta: (
        2 * cp.multiply(y, cp.exp(-eta / 2)) + 2 * cp.exp(eta / 2) - 4 * np.sqrt(y)
    ),
    "binomial": lambda y, eta: (
        cp.logistic(eta) - cp.multiply(y, eta) + xlogy(y, y) + xlogy(1 - y, 1 - y)
    ),
}


def response(loss, eta, rng):
    if loss in ("logistic", "hinge"):
        return (rng.logistic(size=len(eta)) < eta).astype(float)
    if loss in ("poisson", "tweedie:1.5"):
        return rng.poisson(np.exp(eta)).astype(float)
    if loss == "binomial":
        return rng.binomial(4, expit(eta)) / 4
    return rng.gamma(2, np.exp(eta)) if loss == "gamma" else eta + rng.standard_t(3, len(eta))


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:Solution may be inaccurate")
@pytest.mark.parametrize("shape", [(60, 9), (20, 40)])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_convex_solver_does_no_better(loss, shape):
    rng = np.random.default_rng([list(LOSSES).index(loss), *shape])
    X = rng.standard_normal(shape)
    X[:, 1], X[:, 2], X[:, 5], X[:, 6] = 2 * X[:, 0], X[:, 3] + X[:, 4], 3, 0
    y = response(loss, X[:, 0] - X[:, 3] / 2, rng)
    weights, offset = rng.choice([0, 0.5, 1, 3], len(y)), rng.normal(0, 0.3, len(y))
    lasso, alpha = rng.uniform(0.3, 3), rng.choice([0, 0.7])
    model = rs.fit(X, y, loss=loss, lasso=lasso, alpha=alpha, sample_weight=weights, offset=offset)

    coef, intercept = cp.Variable(shape[1]), cp.Variable()
    objective = weights @ LOSSES[loss](y, X @ coef + intercept + offset)
    objective += lasso * cp.norm1(coef) + alpha / 2 * cp.sum_squares(coef)
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    theirs, support = objective.value, np.abs(coef.value) > 1e-7
    coef.value, intercept.value = model.coef, model.intercept
    assert model.converged
    assert model.objective == pytest.approx(objective.value, rel=1e-11)
    assert model.objective * (1 - model.gap - 1e-12) <= theirs
    assert not model.coef[~support].any()


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber:1"])
def test_a_tall_fit_meets_the_conditions_and_its_gap_is_true(loss):
    rng = np.random.default_rng(1)
    X = rng.standard_t(5, (20_000, 12)).clip(-6, 6)
    y = response(loss, X[:, 0] / 2 - X[:, 5] / 4 - 1, rng)
    model = rs.fit(X, y, loss=loss, lasso=150, tol=1e-12)
    signed = 2 * y - 1 if loss == "logistic" else y
    correlations = -model.loss.gradient(signed, model.predict(X)) @ X
    chosen = model.coef != 0
    assert 2 <= chosen.sum() < 12
    assert correlations[chosen] == pytest.approx(150 * np.sign(model.coef[chosen]), rel=1e-3)
    assert np.abs(correlations[~chosen]).max() < 150
    rough = rs.fit(X, y, loss=loss, lasso=150, tol=1e-3)
    assert rough.objective * (1 - rough.gap) <= model.objective
    other = rs.fit(sparse.csr_array(X), y, loss=loss, lasso=150)
    assert other.objective == pytest.approx(model.objective, rel=2e-9)


@pytest.mark.parametrize("n_firms", [6, 220])
@pytest.mark.parametrize("loss", ["l2", "l1", "gamma"])
def test_absorbed_effects_are_not_penalised(loss, n_firms):
    rng = np.random.default_rng(2)
    firm = np.repeat(np.arange(n_firms), 5)
    X = rng.standard_normal((len(firm), 3))
    y = response(loss, X[:, 0] + np.sin(firm), rng)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, firm=firm)
    lasso = len(y) / 8
    model = rs.fit(frame, formula="y ~ a + b + c | firm", loss=loss, lasso=lasso, alpha=1)
    coef, effects = cp.Variable(3), cp.Variable(n_firms)
    objective = cp.sum(LOSSES[loss](y, X @ coef + effects[firm]))
    objective += lasso * cp.norm1(coef) + cp.sum_squares(coef) / 2
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert model.objective == pytest.approx(optimum, rel=1e-7)
    assert model.converged


def test_a_wild_response_rounds_no_coefficient_to_zero():
    rng = np.random.default_rng(4)
    X = rng.standard_normal((400, 5))
    y = response("l1", X[:, 0] - X[:, 1] / 3, rng)
    mild, wild = (rs.fit(X, np.append(first, y[1:]), loss="l1", lasso=30) for first in (50, 1e14))
    assert wild.coef == pytest.approx(mild.coef, abs=1e-6)
    assert np.flatnonzero(wild.coef).tolist() == np.flatnonzero(mild.coef).tolist()


def test_an_estimated_threshold_is_that_of_the_fit():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((300, 6))
    y = response("huber", X[:, 0], rng)
    model = rs.fit(X, y, loss="huber", lasso=30)
    shifted = rs.fit(X, y + 9 * X[:, 1] ** 2, offset=9 * X[:, 1] ** 2, loss="huber", lasso=30)
    assert shifted.coef == pytest.approx(model.coef, abs=1e-5)
    scale = np.median(np.abs(y - model.predict(X))) / 0.6745
    assert model.loss.delta == pytest.approx(1.345 * scale, rel=1e-4)
    assert model.coef == pytest.approx(rs.fit(X, y, loss=model.loss, lasso=30).coef, abs=1e-6)


def test_a_loss_that_is_not_convex_is_refused():
    with pytest.raises(rs.InputError, match="convex"):
        rs.fit([[0], [1], [2]], [1, 2, 4], loss="tukey:2", lasso=1)
