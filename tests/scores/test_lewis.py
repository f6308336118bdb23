import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import dummy_table, heavy_table, qr_leverage, with_ones

import rowsift as rs

POWERS = [0.3, 0.5, 1, 1.5, 2, 3, 4, 6, 12]


def fixed_point_image(A, weights, p):
    scaled = A * weights[:, None] ** (0.5 - 1 / p)
    order = np.argsort(-np.abs(scaled).max(axis=1))  # Keeps QR accurate in the small rows.
    return qr_leverage(scaled[order])[np.argsort(order)]


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("seed", range(3))
def test_weights_satisfy_the_definition(p, seed):
    A = heavy_table(700, 6, seed)[0] if seed else with_ones(dummy_table(700, 8, seed)[0])
    weights = rs.lewis_weights(A, p, tol=1e-8)
    assert weights.sum() == pytest.approx(A.shape[1])
    assert_allclose(fixed_point_image(A, weights, p), weights, rtol=1e-6)


@pytest.mark.parametrize("p", [0.1, *POWERS, 40])
def test_one_column_for_each_group_has_a_closed_form(p):
    rng = np.random.default_rng(0)
    group, values = np.arange(200) % 7 % 5, rng.uniform(0.5, 2, 200)
    A = (group[:, None] == np.arange(5)) * values[:, None] @ rng.standard_normal((5, 5))
    expected = values**p / np.bincount(group, values**p)[group]
    assert_allclose(rs.lewis_weights(A, p), expected, rtol=1e-6)


@pytest.mark.parametrize("p", [0.1, 1, 5, 30, 100])
def test_tol_bounds_the_error(p):
    A, _ = heavy_table(1000, 5, 1)
    tight = rs.lewis_weights(A, p, tol=1e-9)
    assert_allclose(rs.lewis_weights(A, p, tol=1e-3), tight, rtol=1e-3, atol=1e-300)


@pytest.mark.parametrize("p", [1, 5])
def test_sample_weights_act_as_repeated_rows(p):
    A, _ = heavy_table(200, 4, 2)
    counts = np.random.default_rng(0).integers(0, 4, 200)
    origin = np.repeat(np.arange(200), counts)
    expected = np.bincount(origin, rs.lewis_weights(A[origin], p), minlength=200)
    assert_allclose(rs.lewis_weights(A, p, sample_weight=counts), expected, rtol=3e-6)


@pytest.mark.parametrize("p", [1, 5])
def test_aliased_columns_zero_rows_and_storage_change_nothing(p, set_block_rows):
    A, _ = dummy_table(900, 20, 0)
    expected = np.append(np.zeros(150), rs.lewis_weights(A, p))
    padded = np.pad(np.column_stack([A, 1e8 * A[:, 0]]), ((150, 0), (0, 1)))
    set_block_rows(100)
    assert_allclose(rs.lewis_weights(sparse.csr_array(padded), p), expected, rtol=3e-6)
    assert not rs.lewis_weights(np.zeros((4, 2)), p).any()


def test_an_unreachable_tolerance_warns():
    with pytest.warns(rs.ConvergenceWarning, match="tol"):
        rs.lewis_weights(heavy_table(100, 4, 0)[0], 1, tol=1e-30)


@pytest.mark.parametrize("p", [0, -1, np.inf, np.nan, "1"])
def test_bad_powers_are_refused(p):
    with pytest.raises(rs.InputError, match="p is"):
        rs.lewis_weights(np.eye(2), p)


@pytest.mark.parametrize("p", [1e-3, 0.02])
def test_tiny_powers_have_the_closed_form_of_one_column(p):
    column = np.random.default_rng(0).standard_cauchy(5000)
    shares = np.abs(column) ** p
    assert_allclose(rs.lewis_weights(column[:, None], p), shares / shares.sum())
    assert rs.lewis_weights(heavy_table(2000, 3, 0)[0], p).sum() == pytest.approx(3)


@pytest.mark.parametrize("p", [0.1, 1, 8])
@pytest.mark.parametrize("unit", [1e-200, 1e-19, 1e200])
def test_the_unit_of_the_sample_weights_does_not_matter(p, unit):
    A = heavy_table(100, 3, 0)[0]
    scaled = rs.lewis_weights(A, p, sample_weight=np.full(100, unit))
    assert_allclose(scaled, rs.lewis_weights(A, p), rtol=1e-5)
