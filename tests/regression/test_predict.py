"""What a prediction says when the fit cannot vouch for it."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import with_ones

import rowsift as rs

pytestmark = pytest.mark.filterwarnings("error::rowsift.DataWarning")


def is_doubted(model, X):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict(X)
    return any("arbitrary" in str(one.message) for one in caught)


def doubted(model, table):
    return [is_doubted(model, table[row : row + 1]) for row in range(len(table))]


def with_saved(model, folder):
    model.save(folder / "model.json")
    return model, rs.load(folder / "model.json")


@pytest.mark.parametrize("seed", range(10))
def test_the_doubted_rows_are_those_outside_the_span_of_the_fitted_ones(seed):
    rng = np.random.default_rng(seed)
    mix = rng.integers(-2, 3, (3, 6)) * 10.0 ** rng.integers(-6, 7, 6)
    X, inside = rng.standard_normal((40, 3)) @ mix, 100 * rng.standard_normal((4, 3)) @ mix
    outside = inside + np.abs(mix).max(axis=0) * rng.standard_normal((4, 6))
    model = rs.fit(X, rng.standard_normal(40), loss="l2")
    assert not is_doubted(model, np.vstack([X, inside]))
    assert all(doubted(model, outside))
    assert not is_doubted(rs.fit(X, X[:, 0] ** 2, loss="l2", alpha=1), outside)


@pytest.mark.parametrize("options", [{}, {"alpha": 1}, {"lasso": 0.1}])
@pytest.mark.parametrize("n_levels", [3, 300])
@pytest.mark.parametrize("held_out", [0, 2])
def test_a_level_without_weight_is_doubted(options, n_levels, held_out, tmp_path):
    rng, level = np.random.default_rng(0), np.arange(4 * n_levels) % n_levels
    frame = pd.DataFrame({"g": level, "x": rng.random(len(level)), "y": rng.random(len(level))})
    fit = rs.fit(
        frame, formula="y ~ x + C(g)", loss="l2", sample_weight=level != held_out, **options
    )
    for model in with_saved(fit, tmp_path):
        assert not is_doubted(model, frame[level != held_out])
        with pytest.warns(rs.DataWarning, match=rf"arbitrary.*\[{held_out}\]") as caught:
            model.predict(frame)
        assert caught[0].filename == __file__


def test_pairs_of_levels_that_no_rows_connect_are_doubted():
    frame = pd.DataFrame({"a": list("ppqqrr"), "b": list("uvuvww"), "y": [1, 2, 4, 3, 7, 9]})
    new = pd.DataFrame({"a": list("pqrpr"), "b": list("uvwwu")})
    for formula in "y ~ a * b", "y ~ 1 | a + b":
        model = rs.fit(frame, formula=formula, loss="l2")
        assert doubted(model, new) == [False, False, False, True, True]
    process = rs.quantile_process(frame, formula="y ~ a + b", quantiles=[0.3, 0.6])
    assert doubted(process, new) == [False, False, False, True, True]


@pytest.mark.parametrize("separated", ["a", "c"])
def test_after_separation_only_rows_like_the_separated_ones_have_a_limit(separated, tmp_path):
    levels = np.repeat([*sorted({*"abc"} - {separated}), separated], 3)
    x, t, count = [3, 0, 1, 2, 0, 1, 3, 0, 3], [0] * 6 + [2, 0, 1], [1, 2, 3, 4, 5, 6, 0, 0, 0]
    frame = pd.DataFrame({"f": levels, "x": x, "t": t, "c": count})
    fit = rs.fit(frame, formula="c ~ x + t | f", loss="poisson", on_separation="drop")
    new = pd.DataFrame({"f": ["b", "b", "b", separated], "x": 9, "t": [0, 1, -1, 2]})
    for model in with_saved(fit, tmp_path):
        assert (model.predict(frame, kind="mean")[6:] == 0).all()
        assert doubted(model, new) == [False, True, True, False]


def test_a_frame_and_its_file_serve_each_other_s_summary(tmp_path):
    x, count = [np.nan, 2, 0, 3, 1, 0, 0, 1, 2, 1], [1, 1, 2, 3, 4, 5, 6, 0, 0, 0]
    frame = pd.DataFrame({"f": list("aaaabbbccc"), "x": x, "c": count})
    frame.to_csv(tmp_path / "t.csv", index=False)
    options = {"formula": "c ~ x | f", "loss": "poisson"}
    expected = rs.fit(frame[1:7], **options).summary().std_error
    tables = frame, rs.scan(tmp_path / "t.csv")
    for fitted, given in tables, tables[::-1]:
        fit = rs.fit(fitted, **options, on_separation="drop", drop_missing=True)
        for model in with_saved(fit, tmp_path):
            assert_allclose(model.summary(given).std_error, expected, rtol=1e-6)


def test_an_offset_is_never_counted_twice():
    frame = pd.DataFrame({"x": [0, 1, 2, 3], "o": [1, 0, 2, 1], "y": [2, 1, 7, 5]})
    with pytest.raises(rs.InputError, match=r"offset\(o\) in its formula"):
        rs.fit(frame, formula="y ~ x + offset(o)", loss="l2").predict(frame, offset="o")
    both = rs.fit(frame, formula="y ~ x + offset(o)", offset=np.ones(4), loss="l2")
    lines = with_ones(frame[["x"]].to_numpy()) @ [both.intercept, *both.coef]
    assert_allclose(both.predict(frame, offset=np.zeros(4)), lines + frame["o"])


def test_a_table_that_lacks_the_fit_s_missing_spellings_is_doubted(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,y\n1,2\n2,3\n-999,4\n4,7\n")
    model = rs.fit(rs.scan(path, missing=["-999"]), "y", loss="l2")
    with pytest.warns(rs.DataWarning, match="Dropped 1 of 4"):
        assert len(model.predict(rs.scan(path, missing=["-999"]))) == 3
    with pytest.warns(rs.DataWarning, match="'-999' as missing"):
        model.predict(rs.scan(path))


def test_a_penalty_determines_an_empty_cell():
    frame = pd.DataFrame({"a": list("ppqq"), "b": list("uvuu"), "y": [1, 2, 4, 3]})
    new = pd.DataFrame({"a": ["q"], "b": ["v"]})
    for options in {"alpha": 1}, {"lasso": 0.1}:
        assert not is_doubted(rs.fit(frame, formula="y ~ a * b", loss="l2", **options), new)


def test_dask_rows_are_doubted_only_for_their_own_values():
    X = np.column_stack([np.arange(9.0), np.arange(9.0) + 32])
    model = rs.fit(X, np.sqrt(X[:, 0]), loss="l2")
    assert_allclose(model.predict(da.from_array(X, 4)).compute(), model.predict(X))
    with pytest.warns(rs.DataWarning, match="arbitrary"):
        model.predict(da.from_array(2 * X, 4)).compute()
