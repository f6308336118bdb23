import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats
from support import heavy_table, qr_leverage

import rowsift as rs


def sketch_of(A, seed=0, **options):
    sketch = rs.LeverageSketch(*A.shape, rng=seed, **options)
    sketch.add_rows(A)
    return sketch


@pytest.mark.simulation
def test_planted_rows_among_a_million_after_shuffled_updates_and_deletions():
    rng = np.random.default_rng(0)
    n, d = 1_000_000, 5
    A = rng.standard_normal((n, d))
    planted, decoys = rng.choice(n, (2, 20), replace=False)
    A[planted] *= 300 / np.linalg.norm(A[planted], axis=1, keepdims=True)
    # Every entry arrives alone. Twenty far larger rows arrive too, and are deleted again.
    ghosts = (decoys[:, None] * d + np.arange(d)).ravel()
    wild = rng.normal(0, 1e5, len(ghosts))
    entries = np.concatenate([np.arange(n * d), ghosts, ghosts])
    changes = np.concatenate([A.ravel(), wild, -wild])
    sketch = rs.LeverageSketch(n, d, rng=1)
    for batch in np.array_split(rng.permutation(len(entries)), 7):
        sketch.update(*np.divmod(entries[batch], d), changes[batch])

    expected, heavy = qr_leverage(A), sketch.heavy_rows(0.01)
    assert set(heavy.indices) == set(planted)
    np.testing.assert_allclose(heavy.scores, expected[heavy.indices], rtol=0.2)
    assert sketch.entropy() == pytest.approx(stats.entropy(expected, base=2), abs=0.25)
    assert sketch.nbytes < len(pickle.dumps(sketch)) < A.nbytes / 10


@pytest.mark.parametrize("freedom", [1, 3, 100])
@pytest.mark.simulation
def test_entropy_and_heavy_rows_over_seeds(freedom):
    rng = np.random.default_rng(freedom)
    A = rng.standard_normal((40_000, 6)) / np.sqrt(rng.chisquare(freedom, (40_000, 1)))
    expected = qr_leverage(A)
    for seed in range(8):
        sketch = sketch_of(A, seed)
        assert sketch.entropy() == pytest.approx(stats.entropy(expected, base=2), abs=0.25)
        heavy = sketch.heavy_rows()
        assert set(np.flatnonzero(expected > 2 * sketch.resolution)) <= set(heavy.indices)
        true = expected[heavy.indices]
        assert (np.abs(heavy.scores - true) < 5 * np.sqrt(true / 4096)).all()
        assert (np.diff(heavy.scores) <= 0).all()


def test_blocks_entries_and_merged_parts_give_the_same_sketch(set_block_rows):
    A = heavy_table(3000, 4, 0)[0] * (np.random.default_rng(0).random((3000, 4)) < 0.25)
    whole = sketch_of(A, buckets=1024)
    left, right = (rs.LeverageSketch(3000, 4, buckets=1024, rng=0) for _ in range(2))
    set_block_rows(300)
    left.add_rows(sparse.csr_array(A[1000:] / 2), start=1000, sample_weight=np.full(2000, 4))
    left.heavy_rows()  # A query must not freeze later answers.
    right.update(np.arange(1000)[:, None], np.arange(4), A[:1000])
    merged = left.merge(pickle.loads(pickle.dumps(right)))
    assert merged.entropy() == pytest.approx(whole.entropy())
    for query in (lambda sketch: sketch.heavy_rows(), lambda sketch: sketch.sample(20)):
        assert np.array_equal(query(merged).indices, query(whole).indices)
        np.testing.assert_allclose(query(merged).scores, query(whole).scores)


