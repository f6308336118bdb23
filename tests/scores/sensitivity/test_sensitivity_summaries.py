import numpy as np
import pytest
from scipy import sparse
from sensitivity_support import assert_holds, uci
from support import dummy_table, heavy_table, seeds, with_ones

import rowsift as rs
from rowsift.linalg import whiten
from rowsift.rows import open_rows
from rowsift.scores.sensitivity._exact import Scorer
from rowsift.scores.sensitivity._infinity_embedding import embed_infinity
from rowsift.scores.sensitivity._moments import sharpened


def mixed_table(n, seed):
    """Rows whose ratio of sensitivity to Lewis weight varies widely."""
    return with_ones(np.hstack([heavy_table(n, 2, seed)[0], dummy_table(n, 5, seed + 1)[0]]))


@pytest.mark.parametrize(("p", "truth"), [(1, 4.970114), (1.5, 8.694857), (3, 29.311660)])
def test_the_exact_total_of_wine(p, truth):
    total = rs.total_sensitivity(uci("wine"), p)
    assert (total.method, total.certified) == ("exact", True)
    assert_holds(total, truth, 2e-7)
    assert total.estimate == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("method", "p"), [("lewis", 1), ("lewis", 3), ("recursive", 1)])
@pytest.mark.simulation
def test_sampled_totals_meet_rtol_over_seeds(method, p):
    A, rtol = mixed_table(2500, 0), 0.1
    weights = np.random.default_rng(0).integers(0, 4, len(A))
    truth = rs.total_sensitivity(A, p, method="exact", sample_weight=weights).estimate
    totals = [
        rs.total_sensitivity(A, p, method=method, rtol=rtol, sample_weight=weights, rng=seed)
        for seed in range(12)
    ]
    assert sum(abs(total.estimate / truth - 1) <= rtol for total in totals) >= 11
    assert sum(total.lower <= truth <= total.upper for total in totals) >= 11
    for total in totals:
        assert not total.certified
        assert total.upper - total.lower <= 2 * rtol * total.estimate
        assert total.n_solved < len(A) / 3


@pytest.mark.parametrize("method", ["lewis", "recursive"])
def test_a_tight_tolerance_ends_at_the_exact_total(method):
    A = mixed_table(150, 1)
    truth = rs.total_sensitivity(A, 1, method="exact", rtol=1e-6).estimate
    assert_holds(rs.total_sensitivity(A, 1, method=method, rtol=1e-4, rng=0), truth)


@pytest.mark.parametrize("method", ["auto", "exact", "lewis", "recursive"])
def test_totals_of_degenerate_tables(method):
    for A, truth in (
        (np.zeros((4, 2)), 0),
        ([[1.0, 2]], 1),
        (np.eye(3, 5), 3),
        (np.ones((900, 2)), 1),
    ):
        total = rs.total_sensitivity(A, 1, method=method, rng=0)
        assert_holds(total, truth)
        assert total.estimate == pytest.approx(truth, rel=0.05)


def test_the_total_at_p_2_is_the_rank():
    A = heavy_table(50, 3, 0)[0]
    assert rs.total_sensitivity(np.hstack([A, A]), 2).estimate == 3


@pytest.mark.parametrize("p", [1, 1.5, 2, 4])
@pytest.mark.parametrize("seed", seeds(2, 4))
def test_the_maximum_is_that_of_all_rows(p, seed, set_block_rows):
    rng = np.random.default_rng(seed)
    A = [
        heavy_table(400, 5, seed)[0],
        rng.standard_normal((400, 5)),
        rng.integers(0, 2, (400, 4)),
        sparse.random_array((400, 8), density=0.2, rng=rng),
    ][seed]
    weights = rng.integers(0, 3, 400)
    truth = rs.sensitivities(A, p, rtol=1e-6, sample_weight=weights).estimate
    set_block_rows(90)
    largest = rs.max_sensitivity(A, p, sample_weight=weights)
    assert largest.certified
    assert_holds(largest, truth.max(), 2e-6)
    assert largest.upper <= largest.lower * 1.001 <= truth[largest.row] * 1.001002

    rough = rs.max_sensitivity(A, p, method="embedding", sample_weight=weights, rng=seed)
    assert_holds(rough, truth.max(), 2e-6)
    assert truth.max() / 1.5 <= rough.lower <= truth[rough.row] * (1 + 2e-6)


