import io

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigh
from support import highs_quantile, with_ones


def test_rows_go_to_standard_output_with_all_their_cells(rowsift, flats):
    result = rowsift(f"sample {flats.model} --size 60")
    sample = pd.read_csv(io.StringIO(result.out))
    expected = flats.frame[flats.frame["flat"].isin(sample["flat"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(sample.drop(columns="weight"), expected)
    assert len(sample) == 60
    assert {"F010", "F021"} <= set(sample["flat"])
    assert sample["weight"].sum() == pytest.approx(399, rel=0.2)
    assert "Kept 60 of 399 rows for the l1 loss (method: lewis)" in result.err
    assert "Distortion" in result.err


def test_reported_distortion_is_the_true_one(rowsift, flats):
    found = rowsift(f"sample {flats.model} --loss l2 --eps 0.3 -o s.csv --json").json
    sample = pd.read_csv("s.csv")
    full = with_ones(np.column_stack([flats.X, flats.y]))
    kept = full[flats.used["flat"].isin(sample["flat"])]
    ratios = eigh(kept.T * sample["weight"].to_numpy() @ kept, full.T @ full)[0]
    assert found["distortion"] == pytest.approx(np.abs(ratios - 1).max(), rel=1e-6)
    assert found["distortion"] <= 0.3
    assert found["distortion_exact"]
    assert found["size"] == len(sample) < 399


def test_calibrated_sample_has_the_tables_least_squares_fit(rowsift, flats):
    line = f"sample {flats.model} --loss l2 --size 100 --calibrate --method leverage -o s.csv"
    assert "method: leverage, calibrated" in rowsift(line).out
    fit = "--target rent --features area,age,city --loss l2 --weights weight --json"
    found = rowsift(f"fit s.csv {fit}").json["coefficients"]
    expected = np.linalg.lstsq(with_ones(flats.X), flats.y)[0]
    assert list(found.values()) == pytest.approx(expected, rel=1e-5)


def test_seed_settles_the_rows(rowsift, flats):
    line = f"sample {flats.model} --size 50 --no-distortion --json"
    first, again, other = (rowsift(line + seed).json for seed in ("", "", " --seed 1"))
    assert first == again
    assert first["rows"] != other["rows"]
    assert first["distortion"] is None
    assert 10 in first["rows"]


def test_a_small_table_is_kept_whole_with_its_own_weights(rowsift, flats):
    rowsift(f"sample {flats.model} --weights copies -o s.parquet")
    sample = pd.read_parquet("s.parquet")
    assert sample["weight"].tolist() == flats.used["copies"].tolist()
    found = rowsift("fit s.parquet --target rent --features area,age,city --weights weight --json")
    expected = highs_quantile(flats.X, flats.y, 0.5, sample["weight"].to_numpy())
    assert found.json["objective"] == pytest.approx(2 * expected)


def test_formulas_are_pointed_out_or_escaped(rowsift, tmp_path):
    (tmp_path / "t.csv").write_text("note,x\n=1+1,1\nplain,-2\n")
    result = rowsift("sample t.csv --features x")
    assert "\n=1+1,1," in result.out
    assert "Set --escape-formulas, or" in result.err
    result = rowsift("sample t.csv --features x --escape-formulas")
    assert result.out.splitlines()[1:] == ["'=1+1,1,1.0", "plain,-2,1.0"]
    assert "spreadsheet" not in result.err


@pytest.mark.parametrize(
    "model",
    [
        "--target y --weights weight --categorical g --exclude shift",
        "--formula 'y ~ log(x) + C(g)' --offset shift --weights weight",
    ],
)
def test_the_advised_command_fits_the_same_model(rowsift, model):
    rng = np.random.default_rng(0)
    x, shift, weight = rng.uniform(1, 2, (3, 500))
    columns = {"x": x, "shift": shift, "weight": weight, "g": rng.integers(1, 4, 500)}
    pd.DataFrame(columns | {"y": x + rng.normal(size=500)}).to_csv("t.csv")  # With row labels.
    drawn = rowsift(f"sample t.csv {model} --loss l2 --size 80 --calibrate -o s.csv")
    advice = drawn.err.partition("Fit it with: rowsift ")[2]
    assert advice.strip().endswith("--weights weight_2 --weight-kind sampling")
    expected = rowsift(f"fit t.csv {model} --loss l2 --no-std-errors --json").json["coefficients"]
    assert rowsift(advice + " --json").json["coefficients"] == pytest.approx(expected, abs=1e-6)


def test_the_advice_leaves_out_a_column_whose_many_levels_the_sample_hides(rowsift):
    rng = np.random.default_rng(0)
    shop = np.where(np.arange(3000) % 5, "online", np.char.add("shop", np.arange(3000).astype(str)))
    pd.DataFrame({"shop": shop, "x": rng.random(3000), "y": rng.random(3000)}).to_csv("t.csv")
    drawn = rowsift("sample t.csv --target y --loss l2 --size 100 -o s.csv")
    again = rowsift(drawn.err.partition("Fit it with: rowsift ")[2] + " --json")
    assert list(again.json["coefficients"]) == ["(Intercept)", "x"]


def test_it_says_what_a_fit_of_the_sample_would_learn_anew(rowsift, flats):
    command = "sample flats.csv --loss l2 --size 90 --calibrate --no-distortion -o s.csv --formula"
    assert "knots of 'scale(age)' anew" in rowsift(f"{command} 'rent ~ scale(age) + log(area)'").err
    assert "anew" in rowsift(f"{command} 'rent ~ bs(age, knots=[30])'").err
    formula = (
        "'rent ~ bs(age, knots=[30], lower_bound=0, upper_bound=70) + poly(area, 1, raw=True)'"
    )
    assert "anew" not in rowsift(f"{command} {formula}").err
    fit = f"--loss l2 --formula {formula} -o c.csv"
    rowsift(f"fit flats.csv {fit}")
    full = pd.read_csv("c.csv")["estimate"]
    rowsift(f"fit s.csv --weights weight {fit}")
    assert pd.read_csv("c.csv")["estimate"].tolist() == pytest.approx(full.tolist(), rel=1e-5)


@pytest.mark.parametrize("order", [["yes", "no"], ["no", "yes"]])
@pytest.mark.parametrize("output", ["s.csv", "s.xlsx", "s.parquet"])
def test_it_says_when_the_output_loses_the_order_of_levels(rowsift, flats, order, output):
    sold = pd.Categorical(flats.frame["sold"], order, ordered=True)
    flats.frame.assign(sold=sold).to_parquet("f.parquet")
    result = rowsift(
        f"sample f.parquet --formula 'sold ~ age' --size 90 --no-distortion -o {output}"
    )
    is_lost = order[0] == "yes" and output != "s.parquet"
    assert ("order of the levels of 'sold'" in result.err) == is_lost
