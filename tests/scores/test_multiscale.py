import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import dummy_table, heavy_table, qr_leverage

import rowsift as rs
from rowsift.losses import Custom, Huber
from rowsift.losses._parse import as_loss

A = np.column_stack(heavy_table(1500, 4, 0))
LOSSES = [
    *("huber:1", "huber:1e-5", "huber:3,0.5", "huber:1,3", "huber:1,6", "tukey:2"),
    Huber(np.random.default_rng(0).uniform(0.1, 10, len(A))),
    Custom(lambda r: np.log1p(r**2), (0, 2), name="cauchy"),
    Custom(lambda r: np.sqrt(1 + r**2) - 1, (1, 2), threshold=50, name="pseudo-huber"),
]


def alpha_by_definition(matrix, loss, scheme, sample_weight=1.0):
    """Definitions 1.7 and 1.8 of Jambulapati, Lee, Liu and Sidford."""
    factors = [np.max(scheme.weights[:, 1:] / scheme.weights[:, :-1], initial=1.0)]
    for scale, w in zip(scheme.scales, scheme.weights.T, strict=True):
        leverage = qr_leverage(matrix * np.sqrt(w)[:, None])
        ratios = sample_weight * loss(np.sqrt(leverage / w)) / leverage / scale
        factors += [ratios.max(), 1 / ratios.min()]
    return max(factors)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_the_scheme_meets_its_definition(loss):
    scheme = rs.multiscale_weights(A, loss)
    assert_allclose(scheme.alpha, alpha_by_definition(A, as_loss(loss), scheme), rtol=1e-8)
    assert scheme.alpha < 3
    assert len(scheme.scales) > 4
    assert (np.diff(np.log2(scheme.scales)) == 1).all()
    leverages = [qr_leverage(A * np.sqrt(w)[:, None]) for w in scheme.weights.T]
    assert_allclose(scheme.scores, np.max(leverages, axis=0), rtol=1e-8)


@pytest.mark.parametrize("outlier", [1, 1e4])
def test_hubers_default_scales_run_from_leverage_to_lewis_weights(outlier):
    matrix = A.copy()
    matrix[:5] *= outlier
    scores = rs.multiscale_weights(matrix, "huber").scores
    assert (scores > 0.95 * qr_leverage(matrix)).all()
    assert np.quantile(scores / rs.lewis_weights(matrix, 1), 0.05) > 0.75


def test_a_power_has_one_scale_and_its_lewis_weights():
    scheme = rs.multiscale_weights(A, "l1")
    assert len(scheme.scales) == 1
    assert_allclose(scheme.scores, rs.lewis_weights(A, 1), rtol=0.15)


@pytest.mark.parametrize("scales", [(1e-12, 1e-11), (3, 100), (1e14, 1e14)])
def test_given_scales_are_covered(scales):
    weights = np.random.default_rng(1).uniform(0.1, 3, len(A))
    scheme = rs.multiscale_weights(A, "huber:1", scales=scales, sample_weight=weights)
    assert scales[0] / 2 < scheme.scales[0] <= scales[0]
    assert scales[1] <= scheme.scales[-1] < 2 * scales[1]
    assert alpha_by_definition(A, Huber(1), scheme, weights) < 1.5


def test_scales_beyond_a_bounded_loss_are_left_out_or_refused():
    scheme = rs.multiscale_weights(A, "tukey:1", scales=(1, 1e9))
    assert scheme.scales[-1] < len(A)
    assert scheme.alpha < 2
    with pytest.raises(rs.InputError, match="cannot reach"):
        rs.multiscale_weights(A, "tukey:1", scales=(1e8, 1e9))


def test_storage_aliased_columns_and_zero_rows_change_nothing(set_block_rows):
    matrix = np.column_stack(dummy_table(1500, 20, 0))
    expected = rs.multiscale_weights(matrix, "huber:1")
    set_block_rows(200)
    padded = np.pad(np.column_stack([matrix, matrix[:, 0]]), ((0, 3), (0, 0)))
    found = rs.multiscale_weights(sparse.csr_array(padded), "huber:1")
    assert_allclose(found.weights, np.pad(expected.weights, ((0, 3), (0, 0))), rtol=1e-7)
    assert not rs.multiscale_weights(np.zeros((4, 2)), "huber:1").scores.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "logistic"}, "regression"),
        ({"loss": "huber", "scales": 3}, "two values"),
        ({"loss": "huber", "scales": (2, 1)}, "at least 2"),
        ({"loss": Huber([1, 2])}, "lengths must match"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.multiscale_weights(A, **options)


def test_a_leap_to_a_high_scale_of_a_bounded_loss_recovers_from_overshooting():
    rng = np.random.default_rng(0)
    X = rng.standard_t(3, (4000, 3))
    y = X @ [1, 2, 3] + rng.standard_t(2, 4000)
    A = np.column_stack([np.ones(4000), np.where(np.eye(4000, 3, -4) > 0, 1e4, X), y])
    scheme = rs.multiscale_weights(A, "tukey:4", scales=(1024, 2048))
    assert scheme.scales.tolist() == [1024, 2048]
    assert scheme.alpha < 2
