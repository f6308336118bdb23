"""Ordinary mistakes with frames, and every type of column, in each library."""

import datetime
import decimal
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from design_support import FRAMES, encoded, in_csv, in_dask, people, schema_of
from numpy.testing import assert_allclose, assert_array_equal

import rowsift as rs
from rowsift.rows import open_rows
from rowsift.rows.storage import Wanted, _frames, _lazy_frames

pytestmark = pytest.mark.filterwarnings("error::rowsift.DataWarning")

N = 90
TABLE = people(N)[["x", "z", "g", "y"]]
every_library = pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)


def l2(*arguments, **options):
    return rs.fit(*arguments, loss="l2", **options)


@pytest.mark.parametrize("role", ["y", "sample_weight", "offset"])
@pytest.mark.parametrize(
    "index", [np.arange(1, N + 1), np.arange(N) // 2, [*range(N - 1), N], list(map(str, range(N)))]
)
def test_a_vector_with_another_index(role, index):
    vectors = {"y": TABLE.y, role: TABLE.y.set_axis(index)}
    with pytest.warns(rs.DataWarning, match=f"{role} has another index") as caught:
        l2(TABLE[["x"]], **vectors)
    assert caught[0].filename == __file__


def test_the_index_of_a_dask_frame():
    import dask.dataframe as dd

    shuffled = TABLE.sample(frac=1, random_state=0)
    X = dd.from_pandas(shuffled[["x"]], npartitions=3)  # This sorts the rows.
    for y in shuffled.y, dd.from_pandas(shuffled.y, npartitions=2, sort=False):
        with pytest.warns(rs.DataWarning, match="y has another index"):
            l2(X, y)
    for y in TABLE.y, dd.from_pandas(TABLE.y, npartitions=2):
        assert_allclose(l2(X, y).coef, l2(TABLE[["x"]], TABLE.y).coef)


@every_library
def test_a_vector_among_the_features(convert):
    with pytest.warns(rs.DataWarning, match="y is also among the features, as column 'y'"):
        l2(convert(TABLE), TABLE.y.to_numpy())
    with pytest.warns(rs.DataWarning, match="sample_weight is also .* 'x'"):
        l2(convert(TABLE), "y", sample_weight=TABLE.x.to_numpy())


def test_the_response_in_an_array_in_a_formula_and_as_labels():
    with pytest.warns(rs.DataWarning, match="as column 1"):
        l2(TABLE[["x", "y"]].to_numpy(), TABLE.y)
    with pytest.warns(rs.DataWarning, match="as column 'y'"):
        l2(TABLE, formula="y ~ x + y")
    with pytest.warns(rs.DataWarning, match="as column 'g'"):
        schema_of(TABLE, y=TABLE.g)


@every_library
def test_text_that_is_something_else(convert):
    days = pd.date_range("2020-01-01", periods=6).repeat(N // 6)
    frame = TABLE.assign(
        price=[f"${k % 7},000" for k in range(N)],
        stray=[*map(str, np.arange(N - 1) % 9 / 2), "n/a"],
        day=days.strftime("%d/%m/%Y"),
        name=[f"p{k}" for k in range(N)],
    )
    with pytest.warns(rs.DataWarning) as caught:
        schema_of(convert(frame), y="y")
    said = {(text.split("'")[1], text.split()[7]) for text in (str(w.message) for w in caught)}
    assert said == {
        ("price", "numbers,"),
        ("stray", "numbers,"),
        ("day", "dates,"),
        ("name", "identifiers,"),
    }


def test_text_that_is_declared_categorical_is_not_doubted():
    frame = TABLE.assign(code=[str(k % 5) for k in range(N)])
    schema_of(frame.astype({"code": "category"}), y="y")
    schema_of(frame, "y ~ C(code)")
    schema_of(frame, "y ~ x | code")


@every_library
def test_numbers_that_identify_the_rows(convert):
    order = np.random.default_rng(0).permutation(N)
    frame = TABLE.assign(
        userId=order * 977.0, policy=order + 1, year=order + 1900, firm_id=order // 2
    )
    with pytest.warns(rs.DataWarning, match="identifier") as caught:
        schema_of(convert(frame), y="y")
    assert [str(warning.message).split("'")[1] for warning in caught] == ["userId", "policy"]
    schema_of(convert(frame), "y ~ userId + policy")


@every_library
@pytest.mark.parametrize("name", ["Unnamed: 0", "rownames", ""])
def test_stored_row_labels_are_no_feature(convert, name):
    table = convert(TABLE[["x", "y"]].assign(**{name: np.arange(N)}))
    with pytest.warns(rs.DataWarning, match="stored row labels"):
        assert schema_of(table, y="y").names == ("x",)


def test_an_index_that_arrow_stored_is_no_feature_unless_named():
    for name in None, "when":
        table = pa.table(TABLE[["x", "y"]].set_axis(pd.Index(TABLE.z.to_numpy(), name=name)))
        assert schema_of(table, y="y").names == ("x",)
    assert schema_of(table, "y ~ when").names == ("(Intercept)", "when")


@pytest.mark.parametrize("role", ["X", "y", "sample_weight", "offset"])
def test_a_mask_is_refused(role):
    given = {"X": np.arange(12.0).reshape(6, 2), "y": np.arange(6.0)}
    values = np.ma.array(given.get(role, np.ones(6)))
    l2(**given | {role: values})
    values[4] = np.ma.masked
    with pytest.raises(rs.InputError, match=f"{role} has a masked value in row 4"):
        l2(**given | {role: values})


@every_library
def test_declared_orders_hold_for_features_and_labels(convert):
    frame = TABLE[["z"]].assign(
        size=pd.Categorical(TABLE.g, ["unused", "c", "a", "b"], ordered=True),
        label=pd.Categorical(np.where(TABLE.z + TABLE.x > 3, "high", "low"), ["low", "high"]),
    )
    table = convert(frame)
    if isinstance(table, pl.DataFrame | pl.LazyFrame):  # Only an Enum has an order there.
        table = table.cast({n: pl.Enum(list(frame[n].cat.categories)) for n in ("size", "label")})
    schema = schema_of(table, y="label", intercept=True)
    assert (schema.names[1:], schema.labels) == (("z", "size[a]", "size[b]"), ("low", "high"))


@every_library
def test_drop_missing_counts_rows_and_ignores_unused_columns(convert):
    frame = TABLE.assign(note=np.nan, w=1.0)
    frame.loc[[0, 40], "x"], frame.loc[41, "g"], frame.loc[N - 1, "y"] = np.nan, None, np.nan
    frame.loc[7, "w"] = np.nan
    options = {"formula": "y ~ scale(x) + g", "sample_weight": "w"}
    model = l2(convert(frame), drop_missing=True, **options)
    assert model.n_dropped == 5
    assert_allclose(model.coef, l2(frame.drop(columns="note").dropna(), **options).coef)
    with pytest.raises(rs.InputError, match=r"row 0, column 'x'.*drop_missing=True"):
        l2(convert(frame), formula="z ~ x")


def test_dropped_rows_count_in_the_place_of_an_error():
    frame = TABLE.copy()
    frame.loc[:9, "x"], frame.loc[50, "z"] = np.nan, np.inf
    with pytest.raises(rs.InputError, match="infinity in row 50, column 'z'"):
        l2(frame, "y", drop_missing=True)


@every_library
def test_dropping_over_a_third_names_the_columns_to_leave_out(convert):
    frame = TABLE.assign(rare=TABLE.z.where(TABLE.index < 30) ** 2)
    frame.loc[:4, "x"] = np.nan
    with pytest.warns(rs.DataWarning, match="65 of 90 rows.*Leave out 'rare', and 85 rows"):
        l2(convert(frame), "y", drop_missing=True)
    with pytest.raises(rs.InputError, match=r"Every row.*Leave out 'rare'"):
        l2(convert(frame.assign(rare=np.nan)), "y", drop_missing=True)


@every_library
def test_other_storage_is_matched_by_name_and_value(convert, tmp_path):
    frame = TABLE.assign(k=np.arange(N) % 3 + 9)
    model = l2(in_csv(frame, tmp_path, target="y", categorical=["k"]))
    expected = l2(frame.astype({"k": "category"}), "y")
    other = frame.assign(
        k=frame.k * 1.0, g=pd.Categorical(frame.g, ["c", "q", "b", "a"]), note=None
    ).iloc[:, ::-1]
    assert_allclose(np.asarray(model.predict(convert(other))), expected.predict(frame))
    assert_allclose(model.summary(convert(other), "y").std_error, expected.summary().std_error)
    with pytest.raises(rs.InputError, match="level 'q', which the model has not seen"):
        np.asarray(model.predict(convert(other.assign(g="q"))))


def test_text_is_no_response_for_a_model_of_numbers():
    with pytest.raises(rs.InputError, match="text such as 'a'"):
        l2(TABLE, "y").summary(TABLE.assign(y=TABLE.g), "y")


def test_one_row_as_a_series_gets_advice_that_works():
    model, row = l2(TABLE, "y"), TABLE.iloc[3]
    with pytest.raises(rs.InputError, match=r"one row.*to_frame\(\)\.T"):
        model.predict(row)
    assert_allclose(model.predict(row.to_frame().T), model.predict(TABLE)[3:4])


def test_a_large_lazy_frame_is_streamed(monkeypatch, tmp_path):
    monkeypatch.setattr(_lazy_frames, "_COLLECTED_CELLS", 40)
    monkeypatch.setattr(_lazy_frames, "_PART_CELLS", 100)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    query, formula = pl.from_pandas(TABLE).lazy().filter(pl.col("z") < 1), "y ~ bs(x, df=4) + g"
    with open_rows(query, formula=formula) as rows:
        assert not rows.in_memory
        assert len(list(rows.blocks())) > 2
        assert_array_equal(rows.excerpt(np.array([1, 60])).X["x"], query.collect()["x"][[1, 60]])
    del rows
    assert not list(tmp_path.iterdir())
    assert_allclose(l2(query, formula=formula).coef, l2(TABLE.query("z < 1"), formula=formula).coef)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_columns_are_read_in_place(library):
    columns = {f"x{j}": np.random.default_rng(j).random(40_000) for j in range(4)}
    frame = FRAMES[library](pd.DataFrame(columns))
    with open_rows(frame) as rows:
        assert np.shares_memory(next(rows.blocks()).columns[2], frame["x2"].to_numpy())


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_chunks_are_read_in_place(library, monkeypatch, set_block_rows):
    monkeypatch.setattr(_frames, "_LEAST_CHUNK", 10)
    set_block_rows(20)
    frame = TABLE.assign(k=pd.array([None, *np.arange(N - 1) % 4], "Int64"))
    parts = [FRAMES[library](frame[a:b]) for a, b in [(0, 31), (31, 31), (31, 32), (32, N)]]
    table = pl.concat(parts, rechunk=False) if library == "polars" else pa.concat_tables(parts)
    options = {
        "formula": "~ bs(x, df=4) + z * g + k",
        "y": frame.y.to_numpy(),
        "drop_missing": True,
    }
    assert_allclose(encoded(table, **options), encoded(frame, **options))
    with open_rows(table, **options) as rows:
        assert_array_equal(rows.excerpt(np.array([0, 30, 80])).y, frame.y[[1, 31, 81]])
    storage = _frames.frame_storage(table, Wanted({}), {}, "X")
    pieces = storage.reduce(lambda batch: [batch.columns["z"]], ["z"], False)
    assert np.shares_memory(pieces[-1], parts[-1]["z"].to_numpy())


WHOLE, TEXT = [1, 0, 2, 1], ["b", "a", "c", "b"]
DAYS = [datetime.date(1970, 1, 1 + k) for k in WHOLE]
DECIMALS = list(map(decimal.Decimal, WHOLE))
# With `0 + c`, each of these gives the column WHOLE, or dummies of which that one is set.
USABLE = [
    *(pd.Series(WHOLE, dtype=t) for t in ["u1", "u8", "f2", "g", "Int8", "Float32", "O"]),
    *(pd.Series(WHOLE, dtype=t) for t in ["Sparse[int]", "int16[pyarrow]", "category"]),
    *(pd.Series(TEXT, dtype=t) for t in ["O", "string[python]", "string[pyarrow]", "category"]),
    *map(pd.Series, [DAYS, DECIMALS, pd.to_timedelta(WHOLE, "D"), pd.PeriodIndex(DAYS, freq="D")]),
    pd.Series(np.array(WHOLE, ">f8")),
    pd.Series(pd.to_datetime(DAYS).tz_localize("UTC").tz_convert("+05:30")),
    pd.Series(pd.cut(WHOLE, 3)),
    *(pl.Series(WHOLE).cast(t) for t in [pl.UInt16, pl.Int128, pl.Float32, pl.Decimal(9, 2)]),
    *(pl.Series(TEXT, dtype=t) for t in [pl.String, pl.Categorical, pl.Enum(["a", "b", "c"])]),
    *(pl.Series(DAYS).cast(t) for t in [pl.Date, pl.Datetime("ms", "UTC")]),
    pl.Series(TEXT, dtype=pl.Object),
    *(pa.array(DECIMALS, t) for t in [pa.decimal128(9, 2), pa.decimal256(76, 38)]),
    *(pa.array(TEXT, t) for t in [pa.large_string(), pa.string_view()]),
    *(pa.array(DAYS, t) for t in [pa.date32(), pa.date64()]),
    pa.array(np.array(WHOLE, "f2")),
    pa.chunked_array([pa.array(part).dictionary_encode() for part in (TEXT[:1], TEXT[1:])]),
    pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], WHOLE),
]
OTHERS = [[[1]] * 4, [{"a": 1}] * 4, [b"a"] * 4, [datetime.time(1)] * 4, [None] * 4]
UNUSABLE = [
    *(make(values) for make in (pd.Series, pl.Series, pa.array) for values in OTHERS),
    *map(pd.Series, [[1j] * 4, ["a", 1, 2.0, None], pd.interval_range(0, 4)]),
    pa.array([[("a", 1)]] * 4, pa.map_(pa.string(), pa.int8())),
    pa.array([(1, 2, 3)] * 4, pa.month_day_nano_interval()),
    pa.array([b"a"] * 4).dictionary_encode().cast(pa.binary()),
    pa.UnionArray.from_sparse(pa.array([0] * 4, pa.int8()), [pa.array(WHOLE)]),
]