def test_the_maximum_of_a_tall_table_solves_few_rows():
    A = heavy_table(20_000, 5, 0)[0]
    largest = rs.max_sensitivity(A, 1)
    assert largest.n_solved < 100
    for seed in range(5):
        rough = rs.max_sensitivity(A, 1, method="embedding", rng=seed)
        assert_holds(rough, largest.estimate, 1e-3)
        assert rough.estimate > 0.9 * largest.estimate


@pytest.mark.parametrize("method", ["exact", "embedding"])
def test_maxima_of_degenerate_tables(method):
    for A, truth in (np.zeros((4, 2)), 0), ([[1.0, 2]], 1), (np.ones((50, 2)), 0.02):
        assert_holds(rs.max_sensitivity(A, 1, method=method, rng=0), truth)


@pytest.mark.parametrize("seed", range(3))
def test_the_infinity_embedding_keeps_the_largest_entry(seed):
    A, rng = heavy_table(5000, 6, seed)[0], np.random.default_rng(seed)
    A /= np.linalg.norm(A, axis=1, keepdims=True) ** (seed / 2)  # At last, all rows are extreme.
    with open_rows(A) as rows:
        basis = whiten(rows)
        found = embed_infinity(basis.rows, basis.whitener, 1.0, basis.rows.take(np.arange(6)))
    assert found.subset.n_rows <= 6 * 6
    assert found.distortion <= np.sqrt(1.5 * 6)
    directions = np.hstack([rng.standard_normal((6, 300)), np.linalg.pinv(A[found.subset.index])])
    images = np.abs(A @ directions)
    assert np.all(images.max(axis=0) <= found.distortion * images[found.subset.index].max(axis=0))


@pytest.mark.parametrize("function", [rs.total_sensitivity, rs.max_sensitivity])
@pytest.mark.parametrize("options", [{"p": 0.9}, {"p": np.inf}, {"method": "?"}, {"rtol": -1}])
def test_bad_arguments(function, options):
    with pytest.raises(rs.InputError, match=f"^{next(iter(options))} is"):
        function(np.eye(2), **{"p": 1, **options})


def test_recursion_needs_p_1():
    with pytest.raises(rs.InputError, match="needs p = 1"):
        rs.total_sensitivity(np.eye(2), 3, method="recursive")


@pytest.mark.parametrize("p", [1, 1.6])
@pytest.mark.parametrize("seed", range(4))
def test_the_fourth_moment_ceiling_holds(p, seed):
    rng = np.random.default_rng(seed)
    A = mixed_table(600, seed) if seed % 2 else rng.standard_normal((600, 2 + seed))
    weights, queries = rng.integers(1, 4, 600), rng.standard_normal((40, A.shape[1]))
    with open_rows(A, sample_weight=weights) as rows:
        basis = whiten(rows)
        frame = Scorer.of(basis, p).frame
        sharp = sharpened(basis.rows, frame)
    lengths = np.linalg.norm(queries @ basis.to_original @ frame.metric.factor, axis=1)
    truth = rs.sensitivities(A, p, queries=queries, sample_weight=weights).lower
    assert np.all(truth <= (sharp.ceiling * lengths) ** p)
    assert seed % 2 or sharp.ceiling < 0.97 * frame.ceiling


def test_the_maximum_of_rows_that_are_all_alike_solves_few_of_them():
    A = np.random.default_rng(0).standard_normal((20_000, 8))
    assert rs.max_sensitivity(A, 1).n_solved < 1000
