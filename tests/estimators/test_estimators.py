"""`rowsift.sklearn`. The folder has another name so that it cannot shadow scikit-learn."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from coreset_support import labelled_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from support import heavy_table, highs_quantile, with_ones

import rowsift as rs
from rowsift.sklearn import (
    CoresetClassifier,
    CoresetRegressor,
    HuberRegressor,
    LogisticRegression,
    LpRegressor,
    QuantileRegressor,
    SeparationWarning,
)

X, Y = heavy_table(2_000, 3, seed=0)
LABELS = labelled_table(2_000, 3, seed=0, offset=-1)[1]
WEIGHTS = np.random.default_rng(0).integers(0, 4, 2_000)
ESTIMATORS = [
    QuantileRegressor(),
    HuberRegressor(),
    LpRegressor(),
    LogisticRegression(),
    CoresetRegressor(linear_model.Ridge()),
    CoresetClassifier(linear_model.RidgeClassifier()),
]
# These two are small enough to sample the checks' data.
SAMPLING = [
    CoresetRegressor(LpRegressor(), size=80),
    CoresetClassifier(LogisticRegression(alpha=1), size=25),
]


def expected_failures(estimator):
    if getattr(estimator, "size", None) != 25:
        return {}
    reason = "The repeated rows outnumber size, so they are sampled; the weighted ones are not."
    return {f"check_sample_weight_equivalence_on_{k}_data": reason for k in ("dense", "sparse")}


@pytest.mark.filterwarnings("ignore::rowsift.sklearn.SeparationWarning")
@parametrize_with_checks(ESTIMATORS + SAMPLING, expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_regressors_reach_independent_optima():
    model = QuantileRegressor(quantile=0.8).fit(X, Y, sample_weight=WEIGHTS)
    objective = WEIGHTS @ rs.losses.Quantile(0.8)(Y - model.predict(X))
    assert objective == pytest.approx(highs_quantile(X, Y, 0.8, WEIGHTS), rel=1e-9)
    ridge = linear_model.Ridge(alpha=50).fit(X, Y)
    assert_allclose(LpRegressor(p=2, alpha=100).fit(sparse.csc_array(X), Y).coef_, ridge.coef_)


def test_huber_has_the_scale_of_rlm():
    sm = pytest.importorskip("statsmodels.api")
    model, peer = HuberRegressor().fit(X, Y), sm.RLM(Y, with_ones(X)).fit(tol=1e-12)
    assert_allclose([model.intercept_, *model.coef_], peer.params, rtol=1e-4)
    assert model.delta_ == pytest.approx(1.345 * peer.scale, rel=1e-3)


@pytest.mark.parametrize("alpha", [0, 20])
def test_logistic_alpha_is_the_inverse_of_c(alpha):
    model = LogisticRegression(alpha=alpha).fit(X, LABELS, sample_weight=WEIGHTS)
    peer = linear_model.LogisticRegression(C=1 / max(alpha, 1e-12), tol=1e-12)
    peer.fit(X, LABELS, sample_weight=WEIGHTS)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    assert model.alpha_ == alpha


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6,) * 4, (1e6,) * 4, (1e-3, 1, 1e4, 1)])
def test_separation_warns_and_leaves_the_other_coefficients_alone(units):
    marked = (LABELS == 1) & (np.arange(len(X)) < 30)
    A = np.column_stack([X, marked]) * units
    with pytest.warns(SeparationWarning, match="Column 3 separates .* used alpha="):
        model = LogisticRegression().fit(A, LABELS)
    limit = LogisticRegression().fit(X[~marked], LABELS[~marked])
    assert_allclose((model.coef_ * units)[:, :3], limit.coef_, rtol=1e-3)
    assert model.predict_proba(A[marked])[:, 1].min() > 0.99
    assert model.alpha == 0 < model.alpha_
    assert_array_equal(LogisticRegression(alpha=model.alpha_).fit(A, LABELS).coef_, model.coef_)
    with pytest.raises(rs.SeparationError):
        LogisticRegression(on_separation="raise").fit(A, LABELS)


def test_a_model_lets_go_of_its_data_and_can_still_be_summarised():
    A = X.copy()
    model, alive = LpRegressor().fit(A, Y), weakref.ref(A)
    del A
    gc.collect()
    assert alive() is None
    wanted = rs.fit(X, Y, loss="lp:1.5").summary()
    assert_allclose(model.result_.summary(X, Y).std_error, wanted.std_error)


@pytest.mark.parametrize(
    ("last", "parameter", "y"),
    [
        (QuantileRegressor(), "alpha", Y),
        (HuberRegressor(), "alpha", Y),
        (LpRegressor(), "alpha", Y),
        (LogisticRegression(), "alpha", LABELS),
        (CoresetRegressor(QuantileRegressor(), size=200, random_state=0), "estimator__alpha", Y),
        (
            CoresetClassifier(LogisticRegression(), size=200, random_state=0),
            "estimator__alpha",
            LABELS,
        ),
    ],
)
def test_a_grid_search_over_a_pipeline_rejects_a_huge_penalty(last, parameter, y):
    pipeline = make_pipeline(StandardScaler(), last)
    name = f"{pipeline.steps[-1][0]}__{parameter}"
    search = GridSearchCV(pipeline, {name: [1e6, 0.0]}, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {name: 0.0}
    assert search.predict(X).shape == y.shape


def test_the_estimator_is_fitted_on_the_coreset_of_its_own_loss():
    inner = QuantileRegressor(quantile=0.9)
    model = CoresetRegressor(inner, size=150, random_state=3).fit(X, Y, sample_weight=WEIGHTS)
    core = rs.coreset(X, Y, loss="quantile:0.9", size=150, sample_weight=WEIGHTS, rng=3)
    assert_array_equal(model.indices_, core.indices)
    wanted = rs.fit(core.X, core.y, sample_weight=core.weights, loss="quantile:0.9")
    assert_allclose(model.predict(X), wanted.predict(X))
    assert not hasattr(inner, "coef_")


def test_frames_reach_the_estimator_with_their_categories():
    group = pd.Categorical(np.where(np.arange(len(X)) == 5, "rare", "usual"))
    frame = pd.DataFrame({"x": X[:, 0], "group": group})
    trees = HistGradientBoostingRegressor(max_iter=3, categorical_features="from_dtype")
    model = CoresetRegressor(trees, size=100, random_state=np.random.RandomState(0)).fit(frame, Y)
    assert 5 in model.indices_
    assert model.estimator_.is_categorical_.tolist() == [False, True]
    assert model.predict(frame).shape == Y.shape


def test_many_classes_keep_their_weights_and_the_rarest_is_kept_whole():
    y = np.array(["low", "middle", "high"])[np.digitize(Y, np.quantile(Y, [0.1, 0.8]))]
    y[:3] = "rare"
    inner = linear_model.LogisticRegression(max_iter=1000)
    model = CoresetClassifier(inner, size=400, random_state=0).fit(X, y)
    assert len(model.indices_) == 400
    assert model.indices_[:3].tolist() == [0, 1, 2]
    for label in model.classes_:
        kept = model.weights_[y[model.indices_] == label].sum()
        assert kept == pytest.approx((y == label).sum(), rel=0.05)
    assert model.score(X, y) > inner.fit(X, y).score(X, y) - 0.02
    assert OneVsRestClassifier(LogisticRegression(alpha=1)).fit(X, y).score(X, y) > 0.7


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (QuantileRegressor(quantile=1), "below 1"),
        (LpRegressor(p=0.5), "at least 1"),
        (HuberRegressor(delta=0), "above 0"),
        (LogisticRegression(on_separation="ignore"), "choose from"),
        (CoresetRegressor(KNeighborsRegressor()), "takes no sample_weight"),
        (CoresetRegressor(make_pipeline(StandardScaler(), LpRegressor())), "its last step"),
        (CoresetRegressor(LpRegressor(), loss="hinge"), "does not suit"),
        (CoresetClassifier(LogisticRegression(), size=0), "size is 0"),
    ],
)
def test_bad_parameters_are_refused_by_fit(estimator, message):
    with pytest.raises(rs.InputError, match=message):
        estimator.fit(X, LABELS)


def test_a_frame_names_the_summary_and_the_separating_column():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((200, 2)), columns=["a", "b"])
    y = frame["a"] + rng.standard_normal(200)
    summary = QuantileRegressor().fit(frame, y).result_.summary(frame[["b", "a"]], y)
    assert summary.names == ("(Intercept)", "a", "b")
    assert_allclose(summary.std_error, rs.fit(frame, y, loss="l1").summary().std_error)
    with pytest.warns(SeparationWarning, match="'rare'"):
        LogisticRegression().fit(frame.assign(rare=y > 3), y > 0)