def frames_with(column):
    columns = {"x": [1.0, 2.0, 3.0, 4.0], "c": column}
    if isinstance(column, pd.Series):
        return [pd.DataFrame(columns)]
    if isinstance(column, pl.Series):
        return [pl.DataFrame(columns), pl.LazyFrame(columns)]
    return [pa.table(columns)]


def type_of(column):
    dtype = column.dtype if hasattr(column, "dtype") else column.type
    return f"{type(column).__module__.partition('.')[0]} {dtype}"[:40]


@pytest.mark.parametrize("column", USABLE, ids=type_of)
def test_types_that_are_numbers_dates_or_levels(column):
    for frame in frames_with(column):
        found = encoded(frame, "0 + c").to_numpy()
        assert_array_equal(found, np.c_[WHOLE] if found.shape[1] == 1 else np.eye(3)[WHOLE])


@pytest.mark.parametrize("column", UNUSABLE, ids=type_of)
def test_other_types_are_refused_only_where_they_are_used(column):
    for frame in frames_with(column):
        assert encoded(frame, "0 + x").shape == (4, 1)
        for options in {"y": "x"}, {"formula": "x ~ C(c)"}, {"formula": "c ~ x"}:
            with pytest.raises(rs.InputError, match="'c'"):
                l2(frame, **options)


