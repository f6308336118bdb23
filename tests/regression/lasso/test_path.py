import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rowsift as rs
from rowsift.regression import _plotting
from rowsift.regression.methods import Folds

RNG = np.random.default_rng(0)
X = RNG.standard_normal((300, 6)) * [1, 10, 0.1, 1, 1, 1]
Y = X[:, 0] - 5 * X[:, 2] + RNG.standard_t(4, 300)
RESPONSES = {"l2": Y, "l1": Y.round(), "logistic": Y > 0, "poisson": np.floor(np.exp(Y / 3))}


@pytest.mark.parametrize("loss", RESPONSES)
def test_a_path_starts_at_the_least_penalty_that_keeps_nothing(loss):
    y = RESPONSES[loss]
    path = rs.lasso_path(X, y, loss=loss, n_penalties=4)
    first = path.penalties[0]
    assert path.penalties == pytest.approx(first * np.array([1, 0.1, 0.01, 0.001]))
    assert not path.coefs[0].any()
    assert rs.fit(X, y, loss=loss, lasso=0.995 * first).coef.any()
    alone = [rs.fit(X, y, loss=loss, lasso=penalty).objective for penalty in path.penalties]
    assert path.objectives == pytest.approx(alone, rel=2e-9)
    assert path.gaps.max() <= 1e-9


@pytest.mark.parametrize("loss", ["l2", "l1", "poisson"])
def test_cross_validation_is_that_of_separate_fits(loss, monkeypatch):
    monkeypatch.setattr(Folds, "of", lambda self, block: block.index % 3)
    y, weights = RESPONSES["poisson" if loss == "poisson" else "l2"], 1 + np.abs(X[:, 5])
    path = rs.lasso_path(X, y, loss=loss, penalties=[2, 30], cv=3, sample_weight=weights)
    for penalty, found in zip([2, 30], path.cv_loss, strict=True):
        total = 0
        for out in np.arange(300) % 3 == np.arange(3)[:, None]:
            lasso = penalty * weights[~out].sum() / weights.sum()
            model = rs.fit(X[~out], y[~out], loss=loss, lasso=lasso, sample_weight=weights[~out])
            total += weights[out] @ model.loss.value(y[out], model.predict(X[out]))
        assert found == pytest.approx(total / weights.sum(), rel=1e-5)
    assert path.best is path.fits[path.cv_loss.argmin()]


def test_the_first_penalty_holds_where_many_rows_tie():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        design, y = rng.integers(0, 2, (25, 3)), rng.integers(0, 3, 25)
        y += 2 * design[:, 0]
        path = rs.lasso_path(design, y, loss="quantile:0.9", n_penalties=1)
        assert not path.coefs.any()
        assert rs.fit(design, y, loss="quantile:0.9", lasso=0.99 * path.penalties[0]).coef.any()


def test_an_exact_fit_does_not_give_huber_its_threshold():
    assert rs.lasso_path(X, X[:, 0] + X[:, 3], loss="huber", n_penalties=3).gaps.max() <= 1e-9


def test_folds_do_not_depend_on_the_storage(tmp_path, set_block_rows):
    options = {"loss": "logistic", "n_penalties": 3, "cv": 3}
    expected = rs.lasso_path(X, Y > 0, **options).cv_loss
    pd.DataFrame(X).add_prefix("x").assign(y=Y > 0).to_parquet(tmp_path / "table.parquet")
    set_block_rows(70)
    table = rs.scan(tmp_path / "table.parquet", target="y")
    for data in [table], [da.from_array(X, (110, -1)), Y > 0]:
        assert rs.lasso_path(*data, **options).cv_loss == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("loss", ["l2", "quantile:0.3", "huber"])
def test_standardising_is_as_if_the_columns_were_scaled(loss):
    path = rs.lasso_path(X, Y, loss=loss, n_penalties=4, standardize=True)
    scaled = rs.lasso_path(X / X.std(axis=0), Y, loss=loss, n_penalties=4)
    assert path.objectives == pytest.approx(scaled.objectives, rel=1e-6)
    assert path.coefs * X.std(axis=0) == pytest.approx(scaled.coefs, abs=1e-4)
    assert path.spreads == pytest.approx(X.std(axis=0))


def test_the_plot_names_columns_as_text_and_leaves_out_effects(monkeypatch):
    frame = pd.DataFrame({"$a_$": X[:, 0], "_b": X[:, 2], "y": Y, "shop": np.arange(300) % 4})
    path = rs.lasso_path(frame, formula="y ~ `$a_$` + _b | shop", loss="l2", n_penalties=5, cv=2)
    figure = path.plot(Figure())
    figure.draw_without_rendering()
    names = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert names == list(path.feature_names)
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(path.cv_loss)
    monkeypatch.setattr(_plotting, "find_spec", lambda name: None)
    with pytest.raises(rs.InputError, match=r"rowsift\[report\]"):
        path.plot()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"penalties": [1, 0]}, "above 0"),
        ({"cv": 1}, "cv"),
        ({"cv": 301}, "more than the rows"),
        ({"n_penalties": 10**7}, "n_penalties"),
        ({"y": np.ones(300)}, "all coefficients zero"),
        ({"y": np.arange(300) == 0, "loss": "logistic", "cv": 3}, "One fold"),
        ({"y": Y * (Y > 3), "loss": "huber"}, "no threshold"),
        ({"loss": "tukey:3"}, "convex"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(rs.InputError, match=message):
        rs.lasso_path(X, **{"y": Y, "loss": "l2"} | changes)
