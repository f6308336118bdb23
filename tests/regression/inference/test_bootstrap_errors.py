"""Bootstrap errors, and the default's choice between them and a kernel estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import heavy_table, shared_file

import rowsift as rs


def plain_table(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 2))
    return X, X[:, 0] + rng.standard_normal(n) * (1 + np.abs(X[:, 1]) / 2)


@pytest.mark.parametrize("loss", ["l2", "huber", "logistic", "poisson"])
@pytest.mark.parametrize("cluster", [None, np.arange(400) // 4], ids=["rows", "clusters"])
def test_the_bootstrap_agrees_with_the_sandwich(loss, cluster):
    X, y = plain_table(400)
    y = {"logistic": y > 0, "poisson": np.exp(y / 4).round()}.get(loss, y)
    fit = rs.fit(X, y, loss=loss)
    drawn, formula = (fit.summary(vcov=vcov, cluster=cluster) for vcov in ("bootstrap", "robust"))
    assert_allclose(drawn.std_error, formula.std_error, rtol=0.2)
    assert_allclose(drawn.upper - drawn.lower, formula.upper - formula.lower, rtol=0.25)
    assert drawn.vcov == "bootstrap"


def test_copies_of_rows_in_one_cluster_add_nothing():
    X, y = plain_table(300)
    for loss in "l2", "l1":
        once = rs.fit(X, y, loss=loss)
        thrice = rs.fit(np.tile(X, (3, 1)), np.tile(y, 3), loss=loss)
        for vcov in "robust", "bootstrap":
            found = thrice.summary(vcov=vcov, cluster=np.arange(900) % 300)
            assert_allclose(found.std_error, once.summary(vcov=vcov).std_error, rtol=0.3)


def test_percentile_intervals_follow_a_skewed_estimate_and_the_seed():
    y = np.random.default_rng(0).lognormal(0, 2, 60)
    fit = rs.fit(np.empty((60, 0)), y, loss="l2")
    first, again, other = (fit.summary(vcov="bootstrap", n_boot=400, rng=k) for k in (1, 1, 2))
    assert first.upper - first.estimate > 1.2 * (first.estimate - first.lower)
    assert first.upper == again.upper != other.upper
    assert "t intervals" in fit.summary(vcov="bootstrap", n_boot=10)


@pytest.mark.parametrize("vcov", ["iid", "robust"])
def test_the_kernel_estimate_tends_to_the_true_error(vcov):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30_000, 2)), rng.standard_normal(30_000)
    truth = np.sqrt(0.8 * 0.2 / 30_000) / stats.norm.pdf(stats.norm.ppf(0.8))
    summary = rs.fit(X, y, loss="quantile:0.8").summary(vcov=vcov)
    assert_allclose(summary.std_error, truth, rtol=0.1)


def test_sampling_weights_may_depend_on_the_side_of_the_quantile():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(100_000)
    weights = np.where(y > 0.5, 1.0, 10.0)
    asked = rng.random(len(y)) < 1 / weights
    fit = rs.fit(
        np.empty((asked.sum(), 0)), y[asked], loss="quantile:0.9", sample_weight=weights[asked]
    )
    meat = weights @ (0.9 - (y < stats.norm.ppf(0.9))) ** 2
    truth = np.sqrt(meat) / len(y) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert_allclose(fit.summary(weight_kind="sampling").std_error, truth, rtol=0.1)


def test_a_response_with_few_values_is_bootstrapped():
    biopsy = pd.read_csv(shared_file("classic/biopsy.csv"))
    fit = rs.fit(biopsy, "V5", loss="quantile:0.9")
    of_1000_programs = [0.217, 0.049, 0.115, 0.115, 0.073, 0.091, 0.057, 0.099, 0.105, 0.975]
    summary = fit.summary()
    assert np.abs(np.log2(summary.std_error / of_1000_programs)).max() < 1
    assert "since ties or few distinct responses" in summary
    assert "vcov='bootstrap'" in fit.summary(vcov="robust")


def test_only_a_coefficient_of_few_rows_is_bootstrapped():
    X, y = plain_table(500)
    fit = rs.fit(np.column_stack([X, np.arange(500) < 6]), y, loss="l1")
    auto, kernel, drawn = (fit.summary(vcov=vcov) for vcov in ("auto", "robust", "bootstrap"))
    assert auto.std_error.tolist() == [*kernel.std_error[:3], drawn.std_error[3]]
    assert "Few rows determine x2," in auto


def test_a_model_that_the_noise_contradicts_gets_a_note():
    X, y = plain_table(2000)
    assert "too small" not in rs.fit(X[:, :1], y, loss="l2").summary()
    assert "errors of x1 are too small" in rs.fit(X, y * X[:, 1], loss="l2").summary()
    counts = np.random.default_rng(0).negative_binomial(1, 0.2, 2000)
    assert "vcov='robust'" in rs.fit(X, counts, loss="poisson").summary()


@pytest.mark.parametrize("loss", ["l2", "l1", "huber", "mm", "gamma"])
def test_an_exact_fit_has_no_p_values(loss):
    X = heavy_table(40, 2, 0)[0]
    y = X[:, 0] / 7 + 0.1
    summary = rs.fit(X, np.exp(y) if loss == "gamma" else y, loss=loss).summary()
    assert np.isnan(summary.p_value).all()
    assert "exact" in summary


def test_a_lasso_says_why_it_has_no_p_values():
    summary = rs.fit(*plain_table(100), loss="l2", lasso=20).summary(vcov="bootstrap")
    assert np.isnan([summary.std_error, summary.p_value, summary.lower]).all()
    assert "the lasso chose these columns" in summary


@pytest.mark.parametrize("vcov", ["auto", "robust", "bootstrap"])
@pytest.mark.parametrize("has_ties", [False, True])
def test_the_notes_say_one_thing_of_a_coefficient_of_few_rows(vcov, has_ties):
    X, y = plain_table(200)
    rows = np.arange(200)
    frame = pd.DataFrame({"x": X[:, 0], "lone": rows == 9, "trio": rows < 3, "sextet": rows > 193})
    y = np.random.default_rng(0).poisson(1, 200) if has_ties else y
    summary = rs.fit(frame, y, loss="l1").summary(vcov=vcov, n_boot=20)
    assert "with percentile intervals" not in summary
    for name, error in zip(summary.names[2:], summary.std_error[2:], strict=True):
        notes = [note for note in summary.notes if name in note]
        assert sum("in steps" not in note for note in notes) <= 1
        assert all(("undefined" in note) == np.isnan(error) for note in notes)


def test_errors_that_all_come_from_the_bootstrap_name_no_sandwich():
    notes = rs.fit(*plain_table(12), loss="l1").summary(n_boot=20).notes
    assert notes[0].startswith("Standard errors: bootstrap of rows, 20 draws, with t intervals")
    assert sum("bootstrap" in note for note in notes) == 1


def test_a_coefficient_that_moves_with_a_weak_one_is_bootstrapped_too():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=1000), rng.standard_normal(1000)])
    fit = rs.fit(X, X[:, 0] * rng.standard_normal(1000), loss="quantile:0.9")
    auto, kernel, drawn = (fit.summary(vcov=one) for one in ("auto", "robust", "bootstrap"))
    assert auto.std_error.tolist() == [*drawn.std_error[:2], kernel.std_error[2]]
    assert "unsound for x0;" in kernel
