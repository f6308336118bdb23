"""What a formula means, what it calls its columns, and what it refuses."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from design_support import FRAMES, encoded, in_csv, in_dask, people, schema_of
from numpy.testing import assert_allclose, assert_array_equal

import rowsift as rs
from rowsift.rows import open_rows
from rowsift.rows.blocks import LevelBlock, SparseBlock

TABLE = people(120)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("log(x) + h * z", "(Intercept) log(x) h[yes] z h[yes]:z"),
        ("0 + C(g) + flag", "g[a] g[b] g[c] flag"),
        ("C(g, baseline='b') - 1 + 1", "(Intercept) g[a] g[c]"),
        ("C(k, levels=[4, 2, 3, 1])", "(Intercept) k[2] k[3] k[1]"),
        ("poly(x,2)", "(Intercept) poly(x, 2)[1] poly(x, 2)[2]"),
        ("x | h ^ flag", "(Intercept) h:flag[no:True] h:flag[yes:False] h:flag[yes:True] x"),
    ],
)
def test_names(formula, names):
    assert " ".join(schema_of(TABLE, formula).names) == names


def test_names_that_python_would_not_take():
    frame = pd.DataFrame({"class": [1.0, 2], "Sepal.Length": [3.0, 4], "a+b": [5.0, 6], "é": 7.0})
    found = encoded(frame, "0 + log(class) + I(Sepal.Length ^ 2) + `a+b` + é")
    assert_allclose(found, [[0, 9, 5, 7], [np.log(2), 16, 6, 7]])


@pytest.mark.parametrize("storage", ["pandas", "file"])
def test_the_dot_keeps_a_column_numeric_that_is_also_in_c(storage, tmp_path):
    table = TABLE[["k", "z", "y"]]
    table = in_csv(table, tmp_path) if storage == "file" else table
    names = schema_of(table, "y ~ . + C(k):z").names
    assert names == ("(Intercept)", "k", "z", "k[2]:z", "k[3]:z", "k[4]:z")


@pytest.mark.parametrize("formula", ["y ~ . - u + scale(u) | g", "y ~ z + (. - u - g):flag"])
def test_a_pinned_formula_keeps_what_the_dot_stood_for(formula):
    table = TABLE[["x", "z", "u", "k", "g", "flag", "y"]]
    formula = formula.replace(".", "(. - k)")
    pinned = schema_of(table, formula).pinned_formula
    found = encoded(table[:50].drop(columns="k").assign(weight=2.0), pinned)
    pd.testing.assert_frame_equal(found, encoded(table, formula)[:50])


def test_dates_count_in_days_of_utc_and_their_parts_by_the_local_clock():
    day = pd.to_datetime(["1969-12-31 18:00", "2024-02-29 00:00"]).tz_localize("Asia/Tokyo")
    formula = "day + year(day) + month(day) + weekday(day) + I(day > '2000-01-01')"
    for convert in FRAMES.values():
        found = encoded(convert(pd.DataFrame({"day": day})), formula)
        assert_array_equal(found, [[1, -0.625, 1969, 12, 2, 0], [1, 19781.625, 2024, 2, 3, 1]])


def test_effects_are_kept_apart_from_the_coefficients():
    model = rs.fit(TABLE, formula="y ~ x | g + k", loss="l2")
    plain = rs.fit(TABLE, formula="y ~ x + g + C(k)", loss="l2")
    assert model.objective == pytest.approx(plain.objective, rel=1e-9)
    assert len(model.coef) == 1
    by_hand = model.intercept + model.coef[0] * TABLE.x
    by_hand += TABLE.g.map(model.effects["g"]) + TABLE.k.map(model.effects["k"])
    assert_allclose(model.predict(TABLE), by_hand)


def test_rows_without_weight_move_no_knot_mean_or_baseline():
    kept, formula = (TABLE.g != "a") & (TABLE.x < 5), "y ~ bs(x, df=5) + scale(z) + g"
    weighted = rs.fit(TABLE, formula=formula, loss="l2", sample_weight=kept * 1.0).coefficients
    deleted = rs.fit(TABLE[kept], formula=formula, loss="l2").coefficients
    assert {name: weighted[name] for name in deleted} == pytest.approx(deleted)


def test_splines_go_on_beyond_the_data_as_in_r():
    frame = pd.DataFrame({"x": np.arange(20.0)}).assign(y=lambda t: 2 * t.x + 1)
    for term in "bs(x, df=5)", "cr(x, df=4)", "poly(x, 2)":
        model = rs.fit(frame, formula=f"y ~ {term}", loss="l2")
        assert_allclose(model.predict(pd.DataFrame({"x": [-5, 30]})), [-9, 61])


def wide_table(*n_levels, n=12_000):
    rng = np.random.default_rng(0)
    columns = {f"f{j}": rng.permutation(n) % count for j, count in enumerate(n_levels)}
    return pd.DataFrame(columns).assign(x=rng.normal(size=n))


def test_crossed_categories_stay_sparse():
    with open_rows(wide_table(30, 40), formula="C(f0) * C(f1)") as rows:
        block = next(rows.blocks())
    assert isinstance(block, SparseBlock)
    assert len(block.data) <= 3 * block.n_rows


@pytest.mark.parametrize(("spread", "n"), [(1, 12_000), (10**9, 12_000), (1e9, 110_000)])
def test_the_largest_categorical_is_held_as_codes(spread, n):
    table = wide_table(3, 11_000, n=n).assign(f1=lambda t: t.f1 * spread)
    with open_rows(table, formula="C(f0) + C(f1) + x") as rows:
        block = rows.whole()
    assert isinstance(block, LevelBlock)
    assert_array_equal(block.codes, table.f1 // spread - 1)


@pytest.mark.parametrize(
    ("formula", "words"),
    [("x | f0 + f1", "'f1' has 10,500 levels"), ("C(f0):C(f1)", "outside any interaction")],
)
def test_too_many_columns_are_refused_before_any_is_made(formula, words):
    with pytest.raises(rs.InputError, match=f"limit of 10,000.*{words}"):
        schema_of(wide_table(11_000, 10_500), formula)


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "{open('made', 'w')}",
        "np.save('made', x)",
        "I(x.tofile('made'))",
        "C(g, open('made', 'w'))",
        "I([open('made', 'w') for k in x])",
        "I((lambda: open('made', 'w'))())",
        'I(f\'{open("made", "w")}\')',
        "`open('made', 'w')`",
    ],
)
def test_a_formula_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in f"y ~ {term}", f"{term} ~ x", f"y ~ x | {term}":
        with pytest.raises(rs.InputError):
            rs.fit(TABLE, formula=formula, loss="l2")
    assert not list(tmp_path.iterdir())


REFUSED = {
    "y ~ ": "a side is empty",
    "y ~ x ~ z": "one ~",
    "y ~ (x + z": "brackets do not match",
    "y ~ x +": "cannot be read",
    "y ~ unit price": "backticks",
    "y ~ 2 * x": r"I\(",
    "y ~ x + (1 | g)": "no random effects",
    "y + z ~ x": "only one response",
    "y ~ dya": "no column 'dya'. Did you mean 'day'",
    "y ~ factor(k)": r"Write C\(x\)",
    "y ~ log(g)": "'g' is text",
    "y ~ year(x)": "must be dates",
    "y ~ x:offset(z)": "offset",
    "y ~ C(g, 'd')": "baseline 'd' is not among",
    "y ~ C(g, levels=['a', 'b'])": "level 'c'",
    "y ~ poly(k, 4)": "needs 5 distinct values",
    "y ~ bs(x, df=2)": "df is 2",
    "y ~ bs(x, knots=[99])": "must lie between",
    "y ~ scale(x - x)": "values that differ",
    "y ~ x | bs(z, df=4)": "must be categories",
    "y ~ g + C(g, 'b')": "'g' twice",
    "y ~ (x + z + u) ** 50": "too many interactions",
    "y ~ " + "(" * 999 + "x" + ")" * 999: "nested",
}


@pytest.mark.parametrize("formula", REFUSED, ids=lambda formula: formula[:30])
def test_refusals_name_their_cause(formula):
    with pytest.raises(rs.InputError, match=REFUSED[formula]):
        rs.fit(TABLE, formula=formula, loss="l2")


def test_terms_that_cannot_do_what_they_seem_to(tmp_path):
    for table in TABLE, in_csv(TABLE, tmp_path):
        with pytest.warns(rs.DataWarning) as caught:
            schema_of(table, "I(g == 'A') ~ x^2 + I(h in ['yes']) + (z + u)^2")
        power, level = (str(warning.message) for warning in caught)
        assert "I(x^2)" in power
        assert "'A' in column 'g'" in level


def test_a_formula_needs_names_and_one_response():
    with pytest.raises(rs.InputError, match="needs named columns"):
        rs.fit(np.eye(3), formula="x0 ~ x1", loss="l2")
    with pytest.raises(rs.InputError, match="one too many"):
        rs.fit(TABLE, "z", formula="y ~ x", loss="l2")


@pytest.mark.parametrize("formula", ["y ~ log(u)", "y ~ bs(log(u), df=4)", "log(u) ~ x"])
def test_an_undefined_logarithm_names_its_row(formula, tmp_path):
    frame = TABLE.copy()
    frame.loc[3, "u"], frame.loc[100, "u"] = np.nan, -2
    for table, place in [
        (frame, "row 100"),
        (in_dask(frame), "row 100"),
        (in_csv(frame, tmp_path), "line 102"),
    ]:
        with pytest.raises(rs.InputError, match=rf"{place}\b.*log\(-2\).*positive"):
            rs.fit(table, formula=formula, loss="l2", drop_missing=True)


def test_a_command_without_a_formula_does_not_import_its_parser(tmp_path):
    TABLE[["x", "g", "y"]].to_csv(tmp_path / "t.csv", index=False)
    words = "-X importtime -m rowsift fit t.csv --target y --loss l2 --no-std-errors"
    done = subprocess.run(
        [sys.executable, *words.split()], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "rowsift.design" in done.stderr
    assert "formulaic" not in done.stderr
