import io
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sensitivity_support import assert_holds, conic_sensitivity, highs_sensitivity, uci
from support import dummy_table, heavy_table, qr_leverage, shared_file, with_ones

import rowsift as rs
from rowsift.rows import RowSource, ThreadedSource
from rowsift.solvers import _batched

METHODS = ["exact", "embedding", "hashed"]


def exact(A, p, **options):
    return rs.sensitivities(A, p, method="exact", rtol=1e-6, **options)


@pytest.mark.parametrize("name", ["wine", "fires", "slump"])
@pytest.mark.parametrize("p", ["1", "1.5", "2.5", "3"])
def test_reference_values(name, p):
    truth = json.loads(shared_file("reference/sensitivities.json").read_text())[name][p]
    for rtol in 1e-3, 1e-6:
        result = rs.sensitivities(uci(name), float(p), rtol=rtol)
        assert (result.method, result.certified) == ("exact", True)
        assert_holds(result, truth)
        assert np.all(result.upper <= result.lower * (1 + rtol))
    np.testing.assert_allclose(result.estimate, truth, rtol=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_p_1_agrees_with_highs(seed):
    A = with_ones((heavy_table, dummy_table)[seed % 2](120, 6, seed)[0])
    A = A.round() if seed > 3 else A  # Ties make the linear programs degenerate.
    rows = np.arange(0, 120, 12)
    assert_holds(exact(A, 1, rows=rows), [highs_sensitivity(A, A[i]) for i in rows], 1e-9)


@pytest.mark.filterwarnings("ignore:pnorm with")
@pytest.mark.parametrize("p", [1.01, 1.3, 1.5, 3, 8, 25])
@pytest.mark.parametrize("table", [heavy_table, dummy_table])
def test_other_p_agree_with_a_conic_solver(p, table):
    A = with_ones(table(50, 5, 1)[0])
    truth = [conic_sensitivity(A, row, p) for row in A[:4]]
    result = exact(A, p, rows=range(4))
    assert_holds(result, truth, 1e-6)
    np.testing.assert_allclose(result.estimate, truth, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "exact", "embedding"])
def test_p_2_is_leverage(method):
    A = heavy_table(500, 4, 0)[0]
    result = rs.sensitivities(A, 2, method=method)
    assert_holds(result, qr_leverage(A))
    np.testing.assert_allclose(result.estimate, qr_leverage(A), rtol=1e-10)


@pytest.mark.parametrize("p", [1, 1.5, 4])
def test_passes_over_any_storage_agree_with_rows_in_memory(p, set_block_rows, monkeypatch):
    A = with_ones(dummy_table(400, 16, 0)[0])
    truth = exact(A, p, rows=range(40)).estimate
    set_block_rows(150)
    monkeypatch.setattr(_batched, "_HELD_ENTRIES", 0)
    for matrix in A, sparse.csr_array(A), pd.DataFrame(A):
        for count in 1, 40:
            result = exact(matrix, p, rows=range(count))
            np.testing.assert_allclose(result.estimate, truth[:count], rtol=2e-6)


@pytest.mark.parametrize("p", [1, 1.5, 3])
def test_only_the_column_space_matters(p):
    A = with_ones(heavy_table(80, 3, 2)[0].round(2) * 100).round()
    truth = exact(A, p).estimate
    for same in (
        np.column_stack([A, A[:, 1] - A[:, 2], np.zeros(80), A[:, 3]]),
        A * [1e-120, 1, 1e9, 1e120],
        A + np.array([0, 1e10, 0, 0]),
        A @ np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1e-5, 0], [0, 0, 0, 1]]),
        A.astype(np.float32),
        A.astype(int),
    ):
        np.testing.assert_allclose(exact(same, p).estimate, truth, rtol=3e-6)


@pytest.mark.parametrize("p", [1, 1.5, 3])
def test_weights_are_repeated_rows(p):
    A = heavy_table(60, 3, 3)[0]
    counts = np.random.default_rng(0).integers(0, 4, 60)
    repeated = exact(A.repeat(counts, axis=0), p).estimate
    truth = np.bincount(np.arange(60).repeat(counts), repeated, minlength=60)
    A[counts == 0] = 1e30
    for scale in 1, 1e-6:
        result = exact(A, p, sample_weight=scale * counts)
        np.testing.assert_allclose(result.estimate, truth, rtol=3e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [1, 2, 3])
