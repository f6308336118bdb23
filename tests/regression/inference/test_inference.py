import copy
import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from support import dummy_table, heavy_table, shared_file, with_ones

import rowsift as rs


def assert_same_table(summary, peer, rtol):
    assert_allclose(summary.std_error, peer.bse, rtol=rtol)
    assert_allclose(summary.p_value, peer.pvalues, rtol=1e3 * rtol, atol=1e-12)
    assert_allclose(np.column_stack([summary.lower, summary.upper]), peer.conf_int(0.1), 10 * rtol)


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_matches_statsmodels(weighted):
    X, y = heavy_table(60, 3, 0)
    weights = np.random.default_rng(0).uniform(0.5, 2, 60) if weighted else np.ones(60)
    summary = rs.fit(X, y, loss="l2", sample_weight=weights).summary(level=0.9)
    assert_same_table(summary, sm.WLS(y, with_ones(X), weights).fit(), 1e-10)
    assert ("precisions" in str(summary)) == weighted


def test_logistic_matches_statsmodels():
    X, y = heavy_table(400, 3, 0)
    summary = rs.fit(X, y > 1, loss="logistic").summary(level=0.9)
    assert_same_table(summary, sm.Logit(y > 1, with_ones(X)).fit(disp=0), 1e-6)


def test_the_sandwich_of_a_quadratic_loss_is_hc2():
    X, y = heavy_table(80, 3, 0)
    summary = rs.fit(X, y, loss="huber:1e6").summary()
    assert_allclose(summary.std_error, sm.OLS(y, with_ones(X)).fit().HC2_se, rtol=1e-6)


@pytest.mark.parametrize("loss", ["l2", "quantile:0.3", "huber:1", "lp:1.5", "logistic"])
def test_whole_weights_count_as_repeated_rows(loss):
    X, y = heavy_table(300, 2, 0)
    y, counts = y > 1 if loss == "logistic" else y, np.random.default_rng(0).integers(0, 4, 300)
    repeated = rs.fit(X.repeat(counts, axis=0), y.repeat(counts), loss=loss).summary()
    summary = rs.fit(X, y, loss=loss, sample_weight=counts).summary()
    assert_allclose(summary.std_error, repeated.std_error, rtol=1e-4)


@pytest.mark.parametrize(
    "loss", ["l2", "l1", "quantile:0.8", "huber", "lp:1.2", "lp:1.5", "lp:3", "logistic"]
)
@pytest.mark.simulation
def test_intervals_cover(loss):
    rng, truth, hits = np.random.default_rng(0), np.array([0.5, 1.0, -1.0, 0.0, 0.3]), []
    for _ in range(500):
        X = rng.standard_normal((600, 4))
        mean, noise = with_ones(X) @ truth, rng.standard_normal(600)
        if loss == "logistic":
            y = rng.logistic(size=600) < mean
        else:  # The sandwich must also bear noise that differs between rows.
            spread = 1 if loss == "l2" else 0.5 + np.abs(X[:, 0])
            y = mean + spread * (noise - 0.8416212 * (loss == "quantile:0.8"))
        summary = rs.fit(X, y, loss=loss).summary()
        hits.append((summary.lower <= truth) & (truth <= summary.upper))
    assert 0.93 <= np.mean(hits) <= 0.97


def test_summary_refuses_other_data_and_takes_the_right_ones():
    X, y = heavy_table(100, 2, 0)
    fit = rs.fit(X, y, loss="l1")
    expected, detached = fit.summary(), copy.deepcopy(fit)
    with pytest.raises(rs.InputError, match=r"summary\(X, y\)"):
        detached.summary()
    assert_allclose(detached.summary(X, y).std_error, expected.std_error)
    with pytest.raises(rs.InputError, match="only beside X"):
        fit.summary(sample_weight=np.arange(100))
    y[0] += 1
    with pytest.raises(rs.InputError, match="changed"):
        fit.summary()


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_influence_matches_refitting_without_each_row(storage):
    X, y = heavy_table(30, 3, 0)
    weights = np.random.default_rng(0).uniform(0.5, 2, 30)
    found, A = rs.influence(storage(X), y, sample_weight=weights), with_ones(X)
    full = sm.WLS(y, A, weights).fit()
    for row in range(30):
        others = np.arange(30) != row
        without = sm.WLS(y[others], A[others], weights[others]).fit()
        change, noise = full.params - without.params, np.sqrt(without.scale)
        unit = full.normalized_cov_params
        error = np.sqrt(1 / weights[row] + A[row] @ without.normalized_cov_params @ A[row])
        expected = [
            (y[row] - A[row] @ without.params) / (noise * error),
            weights @ (A @ change) ** 2 / (4 * full.scale),
            A[row] @ change / (noise * np.sqrt(A[row] @ unit @ A[row])),
            *change / (noise * np.sqrt(unit.diagonal())),
        ]
        figures = found.studentized[row], found.cooks_distance[row], found.dffits[row]
        assert_allclose([*figures, *found.dfbetas[row]], expected, rtol=1e-7)


