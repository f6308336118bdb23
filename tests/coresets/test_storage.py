import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import dummy_table

import rowsift as rs


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "l1", "size": 300},
        {"loss": "quantile:0.9", "size": 300},
        {"loss": "huber", "size": 300},
        {"loss": "tukey:3", "size": 300},
        {"loss": "logistic", "size": 300},
        {"loss": "l1", "size": 300, "method": "augmented"},
        {"loss": "l2", "size": 300, "method": "uniform", "keep_rank": True},
        {"loss": "l1", "size": 300, "calibrate": True},
        {"loss": "l1", "eps": 0.3},
    ],
    ids=str,
)
def test_a_seed_gives_the_same_rows_however_they_are_read(options, set_block_rows, monkeypatch):
    X, y = dummy_table(14_000, 14, 0)
    X = np.round(X)  # Tied scores everywhere.
    y = y > 2 if options["loss"] == "logistic" else y
    expected = rs.coreset(X, y, rng=5, **options)
    for matrix, height, threads in (X, 1111, "3"), (sparse.csc_array(X), 5000, "1"):
        set_block_rows(height)
        monkeypatch.setenv("ROWSIFT_NUM_THREADS", threads)
        core = rs.coreset(matrix, y, rng=5, **options)
        assert_array_equal(core.indices, expected.indices)
        assert_allclose(core.weights, expected.weights, rtol=1e-6 * core.calibrated)
    assert not np.array_equal(rs.coreset(X, y, rng=6, **options).indices, expected.indices)


@pytest.mark.parametrize("loss", ["l1", "lp:0.5"])
@pytest.mark.parametrize("case", ["mostly zero", "outliers"])
def test_rows_do_not_depend_on_rounding_where_the_median_residual_is_tiny(
    loss, case, set_block_rows
):
    X, y = dummy_table(6000, 14, 0)
    outliers = 1e8 * (np.arange(6000) % 50 == 0)
    y = y + outliers if case == "outliers" else np.maximum(y - np.quantile(y, 0.8), 0)
    expected = rs.coreset(X, y, loss=loss, size=300, rng=0)
    set_block_rows(1111)
    assert_array_equal(rs.coreset(X, y, loss=loss, size=300, rng=0).indices, expected.indices)


@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool])
def test_arrays_keep_their_type_and_stay_unchanged(dtype):
    X, y = dummy_table(2000, 5, 0)
    X = np.asfortranarray(X.astype(dtype))
    X.flags.writeable = y.flags.writeable = False
    core = rs.coreset(X, y, loss="l1", size=100, rng=0)
    assert core.X.dtype == dtype
    assert_array_equal(core.indices, rs.coreset(1.0 * X, y, loss="l1", size=100, rng=0).indices)


def test_sparse_rows_stay_sparse():
    X, y = dummy_table(2000, 20, 0)
    core = rs.coreset(sparse.coo_array(X), y, loss="l1", size=100, rng=0)
    assert isinstance(core.X, sparse.csr_array)
    assert_array_equal(core.X.toarray(), X[core.indices])


@pytest.fixture
def columns():
    X, y = dummy_table(3000, 8, 0)
    group = (X[:, 2:] @ np.arange(1, 8)).astype(int)
    return {"x": X[:, 0], "y": y, "group": [f"g{code}" for code in group], "w": 1 + y % 2}


@pytest.mark.parametrize("kind", ["pandas", "polars", "lazy", "file"])
def test_a_fit_on_frame_rows_applies_to_the_table(kind, columns, tmp_path):
    frame = pl.DataFrame(columns)
    frame.write_parquet(tmp_path / "table.parquet")
    table = {
        "pandas": lambda: pd.DataFrame(columns, index=np.arange(3000)[::-1]),
        "polars": lambda: frame,
        "lazy": frame.lazy,
        "file": lambda: rs.scan(tmp_path / "table.parquet"),
    }[kind]()
    core = rs.coreset(table, "y", loss="l2", size=300, sample_weight="w", calibrate=True, rng=0)
    assert isinstance(core.X, pd.DataFrame if kind == "pandas" else pl.DataFrame)
    assert list(core.X.columns) == ["x", "group"]
    assert list(core.X["group"]) == frame["group"][core.indices].to_list()
    assert_array_equal(core.y, columns["y"][core.indices])
    small = rs.fit(core.X, core.y, sample_weight=core.weights, loss="l2")
    full = rs.fit(table, "y", sample_weight="w", loss="l2")
    assert_allclose(small.predict(table), full.predict(table), atol=1e-6)
    assert rs.distortion(core, table, "y", sample_weight="w").worst < 0.3


