import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import with_ones

import rowsift as rs

RNG = np.random.default_rng(0)
X, OFFSET = RNG.standard_normal((300, 3)), RNG.normal(0, 0.2, 300)
ETA = X @ [0.5, -0.3, 0] + OFFSET
Y = ETA + RNG.standard_t(4, 300)
FAMILIES = {
    "logistic": (sm.families.Binomial(), 1.0 * (RNG.logistic(size=300) < ETA)),
    "poisson": (sm.families.Poisson(), RNG.poisson(np.exp(ETA))),
    "gamma": (sm.families.Gamma(sm.families.links.Log()), RNG.gamma(2, np.exp(ETA))),
}


@pytest.mark.parametrize("loss", FAMILIES)
def test_likelihoods_match_statsmodels(loss):
    family, y = FAMILIES[loss]
    weights = np.ones(300) if loss == "logistic" else 1 + np.abs(X[:, 2])
    model = sm.GLM(y, with_ones(X), family, OFFSET, var_weights=weights).fit(tol=1e-13)
    theirs = model.get_influence()
    found = rs.influence(X, y, loss=loss, offset=OFFSET, sample_weight=weights)
    assert not found.exact
    assert found.leverage == pytest.approx(theirs.hat_matrix_diag, rel=1e-5)
    assert found.deviance_residuals == pytest.approx(model.resid_deviance, abs=1e-5)
    deviation = np.sqrt(model.scale * (1 - theirs.hat_matrix_diag))
    assert found.standardized == pytest.approx(model.resid_deviance / deviation, abs=1e-5)
    if loss != "gamma":  # There statsmodels mixes the observed and the expected curvature.
        assert found.cooks_distance == pytest.approx(theirs.cooks_distance[0], rel=1e-4)
        assert found.dfbetas == pytest.approx(theirs.dfbetas, abs=1e-5)


@pytest.mark.parametrize(
    ("loss", "alpha", "agreement"),
    [("l2", 50, 1 - 1e-9), ("huber:1", 0, 0.999), ("lp:3", 0, 0.99)],
)
def test_one_step_follows_the_refits(loss, alpha, agreement):
    found = rs.influence(X, Y, loss=loss, alpha=alpha)
    whole = rs.fit(X, Y, loss=loss, alpha=alpha).coef[0]
    moves = [
        whole - rs.fit(np.delete(X, row, 0), np.delete(Y, row), loss=loss, alpha=alpha).coef[0]
        for row in range(25)
    ]
    assert np.corrcoef(moves, found.dfbetas[:25, 1])[0, 1] > agreement
    assert np.isfinite(found.studentized).all()


def test_a_median_moves_as_its_figures_say():
    found = rs.influence(X, Y, loss="l1").dfbetas[:, 1]
    whole = rs.fit(X, Y, loss="l1")
    rest = np.argsort(-found)[30:]
    moved = whole.coef[0] - rs.fit(X[rest], Y[rest], loss="l1").coef[0]
    predicted = (found.sum() - found[rest].sum()) * whole.summary().std_error[1]
    assert moved == pytest.approx(predicted, rel=0.5)


@pytest.mark.parametrize("loss", ["l2", "gamma", "huber:1", "l1"])
def test_absorbed_effects_are_as_dummies(loss):
    firm = np.append(np.repeat(np.arange(40), 3), 40 + np.arange(180))
    y = np.exp(Y) if loss == "gamma" else Y
    frame = pd.DataFrame({"x": X[:, 0], "y": y, "firm": firm})
    found = rs.influence(frame, formula="y ~ x | firm", loss=loss)
    dummies = np.column_stack([X[:, 0], firm[:, None] == np.arange(1, 220)])
    expected = rs.influence(dummies, y, loss=loss)
    assert found.names == ("(Intercept)", "x")
    assert found.undefined.tolist() == (firm >= 40).tolist()
    assert found.dfbetas == pytest.approx(expected.dfbetas[:, :2], rel=1e-3, abs=1e-4, nan_ok=True)


def test_a_level_on_hubers_tails_has_finite_figures():
    pair = np.arange(300) < 2
    found = rs.influence(
        np.column_stack([X, pair]), Y + pair * 50 * (-1) ** np.arange(300), loss="huber:1"
    )
    assert found.leverage[:2].sum() == pytest.approx(1, abs=1e-3)
    assert found.cooks_distance.max() < 100


def test_missing_and_separated_rows_keep_their_places():
    y = FAMILIES["poisson"][1] * (np.arange(300) >= 5)
    frame = pd.DataFrame({"x": X[:, 0], "rare": np.arange(300) < 5, "y": y})
    frame.loc[7, "x"] = np.nan
    found = rs.influence(frame, "y", loss="poisson", drop_missing=True, on_separation="drop")
    rest = frame[5:].dropna()
    expected = rs.influence(rest[["x"]], rest["y"], loss="poisson")
    assert found.cooks_distance[rest.index] == pytest.approx(expected.cooks_distance, rel=1e-4)
    assert np.flatnonzero(found.undefined).tolist() == [7]
    assert not found.leverage[:5].any()


@pytest.mark.parametrize("loss", ["gamma", "l1"])
def test_dask_input_stays_lazy(loss):
    y = FAMILIES["gamma"][1]
    found = rs.influence(da.from_array(X, (110, -1)), y, loss=loss).dfbetas
    assert found.compute() == pytest.approx(rs.influence(X, y, loss=loss).dfbetas, abs=1e-5)
