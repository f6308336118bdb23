"""The one-pass builder, against the whole table and against `rs.coreset`."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from coreset_support import labelled_table, relative_errors, row_losses, table_for
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import heavy_table

import rowsift as rs
from rowsift.coresets.one_pass import _reduce as _one_pass_reduce
from rowsift.files import batches


@pytest.fixture(autouse=True)
def small_reservoir(monkeypatch):
    """Lower the floor, so that small tables are reduced many times."""
    monkeypatch.setattr(_one_pass_reduce, "least_pool", lambda rank: 128 * rank)


def fed(X, y=None, weights=None, *, height=1_000, loss="l1", size=50, rng=0, **options):
    builder = rs.CoresetBuilder(loss=loss, size=size, rng=rng, **options)
    for first in range(0, X.shape[0], height):
        rows = slice(first, first + height)
        vectors = [v if v is None or isinstance(v, str) else v[rows] for v in (y, weights)]
        builder.update(X[rows], vectors[0], sample_weight=vectors[1])
    return builder


@pytest.mark.parametrize("loss", ["l1", "quantile:0.9", "huber:1", "logistic"])
@pytest.mark.simulation
def test_fits_are_near_the_offline_ones_on_sorted_rows_with_a_late_category(loss):
    X, y = table_for(loss, 30_000, 3, seed=1)
    order = np.argsort(y, kind="stable")
    X, y = np.column_stack([X[order], np.arange(len(y)) >= len(y) - 40]), y[order]
    y[-40:] = y[np.random.default_rng(0).integers(len(y), size=40)] if loss == "logistic" else 9
    best = rs.fit(X, y, loss=loss)

    def excess(core):
        model = rs.fit(core.X, core.y, sample_weight=core.weights, loss=loss, alpha=1e-2)
        return row_losses(best.loss, X, y, model.coef, model.intercept).sum() - best.objective

    offline = [excess(rs.coreset(X, y, loss=loss, size=200, rng=seed)) for seed in range(9)]
    one_pass = [
        excess(fed(X, y, height=7_000, loss=loss, size=200, rng=seed).result()) for seed in range(9)
    ]
    assert np.median(one_pass) < 3 * np.median(offline)


CAUCHY = rs.losses.Custom(lambda r: np.log1p(r**2), growth=(0, 2))
LOSSES = ["l2", "lp:0.7", "lp:3", "huber:1,0.5", "tukey:3", "hinge", "relu:1.5", CAUCHY]


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_loss_is_kept_at_random_coefficients(loss):
    X, y = table_for(loss, 25_000, 3, seed=2)
    core = fed(X, y, height=9_000, loss=loss, size=400).result()
    assert (core.size, core.n_rows, core.total_weight) == (400, 25_000, 25_000)
    assert_array_equal(core.X, X[core.indices])
    assert_array_equal(core.y, y[core.indices])
    coef = np.random.default_rng(0).standard_normal((20, 3))
    assert relative_errors(core, X, y, coef, 0.0).max() < 0.2


def test_estimated_threshold_no_response_and_named_method():
    X, y = heavy_table(10_000, 2, seed=0)
    assert fed(X, y, loss="huber", size=100).result().method == "multiscale"
    assert fed(X, y, method="leverage").result().method == "leverage"
    core = fed(X, loss="l2", size=200, fit_intercept=False).result()
    assert core.y is None
    assert rs.distortion(core, X).worst < 0.2


@pytest.mark.simulation
def test_weighted_sums_are_unbiased():
    X, y = heavy_table(3_000, 1, seed=3)
    weights, values = np.random.default_rng(0).integers(0, 4, 3_000), np.arange(3_000.0) ** 2
    cores = [fed(X, y, weights, height=3_000, size=16, rng=seed).result() for seed in range(60)]
    assert all(weights[core.indices].all() for core in cores)
    sums = [core.weights @ values[core.indices] for core in cores]
    assert abs(np.mean(sums) - weights @ values) < 3 * np.std(sums) / np.sqrt(len(sums))


def test_rows_do_not_depend_on_batches_storage_results_or_pickling():
    X, y = heavy_table(8_000, 3, seed=4)
    wanted = fed(X, y, height=8_000).result()
    for table, height in (X, 37), (sparse.csr_array(X), 2_400), (pd.DataFrame(X), 1_111):
        found = fed(table, y, height=height).result()
        assert type(found.X) is type(table)
        assert_array_equal(found.indices, wanted.indices)
        assert_allclose(found.weights, wanted.weights, rtol=1e-9)
    builder = fed(X[:5_000], y[:5_000])
    assert builder.result().n_rows == 5_000
    builder = pickle.loads(pickle.dumps(builder)).update(X[:0], y[:0]).update(X[5_000:], y[5_000:])
    assert_array_equal(builder.result().indices, wanted.indices)
    assert not np.array_equal(fed(X, y, rng=1).result().indices, wanted.indices)


def test_memory_is_bounded_and_batches_are_copied():
    builder, buffer, seen = rs.CoresetBuilder(loss="l2", size=50), np.empty((1_000, 2)), []
    for seed in range(30):
        buffer[:] = heavy_table(1_000, 2, seed)[0]
        seen.append(buffer.copy())
        before = builder.held_indices
        held = builder.update(buffer).held_indices
        assert len(held) <= 3 * 16 * 50
        assert np.isin(held[held < 1_000 * seed], before).all()
    core = builder.result()
    assert np.isin(core.indices, held).all()
    assert_array_equal(core.X, np.vstack(seen)[core.indices])
    assert repr(builder).startswith("CoresetBuilder(loss='l2', size=50, 30,000 rows seen")


def test_a_short_stream_is_returned_whole():
    builder = rs.CoresetBuilder(loss="l1", size=10).update([[1], [2]], [1, 2], sample_weight=[0, 0])
    core = builder.update([[3], [4], [5]], [3, 4, 5], sample_weight=[2, 0, 1]).result()
    assert (core.indices.tolist(), core.weights.tolist(), core.n_rows) == ([2, 4], [2, 1], 5)


def test_merged_builders_stand_for_all_their_rows():
    X, y = labelled_table(24_000, 3, seed=5)
    order = np.argsort(y, kind="stable")
    X, y, options = X[order], y[order], {"loss": "logistic", "size": 200}
    parts = [fed(X[k : k + 6_000], y[k : k + 6_000], **options) for k in range(0, 24_000, 6_000)]
    last = parts[3].held_indices
    merged = rs.CoresetBuilder(**options, rng=0).merge(parts[0].merge(parts[1]))
    core = merged.merge(rs.CoresetBuilder(**options)).merge(parts[2].merge(parts[3])).result()
    assert_array_equal(parts[3].held_indices, last)
    assert_array_equal(core.X, X[core.indices])
    assert core.weights @ core.y == pytest.approx(y.sum(), rel=0.05)
    assert rs.distortion(core, X, y, rng=0).worst < 0.5


def city_batches():
    """One city has a single row in the first batch, and another a single row in the last."""
    rng = np.random.default_rng(6)
    for number in range(8):
        city = rng.choice(["Kiel", "Ulm"], 1_000)
        city[7] = {0: "Hof", 7: "Aue"}.get(number, "Ulm")
        x = rng.integers(0, 99, 1_000) if number % 2 else rng.normal(50, 20, 1_000)
        columns = {"x": x, "city": city, "y": x + rng.normal(size=1_000), "w": np.full(1_000, 2)}
        yield dict(reversed(columns.items())) if number == 3 else columns


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).astype({"city": "category"}),
        pl.DataFrame,
        lambda columns: pl.DataFrame(columns).cast({"city": pl.Enum(np.unique(columns["city"]))}),
        pa.table,
    ],
)
def test_frames_keep_early_and_late_levels(make):
    builder = rs.CoresetBuilder(loss="l1", size=40, rng=0)
    for columns in city_batches():
        builder.update(make(columns), "y", sample_weight="w")
    core = builder.result()
    assert type(core.X) is type(make(columns))
    assert {7, 7_007} <= set(core.indices)
    assert core.total_weight == 16_000
    model = rs.fit(core.X, core.y, sample_weight=core.weights, loss="l1")
    assert model.rank == 5
    assert model.coefficients["x"] == pytest.approx(1, abs=0.05)


def test_categories_that_are_numbers_stay_categories():
    builder = rs.CoresetBuilder(loss="l2", size=9)
    for codes in [1, 2, 2], [2, 30, 30]:
        builder.update(pd.DataFrame({"code": pd.Categorical(codes)}), [1.0, 2.0, 3.0])
    assert list(builder.result().X["code"].cat.categories) == [1, 2, 30]


def test_a_class_that_appears_in_the_last_row():
    X, _ = heavy_table(9_000, 2, seed=7)
    builder = fed(X[:-1], np.full(8_999, "no"), loss="logistic")
    with pytest.raises(rs.InputError, match="only one class"):
        builder.result()
    core = builder.update(X[-1:], ["maybe"]).result()
    assert (core.indices[-1], core.y[-1], core.weights[-1]) == (8_999, "maybe", 1)
    with pytest.raises(rs.InputError, match="more than two classes"):
        builder.update(X[:1], ["yes"])


def test_a_stream_gives_back_its_original_cells(monkeypatch):
    monkeypatch.setattr("rowsift.files._limits.CHUNK_BYTES", 1 << 14)
    lines = [f"{k % 97}.50,{'ab'[k % 2]},{k:05}" for k in range(9_000)] + ["1.0,late,7"]
    stream = batches(rs.scan(io.BytesIO("\n".join(["x,g,y", *lines]).encode()), target="y"))
    builder = rs.CoresetBuilder(loss="l1", size=30, rng=0)
    for batch in stream:
        stream.keep(builder.update(batch.X, batch.y).held_indices)
    core = builder.result()
    assert core.indices[-1] == 9_000
    found = [",".join(row) for row in stream.cells(core.indices).rows()]
    assert found == [lines[index] for index in core.indices]


GOOD = pd.DataFrame({"a": [1.0, 2.0], "g": ["u", "v"]})


@pytest.mark.parametrize(
    ("X", "y", "weights", "message"),
    [
        (GOOD.assign(a=[1, np.inf]), [1, 2], None, "infinity in row 3, column 'a'"),
        (GOOD.assign(g=[None, "u"]), [1, 2], None, "missing value .* row 2, column 'g'"),
        (GOOD, [1, np.nan], None, "y has NaN in row 3"),
        (GOOD, [1, 2], [-1, 1], r"negative \(-1\) in row 2"),
        (GOOD, [1, 2, 3], None, "lengths must match"),
        (GOOD, ["p", "q"], None, "y holds text"),
        (GOOD, None, None, "have no y, but earlier ones had numeric y"),
        (GOOD, "b", None, "no column 'b'"),
        (GOOD.assign(g=[1, 2]), [1, 2], None, "'g' is numeric here, but was categorical"),
        (GOOD[["a"]], [1, 2], None, "'g' is absent here"),
        (np.ones((2, 2)), [1, 2], None, "a matrix of 2 columns, but earlier ones had a pandas"),
        (np.ones(2), [1, 2], None, "1-D"),
        (pl.LazyFrame({"a": [1]}), [1], None, "must be in memory"),
    ],
)
def test_a_refused_batch_changes_nothing(X, y, weights, message):
    builder = rs.CoresetBuilder(loss="l1", size=9).update(GOOD, [1, 2])
    with pytest.raises(rs.InputError, match=message):
        builder.update(X, y, sample_weight=weights)
    assert builder.update(GOOD, [3, 4]).result().y.tolist() == [1, 2, 3, 4]


def test_bad_arguments():
    def custom(function, power):
        return rs.CoresetBuilder(loss=rs.losses.Custom(function, (power, power)), size=9)

    builder = rs.CoresetBuilder(loss="l1", size=9)
    for message, call in {
        "no rows": builder.result,
        "another CoresetBuilder": lambda: builder.merge(builder),
        "differ in size": lambda: builder.merge(rs.CoresetBuilder(loss="l1", size=8)),
        "differ in the loss's growth": lambda: custom(np.abs, 1).merge(custom(np.square, 2)),
        "rank of 3": lambda: rs.CoresetBuilder(loss="l2", size=2).update(
            heavy_table(40_000, 2, 0)[0]
        ),
        "'pilot' needs": lambda: rs.CoresetBuilder(loss="l1", size=9, method="pilot").update([[1]]),
        "for each row": lambda: rs.CoresetBuilder(loss=rs.losses.Huber(np.ones(5)), size=9),
        "is for regression": lambda: rs.CoresetBuilder(loss="hinge", size=9, method="multiscale"),
        "needs a response": lambda: rs.CoresetBuilder(loss="hinge", size=9).update([[1]]),
    }.items():
        with pytest.raises(rs.InputError, match=message):
            call()


@pytest.mark.parametrize("loss", ["l1", "poisson", "logistic"])
def test_batches_take_a_formula_an_offset_and_missing_values(loss):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(1, 9, 4_000), "g": rng.choice(["a", "b"], 4_000)})
    frame["shift"], frame["unused"] = rng.normal(size=4_000), np.nan
    frame["y"] = np.minimum(rng.poisson(np.exp(frame["shift"])), 1 if loss == "logistic" else 99)
    frame.loc[1_000:1_999, "x"], frame.loc[7, "g"] = np.nan, None  # A whole batch, too.
    terms = {"formula": "y ~ . - unused + log(x):g", "offset": "shift", "drop_missing": True}
    builder = rs.CoresetBuilder(loss=loss, size=50, rng=0)
    for first in range(0, 4_000, 1_000):
        builder.update(frame[first : first + 1_000], **terms)
    core = builder.result()
    assert (core.n_rows, core.n_dropped, core.formula) == (2_999, 1_001, terms["formula"])
    assert_array_equal(core.X["x"], frame["x"][core.indices])
    assert_array_equal(core.offset, frame["shift"][core.indices])
    assert rs.distortion(core, frame, loss="l2", **terms).worst < 1
    for formula, message in ("y ~ bs(x, 4)", "whole table"), ("y ~ x", "earlier ones had"):
        with pytest.raises(rs.InputError, match=message):
            builder.update(frame[:9], **terms | {"formula": formula})


@pytest.mark.parametrize("by_name", [False, True])
def test_the_declared_order_of_labels_and_a_foreign_index_are_noticed(by_name):
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3]})
    y = pd.Series(pd.Categorical(["low", "high", "low", "high"], ["low", "high"]))
    builder = rs.CoresetBuilder(loss="logistic", size=9)
    core = builder.update(*((frame.assign(y=y), "y") if by_name else (frame, y))).result()
    assert rs.fit(core.X, core.y, loss="logistic").coef > 0
    with pytest.warns(rs.DataWarning, match="another index"):
        builder.update(frame, y.set_axis(range(1, 5)))