def test_degenerate_shapes(method, p):
    def check(A, truth):
        assert_holds(rs.sensitivities(A, p, method=method, rng=0), truth)

    check(np.zeros((3, 2)), np.zeros(3))
    check([[1.0, 2.0]], [1])
    check(np.random.default_rng(0).standard_normal((3, 7)), np.ones(3))
    column = np.array([0.0, 1, -2, 3])
    check(column[:, None], np.abs(column) ** p / np.sum(np.abs(column) ** p))


@pytest.mark.parametrize("method", METHODS)
def test_a_category_with_one_row_scores_1(method):
    A = with_ones(dummy_table(600, 5, 0)[0])
    row = A[:, -1].argmax()
    assert rs.sensitivities(A, 1, rows=[row], method=method, rng=0).estimate[0] >= 1 - 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_rows_are_picked_as_in_numpy(method):
    A = heavy_table(400, 3, 0)[0]
    everything = rs.sensitivities(A, 1.5, method=method, rng=0).estimate
    for rows in [7, 2, 7, -1], slice(5, None, 50), A[:, 0] > 2, np.array([3], np.uint8), []:
        picked = rs.sensitivities(A, 1.5, rows=rows, method=method, rng=0)
        np.testing.assert_allclose(picked.estimate, everything[rows], rtol=1e-3)


@pytest.mark.parametrize("method", ["exact", "embedding"])
def test_queries(method):
    rng = np.random.default_rng(0)
    B, inside = heavy_table(400, 3, 0)[0], rng.standard_normal((5, 3)) * 300
    truth = [highs_sensitivity(B, query) for query in inside]
    mix = rng.standard_normal((3, 4))
    queries = np.vstack([inside @ mix, np.zeros(4), rng.standard_normal(4)])
    for given in queries, sparse.csr_array(queries), queries.tolist():
        result = rs.sensitivities(B @ mix, 1, queries=given, method=method, rng=0)
        assert_holds(result, [*truth, 0, np.inf], 1e-9)
        np.testing.assert_allclose(result.estimate, [*truth, 0, np.inf], rtol=0.1)
    assert rs.sensitivities(B, 1, queries=inside[0]).estimate.shape == (1,)


def test_queries_in_a_frame_are_encoded_like_the_table():
    frame = pd.DataFrame({"x": [1.0, 2, 4, 8, 3], "kind": list("abacb")})
    result = exact(frame, 1, queries=frame.iloc[[4, 1], ::-1])
    np.testing.assert_allclose(result.estimate, exact(frame, 1).estimate[[4, 1]], rtol=2e-6)


@pytest.mark.parametrize("p", [1, 1.5, 3])
@pytest.mark.parametrize("table", [heavy_table, dummy_table])
def test_the_embedding_is_near_and_its_bounds_hold(table, p):
    A = with_ones(table(6000, 8, 0)[0])
    A = A[np.argsort(A[:, -2], kind="stable")]
    weights = np.random.default_rng(0).integers(0, 3, len(A))
    top = np.argsort(rs.lewis_weights(A, p, sample_weight=weights))[-10:]
    rows = np.append(top, np.flatnonzero(weights)[::100])
    truth = rs.sensitivities(A, p, rows=rows, sample_weight=weights).estimate
    for seed in range(5):
        result = rs.sensitivities(A, p, method="embedding", sample_weight=weights, rng=seed)
        assert np.all(result.lower[rows] <= truth * 1.001)
        assert np.all(result.upper[rows] >= truth)
        assert np.all((result.lower <= result.estimate) & (result.estimate <= result.upper))
        assert not result.upper[weights == 0].any()
        error = np.abs(np.log(result.estimate[rows] / truth))
        assert np.median(error) < 0.08
        assert error.max() < np.log(1.5)


def test_a_tiny_embedding_grows_until_it_spans_the_table():
    A = with_ones(dummy_table(500, 8, 0)[0])
    result = rs.sensitivities(A, 1, method="embedding", embedding_size=1, rng=0)
    assert_holds(result, exact(A, 1).estimate, 2e-6)


@pytest.mark.parametrize("p", [1, 3])
def test_hashing_meets_the_papers_bounds(p):
    A = heavy_table(600, 4, 0)[0]
    truth, errors = rs.sensitivities(A, p).estimate, []
    for alpha in 1, 4, 30:
        result = rs.sensitivities(A, p, method="hashed", alpha=alpha, n_signs=6, rng=alpha)
        assert_holds(result, truth, 1e-3)
        assert np.mean(result.estimate >= 0.8 * truth) > 0.97
        bound = alpha ** (p - 1) * truth + alpha**p * truth.mean()
        assert np.mean(result.estimate <= 2 * bound) > 0.9
        errors.append(np.abs(np.log(result.estimate / truth)).mean())
    assert errors[0] < 0.05 < errors[1] < errors[2]


