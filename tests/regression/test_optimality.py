"""Objectives and gaps against independent solvers, on both the direct and the sampled path."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from support import dummy_table, heavy_table, highs_quantile, seeds, with_ones

import rowsift as rs
from rowsift.losses import Huber

SMOOTH = ["l2", "lp:1.05", "lp:1.5", "lp:3", "lp:8", "huber:0.01", "huber:2", "huber:1,1.5"]
CONVEX = ["l1", "quantile:0.8", *SMOOTH, "logistic", "hinge"]


def row_losses(loss, y, prediction):
    """The definitions, written out apart from the library."""
    name, _, listed = loss.partition(":")
    values = [float(word) for word in listed.split(",") if word]
    r, t = y - prediction, -(2 * y - 1) * prediction
    if name == "huber":
        delta, p = [*values, 1][:2]
        z = np.abs(r) / delta
        return delta**2 * np.where(z <= 1, p / 2 * z**2, z**p - 1 + p / 2)
    return {
        "l1": lambda: np.abs(r),
        "l2": lambda: r**2,
        "lp": lambda: np.abs(r) ** values[0],
        "quantile": lambda: np.maximum(values[0] * r, (values[0] - 1) * r),
        "tukey": lambda: np.minimum(r**2, values[0] ** 2),
        "logistic": lambda: np.logaddexp(0, t),
        "hinge": lambda: np.maximum(0, 1 + t),
    }[name]()


def objective_of(fit, loss, X, y, weights=1.0):
    total = np.sum(weights * row_losses(loss, y, X @ fit.coef + fit.intercept))
    return total + fit.alpha / 2 * fit.coef @ fit.coef


def problem(loss, n, seed):
    X, y = heavy_table(n, 4, seed)
    y = (y > 1).astype(float) if loss in ("logistic", "hinge") else y / (10 if "8" in loss else 1)
    return X, y, np.random.default_rng(seed).uniform(0.2, 3, n)


def conic_optimum(loss, X, y, weights, alpha):
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    r, t = y - X @ coef - intercept, -cp.multiply(2 * y - 1, X @ coef + intercept)
    inner = cp.Variable(len(y))
    rows = {
        "l1": lambda: cp.abs(r),
        "quantile:0.8": lambda: cp.maximum(0.8 * r, -0.2 * r),
        "l2": lambda: cp.square(r),
        "huber:0.01": lambda: cp.huber(r, 0.01) / 2,
        "huber:2": lambda: cp.huber(r, 2) / 2,
        # γ_p is the least cost of splitting r into a quadratic part and a tail.
        "huber:1,1.5": lambda: 0.75 * cp.square(inner) + cp.power(1 + cp.abs(r - inner), 1.5) - 1,
        "logistic": lambda: cp.logistic(t),
        "hinge": lambda: cp.pos(1 + t),
    }.get(loss, lambda: cp.power(cp.abs(r), float(loss[3:])))()
    program = cp.Problem(
        cp.Minimize(weights @ rows + alpha / 2 * cp.sum_squares(coef)), [cp.abs(inner) <= 1]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    total = weights @ row_losses(loss, y, X @ coef.value + intercept.value)
    return total + alpha / 2 * coef.value @ coef.value


@pytest.mark.parametrize("alpha", [0, 5.0])
@pytest.mark.parametrize("loss", CONVEX)
def test_small_problems_match_a_conic_solver(loss, alpha):
    X, y, weights = problem(loss, 150, 1)
    fit = rs.fit(X, y, loss=loss, alpha=alpha, sample_weight=weights)
    assert fit.objective == pytest.approx(objective_of(fit, loss, X, y, weights), rel=1e-12)
    assert fit.objective == pytest.approx(conic_optimum(loss, X, y, weights, alpha), rel=1e-8)
    assert 0 <= fit.gap <= 1e-9


@cache
def whole_table_optimum(loss, alpha):
    """The direct solver, checked above, on a table that `fit` would sample."""
    X, y, weights = problem(loss, 20_000, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rowsift.regression._problem.SAMPLING_PAYS", np.inf)
        fit = rs.fit(X, y, loss=loss, alpha=alpha, sample_weight=weights, tol=1e-11)
    assert fit.n_passes <= 3
    return objective_of(fit, loss, X, y, weights)


@pytest.mark.parametrize("alpha", [0, 300.0])
@pytest.mark.parametrize("loss", CONVEX)
def test_sampling_reaches_the_optimum_for_every_seed(loss, alpha):
    X, y, weights = problem(loss, 20_000, 2)
    for seed in range(4):
        fit = rs.fit(X, y, loss=loss, alpha=alpha, sample_weight=weights, rng=seed)
        assert fit.objective == pytest.approx(objective_of(fit, loss, X, y, weights), rel=1e-12)
        error = 1 - whole_table_optimum(loss, alpha) / fit.objective
        assert -1e-11 <= error <= fit.gap + 1e-13
        assert fit.gap <= 1e-9


@pytest.mark.filterwarnings("ignore::rowsift.ConvergenceWarning")
@pytest.mark.parametrize("loss", CONVEX)
def test_the_gap_is_never_below_the_true_error_when_stopped_early(loss):
    X, y, weights = problem(loss, 20_000, 2)
    stops = [{"max_passes": count} for count in range(1, 9)] + [{"tol": 1e-2}, {"tol": 1e-5}]
    for stop in stops:
        fit = rs.fit(X, y, loss=loss, sample_weight=weights, **stop)
        error = 1 - whole_table_optimum(loss, 0) / objective_of(fit, loss, X, y, weights)
        assert error <= fit.gap + 1e-13
        assert fit.converged == (fit.gap <= stop.get("tol", 1e-9))


@pytest.mark.parametrize("loss", ["l1", "lp:1.5", "huber", "tukey:1"])
def test_running_out_of_passes_warns(loss):
    X, y, _ = problem(loss, 20_000, 2)
    with pytest.warns(rs.ConvergenceWarning, match="max_passes"):
        assert not rs.fit(X, y, loss=loss, max_passes=2).converged


@pytest.mark.parametrize("seed", seeds(15, 40))
def test_quantiles_match_highs_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    n, q = rng.choice([20, 300, 6000]), rng.choice([0.001, 0.1, 0.5, 0.75, 0.999])
    X, y = heavy_table(n, rng.integers(1, 7), seed) if seed % 2 else dummy_table(n, 12, seed)
    weights = rng.integers(0, 5, n) if seed % 3 == 0 else None
    storage = sparse.csr_array if seed % 4 == 0 else np.asarray
    fit = rs.fit(storage(X), y, loss=f"quantile:{q}", sample_weight=weights, rng=seed)
    assert fit.objective == pytest.approx(highs_quantile(X, y, q, weights), rel=1e-9)


@pytest.mark.parametrize("loss", ["tukey:3", "huber:1,0.5"])
@pytest.mark.parametrize("n", [200, 20_000])
def test_nonconvex_losses_descend_from_l1_to_a_local_optimum(loss, n):
    X, y = heavy_table(n, 3, 0)
    fit = rs.fit(X, y, loss=loss)
    assert fit.local
    assert fit.gap == np.inf
    assert "local" in repr(fit)
    assert "local" in str(fit.summary())
    assert fit.objective == pytest.approx(objective_of(fit, loss, X, y))
    assert fit.objective <= objective_of(rs.fit(X, y, loss="l1"), loss, X, y)
    found = np.append(fit.intercept, fit.coef)
    nearby = minimize(
        lambda coef: row_losses(loss, y, with_ones(X) @ coef).sum(),
        found,
        method="Powell",
        bounds=np.column_stack([found - 1e-5, found + 1e-5]),
    )
    assert nearby.fun >= fit.objective * (1 - 1e-9)


@pytest.mark.parametrize("n", [101, 500, 30_000])
@pytest.mark.parametrize("seed", range(4))
def test_hubers_threshold_is_that_of_its_own_residuals(n, seed):
    X, y = heavy_table(n, 4, seed)
    y += np.random.default_rng(seed).exponential(3 * seed, n)
    fit = rs.fit(X, y, loss="huber")
    scale = np.median(np.abs(y - fit.predict(X))) / 0.67448975
    assert fit.loss.delta == pytest.approx(1.345 * scale, rel=2e-6)
    assert fit.objective == pytest.approx(rs.fit(X, y, loss=fit.loss).objective, rel=2e-9)
    assert fit.n_passes <= 25


@pytest.mark.parametrize("n", [200, 20_000])
def test_a_threshold_for_each_row(n):
    X, y = heavy_table(n, 3, 0)
    delta = np.random.default_rng(0).uniform(0.5, 3, n)
    # Dividing a row by its threshold makes that threshold 1.
    scaled = with_ones(X) / delta[:, None], y / delta
    expected = rs.fit(*scaled, loss="huber:1", sample_weight=delta**2, fit_intercept=False)
    assert rs.fit(X, y, loss=Huber(delta)).objective == pytest.approx(expected.objective, rel=2e-9)


def test_a_list_of_losses_gives_the_separate_fits_in_fewer_passes():
    X, y = heavy_table(20_000, 4, 0)
    losses = ["quantile:0.4", "quantile:0.5", "l2", "lp:1.5", "huber:1"]
    together, apart = rs.fit(X, y, loss=losses), [rs.fit(X, y, loss=loss) for loss in losses]
    assert [f.objective for f in together] == pytest.approx([f.objective for f in apart], rel=1e-9)
    assert sum(f.n_passes for f in together) < sum(f.n_passes for f in apart)
