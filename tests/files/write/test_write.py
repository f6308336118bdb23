import datetime
import os
import signal
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pytest

import rowsift as rs
from rowsift.files import check_output, write_all, write_chosen
from rowsift.words import printable

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
TEXT = 'zip,x,note\n007,1.50,"a, b"\n010,NA, padded \n020,1e3,\n'
FORMULAS = 'x,=name\n-1,=1+1\n+2,@SUM(A1)\n3,-\n4,"-1,5"\n5,<r>&</r>\n6,http://a.b\n'


def test_csv_keeps_cells_as_they_were(scan_text, tmp_path):
    table = scan_text(TEXT, features=["x"])
    assert write_all(table, {"score": [0.5, 0.25]}, tmp_path / "out.csv") == []
    assert (tmp_path / "out.csv").read_text() == (
        'zip,x,note,score\n007,1.50,"a, b",0.5\n010,NA, padded ,\n020,1e3,,0.25\n'
    )


def test_chosen_rows_go_to_standard_output_in_file_order(scan_text, capsys):
    notices = write_chosen(scan_text(TEXT, features=["x"]), [1, 0], {"x": [2.0, 3.0]}, None)
    assert capsys.readouterr().out == 'zip,x,note,x_2\n007,1.50,"a, b",3.0\n020,1e3,,2.0\n'
    assert "the new one is 'x_2'" in notices[0]


def test_parquet_gets_types_that_lose_nothing(scan_text, small_parts, tmp_path):
    rows = "007,1,9007199254740993,1\n" * 300 + "010,2.5,5,x\n"
    table = scan_text("zip,x,account,mixed\n" + rows, features=["x"])
    write_all(table, {"score": np.arange(301.0)}, tmp_path / "out.parquet")
    written = pl.read_parquet(tmp_path / "out.parquet")
    assert written[[0, 300]].rows() == [("007", 1, 2**53 + 1, "1", 0), ("010", 2.5, 5, "x", 300)]


def test_typed_cells_reach_every_format(tmp_path):
    frame = pl.DataFrame(
        {
            "x": [1.5, 2.5],
            "day": [datetime.date(2024, 1, 2)] * 2,
            "wait": [datetime.timedelta(hours=1)] * 2,
            "kind": pl.Series(["a", "b"], dtype=pl.Categorical),
        }
    )
    frame.write_parquet(tmp_path / "in.parquet")
    table = rs.scan(tmp_path / "in.parquet")
    for suffix in ("parquet", "csv", "xlsx"):
        write_chosen(table, [1], {"weight": [2.0]}, tmp_path / f"out.{suffix}")
    assert pl.read_parquet(tmp_path / "out.parquet").rows() == [(*frame.row(1), 2.0)]
    assert (tmp_path / "out.csv").read_text().endswith("2.5,2024-01-02,PT1H,b,2.0\n")
    assert pl.read_excel(tmp_path / "out.xlsx").row(0)[:2] == frame.row(1)[:2]


def test_formulas_in_csv_are_reported_or_escaped(scan_text, tmp_path):
    table, out = scan_text(FORMULAS, features=["x"]), tmp_path / "out.csv"
    (notice,) = write_all(table, {}, out)
    assert "3 cells" in notice
    assert "escape_formulas=" in notice
    assert out.read_text() == FORMULAS
    assert write_all(table, {}, out, escape_formulas=True) == []
    assert out.read_text() == FORMULAS.replace(",=", ",'=").replace(",@", ",'@")


def test_text_stays_text_in_xlsx(scan_text, tmp_path):
    table, out = scan_text(FORMULAS, features=["x"]), tmp_path / "out.xlsx"
    write_all(table, {}, out)
    sheet = zipfile.ZipFile(out).read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in sheet
    assert b"hyperlink" not in sheet
    assert pl.read_excel(out)["=name"].to_list() == table.cells(range(6))["=name"].to_list()


