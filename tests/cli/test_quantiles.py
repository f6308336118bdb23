from pathlib import Path

import pandas as pd
import pytest
from support import highs_quantile


def test_json_has_the_optima_and_the_bands(rowsift, flats):
    found = rowsift(f"fit {flats.model} --quantiles 0.1:0.7:0.3,0.95 --json").json
    assert found["quantiles"] == [0.1, 0.4, 0.7, 0.95]
    expected = [highs_quantile(flats.X, flats.y, level) for level in found["quantiles"]]
    assert found["objectives"] == pytest.approx(expected, rel=1e-9)
    bands = found["summary"]
    assert bands["uniform_lower"]["age"][1] < -2 < bands["uniform_upper"]["age"][1]
    assert 0 < bands["p_equal_slopes"] <= 1


@pytest.mark.parametrize("flag", ["--cluster flat", "--no-std-errors"])
def test_text_table_and_plot(rowsift, flats, flag):
    model = "flats.csv --formula 'rent ~ age | city' --quantiles 0.25,0.75"
    result = rowsift(f"fit {model} {flag} -o all.csv --plot all.svg")
    table, has_bands = pd.read_csv("all.csv"), "cluster" in flag
    assert table["name"].tolist() == ["(Intercept)", "age"] * 2
    assert f"{table['estimate'][3]:.6g}" in result.out
    assert "2 quantiles of rent" in result.out
    assert ("uniform_lower" in table) == ("equal slopes" in result.out) == has_bands
    assert ("uniform band" in Path("all.svg").read_text(encoding="utf-8")) == has_bands


@pytest.mark.parametrize(
    "flags",
    ["9", "0,0.5", "nan", "a", "''", "0.1:0.9", "0.9:0.1:0.1", "0.1:0.9:0", "0.5 --plot a.gif"],
)
def test_bad_flags_are_refused(rowsift, flats, flags):
    result = rowsift(f"fit {flats.model} --quantiles {flags}", status=2)
    assert ("--plot is" if "plot" in flags else "--quantiles is") in result.err
