"""Responses that are huge beside their residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rowsift as rs

HUGE = 1.7e15  # A timestamp in microseconds; whole numbers near it are exact.
LOSSES = ["l2", "l1", "quantile:0.8", "lp:1.5", "lp:3", "huber:10", "huber", "tukey:30"]


def table(n):
    rng = np.random.default_rng(0)
    X = rng.integers(-20, 21, (n, 3)).astype(float)
    return X, np.round(X @ [1.1, 2.3, 3.7] + 10 * rng.standard_t(3, n))


@pytest.mark.parametrize(("n", "alpha"), [(300, 0), (300, 50), (20_000, 0)])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_offset_moves_only_the_intercept(loss, n, alpha):
    X, y = table(n)
    shifted, plain = (rs.fit(X, y + offset, loss=loss, alpha=alpha) for offset in (HUGE, 0))
    assert shifted.objective == pytest.approx(
        plain.objective, rel=1e-5 if loss == "huber" else 2e-9
    )
    assert_allclose(shifted.coef, plain.coef, atol=2e-5)
    assert shifted.intercept - HUGE == pytest.approx(plain.intercept, abs=0.25)


@pytest.mark.parametrize("loss", ["l2", "quantile:0.8", "huber:10"])
@pytest.mark.parametrize("kind", ["groups", "trend"])
def test_so_does_a_huge_multiple_of_any_column(loss, kind):
    X, y = table(20_000)
    extra = np.arange(len(y))[:, None] % 2 == [0, 1] if kind == "groups" else X[:, :1] ** 2
    shift = extra @ [HUGE, HUGE / 4] if kind == "groups" else 3e12 * extra[:, 0]
    A = np.hstack([X, extra])
    shifted, plain = (rs.fit(A, z, loss=loss, fit_intercept=False) for z in (y + shift, y))
    assert shifted.objective == pytest.approx(plain.objective, rel=2e-9)
    assert_allclose(shifted.coef[:3], plain.coef[:3], atol=2e-5)


def test_each_loss_of_a_list_is_centred():
    X, y = table(20_000)
    losses = ["quantile:0.3", "quantile:0.5", "huber:10"]
    shifted, plain = ([f.objective for f in rs.fit(X, z, loss=losses)] for z in (y + HUGE, y))
    assert shifted == pytest.approx(plain, rel=2e-9)


@pytest.mark.parametrize("penalty", ["alpha", "lasso"])
@pytest.mark.parametrize("loss", ["l2", "l1", "huber:10"])
def test_huge_absorbed_effects_beside_a_penalty(loss, penalty):
    X, y = table(400)
    frame = pd.DataFrame(X, columns=list("abc")).assign(g=np.arange(400) % 3)
    shifted, plain = (
        rs.fit(frame.assign(y=z), formula="y ~ a + b + c | g", loss=loss, **{penalty: 300})
        for z in (y + HUGE * (1 + frame.g), y)
    )
    assert shifted.objective == pytest.approx(plain.objective, rel=2e-9)
