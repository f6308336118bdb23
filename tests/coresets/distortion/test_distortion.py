from dataclasses import replace

import numpy as np
import pytest
from coreset_support import relative_errors, table_for, worst_on_a_grid
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh
from support import dummy_table, heavy_table, seeds, with_ones

import rowsift as rs
from rowsift.coresets._candidates import Candidates
from rowsift.coresets._problem import Problem
from rowsift.losses import Custom, Huber
from rowsift.rows import open_rows

CAUCHY = Custom(lambda r: np.log1p(r**2), (0, 2), name="cauchy")


def error_at_witness(found, core, X, y):
    return relative_errors(core, X, y, found.coef, found.intercept)


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_is_exact(seed):
    X, y = heavy_table(3000, 5, seed)
    core = rs.coreset(X, y, loss="l2", size=200, rng=seed)
    A = np.column_stack([with_ones(X), y])
    ratios = eigvalsh(A[core.indices].T * core.weights @ A[core.indices], A.T @ A)
    found = rs.distortion(core, X, y)
    assert found.exact
    assert_allclose(found.worst, np.abs(ratios - 1).max(), rtol=1e-9)
    assert_allclose(error_at_witness(found, core, X, y), found.worst, rtol=1e-7)


@pytest.mark.parametrize(
    "loss",
    [
        *("l1", "lp:1.5", "lp:3", "quantile:0.9", "huber:1", "huber:300", "tukey:3"),
        *("logistic", "hinge", "relu:2", CAUCHY, Huber(np.linspace(0.1, 9, 1000))),
    ],
    ids=str,
)
def test_the_search_matches_brute_force_and_its_error_occurs(loss):
    X, y = table_for(loss, 1000, 1, 0)
    core = rs.coreset(X, y, loss=loss, size=60, rng=0)
    found = rs.distortion(core, X, y)
    assert not found.exact
    assert found.worst >= 0.98 * worst_on_a_grid(core, X, y)
    assert_allclose(error_at_witness(found, core, X, y), found.worst, rtol=1e-6)


@pytest.mark.parametrize("n_rows", [4000, 80_000])
def test_the_search_finds_a_known_maximum_that_random_directions_miss(n_rows):
    X, y = heavy_table(n_rows, 12, 0)
    core = rs.coreset(X, y, loss="l2", size=400, rng=0)
    exact = rs.distortion(core, X, y).worst
    found = rs.distortion(core, X, y, loss=Custom(np.square, (2, 2)))
    assert 0.97 * exact < found.worst < exact * (1 + 1e-9)
    coef = np.random.default_rng(0).standard_normal((50, 13))
    assert relative_errors(core, X, y, coef[:, 1:], coef[:, :1]).max() < 0.6 * exact


@pytest.mark.parametrize("loss", ["l1", "huber", "l2"])
def test_a_lost_category_is_a_total_error(loss):
    X, y = dummy_table(4000, 50, 0)
    core = rs.coreset(X, y, loss=loss, size=1500, rng=0)
    kept = core.X[:, -1] == 0
    damaged = replace(core, indices=core.indices[kept], weights=core.weights[kept])
    assert rs.distortion(damaged, X, y).worst > 0.99


@pytest.mark.parametrize("case", ["outliers", "outliers with leverage", "two lines"])
def test_a_bounded_loss_is_measured_near_its_lowest_minimum(case):
    rng = np.random.default_rng(0)
    X, position = 100 * rng.standard_normal((3000, 2)), np.arange(3000) % 10
    y = X @ [1, 2] + rng.standard_normal(3000)
    if case == "outliers":
        y[position == 0] = 1e9
    elif case == "outliers with leverage":
        X[position == 0, 0] += 3000
    else:
        X[position < 4] *= -2
    core = rs.coreset(X, y, loss="tukey:3", size=200, method="uniform", rng=0)
    steps = rng.standard_normal((400, 3)) * rng.uniform(0, 2, (400, 1))
    near = relative_errors(core, X, y, [1, 2] + steps[:, 1:] / 100, steps[:, :1]).max()
    assert rs.distortion(core, X, y).worst > 0.9 * near


