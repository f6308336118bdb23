"""Separation, and the fit of the rows that it leaves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.special import expit
from support import with_ones

import rowsift as rs

SIZES = [400, 30_000]
LOSSES = ["poisson", "tweedie:1.5", "binomial", "logistic"]


def table(loss, n, empty):
    """Return a frame in which the responses of some levels are all 0."""
    rng = np.random.default_rng(0)
    x, group = rng.standard_normal(n), rng.choice(list("abcd"), n, p=[0.1, 0.05, 0.45, 0.4])
    y = rng.binomial(3, expit(x))
    y = {"binomial": y / 3, "logistic": y > 1, "hinge": y > 1}.get(loss, y)
    return pd.DataFrame({"x": x, "g": group, "y": y * ~np.isin(group, list(empty))})


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_level_of_zeros_is_named_and_one_row_mends_it(loss, n):
    frame = table(loss, n, "b")
    count = (frame.g == "b").sum()
    with pytest.raises(rs.SeparationError, match=rf"'g\[b\]' separates.* {count:,} rows.*'drop'"):
        rs.fit(frame, "y", loss=loss)
    assert rs.fit(frame, "y", loss=loss, alpha=0.1).converged
    frame.loc[(frame.g == "b").argmax(), "y"] = frame.y.max()
    assert not len(rs.fit(frame, "y", loss=loss, on_separation="drop").separated)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", [*LOSSES, "hinge"])
@pytest.mark.parametrize("empty", ["b", "ab"])
def test_dropping_gives_the_fit_of_the_other_rows(loss, n, empty):
    frame = table(loss, n, empty)
    gone = frame.g.isin(list(empty)).to_numpy()
    fit, rest = rs.fit(frame, "y", loss=loss, on_separation="drop"), frame[~gone]
    expected = rs.fit(rest, "y", loss=loss)
    assert_array_equal(fit.separated, np.flatnonzero(gone))
    assert fit.objective == pytest.approx(expected.objective, rel=2e-9)
    if loss != "hinge":  # Its optimum is not unique.
        assert_allclose(fit.predict(rest), expected.predict(rest), atol=1e-4)
    assert fit.aliased == ()
    # Without the baseline, nothing can be compared with it.
    everything = ("(Intercept)", "g[b]", "g[c]", "g[d]")
    assert fit.unidentified == (("g[b]",) if empty == "b" else everything)


def separable_rows(A, recession):
    """Find all of them with one linear program."""
    n, d = A.shape
    free = recession != 0
    result = linprog(
        np.append(np.zeros(d), -np.ones(n)),
        A_ub=np.hstack([-recession[:, None] * A, np.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=np.hstack([A, np.zeros((n, n))])[~free],
        b_eq=np.zeros(n)[~free],
        bounds=[(None, None)] * d + [(0, 1)] * n,
    )
    return np.flatnonzero(result.x[d:] > 0.5)


@pytest.mark.parametrize("seed", range(40))
def test_the_dropped_rows_are_those_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 3, (30, 7)) * (rng.random((30, 7)) < 0.25)
    X = X @ (np.eye(7) + (rng.random((7, 7)) < 0.1)) * rng.lognormal(0, 2, 7)
    loss = rs.losses.Logistic() if seed % 2 else rs.losses.Poisson()
    y = np.append([0, 1], rng.random(28) < 0.3)
    expected = separable_rows(with_ones(X), 2.0 * y - 1 if seed % 2 else y - 1.0)
    if len(expected):
        with pytest.raises(rs.SeparationError):
            rs.fit(X, y, loss=loss)
    if len(expected) < len(y):
        assert_array_equal(rs.fit(X, y, loss=loss, on_separation="drop").separated, expected)


@pytest.mark.parametrize("options", [{}, {"alpha": 1}, {"on_separation": "drop"}])
def test_counts_that_are_all_zero(options):
    with pytest.raises(rs.SeparationError, match="all rows"):
        rs.fit([[1], [2], [4]], [0, 0, 0], loss="poisson", **options)


def test_complete_separation_leaves_nothing_to_fit():
    with pytest.raises(rs.SeparationError, match="all rows") as caught:
        rs.fit([[1], [2], [3], [4]], [0, 0, 1, 1], loss="logistic", on_separation="drop")
    assert "drop" not in str(caught.value)


def panel(loss):
    """Return a short panel, and which rows belong to a firm whose responses are all at one end."""
    rng = np.random.default_rng(0)
    x, firm = rng.standard_normal(2000), rng.integers(0, 300, 2000)
    y = rng.poisson(np.exp(x / 3 - 0.5)) * (firm > 0)  # The baseline is among those firms.
    frame = pd.DataFrame({"x": x, "firm": firm, "y": y > 0 if loss == "logistic" else y})
    means = frame.groupby("firm").y.transform("mean")
    return frame, ((means == 0) | (means == 1) & (loss == "logistic")).to_numpy()


@pytest.mark.parametrize("penalty", [{}, {"alpha": 20}, {"lasso": 20}])
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_absorbed_levels_separate_under_any_penalty(loss, penalty):
    frame, gone = panel(loss)
    options = {"formula": "y ~ x | firm", "loss": loss, **penalty}
    with pytest.raises(rs.SeparationError, match=rf"levels of 'firm' .* {gone.sum()} rows") as info:
        rs.fit(frame, **options)
    assert "alpha" not in str(info.value)
    fit, rest = rs.fit(frame, on_separation="drop", **options), rs.fit(frame[~gone], **options)
    assert_array_equal(fit.separated, np.flatnonzero(gone))
    assert_allclose(fit.coef, rest.coef, rtol=1e-7)
    means = fit.predict(frame, kind="mean")
    assert_allclose(means[~gone], rest.predict(frame[~gone], kind="mean"), rtol=1e-6)
    assert_array_equal(means[gone], frame.y[gone])


def test_separated_rows_are_numbered_as_in_the_users_table():
    frame = table("poisson", 400, "b")
    frame.loc[:9, "x"] = np.nan
    fit = rs.fit(frame, "y", loss="poisson", on_separation="drop", drop_missing=True)
    assert_array_equal(fit.separated, frame.index[(frame.g == "b") & frame.x.notna()])
