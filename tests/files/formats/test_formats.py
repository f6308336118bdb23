import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter
from scipy import io as scipy_io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from support import qr_leverage, shared_file

import rowsift as rs
from rowsift.files import _limits

A = np.random.default_rng(0).standard_normal((400, 4))
FRAME = pd.DataFrame(A, columns=list("abcd"))
CSV = FRAME.to_csv(index=False).encode()


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def workbook(sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return file.getvalue()


FORMATS = {
    "gz": gzip.compress(CSV),
    "bz2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "zip": zipped({"README.txt": "hello", "__MACOSX/._t.csv": "x", "data/t.csv": CSV}),
    "parquet": FRAME.to_parquet(),
    "small row groups": FRAME.to_parquet(row_group_size=7),
    "zipped parquet": zipped({"t.parquet": FRAME.to_parquet()}),
    "feather": saved(FRAME.to_feather, chunksize=7),
    "arrow stream": saved(pl.DataFrame(FRAME).write_ipc_stream),
    "npy": saved(np.save, A),
    "fortran npy": saved(np.save, np.asfortranarray(A.astype(">f8"))),
    "npz": saved(np.savez, A),
    "records": saved(np.save, FRAME.to_records(index=False)),
    "xlsx": workbook({"data": [list("abcd"), *A.tolist()]}),
    "dense mtx": saved(scipy_io.mmwrite, A),
    "sparse mtx": saved(scipy_io.mmwrite, sparse.coo_array(A)),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_the_content_tells_the_format(kind, scan_text, design, small_parts):
    for table in (
        scan_text(FORMATS[kind], name="no [1] extension", target="2", memory=0),
        rs.scan(io.BytesIO(FORMATS[kind]), target="2"),
    ):
        found = design(table)
        np.testing.assert_allclose(found.X, A[:, [0, 2, 3]], rtol=1e-15)
        np.testing.assert_allclose(found.y, A[:, 1], rtol=1e-15)
        np.testing.assert_allclose(table.cells([399]).cast(pl.Float64).row(0), A[399], rtol=1e-15)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_truncated_file_is_refused(kind, scan_text, design, small_parts):
    data = FORMATS[kind]
    with pytest.raises(rs.InputError, match="cut short"):
        design(scan_text(data[: len(data) * 2 // 3]))


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"t.csv": data})])
def test_a_file_that_expands_without_end_is_refused(pack, scan_text, design, monkeypatch):
    monkeypatch.setattr(_limits, "FREE_EXPANSION_BYTES", 100_000)
    with pytest.raises(rs.InputError, match="expands to more than 500 times"):
        design(scan_text(pack(b"0,0\n" * 1_000_000)))


def test_an_archive_of_several_tables_needs_a_choice(scan_text):
    data = zipped({"one.csv": CSV, "two.csv": "x\n1\n"})
    with pytest.raises(rs.InputError, match=r"'one.csv', 'two.csv'.*member="):
        scan_text(data)
    assert scan_text(data, member="two.csv").columns == ("x",)


@pytest.mark.parametrize("memory", [None, 0])
def test_levels_agree_across_files(memory, design, tmp_path):
    for number, (year, kinds) in {2: (2020, "bc"), 10: (2020, "ab"), 11: (2021, "dd")}.items():
        folder = tmp_path / f"year={year}"
        folder.mkdir(exist_ok=True)
        part = pl.DataFrame({"kind": list(kinds), "x": [number, number]})
        part = part.select("x", pl.col("kind").cast(pl.Categorical)) if number == 10 else part
        part.write_parquet(folder / f"part-{number}.parquet")
    part.clear().write_parquet(folder / "part-12.parquet")
    (tmp_path / "_SUCCESS").touch()

    for source in (tmp_path, f"{tmp_path}/*/*.parquet"):
        table = rs.scan(source, memory=memory)
        found = design(table)
        assert found.names == ["kind[b]", "kind[c]", "kind[d]", "x", "year"]
        assert (found.X[:, :3] @ [1, 2, 3]).tolist() == [1, 2, 0, 1, 3, 3]
        assert table.cells([5, 2]).rows() == [("d", 11, 2021), ("a", 10, 2020)]
    assert rs.scan(folder / "part-11.parquet").columns == ("kind", "x")


def test_text_files_may_differ_in_dialect_but_not_in_columns(design, tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1.5,x\n")
    (tmp_path / "2.csv").write_text("b;a\ny;2,5\n")
    assert design(rs.scan(tmp_path)).X.tolist() == [[1.5, 0], [2.5, 1]]
    (tmp_path / "3.csv").write_text("a,c\n1,2\n")
    with pytest.raises(rs.InputError, match=r"3.csv and .* only one has 'b', 'c'"):
        design(rs.scan(tmp_path))


def test_a_wrong_path_gets_the_nearest(tmp_path):
    (tmp_path / "flights.csv").touch()
    with pytest.raises(rs.InputError, match=r"Did you mean .*flights.csv"):
        rs.scan(tmp_path / "flihgts.csv")
    with pytest.raises(rs.InputError, match="No file matches"):
        rs.scan(tmp_path / "*.parquet")
    with pytest.raises(rs.InputError, match="takes a path"):
        rs.scan(FRAME)


def test_parquet_types(scan_text, design):
    frame = pl.DataFrame(
        {
            "flag": [True, False, None, True],
            "code": ["1", "NA", "1", "1"],
            "size": pl.Series(
                ["small", "large", "large", "small"], dtype=pl.Enum(["small", "large"])
            ),
            "price": pl.Series(["1.5", "2.25", "3", "4"]).cast(pl.Decimal(9, 2)),
            "day": [datetime.date(2024, 1, 1)] * 4,
            "tags": [[1], [2], [], None],
        }
    )
    table = scan_text(saved(frame.write_parquet))
    found = design(table)
    assert found.names == ["flag", "code[NA]", "size[large]", "price"]
    assert found.X.tolist() == [[1, 0, 0, 1.5], [0, 1, 1, 2.25], [1, 0, 0, 4]]
    assert "'day' (dates); 'tags' (of type List(Int64))" in table.notices[1]
    assert "'code' has numbers that are stored as text" in table.notices[0]


@pytest.mark.parametrize("kind", ["parquet", "npy"])
def test_a_file_that_changes_between_passes_is_refused(kind, scan_text, design):
    table = scan_text(FORMATS[kind], memory=0)
    design(table)
    scan_text(FORMATS["small row groups"])
    with pytest.raises(rs.InputError, match="changed while it was in use"):
        design(table)


def test_npy_with_gaps_levels_and_faults(scan_text, design, small_parts):
    array = np.column_stack([A[:, 0], np.arange(400) % 3]).astype(np.float32)
    array[[3, 250], 0] = np.nan, -999
    complete = np.delete(array, [3, 250], axis=0)
    data = saved(np.save, array)
    np.testing.assert_array_equal(design(scan_text(data, missing=[-999])).X, complete)
    found = design(scan_text(data, missing=[-999], categorical=["column_2"]))
    np.testing.assert_array_equal(found.X[:, 1:] @ [1, 2], complete[:, 1])
    array[300, 1] = np.inf
    with pytest.raises(rs.InputError, match="row 301: column 'column_2' is infinite"):
        design(scan_text(saved(np.save, array)))
    for bad in (np.zeros((2, 2, 2)), np.array([{}]), np.ones(3, complex)):
        with pytest.raises(rs.InputError, match="Save a 2-D array"):
            scan_text(saved(np.save, bad))


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm(zero_based, scan_text, design, small_parts):
    X, y = np.where(A > 0.8, A, 0).round(6), np.sign(A[:, 0])
    data = saved(lambda file: dump_svmlight_file(X, y, file, zero_based=zero_based, comment="hi"))
    found = design(scan_text(data))
    np.testing.assert_array_equal(found.X, X)
    np.testing.assert_array_equal(found.y, y)


@pytest.mark.parametrize(
    ("last", "problem"),
    [("1 2:", "line 5: '2:'"), ("1 2:1 2:3", "row 5 gives the same"), ("1 99999999999:1", "limit")],
)
def test_bad_libsvm(last, problem, scan_text):
    with pytest.raises(rs.InputError, match=problem):
        scan_text("1 1:2\n" * 4 + last)


def test_matrix_market_takes_its_target_from_another_file(scan_text, design, tmp_path):
    scipy_io.mmwrite(tmp_path / "rhs.mtx", A[:, :1] * 2)
    found = design(scan_text(FORMATS["sparse mtx"], target=str(tmp_path / "rhs.mtx")))
    np.testing.assert_array_equal(found.X, A)
    np.testing.assert_array_equal(found.y, A[:, 0] * 2)


def test_matrix_market_sizes_are_checked_before_they_are_allocated(scan_text):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    for sizes in ("5 5 90000000000", "90000000000 5 1", "5 90000 1"):
        with pytest.raises(rs.InputError, match=r"promises more|limit"):
            scan_text(f"{banner}{sizes}\n1 1 1\n")


def test_excel(scan_text, design):
    day = datetime.date(2024, 1, 1)
    rows = [["Title"], [], ["x", "day", "zip"], [1.25e-12, day, "007"], [], [2, day, "010"]]
    data = workbook({"About": [["Notes"]], "Data": rows})
    table = scan_text(data, categorical=["zip"])
    assert design(table).X.tolist() == [[1.25e-12, 0], [2, 1]]
    assert table.cells([0])["zip"][0] == "007"
    assert "sheet 'Data'" in table.guessed
    assert scan_text(data, sheet=1).columns == ("Notes",)
    with pytest.raises(rs.InputError, match=r"sheet.*Did you mean 'Data'"):
        scan_text(data, sheet="Dta")
    with pytest.raises(rs.InputError, match=r"row 3 \(line 7\).*'five'"):
        design(scan_text(workbook({"Data": [*rows, ["five", day, "010"]]})))


def test_a_sheet_with_a_far_off_cell_is_refused(scan_text):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(rs.InputError, match="reaches to cell XFD1048576"):
        scan_text(file.getvalue())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("uci/wine.data", {"header": None}),
        ("uci/forestfires.csv", {}),
        ("uci/slump_test.data", {}),
        ("uci/winequality-white.csv", {"sep": ";"}),
        ("uci/adult.data", {"header": None, "skipinitialspace": True, "na_values": "?"}),
        *((f"classic/{name}.csv", {}) for name in ("engel", "stackloss", "hbk", "macrodata")),
    ],
)
def test_public_tables_need_no_options(name, options, design):
    frame = pd.read_csv(shared_file(name), **options).dropna()
    np.testing.assert_allclose(design(rs.scan(shared_file(name))).X, design(frame).X, rtol=1e-15)


