import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from support import dummy_table, heavy_table, highs_quantile, with_ones

import rowsift as rs

SIZES = [300, 20_000]  # Solved directly, and by sampling.
LOSSES = ["l2", "l1", "quantile:0.9", "lp:1.5", "huber", "logistic", "hinge"]


def table(loss, n, seed=0):
    X, y = heavy_table(n, 4, seed)
    return X, (y > 1 if loss in ("logistic", "hinge") else y)


def same_objective(loss):
    return 1e-5 if loss == "huber" else 2e-9  # Huber's moves with its estimated threshold.


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", ["l2", "l1", "quantile:0.1", "lp:1.5", "huber"])
def test_a_category_with_one_row_is_fitted(loss, n):
    X, y = dummy_table(n, 15, 0)
    (row,) = np.flatnonzero(X[:, -1])
    y[row] += 100
    assert rs.fit(X, y, loss=loss).predict(X)[row] == pytest.approx(y[row], abs=1e-3)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", LOSSES)
def test_aliased_columns_give_the_reduced_fit(loss, n):
    X, y = table(loss, n)
    groups = np.arange(n)[:, None] % 3 == np.arange(3)
    full = np.column_stack([X, groups, X[:, 1], np.full(n, 7.0), np.zeros(n)])
    fit, reduced = rs.fit(full, y, loss=loss), rs.fit(full[:, :6], y, loss=loss)
    assert fit.objective == pytest.approx(reduced.objective, rel=same_objective(loss))
    assert (fit.rank, fit.aliased) == (7, ("x6", "x7", "x8", "x9"))
    assert not fit.coef[6:].any()
    assert "x6, x7, x8, x9" in str(fit.summary())


@pytest.mark.parametrize("shape", [(50, 4), (5, 12)])
def test_a_penalty_shares_coefficients_between_aliased_columns(shape):
    X, y = heavy_table(*shape, 0)
    X = np.column_stack([X, 2 * X[:, 0], np.full(len(y), 3.0)])
    centred = X - X.mean(axis=0)
    expected = np.linalg.solve(2 * centred.T @ centred + 3 * np.eye(X.shape[1]), 2 * y @ centred)
    assert_allclose(rs.fit(X, y, loss="l2", alpha=3).coef, expected, atol=1e-10)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", LOSSES)
def test_units_and_offsets_do_not_matter(loss, n):
    X, y = table(loss, n)
    units, offsets = np.array([1e-9, 1, 1e9, 1]), np.array([0, 1e13, 0, -1e6])
    moved = X * units + offsets
    fit, plain = rs.fit(moved, y, loss=loss), rs.fit((moved - offsets) / units, y, loss=loss)
    assert fit.rank == 5
    assert fit.objective == pytest.approx(plain.objective, rel=same_objective(loss))
    assert_allclose(fit.coef * units, plain.coef, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", ["l2", "l1", "lp:1.5", "lp:3", "huber"])
def test_the_scale_of_the_response_does_not_matter(loss, n, scale):
    X, y = table(loss, n)
    assert_allclose(
        rs.fit(X, scale * y, loss=loss).coef / scale, rs.fit(X, y, loss=loss).coef, 1e-3
    )


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", LOSSES)
def test_weights_are_repeats_have_no_scale_and_zero_deletes(loss, n):
    X, y = table(loss, n)
    counts = np.random.default_rng(0).integers(0, 4, n)
    repeated = rs.fit(X.repeat(counts, axis=0), y.repeat(counts), loss=loss)
    for factor in 1, 1e-6:
        fit = rs.fit(X, y, loss=loss, sample_weight=factor * counts)
        assert fit.objective / factor == pytest.approx(repeated.objective, rel=same_objective(loss))
        assert_allclose(fit.coef, repeated.coef, atol=2e-4)


@pytest.mark.parametrize("loss", ["l2", "l1", "lp:1.5", "lp:4", "huber", "huber:1", "tukey:1"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 8)])
def test_no_more_rows_than_columns_fit_exactly(loss, shape):
    X, y = heavy_table(*shape, 0)
    fit = rs.fit(X, y, loss=loss)
    assert_allclose(fit.predict(X), y, atol=1e-9)
    assert fit.rank == shape[0]
    assert np.isnan(fit.summary().std_error).all()