def test_an_error_at_small_scales_only_is_found():
    A = np.ones((5000, 1))
    A[0] = 50
    options = {"loss": "huber:1", "size": 100, "fit_intercept": False, "method": "uniform"}
    core = rs.coreset(A, rng=0, **options)
    assert 0 not in core.indices
    assert_allclose(rs.distortion(core, A).worst, 2499 / 7499, rtol=1e-6)


@pytest.mark.parametrize("loss", ["l1", "l2", "lp:3", "huber", "quantile:0.8", "logistic"])
@pytest.mark.parametrize("seed", seeds(1, 2))
def test_eps_holds_against_brute_force(loss, seed):
    X, y = table_for(loss, 2500, 1, seed)
    core = rs.coreset(X, y, loss=loss, eps=0.1, rng=seed)
    assert core.size < 1500
    assert core.distortion.worst <= 0.1
    assert worst_on_a_grid(core, X, y) <= 0.1


def test_a_smaller_eps_takes_more_rows_and_in_the_end_all():
    X, y = heavy_table(4000, 3, 0)
    cores = [rs.coreset(X, y, loss="l2", eps=eps, rng=0) for eps in (0.3, 0.05, 1e-6)]
    assert cores[0].size < cores[1].size < cores[2].size == 4000
    assert (cores[2].distortion.worst, cores[2].distortion.exact) == (0, True)


def test_hubers_threshold_is_that_of_the_full_fit():
    X, y = heavy_table(2000, 2, 0)
    core = rs.coreset(X, y, loss="huber", eps=0.3, rng=0)
    assert_allclose(core.loss.delta, rs.fit(X, y, loss="huber").loss.delta, rtol=1e-5)


def test_another_table_is_refused():
    X, y = heavy_table(300, 2, 0)
    core = rs.coreset(X, y, loss="l1", size=50, rng=0)
    for message, call in {
        "whole table": lambda: rs.distortion(core, core.X, core.y),
        "same y": lambda: rs.distortion(core, X),
        "same sample_weight": lambda: rs.distortion(core, X, y, sample_weight=np.full(300, 2)),
        "ascending": lambda: rs.distortion(replace(core, indices=core.indices[::-1]), X, y),
        "result of rs.coreset": lambda: rs.distortion(X, core),
    }.items():
        with pytest.raises(rs.InputError, match=message):
            call()


@pytest.mark.parametrize(("loss", "scale"), [("l1", 1e200), ("l2", 1e-200), ("lp:8", 1e50)])
def test_a_response_whose_loss_leaves_the_range_is_refused_not_measured_as_zero(loss, scale):
    X, y = heavy_table(2000, 3, 0)
    core = rs.coreset(X, y, loss=loss, size=100, rng=0)
    with pytest.raises(rs.InputError, match="too extreme"):
        rs.distortion(core, X, scale * y)
    assert rs.distortion(core, X, 1e20 * y).worst == pytest.approx(rs.distortion(core, X, y).worst)


def test_a_reference_from_the_same_pass_is_independent_of_the_pool():
    X, y = heavy_table(60_000, 2, 0)
    with open_rows(X, y, intercept=True) as rows:
        problem = Problem.of(rows, rs.losses.Lp(1))
        candidates = Candidates(problem, 3000, np.random.default_rng(0), reference=3000)
        share = candidates.lewis_share(1)
        pool = candidates.pool(share, 3000, 0, by_lewis=True)
        sample = pool.take(np.arange(50))
        reference = candidates.around(sample, share, 3000)
        assert rows.counter.n_passes == 2
    assert np.isin(reference.index, pool.index).mean() < 0.25
    assert reference.weights[np.isin(reference.index, sample.index)].tolist() == [1] * 50
    assert reference.weights.sum() == pytest.approx(60_000, rel=0.1)
