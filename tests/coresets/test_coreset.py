import numpy as np
import pytest
from coreset_support import labelled_table, row_losses, table_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from support import dummy_table, heavy_table, with_ones

import rowsift as rs
from rowsift.losses import Custom, Huber, Tukey

SOUND_METHODS = ["lewis", "augmented", "multiscale", "pilot", "leverage"]
METHODS = [*SOUND_METHODS, "sensitivity", "uniform"]
CAUCHY = Custom(lambda r: np.log1p(r**2), (0, 2), name="cauchy")
THRESHOLDS = np.random.default_rng(0).uniform(0.3, 5, 12_000)
LOSSES = ["l1", "l2", "lp:0.5", "lp:3", "quantile:0.9", "huber:2", "huber:2,0.5", "tukey:4.7"]
LOSSES += ["logistic", "hinge", "relu:1.5", CAUCHY, Huber(THRESHOLDS), Tukey(THRESHOLDS)]


def excess(core, X, y, best):
    model = rs.fit(core.X, core.y, sample_weight=core.weights, loss=best.loss, rng=0)
    return row_losses(best.loss, X, y, model.coef, model.intercept).sum() / best.objective - 1


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_loss_is_kept_at_random_coefficients(loss):
    X, y = table_for(loss, 12_000, 3, 0)
    core = rs.coreset(X, y, loss=loss, size=800, rng=0)
    assert len(core) == 800
    assert (np.diff(core.indices) > 0).all()
    assert_array_equal(core.X, X[core.indices])
    assert_array_equal(core.y, y[core.indices])
    coef = np.random.default_rng(0).standard_normal((30, 4)) * np.logspace(-2, 3, 30)[:, None]
    values = row_losses(core.loss, X, y, coef[:, 1:], coef[:, :1])
    assert_allclose(values[:, core.indices] @ core.weights, values.sum(axis=1), rtol=0.12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [5, 37, 999])
def test_the_size_is_exact(method, size):
    X, y = heavy_table(1000, 3, 0)
    core = rs.coreset(X, y, loss="huber", size=size, method=method, rng=0)
    assert (core.size, core.method) == (size, method)
    assert (core.weights >= 1).all()