def test_identifiers_too_long_for_a_float_stay_apart():
    ids = [10**18 + k for k in WHOLE]
    exact = list(map(decimal.Decimal, ids))
    columns = [pd.Series(ids), pd.Series(ids, dtype=object), pd.Series(exact), pa.array(exact)]
    for column in [*columns, pl.Series(ids, dtype=pl.Int128), pl.Series(exact)]:
        assert_array_equal(encoded(frames_with(column)[0], "0 + C(c)"), np.eye(3)[WHOLE])


def test_a_gap_among_labels_or_groups_names_the_argument():
    labels = TABLE.g.where(TABLE.index != 7)
    for role, options in ("y", {"y": labels}), ("cluster", {"groups": {"cluster": labels}}):
        with pytest.raises(rs.InputError, match=f"^{role} has a missing value in row 7"):
            schema_of(TABLE[["x"]], **options)


def test_a_dask_column_of_lists_is_refused():
    import dask

    with dask.config.set({"dataframe.convert-string": False}):
        frame = in_dask(TABLE).assign(c=lambda t: t.x.map(lambda x: [x], meta=("c", object)))
        with pytest.raises(rs.InputError, match="'c'"):
            l2(frame, "y")


def test_vectors_with_different_indexes_beside_an_array():
    with pytest.warns(rs.DataWarning, match="sample_weight has another index than y"):
        l2(TABLE[["x"]].to_numpy(), TABLE.y, sample_weight=TABLE.x.abs()[::-1])