@pytest.mark.parametrize("name", ["illc1033", "illc1850"])
def test_public_matrices_need_no_options(name, design):
    path, rhs = shared_file(f"mtx/{name}.mtx.gz"), shared_file(f"mtx/{name}_rhs1.mtx.gz")
    found = design(rs.scan(path, target=rhs))
    np.testing.assert_array_equal(found.X, scipy_io.mmread(path, spmatrix=False).toarray())
    np.testing.assert_array_equal(found.y, design(rs.scan(rhs)).X[:, 0])


def test_heart_scale_needs_no_options():
    from sklearn.datasets import load_svmlight_file

    path = shared_file("libsvm/heart_scale")
    expected = qr_leverage(load_svmlight_file(path)[0].toarray())
    np.testing.assert_allclose(rs.leverage_scores(rs.scan(path)), expected, atol=1e-10)


def test_a_folder_of_text_has_its_keys_and_names_what_was_not_read(design, tmp_path):
    for year, text in {2020: "x,y\n1,2\n3,4\n", 2021: "y,x\n6,5\n"}.items():
        (tmp_path / f"year={year}").mkdir()
        (tmp_path / f"year={year}" / "part.csv").write_text(text)
    (tmp_path / "more.txt").write_text("x,y\n7,8\n")
    table = rs.scan(tmp_path)
    assert design(table).X.tolist() == [[1, 2, 2020], [3, 4, 2020], [5, 6, 2021]]
    assert "Did not read 'more.txt'" in table.notices[0]


