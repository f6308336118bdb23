import numpy as np
import pandas as pd
import polars as pl
import pytest

import rowsift as rs
from rowsift.files import batches, write_all

N = 300


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(size=N), "y": rng.normal(size=N)})


@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "3", "1,2", "2,3"],
        ["1"] * 150 + ["2"] * 148 + ["1,2"],
        ["1", "2", "1,2,3", "4"],
        ["0", "1", "2", "3+"],
        ["2", "3", "4", "5more"],
        ["<1", "1", "2", "3", "4", "5-9", "10 or more"],
        ["1", "2", "3a", "3b", "4"],
    ],
)
def test_a_few_levels_that_look_like_numbers(levels, frame, scan_text, design):
    frame["k"] = np.resize(levels, N)
    found = design(scan_text(frame.to_csv(index=False)))
    assert found.names[2:] == [f"k[{level}]" for level in sorted(set(levels))[1:]]


def test_decimal_commas_stay_numbers(frame, scan_text, design):
    frame["k"] = np.resize([1, 1.5, 2, 2.5], N)
    found = design(scan_text(frame.to_csv(index=False, sep=";", decimal=",")))
    np.testing.assert_array_equal(found.X, frame)


def test_a_late_list_is_not_taken_for_a_decimal(scan_text, design, small_parts):
    with pytest.raises(rs.InputError, match=r"row 901 .*'1,2'.*categorical"):
        design(scan_text("x,k\n" + "0.5,1\n" * 900 + '0.5,"1,2"\n'))


def test_a_level_that_is_spelled_like_a_missing_value(frame, scan_text, design, tmp_path):
    frame["region"] = np.resize(["EU", "NA", "SA"], N)
    frame.loc[0, "x"] = np.nan
    text = frame.to_csv(index=False, na_rep="NA")
    with pytest.warns(rs.DataWarning, match="Dropped 101"):
        design(table := scan_text(text))
    assert "not_missing=['NA']" in table.notices[0]
    table = scan_text(text, not_missing="NA")
    assert (design(table).names[2], table.n_rows) == ("region[NA]", N - 1)
    write_all(table, {}, tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet")["region"][1] == "NA"
    with pytest.raises(rs.InputError, match="both have 'NA'"):
        scan_text(text, missing="NA", not_missing="NA")


def test_the_errors_of_a_spreadsheet_are_missing(scan_text):
    assert scan_text("x,y\n#SPILL!,1\n2,#DIV/0!\n" + "3,4\n" * 9).n_dropped == 2


@pytest.mark.parametrize(
    "names",
    [
        [""],
        ["", ""],
        ["Unnamed: 0"],
        ["", "Unnamed: 0"],
        ["", "X"],
        ["...1"],
        ["rownames"],
        ["index"],
    ],
)
@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_row_labels_are_no_features_even_once_written(names, output, frame, scan_text, tmp_path):
    for name in reversed(names):
        frame.insert(0, name, range(N), allow_duplicates=True)
    table = scan_text(frame.to_csv(index=False))
    write_all(table, {}, tmp_path / output)
    assert table.features == rs.scan(tmp_path / output).features == ("x", "y")


def test_columns_that_only_share_a_name_with_row_labels_are_features(frame, scan_text):
    assert (
        scan_text(frame.rename(columns={"x": "index"}).to_csv(index=False)).features[0] == "index"
    )
    assert scan_text("X,Y\n1,2\n2,5\n3,4\n").features == ("X", "Y")


@pytest.mark.parametrize(
    ("name", "values", "is_noticed"),
    [
        ("PassengerId", np.arange(N) ** 2, True),
        ("subject", np.arange(N)[::-1], True),
        ("year", np.arange(N) + 1700, False),
        ("people", np.arange(N) ** 2, False),
        ("id", np.arange(N) // 2, False),
    ],
)
def test_an_identifier_gets_a_notice(name, values, is_noticed, frame, scan_text, small_parts):
    text = frame.assign(**{name: values}).to_csv(index=False)
    assert ["identifier" in notice for notice in scan_text(text).notices] == [True] * is_noticed
    assert not scan_text(text, exclude=name).notices


def test_an_unused_weight_gets_a_notice(frame, scan_text):
    text = frame.assign(weight=2.5).to_csv(index=False)
    assert "weights='weight'" in scan_text(text, target="y").notices[0]
    assert not scan_text(text, target="y", weights="weight").notices
    assert not scan_text(text, target="weight").notices


def test_a_heavy_loss_of_rows_names_the_columns_to_exclude(frame, scan_text, design, small_parts):
    row = np.arange(N)
    frame = frame.assign(a=frame.x.where(row % 2 == 0), b=frame.x.where(row % 5 > 1))
    frame.loc[:9, "x"] = frame.loc[290:, "y"] = np.nan
    text, advice = frame.to_csv(index=False), "Without 'a', 'b', 280 rows would remain"
    with pytest.warns(rs.DataWarning, match=advice):
        design(scan_text(text, target="y"))
    with pytest.warns(rs.DataWarning, match="rows would remain"):
        list(batches(scan_text(text, target="y")))
    table = scan_text(text, target="y", exclude="a,B")
    assert (design(table).names, table.n_rows) == (["x"], 280)
    with pytest.raises(rs.InputError, match="also asked for"):
        scan_text(text, target="y", exclude="y")
