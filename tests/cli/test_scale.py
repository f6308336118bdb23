"""Standard input in one pass, and a Dask cluster."""

import io
import logging
import sys

import numpy as np
import pandas as pd
import pytest
from support import heavy_table, with_ones

from rowsift.files import _limits


@pytest.fixture
def pipe(monkeypatch):
    """Return a function that puts a frame on standard input, to be read in many batches."""
    monkeypatch.setattr(_limits, "CHUNK_BYTES", 1 << 17)

    def feed(frame):
        text = frame.to_csv(index=False).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))

    return feed


def test_a_stream_keeps_its_cells_and_a_late_category(rowsift, pipe):
    X, y = heavy_table(70_000, 2, 0)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}).round(3)
    frame = frame.assign(number=np.arange(70_000), kind="usual")
    frame.loc[69_990, "kind"], frame.loc[5, "a"] = "late", np.nan
    pipe(frame)
    result = rowsift("sample - --target y --features a,b,kind --loss l2 --size 400")
    sample = pd.read_csv(io.StringIO(result.out))
    expected = frame.loc[sample["number"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(sample.drop(columns="weight"), expected)
    assert "late" in set(sample["kind"])
    assert "Kept 400 of 69,999 rows" in result.err
    assert "Dropped 1 of 70,000" in result.err

    def squares(rows, weights):
        design = with_ones(rows[["a", "b", "y"]].to_numpy())
        return np.einsum("i,ij,ij->j", weights, design, design)

    full = squares(frame.dropna(), np.ones(69_999))
    np.testing.assert_allclose(squares(sample, sample["weight"]), full, rtol=0.15)


def test_a_stream_sorted_by_its_labels_is_still_classified(rowsift, pipe):
    x = np.random.default_rng(0).normal(size=30_000).round(4)
    pipe(pd.DataFrame({"x": x, "y": (np.arange(30_000) >= 29_000).astype(int)}))
    found = rowsift("sample - --target y --size 300 --json").json
    positives = np.array(found["weights"])[np.array(found["rows"]) > 29_000]
    assert (found["loss"], found["distortion"]) == ("logistic", None)
    assert positives.sum() == pytest.approx(1000, rel=0.2)


def test_a_stream_that_is_cut_short_writes_nothing(rowsift, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"x,y\n1,2\n3,4\n5,7\n6")))
    assert "cut short" in rowsift("sample - -o out.csv", status=2).err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("line", ["sample {} --eps 0.3 --loss l2", "fit {}", "score {}"])
def test_several_passes_over_a_stream_are_as_over_the_file(rowsift, flats, pipe, line):
    pipe(flats.frame)
    line += " --json"
    piped = rowsift(line.format(flats.model.replace("flats.csv", "-")))
    assert piped.json == rowsift(line.format(flats.model)).json


def test_a_cluster_does_the_passes_and_changes_no_result(rowsift, flats):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as cluster:

        def both(line):
            before = cluster.scheduler.n_tasks
            remote = rowsift(f"{line} --json --scheduler {cluster.scheduler_address}").json
            assert cluster.scheduler.n_tasks > before
            return remote, rowsift(f"{line} --json").json

        remote, local = both(f"fit {flats.model}")
        assert remote["objective"] == pytest.approx(local["objective"], rel=1e-9)
        remote, local = both(f"sample {flats.model} --size 50 --loss l2")
        assert remote["rows"] == local["rows"]
        remote, local = both(f"score {flats.model}")
        assert [row["row"] for row in remote["top"]] == [row["row"] for row in local["top"]]