@pytest.mark.parametrize(
    ("loss", "method", "n_rows"),
    [
        ("l1", "lewis", 60),
        ("logistic", "pilot", 60),
        ("l2", "uniform", 60),
        ("l2", "lewis", 15_000),
    ],
)
@pytest.mark.simulation
def test_weights_are_unbiased(loss, method, n_rows):
    X, y = table_for(loss, n_rows, 2, 3)
    given = np.random.default_rng(0).uniform(0.5, 2, n_rows)
    # Groups of rows by size, since a bias would depend on the scores.
    group = np.argsort(np.argsort(np.linalg.norm(X, axis=1))) * 10 // n_rows
    options = {"loss": loss, "method": method, "sample_weight": given, "keep_rank": True}
    size = min(n_rows // 3, 100)
    cores = [rs.coreset(X, y, size=size, rng=seed, **options) for seed in range(150)]
    totals = np.array([np.bincount(group[c.indices], c.weights, 10) for c in cores])
    error = np.abs(totals.mean(axis=0) - np.bincount(group, given))
    assert (error <= 4 * totals.std(axis=0) / np.sqrt(len(cores)) + 1e-9).all()


def test_uniform_is_a_simple_random_sample():
    core = rs.coreset(*heavy_table(30_000, 2, 0), loss="l1", size=300, method="uniform", rng=0)
    assert_array_equal(core.weights, 100.0)


@pytest.mark.parametrize("size", [200, 201, 10**9])
def test_a_size_of_n_or_more_gives_every_row(size):
    X, y = heavy_table(200, 3, 0)
    core = rs.coreset(X, y, loss="l1", size=size)
    assert_array_equal(core.indices, np.arange(200))
    assert_array_equal(core.weights, 1.0)
    assert rs.distortion(core, X, y).worst == 0


@pytest.mark.parametrize("method", [*SOUND_METHODS, "uniform", "sensitivity"])
@pytest.mark.parametrize("size", [22, 30, 150])
def test_no_category_is_lost(method, size):
    X, y = dummy_table(3000, 20, 0)
    keep_rank = None if method in SOUND_METHODS else True
    for seed in range(2):
        core = rs.coreset(X, y, loss="l1", size=size, method=method, keep_rank=keep_rank, rng=seed)
        assert core.size == size
        assert np.linalg.matrix_rank(with_ones(core.X)) == 22
        if size > 22:
            assert core.weights[core.X[:, -1] == 1].tolist() == [1.0]


def test_a_baseline_warns_of_what_it_lost():
    with pytest.warns(UserWarning, match="where the table has 22"):
        rs.coreset(*dummy_table(3000, 20, 0), loss="l1", size=60, method="uniform", rng=0)
    X, labels = heavy_table(3000, 2, 0)[0], np.arange(3000) == 7
    with pytest.warns(UserWarning, match="one class"):
        rs.coreset(X, labels, loss="hinge", size=9, method="uniform", rng=0)


def test_augmentation_keeps_the_rank_that_sensitivity_loses():
    """The matrix of Theorem B.1 of Munteanu and Omlor."""
    gaussian = np.random.default_rng(0).standard_normal((600, 30))
    A = block_diag(gaussian, np.tile(np.eye(30), (20, 1)))
    options = {"loss": "l1", "size": 130, "keep_rank": False, "fit_intercept": False}
    for seed in range(3):
        plain = rs.coreset(A, method="sensitivity", rng=seed, **options)
        augmented = rs.coreset(A, method="augmented", rng=seed, **options)
        assert np.linalg.matrix_rank(plain.X) < 60 == np.linalg.matrix_rank(augmented.X)


@pytest.mark.parametrize("loss", ["logistic", "relu:1", "relu:2"])
def test_augmented_computes_mu_or_takes_it(loss):
    X, y = labelled_table(3000, 2, 0, offset=-1)
    options = {"loss": loss, "size": 300, "method": "augmented", "rng": 0}
    leverage = rs.leverage_scores(with_ones(X))
    tilt = {
        mu: np.polyfit(np.log(leverage[core.indices]), -np.log(core.weights), 1)[0]
        for mu in (1, None, np.inf)
        for core in [rs.coreset(X, y, mu=mu, **options)]
    }
    if loss != "relu:2":  # There the two scores that μ mixes are the same.
        assert tilt[1] > tilt[None] + 0.05
    assert abs(tilt[None] - tilt[np.inf]) < 0.15


@pytest.mark.parametrize("method", ["auto", "lewis", "augmented"])
def test_rare_positives_keep_their_base_rate(method):
    X, y = labelled_table(40_000, 3, 0, offset=-8)
    assert y.mean() < 0.005
    for seed in range(4):
        core = rs.coreset(X, y, loss="logistic", size=600, method=method, rng=seed)
        assert_allclose(np.average(core.y, weights=core.weights), y.mean(), rtol=0.08)


@pytest.mark.parametrize("size", [4, 5, 40])
def test_a_single_positive_is_kept(size):
    X, _ = heavy_table(20_000, 3, 0)
    assert rs.coreset(X, np.arange(20_000) == 77, loss="logistic", size=size, rng=0).y.sum() == 1


@pytest.mark.parametrize(("loss", "gain"), [("l1", 3), ("huber", 3), ("logistic", 10)])
@pytest.mark.simulation
def test_fits_beat_a_uniform_sample_in_any_order_of_rows(loss, gain):
    X, y = table_for(loss, 15_000, 6, 0)
    best, order = rs.fit(X, y, loss=loss, rng=0), np.argsort(y, kind="stable")

    def typical(X, y, method):
        cores = (rs.coreset(X, y, loss=loss, size=600, method=method, rng=s) for s in range(7))
        return np.median([excess(core, X, y, best) for core in cores])

    uniform = typical(X, y, "uniform")
    assert typical(X, y, "auto") < uniform / gain
    assert typical(X[order], y[order], "auto") < uniform / gain


@pytest.mark.parametrize("loss", ["l1", "huber:1", "tukey:4"])
def test_the_size_of_outliers_does_not_spoil_the_fit(loss):
    X, y = heavy_table(6000, 4, 0)

    def typical_error(outlier):
        spoiled = y + outlier * (np.arange(6000) % 100 == 0)
        cores = (rs.coreset(X, spoiled, loss=loss, size=500, rng=seed) for seed in range(5))
        fits = [rs.fit(c.X, c.y, sample_weight=c.weights, loss=loss, rng=0) for c in cores]
        best = rs.fit(X, spoiled, loss=loss, rng=0).predict(X)
        return np.median([np.mean((model.predict(X) - best) ** 2) for model in fits])

    assert typical_error(1e10) < 3 * typical_error(1e3)


def test_multiscale_reaches_the_pilots_scale_past_a_few_wild_rows():
    X, y = heavy_table(4000, 3, 0)
    X[:3] += 1e4 * np.eye(3)
    core = rs.coreset(X, y, loss="tukey:4", size=400, method="multiscale", rng=0)
    assert core.indices[:3].tolist() == [0, 1, 2]
    assert_allclose(core.weights.sum(), 4000, rtol=0.05)


@pytest.mark.parametrize(
    ("loss", "options", "method"),
    [
        ("lp:2.5", {}, "lewis"),
        ("lp:0.01", {}, "lewis"),
        ("lp:3", {}, "pilot"),
        ("lp:3", {"y": None}, "lewis"),
        ("tukey:4", {}, "pilot"),
        ("tukey:4", {"scales": (10, 100)}, "multiscale"),
        (Tukey(THRESHOLDS[:500]), {}, "multiscale"),
    ],
    ids=str,
)
def test_the_method_that_auto_picks(loss, options, method):
    X, y = heavy_table(500, 2, 0)
    assert rs.coreset(X, loss=loss, size=50, rng=0, **{"y": y, **options}).method == method


def test_multiscale_keeps_the_rows_that_matter_at_one_scale_only():
    """Forty rows make up the squares of a column, but little of its absolute values."""
    A = np.ones((40_000, 1))
    A[:40] = 40
    options = {"loss": "huber:1", "size": 100, "fit_intercept": False, "rng": 0}
    kept = [
        np.sum(rs.coreset(A, **options, **more).indices < 40)
        for more in ({}, {"method": "lewis"}, {"scales": (1e8, 1e9)})
    ]
    assert kept[0] > 30
    assert max(kept[1:]) < 10


def test_sample_weights_scale_and_delete():
    X, y = heavy_table(3000, 3, 0)
    given = np.random.default_rng(0).integers(0, 3, 3000)
    core = rs.coreset(X, y, loss="l1", size=200, sample_weight=given, rng=0)
    assert given[core.indices].all()
    assert_allclose(core.weights.sum(), given.sum(), rtol=0.05)
    X[given == 0] = 1e6
    tiny = rs.coreset(X, y, loss="l1", size=200, sample_weight=1e-6 * given, rng=0)
    assert_array_equal(tiny.indices, core.indices)
    assert_allclose(tiny.weights, 1e-6 * core.weights)
    every = rs.coreset(X, y, loss="l1", size=2900, sample_weight=given)
    assert_array_equal(every.weights, given[given > 0])


def test_a_few_huge_weights_do_not_shrink_the_sample():
    X, y = heavy_table(40_000, 2, 0)
    given = np.where(np.arange(40_000) < 10, 1e12, 1.0)
    core = rs.coreset(X, y, loss="l2", size=500, sample_weight=given, rng=0)
    assert core.size == 500
    assert_allclose(core.weights[10:].sum(), 40_000, rtol=0.15)


def test_units_offsets_and_aliased_columns_change_nothing():
    X, y = heavy_table(3000, 3, 0)
    X = np.round(X * 64) / 64
    expected = rs.coreset(X, y, loss="l1", size=200, rng=0)
    odd = np.column_stack([X * [1e-9, 1, 1e9] + [0, 1e9, 0], X[:, 1], np.ones(3000), 0 * y])
    assert_array_equal(rs.coreset(odd, y, loss="l1", size=200, rng=0).indices, expected.indices)


@pytest.mark.parametrize("loss", ["l1", "huber", "tukey:2"])
@pytest.mark.parametrize("case", ["zero rows", "zeros", "constant y", "exact fit", "no columns"])
def test_degenerate_tables(loss, case):
    X, y = heavy_table(500, 2, 0)
    odd = np.arange(500) % 2
    X, y, intercept = {
        "zero rows": (X * odd[:, None], y * odd, False),
        "zeros": (0 * X, 0 * y, False),
        "constant y": (X, 0 * y + 3, True),
        "exact fit": (X, X @ [1, 2] + 1, True),
        "no columns": (X[:, :0], y, True),
    }[case]
    core = rs.coreset(X, y, loss=loss, size=150, fit_intercept=intercept, rng=0)
    assert core.size == 150
    assert_allclose(core.weights.sum(), 500, rtol=0.3)
    assert rs.distortion(core, X, y).worst < 0.25


def test_tiny_tables():
    assert rs.coreset([[2.0]], [1.0], loss="l1", size=1).indices.tolist() == [0]
    assert rs.coreset(np.eye(3, 7), [1, 2, 3], loss="huber:1", eps=0.1).size == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 3}, "rank of 4"),
        ({"size": None}, "either size"),
        ({"eps": 0.1}, "not both"),
        ({"size": 10.5}, "whole number"),
        ({"size": None, "eps": 1}, "below 1"),
        ({"method": "best"}, "'lewis'"),
        ({"mu": 3}, "augmented"),
        ({"mu": 0.5, "method": "augmented"}, "at least 1"),
        ({"scales": (1, 2)}, "multiscale"),
        ({"alpha": 1}, "calibrate=True"),
        ({"loss": "logistic"}, "more than two classes"),
        ({"loss": "logistic", "method": "multiscale"}, "for regression"),
        ({"loss": "hinge", "y": None}, "needs a response"),
        ({"method": "pilot", "y": None}, "needs a response"),
        ({"calibrate": True, "y": None}, "needs a response"),
        ({"calibrate": True, "loss": CAUCHY}, "for coresets only"),
        ({"loss": Huber([1, 2])}, "lengths must match"),
        ({"y": np.zeros(99)}, "lengths must match"),
        ({"X": np.where(np.eye(100, 3, -7), np.nan, 1)}, "NaN in row 7, column 0"),
        ({"sample_weight": -np.ones(100)}, "negative"),
        ({"sample_weight": np.full(100, 1e-120)}, "nearer to 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    X, y = heavy_table(100, 3, 0)
    with pytest.raises(rs.InputError, match=message):
        rs.coreset(**{"X": X, "y": y, "loss": "l1", "size": 20, **options})
