"""Dask collections and tables on a scheduler, against the same rows in memory."""

import gc
import logging
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import heavy_table, qr_leverage

import rowsift as rs
from rowsift.rows import _scheduler, open_rows
from rowsift.rows.dask import _graph, _source, _tables

distributed = pytest.importorskip("distributed")
import dask.array as da  # noqa: E402
import dask.dataframe as dd  # noqa: E402

N = 30_000
CUTS = (0, 9_000, 1, 0, 17_000, 3_999, 0)
X, Y = heavy_table(N, 4, seed=0)
LABELS = np.where(np.random.default_rng(1).logistic(size=N) < X[:, 0] - 2, "yes", "no")
WEIGHTS = np.random.default_rng(2).integers(0, 4, N).astype(float)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(
    city=np.random.default_rng(3).choice(["Kiel", "Ulm"], N), y=Y, w=WEIGHTS
)
FRAME.loc[N - 2, "city"] = "Bonn"  # The baseline, in one row of the last partition.


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(client):
    """Make the cluster Dask's default. Other tests run on its local threads."""
    with client.as_current():
        yield client


@pytest.fixture
def nothing_held(monkeypatch):
    monkeypatch.setattr(_graph.Runner, "room", lambda self: 0)


def array(values, cuts=CUTS):
    return da.from_array(values, chunks=(cuts, *[2] * (values.ndim - 1)))


def frame(table, cuts=CUTS):
    bounds = np.cumsum([0, *cuts])
    parts = [table.iloc[low:high] for low, high in pairwise(bounds)]
    return dd.from_map(lambda part: part, parts, meta=table.iloc[:0], enforce_metadata=False)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for number, (low, high) in enumerate([(0, 11_000), (11_000, 11_000), (11_000, N)]):
        FRAME.iloc[low:high].to_parquet(folder / f"{number}.parquet", index=False)
    FRAME.to_csv(folder / "all.csv", index=False)
    return folder


@pytest.mark.parametrize("loss", ["quantile:0.8", "huber:1", "logistic"])
def test_same_rows_and_objective_from_array_parquet_and_dask(cluster, tmp_path, loss):
    y = LABELS if loss == "logistic" else Y
    pd.DataFrame(X, columns=list("abcd")).assign(y=y).to_parquet(tmp_path / "t.parquet")
    core, model = rs.coreset(X, y, loss=loss, size=300, rng=5), rs.fit(X, y, loss=loss)
    for data in (rs.scan(tmp_path / "t.parquet", memory=0), "y"), (array(X), array(y, 7_000)):
        other = rs.coreset(*data, loss=loss, size=300, rng=5)
        assert_array_equal(other.indices, core.indices)
        assert_allclose(other.weights, core.weights, rtol=1e-9)
        assert_array_equal(np.asarray(other.X), core.X)
        assert_array_equal(other.y, core.y)
        assert rs.fit(*data, loss=loss).objective == pytest.approx(model.objective, rel=1e-9)


def test_scores_are_lazy_and_line_up_with_the_input(cluster):
    leverage = rs.leverage_scores(array(X))
    assert isinstance(leverage, da.Array)
    assert leverage.chunks == (CUTS,)
    assert_allclose(leverage.compute(), qr_leverage(X), rtol=1e-9)
    assert_allclose(rs.lewis_weights(array(X), 1.5).compute(), rs.lewis_weights(X, 1.5), rtol=1e-7)
    found, wanted = (rs.sensitivities(A, 3, method="embedding", rng=0) for A in (array(X), X))
    assert isinstance(found.upper, da.Array)
    assert "Sensitivities" in repr(found)
    assert_allclose(found.estimate.compute(), wanted.estimate, rtol=1e-3)


@pytest.mark.parametrize("loss", ["l1", "huber:1"])
def test_frames_with_names_levels_predictions_and_summary(cluster, loss):
    options = {"loss": loss, "sample_weight": "w"}
    found, wanted = rs.fit(frame(FRAME), "y", **options), rs.fit(FRAME, "y", **options)
    assert found.feature_names == (*"abcd", "city[Kiel]", "city[Ulm]")
    assert found.objective == pytest.approx(wanted.objective, rel=1e-9)
    assert_allclose(found.summary().std_error, wanted.summary().std_error, rtol=1e-4)
    assert_allclose(found.predict(frame(FRAME)).compute(), found.predict(FRAME), atol=1e-9)


