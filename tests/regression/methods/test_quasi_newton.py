"""Wide tables under losses of the residual, against Newton's method on all rows."""

import pytest
from numpy.testing import assert_allclose
from support import heavy_table

import rowsift as rs

LOSSES = ["huber:1", "huber", "huber:0.001", "lp:1.5", "lp:4"]


@pytest.fixture
def both_fits(monkeypatch):
    def fit(X, y, **options):
        expected = rs.fit(X, y, **options)
        monkeypatch.setattr("rowsift.regression.methods._quasi_newton._WIDE_RANK", 0)
        monkeypatch.setattr("rowsift.regression.methods._quasi_newton._WIDE_WORK", 0)
        return rs.fit(X, y, **options), expected

    return fit


@pytest.mark.parametrize("trouble", ["none", "outlier", "lone row", "ridge", "few passes", "unit"])
@pytest.mark.parametrize("loss", LOSSES)
def test_plain_passes_reach_the_same_optimum(both_fits, loss, trouble):
    X, y = heavy_table(1500, 15, seed=len(trouble))
    if trouble == "outlier" and "huber" in loss:
        y[0] = 1e12
    if trouble == "lone row":
        X[1:, 0] = 0
    unit = 1e-6 if trouble == "unit" else 1.0
    options = {"ridge": {"alpha": 50}, "few passes": {"max_passes": 3}}.get(trouble, {})
    fit, expected = both_fits(X, y * unit, loss=loss, **options)
    if loss != "huber":  # Its objective moves with the threshold.
        assert 1 - expected.objective / fit.objective <= fit.gap + 1e-13 <= 1.1e-9
    assert fit.converged
    assert_allclose(fit.coef / unit, expected.coef / unit, atol=1e-3)
    if trouble == "none" and loss != "huber:0.001":
        assert fit.n_passes > expected.n_passes + 3
