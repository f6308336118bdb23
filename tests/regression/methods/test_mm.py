"""The MM-estimator against R's lmrob, and against the equations that define it."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.robust.norms import TukeyBiweight
from support import shared_file, with_ones

import rowsift as rs
from rowsift.losses import MM, Biweight


def m_scale(residuals, rank):
    def excess(log_scale):
        u = np.minimum(np.abs(residuals) / (1.54764 * np.exp(log_scale)), 1)
        return (1 - (1 - u**2) ** 3).sum() - (len(residuals) - rank) / 2

    return np.exp(optimize.brentq(excess, -20, 20))


def spoiled(n, d, share, seed):
    """Rows with slopes of 1, the first of which are bad leverage points."""
    rng = np.random.default_rng(seed)
    X, bad = rng.standard_normal((n, d)), np.arange(n) < share * n
    y = 1 + X.sum(axis=1) + 0.3 * rng.standard_normal(n)
    X[bad, 0] += 10
    return X, np.where(bad, rng.normal(-30, 1, n), y), bad


def test_the_biweight_is_statsmodels():
    r, peer, loss = np.linspace(-5, 5, 41), TukeyBiweight(3.1), Biweight(3.1)
    assert_allclose(loss(r), peer.rho(r), atol=1e-14)
    assert_allclose(loss.derivative(r), peer.psi(r), atol=1e-14)
    assert_allclose(loss.curvature(r, 0.0), peer.psi_deriv(r), atol=1e-14)


def test_hbk_matches_lmrob():
    frame = pd.read_csv(shared_file("classic/hbk.csv"))
    lmrob = [-0.189432, 0.085195, 0.040992, -0.053673]
    for seed in range(3):
        fit = rs.fit(frame, "Y", loss="mm", rng=seed)
        assert_allclose([fit.intercept, *fit.coef], lmrob, atol=1e-3)
        assert np.flatnonzero(fit.robustness_weights() == 0).tolist() == list(range(10))
        assert 0.78 < fit.scale <= 0.796359  # That run of lmrob ended in a local minimum.
    fit = rs.fit(frame, "Y", loss="mm:0.796359")
    assert_allclose([fit.intercept, *fit.coef], lmrob, atol=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_no_line_through_two_rows_leads_to_a_smaller_scale(seed):
    X, y, _ = spoiled(14, 1, 0.3, seed)
    A, scale = with_ones(X), rs.fit(X, y, loss="mm").scale
    lines = [np.linalg.solve(A[pair, :], y[[*pair]]) for pair in combinations(range(14), 2)]

    def objective(line):
        return m_scale(y - A @ line, 2)

    best = [optimize.minimize(objective, line).fun for line in sorted(lines, key=objective)[:3]]
    assert_allclose(scale, min(best), rtol=1e-6)


@pytest.mark.parametrize(("n", "d"), [(60, 1), (300, 5), (600, 15), (10_000, 3)])
def test_two_fifths_of_the_rows_may_be_bad_leverage_points(n, d):
    for seed in range(2):
        X, y, bad = spoiled(n, d, 0.4, seed)
        fit, clean = rs.fit(X, y, loss="mm", rng=seed), rs.fit(X[~bad], y[~bad], loss="l2")
        assert_allclose(fit.coef, clean.coef, atol=0.3 / np.sqrt(n))
        assert (fit.robustness_weights() == 0).tolist() == bad.tolist()


def test_a_large_table_is_finished_on_all_rows():
    X, y, _ = spoiled(12_000, 2, 0.2, 0)
    fit, A = rs.fit(X, y, loss="mm"), with_ones(X)
    coef = np.append(fit.intercept, fit.coef)
    found = optimize.minimize(lambda coef: m_scale(y - A @ coef, 3), coef)
    assert_allclose(fit.scale, found.fun, rtol=1e-6)
    weights = TukeyBiweight(4.685061).weights((y - A @ coef) / fit.scale)
    assert_allclose(fit.robustness_weights(), weights, atol=1e-12)
    assert_allclose(coef, sm.WLS(y, A, weights).fit().params, atol=1e-6)


@pytest.mark.parametrize(("n", "n_levels"), [(400, 30), (3000, 400)])
def test_rare_categories_are_fitted(n, n_levels):
    X, y, bad = spoiled(n, 2, 0.2, 0)
    rng = np.random.default_rng(0)
    level, effects = rng.zipf(1.2, n) % n_levels, rng.normal(0, 5, n_levels)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": level, "y": y + effects[level]})
    fit = rs.fit(frame, formula="y ~ a + b | g", loss="mm")
    assert_allclose(fit.coef, 1, atol=0.06)
    is_mostly_good = frame.assign(bad=bad).groupby("g").bad.transform("mean") < 0.4
    assert ((fit.robustness_weights() == 0) == bad)[is_mostly_good].all()


def test_weights_count_as_repeated_rows_in_any_unit():
    X, y, _ = spoiled(100, 2, 0.2, 0)
    counts = np.random.default_rng(0).integers(0, 4, 100)
    expected = rs.fit(X.repeat(counts, axis=0), y.repeat(counts), loss="mm")
    for weights in counts, counts * 1e-6:
        fit = rs.fit(X, y, loss="mm", sample_weight=weights)
        assert_allclose([fit.scale, *fit.coef], [expected.scale, *expected.coef], rtol=1e-6)


def test_units_and_sentinels_do_not_matter():
    X, y, bad = spoiled(200, 2, 0.2, 0)
    expected = rs.fit(X, y, loss="mm")
    for factor in 1e-90, 1e90:
        fit = rs.fit((X + 1e6) * factor, y * factor, loss="mm")
        assert_allclose([fit.scale / factor, *fit.coef], [expected.scale, *expected.coef], 1e-5)
    X[bad], y[:5] = 999_999_999, 1e15
    assert_allclose(rs.fit(X, y, loss="mm").coef, expected.coef, rtol=1e-5)


def test_a_scale_of_zero_gives_the_exact_line_and_says_so():
    x = np.arange(20.0)[:, None]
    y = np.where(x[:, 0] % 7 == 3, 1e6, 2 * x[:, 0] + 1)
    fit = rs.fit(x, y, loss="mm")
    assert_allclose([fit.intercept, *fit.coef], [1, 2], rtol=1e-12)
    assert np.flatnonzero(fit.robustness_weights() < 0.5).tolist() == [3, 10, 17]
    assert np.isnan(fit.summary().p_value).all()
    assert "exactly on the fit" in fit.summary()
    with pytest.raises(rs.InputError, match="alpha=0"):
        rs.fit(x, y, loss="mm", alpha=1)


def test_a_saved_model_keeps_its_scale(tmp_path):
    X, y, _ = spoiled(80, 2, 0.2, 0)
    fit = rs.fit(X, y, loss="mm")
    fit.save(tmp_path / "model.json")
    loaded = rs.load(tmp_path / "model.json")
    assert loaded.loss == MM(fit.scale)
    assert loaded.robustness_weights(X, y).tolist() == fit.robustness_weights().tolist()
    assert_allclose(loaded.summary(X, y).std_error, fit.summary().std_error)


def test_robustness_weights_of_other_losses_and_of_dropped_rows():
    X, y, _ = spoiled(80, 1, 0.1, 0)
    frame = pd.DataFrame({"x": X[:, 0], "y": np.where(np.arange(80) == 5, np.nan, y)})
    fit = rs.fit(frame, "y", loss="huber:0.5", drop_missing=True)
    expected = np.minimum(0.5 / np.abs(frame.y - fit.predict(frame)), 1)
    assert_allclose(fit.robustness_weights(), expected)
    with pytest.raises(rs.InputError, match="threshold"):
        rs.fit(X, y, loss="l2").robustness_weights()
    with pytest.raises(rs.InputError, match="convex"):
        rs.fit(X, y, loss="mm", lasso=1)