def test_no_columns_and_zero_columns():
    y = np.array([1.0, 9.0, 4.0])
    assert rs.fit(np.empty((3, 0)), y, loss="l1").intercept == pytest.approx(4)
    fit = rs.fit(np.zeros((3, 2)), y, loss="l1", fit_intercept=False)
    assert (fit.objective, fit.rank, fit.coef.tolist()) == (14, 0, [0, 0])


@pytest.mark.parametrize("q", [0.5, 0.1, 0.9])
@pytest.mark.parametrize("kind", ["repeated", "mostly zero", "binary"])
def test_heavy_ties_end_at_an_optimum(kind, q):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((8000, 3))
    y = np.maximum(0.2 * X[:, 0] + rng.standard_normal(8000) - 0.7, 0)
    if kind == "repeated":
        X, y = X.round().clip(-1, 1), rng.poisson(2 + (X[:, 0] > 0)).astype(float)
    if kind == "binary":
        y = np.sign(y)
    fit = rs.fit(X, y, loss=f"quantile:{q}")
    assert fit.objective == pytest.approx(highs_quantile(X, y, q), rel=1e-9)


@pytest.mark.parametrize(("seed", "q"), [(65, 0.999), (78, 0.0001), (174, 0.0001)])
def test_extreme_quantiles_of_tied_responses(seed, q):
    X, y = dummy_table(12_000, 12, seed)
    fit = rs.fit(X.round(), y, loss=f"quantile:{q}")
    assert fit.objective == pytest.approx(highs_quantile(X.round(), y, q), rel=1e-9)


def test_hinge_with_a_rare_class_ties_every_other_row():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30_000, 4))
    y = rng.logistic(size=30_000) < 0.5 * X[:, 0] - 4
    fit = rs.fit(X, y, loss="hinge")
    assert fit.objective == pytest.approx(2 * y.sum(), rel=1e-9)


@pytest.mark.parametrize("n", [11, *SIZES])
@pytest.mark.parametrize("loss", ["l2", "l1", "quantile:0.2", "lp:1.1", "lp:3", "huber", "tukey:1"])
@pytest.mark.parametrize("level", [0.0, 3.3])
def test_a_constant_response(loss, n, level):
    fit = rs.fit(heavy_table(n, 2, 0)[0], np.full(n, level), loss=loss)
    assert_allclose([fit.intercept, *fit.coef], [level, 0, 0], atol=1e-11)


@pytest.mark.parametrize("n", [11, *SIZES])
@pytest.mark.parametrize("loss", ["l1", "huber", "tukey:1"])
@pytest.mark.parametrize("wild", [50, 1e12])
def test_an_exact_line_with_one_wild_point(loss, n, wild):
    x = np.linspace(0, 10, n)[:, None]
    y = 2 + 3 * x[:, 0] + wild * (np.arange(n) == 4)
    fit = rs.fit(x, y, loss=loss)
    assert_allclose([fit.intercept, *fit.coef], [2, 3], rtol=1e-9)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", ["l1", "huber:1", "huber", "huber:1,0.5"])
def test_a_wild_response_does_not_blur_the_coefficients(loss, n):
    X, y = table(loss, n)
    # Under p < 1 a row's pull fades with distance, and at 1e3 is still felt.
    sizes = (1e8, 1e13, 1e37) if loss == "huber:1,0.5" else (1e3, 1e8, 1e13, 1e37)
    fits = [rs.fit(X, y + size * (np.arange(n) == 0), loss=loss) for size in sizes]
    for fit in fits[1:]:
        assert_allclose(fit.coef, fits[0].coef, atol=1e-4)


