import multiprocessing

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import heavy_table, qr_leverage
from threadpoolctl import threadpool_info

import rowsift as rs
from rowsift.rows import open_rows

VALUES = np.random.default_rng(0).poisson(0.3, (500, 6))
NAMES = [f"n{number}" for number in range(20_000)]


def contents(A):
    if sparse.issparse(A):
        return A.nnz, A.data.tolist(), A.toarray().tolist()
    return np.asarray(A.collect() if isinstance(A, pl.LazyFrame) else A).tolist()


def with_duplicate_entries(A):
    half = sparse.csr_array(A / 2)
    parts = np.repeat(half.data, 2), np.repeat(half.indices, 2), 2 * half.indptr
    return sparse.csr_array(parts, shape=A.shape)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda A: A.astype(np.float32),
        lambda A: A.astype(np.uint8),
        lambda A: A.astype(object),
        lambda A: A.astype(">f8"),
        lambda A: np.repeat(A, 2, axis=1).astype(float)[:, ::2],
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        sparse.lil_array,
        with_duplicate_entries,
        pd.DataFrame,
        lambda A: pd.DataFrame(A).astype("Int64"),
        lambda A: pd.DataFrame(A).astype(object),
        pl.DataFrame,
        pl.LazyFrame,
    ],
)
def test_all_storages_agree_and_stay_unchanged(convert, set_block_rows):
    set_block_rows(64)
    A = convert(VALUES)
    before = contents(A)
    assert_allclose(rs.leverage_scores(A), qr_leverage(VALUES), atol=1e-13)
    assert contents(A) == before


def test_a_read_only_memory_map(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.astype(float))
    A = np.load(tmp_path / "a.npy", mmap_mode="r")
    assert_allclose(rs.leverage_scores(A), qr_leverage(VALUES), atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.int8, bool])
def test_narrow_types_are_summed_in_double_precision(dtype):
    A = np.random.default_rng(0).uniform(-1, 120, (300_000, 3)).round().astype(dtype)
    assert_allclose(rs.leverage_scores(A), qr_leverage(A), rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize("levels", [1, 3, 40])
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("intercept", [False, True])
def test_text_is_dummy_coded(library, levels, intercept):
    rng = np.random.default_rng(0)
    columns = {
        "shop": [f"s{code:02}" for code in rng.integers(0, levels, 900)],
        "price": rng.random(900),
        "open": rng.random(900) < 0.5,
        "day": rng.choice(["mon", "fri"], 900).tolist(),
    }
    plain = pd.DataFrame(columns)
    shops = pd.get_dummies(plain["shop"], drop_first=intercept)
    expected = np.column_stack([shops, plain["price"], plain["open"], plain["day"] == "mon"])
    with open_rows(library.DataFrame(columns), intercept=intercept) as rows:
        assert_array_equal(rows.whole().to_dense()[:, int(intercept) :], expected.astype(float))
        names = (*(f"shop[{shop}]" for shop in shops), "price", "open", "day[mon]")
        assert rows.schema.names[intercept:] == names


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"size": pd.Categorical(list("slsm"), categories=list("xsml"))}),
        pl.DataFrame({"size": pl.Series(list("slsm"), dtype=pl.Enum(list("xsml")))}),
    ],
)
def test_declared_levels_keep_their_order_and_unused_ones_go(frame):
    with open_rows(frame, intercept=True) as rows:
        assert rows.schema.names == ("(Intercept)", "size[m]", "size[l]")
        assert rows.whole().to_dense()[:, 1:].tolist() == [[0, 0], [0, 1], [0, 0], [1, 0]]


def spoiled(value):
    A = VALUES.astype(float)
    A[321, 4] = value
    return A


@pytest.mark.parametrize(
    ("A", "weights", "message"),
    [
        (spoiled(np.nan), None, "A has NaN in row 321, column 4"),
        (spoiled(-np.inf), None, "infinity in row 321, column 4"),
        (sparse.csr_array(spoiled(np.nan)), None, "NaN in row 321, column 4"),
        (pl.DataFrame(spoiled(np.nan)), None, "NaN in row 321, column 'column_4'"),
        (pd.DataFrame(spoiled(np.nan)), None, "row 321, column 4"),
        (np.ma.masked_invalid(spoiled(np.nan)), None, "masked value in row 321"),
        (pl.DataFrame({"a": ["x", None]}), None, "row 1, column 'a'"),
        (pd.DataFrame({"a": pd.date_range("2020", periods=3)}), None, "Column 'a' has type"),
        (pd.DataFrame({"key": NAMES, "id": NAMES}), None, "'id' has 20,000 levels"),
        (pd.DataFrame({"a": ["x", 1.5]}), None, "'a' mixes text"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), None, "unique"),
        (VALUES * 1j, None, "complex"),
        (sparse.csr_array(VALUES * 1j), None, "complex"),
        (np.ones((2, 2, 2)), None, "3-D"),
        (np.ones(3), None, "reshape"),
        (np.ones((0, 3)), None, "0 rows"),
        ([[1, 2], [3]], None, "different lengths"),
        ("table.csv", None, "rs.scan"),
        (VALUES, np.ones(499), "499 values but A has 500 rows"),
        (VALUES, 1.0 - 2 * (np.arange(500) == 7), r"negative \(-1\) in row 7"),
        (VALUES, np.full(500, np.nan), "NaN in row 0"),
        (VALUES, np.zeros(500), "zero in every row"),
        (VALUES, "w", "no named columns"),
        (pl.DataFrame({"a": [1], "weight": [1]}), "wieght", "Did you mean 'weight'"),
    ],
)
def test_bad_input_is_refused_by_place(A, weights, message, set_block_rows):
    set_block_rows(100)
    with pytest.raises(rs.InputError, match=message):
        rs.leverage_scores(A, sample_weight=weights)


