"""Scores of a formula's columns, of tables with missing values, and with many levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rowsift as rs

FORMULA, GAPS = "~ log(x) + g", [0, 17]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.lognormal(size=40) ** 2, "g": rng.choice(["a", "b"], 40)})
    frame["y"], frame["shift"], frame["unused"] = *rng.normal(size=(2, 40)), np.nan
    frame.loc[GAPS, "x"] = np.nan
    return frame


def matrix_of(frame):
    used = frame.drop(GAPS)
    return np.column_stack([np.ones(len(used)), np.log(used["x"]), used["g"] == "b"])


@pytest.mark.parametrize(
    "score",
    [
        rs.leverage_scores,
        lambda A, **terms: rs.lewis_weights(A, 1, **terms),
        lambda A, **terms: rs.multiscale_weights(A, "huber", scales=(1, 4), **terms).scores,
        lambda A, **terms: rs.sensitivities(A, 3, **terms).upper,
        lambda A, **terms: rs.sensitivities(A, 2, **terms).lower,
    ],
)
def test_a_score_for_each_row_stays_in_place(score, frame):
    found = score(frame, formula=FORMULA, drop_missing=True)
    assert_array_equal(np.flatnonzero(np.isnan(found)), GAPS)
    assert_allclose(np.delete(found, GAPS), score(matrix_of(frame)), rtol=1e-5)


def test_row_numbers_are_those_of_the_table(frame):
    A, positions = matrix_of(frame), np.delete(np.arange(40), GAPS)
    terms = {"formula": FORMULA, "drop_missing": True}
    assert rs.max_sensitivity(frame, 3, **terms).row == positions[rs.max_sensitivity(A, 3).row]
    pairs, expected = (
        rs.cross_leverage(m, threshold=0.1, **t) for m, t in [(frame, terms), (A, {})]
    )
    assert len(pairs)
    assert_array_equal([pairs.rows, pairs.cols], positions[[expected.rows, expected.cols]])
    chosen = rs.sensitivities(frame, 3, rows=[-1, 17, 18], **terms).estimate
    assert_allclose(chosen, np.insert(rs.sensitivities(A, 3, rows=[-1, 16]).estimate, 1, np.nan))
    queried = rs.sensitivities(frame, 3, queries=frame[18:19], **terms).estimate
    assert_allclose(queried, chosen[2], rtol=1e-3)


def test_scores_of_a_dask_frame_stay_in_place(frame):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, 2)
    terms = {"formula": FORMULA, "drop_missing": True, "scales": (1, 2)}
    found, expected = (rs.multiscale_weights(A, "huber", **terms) for A in (lazy, frame))
    assert_allclose(np.asarray(found.weights), expected.weights)


def test_a_mask_with_another_index_is_noticed(frame):
    with pytest.warns(rs.DataWarning, match="rows has another index"):
        rs.sensitivities(frame[["y"]], 1, rows=(frame["y"] > 0).set_axis(range(1, 41)))


def test_summaries_take_a_formula(frame):
    A, terms = matrix_of(frame), {"formula": FORMULA, "drop_missing": True}
    assert_allclose(rs.coherence(frame, **terms), rs.coherence(A))
    for total in rs.total_sensitivity, rs.leave_one_out_costs:
        assert_allclose(total(frame, 3, **terms).estimate, total(A, 3).estimate, rtol=1e-5)
    y, shift = frame.drop(GAPS)[["y", "shift"]].to_numpy().T
    terms = {"offset": "shift", "drop_missing": True}
    cost = rs.regression_cost(frame, p=2, formula="y" + FORMULA, **terms)
    assert_allclose(cost.estimate, np.linalg.lstsq(A, y - shift)[1][0])
    mu = rs.mu_complexity(frame, formula="I(y > 0)" + FORMULA, **terms)
    assert_allclose(mu, rs.mu_complexity(np.column_stack([A, shift]), y > 0), rtol=1e-6)
    with pytest.raises(rs.InputError, match="has the left side y"):
        rs.leverage_scores(frame, formula="y ~ x")


def panel(n_levels, height):
    rng = np.random.default_rng(0)
    firm = pd.Categorical(np.arange(n_levels * height) % n_levels)
    return pd.DataFrame({"firm": firm, "x": rng.standard_t(3, len(firm))})


@pytest.mark.parametrize("method", ["exact", "sketch", "bilinear"])
def test_leverage_with_more_levels_than_a_square_matrix_could_hold(method):
    frame = panel(30_000, 3)
    within = frame["x"] - frame.groupby("firm", observed=True)["x"].transform("mean")
    found = rs.leverage_scores(frame, formula="~ x | firm", method=method)
    assert_allclose(found, 1 / 3 + within**2 / (within @ within))


def test_lewis_weights_with_levels_are_those_of_the_dummies():
    frame = panel(210, 4)
    dummies = pd.get_dummies(frame, dtype=float).to_numpy()
    found = rs.lewis_weights(frame, 1, formula="~ x | firm", tol=1e-4)
    assert_allclose(found, rs.leverage_scores(dummies / np.sqrt(found)[:, None]), rtol=1e-3)


def test_methods_that_are_dense_in_the_levels_refuse_very_many():
    frame = panel(5_000, 2)
    for call in (
        lambda: rs.sensitivities(frame, 1),
        lambda: rs.total_sensitivity(frame, 1),
        lambda: rs.max_sensitivity(frame, 1),
        lambda: rs.regression_cost(frame, "x", 1),
        lambda: rs.mu_complexity(frame, formula="I(x > 0) ~ firm"),
        lambda: rs.multiscale_weights(frame, "lp:3"),
        lambda: rs.coreset(frame, "x", loss="l1", size=6_000, method="augmented"),
    ):
        with pytest.raises(rs.InputError, match=r"'firm' makes .* dummies, too many"):
            call()
