import gc
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rowsift as rs
from rowsift.files import batches, set_aside, write_chosen
from rowsift.files.formats import InMemory
from rowsift.rows import open_rows


@pytest.fixture
def frame():
    """Sorted by group, with a level that only the last row has."""
    rng = np.random.default_rng(0)
    n = 900
    return pd.DataFrame(
        {
            "x": rng.standard_t(3, n),
            "group": ["m"] * 500 + ["z"] * 399 + ["a"],
            "month": rng.integers(1, 13, n),
            "w": rng.uniform(0, 2, n),
            "y": rng.standard_normal(n),
        }
    )


@pytest.mark.parametrize("memory", [None, 20_000, 0])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_gives_the_design_of_its_frame(frame, suffix, memory, design, small_parts, tmp_path):
    frame.loc[[0, 77, 500], "x"] = np.nan
    frame.loc[200:420, "y"] = np.nan  # Whole parts are dropped.
    path = tmp_path / f"t.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    table = rs.scan(path, target="y", weights="w", categorical=["month"], memory=memory)

    complete = frame.dropna().astype({"month": "category"})
    found, expected = design(table), design(complete, "y", sample_weight="w")
    assert found.names == expected.names
    for name in ("X", "y", "weights"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_allclose(
        rs.leverage_scores(table),
        rs.leverage_scores(complete.drop(columns="y"), sample_weight="w"),
        atol=1e-12,
    )
    picks = [600, 3, 600, 0]
    assert table.row_numbers(picks).tolist() == list(complete.index[picks] + 1)
    assert table.cells(picks)["x"].cast(float).to_list() == list(complete["x"].iloc[picks])
    assert table.cells([]).shape == (0, 5)
    assert table.notices == ("Dropped 224 of 900 rows with missing values: 221 in 'y', 3 in 'x'.",)


@pytest.mark.parametrize("memory", [None, 0])
def test_values_may_be_given_for_the_rows_in_use(frame, memory, scan_text, design, small_parts):
    table = scan_text(frame.to_csv(index=False), features=["x"], memory=memory)
    found = design(table, frame["y"].to_numpy(), sample_weight=frame["w"].to_numpy())
    np.testing.assert_array_equal(found.y, frame["y"])
    np.testing.assert_array_equal(found.weights, frame["w"])


def test_text_is_parsed_once_and_the_spill_has_no_name(
    frame, scan_text, small_parts, monkeypatch, tmp_path
):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    with scan_text(frame.to_csv(index=False), memory=0) as table:
        first = rs.leverage_scores(table)
        monkeypatch.delattr(pl, "read_csv")
        (tmp_path / "table.csv").unlink()
        np.testing.assert_array_equal(rs.leverage_scores(table), first)
        assert table.cells([899])["group"][0] == "a"
        assert not list(scratch.iterdir())
    with pytest.raises(rs.InputError, match="closed"):
        rs.leverage_scores(table)


def test_a_full_temporary_disk_is_explained(frame, scan_text, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", lambda **options: Full())
    with pytest.raises(rs.InputError, match=r"No space left.*TMPDIR"):
        rs.leverage_scores(scan_text(frame.to_csv(), memory=0))


def test_an_interrupted_read_cannot_pass_for_the_table(frame, small_parts):
    class Interrupted(io.BytesIO):
        def read(self, size):
            if self.tell() > 20_000:
                raise KeyboardInterrupt
            return super().read(size)

    table = rs.scan(Interrupted(frame.to_csv().encode()))
    with pytest.raises(KeyboardInterrupt):
        rs.leverage_scores(table)
    with pytest.raises(rs.InputError, match="interrupted"):
        rs.leverage_scores(table)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_part_loaders_survive_pickling(frame, suffix, small_parts, tmp_path):
    path = tmp_path / f"t.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    with rs.scan(path, target="y", memory=0) as table, open_rows(table) as rows:
        pickled = [pickle.dumps(part) for part in rows._parts]
    blocks = [block for part in pickled for block in pickle.loads(part)()]
    np.testing.assert_array_equal(np.concatenate([block.y for block in blocks]), frame["y"])


def test_identifiers_and_dates_are_left_out_unless_asked_for(scan_text, design):
    rows = [f"P{i},2024-01-{i % 9 + 1:02},{i % 9 + 1} Jan 2024,,{i * i}\n" for i in range(30)]
    text = "id,day,seen,note,x\n" + "".join(rows)
    table = scan_text(text)
    assert table.features == ("x",)
    assert "'id' (identifier-like); 'day', 'seen' (dates); 'note' (empty)" in table.notices[0]
    assert len(design(scan_text(text, features=["id"], categorical=["day"])).names) == 29 + 8
    with pytest.raises(rs.InputError, match=r"'day' holds dates.*categorical="):
        design(scan_text(text, features=["day"]))


def test_gaps_in_a_column_that_is_left_out_drop_no_rows(scan_text, small_parts):
    table = scan_text("id,x\n,1\n" + "".join(f"P{i},{i}\n" for i in range(700)))
    assert (table.features, table.n_dropped) == (("x",), 0)


def test_ticket_numbers_are_identifiers(scan_text):
    rows = [f"{'' if i % 3 else 'PC '}{1000 + i},{i}\n" for i in range(150)]
    assert scan_text("ticket,x\n" + "".join(rows)).features == ("x",)


@pytest.mark.parametrize("n_values", [5, 2000])
def test_words_that_fill_the_first_parts_do_not_hide_numbers(n_values, scan_text, small_parts):
    rows = "unknown,1\n" * 600 + "".join(f"{i % n_values}.5,2\n" for i in range(2000))
    with pytest.raises(rs.InputError, match=r"row 1 .*'a' has 'unknown'"):
        rs.leverage_scores(scan_text("a,b\n" + rows, header=True))


def test_none_is_a_level_among_words_and_missing_among_numbers(scan_text, design):
    table = scan_text("pet,age\nNone,1\ncat,2\ncat,None\ndog,4\n")
    assert design(table).names == ["pet[cat]", "pet[dog]", "age"]
    assert table.n_dropped == 1


def test_levels_are_those_of_the_rows_in_use(scan_text, design):
    text = "k,x\n10,1\n9,2\n 9.0,3\n7,NA\n2,5\n"
    assert design(scan_text(text, categorical="k")).names == ["k[9]", "k[10]", "x"]


def test_too_many_levels_are_refused(scan_text, design):
    text = "id,key\n" + "".join(f"P{i},Q{i % 10_020}\n" for i in range(10_050))
    with pytest.raises(rs.InputError, match="10,000: 'key' has 10,020 levels"):
        design(scan_text(text, features=["id", "key"]))


def test_a_text_target_is_coded_by_its_sorted_labels(scan_text, design):
    found = design(scan_text("x,y\n1,yes\n2,no\n3,?\n4,yes\n", target="y"))
    assert (found.y.tolist(), found.schema.labels) == ([1, 0, 1], ("no", "yes"))


def test_names(scan_text):
    text = "Delay,distance,w\n1,2,3\n"
    assert scan_text(text, target="delay").target == "Delay"
    assert scan_text(text, features="3,distance").features == ("w", "distance")
    with pytest.raises(rs.InputError, match=r"features.*'distnace'. Did you mean 'distance'"):
        scan_text(text, features=["distnace"])
    with pytest.raises(rs.InputError, match="both the target and a feature"):
        scan_text(text, target="w", features=["w"])


@pytest.mark.parametrize(
    ("cells", "problem"),
    [(["1", "-2"], r"row 2 \(line 3\).*negative"), (["0", "0"], "no positive"), ("ab", "text")],
)
def test_bad_weights(cells, problem, scan_text, design):
    with pytest.raises(rs.InputError, match=problem):
        design(scan_text(f"x,w\n1,{cells[0]}\n2,{cells[1]}\n", weights="w"))


def test_the_first_call_settles_the_rows(scan_text, design):
    text = "x,y,z\n1,5,1\n2,,2\n3,7,\n"
    table = scan_text(text, features=["x"])
    assert design(table, "y").y.tolist() == [5, 7]
    assert table.row_numbers([1]).tolist() == [3]
    with pytest.raises(rs.InputError, match=r"row 3 .*'z' is missing.*target="):
        design(table, "z")
    assert design(scan_text(text), "y").names == ["x", "z"]


def test_a_model_keeps_its_encoding_on_another_file(frame, scan_text, design):
    schema = design(frame.astype({"month": "category"}), "y").schema
    table = scan_text("w,month,group,x\n1,2,z,0.5\n1,12,z,0.25\n")
    found = dict(zip(schema.names[1:], design(table, like=schema).X[1], strict=True))
    nonzero = {name: value for name, value in found.items() if value}
    assert nonzero == {"x": 0.25, "group[z]": 1, "month[12]": 1, "w": 1}
    with pytest.raises(rs.InputError, match="level 'q', which the model has not seen"):
        design(scan_text("w,month,group,x\n1,2,q,0.5\n"), like=schema)


@pytest.mark.parametrize("indices", [[-1], [2], [0.5], [[0]]])
def test_bad_indices(indices, scan_text):
    with pytest.raises(rs.InputError, match="indices"):
        scan_text("x\n1\n2\n").cells(indices)


def test_standard_input_is_read_once_in_batches(frame, small_parts, monkeypatch, tmp_path):
    frame.loc[5, "y"] = np.nan
    frame.insert(0, "id", [f"P{i}" for i in range(len(frame))])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(frame.to_csv().encode())))
    monkeypatch.delattr("tempfile.TemporaryFile")
    rows = batches(rs.scan("-", target="y", weights="w", memory=0))
    seen, chosen = [], []
    for batch in rows:
        seen.append(batch.X.with_columns(w=batch.sample_weight, y=batch.y))
        chosen = [*chosen[-2:], batch.start + len(batch.y) - 1]
        rows.keep(chosen)

    complete = frame.dropna()
    assert len(seen) > 10
    assert pl.concat(seen).to_dict(as_series=False) == complete.iloc[:, 1:].to_dict("list")
    assert (rows.n_rows, rows.n_dropped) == (899, 1)
    assert rows.row_numbers(chosen).tolist() == list(complete.index[chosen] + 1)
    write_chosen(rows, chosen, {"weight": [1, 2, 3]}, tmp_path / "sample.csv")
    assert list(pd.read_csv(tmp_path / "sample.csv")["id"]) == list(complete["id"].iloc[chosen])
    with pytest.raises(rs.InputError, match="let go"):
        rows.cells([0])


