"""The generalized linear estimators, the pinball scorer, and what validation must not lose."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rowsift as rs
from rowsift import sklearn as ours

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 3))
MEAN = np.exp(X @ [0.5, -0.3, 0.0])
WEIGHTS = RNG.integers(1, 5, 500)
COUNTS, AMOUNTS = RNG.poisson(MEAN), RNG.gamma(2, MEAN / 2)
EVERY_KIND = [
    ours.HuberRegressor(),
    ours.LogisticRegression(),
    ours.PoissonRegressor(),
    ours.CoresetRegressor(linear_model.Ridge(), size=100),
    ours.CoresetClassifier(linear_model.RidgeClassifier(), size=100),
]


@pytest.mark.filterwarnings("ignore::rowsift.sklearn.SeparationWarning")
@parametrize_with_checks([ours.PoissonRegressor(), ours.GammaRegressor(), ours.TweedieRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "options", "y"),
    [
        ("PoissonRegressor", {}, COUNTS),
        ("GammaRegressor", {}, AMOUNTS),
        ("TweedieRegressor", {"power": 1.3}, COUNTS * AMOUNTS),
    ],
)
def test_fits_and_scores_match_scikit_learn(name, options, y):
    model = getattr(ours, name)(alpha=0.1 * WEIGHTS.sum(), tol=1e-13, **options).fit(X, y, WEIGHTS)
    peer = getattr(linear_model, name)(alpha=0.1, solver="newton-cholesky", tol=1e-12, **options)
    peer.fit(X, y, WEIGHTS)
    assert_allclose(model.predict(X), peer.predict(X), rtol=1e-6)
    assert model.score(X, y, WEIGHTS) == pytest.approx(peer.score(X, y, WEIGHTS), rel=1e-6)


def test_proportions_with_an_offset_match_statsmodels():
    offset = X[:, 2] ** 2 / 3
    y = np.random.default_rng(1).binomial(WEIGHTS, MEAN / (1 + MEAN)) / WEIGHTS
    model = ours.BinomialRegressor(tol=1e-13).fit(X, y, WEIGHTS, offset)
    family = sm.families.Binomial()
    peer = sm.GLM(y, sm.add_constant(X), family, offset=offset, var_weights=WEIGHTS).fit(tol=1e-13)
    assert_allclose(model.predict(X, offset), peer.fittedvalues, rtol=1e-6)
    explained = 1 - peer.deviance / peer.null_deviance
    assert model.score(X, y, WEIGHTS, offset) == pytest.approx(explained, rel=1e-6)
    with pytest.raises(rs.InputError, match="offset"):
        model.predict(X)


def test_a_level_without_counts_gets_a_weak_penalty():
    rare = np.column_stack([X, (COUNTS == 0) & (X[:, 2] > 1.5)])
    with pytest.warns(ours.SeparationWarning):
        model = ours.PoissonRegressor().fit(rare, COUNTS)
    assert model.predict(rare)[rare[:, 3] == 1].max() < 1e-3
    with pytest.raises(rs.SeparationError):
        ours.PoissonRegressor(on_separation="raise").fit(rare, COUNTS)


def test_the_pinball_scorer_picks_the_model_that_r_squared_misses():
    x = np.random.default_rng(2).uniform(0, 4, (3000, 1))
    y = x[:, 0] * np.random.default_rng(3).normal(size=3000)
    pipeline = make_pipeline(StandardScaler(), ours.QuantileRegressor(quantile=0.9))
    grid = {"quantileregressor__alpha": [0, 1e6]}
    assert GridSearchCV(pipeline, grid, cv=2).fit(x, y).best_index_ == 1
    search = GridSearchCV(pipeline, grid, cv=2, scoring=ours.pinball_scorer).fit(x, y)
    assert search.best_index_ == 0
    assert ours.pinball_scorer(search, x, y) == -mean_pinball_loss(y, search.predict(x), alpha=0.9)
    with pytest.raises(rs.InputError, match="no quantile"):
        ours.pinball_scorer(ours.HuberRegressor().fit(x, y), x, y)


@pytest.mark.parametrize("estimator", EVERY_KIND, ids=lambda one: type(one).__name__)
@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masks_are_refused(estimator, name):
    data = {"X": X, "y": np.sign(COUNTS), "sample_weight": WEIGHTS}
    data[name] = np.ma.array(data[name])
    data[name][7] = np.ma.masked
    with pytest.raises(rs.InputError, match=f"{name} has a masked value in row 7"):
        estimator.fit(**data)


@pytest.mark.parametrize("estimator", EVERY_KIND, ids=lambda one: type(one).__name__)
def test_another_index_gets_a_warning(estimator):
    y = pd.Series(np.sign(COUNTS), np.arange(500) + 1)
    with pytest.warns(rs.DataWarning, match="index"):
        estimator.fit(pd.DataFrame(X), y)


def test_numeric_categories_and_a_leaked_response_get_warnings():
    frame = pd.DataFrame({"x": X[:, 0], "zone": pd.Categorical(WEIGHTS)})
    with pytest.warns(rs.DataWarning, match="'zone'"):
        ours.LpRegressor().fit(frame, AMOUNTS)
    with pytest.warns(rs.DataWarning, match="'cost'"):
        ours.LpRegressor(p=2).fit(frame[["x"]].assign(cost=AMOUNTS), AMOUNTS)
