import gzip
import json

import numpy as np
import polars as pl
import pytest

import rowsift as rs


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path):
    """Return a function that saves bytes, text, or Parquet with one row."""

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            pl.DataFrame({"x": [content]}).write_parquet(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())

    return write


def column(source, name="x"):
    table = rs.scan(source)
    return table.cells(range(table.n_rows))[name].to_list()


@pytest.mark.parametrize("source", ["s", "s/*", "s/**", "s/**/*.parquet", "s/k=*", "s/*/*"])
def test_unfinished_parts_are_left_out(source, save):
    save("s/k=1/a.parquet", 1), save("s/k=2/a.parquet", 2)
    for name in "_temporary/0/a.parquet", "k=1/.staging/a.parquet", "k=2/b.parquet.tmp", "_t/a.pq":
        save(f"s/{name}", 9)
    assert column(source) == column(source, "k") == [1, 2]
    assert column("s/_t*/0/*.parquet") == [9]


def test_links_are_followed_and_counted_once(save, tmp_path):
    save("elsewhere/p.parquet", 1), save("s/k=b/p.parquet", 2)
    for name, target in {"k=a": "../elsewhere", "current": "k=b", "k=b/up": ".."}.items():
        (tmp_path / "s" / name).symlink_to(target)
    assert column("s", "k") == column("s/*/*.parquet", "k") == ["a", "b"]
    (tmp_path / "s/k=c").symlink_to("../gone")
    with pytest.raises(rs.InputError, match="link to nothing"):
        rs.scan("s")


@pytest.mark.parametrize("empty", ["", "\n", '""\n', "x,y\n", gzip.compress(b"")], ids=range(5))
def test_empty_parts_are_passed_over(empty, save):
    for number, content in enumerate([empty, "x,y\n1,2\n", empty, "x,y\n3,4\n", empty]):
        save(f"s/{number}.csv", content)
    assert column("s") == ["1", "3"]


def test_parts_of_parquet_may_be_empty_or_have_no_extension(save):
    save("s/0.parquet", b""), save("s/000001_0", 1), save("s/2.parquet", 2)
    assert column("s") == [1, 2]


@pytest.mark.parametrize("name", ["p.parquet", "p.csv"])
def test_codes_in_the_names_of_partitions(name, save, design):
    for number, code in enumerate(["01067", "1067", "53111"]):
        save(f"s/zip={code}/{name}", f"x\n{number}\n" if name == "p.csv" else number)
    assert sorted(column("s", "zip")) == ["01067", "1067", "53111"]
    assert design(rs.scan("s")).names == ["x", "zip[1067]", "zip[53111]"]


def test_parts_of_libsvm_differ_in_width(save, design):
    save("s/1.svm", "1 2:5\n"), save("s/2.svm", "0 0:7 1:1\n"), save("s/3.svm", "1 3:2\n")
    found = design(rs.scan("s"))
    np.testing.assert_array_equal(found.X, [[0, 0, 5, 0], [7, 1, 0, 0], [0, 0, 0, 2]])
    np.testing.assert_array_equal(found.y, [1, 0, 1])


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


OLD, NEW = "k=1/a-tid-1.parquet", "k=1/a-tid-2.parquet"


@pytest.mark.parametrize("source", ["s", "s/**/*.parquet", "s/k=1"])
@pytest.mark.parametrize(
    "log",
    [
        {
            f"_delta_log/{0:020}.json": lines({"add": {"path": OLD}}),
            f"_delta_log/{1:020}.json": lines({"remove": {"path": OLD}}, {"add": {"path": NEW}}),
        },
        {"_spark_metadata/0": "v1\n" + lines({"path": f"file:/moved/{NEW}", "action": "add"})},
        {"k=1/_committed_2": lines({"added": [NEW[4:]], "removed": [OLD[4:]]})},
    ],
    ids=["delta", "spark", "databricks"],
)
def test_a_log_tells_the_current_files(log, source, save):
    for name, content in {OLD: 1, NEW: 2, **log}.items():
        save(f"s/{name}", content)
    assert column(source) == [2]


@pytest.mark.parametrize(
    ("sign", "content", "name"),
    [
        (f"_delta_log/{10:020}.json", lines({"add": {"path": "data/a.parquet"}}), "Delta"),
        (f"_delta_log/{0:020}.json", lines({"add": {"deletionVector": {"a": 1}}}), "Delta"),
        ("metadata/v1.metadata.json", "{}", "Iceberg"),
        (".hoodie/hoodie.properties", "", "Hudi"),
    ],
)
def test_a_table_whose_current_rows_are_unknown_is_named(sign, content, name, save):
    save("s/data/a.parquet", 1), save(f"s/{sign}", content)
    for source in "s", "s/data", "s/data/*.parquet":
        with pytest.raises(rs.InputError, match=name):
            rs.scan(source)
    assert column("s/data/a.parquet") == [1]