@pytest.mark.simulation
def test_samples_follow_leverage_and_their_weights_are_unbiased():
    A = np.random.default_rng(0).standard_normal((2000, 4)) * np.repeat([1, 2, 3, 0], 500)[:, None]
    shares = qr_leverage(A).reshape(4, 500).sum(axis=1) / 4
    samples = [sketch_of(A, seed, buckets=512).sample(20) for seed in range(60)]
    assert all(len(set(sample.indices)) == 20 for sample in samples)
    counts = np.bincount(np.concatenate([sample.indices for sample in samples]) // 500, minlength=4)
    assert counts[3] == 0
    assert stats.chisquare(counts[:3], 1200 * shares[:3]).pvalue > 0.001
    assert np.mean([sample.weights.sum() for sample in samples]) == pytest.approx(1500, rel=0.2)


def test_a_few_rows_are_recovered_exactly():
    values, rows = heavy_table(30, 3, 0)[0], np.arange(30) * 1000
    sketch = rs.LeverageSketch(50_000, 3, rng=0)
    sketch.update(rows[:, None], [0, 1, 2], values)
    for found in (sketch.heavy_rows(), sketch.sample(100)):
        order = np.argsort(found.indices)
        assert np.array_equal(found.indices[order], rows)
        np.testing.assert_allclose(found.scores[order], qr_leverage(values), rtol=1e-8)
        np.testing.assert_allclose(found.weights, 1)


def test_units_aliased_columns_and_deleted_columns_do_not_matter():
    A = heavy_table(5000, 3, 0)[0]
    extra = np.random.default_rng(1).normal(0, 1e3, (5000, 6)) * [0, 0, 0, 1, 1, 0]
    sketch = sketch_of(np.column_stack([A * [1e-90, 1, 1e90], A[:, 1] * 3, np.zeros((5000, 2))]))
    sketch.add_rows(extra)
    sketch.update(np.arange(5000)[::-1, None], np.arange(6), -extra[::-1])
    plain = sketch_of(A)
    assert sketch.rank == 3
    assert sketch.entropy() == pytest.approx(plain.entropy())
    np.testing.assert_allclose(sketch.heavy_rows(0.01).scores, plain.heavy_rows(0.01).scores)


def test_an_empty_matrix_has_nothing_to_report():
    sketch = rs.LeverageSketch(10, 2, rng=0)
    sketch.update([], [], [])
    sketch.update(3, 1, [0.1, 0.2, -0.3])
    assert (sketch.rank, sketch.entropy()) == (0, 0)
    assert len(sketch.heavy_rows()) == len(sketch.sample(3)) == 0


def test_memory_grows_with_the_logarithm_of_the_rows():
    small, large = (rs.LeverageSketch(n, 2).nbytes for n in (10**6, 10**12))
    assert large < 2.5 * small


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.update([1, 5000], 0, 1.0), "rows has 5000"),
        (lambda s: s.update(1, -1, 1.0), "cols has -1"),
        (lambda s: s.update(1.5, 0, 1.0), "must hold integers"),
        (lambda s: s.update([1, 2], 0, [1.0, np.nan]), "nan at position 1"),
        (lambda s: s.update([1, 2], [0, 1, 2], 1.0), "make them match"),
        (lambda s: s.add_rows(np.ones((2, 4))), "does not fit"),
        (lambda s: s.add_rows(np.ones((2, 3)), start=4999), "does not fit"),
        (lambda s: s.add_rows([[1, 1, 1], [1, np.inf, 1]]), "row 1, column 1"),
        (lambda s: s.add_rows(np.full((1, 3), 1e200)), "Rescale"),
        (lambda s: s.merge(rs.LeverageSketch(5000, 3, rng=1)), "same integer as rng"),
        (lambda s: s.merge(np.ones(3)), "pass a LeverageSketch"),
        (lambda s: s.heavy_rows(1e-9), "more buckets"),
        (lambda s: s.sample(4000), "can draw only"),
        (lambda s: rs.LeverageSketch(10, 3, buckets=8), "buckets is 8"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    sketch = sketch_of(heavy_table(5000, 3, 0)[0])
    before = sketch.entropy()
    with pytest.raises(rs.InputError, match=message):
        call(sketch)
    assert sketch.entropy() == before


@pytest.mark.simulation
def test_updates_and_queries_stay_under_a_tenth_of_the_matrix():
    n, d = 1_000_000, 10
    block = np.random.default_rng(0).standard_normal((20_000, d))
    rows, cols = np.divmod(np.arange(block.size), d)
    sketch_of(block).heavy_rows()  # Loads the kernels.
    tracemalloc.start()
    try:
        sketch = rs.LeverageSketch(n, d, rng=0)
        sketch.update(rows, cols, block.ravel())
        sketch.add_rows(block[:1000], start=n - 1000)
        sketch.heavy_rows(), sketch.entropy(), sketch.sample(50)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * d / 10


@pytest.mark.parametrize("size", [1e7, 1e9])
@pytest.mark.parametrize("by_entry", [False, True])
def test_deleted_rows_never_return(size, by_entry):
    rng = np.random.default_rng(0)
    gone, kept = size * rng.standard_t(2, (3000, 3)), rng.standard_normal((12, 3))
    sketch, other = (rs.LeverageSketch(3000, 3, buckets=256, rng=1) for _ in range(2))
    sketch.add_rows(gone)
    sketch.add_rows(kept)
    if by_entry:
        other.update(*np.indices(gone.shape), -gone)
    else:
        other.add_rows(-gone)
    sketch.merge(other)
    scores = rs.leverage_scores(kept)
    assert set(np.flatnonzero(scores > 0.1)) <= set(sketch.heavy_rows().indices) <= set(range(12))
    for drawn in sketch.sample(50), sketch.sample(50, replace=True):
        assert set(drawn.indices) <= set(range(12))


@pytest.mark.simulation
def test_draws_with_replacement_are_independent_and_follow_the_leverage():
    A = np.random.default_rng(0).standard_t(2, (600, 2))
    shares = rs.leverage_scores(A) / 2
    draws, totals = [], []
    for seed in range(16):
        sketch = rs.LeverageSketch(600, 2, buckets=1024, rng=seed)
        sketch.add_rows(A)
        sample = sketch.sample(40, replace=True)
        draws.append(sample.indices)
        totals.append(sample.weights @ A[sample.indices, 0] ** 2)
    draws, top = np.array(draws), np.argsort(-shares)[:4]
    counts, expected = np.bincount(draws.ravel(), minlength=600)[top], draws.size * shares[top]
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()
    assert np.mean(draws[:, 1:] == draws[:, :-1]) == pytest.approx(shares @ shares, rel=0.25)
    assert np.mean(totals) == pytest.approx(A[:, 0] @ A[:, 0], rel=0.1)
    with pytest.raises(rs.InputError, match="can draw only"):
        sketch.sample(10**6, replace=True)
