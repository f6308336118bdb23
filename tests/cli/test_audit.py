import numpy as np
import pandas as pd
import pytest

import rowsift as rs


def test_the_rows_are_those_of_the_file(rowsift, flats):
    line = f"audit {flats.model} --coefficient city[Kiel]"
    found = rowsift(f"{line} --json -o set.csv").json
    expected = rs.audit(flats.X, flats.y, loss="l2", coefficient=2)
    assert found["rows"] == flats.rows[expected.rows].tolist()
    assert (found["size"], found["at_least"]) == (expected.size, expected.at_least)
    written = pd.read_csv("set.csv").sort_values("audit_order")
    assert written["flat"].tolist() == [f"F{row:03}" for row in found["rows"]]
    rest = flats.used[~flats.used["flat"].isin(written["flat"])]
    without = rs.fit(rest, formula="rent ~ area + age + city", loss="l2").coefficients
    assert found["estimate_without"] == pytest.approx(without["city[Kiel]"])
    text = rowsift(line).out
    assert text.startswith(expected.finding())
    assert written["flat"].iloc[0] in text


def test_each_coefficient_gets_a_line(rowsift, flats):
    lines = rowsift(f"audit {flats.model} --max-share 0.02 -o all.csv").out.splitlines()
    names = ["area", "age", "city[Kiel]", "city[Ulm]", "city[Zug]"]
    assert [line.split()[0] for line in lines[4:9]] == names
    assert "none found" in lines[4]
    assert pd.read_csv("all.csv")["coefficient"].tolist() == names


def test_groups_and_significance(rowsift):
    rng = np.random.default_rng(0)
    firm = np.repeat([f"firm {k}" for k in range(30)], 5)
    x = rng.standard_normal(150)
    frame = pd.DataFrame({"firm": firm, "x": x, "y": 0.25 * x + rng.standard_normal(150)})
    frame.to_csv("panel.csv", index=False)
    line = "audit panel.csv --target y --coefficient x --change significance --by firm"
    found = rowsift(f"{line} --cluster firm --json").json
    rest = frame[~frame["firm"].isin(found["groups"])]
    summary = rs.fit(rest, formula="y ~ x", loss="l2").summary(cluster="firm")
    assert found["p_value_without"] == pytest.approx(summary.p_value[1])
    assert (found["p_value"] < 0.05) != (found["p_value_without"] < 0.05)
    assert len(found["rows"]) == 5 * found["size"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coefficient city", "'city[Kiel]'"),
        ("--vcov HC1", "only for --change significance"),
        ("--loss tukey:4", "--loss huber"),
        ("--max-share 5", "--max-share"),
        ("--by town", "'town'"),
    ],
)
def test_refusals(rowsift, flats, flags, message):
    assert message in rowsift(f"audit {flats.model} {flags}", status=2).err


def test_the_lasso_is_cross_validated(rowsift, flats, tmp_path):
    line = f"fit {flats.model} --loss l2 --lasso cv --standardize --n-penalties 8 --cv 3"
    found = rowsift(f"{line} --json --plot path.svg")
    path = rs.lasso_path(flats.X, flats.y, loss="l2", n_penalties=8, cv=3, standardize=True)
    assert found.json["cross_validation"]["cv_loss"] == pytest.approx(path.cv_loss)
    assert list(found.json["coefficients"].values())[1:] == pytest.approx(path.best.coef)
    assert "3-fold cross-validation chose" in found.err
    assert "city[Ulm]" in (tmp_path / "path.svg").read_text()