def test_only_small_things_reach_the_client(cluster, monkeypatch):
    fetched, compute = [], _graph.Runner.compute

    def recording(*arguments):
        results = compute(*arguments)
        fetched.append(len(_source._packed(results)))
        return results

    monkeypatch.setattr(_graph.Runner, "compute", recording)
    A = da.random.default_rng(0).standard_normal((600_000, 5), chunks=(30_000, 5))
    y = A[:, 0] + A[:, 1] ** 2
    rs.leverage_scores(A)
    assert 0 < sum(fetched) < 2_000
    rs.fit(A, y, loss="l1")
    rs.coreset(A, y, loss="l1", size=200, rng=0)
    assert sum(fetched) < A.nbytes / 5


def test_results_merge_in_order_on_workers_with_one_blas_thread(cluster):
    def describe(block):
        from threadpoolctl import threadpool_info

        threads = {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}
        return [(block.start, threads)], set()

    def merge(left, right):
        return left[0] + right[0], left[1] | right[1] | {os.getpid()}

    with open_rows(array(X, 1_500)) as rows:
        blocks, merged_in = rows.reduce(describe, merge)
    assert blocks == [(start, {1}) for start in range(0, N, 1_500)]
    assert merged_in <= set(cluster.run(os.getpid).values())


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_counts_every_row_of_every_pass(request, on_cluster):
    if on_cluster:
        request.getfixturevalue("cluster")
    seen = []
    model = rs.fit(array(X), Y, loss="l2", progress=lambda *state: seen.append(state))
    assert len(seen) == 4 * model.n_passes
    assert seen[3::4] == [(number + 1, N, N) for number in range(model.n_passes)]


@pytest.mark.parametrize("held", [True, False])
def test_vectors_of_any_kind_and_partitioning(request, held):
    if not held:
        request.getfixturevalue("nothing_held")
    features = FRAME.drop(columns=["y", "w"])
    wanted = rs.fit(features, Y, loss="l2", sample_weight=WEIGHTS).coef
    whole, other = frame(FRAME), frame(FRAME, (5, 0, N - 5))
    for y, weights in [
        (whole["y"], whole["w"]),
        (other["y"], other[["w"]]),
        (array(Y[:, None], 4_321), other["w"].to_dask_array()),
        (Y, list(WEIGHTS)),
    ]:
        found = rs.fit(whole[list(features)], y, loss="l2", sample_weight=weights)
        assert_allclose(found.coef, wanted, rtol=1e-9)


def test_unknown_sizes_sparse_chunks_and_integers():
    A, keep = array(X), X[:, 0] > 0
    assert_allclose(rs.leverage_scores(A[A[:, 0] > 0]).compute(), qr_leverage(X[keep]), rtol=1e-9)
    whole = np.round(X).astype(np.int32)
    for chunks in array(whole), array(whole).map_blocks(sparse.csr_array):
        assert_allclose(rs.leverage_scores(chunks).compute(), qr_leverage(whole), atol=1e-12)


def test_a_coreset_has_the_types_of_the_collection():
    counts = np.round(3 * X[:, 1]).astype(np.int16)
    table = FRAME[["a", "city"]].assign(
        count=counts,
        nullable=pd.array(counts % 3, "Int64"),
        flag=X[:, 2] > 0,
        single=X[:, 3].astype(np.float32),
        grade=pd.Categorical(counts % 4, [3, 9, 2, 1, 0], ordered=True),
        label=LABELS == "yes",
    )
    lazy = frame(table)
    core = rs.coreset(lazy, "label", loss="logistic", size=100, rng=0)
    wanted = lazy.compute().iloc[core.indices].reset_index(drop=True)
    pd.testing.assert_frame_equal(core.X, wanted.drop(columns="label"), check_exact=True)
    assert_array_equal(core.y, wanted["label"].to_numpy(), strict=True)

    A = np.round(X).astype(np.int32)
    for kind in np.asarray, sparse.csr_array:
        core = rs.coreset(array(A).map_blocks(kind), counts, loss="l1", size=100, rng=0)
        assert type(core.X) is type(kind(A))
        assert_array_equal(sparse.csr_array(core.X).toarray(), A[core.indices], strict=True)
        assert_array_equal(core.y, counts[core.indices], strict=True)