def test_spilled_cells_do_not_stay_in_memory(frame, scan_text, small_parts):
    def count_held():
        gc.collect()
        return sum(type(thing) is InMemory for thing in gc.get_objects())

    before = count_held()
    table = scan_text(frame.to_csv(index=False), memory=0)
    assert table.n_rows == 900
    assert count_held() <= before


@pytest.mark.parametrize(
    ("other", "alike"), [("ULM", True), ("Ulm.", True), ("Ｕｌｍ", True), ("Ulme", False)]
)
def test_levels_that_differ_only_in_spelling_get_a_notice(tmp_path, other, alike):
    cities = ["Ulm", "Bonn"] * 10 + [other]
    path = tmp_path / "cities.csv"
    path.write_text("x,city\n" + "".join(f"{k},{c}\n" for k, c in enumerate(cities)), "utf-8")
    with rs.scan(path) as table:
        assert [f"'Ulm' and '{other}'" in notice for notice in table.notices] == [True] * alike
        assert rs.leverage_scores(table)[-1] == 1


@pytest.mark.parametrize(
    ("first", "last", "doubt"),
    [
        ("45292", "45351.5", "a spreadsheet's dates, from 2024-01-01 to 2024-02-29"),
        ("20240101", "20241231", "dates, from 20240101 to 20241231"),
        ("01067", "53111", "'01067' could be codes"),
        ("45292", "98000", None),
        ("20240101", "20241301", None),
    ],
)
def test_numbers_that_may_be_dates_or_codes_get_a_notice(
    first, last, doubt, scan_text, small_parts
):
    text = "seen,y\n" + f"{first},1\n" * 900 + f"{last},2\n"
    table = scan_text(text)
    assert table.features == ("seen", "y")
    assert doubt in table.notices[0] if doubt else not table.notices
    assert not scan_text(text, features="seen").notices


