"""The flags of a whole analysis, against statsmodels."""

import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rowsift as rs


@pytest.fixture
def firms(tmp_path):
    rng = np.random.default_rng(0)
    firm, year = np.repeat(np.arange(100), 4), np.tile(np.arange(2001, 2005), 100)
    x, size = rng.normal(size=400) + rng.normal(size=100)[firm], rng.uniform(1, 5, 400)
    frame = pd.DataFrame({"firm": firm, "year": year, "x": x, "size": size})
    frame["y"] = x + np.log(size) + rng.normal(size=100)[firm] + rng.normal(size=400)
    frame["count"] = rng.poisson(size * np.exp(0.3 * x)) * (year > 2001)
    frame["note"] = np.where(rng.random(400) < 0.2, "checked", None)
    frame.to_csv(tmp_path / "firms.csv", index=False)
    return frame


def values(named):
    return list(named.values())


def test_a_formula_with_clusters_drops_no_row_for_an_unused_column(rowsift, firms):
    found = rowsift("fit firms.csv --loss l2 --formula y~x+log(size) --cluster firm --json").json
    theirs = smf.ols("y ~ x + np.log(size)", firms).fit("pinv", "cluster", {"groups": firms.firm})
    assert (found["rows_used"], found["summary"]["n_clusters"]) == (400, [100])
    assert_allclose(values(found["coefficients"]), theirs.params)
    assert_allclose(values(found["summary"]["std_error"]), theirs.bse)


def test_a_cluster_is_no_feature_unless_it_is_asked_for(rowsift, firms):
    command = "fit firms.csv --target y --exclude note,count,year --cluster firm --loss l2 --json"
    assert list(rowsift(command).json["coefficients"]) == ["(Intercept)", "x", "size"]
    assert "firm[1]" in rowsift(f"{command} --categorical firm").json["coefficients"]


def test_effects_stay_out_of_the_table_and_reach_the_saved_model(rowsift, firms):
    command = "fit firms.csv --loss l2 --formula y~x|firm"
    assert "firm[" not in rowsift(f"{command} --save model.json").out
    theirs = smf.ols("y ~ x + C(firm)", firms).fit()
    assert_allclose(rs.load("model.json").predict(firms), theirs.fittedvalues, atol=1e-9)
    effects = rowsift(f"{command} --json").json["effects"]["firm"]
    assert effects["7"] == pytest.approx(theirs.params["C(firm)[T.7]"])


def test_separated_rows_are_named_and_ratios_are_exponentials(rowsift, firms):
    command = "fit firms.csv --loss poisson --formula count~x+I(year==2001)+offset(log(size))"
    assert "--on-separation drop" in rowsift(command, status=2).err
    command += " --on-separation drop --ratios"
    found, rest = rowsift(f"{command} --json").json, firms[firms.year > 2001]
    theirs = smf.glm("count ~ x", rest, family=sm.families.Poisson(), exposure=rest["size"]).fit()
    assert found["separated"] == list(range(1, 400, 4))
    assert found["ratios"]["estimate"]["x"] == pytest.approx(np.exp(theirs.params["x"]))
    assert found["ratios"]["lower"]["x"] == pytest.approx(np.exp(theirs.conf_int()[0]["x"]))
    for flags in "", " --no-std-errors":
        out = rowsift(command + flags).out
        assert "rate ratio" in out
        assert "left out of the fit: 1, 5, 9" in out


def test_influence_takes_a_loss_and_a_formula(rowsift, firms):
    rowsift("score firms.csv --score influence --loss poisson --formula count~x -o out.csv")
    theirs = smf.glm("count ~ x", firms, family=sm.families.Poisson()).fit()
    found = pd.read_csv("out.csv")
    assert_allclose(found.cooks_distance, theirs.get_influence().cooks_distance[0], rtol=1e-5)
    assert_allclose(found.deviance_residuals, theirs.resid_deviance, rtol=1e-5)


