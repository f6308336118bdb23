"""Generalized linear models against statsmodels, on both the direct and the sampled path."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from support import shared_file, with_ones

import rowsift as rs

SIZES = [300, 20_000]
FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie:1.3": sm.families.Tweedie(var_power=1.3),
    "binomial": sm.families.Binomial(),
}


def table(loss, n, seed=0):
    """Return X, y, weights and offsets."""
    rng = np.random.default_rng(seed)
    X, offset = rng.standard_t(6, (n, 4)), rng.normal(0, 0.5, n)
    eta, weights = X @ [0.4, -0.3, 0.1, 0] - 0.5 + offset, rng.integers(1, 6, n)
    counts = rng.poisson(np.exp(eta))
    y = {
        "poisson": counts,
        "gamma": rng.gamma(0.7, np.exp(eta)),
        "tweedie:1.3": rng.gamma(2 * counts, 50),
        "binomial": rng.binomial(weights, expit(eta)) / weights,
    }[loss]
    return X, y, weights, offset


def reference(loss, X, y, weights=None, offset=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, with_ones(X), FAMILIES[loss], offset=offset, var_weights=weights)
        return model.fit(tol=1e-12, tol_criterion="params")


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_fits_match_statsmodels(loss, n):
    X, y, weights, offset = table(loss, n)
    expected = reference(loss, X, y, weights, offset)
    for seed, storage in enumerate([np.asarray, sparse.csr_array]):
        fit = rs.fit(storage(X), y, loss=loss, sample_weight=weights, offset=offset, rng=seed)
        assert fit.gap <= 1e-9
        assert -1e-12 <= 1 - expected.deviance / 2 / fit.objective <= fit.gap + 1e-12
        assert_allclose([fit.intercept, *fit.coef], expected.params, atol=1e-5)
        assert_allclose(fit.predict(X, kind="mean", offset=offset), expected.mu, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::rowsift.ConvergenceWarning")
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_gap_holds_when_stopped_early(loss):
    X, y, _, offset = table(loss, 20_000, 1)
    optimum = reference(loss, X, y, offset=offset).deviance / 2
    for stop in [*({"max_passes": count} for count in (1, 4, 5, 6)), {"tol": 1e-2}, {"tol": 1e-5}]:
        fit = rs.fit(X, y, loss=loss, offset=offset, **stop)
        assert 1 - optimum / fit.objective <= fit.gap + 1e-12


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_a_ridge_fit_is_stationary(loss, n):
    X, y, _, _ = table(loss, n)
    fit = rs.fit(X, y, loss=loss, alpha=n / 10, tol=1e-12)
    gradient = fit.loss.gradient(y, fit.predict(X)) @ with_ones(X) / n
    assert_allclose(gradient, np.append(0, -fit.coef / 10), atol=2e-5)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("scale", [1e-30, 1e12])
@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie:1.3"])
def test_the_unit_of_the_response_moves_only_the_intercept(loss, scale, n):
    X, y, _, _ = table(loss, n)
    fit, scaled = (rs.fit(X, unit * y, loss=loss) for unit in (1, scale))
    assert_allclose(scaled.coef, fit.coef, atol=1e-5)
    assert scaled.intercept - np.log(scale) == pytest.approx(fit.intercept, abs=1e-5)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", FAMILIES)
def test_means_that_fit_exactly_or_nearly(loss, n):
    X = table(loss, n)[0]
    coef, noise = np.array([0.5, -1, 0, 0.2]), np.random.default_rng(0).standard_normal(n)
    for size in 0, 1e-6:
        y = (expit if loss == "binomial" else np.exp)(X @ coef + 1 + size * noise)
        assert_allclose(rs.fit(X, y, loss=loss).coef, coef, atol=size + 1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_means_over_many_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    loss, n = ["poisson", "gamma", "tweedie:1.3"][seed % 3], SIZES[seed % 2]
    X = rng.lognormal(0, 1.5, (n, 3))
    means = np.exp(
        np.log(X) @ [1, -1, 0.5]
    )  # The model is wrong, and some rows have high leverage.
    y = rng.gamma(1, means) if loss == "gamma" else rng.poisson(means)
    fit = rs.fit(X, y, loss=loss, tol=1e-11)
    eta, A = fit.predict(X), with_ones(X)
    gradient = fit.loss.gradient(y, eta) @ A
    hessian = A.T * fit.loss.curvature(y, eta) @ A
    assert gradient @ np.linalg.solve(hessian, gradient) / 2 <= 1e-11 * fit.objective


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", ["l2", "l1", "huber:1", "lp:1.5", "tukey:3", "logistic", "hinge"])
def test_an_offset_along_a_column_moves_its_coefficient(loss, n):
    X, y, _, _ = table("gamma", n)
    y = y > 0.3 if loss in ("logistic", "hinge") else y
    fit, moved = rs.fit(X, y, loss=loss), rs.fit(X, y, loss=loss, offset=3 * X[:, 0] + 1)
    assert moved.objective == pytest.approx(fit.objective, rel=2e-9)
    assert_allclose(moved.coef, fit.coef - [3, 0, 0, 0], atol=2e-4)


@pytest.mark.parametrize(
    ("loss", "bad", "message"),
    [
        ("poisson", -1, "y is -1 in row 2.*not negative"),
        ("gamma", 0, "y is 0 in row 2.*tweedie"),
        ("binomial", 3, "y is 3 in row 2.*trials"),
        (["poisson", "gamma"], 0, "y is 0 in row 2"),
        ("tweedie:2", 1, "above 1 and below 2"),
    ],
)
def test_a_response_out_of_range_names_its_row(loss, bad, message):
    with pytest.raises(rs.InputError, match=message):
        rs.fit([[0], [1], [2], [3]], [0.5, 1, bad, bad], loss=loss)


def test_three_classes_get_a_formula():
    with pytest.raises(rs.InputError, match=r"I\(y == 'a'\) ~ \."):
        rs.fit([[0], [1], [2]], list("abc"), loss="logistic")


@pytest.mark.parametrize("labels", [["it's", "x", "y"], [1, 2, 3], [0.5, 1.0, 2.0]])
@pytest.mark.parametrize("name", ["species", "class", "the kind"])
def test_that_formula_works(name, labels):
    frame = pd.DataFrame({"x": np.arange(12.0), name: labels * 4})
    with pytest.raises(rs.InputError) as caught:
        rs.fit(frame, name, loss="logistic")
    formula = re.search(r'like "(.*)"', str(caught.value))[1]
    fit = rs.fit(frame, formula=formula, loss="logistic")
    assert (
        fit.objective == rs.fit(frame[["x"]], frame[name] == labels[0], loss="logistic").objective
    )


@pytest.mark.parametrize("alpha", [0, 3])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma"])
def test_wide_tables_reach_the_optimum_by_plain_passes(loss, alpha, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_t(4, (4000, 100))
    X[:, 0] = np.arange(4000) < 3
    eta = X @ rng.normal(0, 0.05, 100)
    y = rng.gamma(2, np.exp(eta)) if loss == "gamma" else rng.poisson(np.exp(eta))
    y[:3] = [1, loss == "gamma", 1]
    y = y > 0 if loss == "logistic" else y
    expected = rs.fit(X, y, loss=loss, alpha=alpha)
    monkeypatch.setattr("rowsift.regression.methods._quasi_newton._WIDE_WORK", 0)
    fit = rs.fit(X, y, loss=loss, alpha=alpha)
    assert expected.n_passes < fit.n_passes < 35
    assert -1e-13 <= 1 - expected.objective / fit.objective <= fit.gap + 1e-13 <= 1.1e-9
    if loss != "gamma" and not alpha:
        y[:3] = 0
        with pytest.raises(rs.SeparationError, match="Column 0 separates"):
            rs.fit(X, y, loss=loss)


@pytest.mark.parametrize("loss", ["poisson", "binomial"])
def test_a_file_with_a_formula_takes_few_passes(loss, tmp_path):
    X, y, weights, offset = table(loss, 150_000)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, w=weights, e=np.exp(offset))
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=40_000)
    options = {"formula": "y ~ a + b + c + d + offset(log(e))", "loss": loss, "sample_weight": "w"}
    file = rs.scan(tmp_path / "t.parquet", memory=0)
    fit, expected = rs.fit(file, **options), rs.fit(frame, **options)
    assert fit.n_passes <= 6
    assert -1e-12 <= 1 - expected.objective / fit.objective <= fit.gap + 1e-12 <= 1.1e-9


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_dask_with_an_offset_and_a_separated_level(loss):
    dd = pytest.importorskip("dask.dataframe")
    X, y, _, offset = table("poisson", 20_000)
    frame = pd.DataFrame({"x": X[:, 0], "rare": np.arange(len(y)) % 1000 == 0, "o": offset})
    frame["y"] = (y > 0 if loss == "logistic" else y) * ~frame.rare
    options = {"loss": loss, "offset": "o", "on_separation": "drop"}
    fit, expected = rs.fit(dd.from_pandas(frame, 3), "y", **options), rs.fit(frame, "y", **options)
    assert fit.separated.tolist() == list(range(0, 20_000, 1000))
    assert fit.objective == pytest.approx(expected.objective, rel=2e-9)


def test_motor_claims():
    frame = pd.read_csv(shared_file("insurance/freMTPL2freq.csv.gz"))
    formula = (
        "ClaimNb ~ C(VehPower) + VehAge + DrivAge + BonusMalus + log(Density)"
        " + VehBrand + VehGas + Region + Area + offset(log(Exposure))"
    )
    fit = rs.fit(frame, formula=formula, loss="poisson")
    assert 2 * fit.objective == pytest.approx(217063.400567, rel=1e-11)
    assert fit.coefficients["BonusMalus"] == pytest.approx(0.02236189, abs=1e-8)
