"""NumPy and the interpreter stand in for machine code, and give what it gives."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rowsift as rs
from rowsift.jit import FLOAT, OUT_VECTOR, _kernel, allowance, kernel, lane_sum, splat
from rowsift.rows import row_uniforms, run_in_order

LOSSES = ["l1", "quantile:0.9", "l2", "huber", "lp:1.5", "tukey:4.7", "logistic", "hinge"]
LOSSES += ["poisson", "gamma", "tweedie:1.5", "binomial"]


@pytest.fixture(autouse=True)
def _no_allowance_is_left():
    yield
    allowance.revoke()


def without_machine_code(monkeypatch):
    """Grant the allowance, and fail if a kernel needs more, even one that is loaded already."""

    def call(self, *arguments):
        result = self.interpreted(*arguments)
        assert result is not NotImplemented, self.__qualname__
        return result

    allowance.grant()
    monkeypatch.setattr(_kernel.Kernel, "__call__", call)


def small_table(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 3))
    y = X[:, 0] + rng.standard_t(3, 60)
    if loss in ("logistic", "hinge", "binomial"):
        return X, 1.0 * (y > 0)
    return X, np.exp(y / 3) if loss in ("poisson", "gamma", "tweedie:1.5") else y


@pytest.mark.parametrize("loss", LOSSES)
def test_a_small_fit_is_the_same_without_machine_code(loss, monkeypatch):
    X, y = small_table(loss, 1)
    expected = rs.fit(X, y, loss=loss)
    without_machine_code(monkeypatch)
    fit = rs.fit(X, y, loss=loss)
    assert fit.converged
    assert fit.objective == pytest.approx(expected.objective, rel=1e-11)
    assert_allclose(fit.coef, expected.coef, atol=1e-7)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", ["l1", "quantile:0.9", "hinge"])
def test_the_bootstrap_is_the_same_without_machine_code(loss, seed, monkeypatch):
    X, y = small_table(loss, seed)
    fit = rs.fit(X, y.round() if seed else y, loss=loss)  # With ties.
    expected = fit.summary(vcov="bootstrap").std_error
    without_machine_code(monkeypatch)
    assert_allclose(fit.summary(vcov="bootstrap").std_error, expected, rtol=1e-7)


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_rows_keep_their_random_numbers(count, monkeypatch):
    index = np.arange(count) ** 5
    expected = row_uniforms(2**63 - 1, index)
    without_machine_code(monkeypatch)
    assert row_uniforms(2**63 - 1, index).tolist() == expected.tolist()


def test_extreme_values_get_the_same_answer_and_no_warning(monkeypatch):
    X, y = small_table("l1", 0)
    X *= [1e200, 1e-200, 1]
    expected = rs.fit(X, y, loss="l1").coef, rs.leverage_scores(X)
    without_machine_code(monkeypatch)
    assert_allclose(rs.fit(X, y, loss="l1").coef, expected[0], rtol=1e-9)
    assert_allclose(rs.leverage_scores(X), expected[1], rtol=1e-11)
    X[7, 2] = np.inf
    with pytest.raises(rs.InputError, match="row 7"):
        rs.fit(X, y, loss="l1")


@kernel(OUT_VECTOR, FLOAT)
def _count_to(out, stop):
    out[0] += 1
    for _ in range(int(stop)):
        out[1] += 1
    return out[1] / stop if stop != 8 else lane_sum(splat(out[0]))


@pytest.mark.parametrize("stop", [1e6, 8])
def test_a_kernel_that_cannot_be_interpreted_to_its_end_starts_again(stop):
    allowance.grant()
    out = np.zeros(2)
    assert _count_to.interpreted(out, stop) is NotImplemented
    assert not out.any()
    assert _count_to(out, stop) == (8 if stop == 8 else 1)
    assert out.tolist() == [1, stop]


def test_the_interpreter_divides_by_zero_as_machine_code_does():
    allowance.grant()
    result = _count_to.interpreted(np.ones(2), 0.0)
    assert (type(result), result) == (float, np.inf)


def test_tasks_that_may_run_on_threads_get_no_allowance():
    allowance.grant()
    found = []
    run_in_order(lambda _: allowance.steps + allowance.entries, 2, found.append)
    assert found == [0, 0]


def test_the_first_command_on_a_small_table_compiles_nothing(tmp_path):
    np.savetxt(tmp_path / "t.csv", np.column_stack(small_table("l1", 0)), delimiter=",")
    command = [sys.executable, "-m", "rowsift", "fit", tmp_path / "t.csv", "--target", "4"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    assert not list(tmp_path.rglob("*.nbc"))