def test_influence_flags_a_lone_row_and_ignores_weight_zero():
    X, y = dummy_table(200, 6, 0)
    X, lone = np.column_stack([X, X[:, 0]]), X[:, -1] == 1
    weights = np.arange(200) != np.argmin(lone)
    found, deleted = rs.influence(X, y, sample_weight=weights), rs.influence(X[weights], y[weights])
    assert found.undefined.tolist() == lone.tolist()
    assert np.isnan(found.cooks_distance[lone]).all()
    assert np.isnan(found.dfbetas[:, -1]).all()
    assert_allclose(found.dffits[weights], deleted.dffits, atol=1e-10)
    assert found.dffits[~weights] == 0
    assert rs.influence(X, X[:, 1]).undefined.all()


def test_influence_matches_r():
    expected = json.loads(shared_file("reference/influence_lsdiag_R.json").read_text())
    data = sm.datasets.macrodata.load_pandas().data
    growth = 400 * np.diff(np.log(data[["realinv", "realgdp"]]), axis=0)
    found = rs.influence(np.column_stack([growth[:, 1], data["realint"][:-1]]), growth[:, 0])
    for ours, theirs in [
        (found.leverage, "hat"),
        (found.standardized, "std.res"),
        (found.studentized, "stud.res"),
        (found.cooks_distance, "cooks"),
        (found.dffits, "dfits"),
    ]:
        assert_allclose(ours, expected[theirs], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("feature", "response"),
    [(1, 1e3), (1, 999_999_999), (1, 1e13), (500, 999_999_999), (999_999_999, 1)],
)
def test_a_row_with_a_sentinel_has_the_figures_of_a_refit(feature, response):
    X, y = heavy_table(200, 3, 0)
    X, weights = np.column_stack([X, np.arange(200) == 0]), 1 + np.arange(200) % 3
    X[7, 1], y[7] = feature, response
    A, kept = with_ones(X), np.arange(200) != 7
    others = sm.WLS(y[kept], A[kept], weights[kept]).fit()
    whole = sm.WLS(y, A, weights).fit(method="qr")
    error = np.sqrt(others.scale / weights[7] + A[7] @ others.cov_params() @ A[7])
    errors = np.sqrt(others.scale * whole.normalized_cov_params.diagonal())
    found = rs.influence(X, y, sample_weight=weights)
    assert_allclose(found.studentized[7], (response - A[7] @ others.params) / error, rtol=1e-9)
    assert_allclose(found.dfbetas[7], (whole.params - others.params) / errors, rtol=1e-6)
    assert np.flatnonzero(found.undefined).tolist() == [0]


@pytest.mark.parametrize("loss", ["l1", "huber:1"])
def test_a_category_of_two_distant_rows_leaves_the_other_errors_alone(loss):
    X, y = heavy_table(2000, 1, 0)
    y[:2] = 50, -50
    found = rs.fit(np.column_stack([X, np.arange(2000) < 2]), y, loss=loss).summary()
    without = rs.fit(X[2:], y[2:], loss=loss).summary()
    # One more coefficient widens the window by a few rows.
    np.testing.assert_allclose(found.std_error[:2], without.std_error, rtol=0.1)
    assert 25 < found.std_error[2] < 150  # The two rows' own standard error is 50.
    assert "only rough for x1," in found


@pytest.mark.parametrize("seed", range(5))
def test_a_quantile_that_lies_on_ties_has_no_standard_errors(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((3000, 2))
    counts, claims = rng.poisson(2, 3000), (rng.random(3000) < 0.3) * rng.lognormal(size=3000)
    for y, loss in (counts, "l1"), (counts, "quantile:0.8"), (claims, "l1"), (claims, "huber"):
        summary = rs.fit(X, y, loss=loss).summary()
        assert np.isnan(summary.p_value).all()
        assert "no density" in summary


@pytest.mark.parametrize(("n", "spread_of_weights"), [(200, 0), (1000, 2)])
@pytest.mark.simulation
def test_intervals_of_a_tail_cover_with_few_rows_or_very_uneven_weights(n, spread_of_weights):
    rng, hits = np.random.default_rng(0), []
    for _ in range(500):
        X, weights = rng.standard_normal((n, 3)), rng.lognormal(0, spread_of_weights, n)
        y = 1 + X.sum(axis=1) + rng.standard_normal(n) - 1.2815516
        summary = rs.fit(X, y, loss="quantile:0.9", sample_weight=weights).summary()
        hits.append((summary.lower <= 1) & (summary.upper >= 1))
    assert 0.93 <= np.mean(hits) <= 0.97