@pytest.mark.parametrize("spelling", ["%d %b %Y", "%B %d, %Y", "%d%b%Y"])
def test_dates_with_the_names_of_months_are_noticed(spelling):
    days = pd.date_range("2024-01-30", periods=3).strftime(spelling).repeat(N // 3)
    with pytest.warns(rs.DataWarning, match="'day' holds text that looks like dates"):
        l2(TABLE.assign(day=days), "y")


def test_the_response_among_a_files_features(tmp_path):
    with pytest.warns(rs.DataWarning, match="among the features, as column 'y'"):
        l2(in_csv(TABLE, tmp_path), TABLE.y.to_numpy())
    with pytest.warns(rs.DataWarning, match="among the features, as column 'y'"):
        l2(in_csv(TABLE, tmp_path), formula="y ~ x + y")


@pytest.mark.parametrize("storage", [*FRAMES, "csv"])
@pytest.mark.parametrize("model", [{"y": "y"}, {"formula": "y ~ ."}, {"formula": "exp(y) ~ ."}])
def test_a_copy_of_a_named_response(storage, model, tmp_path):
    copy = np.exp(TABLE.y) if "exp" in str(model) else TABLE.y
    frame = TABLE.assign(again=copy)
    table = in_csv(frame, tmp_path) if storage == "csv" else FRAMES[storage](frame)
    with pytest.warns(rs.DataWarning, match=r"as column 'again', .* Leave that column out\.$"):
        schema_of(table, **model)


def test_a_copy_is_one_in_all_parts_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("rowsift.files._limits.PART_CELLS", 60)
    frame = TABLE[["x", "y"]].assign(again=TABLE.y, nearly=np.append(TABLE.y[:-1], 0))
    frame.to_parquet(tmp_path / "t.parquet")
    with pytest.warns(rs.DataWarning, match="as column 'again', so"):
        schema_of(rs.scan(tmp_path / "t.parquet", target="y", memory=0))
    np.save(tmp_path / "t.npy", frame.to_numpy())
    columns = rs.scan(tmp_path / "t.npy").columns
    with pytest.warns(rs.DataWarning, match=f"as column '{columns[2]}', so"):
        schema_of(rs.scan(tmp_path / "t.npy", target=columns[1]))


def test_a_prediction_that_passes_over_a_files_rows_says_so(tmp_path):
    table = in_csv(TABLE.assign(x=TABLE.x.mask(TABLE.index == 1)), tmp_path)
    with pytest.warns(rs.DataWarning, match="1 in 'x'. They get no prediction"):
        assert len(l2(TABLE, "y").predict(table)) == N - 1


@pytest.mark.parametrize("library", ["pandas", "arrow", "dask"])
def test_labels_that_are_numbers_keep_their_declared_order(library, tmp_path):
    is_yes = np.random.default_rng(0).logistic(size=N) < TABLE.x - TABLE.x.mean()
    plain = TABLE[["x"]].assign(answer=np.where(is_yes, 1, 2))
    declared = FRAMES[library](plain.astype({"answer": pd.CategoricalDtype([2, 1])}))
    model = rs.fit(declared, "answer", loss="logistic")
    expected = rs.fit(plain[["x"]], is_yes, loss="logistic")
    assert model.classes == (2, 1)
    assert_allclose(model.coef, expected.coef)
    model.save(tmp_path / "model.json")
    errors = rs.load(tmp_path / "model.json").summary(plain, vcov="HC0").std_error
    assert_allclose(errors, expected.summary(vcov="HC0").std_error)
    core = rs.coreset(declared, "answer", loss="logistic", size=60, rng=0)
    assert rs.fit(core.X, core.y, sample_weight=core.weights, loss="logistic").classes == (2, 1)
