"""Bands and tests, against the Brownian bridge that the quantile process tends to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rowsift as rs
from rowsift.linalg import whiten
from rowsift.regression import Problem
from rowsift.regression.many import DrawWeights
from rowsift.regression.process._linearised import linearised_draws
from rowsift.regression.process._simultaneous import JointDraws
from rowsift.rows import open_rows

LEVELS = np.arange(1, 10) / 10
BRIDGE = np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)
ERRORS = np.sqrt(BRIDGE.diagonal())


def bridges(rng, *shape):
    return np.linalg.cholesky(BRIDGE) @ rng.standard_normal((*shape[:-1], 9, shape[-1]))


def table(n, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, X[:, 0] + (1 + spread * X[:, 1]) * rng.standard_normal(n)


@pytest.mark.simulation
def test_bands_and_tests_have_their_level_in_the_limit():
    rng, errors, found = np.random.default_rng(0), np.tile(ERRORS[:, None], 3), []
    for _ in range(500):
        draws = JointDraws([(1, bridges(rng, 200, 3))], errors, errors * np.inf)
        estimate = bridges(rng, 3)
        missed = (np.abs(estimate) > draws.critical_values(0.9) * errors).any(axis=0)
        each, joint = draws.constancy(estimate, np.arange(3) > 0)
        found.append([missed.mean(), (each <= 0.1).mean(), joint <= 0.1])
    assert_allclose(np.mean(found, axis=0), 0.1, atol=0.035)


@pytest.mark.parametrize("vcov", ["bootstrap", "robust"])
def test_the_uniform_band_is_as_wide_as_the_bridge_asks(vcov):
    bands = rs.quantile_process(*table(1500, spread=3.0), quantiles=LEVELS).summary(vcov=vcov)
    largest = np.abs(bridges(np.random.default_rng(0), 20_000)).T / ERRORS
    widths = (bands.uniform_upper - bands.uniform_lower) / (2 * bands.std_error)
    # Exact refits of so few rows are rougher than their limit.
    assert 0.95 < widths.mean() / np.quantile(largest.max(axis=1), 0.95) < 1.15
    assert (bands.uniform_lower <= bands.lower).all()
    assert (bands.upper <= bands.uniform_upper).all()
    assert bands.p_constant[1] > 0.05
    assert max(bands.p_constant[2], bands.p_equal_slopes) < 0.01


@pytest.mark.parametrize("vcov", ["bootstrap", "robust"])
@pytest.mark.parametrize("n_ways", [1, 2])
def test_copies_within_a_cluster_add_nothing(vcov, n_ways):
    X, y = table(250)
    once = rs.quantile_process(X, y, quantiles=LEVELS[2::2]).summary(vcov=vcov)
    copied = rs.quantile_process(X.repeat(4, axis=0), y.repeat(4), quantiles=LEVELS[2::2])
    ways = [np.arange(1000) // 4, np.arange(1000) // 8][:n_ways]
    bands = copied.summary(vcov=vcov, cluster=ways)
    ratios = (bands.uniform_upper - bands.uniform_lower) / (once.uniform_upper - once.uniform_lower)
    assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_both_ways_to_linearise_agree():
    X, y = table(2000)
    firm = pd.Categorical(np.arange(2000) % 220)
    frame = pd.DataFrame({"x": X[:, 0], "firm": firm})
    process = rs.quantile_process(frame, y, quantiles=[0.3, 0.5])
    with open_rows(frame, y, intercept=True) as rows:
        basis, weights = whiten(rows, keep_levels=True), [DrawWeights.seeded(0, 20)]
        coefs = np.array([basis.from_original(fit._all_coef) for fit in process.fits])
        few, all_ = (
            linearised_draws(problem, process.quantiles, coefs, weights, problem.to_original[shown])
            for problem, shown in [(Problem(basis, 0), slice(2)), (Problem(basis, 0), slice(None))]
        )
    assert_allclose(few[0], all_[0][:, :, :2], atol=1e-9)


def test_the_tables_of_all_quantiles_share_their_passes():
    process, passes = rs.quantile_process(*table(12_000), quantiles=LEVELS), set()
    bands = process.summary(vcov="robust", progress=lambda number, *_: passes.add(number))
    assert len(passes) <= 9
    assert_allclose(bands.std_error[4], process.fits[4].summary(vcov="robust").std_error)


def test_what_is_undefined_is_nan_and_has_a_note():
    X, y = table(200)
    aliased = rs.quantile_process(X[:, [0, 1, 0]], y, quantiles=[0.3, 0.7]).summary()
    assert np.isnan(aliased.uniform_lower).any(axis=0).tolist() == [False, False, False, True]
    assert aliased.p_equal_slopes > 0
    assert "Aliased" in repr(aliased)
    exact = rs.quantile_process(X, X.sum(axis=1), quantiles=[0.3, 0.7]).summary()
    assert np.isnan(exact.p_equal_slopes)
    assert "exact" in repr(exact)
    single = rs.quantile_process(X, y, quantiles=0.5)
    assert np.isnan(single.summary().p_equal_slopes)
    assert "uniform band at this level needs a larger n_boot" in repr(single.summary(n_boot=5))


def test_columns_that_replace_the_intercept_are_no_slopes():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([rng.random(300), np.arange(300) % 2]), rng.standard_normal(300)

    def summary(X, **options):
        return rs.quantile_process(X, y, quantiles=[0.25, 0.75], **options).summary()

    constant = summary(np.column_stack([np.ones(300), X]), fit_intercept=False)
    assert constant.p_equal_slopes == pytest.approx(summary(X).p_equal_slopes, abs=0.02)
    cells = summary(np.column_stack([X, 1 - X[:, 1]]), fit_intercept=False)
    assert cells.p_equal_slopes == cells.p_constant[0] > 0.05
    assert "omits the dummies" in str(cells)