@pytest.mark.parametrize("method", ["embedding", "hashed"])
def test_the_seed_alone_decides_the_result(method, set_block_rows):
    A = heavy_table(2000, 3, 0)[0]
    first = rs.sensitivities(A, 1, method=method, rng=5).estimate
    set_block_rows(300)
    np.testing.assert_allclose(rs.sensitivities(A, 1, method=method, rng=5).estimate, first, 1e-4)


def test_auto_picks_by_cost():
    A = heavy_table(30_000, 3, 0)[0]
    assert rs.sensitivities(A, 1, rows=[0]).method == "exact"
    assert "30,000 values" in repr(result := rs.sensitivities(A, 1))
    assert result.method == "embedding"
    with pytest.warns(rs.ConvergenceWarning, match="method='exact'"):
        rs.sensitivities(A, 1, rtol=1e-6)


def test_an_unreachable_tolerance_warns_and_keeps_a_valid_bracket():
    A = heavy_table(40, 3, 0)[0]
    with pytest.warns(rs.ConvergenceWarning, match="did not close"):
        result = rs.sensitivities(A, 1, rows=[0], rtol=1e-15)
    assert_holds(result, highs_sensitivity(A, A[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0.5}, "p is 0.5"),
        ({"p": np.inf}, "p is inf"),
        ({"p": np.nan}, "p is nan"),
        ({"rows": [4]}, "rows holds 4"),
        ({"rows": [-5]}, "rows holds -5"),
        ({"rows": [0.5]}, "whole row numbers"),
        ({"rows": "all"}, "whole row numbers"),
        ({"rows": [[0, 1]]}, "queries="),
        ({"rows": [True, False]}, "mask of length 2"),
        ({"rows": slice(0, 2, 0)}, "nonzero step"),
        ({"rows": [0], "queries": [[1, 0]]}, "both"),
        ({"queries": [[1, 0, 0]]}, "queries has 3 columns"),
        ({"queries": [[1, np.nan]]}, "queries has NaN in row 0"),
        ({"queries": [[1, 0]], "method": "hashed"}, "another method"),
        ({"method": "fast"}, "choose from"),
        ({"rtol": 0}, "rtol"),
        ({"alpha": 0}, "alpha"),
        ({"n_signs": 1.5}, "n_signs"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.sensitivities([[1, 0], [3, 0], [0, 5], [1, 1]], **{"p": 1, **options})


@pytest.mark.parametrize("method", METHODS)
def test_a_leverage_that_rounds_to_1_does_not_lift_the_lower_bound(method):
    A = np.array([[1, 1], [1, 1 + 1e-2], [1e-7, -1e-7]])
    # With three rows in two columns, y = e_0 - t * (the left null vector) for some t.
    null = np.abs(np.cross(*A.T))
    assert_holds(
        rs.sensitivities(A, 1, rows=[0], method=method, rng=0), 1 / (1 + null[0] / null[2])
    )


@pytest.mark.filterwarnings("ignore::rowsift.ConvergenceWarning")
@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("gain", [10, 100, 1000])
def test_brackets_allow_for_the_rounding_of_an_ill_conditioned_table(p, gain):
    A = np.random.default_rng(gain).integers(-9, 10, (60, 4)).astype(float)
    truth = rs.sensitivities(A, p, rtol=1e-7)
    steps = np.eye(4) + gain * np.eye(4, k=1)
    # Whole numbers, so the column space is exactly the same.
    for mix in steps, steps.T, steps.T @ np.tri(4).T:
        result = rs.sensitivities(A @ mix, p, rtol=1e-7)
        assert np.all(result.lower <= truth.upper)
        assert np.all(result.upper >= truth.lower)
        assert np.all(result.upper <= 1.05 * result.lower)


@pytest.mark.parametrize("p", [1, 3])
def test_passes_can_be_sent_to_other_processes(p, monkeypatch):
    cloudpickle = pytest.importorskip("cloudpickle")
    each = ThreadedSource._each

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value):
            assert not isinstance(value, RowSource)
            return super().reducer_override(value)

    def shipped(self, function, consume):
        Pickler(stream := io.BytesIO()).dump(function)
        each(self, pickle.loads(stream.getvalue()), consume)

    A = np.random.default_rng(0).standard_normal((1500, 3))
    calls = [
        lambda: rs.sensitivities(A, p, rows=[0, 1]),
        lambda: rs.sensitivities(A, p, method="embedding", rng=0),
        lambda: rs.sensitivities(A, p, method="hashed", rng=0),
        lambda: rs.total_sensitivity(A, p, method="lewis", rtol=0.3, rng=0),
        lambda: rs.total_sensitivity(A, 1, method="recursive", rtol=0.3, rng=0),
        lambda: rs.max_sensitivity(A, p),
        lambda: rs.max_sensitivity(A, p, method="embedding", rng=0),
    ]
    monkeypatch.setattr(_batched, "_HELD_ENTRIES", 0)
    expected = [call().estimate for call in calls]
    monkeypatch.setattr(ThreadedSource, "_each", shipped)
    for call, estimate in zip(calls, expected, strict=True):
        np.testing.assert_allclose(call().estimate, estimate)


@pytest.mark.parametrize("method", ["exact", "embedding"])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_weights_and_queries_only_scale_the_result(unit, method):
    A, weights = heavy_table(60, 3, 0)[0], np.full(60, unit)
    truth = np.array([highs_sensitivity(A, row) for row in A[:3]])
    for options, factor in [
        ({"rows": range(3), "sample_weight": weights}, 1),
        ({"queries": A[:3], "sample_weight": weights}, 1 / unit),
        ({"queries": A[:3] * unit}, unit),
    ]:
        assert_holds(rs.sensitivities(A, 1, method=method, rng=0, **options), truth * factor, 1e-8)


def test_query_brackets_allow_for_the_digits_that_offsets_cancel():
    rng = np.random.default_rng(0)
    dummies = np.eye(3)[[0] * 10 + [1] * 10 + [2]]
    weights = np.append(rng.uniform(100, 1000, 20), 1e-4)
    A = with_ones(dummies + 2.0**33)
    with pytest.warns(rs.ConvergenceWarning):
        result = rs.sensitivities(A, 1, queries=A, sample_weight=weights)
    assert_holds(result, 1 / (dummies @ (weights @ dummies)))


def test_an_offset_does_not_hide_that_a_query_is_outside_the_row_space():
    elapsed = np.arange(50.0)
    A = np.column_stack([np.ones(50), 1.7e12 + elapsed, elapsed])
    found = rs.sensitivities(A, 2, queries=[A[7], [1, 1.7e12, 20]])
    assert found.estimate == pytest.approx([qr_leverage(A[:, ::2])[7], np.inf])


@pytest.mark.parametrize("seed", range(10))
def test_combinations_of_ill_conditioned_rows_are_inside_their_span(seed):
    rng = np.random.default_rng(seed)
    mix = np.logspace(0, -9, 40)[:, None] * rng.standard_normal((40, 44))
    A = rng.standard_t(2, (40, 40)) @ mix
    with warnings.catch_warnings(action="ignore", category=rs.ConvergenceWarning):
        found = rs.sensitivities(A, 2, queries=np.vstack([A, A[:20] - A[20:]]))
    assert np.isfinite(found.estimate).all()


def test_the_embedding_is_near_at_p_8_on_heavy_tails():
    A = np.random.default_rng(0).standard_t(3, (5000, 8))
    truth = [conic_sensitivity(A[:500], row, 8) for row in A[:5]]
    found = rs.sensitivities(A[:500], 8, method="embedding", rng=0)
    np.testing.assert_allclose(found.estimate[:5], truth, rtol=0.3)
    found, exact = (
        rs.sensitivities(A, 8, rows=range(40), method=method, rng=0).estimate
        for method in ("embedding", "exact")
    )
    np.testing.assert_allclose(found, exact, rtol=0.3)


def test_auto_says_when_its_estimates_are_far_off():
    A = np.random.default_rng(0).standard_normal((12_000, 6))
    with pytest.warns(rs.ConvergenceWarning, match="off by a factor"):
        rs.sensitivities(A, 60, rng=0)


def test_a_table_too_wide_for_a_gram_matrix():
    A = np.random.default_rng(0).standard_normal((3, 30_000))[[0, 1, 2, 2]]
    assert_holds(rs.sensitivities(A, 1), [1, 1, 0.5, 0.5])
    np.testing.assert_allclose(rs.lewis_weights(A, 1), [1, 1, 0.5, 0.5], rtol=1e-5)
