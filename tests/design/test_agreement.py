"""Formulas against statsmodels, whose own design comes from patsy."""

from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from design_support import encoded, in_csv, in_dask, people
from numpy.testing import assert_allclose

import rowsift as rs
from rowsift.design import _summaries
from rowsift.files import _limits

# Sorted, so that no part of a file shows the range of x, or every level of a category.
TRAIN = people().sort_values("x", ignore_index=True)
TRAIN.loc[len(TRAIN) - 12 :, "g"] = "A"
NEW = people(60, seed=1).query(f"{TRAIN.x.min()} < x < {TRAIN.x.max()} and abs(z) < 2")

#: Each formula, with patsy's spelling if that differs.
FORMULAS = {
    "y ~ 1": None,
    "y ~ x + z": None,
    "y ~ 0 + x + z": None,
    "y ~ g - 1": None,
    "y ~ 0 + x + g + h": None,
    "y ~ x * z": None,
    "y ~ x * g": None,
    "y ~ x:g": None,
    "y ~ g:h": None,
    "y ~ 0 + g:h": None,
    "y ~ g + g:h": None,
    "y ~ g / x": None,
    "y ~ C(k) * h * z": None,
    "y ~ (x + z + h) ** 2": None,
    "y ~ (x + z + u) ^ 3 - x:z": "y ~ (x + z + u) ** 3 - x:z",
    "y ~ x:flag + z": None,
    "y ~ flag * h": None,
    "y ~ . - day - `unit price`": "y ~ x + z + u + k + g + h + flag",
    "y ~ . - day - u - `unit price` + x:z": "y ~ x + z + k + g + h + flag + x:z",
    "y ~ log(`unit price`):h": "y ~ np.log(Q('unit price')):h",
    "y ~ C(k, Treatment(3)) + C(g, Treatment(reference='c'))": None,
    "y ~ x + I(x ** 2) + I(z * u / 2 - 1)": None,
    "y ~ I(x > 3) * z + I(g == 'a')": None,
    "y ~ I(x > 2 & h != 'no') + I(k %in% c(1, 4))": "y ~ I((x > 2) & (h != 'no')) + k.isin([1, 4])",
    "np.log(y) ~ np.log(x) + np.sqrt(u) + np.exp(z) + np.abs(z) + np.log1p(k)": None,
    "log(y) ~ log(x) * g + sqrt(abs(z))": "np.log(y) ~ np.log(x) * g + np.sqrt(np.abs(z))",
    "I(y / u) ~ x + h": None,
    "scale(y) ~ 0 + scale(x)": "standardize(y, ddof=1) ~ 0 + standardize(x, ddof=1)",
    "y ~ 0 + center(x):center(z)": None,
    "y ~ I(center(log(x)) ** 2)": "y ~ I(center(np.log(x)) ** 2)",
    "y ~ poly(x, 3) + z": "y ~ x + I(x ** 2) + I(x ** 3) + z",
    "y ~ poly(z, 2, raw=TRUE):h": "y ~ (z + I(z ** 2)):h",
    "y ~ bs(x, df=6)": None,
    "y ~ bs(x, df=4, degree=1) * h": None,
    "y ~ 0 + bs(x, knots=[2, 4], degree=2, include_intercept=True)": None,
    "y ~ bs(scale(x), df=5) + bs(z, df=4)": "y ~ bs(standardize(x), df=5) + bs(z, df=4)",
    "y ~ 0 + cr(x, df=5)": None,
    "y ~ cr(x, df=4) + g": "y ~ cr(x, df=3, constraints='center') + g",
    "y ~ cr(log(x), df=3, constraints='center'):h": (
        "y ~ cr(np.log(x), df=3, constraints='center'):h"
    ),
    "y ~ day + x": "y ~ I((day - day_zero).dt.days) + x",
    "y ~ year(day) + C(month(day)) + C(weekday(day))": (
        "y ~ day.dt.year + C(day.dt.month) + C(day.dt.day_of_week)"
    ),
    "y ~ x + z | g + k": "y ~ x + z + g + C(k)",
    "y ~ log(x) | h:k": "y ~ np.log(x) + h:C(k)",
}


@cache
def expected(formula):
    zero = {"day_zero": np.datetime64("2020-01-01")}
    model = smf.ols(FORMULAS[formula] or formula, TRAIN.assign(**zero)).fit()
    return model.fittedvalues, model.predict(NEW.assign(**zero))


@pytest.fixture(scope="module", params=["frame", "file", "dask"])
def table(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sorted")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_limits, "CHUNK_BYTES", 8192)
        yield {
            "frame": lambda: TRAIN,
            "file": lambda: in_csv(TRAIN, folder, memory=1),
            "dask": lambda: in_dask(TRAIN, 2),
        }[request.param]()


@pytest.mark.parametrize("formula", FORMULAS)
def test_fitted_values_and_predictions_are_those_of_statsmodels(table, formula):
    model = rs.fit(table, formula=formula, loss="l2")
    fitted, predicted = expected(formula)
    assert_allclose(model.predict(TRAIN), fitted, rtol=0, atol=1e-9)
    if table is TRAIN or "bs(" in formula:
        assert_allclose(np.asarray(model.predict(table)), fitted, rtol=0, atol=1e-9)
        assert_allclose(model.predict(NEW), predicted, rtol=0, atol=1e-9)


def test_offsets_add_up(table):
    formula = "k ~ z + offset(log(u)) + h + offset(0.1 * x)"
    model = rs.fit(table, formula=formula, loss="poisson", tol=1e-14)
    offset = np.log(TRAIN.u) + 0.1 * TRAIN.x
    peer = smf.poisson("k ~ z + h", TRAIN, offset=offset).fit(disp=0, tol=1e-13)
    assert_allclose(np.asarray(model.predict(table)), peer.fittedvalues + offset, rtol=0, atol=1e-9)


@pytest.mark.parametrize("term", ["bs(x, df=7)", "bs(k, df=4, degree=1)", "cr(x, df=5)"])
def test_knots_stay_exact_when_values_are_too_many_to_keep(table, term, monkeypatch):
    whole = encoded(TRAIN, term)
    monkeypatch.setattr(_summaries, "_MOST_DISTINCT", 40)
    monkeypatch.setattr(_summaries, "_THINNED", 20)
    assert_allclose(encoded(table, term), whole, rtol=0, atol=1e-14)


@pytest.mark.parametrize("term", ["bs(x, df=6)", "cr(x, df=4)", "cr(x, knots=[2, 3, 5])"])
def test_spline_columns_are_those_of_patsy(term):
    from patsy import dmatrix

    assert_allclose(encoded(TRAIN, f"0 + {term}"), dmatrix(f"0 + {term}", TRAIN), atol=1e-12)


def test_polynomials_are_orthonormal_under_a_large_mean(table):
    columns = encoded(table, "0 + poly(I(x + 1e6), 4)").to_numpy()
    powers = np.vander(TRAIN.x - TRAIN.x.mean(), 5, increasing=True)
    basis, triangle = np.linalg.qr(powers)
    assert_allclose(columns, (basis * np.sign(np.diag(triangle)))[:, 1:], atol=1e-8)
