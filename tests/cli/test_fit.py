import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import highs_quantile, shared_file, with_ones

NAMES = ["(Intercept)", "area", "age", "city[Kiel]", "city[Ulm]", "city[Zug]"]


def test_json_has_the_optimum_of_the_linear_program(rowsift, flats):
    found = rowsift(f"fit {flats.model} --loss quantile:0.9 --json").json
    assert found["objective"] == pytest.approx(highs_quantile(flats.X, flats.y, 0.9), rel=1e-9)
    assert list(found["coefficients"]) == NAMES
    assert (found["loss"], found["converged"]) == ("quantile:0.9", True)
    assert (found["rows_used"], found["rows_dropped"]) == (399, 1)
    assert found["gap"] <= 1e-9


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet"])
def test_written_table_agrees_with_statsmodels(rowsift, flats, suffix):
    result = rowsift(f"fit {flats.model} --loss l2 --level 0.9 -o fit.{suffix}")
    path, separator = f"fit.{suffix}", "\t" if suffix == "tsv" else ","
    table = pd.read_parquet(path) if suffix == "parquet" else pd.read_csv(path, sep=separator)
    expected = sm.OLS(flats.y, with_ones(flats.X)).fit()
    assert table["name"].tolist() == NAMES
    np.testing.assert_allclose(table["estimate"], expected.params)
    np.testing.assert_allclose(table["std_error"], expected.bse)
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(0.1))
    assert "90% low" in result.out
    assert f"{expected.params[1]:.6g}" in result.out
    assert "Dropped 1 of 400" in result.err


def test_weights_penalty_and_no_intercept(rowsift, flats):
    line = "fit flats.csv --target rent --features area --features age --weights copies --loss l2"
    found = rowsift(f"{line} --alpha 5000 --no-intercept --no-std-errors --json").json
    X, weights = flats.X[:, :2], flats.used["copies"].to_numpy()
    expected = np.linalg.solve(X.T * weights @ X + 2500 * np.eye(2), X.T * weights @ flats.y)
    assert found["coefficients"] == pytest.approx(dict(zip(NAMES[1:3], expected, strict=True)))
    assert "summary" not in found


def test_default_loss_follows_the_target(rowsift, flats):
    assert rowsift(f"fit {flats.model} --json").json["loss"] == "l1"
    result = rowsift("fit flats.csv --target sold --features age --json")
    expected = sm.Logit(flats.used["sold"] == "yes", with_ones(flats.X[:, 1])).fit(disp=0).params
    assert list(result.json["coefficients"].values()) == pytest.approx(list(expected), rel=1e-4)
    assert result.json["classes"] == ["no", "yes"]
    assert "Using the logistic loss" in result.err


def test_several_losses(rowsift, flats):
    line = f"fit {flats.model} --loss quantile:0.1 --loss huber:20"
    assert [one["loss"] for one in rowsift(f"{line} --json").json] == ["quantile:0.1", "huber:20"]
    table = pd.read_csv(io.StringIO(rowsift(f"{line} -o -").out))
    assert table["loss"].tolist() == ["quantile:0.1"] * 6 + ["huber:20"] * 6


def test_undefined_figures_are_null_in_json(rowsift, tmp_path):
    (tmp_path / "t.csv").write_text("x,twice,zero,y\n1,2,0,1\n2,4,0,3\n3,6,0,4\n4,8,0,9\n")
    found = rowsift("fit t.csv --target y --json").json
    assert found["aliased"] == ["twice", "zero"]
    assert found["summary"]["std_error"]["twice"] is None
    assert rowsift("fit t.csv --target y --features zero --no-intercept --json").json["rank"] == 0


def test_no_convergence_exits_with_3_and_still_prints(rowsift):
    rng = np.random.default_rng(0)
    np.save("tall.npy", rng.standard_t(2, (100_000, 8)))
    result = rowsift("fit tall.npy --target 1 --loss lp:8 --max-passes 1 --json", status=3)
    assert result.json["converged"] is False
    assert "Raise --max-passes or --tol" in result.err


def test_published_l1_fit_of_stackloss(rowsift):
    found = rowsift(f"fit {shared_file('classic/stackloss.csv')} --target stackloss --json").json
    expected = [-39.68985507, 0.83188406, 0.57391304, -0.06086957]
    assert list(found["coefficients"].values()) == pytest.approx(expected, abs=1e-6)
