"""Lists of losses, and the passes that they share."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import dummy_table, heavy_table

import rowsift as rs
from rowsift.linalg import whiten
from rowsift.regression._problem import Problem
from rowsift.regression.many._sharing import run_together
from rowsift.rows import open_rows


@pytest.mark.parametrize("make", [heavy_table, dummy_table])
def test_many_quantiles_in_any_order_are_the_separate_fits(make):
    X, y = make(20_000, 5, 0)
    levels = np.random.default_rng(0).permutation(np.arange(1, 40) / 40)
    losses = ["l1", "huber", *(f"quantile:{level}" for level in levels), "l1"]
    passes = set()
    fits = rs.fit(X, y, loss=losses, progress=lambda number, *_: passes.add(number))
    assert all(fit.converged for fit in fits)
    assert len(passes) < len(losses)
    for loss, fit in list(zip(losses, fits, strict=True))[::4]:
        assert fit.objective == pytest.approx(rs.fit(X, y, loss=loss).objective, rel=2e-9)


def test_the_number_of_threads_changes_nothing(monkeypatch):
    X, y = dummy_table(20_000, 5, 1)
    found = []
    for n_threads in "1", "3":
        monkeypatch.setenv("ROWSIFT_NUM_THREADS", n_threads)
        found.append([fit.coef for fit in rs.fit(X, y, loss=["l1", "quantile:0.2", "lp:1.5"])])
    assert_array_equal(*found)


def counting(n_passes):
    return lambda own: sum(own.rows.reduce(lambda block: block.n_rows) for _ in range(n_passes))


def test_fits_of_different_lengths_share_their_passes():
    with open_rows(*heavy_table(20_000, 2, 0)) as rows:
        problem = Problem(whiten(rows), 0)
        before = rows.counter.n_passes
        assert run_together(problem, [counting(k) for k in (3, 0, 1)], 9) == [60_000, 0, 20_000]
        assert rows.counter.n_passes == before + 3


@pytest.mark.parametrize(
    "failing", [lambda own: counting(1)(own) / 0, lambda own: own.rows.reduce(lambda _: 1 / 0)]
)
def test_a_failure_ends_every_fit(failing):
    with open_rows(*heavy_table(20_000, 2, 0)) as rows:
        problem = Problem(whiten(rows), 0)
        with pytest.raises(ZeroDivisionError):
            run_together(problem, [counting(5), failing, counting(5)], 9)
    assert not [thread for thread in threading.enumerate() if thread.name == "rowsift"]


def test_fits_that_each_hold_the_whole_table_do_not_wait_for_each_other():
    X, y = heavy_table(1500, 30, 0)
    for fit in rs.fit(X, y, loss=["l1", "quantile:0.2", "huber:1"]):
        assert fit.objective == pytest.approx(rs.fit(X, y, loss=fit.loss).objective, rel=2e-9)