@pytest.mark.parametrize("loss", ["huber:1", "lp:1.5", "tukey:3"])
def test_a_huge_offset_in_the_response_does_not_blur_the_coefficients(loss):
    X, y = table(loss, 20_000)
    y += 1e11
    assert_allclose(rs.fit(X, y, loss=loss).coef, rs.fit(X, y - 1e11, loss=loss).coef, atol=5e-5)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize(
    ("loss", "wild"), [("logistic", 1e11), ("logistic", 1e14), ("logistic", 1e30), ("hinge", 1e12)]
)
def test_a_wild_feature_on_its_right_side_costs_nothing(loss, wild, alpha, n):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, 3))
    y = X.sum(axis=1) + rng.logistic(size=n) > 0
    X[0, 1], y[0] = wild, True
    fit, without = (rs.fit(X[first:], y[first:], loss=loss, alpha=alpha) for first in (0, 1))
    assert fit.converged
    assert fit.objective == pytest.approx(without.objective, rel=2e-9)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("marked", [1, 5, 60])
def test_a_dummy_that_marks_only_positives_is_named(loss, n, marked):
    X, y = table(loss, n)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(vip=y & (y.cumsum() <= marked))
    with pytest.raises(rs.SeparationError, match=r"Column 'vip' separates.*alpha"):
        rs.fit(frame, y, loss=loss)
    assert rs.fit(frame, y, loss=loss, alpha=0.1).converged
    frame.loc[np.argmin(y), "vip"] = True
    assert rs.fit(frame, y, loss=loss).converged


@pytest.mark.parametrize("n", SIZES)
def test_complete_separation_and_one_row_that_prevents_it(n):
    X, _ = heavy_table(n, 3, 0)
    y = X[:, 0] - X[:, 2] > 0.3
    with pytest.raises(rs.SeparationError, match=r"columns [02], [02]"):
        rs.fit(X, y, loss="logistic")
    assert rs.fit(X, y, loss="logistic", alpha=1e-6).converged
    y[np.abs(X - [1, 0, 0]).sum(axis=1).argmin()] = False
    assert rs.fit(X, y, loss="logistic").converged


@pytest.mark.parametrize("n", SIZES)
def test_margins_near_a_thousand(n):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n) * np.where(np.arange(n) % 2, 1, 400)
    y = rng.logistic(size=n) < x
    fit = rs.fit(x[:, None], y, loss="logistic")
    margins = fit.predict(x[:, None])
    assert np.abs(margins).max() > 700
    assert_allclose((y - expit(margins)) @ with_ones(x) / n, 0, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_sorted_rows_cost_no_more_than_shuffled_ones(loss, set_block_rows):
    set_block_rows(1000)
    X, y = table(loss, 30_000)
    order = np.argsort(y)
    shuffled, ordered = rs.fit(X, y, loss=loss), rs.fit(X[order], y[order], loss=loss)
    assert ordered.objective == pytest.approx(shuffled.objective, rel=same_objective(loss))
    assert ordered.n_passes <= shuffled.n_passes + 4


@pytest.mark.parametrize("loss", ["l1", "lp:1.5"])
def test_storages_and_types_agree_and_stay_unchanged(loss):
    X, y = dummy_table(20_000, 20, 0)
    X = X.round()
    X.flags.writeable = y.flags.writeable = False
    expected = rs.fit(X, y, loss=loss).objective
    for other in X.astype(np.float32), X.astype(np.int8), sparse.csc_array(X), pl.DataFrame(X):
        assert rs.fit(other, y.astype(int), loss=loss).objective == pytest.approx(expected, 1e-9)


def test_coefficients_that_cannot_be_stored_warn():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 500))
    X = np.column_stack([x + 1e3, x + 1e3 + 1e-11 * noise])
    with pytest.warns(rs.ConvergenceWarning, match="cancel"):
        assert not rs.fit(X, noise + 0.01 * rng.standard_normal(500), loss="l2").converged