def test_results_are_identical_for_any_number_of_threads(monkeypatch, set_block_rows):
    set_block_rows(50)
    A, _ = heavy_table(3000, 9, 0)
    results = []
    for threads in "1", "2", "7":
        monkeypatch.setenv("ROWSIFT_NUM_THREADS", threads)
        results.append(rs.leverage_scores(A).tobytes())
    assert len(set(results)) == 1


def test_the_earliest_failure_is_raised_and_blas_is_released(set_block_rows):
    def fail_late(block):
        if block.start >= 200:
            raise KeyError(block.start)
        return 0

    set_block_rows(10)
    rs.coherence(VALUES)
    before = threadpool_info()
    with pytest.raises(KeyError, match="200"), open_rows(VALUES) as rows:
        rows.reduce(fail_late)
    assert threadpool_info() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_passes_work_in_a_forked_child(set_block_rows):
    set_block_rows(50)
    expected = rs.coherence(VALUES)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(rs.coherence, (VALUES,)).get(60) == expected


def test_progress_reports_every_pass(set_block_rows, capsys):
    set_block_rows(250)
    calls = []
    rs.leverage_scores(VALUES, progress=lambda *state: calls.append(state))
    assert calls == [(1, 250, 500), (1, 500, 500), (2, 250, 500), (2, 500, 500)]
    rs.leverage_scores(VALUES, progress=True)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("pair", [(False, True), (3, 7), (0.5, 2.0)])
def test_labels_keep_their_type(pair):
    X, y = heavy_table(200, 2, 0)
    labels = np.where(y > 1, pair[1], pair[0])
    frame = pl.DataFrame(X).with_columns(label=labels)
    lazy = dd.from_pandas(frame.to_pandas(), npartitions=2)
    for data in (X, labels), (X, labels.tolist()), (lazy, "label"), (frame, "label"):
        fit = rs.fit(*data, loss="logistic")
        assert repr(fit.classes) == repr(pair)
    assert fit.predict(frame, kind="label").dtype == labels.dtype


def test_sparse_pandas_columns_are_read_as_their_values():
    frame = pd.DataFrame({"x": np.arange(9.0) ** 2, "kind": list("abcaabbca")})
    expected = qr_leverage(pd.get_dummies(frame).to_numpy(float))
    assert_allclose(rs.leverage_scores(pd.get_dummies(frame, sparse=True)), expected)


def test_a_missing_nullable_label_is_refused_by_row():
    with pytest.raises(rs.InputError, match="y has a missing value in row 1"):
        rs.fit(np.eye(3), pd.Series([True, None, False], dtype="boolean"), loss="logistic")


def test_a_series_in_another_order_than_its_frame_is_refused():
    X, y = heavy_table(50, 2, 0)
    frame, series, expected = pd.DataFrame(X), pd.Series(y), rs.fit(X, y, loss="l2").coef
    with pytest.raises(rs.InputError, match=r"y\.loc\[X\.index\]"):
        rs.fit(frame[::-1], series, loss="l2")
    with pytest.raises(rs.InputError, match="sample_weight has the index of X in another order"):
        rs.fit(frame, series, loss="l2", sample_weight=series[::-1].abs())
    assert_allclose(rs.fit(frame[::-1], series.loc[frame.index[::-1]], loss="l2").coef, expected)
    assert_allclose(rs.fit(frame, series.set_axis(range(7, 57)), loss="l2").coef, expected)


def test_coefficients_of_one_name_do_not_hide_each_other():
    fit = rs.fit(pd.DataFrame({"(Intercept)": [0.0, 1.0, 2.0]}), [1, 3, 5], loss="l2")
    assert_allclose([fit.intercept, *fit.coef], [1, 2])
    with pytest.raises(rs.InputError, match="Two coefficients are named"):
        dict(fit.coefficients)


def test_an_arrow_dictionary_column_is_categorical(tmp_path):
    kinds = pd.Categorical(list("abcaabbca"), categories=list("cab"))
    frame, y = pd.DataFrame({"x": np.arange(9.0) ** 2, "kind": kinds}), np.arange(9.0)
    frame.to_parquet(tmp_path / "frame.parquet")
    arrow = pd.read_parquet(tmp_path / "frame.parquet", dtype_backend="pyarrow")
    fit, expected = rs.fit(arrow, y, loss="l2"), rs.fit(frame, y, loss="l2")
    assert fit.coefficients == expected.coefficients
    assert_allclose(fit.predict(arrow[3:]), expected.predict(frame[3:]))
