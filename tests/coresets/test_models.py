"""Coresets with formulas, offsets, missing values, many levels, and the newer losses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import heavy_table

import rowsift as rs
from rowsift.losses import as_loss


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, shift = rng.lognormal(size=2000), rng.normal(size=2000)
    y = np.exp(np.sin(x) + shift + 0.3 * rng.standard_t(5, 2000))
    frame = pd.DataFrame({"x": x, "g": rng.choice(["a", "b"], 2000), "shift": shift, "y": y})
    frame.loc[::50, "x"] = np.nan
    return frame


@pytest.mark.parametrize("kind", ["pandas", "lazy", "dask", "file"])
@pytest.mark.parametrize("formula", ["log(y) ~ . - x + bs(x, 4) - z", "log(y) ~ scale(x) | g"])
def test_a_calibrated_coreset_has_the_fit_of_the_formula(kind, formula, frame, tmp_path):
    frame["z"] = frame["shift"] ** 2
    frame.to_parquet(path := tmp_path / "t.parquet")
    table = {"pandas": frame, "lazy": pl.scan_parquet(path), "file": rs.scan(path)}.get(kind)
    if kind == "dask":
        table = pytest.importorskip("dask.dataframe").from_pandas(frame, 2)
    terms = {"offset": "shift", "drop_missing": True}
    core = rs.coreset(table, formula=formula, loss="l2", size=200, calibrate=True, rng=0, **terms)
    assert (core.n_rows, core.n_dropped, core.y) == (1960, 40, None)
    numbered = frame.dropna() if kind == "file" else frame
    assert_array_equal(core.X["y"], numbered["y"].to_numpy()[core.indices])
    own = {"formula": core.formula, "offset": core.offset, "sample_weight": core.weights}
    small, full = (
        rs.fit(core.X, loss="l2", **own),
        rs.fit(table, formula=formula, loss="l2", **terms),
    )
    assert_allclose(small.coef, full.coef, atol=1e-6)
    assert rs.distortion(core, table, **terms).worst < 0.3
    with pytest.raises(rs.InputError, match="drawn with an offset"):
        rs.distortion(core, table, drop_missing=True)


@pytest.mark.parametrize("loss", ["l1", "logistic"])
def test_the_distortion_of_a_formula_occurs_at_its_coefficients(loss, frame):
    frame["y"] = frame["y"] > 2 if loss == "logistic" else frame["y"]
    formula = "y ~ log(x) + offset(shift) | g"
    core = rs.coreset(frame, formula=formula, loss=loss, size=150, drop_missing=True, rng=0)
    found = rs.distortion(core, frame, drop_missing=True)
    eta = found.intercept + found.coef[0] * np.log(frame["x"]) + frame["shift"]
    eta += frame["g"].map(found.effects["g"])
    values = core.loss.value(2 * frame["y"] - 1 if loss == "logistic" else frame["y"], eta)
    assert_allclose(abs(values[core.indices] @ core.weights / np.nansum(values) - 1), found.worst)
    assert found.worst < 0.3


def test_rows_that_an_offset_puts_far_on_the_wrong_side_are_kept():
    rng = np.random.default_rng(0)
    X, y, offset = rng.normal(size=(5000, 2)), rng.random(5000) < 0.5, np.zeros(5000)
    offset[:5], y[:5] = -2000, True
    for seed in range(5):
        core = rs.coreset(X, y, loss="logistic", offset=offset, size=200, rng=seed)
        assert_array_equal(core.indices[:5], range(5))


def glm_table(loss, n):
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.normal(size=n), rng.random(n) < 0.01])
    offset = rng.normal(0, 0.5, n)
    mean = np.exp(X @ [0.7, 1] - 2.5 + offset)
    y = {
        "poisson": rng.poisson(mean),
        "gamma": rng.gamma(0.5, 2 * mean) + 1e-9,
        "tweedie:1.5": rng.gamma(2 * rng.poisson(mean), 0.5),
        "binomial": rng.binomial(3, mean / (1 + mean)) / 3,
    }[loss]
    return X, y, offset


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie:1.5", "binomial"])
def test_deviances_beat_a_uniform_sample_and_are_measured_near_the_optimum(name):
    loss, (X, y, offset) = as_loss(name), glm_table(name, 6000)
    best = rs.fit(X, y, loss=loss, offset=offset)

    def excess(method, seed):
        core = rs.coreset(X, y, loss=loss, offset=offset, size=600, method=method, rng=seed)
        own = {"offset": core.offset, "sample_weight": core.weights, "alpha": 1e-3}
        small = rs.fit(core.X, core.y, loss=loss, **own)
        return loss.value(y, X @ small.coef + small.intercept + offset).sum() - best.objective

    ours, uniform = (np.median([excess(m, s) for s in range(5)]) for m in ("auto", "uniform"))
    assert ours < uniform / 5

    core = rs.coreset(X, y, loss=loss, offset=offset, size=300, rng=0)
    found, fitted = rs.distortion(core, X, y, offset=offset), X @ best.coef + best.intercept
    moves = np.random.default_rng(0).normal(size=(200, 3)) @ np.vstack([np.ones(6000), X.T])
    moves /= np.abs(moves).max(axis=1, keepdims=True)
    moves = np.vstack([moves, X @ found.coef + found.intercept - fitted])
    assert np.abs(moves[-1]).max() <= 1 + 1e-4
    values = loss.value(y, fitted + offset + moves)
    errors = np.abs(values[:, core.indices] @ core.weights / values.sum(axis=1) - 1)
    assert_allclose([errors[-1], errors.max()], found.worst, rtol=0.01)


def test_a_custom_loss_with_a_derivative_is_calibrated():
    X, y = heavy_table(3000, 3, 0)
    loss = rs.losses.Custom(
        lambda r: np.hypot(1, r) - 1, growth=(1, 2), derivative=lambda r: r / np.hypot(1, r)
    )
    core = rs.coreset(X, y, loss=loss, size=200, calibrate=True, rng=0)
    assert core.calibrated
    small = rs.fit(core.X, core.y, sample_weight=core.weights, loss=loss)
    assert_allclose(small.coef, rs.fit(X, y, loss=loss).coef, atol=1e-4)


@pytest.mark.parametrize("loss", ["biweight:1", "tukey:1"])
def test_eps_holds_near_each_minimum_of_a_bounded_loss(loss):
    rng = np.random.default_rng(0)
    x, steps = rng.normal(size=3000), np.linspace(-1, 1, 9)
    y = np.where(rng.random(3000) < 0.6, 20 * x, 30 - 10 * x) + 0.1 * rng.normal(size=3000)
    lines = np.array(
        [(a + u, b + v) for a, b in [(0, 20), (30, -10)] for u in steps for v in steps]
    )
    values = as_loss(loss)(y - lines[:, :1] - lines[:, 1:] * x)
    core = rs.coreset(x[:, None], y, loss=loss, eps=0.15, rng=0)
    assert np.abs(values[:, core.indices] @ core.weights / values.sum(1) - 1).max() <= 0.15


def test_mm_needs_its_scale():
    X, y = heavy_table(2000, 2, 0)
    for call in lambda **kw: rs.coreset(X, y, **kw), rs.CoresetBuilder:
        with pytest.raises(rs.InputError, match="scale from the whole table"):
            call(loss="mm", size=100)
    assert rs.coreset(X, y, loss="mm:1.5", size=100, rng=0).size == 100


@pytest.mark.parametrize("loss", ["l2", "l1", "huber:1", "poisson"])
def test_every_one_of_many_levels_is_kept(loss):
    rng = np.random.default_rng(0)
    firm = np.append(np.arange(220), rng.integers(0, 200, 3000))
    frame = pd.DataFrame({"firm": firm, "x": rng.normal(size=len(firm))})
    frame["y"] = 1 + rng.poisson(np.exp(frame["x"] + np.sin(firm)))
    core = rs.coreset(frame, formula="y ~ x | firm", loss=loss, size=1200, rng=0)
    assert core.X["firm"].nunique() == 220
    if loss == "l1":
        found = rs.distortion(core, frame)
        effects = frame["firm"].map(found.effects["firm"])
        sizes = np.abs(frame["y"] - found.intercept - found.coef[0] * frame["x"] - effects)
        assert_allclose(abs(sizes[core.indices] @ core.weights / sizes.sum() - 1), found.worst)
    if loss == "l2":
        Q = np.linalg.qr(pd.get_dummies(frame, columns=["firm"], dtype=float))[0][core.indices]
        worst = np.abs(np.linalg.eigvalsh(Q.T * core.weights @ Q) - 1).max()
        assert_allclose(rs.distortion(core, frame).worst, worst, rtol=1e-6)