def test_control_characters_do_not_reach_a_terminal(scan_text, capsys, monkeypatch):
    assert printable("é\x1b]0;x\x07\x9b\u202e") == r"é\x1b]0;x\x07\x9b\u202e"
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    write_all(scan_text("x,note\n1,\x1b[2Jgone\n"), {}, "-")
    assert capsys.readouterr().out == "x,note\n1,\\x1b[2Jgone\n"


def test_the_input_is_refused_as_output_under_any_name(scan_text, tmp_path):
    table = scan_text(TEXT, features=["x"])
    (tmp_path / "soft.csv").symlink_to(tmp_path / "table.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "table.csv")
    detours = f"../{tmp_path.name}/table.csv", "absent/../table.csv"
    for name in ("table.csv", *detours, "soft.csv", "hard.csv"):
        with pytest.raises(rs.InputError, match="is the input"):
            write_all(table, {}, tmp_path / name)
    with (tmp_path / "table.csv").open("rb") as file, pytest.raises(rs.InputError, match="input"):
        check_output(tmp_path / "table.csv", rs.scan(file))
    assert (tmp_path / "table.csv").read_text() == TEXT


@pytest.mark.parametrize(
    ("name", "problem"),
    [("", "a folder"), ("no/out.csv", "does not exist"), ("out.json", "end its name in")],
)
def test_a_hopeless_output_is_refused_early(name, problem, scan_text, tmp_path):
    with pytest.raises(rs.InputError, match=problem):
        check_output(tmp_path / name, scan_text(TEXT))


@posix_only
def test_replacing_a_file_keeps_its_links_and_permissions(scan_text, tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_all(scan_text(TEXT, features=["x"]), {}, link)
    assert (real.read_text(), real.stat().st_mode & 0o777, link.is_symlink()) == (TEXT, 0o600, True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder with an input and older outputs, which is also the place for temporary files."""
    values = np.random.default_rng(0).random((3000, 2))
    np.savetxt(tmp_path / "in.csv", values, delimiter=",")
    for suffix in ("csv", "parquet", "xlsx"):
        (tmp_path / f"old.{suffix}").write_text("precious")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    return tmp_path, lambda: {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_ctrl_c_leaves_no_trace(suffix, folder, small_parts):
    class Scores(list):
        def __getitem__(self, rows):
            if rows.start > 2000:
                raise KeyboardInterrupt
            return super().__getitem__(rows)

    path, is_unchanged = folder
    with pytest.raises(KeyboardInterrupt):
        write_all(rs.scan(path / "in.csv"), {"s": Scores(range(3000))}, path / f"old.{suffix}")
    assert is_unchanged()


@posix_only
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_full_disk_leaves_no_trace(suffix, folder):
    import resource

    path, is_unchanged = folder
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(rs.InputError, match=r"Cannot write .*Nothing was changed"):
            write_all(rs.scan(path / "in.csv"), {}, path / f"old.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert is_unchanged()


@posix_only
def test_sigterm_leaves_no_trace(folder):
    script = """
import signal, rowsift.files as files

class Scores(list):
    def __getitem__(self, rows):
        signal.raise_signal(signal.SIGTERM)

files.write_all(files.scan("in.csv", memory=0), {"s": Scores(range(3000))}, "old.xlsx")
"""
    path, is_unchanged = folder
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"TMPDIR": str(path), "PYTHONPATH": paths}
    ended = subprocess.run([sys.executable, "-c", script], cwd=path, env=environment, check=False)
    assert ended.returncode == -signal.SIGTERM
    assert is_unchanged()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_names_are_never_patterns(suffix, scan_text, design, tmp_path):
    table = scan_text('^a.*$,*,all\n1.5,x,"1,200.5"\n\n3,y,2\n,,\n4,x,NA\n')
    write_chosen(table, [0, 1], {}, tmp_path / f"out.{suffix}")
    found = design(rs.scan(tmp_path / f"out.{suffix}"))
    assert found.names == ["^a.*$", "*[y]", "all"]
    assert found.X.tolist() == [[1.5, 0, 1200.5], [3, 1, 2]]
    assert table.cells([1]).row(0) == ("3", "y", "2")