def test_a_frame_of_only_the_response_keeps_its_rows(columns):
    core = rs.coreset(pl.LazyFrame({"y": columns["y"]}), "y", loss="l2", size=50, rng=0)
    model = rs.fit(core.X, core.y, sample_weight=core.weights, loss="l2")
    assert_allclose(model.intercept, np.average(core.y, weights=core.weights))


def test_numbers_that_a_file_reads_as_levels_stay_levels(columns, tmp_path):
    columns["group"] = [7 + int(name[1:]) for name in columns["group"]]
    pl.DataFrame(columns).write_csv(tmp_path / "table.csv")
    table = rs.scan(tmp_path / "table.csv", target="y", categorical=["group"], weights="w")
    core = rs.coreset(table, loss="l2", size=300, calibrate=True, rng=0)
    small = rs.fit(core.X, core.y, sample_weight=core.weights, loss="l2")
    assert_allclose(small.predict(table), rs.fit(table, None, loss="l2").predict(table), atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_come_back_as_they_were_given(columns, lazy):
    labels = np.where(columns.pop("y") > 0, "yes", "no")
    frame = pl.DataFrame({**columns, "answer": labels})
    core = rs.coreset(frame.lazy() if lazy else frame, "answer", loss="hinge", size=100, rng=0)
    assert_array_equal(core.y, labels[core.indices])


def answers(order):
    """Return a frame whose positive class goes with a large x, and starts with that class."""
    x = np.linspace(2, -2, 40)
    codes = (x + np.sin(np.arange(40) * 2) > 0) + len(order) - 2
    return pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(codes, order, ordered=True)})


def slope_of(core):
    return rs.fit(core.X, core.y, formula=core.formula, loss="logistic").coef[0]


@pytest.mark.parametrize("order", [[2, 1], [3, 2, 1], [True, False], [0.5, 1.5], ["b", "a"]])
@pytest.mark.parametrize("model", [{"y": "y"}, {"formula": "y ~ x"}])
def test_a_coreset_keeps_the_positive_class(order, model, tmp_path):
    frame = answers(order)
    frame.to_feather(tmp_path / "t.arrow")
    for table in frame, rs.scan(tmp_path / "t.arrow"):
        assert slope_of(rs.coreset(table, **model, loss="logistic", size=40)) > 0
    assert slope_of(rs.CoresetBuilder(loss="logistic", size=40).update(frame, **model).result()) > 0


def test_a_files_labels_are_sorted_in_a_coreset_too(tmp_path):
    answers(["no", "yes"]).to_csv(tmp_path / "t.csv", index=False)
    core = rs.coreset(rs.scan(tmp_path / "t.csv"), formula="y ~ x", loss="logistic", size=40)
    assert slope_of(core) > 0


@pytest.mark.filterwarnings("error::rowsift.DataWarning")
@pytest.mark.parametrize("read", [rs.scan, pq.read_table])
def test_an_order_that_parquet_has_lost_is_noticed(read, tmp_path):
    answers([2, 1]).to_parquet(path := tmp_path / "t.parquet")
    with pytest.warns(rs.DataWarning, match=r"so 2 is taken for the positive .* .I\(y == 1\)"):
        assert rs.fit(read(path), "y", loss="logistic").coef[0] < 0
    for formula in "I(y == 1) ~ .", "C(y, levels=[2, 1]) ~ x":
        assert rs.fit(read(path), formula=formula, loss="logistic").coef[0] > 0
    core = rs.coreset(read(path), formula="y ~ x", loss="l2", size=40)
    assert rs.fit(core.X, formula=core.formula, loss="l2").coef[0] < 0
