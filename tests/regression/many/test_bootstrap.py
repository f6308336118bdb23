"""Each draw, against a separate fit with that draw's weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import dummy_table, heavy_table

import rowsift as rs
from rowsift.linalg import whiten
from rowsift.losses import as_loss, with_response_for
from rowsift.regression._problem import Problem
from rowsift.regression.many import DrawWeights, _bootstrap, bootstrap
from rowsift.regression.methods import solve
from rowsift.rows import DenseBlock, open_rows


def table(loss, n, kind="heavy"):
    X, y = heavy_table(n, 4, n) if kind == "heavy" else dummy_table(n, 6, n)
    rng = np.random.default_rng(0)
    if kind == "ties":
        X, y = X[:, 2:], rng.poisson(2 + X[:, 2]).astype(float)
    if loss in ("hinge", "logistic"):
        y = (rng.logistic(size=n) < X[:, 0] - 1).astype(float)
    if loss == "poisson":
        X = np.tanh(X)
        y = rng.poisson(np.exp(X[:, 0])).astype(float)
    return X, y


def assert_draws_are_exact(X, y, name, n_draws=10, clusters=None, alpha=0.0, **options):
    loss, groups = as_loss(name), None if clusters is None else {"cluster": clusters}
    names = tuple(groups or ())
    with open_rows(X, y, intercept=True, groups=groups, **options) as rows:
        whole = rows.whole()
        problem = Problem(whiten(with_response_for(loss, rows)[0]), 0, alpha=alpha)
        coef = solve(problem, loss).coef
        draws = bootstrap(problem, loss, coef, n_draws=n_draws, seed=5, cluster=names)
    assert draws.converged.all()
    labels = 2 * y - 1 if loss.of_margin else y
    weights = DrawWeights.seeded(5, n_draws, names).of(whole)
    for draw in (0, n_draws - 1):
        own = {**options, "sample_weight": weights[draw]}
        expected = rs.fit(X, y, loss=loss, alpha=alpha, **own)
        found = problem.to_original @ draws.coefs[draw]
        eta = found[0] + X @ found[1:] + options.get("offset", 0.0)
        objective = weights[draw] @ loss.value(labels, eta) + alpha / 2 * found[1:] @ found[1:]
        assert objective == pytest.approx(expected.objective, rel=2e-9)


@pytest.mark.parametrize("n", [60, 1500, 20_000])
@pytest.mark.parametrize(
    "loss",
    ["l1", "quantile:0.9", "hinge", "l2", "huber:1", "lp:1.5", "lp:1.2", "logistic", "poisson"],
)
def test_every_convex_loss(loss, n):
    assert_draws_are_exact(*table(loss, n), loss)


@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize("kind", ["dummies", "ties"])
@pytest.mark.parametrize("loss", ["quantile:0.3", "l2", "huber:1"])
def test_ties_and_a_level_with_one_row(loss, kind, n):
    assert_draws_are_exact(*table(loss, n, kind), loss)


@pytest.mark.parametrize("n", [400, 20_000])
@pytest.mark.parametrize("loss", ["l1", "hinge", "logistic"])
@pytest.mark.parametrize("alpha", [0.0, 20.0])
def test_clusters_weights_an_offset_and_a_penalty(loss, n, alpha):
    rng = np.random.default_rng(1)
    (X, y), clusters = table(loss, n), rng.integers(12, size=n)
    offset = rng.standard_normal(12)[clusters]
    weights = rng.lognormal(size=n) * (rng.random(n) < 0.9)
    options = {"alpha": alpha, "offset": offset, "sample_weight": weights}
    assert_draws_are_exact(X, y, loss, clusters=clusters, **options)


@pytest.mark.parametrize("kind", ["heavy", "dummies", "ties"])
@pytest.mark.parametrize("loss", ["l1", "quantile:0.05", "l2"])
def test_small_tables_need_no_fit_of_their_own(loss, kind, monkeypatch):
    monkeypatch.setattr(_bootstrap, "_refit", None)
    monkeypatch.setattr(_bootstrap, "partial", None)
    assert_draws_are_exact(*table(loss, 500, kind), loss, n_draws=200)


def test_a_loss_that_is_not_convex_stays_in_its_basin():
    rng = np.random.default_rng(0)
    X, loss = rng.standard_normal((600, 1)), as_loss("tukey:3")
    y = rng.standard_normal(600) + 20 * (np.arange(600) < 200)
    with open_rows(X, y, intercept=True) as rows:
        problem = Problem(whiten(rows), 0)
        draws = bootstrap(problem, loss, np.array([20.0, 0.0]), n_draws=30, seed=0)
    assert draws.converged.all()
    assert_allclose(draws.coefs[:, 0], 20, atol=0.5)


@pytest.mark.parametrize("count", [0.5, 1, 2, 7, 500])
def test_a_count_is_drawn_like_that_many_rows(count):
    block = DenseBlock(np.ones((400, 1))).replace(weights=np.full(400, float(count)))
    weights = DrawWeights.seeded(0, 100, frequencies=True).of(block)
    assert weights.min() > 0
    assert weights.mean() == pytest.approx(count, rel=0.02)
    assert weights.var() == pytest.approx(count, rel=0.05)


def test_weights_belong_to_rows_and_to_cells_of_clusters():
    first, second = np.divmod(np.arange(60) % 6, 2)
    block = DenseBlock(np.ones((60, 1))).replace(vectors={"a": first, "b": second})
    for names, n_units in [((), 60), (("a",), 3), (("a", "b"), 6)]:
        weights = DrawWeights.seeded(0, 3, names)
        assert np.unique(weights.of(block), axis=1).shape == (3, n_units)
        assert_array_equal(weights.times(block, np.ones(60)), weights.of(block).T)
        assert_array_equal(weights.of(block.take(np.arange(40, 50))), weights.of(block)[:, 40:50])
