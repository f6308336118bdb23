"""What a summary shows, and what it costs."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import heavy_table, highs_quantile, with_ones

import rowsift as rs


@pytest.mark.parametrize("n", [100, 30_000])  # The larger is beyond the null model's sample.
def test_r_squared_matches_statsmodels(n):
    X, y = heavy_table(n, 2, 0)
    A = with_ones(X)
    assert_allclose(rs.fit(X, y, loss="l2").summary().r_squared, sm.OLS(y, A).fit().rsquared)
    through_zero = rs.fit(X, y, loss="l2", fit_intercept=False).summary()
    assert_allclose(through_zero.r_squared, sm.OLS(y, X).fit().rsquared)
    mcfadden = sm.Logit(y > 2, A).fit(disp=0).prsquared
    assert_allclose(rs.fit(X, y > 2, loss="logistic").summary().r_squared, mcfadden, rtol=1e-5)


def test_a_quantile_has_the_r_squared_of_koenker_and_machado():
    X, y = heavy_table(200, 2, 0)
    expected = 1 - highs_quantile(X, y, 0.3) / highs_quantile(X[:, :0], y, 0.3)
    assert_allclose(rs.fit(X, y, loss="quantile:0.3").summary().r_squared, expected, rtol=1e-7)


def test_odds_ratios_name_the_baseline_and_the_positive_class():
    frame = pd.DataFrame({"arm": np.repeat(["drug", "placebo"], 30)})
    frame["outcome"] = np.repeat(["ill", "well", "ill", "well"], [10, 20, 18, 12])
    summary = rs.fit(frame, "outcome", loss="logistic").summary()
    ratios, table = summary.ratios(), sm.stats.Table2x2([[10, 20], [18, 12]])
    found = [ratios.estimate[1], ratios.lower[1], ratios.upper[1]]
    assert_allclose(found, [table.oddsratio, *table.oddsratio_confint()], rtol=1e-6)
    assert ratios.p_value.tolist() == summary.p_value.tolist()
    for words in "odds ratio", "Baselines: arm = drug", "positive class is 'well'":
        assert words in ratios
    with pytest.raises(rs.InputError, match="logistic"):
        rs.fit(*heavy_table(20, 1, 0), loss="l2").summary().ratios()


def test_a_p_value_is_never_shown_as_zero():
    X, y = heavy_table(3000, 1, 0)
    assert "<1e-300" in rs.fit(X, y + 100 * X[:, 0], loss="l2").summary()


def test_a_long_table_is_shortened_only_for_people(monkeypatch):
    summary = rs.fit(*heavy_table(300, 90, 0), loss="l2").summary()
    assert "x89" in str(summary)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for shown in str(summary), repr(summary), summary._repr_html_():
        assert "x89" not in shown
        assert " more" in shown
    assert "x89" in summary.to_text()


def test_names_stay_text():
    X, y = heavy_table(40, 1, 0)
    frame = pd.DataFrame({"<i>$\x1b[2J": X[:, 0], "kind": ["<script>", "b"] * 20})
    summary = rs.fit(frame, y, loss="l2").summary()
    page = summary._repr_html_()
    assert "&lt;script&gt;" in page
    assert not any(raw in page for raw in ("<script>", "<i>", "\x1b"))
    assert "\x1b" not in str(summary)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(50) % 9}, {"vcov": "bootstrap"}])
def test_a_summary_can_be_pickled(options):
    summary = rs.fit(*heavy_table(50, 2, 0), loss="l2").summary(**options)
    assert_allclose(pickle.loads(pickle.dumps(summary)).covariance, summary.covariance)


@pytest.mark.parametrize("loss", ["l2", "l1", "huber", "logistic"])
def test_errors_on_a_file_take_at_most_four_passes(loss, tmp_path):
    X, y = heavy_table(3000, 2, 0)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y > 1 if loss == "logistic" else y})
    frame.assign(firm=np.arange(3000) % 100).to_parquet(tmp_path / "rows.parquet")
    fit = rs.fit(rs.scan(tmp_path / "rows.parquet"), formula="y ~ a + b", loss=loss)
    for options in {}, {"vcov": "robust"}, {"cluster": "firm"}:
        passes = []
        fit.summary(**options, progress=lambda number, *_, seen=passes: seen.append(number))
        assert 0 < len(set(passes)) <= 4


@pytest.mark.parametrize(
    ("n_levels", "right"), [(6, "| f"), (220, "| f"), (220, "+ C(f) | f_half")]
)
def test_a_ridge_gives_no_error_to_a_column_that_the_effects_explain(n_levels, right):
    x, y = np.random.default_rng(0).standard_normal((2, 4 * n_levels))
    f = np.arange(len(x)) % n_levels
    frame = pd.DataFrame({"x": x, "twice": 2 * x, "y": y, "f": f, "f_half": f // 2, "zero": 0.0})
    frame["size"] = 3 + np.sin(frame["f_half"])
    model = {"formula": f"y ~ x + size + twice + zero {right}", "loss": "l2", "alpha": 1.0}
    summary = rs.fit(frame, **model).summary()
    assert np.flatnonzero(~(summary.std_error > 0)).tolist() == [2, 4]
    assert np.isnan(summary.std_error[[2, 4]]).all()
    assert "Aliased columns, which have coefficient 0: size, zero." in summary
    assert "Aliased columns, which share their coefficients: twice" in summary
    with pytest.raises(rs.InputError, match="no coefficient to audit"):
        rs.audit(frame, **model, coefficient="size")


def test_a_kind_of_weights_without_any_gets_a_note():
    fit = rs.fit(*heavy_table(30, 1, 0), loss="l2")
    assert "weight_kind is given, but" in fit.summary(weight_kind="precision")
    assert "weight_kind" not in fit.summary()


@pytest.mark.parametrize("loss", ["l2", "l1", "poisson"])
@pytest.mark.parametrize("n_levels", [3, 300])
def test_columns_that_span_a_constant_count_as_an_intercept(loss, n_levels):
    rng, level = np.random.default_rng(0), np.arange(1800) % n_levels
    frame = pd.DataFrame({"g": level, "x": rng.random(1800), "y": 1 + rng.poisson(5 + level % 3)})
    frame = frame.assign(one=2.0, y=frame["y"] + rng.random(1800))

    def summary(terms):
        return rs.fit(frame, formula=f"y ~ {terms}", loss=loss).summary(vcov="robust")

    for implicit, explicit in ("0 + C(g) + x", "C(g) + x"), ("0 + one + x", "x"):
        assert_allclose(summary(implicit).r_squared, summary(explicit).r_squared, atol=1e-8)
    assert "uncentred" in summary("0 + x")
