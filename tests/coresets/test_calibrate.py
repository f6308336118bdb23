import numpy as np
import pytest
from coreset_support import labelled_table, row_losses, table_for
from numpy.testing import assert_allclose
from support import dummy_table, heavy_table, highs_quantile, with_ones

import rowsift as rs
from rowsift.losses import Huber, Quantile

CONVEX = ["l1", "l2", "lp:1.5", "lp:3", "quantile:0.9", "huber:2", "huber", "logistic", "hinge"]


@pytest.mark.parametrize("loss", CONVEX)
@pytest.mark.parametrize("alpha", [0, 300])
def test_the_coreset_has_the_tables_optimum(loss, alpha):
    X, y = table_for(loss, 12_000, 4, 0)
    given = np.random.default_rng(0).uniform(0, 2, len(y))
    options = {"loss": loss, "alpha": alpha, "sample_weight": given, "rng": 0}
    full, core = rs.fit(X, y, **options), rs.coreset(X, y, size=400, calibrate=True, **options)
    small = rs.fit(core.X, core.y, sample_weight=core.weights, loss=core.loss, alpha=alpha)
    assert core.calibrated
    assert core.size == 400
    assert_allclose(small.coef, full.coef, atol=2e-4)
    assert_allclose(small.objective, full.objective, rtol=1e-6)
    assert_allclose(core.weights.sum(), given.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "loss", ["tukey:4", "huber:2,0.5", Huber(np.linspace(1, 5, 5000))], ids=str
)
def test_the_gradient_vanishes_at_the_tables_optimum(loss):
    X, y = heavy_table(5000, 3, 0)
    full = rs.fit(X, y, loss=loss, rng=0)
    core = rs.coreset(X, y, loss=loss, size=300, calibrate=True, rng=0)
    slopes = full.loss.derivative(y - full.predict(X))[core.indices]
    assert_allclose(core.weights * slopes @ with_ones(core.X) / len(y), 0, atol=1e-4)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_ties_and_rare_categories_against_highs(q, seed):
    X, y = dummy_table(12_000, 12, seed)
    X = np.round(X)
    full = rs.fit(X, y, loss=Quantile(q), rng=0)
    core = rs.coreset(X, y, loss=Quantile(q), size=500, calibrate=True, rng=seed)
    at_optimum = core.weights @ row_losses(core.loss, core.X, core.y, full.coef, full.intercept)
    assert_allclose(at_optimum, highs_quantile(core.X, core.y, q, core.weights), rtol=1e-6)


@pytest.mark.parametrize("loss", ["l1", "quantile:0.8", "huber:1"])
@pytest.mark.parametrize(("outlier", "offset"), [(1e7, 0), (1e12, 0), (0, 1e11)])
def test_outliers_and_offsets_do_not_blur_the_optimum(loss, outlier, offset):
    X, y = heavy_table(3000, 3, 0)
    y = y + offset + outlier * (np.arange(3000) % 100 == 0)
    core = rs.coreset(X, y, loss=loss, size=200, calibrate=True, rng=0)
    small = rs.fit(core.X, core.y, sample_weight=core.weights, loss=loss, rng=0)
    assert core.calibrated
    assert_allclose(small.coef, rs.fit(X, y, loss=loss, rng=0).coef, atol=2e-4)


def test_slopes_whose_squares_overflow():
    X, y = heavy_table(2000, 2, 0)
    core = rs.coreset(X, 1e14 * y, loss="lp:12", size=200, calibrate=True, rng=0)
    full = rs.fit(X, y, loss="lp:12", rng=0)
    assert core.calibrated
    assert_allclose(core.weights @ full.loss(y - full.predict(X))[core.indices], full.objective)


def test_the_base_rate_becomes_exact():
    X, y = labelled_table(12_000, 3, 0, offset=-6)
    core = rs.coreset(X, y, loss="logistic", size=300, calibrate=True, rng=0)
    assert_allclose(np.average(core.y, weights=core.weights), y.mean(), rtol=1e-6)


@pytest.mark.simulation
def test_the_distortion_hardly_grows():
    X, y = dummy_table(4000, 6, 0)

    def typical(calibrate):
        cores = (
            rs.coreset(X, y, loss="l1", size=400, calibrate=calibrate, rng=s) for s in range(7)
        )
        return np.median([rs.distortion(core, X, y).worst for core in cores])

    assert typical(True) < 1.25 * typical(False)


def test_eps_measures_the_calibrated_weights():
    X, y = heavy_table(4000, 3, 0)
    core = rs.coreset(X, y, loss="l2", eps=0.2, calibrate=True, rng=0)
    assert core.calibrated
    assert_allclose(core.distortion.worst, rs.distortion(core, X, y).worst)


def test_an_exact_fit_needs_no_tilt():
    X, _ = heavy_table(1000, 3, 0)
    assert rs.coreset(X, X @ [1, 2, 3], loss="l1", size=50, calibrate=True, rng=0).calibrated


def test_too_small_a_sample_says_so():
    X, y = heavy_table(1000, 8, 0)
    with pytest.warns(rs.ConvergenceWarning, match="Raise size"):
        core = rs.coreset(X, y, loss="l2", size=9, calibrate=True, rng=0)
    assert not core.calibrated


def test_separable_classes_need_a_penalty():
    X, _ = heavy_table(2000, 2, 0)
    options = {"loss": "logistic", "size": 200, "calibrate": True, "rng": 0}
    with pytest.raises(rs.SeparationError, match="alpha"):
        rs.coreset(X, X[:, 0] > 0, **options)
    assert rs.coreset(X, X[:, 0] > 0, alpha=1, **options).calibrated