def test_declared_and_unknown_categories():
    ordered = FRAME.assign(city=pd.Categorical(FRAME.city, ["Ulm", "Oslo", "Kiel", "Bonn"]))
    assert rs.fit(frame(ordered), "y", loss="l2").feature_names[4:6] == ("city[Kiel]", "city[Bonn]")
    unknown = frame(FRAME).astype({"city": "category"})
    found, wanted = (rs.fit(table, "y", loss="l2") for table in (unknown, unknown.compute()))
    assert found.coefficients == pytest.approx(wanted.coefficients)


def test_labels_of_which_a_partition_has_only_one():
    order = np.argsort(LABELS)[::-1]
    table = pd.DataFrame(X[order], columns=list("abcd")).assign(y=LABELS[order])
    model = rs.fit(frame(table, (10, N - 20, 10)), "y", loss="logistic")
    assert model.classes == ("no", "yes")
    assert_allclose(model.coef, rs.fit(X, LABELS, loss="logistic").coef, atol=1e-5)
    labels = model.predict(frame(table), kind="label")
    assert_array_equal(labels.compute(), model.predict(table, kind="label"))


WIDE = np.column_stack([X, X[:, 0], 1e9 + X[:, 1] ** 2])[:, ::-1]
CALLS = {
    "sketch": lambda A: rs.leverage_scores(A, method="sketch", rng=0),
    "srht": lambda A: rs.leverage_scores(A, method="sketch", embedding="srht", rng=0),
    "bilinear": lambda A: rs.leverage_scores(A, method="bilinear", rng=0),
    "low rank": lambda A: rs.leverage_scores(A, rank=2),
    "low rank sketch": lambda A: rs.leverage_scores(A, rank=2, method="sketch", rng=0),
    "coherence": rs.coherence,
    "cross": lambda A: rs.cross_leverage(A, threshold=0.01).values,
    "multiscale": lambda A: rs.multiscale_weights(A, loss="huber:1").weights,
    "p = 2": lambda A: rs.sensitivities(A, 2).upper,
    "exact": lambda A: rs.sensitivities(A, 1.5, rows=[3, 20_000]).estimate,
    "hashed": lambda A: rs.sensitivities(A, 3, method="hashed", alpha=500, n_signs=2, rng=0).upper,
    "total": lambda A: rs.total_sensitivity(A, 3, method="lewis", rng=0).estimate,
    "recursive": lambda A: rs.total_sensitivity(A, 1, method="recursive", rng=0).upper,
    "max": lambda A: rs.max_sensitivity(A, 1.5, rng=0).estimate,
    "max embedding": lambda A: rs.max_sensitivity(A, 3, method="embedding", rng=0).upper,
    "mu": lambda A: rs.mu_complexity(A, LABELS),
    "min norm": lambda A: rs.min_norm(A, np.ones(4), q=3).objective,
    "influence": lambda A: rs.influence(A, Y).dfbetas,
    "lp": lambda A: rs.fit(A, Y, loss="lp:1.5").summary().std_error,
    "huber": lambda A: rs.fit(A, Y, loss="huber").summary().std_error,
    "huber by row": lambda A: rs.fit(A, Y, loss=rs.losses.Huber(1 + WEIGHTS)).objective,
    "tukey": lambda A: rs.fit(A, Y, loss="tukey:4").objective,
    "hinge": lambda A: rs.fit(A, LABELS, loss="hinge", alpha=1).objective,
    "logistic": lambda A: rs.fit(A, LABELS, loss="logistic").summary().std_error,
    "calibrate": lambda A: rs.coreset(A, Y, loss="l1", size=300, calibrate=True, rng=0).indices,
    "eps": lambda A: rs.coreset(A, Y, loss="l1", eps=0.2, rng=0).indices,
    "augmented": lambda A: (
        rs.coreset(A, LABELS, loss="hinge", size=100, method="augmented", rng=0).indices
    ),
    "uniform": lambda A: rs.coreset(A, Y, loss="l2", size=100, method="uniform", rng=0).indices,
}