def test_percentages_in_only_one_of_the_files_are_refused(design, tmp_path):
    (tmp_path / "1.csv").write_text("share,y\n12.5,1\n50,2\n")
    (tmp_path / "2.csv").write_text("share,y\n0,1\n50%,2\n")
    with pytest.raises(rs.InputError, match=r"2.csv, row 2 .*'50%'.* another unit"):
        design(rs.scan(tmp_path))


def test_a_word_that_made_a_parquet_column_text_is_pointed_out(tmp_path):
    pl.DataFrame({"rooms": [*"1234123412", "oops"]}).write_parquet(path := tmp_path / "t.parquet")
    assert "'oops' in " in rs.scan(path).notices[0]
    assert "row 11" in rs.scan(path).notices[0]
    assert not rs.scan(path, categorical="rooms").notices


@pytest.mark.parametrize(
    ("name", "option"),
    [("t.csv", {"sheet": 2}), ("t.csv", {"member": "a"}), ("t.parquet", {"skip_rows": 0})],
)
def test_an_option_of_another_format_is_refused(name, option, tmp_path):
    frame = pl.DataFrame({"x": [1, 2]})
    frame.write_csv(tmp_path / "t.csv")
    frame.write_parquet(tmp_path / "t.parquet")
    with pytest.raises(rs.InputError, match=f"{next(iter(option))}=.* does not apply"):
        rs.scan(tmp_path / name, **option)
