import functools

import numpy as np
import pytest
from scipy import sparse
from support import dummy_table, heavy_table, qr_leverage

import rowsift as rs
from rowsift.rows import open_rows
from rowsift.scores.leverage._sketch_plan import Plan
from rowsift.scores.leverage._sketched import sketched_metric

N, D = 12_000, 30


@functools.cache
def case(kind, n=N, d=D):
    """A matrix and its leverage by Householder QR."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    if kind == "coherent":
        A *= 1e-4
        A[:d] = np.eye(d)
    elif kind == "graph":  # Light rows that join two heavy ones feel every collision.
        A = np.zeros((n, d))
        ends = rng.integers(d, size=n)
        A[np.arange(n), ends] = 1e-4
        A[np.arange(n), (ends + rng.integers(1, d, n)) % d] = rng.choice([-1e-4, 1e-4], n)
        A[:d] = np.eye(d)
    elif kind != "incoherent":
        A = heavy_table(n, d, 0)[0]
    expected = qr_leverage(A)
    if kind == "deficient":
        A = np.column_stack([A[:, 0], np.zeros(n), A @ rng.standard_normal((d, 8)), A])
    elif kind == "ill":
        rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
        A = np.linalg.qr(A)[0] * np.logspace(0, -10, d) @ rotation
    return A, expected


def worst_error(scores, expected):
    return np.abs(scores / expected - 1).max()


@pytest.mark.parametrize("kind", ["coherent", "graph", "incoherent", "deficient", "ill"])
@pytest.mark.parametrize("eps", [0.5, 0.2])
@pytest.mark.parametrize("embedding", ["sparse", "srht"])
@pytest.mark.simulation
def test_every_score_is_within_eps_in_19_of_20_seeds(kind, eps, embedding):
    A, expected = case(kind)
    assert Plan.of(*A.shape, eps, embedding, N).size < N / 2.5
    options = {"method": "sketch", "eps": eps, "embedding": embedding}
    errors = [worst_error(rs.leverage_scores(A, rng=s, **options), expected) for s in range(20)]
    assert sorted(errors)[18] <= eps
    assert min(errors) > 1e-3  # These really are estimates.


@pytest.mark.parametrize("kind", ["coherent", "deficient"])
def test_the_second_projection_keeps_the_error_and_adds_no_bias(kind):
    A, expected = case(kind, 6000, 400)
    assert Plan.of(*A.shape, 0.8, "sparse", len(A)).directions < 200
    for seed in range(2):
        scores = rs.leverage_scores(A, method="sketch", eps=0.8, rng=seed)
        assert worst_error(scores, expected) <= 0.8
        assert np.mean(scores / expected) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("trouble", ["none", "rows", "columns", "cancellation"])
def test_single_precision_is_used_only_where_it_is_harmless(trouble):
    A = case("coherent", 6000, 400)[0].copy()
    weights = np.ones(len(A))
    if trouble == "rows":
        A[-1] *= 1e-40
        A[-2], weights[-2] = A[-2] * 1e50, 1e-100
    elif trouble == "columns":
        A[:, :2] *= [1e-45, 1e45]
    elif trouble == "cancellation":
        A[:, 0] = A[:, 1] + 1e-8 * A[:, 0]
    plan = Plan(0.5, "sparse", 1500, 190)
    with open_rows(A, sample_weight=weights) as rows:
        metric = sketched_metric(rows, plan, np.random.default_rng(0))
        norms = rows.per_row(lambda block: block.row_norms(metric))
    assert (metric.single is not None) == (trouble in ("none", "rows"))
    np.testing.assert_allclose(norms, np.sum((A @ metric.factor) ** 2, axis=1), rtol=1e-5)


@pytest.mark.parametrize("embedding", ["sparse", "srht"])
def test_the_inversion_bias_is_removed(embedding):
    A, _ = case("incoherent")
    options = {"method": "sketch", "embedding": embedding}
    totals = [rs.leverage_scores(A, rng=seed, **options).sum() for seed in range(20)]
    assert np.mean(totals) == pytest.approx(D, rel=0.008)  # Uncorrected, 2 to 3% too high.


@pytest.mark.parametrize("method", ["sketch", "bilinear"])
@pytest.mark.parametrize("embedding", ["sparse", "srht"])
def test_scores_depend_on_the_seed_but_not_on_blocks_threads_or_storage(
    method, embedding, set_block_rows, monkeypatch
):
    A = dummy_table(5000, 25, 0)[0]
    score = functools.partial(rs.leverage_scores, method=method, embedding=embedding)
    expected = score(A, rng=1)
    assert not np.allclose(score(A, rng=2), expected)
    set_block_rows(333)
    np.testing.assert_allclose(score(sparse.csc_array(A), rng=1), expected, rtol=1e-8)
    threaded = score(A, rng=1)
    monkeypatch.setenv("ROWSIFT_NUM_THREADS", "1")
    assert np.array_equal(score(A, rng=1), threaded)
    assert rs.coherence(A, method=method, embedding=embedding, rng=1) == threaded.max() <= 1


@pytest.mark.parametrize("method", ["sketch", "bilinear"])
def test_weights_scale_rows_and_empty_rows_score_zero(method):
    A = case("heavy")[0].copy()
    A[5] = 0
    weights = np.random.default_rng(0).integers(0, 5, N)
    scores = rs.leverage_scores(A, method=method, sample_weight=weights, rng=0)
    expected = rs.leverage_scores(A * np.sqrt(weights)[:, None], method=method, rng=0)
    np.testing.assert_allclose(scores, expected, rtol=1e-9)
    assert scores[5] == 0
    assert not scores[weights == 0].any()


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-200, 0), (1e-40, 0), (1e300, 0), (1, 1e9), (1, 2.0**50)]
)
def test_units_and_offsets_do_not_spoil_a_sketch(scale, offset):
    A = np.random.default_rng(0).integers(-9, 9, (4000, 4)).astype(float)
    A[:, 0], A[7, 1] = 1, 300
    expected = qr_leverage(A)
    A[:, 1] = A[:, 1] * scale + offset
    assert worst_error(rs.leverage_scores(A, method="sketch", rng=0), expected) < 0.5


@pytest.mark.parametrize("method", ["sketch", "bilinear"])
def test_degenerate_inputs_are_answered_exactly(method):
    A = case("heavy")[0][:100]
    np.testing.assert_allclose(rs.leverage_scores(A, method=method), qr_leverage(A))
    assert not rs.leverage_scores(np.zeros((5000, 3)), method=method).any()
    assert rs.leverage_scores([[2.0]], method=method) == [1]


def test_auto_sketches_only_where_that_is_cheaper():
    def passes_for(A, **options):
        calls = []
        rs.coherence(A, progress=lambda number, *_: calls.append(number), rng=0, **options)
        return calls[-1]

    A, expected = case("heavy")
    np.testing.assert_allclose(rs.leverage_scores(A, eps=0.5), expected)
    assert passes_for(A, eps=0.5) == passes_for(A, method="sketch") == 2

    class Shape:
        def __init__(self, n_rows, n_columns, entries):
            self.n_rows, self.n_columns = n_rows, n_columns
            self.reduce = lambda function: n_rows * entries

    plan = Plan.of(100_000, 2000, 0.5, "sparse", 100_000)
    assert plan.pays(Shape(100_000, 2000, entries=2000))
    assert not plan.pays(Shape(100_000, 2000, entries=10))


@pytest.mark.parametrize("kind", ["coherent", "deficient", "ill"])
@pytest.mark.parametrize("embedding", ["sparse", "srht"])
def test_the_bilinear_estimator_is_within_log_squared_and_finds_the_top(kind, embedding):
    A, expected = case(kind)
    for seed in range(5):
        scores = rs.leverage_scores(A, method="bilinear", embedding=embedding, rng=seed)
        assert scores.sum() == pytest.approx(D)
        assert (scores >= expected / np.log(N) ** 2).all()
        assert set(np.flatnonzero(expected > 0.3)) <= set(np.argsort(scores)[-D:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "method is 'fast'"),
        ({"eps": 0}, "eps is 0"),
        ({"eps": 1.5}, "eps is 1.5"),
        ({"embedding": "gauss"}, "embedding is"),
        ({"norm": "nuclear"}, "norm is"),
        ({"rank": 0}, "rank is 0"),
        ({"rank": 4}, "at most 3"),
        ({"rng": -1}, "rng is"),
        ({"method": "bilinear", "eps": 0.5}, "cannot promise"),
        ({"method": "bilinear", "rank": 1}, "takes no rank"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.leverage_scores(np.eye(3), **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"embedding": "srht"}, {"method": "bilinear"}, {"rank": 2}, {"eps": 1e-9}],
    ids=str,
)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_are_located(options, value):
    A = case("heavy")[0].copy()
    A[4321, 7] = value
    with pytest.raises(rs.InputError, match="row 4321, column 7"):
        rs.leverage_scores(A, **{"method": "sketch", **options})
