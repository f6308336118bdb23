"""A categorical column of many levels, against the same table with explicit dummies."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import qr_leverage

import rowsift as rs
from rowsift.rows.blocks import _coded

N_FIRMS = 210  # Just enough to be held as codes.


def panel(n_rows=1500, n_firms=N_FIRMS, seed=0):
    rng = np.random.default_rng(seed)
    firm = rng.permutation(np.arange(n_rows) % n_firms)
    effect, x = rng.standard_normal(n_firms)[firm], rng.standard_normal(n_rows)
    table = pd.DataFrame(
        {
            "x": x + effect,
            "firm": pd.Categorical.from_codes(firm, [f"f{k:06}" for k in range(n_firms)]),
            "year": rng.choice(list("abcdefg"), n_rows),
            "z": rng.random(n_rows),
        }
    )
    return table, x + effect / 2 + rng.standard_t(3, n_rows)


def with_dummies(table):
    """Return the table's design as a matrix, in the order of its columns."""
    parts = [pd.get_dummies(table[[name]], drop_first=True) for name in table]
    return pd.concat(parts, axis=1).to_numpy(float)


def response_for(loss, y):
    if loss in ("logistic", "hinge"):
        return y > 0
    return np.exp(y.clip(-4, 4) / 3) if loss in ("poisson", "gamma") else y


@pytest.mark.parametrize(
    ("loss", "alpha"),
    [(loss, 0) for loss in ("l2", "quantile:0.3", "huber", "lp:1.5", "logistic", "hinge", "gamma")]
    + [(loss, 2) for loss in ("l2", "quantile:0.3", "huber:1", "hinge", "poisson")],
)
def test_every_loss_agrees_with_explicit_dummies(loss, alpha):
    table, y = panel()
    y, weights = response_for(loss, y), np.random.default_rng(1).integers(1, 4, len(y))
    if y.dtype == bool:  # Each firm has both labels.
        order = table.groupby("firm", observed=True).cumcount()
        y = (y | (order == 0)) & (order != 1)
    options = {"loss": loss, "alpha": alpha, "sample_weight": weights}
    fit, expected = rs.fit(table, y, **options), rs.fit(with_dummies(table), y, **options)
    assert fit.converged
    assert fit.rank == expected.rank
    assert fit.objective == pytest.approx(expected.objective, rel=1e-6 if loss == "huber" else 2e-9)
    if loss in ("l2", "lp:1.5", "logistic", "poisson", "gamma"):  # Their optimum is unique.
        assert_allclose(fit.coef, expected.coef, atol=2e-4)
        assert_allclose(fit.predict(table), expected.predict(with_dummies(table)), atol=2e-4)
        assert_allclose(fit.summary().std_error, expected.summary().std_error, rtol=1e-3)


@pytest.mark.parametrize("loss", ["quantile:0.5", "huber:0.5"])
def test_a_tall_table_is_sampled_and_stays_exact(loss):
    table, y = panel(130_000)
    fit = rs.fit(table, y, loss=loss)
    expected = rs.fit(sparse.csr_array(with_dummies(table)), y, loss=loss)
    assert fit.converged
    assert fit.n_passes > 3
    assert fit.objective == pytest.approx(expected.objective, rel=2e-9)


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("place", [0, 4])
def test_a_column_that_is_constant_within_levels_is_aliased_in_its_turn(place, alpha):
    table, y = panel()
    table.insert(place, "size", np.sqrt(table["firm"].cat.codes))
    fit = rs.fit(table, y, loss="l2", alpha=alpha)
    expected = rs.fit(with_dummies(table), y, loss="l2", alpha=alpha)
    assert fit.aliased == (("size",) if place else (f"firm[f{N_FIRMS - 1:06}]",))
    assert_allclose(fit.coef, expected.coef, atol=1e-9)
    assert_allclose(fit.summary().std_error, expected.summary().std_error, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0, 30])