def test_columns_that_group_the_rows_are_no_features(scan_text, design):
    table = scan_text("firm,x,y\n1,1,2\n,2,3\n2,4,4\n1,5,7\n", target="y")
    assert set_aside(table, "cluster", ["FIRM"]) == ["firm"]
    for formula in None, "y ~ x":
        found = design(table, formula=formula, groups={"cluster": "firm"})
        assert (found.names, found.y.tolist(), table.n_dropped) == (["x"], [2, 4, 7], 1)


def test_long_parts_are_read_on_threads_to_the_same_effect(frame, scan_text, design, monkeypatch):
    text = frame.to_csv(index=False)
    expected = design(scan_text(text, target="y"))
    monkeypatch.setattr("rowsift.files.table._survey._FEWEST_SHARED_ROWS", 1)
    np.testing.assert_array_equal(design(scan_text(text, target="y")).X, expected.X)
    with pytest.raises(rs.InputError, match="column 'a' has 'p'"):
        design(scan_text("a,b\n" + "1.5,2.5\n3,4\n" * 9 + "p,q\n"))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("levels", [(3, 25), (2**60, 2**60 + 1), (-0.5, 2), ("007", "25")])
def test_levels_have_the_type_that_they_have_in_a_frame(levels, suffix, design, tmp_path):
    path, frame = tmp_path / f"t.{suffix}", pd.DataFrame({"k": levels * 2, "y": [1, 2, 4, 8]})
    getattr(frame, f"to_{suffix}")(path, index=False)
    assert design(rs.scan(path), formula="y ~ 1", groups={"by": "k"}).schema.groups["by"] == levels
    assert tuple(rs.fit(rs.scan(path), formula="y ~ 1 | k", loss="l2").effects["k"]) == levels