@pytest.mark.parametrize("name", CALLS)
def test_every_pass_can_be_sent_to_workers(name):
    """Local threads unpickle a pass as workers do."""
    assert_allclose(CALLS[name](array(X)), CALLS[name](X), rtol=2e-3, atol=1e-9)


def test_aliased_and_offset_columns():
    found, wanted = (rs.fit(A, Y, loss="l1") for A in (array(WIDE), WIDE))
    assert (found.rank, found.aliased) == (wanted.rank, wanted.aliased)
    assert found.objective == pytest.approx(wanted.objective, rel=1e-9)


def spoiled(values, *rows, value=np.nan):
    values = values.copy()
    values[list(rows)] = value
    return values


BAD = {
    "X has NaN in row 9500, column 0": lambda: (array(spoiled(X, 9_500, 29_000)), Y, None),
    "y has infinity in row 26500": lambda: (
        array(X),
        array(spoiled(Y, 26_500, 29_000, value=np.inf), 5_000),
        None,
    ),
    r"negative \(-1\) in row 9000": lambda: (array(X), Y, array(spoiled(WEIGHTS, 9_000, value=-1))),
    "zero in every row": lambda: (array(X), Y, da.zeros(N)),
    "y has 29,999 values but X has 30,000": lambda: (array(X), da.ones(N - 1), None),
    "does not hold one value": lambda: (array(X), array(X), None),
    "row 27000, column 'b'": lambda: (frame(FRAME.assign(b=spoiled(Y, 27_000))), "y", None),
    "among text in row 9000": lambda: (
        array(X),
        array(spoiled(LABELS.astype(object), 9_000, value=1.0)),
        None,
    ),
    "Did you mean 'city'": lambda: (frame(FRAME), "citty", None),
    "neither numeric": lambda: (frame(FRAME.assign(b=pd.Timestamp(0))), "y", None),
    "no named columns": lambda: (array(X), "y", None),
    "1-D": lambda: (array(Y), Y, None),
    "to_frame": lambda: (frame(FRAME)["a"], Y, None),
    "complex": lambda: (array(X + 0j), Y, None),
    "0 rows": lambda: (frame(FRAME).query("w < 0"), "y", None),
    "Correct its chunks": lambda: (array(X).map_blocks(lambda part: part[1:]), Y, None),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_by_its_place_in_the_whole_table(message):
    A, y, weights = BAD[message]()
    with pytest.raises(rs.InputError, match=message):
        rs.fit(A, y, loss="logistic" if "text" in message else "l2", sample_weight=weights)


def test_refusals_come_back_from_workers(cluster):
    with pytest.raises(rs.InputError, match="NaN in row 9500"):
        rs.leverage_scores(array(spoiled(X, 9_500, 29_000)))
    model = rs.fit(FRAME.iloc[:100], "y", loss="l2")
    with pytest.raises(rs.InputError, match=r"'Bonn' \(row 29998\)"):
        model.predict(frame(FRAME)).compute()
    lock = threading.Lock()
    with open_rows(array(X)) as rows, pytest.raises(rs.InputError, match="cannot be sent"):
        rows.reduce(lambda block: lock.locked())


def reordered():
    return frame(FRAME).map_partitions(lambda part: part.sample(frac=1), meta=FRAME.iloc[:0])


def test_a_frame_in_a_changing_order_is_read_once_by_a_cluster(cluster):
    table = reordered()
    found = rs.fit(table[["a", "b"]], table["y"], loss="l2")
    assert_allclose(found.coef, rs.fit(X[:, :2], Y, loss="l2").coef, rtol=1e-9)


def test_a_changing_order_is_refused_if_the_frame_must_be_read_again(cluster, nothing_held):
    with pytest.raises(rs.InputError, match="persist"):
        rs.coreset(reordered(), "y", loss="l2", size=100)


@pytest.mark.parametrize(
    ("name", "memory", "visible", "sent"),
    [
        ("all.csv", None, True, True),
        ("all.csv", 0, True, True),
        ("*.parquet", 0, True, False),
        ("*.parquet", 0, False, True),
    ],
)
def test_tables_on_a_scheduler(client, files, monkeypatch, name, memory, visible, sent):
    if not visible:
        monkeypatch.setattr(_tables, "_all_agree", lambda client, test: False)
    table = rs.scan(files / name, target="y", weights="w", memory=memory)
    leverage, model = rs.leverage_scores(table), rs.fit(table, loss="l1")
    core = rs.coreset(table, loss="l1", size=200, rng=0)
    with rs.on_scheduler(client.scheduler.address):
        with open_rows(table) as rows:
            assert isinstance(rows._shards, _tables._SentShards) == sent
            assert os.getpid() not in rows.reduce(lambda block: [os.getpid()])
        found = rs.leverage_scores(table)
        assert isinstance(found, np.ndarray)
        assert_allclose(found, leverage, rtol=1e-8)
        assert rs.fit(table, loss="l1").objective == pytest.approx(model.objective, rel=1e-9)
        assert_array_equal(rs.coreset(table, loss="l1", size=200, rng=0).indices, core.indices)


def test_workers_are_asked_whether_they_see_the_file(client, tmp_path):
    np.save(tmp_path / "X.npy", X)
    with open_rows(rs.scan(tmp_path / "X.npy", memory=0)) as rows:
        assert _tables._all_agree(client, rows.is_readable)
        (tmp_path / "X.npy").unlink()
        assert not _tables._all_agree(client, rows.is_readable)


def test_bad_schedulers(client, monkeypatch):
    def enter(scheduler):
        with rs.on_scheduler(scheduler):
            return _scheduler.chosen_client.get()

    assert enter(None) is None
    assert enter(client) is client
    assert client.status == "running"
    assert _scheduler.chosen_client.get() is None
    with pytest.raises(rs.InputError, match="must be an address"):
        enter("")
    monkeypatch.setattr(rs, "__version__", "0.0")
    with pytest.raises(rs.InputError, match=r"Install rowsift 0\.0 on"):
        enter(client)
    monkeypatch.setattr(_scheduler, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(rs.InputError, match="No Dask scheduler answers"):
            enter(f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_call_leaves_nothing_on_the_cluster(cluster, request):
    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)
    with suppress(rs.InputError):
        rs.fit(frame(FRAME.assign(a=np.nan)), "y", loss="l1")
    scores = rs.leverage_scores(frame(FRAME))
    rs.fit(frame(FRAME), "y", loss="l1")
    for _ in range(200):
        if not any(cluster.has_what().values()):
            break
        time.sleep(0.05)
    assert not any(cluster.has_what().values())
    assert float(scores.sum()) == pytest.approx(9)


@pytest.mark.parametrize("kind", ["collection", "table"])
def test_a_worker_killed_in_mid_fit_changes_nothing(cluster, files, kind):
    data = frame(FRAME) if kind == "collection" else rs.scan(files / "all.csv")
    killed = []

    def kill_the_fullest_worker(number, done, total):
        if number == 3 and not killed:
            held = cluster.has_what()
            killed.append(cluster.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
            os.kill(killed[0], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    with rs.on_scheduler(cluster):
        cluster.wait_for_workers(2, timeout=60)
        wanted = rs.fit(data, "y", loss="quantile:0.7")
        found = rs.fit(data, "y", loss="quantile:0.7", progress=kill_the_fullest_worker)
    assert killed
    assert found.n_passes == wanted.n_passes > 3
    assert found.objective == wanted.objective
    assert_array_equal(found.coef, wanted.coef)
