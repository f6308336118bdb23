import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from scipy import io as scipy_io
from scipy import sparse

import rowsift as rs

BANNER = "%%MatrixMarket matrix "


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    size = pd.Categorical(rng.choice(["low", "mid", "high"], 30), ["low", "mid", "high"])
    frame = pd.DataFrame({"x": rng.random(30), "size": size, "g": rng.choice(["a", "b"], 30)})
    frame.loc[3, "x"] = np.nan
    return frame


def assert_reads_as(path, frame, design):
    found, expected = design(rs.scan(path)), design(frame.dropna())
    assert found.names == expected.names
    np.testing.assert_allclose(found.X, expected.X, rtol=1e-14)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version, frame, design, tmp_path):
    dated = frame.assign(day=pd.Timestamp("2020-01-01"))
    dated.to_stata(tmp_path / "t", version=version, convert_dates={"day": "td"})
    assert_reads_as(tmp_path / "t", frame, design)
    (tmp_path / "cut").write_bytes((tmp_path / "t").read_bytes()[:-400])
    with pytest.raises(rs.InputError, match="cut short"):
        rs.scan(tmp_path / "cut")


def test_stata_with_labels_for_some_values_or_one_for_two(design, tmp_path):
    frame = pd.DataFrame({"age": [30, 41, 99, 30], "k": [1, 2, 3, 1], "s": [1, 0, 0, 1]})
    labels = {"age": {99: "refused"}, "k": {1: "a", 2: "b", 3: "b"}, "s": {0: "no", 1: "go"}}
    frame.to_stata(tmp_path / "t", write_index=False, value_labels=labels)
    table = rs.scan(tmp_path / "t")
    assert design(table).names == ["age", "k", "s[go]"]
    assert "Only some values have labels in 'age'" in table.notices[0]


def test_spss_and_sas(frame, design, tmp_path, monkeypatch):
    pyreadstat = pytest.importorskip("pyreadstat")
    coded = frame.assign(size=frame["size"].cat.codes.astype(float), x=frame.x.fillna(-9))
    labels = {"size": dict(enumerate(frame["size"].cat.categories))}
    pyreadstat.write_sav(
        coded, tmp_path / "sav", variable_value_labels=labels, missing_ranges={"x": [-9]}
    )
    assert_reads_as(tmp_path / "sav", frame, design)
    pyreadstat.write_xport(frame[["x", "g"]], tmp_path / "xpt")
    assert_reads_as(tmp_path / "xpt", frame[["x", "g"]], design)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(rs.InputError, match=r"SPSS .*rowsift\[stats\]"):
        rs.scan(tmp_path / "sav")


def test_r(frame, design, tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = frame.astype({"g": "category"})
    frame.index = pd.Index([f"car {k}" for k in range(30)], dtype=object)
    rdata.write_rds(tmp_path / "one", frame)
    assert_reads_as(tmp_path / "one", frame, design)
    assert rs.scan(tmp_path / "one").cells([0])["rownames"][0] == "car 0"
    rdata.write_rda(tmp_path / "two", {"a": frame, "b": frame[["x"]]})
    with pytest.raises(rs.InputError, match=r"'a', 'b'.*member="):
        rs.scan(tmp_path / "two")
    assert rs.scan(tmp_path / "two", member="b").features == ("x",)


@pytest.mark.parametrize(
    ("start", "name"), [(b"Obj\1\4", "Avro"), (b"\x89HDF\r\n", "HDF5"), (b"\x80\4\x95", "pickle")]
)
def test_other_formats_are_named(start, name, scan_text):
    with pytest.raises(rs.InputError, match=name):
        scan_text(start + bytes(50))


def test_any_number_of_c_or_fortran(scan_text, design):
    cells = {"1.5D+02": 150, "2.5d-3": 0.0025, "+4": 4, "1.Q1": 10, "1.0-100": 1e-100}
    cells |= {"-.5E 01": -5, "0x1.8p1": 3, "1e3": 1000}
    text = f"{BANNER}array integer general\n% note\n\n{len(cells)} 1\n" + "\r\n".join(cells)
    assert design(scan_text(text)).X[:, 0].tolist() == list(cells.values())


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("sign", [1, -1])
def test_half_of_a_symmetric_matrix(form, sign, scan_text, design):
    matrix = np.random.default_rng(0).integers(1, 9, (4, 4)).astype(float)
    matrix, file = matrix + sign * matrix.T, io.BytesIO()
    scipy_io.mmwrite(file, form(matrix))
    assert b"symmetric" in file.getvalue()
    np.testing.assert_array_equal(design(scan_text(file.getvalue())).X, matrix)
    with pytest.raises(rs.InputError, match="cut short"):
        scan_text(file.getvalue().rstrip().rpartition(b"\n")[0])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("array real general\n2 1\n1\n1,5\n", "line 4: '1,5' is not a number"),
        ("array real general\n1 1\n1\n2\n", "promises less"),
        ("coordinate pattern general\n2 2 1\n3 1\n", "entry 1 lies outside"),
    ],
)
def test_bad_matrix_market(text, problem, scan_text):
    with pytest.raises(rs.InputError, match=problem):
        scan_text(BANNER + text)


def test_merged_cells_and_new_errors_in_a_sheet(scan_text):
    file, edited = io.BytesIO(), io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        book.add_worksheet("Notes").merge_range("A1:B9", "About")
        sheet = book.add_worksheet("Data")
        sheet.merge_range("C2:E2", "A title")
        sheet.write_row("C3", ["site", "x", "y"])
        for row in range(3, 9):
            sheet.write_row(row, 3, [row, row % 4])
        sheet.merge_range("C4:C6", "A"), sheet.merge_range("C7:C9", "B")
        sheet.merge_range("D8:E8", 0.5)
        sheet.write_formula("E5", "=1/0", None, "#DIV/0!")
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#DIV/0!", b"#SPILL!"))
    table = scan_text(edited.getvalue())
    assert (table.columns, table.n_dropped) == (("site", "x", "y"), 1)
    assert table.cells([1, 3]).rows() == [("A", "5", "1"), ("B", "0.5", "0.5")]