def test_frames_names_labels_and_predictions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400), "city": rng.choice(list("abc"), 400)})
    frame["bought"] = np.where(rng.logistic(size=400) < frame["x"], "yes", "no")
    fit = rs.fit(frame.assign(w=2), "bought", loss="logistic", sample_weight="w")
    assert list(fit.coefficients) == ["(Intercept)", "x", "city[b]", "city[c]"]
    assert fit.classes == ("no", "yes")
    linear = fit.intercept + fit.coef[0] * 3 + fit.coef[2]
    new = pl.DataFrame({"city": ["c"], "unused": [0], "x": [3.0]})
    restored = pickle.loads(pickle.dumps(fit))
    assert_allclose(restored.predict(new), [linear])
    assert_allclose(fit.predict(new, kind="probability"), [expit(linear)])
    assert_array_equal(fit.predict(new, kind="label"), ["yes"])
    for bad, message in [
        (new.with_columns(city=pl.lit("z")), "level 'z'"),
        (new.drop("x"), "no column 'x'"),
        (np.ones((2, 2)), "has 2 columns but the model has 3"),
        (np.full((2, 3), np.nan), "NaN in row 0, column 'x'"),
    ]:
        with pytest.raises(rs.InputError, match=message):
            fit.predict(bad)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "quantile:0"}, "above 0 and below 1"),
        ({"loss": "quantile:1"}, "above 0 and below 1"),
        ({"loss": "median"}, "quantile:0.9"),
        ({"loss": "lp"}, "lp:1.5"),
        ({"loss": "lp:0.5"}, "not convex"),
        ({"loss": "relu:1"}, "coresets only"),
        ({"loss": []}, "one or more"),
        ({"loss": ["l1", "hinge"]}, "all for regression"),
        ({"loss": "logistic"}, "more than two classes"),
        ({"loss": "logistic", "y": np.ones(4)}, "only one class"),
        ({"loss": rs.losses.Huber([1, 2])}, "2 values but X has 4 rows"),
        ({"y": None}, "needs a response"),
        ({"y": list("abab")}, "holds text"),
        ({"y": [1, 2, np.inf, 4]}, "y has infinity in row 2"),
        ({"y": [1, 2, 3]}, "y has 3 values but X has 4 rows"),
        ({"y": np.ones((4, 2))}, "one value for each row"),
        ({"y": [1j, 2, 3, 4]}, "complex"),
        ({"y": [1e200, -1e200, 0, 0], "loss": "l2"}, "overflows"),
        ({"y": [1e-8, -1e-8, 0, 0], "loss": "lp:50"}, "underflows"),
        ({"X": [[1], [2], [np.nan], [4]]}, "X has NaN in row 2, column 0"),
        ({"alpha": -1}, "alpha"),
        ({"tol": 0}, "tol"),
        ({"rng": "x"}, "rng"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"X": [[1], [2], [3], [5]], "y": [1, 2, 3, 4], "loss": "l1"} | changes
    with pytest.raises(rs.InputError, match=message):
        rs.fit(**arguments)


@pytest.mark.parametrize("seed", range(8))
def test_separation_by_one_of_many_nearly_dependent_columns(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(400)
    splines = np.maximum(x[:, None] - np.linspace(0, 0.95, 20), 0) ** 3
    labels = (rng.random(400) < 0.5) | (x > 0.95)  # The last spline is positive only in one class.
    with pytest.raises(rs.SeparationError):
        rs.fit(splines, labels, loss="logistic")


def test_hubers_own_scale_settles_when_most_responses_are_zero():
    rng = np.random.default_rng(45)
    X = rng.lognormal(0, 2.5, (30_000, 3))
    signal = (X - np.median(X, axis=0)) / X.std(axis=0) @ rng.standard_normal(3)
    y = np.maximum(signal + rng.normal(-1, 1, len(X)), 0)
    fit = rs.fit(X, y, loss="huber")
    assert fit.converged
    assert fit.loss.delta == pytest.approx(
        1.345 / 0.67449 * np.median(abs(y - fit.predict(X))), 1e-5
    )


@pytest.mark.parametrize("seed", [5, 8])
def test_a_faint_penalty_on_separable_classes_gives_the_widest_margin(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 2, (400, 10))
    signal = X @ rng.standard_normal(10)
    y = signal > np.median(signal)
    faint, fainter = (rs.fit(X, y, loss="hinge", alpha=a, tol=1e-5) for a in (1e-6, 1e-9))
    assert (fainter.predict(X) * (2 * y - 1)).min() == pytest.approx(1)
    assert_allclose(fainter.coef, faint.coef, rtol=1e-3)