def test_leverage_takes_a_formula_and_explains_by_its_terms(rowsift, firms):
    firms.loc[9, "size"] = 1e6
    firms.to_csv("firms.csv", index=False)
    top = rowsift("score firms.csv --formula ~x+log(size) --json").json["top"][0]
    theirs = smf.ols("y ~ x + np.log(size)", firms).fit().get_influence().hat_matrix_diag
    assert (top["row"], top["stands_out_by"]) == (10, "high log(size)")
    assert top["leverage"] == pytest.approx(theirs[9])


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--formula y~x --target size", "omit --target"),
        ("--formula y~x --ratios", "--ratios needs"),
        ("--formula y~x --vcov HC9", "--vcov"),
        ("--formula y~x --cluster absent", "--cluster"),
        ("--formula y~x --cluster firm --no-std-errors", "no effect"),
        ("--formula y~x --lasso much", "neither a number nor cv"),
        ("--formula y~x --plot a.png", "only for --quantiles or --lasso cv"),
        ("--formula y~x --loss l1 --loss l2 --save m.json", "a single --loss"),
        ("--formula y~x --save firms.csv", "is the input"),
        ("--formula y~x --save absent/m.json", "folder does not exist"),
        ("--formula y~open(x)", "open"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(rowsift, firms, flags, said):
    assert said in rowsift(f"fit firms.csv {flags}", status=2).err
    assert [path.name for path in Path().iterdir()] == ["firms.csv"]


def test_a_terminal_gets_a_screenful_and_a_pipe_gets_all(rowsift, firms, monkeypatch):
    command = "fit firms.csv --loss l2 --formula y~x+C(firm)"
    assert "firm[99]" in rowsift(command).out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    out = rowsift(command).out
    assert "firm[99]" not in out
    assert "41 more rows not shown" in out


def test_the_report_audits_a_formula(rowsift, firms):
    out = rowsift("report firms.csv --loss l2 --formula y~0+x+bs(size,df=4)|year --json").out
    found = rs.audit(firms, formula="y ~ 0 + x + bs(size, df=4) | year", loss="l2", coefficient="x")
    assert "one more unit of x" in json.loads(out)["findings"]["fit"]
    assert found.finding() in Path("report.html").read_text("utf-8")


def test_three_classes_are_shown_one_against_the_rest_by_default(rowsift, flats):
    assert "I(city == 'Bonn') ~ ." in rowsift("fit flats.csv --target city", 2).err


def test_the_warning_of_many_dropped_rows_is_printed_once(rowsift, firms):
    err = rowsift("fit firms.csv --target y --loss l2").err
    assert err.count("Dropped") == err.count("Warning: Dropped") == 1


@pytest.mark.parametrize("flag", ["--exclude", "--features"])
def test_a_choice_of_columns_needs_a_dot_in_the_formula(rowsift, firms, flag):
    assert "without a dot" in rowsift(f"fit firms.csv --formula y~x+size {flag} x", 2).err


def test_a_response_out_of_range_has_its_row_in_the_file(rowsift):
    Path("counts.csv").write_text("x,y\n1,2\n,1\n3,-1\n4,0\n")
    err = rowsift("fit counts.csv --target y --loss poisson", 2).err
    assert "is -1 in counts.csv, row 3 (line 4)" in err


@pytest.mark.parametrize("flags", ["", "--json"])
def test_cells_beyond_the_dates_of_python_are_shown(rowsift, flags):
    far = pl.Series([2**40 * 1000] * 3).cast(pl.Datetime("ms"))
    pl.DataFrame({"x": [1.0, 2, 4], "until": far}).write_parquet("far.parquet")
    assert "36812-02-20" in rowsift(f"score far.parquet {flags}").out


def test_an_arrow_file_with_categories_of_intervals_gives_no_traceback(firms):
    firms.assign(band=pd.cut(firms.x, 3)).to_feather("bands.feather")
    with suppress(rs.InputError):  # Whether pandas can restore them depends on its version.
        assert rs.scan("bands.feather", features=["x"]).n_rows == 400