def test_a_target_of_declared_numbers_is_numeric(design, tmp_path):
    pd.DataFrame({"x": [1, 2, 4], "y": pd.Categorical([5, 7, 5])}).to_parquet(tmp_path / "t")
    assert design(rs.scan(tmp_path / "t", target="y")).y.tolist() == [5, 7, 5]


@pytest.mark.parametrize(
    ("levels", "dtype"),
    [
        ([7, -128, 127, 0], pl.Int8),
        ([10**6, 3, 10**9, 20], pl.Int64),
        ([5, 2**64 - 1, 2**64 - 2, 2**53 + 1], pl.UInt64),
        ([-0.0, 10.0, 2.5, 0.0], pl.Float64),
    ],
)
def test_stored_numbers_are_coded_once_as_they_turn_up(
    levels, dtype, design, small_parts, tmp_path
):
    cells = [*levels[:1] * 200, *levels[:2] * 100, *[*levels, None] * 40]
    frame = pl.DataFrame({"y": np.arange(600.0), "f": pl.Series(cells, dtype=dtype)})
    frame.write_parquet(tmp_path / "t.parquet", row_group_size=100)
    table = rs.scan(tmp_path / "t.parquet", memory=0)
    found, expected = (design(one, formula="y ~ 1 | f") for one in (table, frame.drop_nulls()))
    assert found.names == expected.names
    assert (found.X == expected.X).all()
