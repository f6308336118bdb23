"""Audits of small problems, against every subset."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from support import with_ones

import rowsift as rs
from rowsift.rows import _loader

KINDS = "plain", "heavy", "masking", "dummies", "weights", "ties"


def small_problem(seed):
    """Return X, y and weights. The first column's coefficient is weak."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n_rows, width = rng.integers(9, 13), rng.integers(1, 4)
    X = rng.standard_t(2 if kind == "heavy" else 30, (n_rows, width))
    y, weights = 0.4 * X[:, 0] + rng.standard_t(3, n_rows), np.ones(n_rows)
    if kind == "masking":
        count = rng.integers(2, 4)
        X[:count, 0], y[:count] = 8 + rng.normal(0, 0.2, (2, count))
        y[count:] -= X[count:, 0]
    if kind == "dummies":
        levels = rng.permutation(np.append([1, 2, 2], rng.choice([0, 3], n_rows - 3)))
        X = np.column_stack([X[:, 0], levels[:, None] == np.unique(levels)[1:]])
    if kind == "weights":
        weights = np.exp(rng.standard_normal(n_rows)) * (np.arange(n_rows) > 0)
    if kind == "ties":
        X[:, 0], y = np.arange(n_rows) % 2, y.round(1) + 0.013 * np.arange(n_rows)
    return X, y, weights


def estimates_without(A, y, weights, masks, column=1):
    """Return a coefficient without the rows of each mask, or NaN where it is not identified."""
    roots = np.sqrt(weights * ~masks)
    designs = roots[:, :, None] * A
    rows = np.linalg.pinv(designs, rcond=1e-10)[:, column]
    is_identified = np.abs(np.einsum("kn,kn->k", rows, designs[:, :, column]) - 1) < 1e-8
    return np.where(is_identified, np.einsum("kn,kn->k", rows, roots * y), np.nan)


def extremes(A, y, weights, units, most):
    """Return the least estimate, times its sign, after removing 0, 1, ... units, to a change."""
    sign = np.sign(estimates_without(A, y, weights, np.zeros((1, len(y)), bool))[0])
    members, lowest = np.unique(units)[:, None] == units, []
    for size in range(most + 1):
        subsets = np.array(list(combinations(range(len(members)), size)), int)
        found = sign * estimates_without(A, y, weights, members[subsets].any(axis=1))
        lowest.append(np.nanmin(np.append(found, np.inf)))
        if lowest[-1] < -1e-12:
            break
    return np.array(lowest)


def check(found, A, y, weights, units):
    """Check the proof and the set, and tell whether the set is a smallest one."""
    lowest = extremes(A, y, weights, units, found.limit)
    truth = len(lowest) - 1 if lowest[-1] < -1e-12 else None
    assert found.at_least <= (truth or np.inf)
    both = min(len(lowest), len(found.bound))
    assert (np.sign(found.estimate) * found.bound[:both] <= lowest[:both] + 1e-12).all()
    if found.rows is not None:
        mask = np.isin(np.arange(len(y)), found.rows)
        without = estimates_without(A, y, weights, mask[None])[0]
        assert found.estimate_without == pytest.approx(without, rel=1e-7, abs=1e-11)
        assert without * found.estimate < 0
    return found.size == truth


@pytest.mark.parametrize("n_seeds", [24, pytest.param(204, marks=pytest.mark.simulation)])
def test_bounds_hold_and_sets_are_smallest(n_seeds):
    smallest = []
    for seed in range(n_seeds):
        X, y, weights = small_problem(seed)
        found = rs.audit(X, y, loss="l2", coefficient=0, sample_weight=weights, max_share=0.4)
        smallest.append(check(found, with_ones(X), y, weights, np.arange(len(y))))
    assert np.mean(smallest) >= 0.95


@pytest.mark.parametrize("by", [None, "firm", "year"])
def test_panels_with_absorbed_effects(by, monkeypatch):
    smallest = []
    for seed in range(8):
        monkeypatch.setattr(_loader, "MANY_LEVELS", 2 if seed % 2 else 200)  # Codes or dummies.
        rng = np.random.default_rng(seed)
        n_rows = 14 if by is None else 40
        firm, year = rng.integers(0, 4 if by is None else 9, n_rows), rng.integers(0, 8, n_rows)
        x, weights = rng.standard_normal(n_rows) + firm, rng.uniform(0.5, 2, n_rows)
        y = 0.2 * x - firm + rng.standard_normal(n_rows)
        frame = pd.DataFrame({"x": x, "y": y, "firm": firm, "year": year, "w": weights})
        model = {"formula": "y ~ x | firm", "loss": "l2", "sample_weight": "w"}
        found = rs.audit(frame, **model, coefficient="x", by=by, max_share=0.4)
        A = with_ones(np.column_stack([x, firm[:, None] == np.unique(firm)[1:]]))
        units = np.arange(n_rows) if by is None else frame[by].to_numpy()
        smallest.append(check(found, A, y, weights, units))
        if by and found.groups:
            assert sorted(found.rows) == list(np.flatnonzero(frame[by].isin(found.groups)))
    assert sum(smallest) >= 7
