"""Robust and clustered errors, against statsmodels, published values and the textbook formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import heavy_table, shared_file, with_ones

import rowsift as rs
from rowsift.regression.inference._survey import _clusters

FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie:1.5": sm.families.Tweedie(var_power=1.5),
    "binomial": sm.families.Binomial(),
}


def panel(n_firms, n_years, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    x, z, noise = rng.standard_normal((3, n_firms))[:, firm] + rng.standard_normal((3, len(firm)))
    frame = pd.DataFrame({"x": x, "z": z, "firm": firm, "year": year, "y": 1 + x + noise})
    return frame.assign(w=rng.uniform(0.5, 2, len(firm))).sample(frac=0.9, random_state=0)


def glm_table(loss, n=300):
    rng = np.random.default_rng(0)
    X, offset, weights = rng.normal(0, 0.5, (n, 2)), rng.normal(0, 0.3, n), rng.integers(1, 4, n)
    mean = np.exp(X @ [1, -0.5] + offset)
    y = {
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(2, mean / 2),
        "tweedie:1.5": rng.gamma(rng.poisson(mean), 1.0),
        "binomial": rng.binomial(weights, mean / (1 + mean)) / weights,
    }[loss]
    return X, y, offset, weights


def test_petersen_matches_r():
    frame = pd.read_csv(shared_file("panel/petersen.csv"))
    fit = rs.fit(frame, formula="y ~ x", loss="l2")
    options = [{"vcov": f"HC{k}"} for k in range(4)] + [{"cluster": "firm"}]
    found = [fit.summary(**one).std_error[1] for one in [*options, {"cluster": ["firm", "year"]}]]
    expected = [0.0283894819, 0.0283951615, 0.0284007877, 0.0284121013, 0.0505957259, 0.0535580229]
    assert_allclose(found, expected, rtol=1e-8)
    logistic = rs.fit(frame, formula="I(y > 0) ~ x", loss="logistic")
    assert_allclose(logistic.summary(cluster="firm").std_error[1], 0.0525134349, rtol=1e-6)


@pytest.mark.parametrize("vcov", ["HC0", "HC1", "HC2", "HC3"])
def test_weighted_least_squares_has_the_textbook_sandwich(vcov):
    X, y = heavy_table(60, 3, 0)
    weights = np.random.default_rng(0).uniform(0.5, 2, 60)
    root = np.sqrt(weights)
    peer = sm.OLS(root * y, root[:, None] * with_ones(X)).fit(cov_type=vcov)
    summary = rs.fit(X, y, loss="l2", sample_weight=weights).summary(vcov=vcov)
    assert_allclose(summary.covariance, peer.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("kind", ["frequency", "precision"])
def test_glms_match_statsmodels_with_weights_and_offsets(loss, kind):
    X, y, offset, weights = glm_table(loss)
    given = {"freq_weights" if kind == "frequency" else "var_weights": weights}
    peer = sm.GLM(y, with_ones(X), FAMILIES[loss], offset=offset, **given).fit(tol=1e-13)
    fit = rs.fit(X, y, loss=loss, offset=offset, sample_weight=weights, tol=1e-13)
    summary = fit.summary(weight_kind=kind)
    assert_allclose(summary.std_error, peer.bse, rtol=1e-6)
    assert_allclose(summary.r_squared, 1 - peer.deviance / peer.null_deviance, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("loss", FAMILIES)
def test_sandwiches_of_glms_match_statsmodels(loss):
    X, y, offset, weights = glm_table(loss)
    cluster = np.arange(len(y)) % 50
    model = sm.GLM(y, with_ones(X), FAMILIES[loss], offset=offset, var_weights=weights)
    fit = rs.fit(X, y, loss=loss, offset=offset, sample_weight=weights, tol=1e-13)
    found = fit.summary(vcov="HC0", weight_kind="sampling").std_error
    assert_allclose(found, model.fit(cov_type="HC0", tol=1e-13).bse, rtol=1e-6)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": cluster}, tol=1e-13)
    found = fit.summary(vcov="HC1", cluster=cluster, weight_kind="precision").std_error
    assert_allclose(found, peer.bse, rtol=1e-6)


@pytest.mark.parametrize("ways", [["firm"], ["firm", "year"]])
def test_clusters_that_span_blocks_and_passes_match_statsmodels(ways, set_block_rows, monkeypatch):
    frame = panel(50, 12)
    groups = frame[ways].to_numpy().squeeze()
    peer = sm.WLS(frame.y, with_ones(frame[["x", "z"]]), frame.w)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": groups})
    set_block_rows(100)
    monkeypatch.setattr(_clusters, "_MOST_SUMS", 60)
    fit = rs.fit(frame, formula="y ~ x + z", loss="l2", sample_weight="w")
    labels = [frame[way].map("#{}".format) for way in ways]
    for cluster in ways, groups, labels, frame[ways]:
        summary = fit.summary(cluster=cluster)
        assert_allclose(summary.covariance, peer.cov_params(), rtol=1e-8)
    assert summary.n_clusters == (50, 12)[: len(ways)]
    assert ("as few as 12 clusters" in summary) == (len(ways) == 2)


@pytest.mark.parametrize("n_firms", [30, 300])  # Dummies, and levels that stay codes.
def test_effects_cost_degrees_of_freedom_unless_nested_in_the_clusters(n_firms):
    frame = panel(n_firms, 5)
    dummies = pd.get_dummies(frame[["firm", "year"]].astype(str), drop_first=True)
    model = sm.OLS(frame.y, with_ones(frame[["x", "z"]].join(dummies).astype(float)))
    fit = rs.fit(frame, formula="y ~ x + z | firm + year", loss="l2")
    assert fit.summary().names == ("(Intercept)", "x", "z")
    assert_allclose(fit.summary().std_error[1:], model.fit().bse[1:3], rtol=1e-8)
    assert_allclose(fit.summary(vcov="HC1").std_error[1:], model.fit().HC1_se[1:3], rtol=1e-8)
    n, rank = model.exog.shape
    for cluster, n_nested in (frame.firm, n_firms - 1), (frame.firm // 3, n_firms - 1):
        peer = model.fit(cov_type="cluster", cov_kwds={"groups": cluster}).bse[1:3]
        expected = peer * np.sqrt((n - rank) / (n - rank + n_nested))
        assert_allclose(fit.summary(cluster=cluster).std_error[1:], expected, rtol=1e-8)
    crossing = np.arange(n) % 41
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": crossing}).bse[1:3]
    assert_allclose(fit.summary(cluster=crossing).std_error[1:], peer, rtol=1e-8)


@pytest.mark.parametrize("loss", ["l2", "l1", "huber", "poisson", "gamma", "logistic"])
def test_levels_that_stay_codes_have_the_errors_of_dummies(loss):
    frame = panel(210, 6).astype({"firm": "category"})
    frame["y"] = {"logistic": frame.y > 1, "poisson": np.exp(frame.y / 3).round() + 1}.get(
        loss, np.exp(frame.y / 3)
    )
    alpha = float(loss == "logistic")
    fit = rs.fit(frame[["x", "firm"]], frame.y, loss=loss, alpha=alpha)
    X = pd.get_dummies(frame[["x", "firm"]], drop_first=True).to_numpy(float)
    dense = rs.fit(X, frame.y, loss=fit.loss, alpha=alpha)
    for options in {"vcov": "iid"}, {"vcov": "robust"}, {"vcov": "HC1", "cluster": frame.year}:
        found, expected = (one.summary(**options).std_error[1] for one in (fit, dense))
        # A level of a few rows leaves a robust fit a choice of optima.
        assert_allclose(found, expected, rtol=1e-3 if fit.loss.dispersion else 0.15)


def test_a_ridge_is_in_the_bread_only():
    X, y = heavy_table(50, 3, 0)
    fit, A = rs.fit(X, y, loss="l2", alpha=30), with_ones(X)
    inverse = np.linalg.inv(A.T @ A + np.diag([0, 15, 15, 15]))
    scores = A * (y - fit.predict(X))[:, None]
    summary = fit.summary(vcov="HC0")
    assert_allclose(summary.covariance, inverse @ scores.T @ scores @ inverse, rtol=1e-8)
    assert "bias of the penalty" in summary


def test_dropped_rows_leave_the_errors_of_the_others():
    frame = panel(40, 6).assign(rare=lambda rows: 1.0 * (rows.firm == 7))
    frame["count"] = np.random.default_rng(0).poisson(2, len(frame)) * (1 - frame.rare)
    frame.iloc[::17, 0] = np.nan
    options = {"loss": "poisson", "drop_missing": True, "on_separation": "drop"}
    summary = rs.fit(frame, formula="count ~ x + rare", **options).summary(cluster="firm")
    others = frame.dropna().query("rare == 0")
    expected = rs.fit(others, formula="count ~ x", loss="poisson").summary(cluster="firm")
    assert_allclose(summary.std_error, [*expected.std_error, np.nan], rtol=1e-5)
    assert summary.n_clusters == (39,)
    assert "do not identify rare" in summary


@pytest.mark.parametrize("loss", ["quantile:0.3", "logistic", "mm"])
def test_files_and_dask_have_the_errors_of_a_frame(loss, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    frame = panel(40, 8).reset_index(drop=True).astype({"firm": str})
    frame.to_parquet(tmp_path / "panel.parquet", row_group_size=70)
    formula = ("I(y > 1)" if loss == "logistic" else "y") + " ~ x + offset(z) | year"
    tables = frame, rs.scan(tmp_path / "panel.parquet"), dd.from_pandas(frame, npartitions=2)
    first, *others = (rs.fit(one, formula=formula, loss=loss, sample_weight="w") for one in tables)
    for options in {"cluster": ["firm", "year"]}, {"vcov": "bootstrap", "n_boot": 8}:
        expected = first.summary(**options).std_error
        for fit in others:
            assert_allclose(fit.summary(**options).std_error, expected, rtol=1e-4)


def test_sampling_weights_have_no_unit_and_a_guess_of_counts_warns():
    X, y = heavy_table(200, 2, 0)
    weights = np.random.default_rng(0).integers(500, 5000, 200)
    for loss in "l2", "l1", "huber":
        fit, scaled = (rs.fit(X, y, loss=loss, sample_weight=w) for w in (weights, weights / 1e6))
        found, expected = (one.summary(weight_kind="sampling") for one in (fit, scaled))
        assert_allclose(found.std_error, expected.std_error, rtol=1e-4)
    with pytest.warns(rs.DataWarning, match="weight_kind='sampling'") as caught:
        fit.summary()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vcov": "HC9"}, "vcov"),
        ({"vcov": "iid", "cluster": "firm"}, "independent rows"),
        ({"cluster": ["firm", "year", "x"]}, "one or two"),
        ({"cluster": "frim"}, "frim"),
        ({"cluster": np.zeros(54)}, "one cluster"),
        ({"cluster": np.arange(50)}, "cluster"),
        ({"cluster": np.where(np.arange(54) == 3, np.nan, np.arange(54))}, "row 3"),
        ({"n_boot": 1}, "n_boot"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(rs.InputError, match=words):
        rs.fit(panel(10, 6), formula="y ~ x", loss="l2").summary(**options)


def noise_scaled_by_a_long_tail(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.lognormal(size=1000), rng.standard_normal(1000)])
    return X, X[:, 0] * (1 + rng.standard_normal(1000))


def test_errors_are_widened_where_a_bounded_loss_flattens():
    n_widened = 0
    for seed in range(8):
        X, y = noise_scaled_by_a_long_tail(seed)
        fit = rs.fit(X, y, loss="biweight:4.7")
        plain, default = fit.summary(vcov="HC2"), fit.summary()
        # By the definition: how much of its slope the score keeps, four errors to each side.
        A, loss, eta = with_ones(X), fit.loss, fit.predict(X)
        inverse = np.linalg.inv(A.T * loss.curvature(y, eta) @ A)
        reach, moves = 4 * plain.std_error[1], A @ inverse[1] / inverse[1, 1]
        ends = [moves @ loss.gradient(y, eta + side * reach * moves) for side in (-1, 1)]
        expected = 1 / max((ends[1] - ends[0]) * inverse[1, 1] / (2 * reach), 1 / 4)
        factors, is_flat = default.std_error / plain.std_error, expected > 1.2
        assert_allclose(factors[1:], [expected if is_flat else 1, 1], rtol=1e-6)
        assert 1 <= factors[0] <= factors[1]
        assert ("were widened" in str(default.notes)) == is_flat
        assert ("far too small" in str(plain.notes)) == is_flat
        n_widened += is_flat
    assert 3 <= n_widened < 8


@pytest.mark.parametrize("loss", ["biweight:4.7", "tukey:4.7"])
def test_outliers_alone_widen_no_error(loss):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((200, 3)), rng.standard_normal(200) + 50 * (np.arange(200) < 20)
    fit = rs.fit(X, y, loss=loss)
    assert_allclose(fit.summary().std_error, fit.summary(vcov="HC2").std_error)
    assert "flattens" not in str(fit.summary().notes)


@pytest.mark.simulation
@pytest.mark.parametrize("loss", ["biweight:4.7", "tukey:4.7"])
def test_bounded_losses_cover_where_a_long_tail_scales_the_noise(loss):
    fits = (rs.fit(*noise_scaled_by_a_long_tail(seed), loss=loss) for seed in range(200))
    hits = [one.lower[1] <= 1 <= one.upper[1] for one in map(rs.Fit.summary, fits)]
    assert 0.89 <= np.mean(hits) <= 0.98


def test_a_slope_is_not_widened_for_the_dummies_beside_it():
    frame = panel(40, 5)
    fits = (rs.fit(frame, formula=f"y ~ x {g}", loss="biweight:3") for g in ("+ C(firm)", "| firm"))
    dummies, absorbed = (fit.summary() for fit in fits)
    assert "were widened" in dummies
    assert_allclose(dummies.std_error[1], absorbed.std_error[1], rtol=1e-3)