def test_absorbed_effects_are_kept_before_regressors_and_never_penalised(alpha):
    table, y = panel()
    codes = table["firm"].cat.codes
    table = table.assign(y=y, industry=codes // 30, size=np.sqrt(codes))
    fit = rs.fit(table, formula="y ~ size + x | industry + firm + year", loss="l2", alpha=alpha)
    effects = np.column_stack([np.ones(len(y)), with_dummies(table[["firm", "year"]])])
    x, y = (v - effects @ np.linalg.lstsq(effects, v)[0] for v in (table["x"].to_numpy(), y))
    assert_allclose(fit.coef, [0, x @ y / (x @ x + alpha / 2)], atol=1e-10)
    assert "size" in fit.aliased
    assert len(fit.effects["firm"]) == N_FIRMS


def test_leverage_and_lewis_weights_agree_with_explicit_dummies():
    table = panel(700)[0].iloc[:500]  # With singletons.
    A = np.column_stack(
        [pd.get_dummies(table["firm"].astype(str)), with_dummies(table[["x", "year"]])]
    )
    table = table[["firm", "x", "year"]]
    assert_allclose(rs.leverage_scores(table), qr_leverage(A.astype(float)), atol=1e-11)
    assert_allclose(rs.lewis_weights(table, 1), rs.lewis_weights(A.astype(float), 1), rtol=0.01)


@pytest.mark.parametrize(
    ("storage", "loss"), [("pandas", "l2"), ("polars", "l1"), ("parquet", "l1"), ("dask", "l2")]
)
def test_awkward_levels_are_right_from_any_storage(storage, loss, tmp_path):
    """Some firms have one row, some no weight (the baseline too), and industries nest them."""
    table, y = panel(1500, 300)
    codes = table["firm"].cat.codes
    weights = np.where(codes.isin([0, 7]), 0.0, 1 + codes % 3)
    table = table.assign(y=y, w=weights, industry=codes // 30)
    source = table = table[(codes < 280) | ~codes.duplicated()]
    if storage == "polars":
        source = pl.from_pandas(table)
    elif storage == "parquet":
        table.to_parquet(tmp_path / "t.parquet", row_group_size=500, index=False)
        source = rs.scan(tmp_path / "t.parquet")
    elif storage == "dask":
        source = dd.from_pandas(table, npartitions=2)
    formula = "y ~ x + z | firm + year + industry"
    fit = rs.fit(source, formula=formula, sample_weight="w", loss=loss)
    A = with_dummies(table[["firm", "year", "x", "z"]])
    expected = rs.fit(A, table["y"], sample_weight=table["w"], loss=loss)
    assert fit.converged
    assert fit.rank == expected.rank == 298 + 6 + 2
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
    assert_allclose(fit.coef, expected.coef[-2:], atol=1e-7)


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_a_second_factor_of_many_levels_is_exact(loss, monkeypatch):
    monkeypatch.setattr(_coded, "_SMALL_CROSS", 0)  # Its sums by firm are then sparse.
    table, y = panel()
    table["year"] = pd.Categorical(np.random.default_rng(2).integers(0, 60, len(y)))
    A = with_dummies(table)
    expected = rs.fit(A, y, loss=loss).objective
    assert rs.fit(table, y, loss=loss).objective == pytest.approx(expected, rel=1e-9)
    scores = rs.leverage_scores(table, formula="~ x + z | firm + year")
    assert_allclose(scores, qr_leverage(np.column_stack([np.ones(len(y)), A])), atol=1e-11)


@pytest.mark.parametrize("loss", ["l2", "quantile:0.5", "huber:1", "poisson"])
def test_nothing_is_dense_in_the_levels(loss):
    table, y = panel(18_000, 6000)
    table["y"] = response_for(loss, y)
    rs.fit(table[:600], formula="y ~ x | firm", loss=loss)  # Loads the kernels.
    tracemalloc.start()
    try:
        fit = rs.fit(table, formula="y ~ x + z | firm + year", loss=loss)
        errors = fit.summary(cluster="firm").std_error
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged
    assert np.isfinite(errors).all()
    assert peak < 30e6  # One square matrix would take 290 MB.


@pytest.mark.parametrize("n_firms", [5, N_FIRMS + 2])
def test_an_absorbed_level_without_weight_was_never_seen(n_firms, tmp_path):
    table = panel(3 * n_firms + 20, n_firms)[0].assign(y=lambda t: t["x"] + np.sin(9 * t["z"]))
    counts = ~table["firm"].cat.codes.isin([0, 3])
    model = {"formula": "y ~ x | firm", "loss": "huber:1"}
    fit = rs.fit(table, **model, sample_weight=counts * 1.0)
    expected = rs.fit(table[counts], **model)
    assert fit.effects["firm"] == pytest.approx(expected.effects["firm"], abs=1e-6)
    assert fit.aliased == ()
    assert_allclose(fit.summary().std_error, expected.summary().std_error, rtol=1e-6)
    assert (np.isnan(fit.robustness_weights()) == ~counts).all()
    fit.save(tmp_path / "model.json")
    for one in fit, rs.load(tmp_path / "model.json"):
        with pytest.raises(rs.InputError, match="which the model has not seen"):
            one.predict(table)
