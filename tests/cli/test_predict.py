import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import rowsift as rs
from rowsift.files import _limits

pytestmark = pytest.mark.filterwarnings("ignore::rowsift.DataWarning")


def saved(frame, formula, loss="l2", **options):
    model = rs.fit(frame, formula=formula, loss=loss, **options)
    model.save("m.json")
    return model


def read_sheet(name):
    return pl.read_excel(name).to_pandas()


def printed(result):
    return pd.read_csv(io.StringIO(result.out))


@pytest.mark.parametrize(
    ("name", "read"),
    [("o.csv", pd.read_csv), ("o.parquet", pd.read_parquet), ("o.xlsx", read_sheet)],
)
def test_every_row_is_written(name, read, flats, rowsift):
    rowsift(f"fit {flats.model} --loss l2 --no-std-errors --save m.json")
    result = rowsift(f"predict m.json flats.csv -o {name} --json")
    out = read(name)
    assert list(out) == [*flats.frame, "prediction", "residual"]
    assert out["flat"].tolist() == flats.frame["flat"].tolist()
    design = np.column_stack([np.ones(399), flats.X])
    fitted = design @ np.linalg.lstsq(design, flats.y)[0]
    np.testing.assert_allclose(out["prediction"], np.insert(fitted, 2, np.nan))
    np.testing.assert_allclose(out["residual"].dropna(), flats.y - fitted, atol=1e-8)
    assert result.json == {"rows_used": 399, "rows_dropped": 1}
    assert "1 of 400 rows without a prediction, first row 3: 1 with no usable 'age'" in result.err


def test_each_cause_of_an_empty_cell_is_counted(flats, rowsift):
    model = saved(flats.used, "log(rent) ~ log(area) + city")
    rows = ["50,Ulm,", "0,Ulm,a", "60,Rom,", "big,Ulm,", "inf,Ulm,", "70,,", "80,Kiel,"]
    Path("new.csv").write_text("\n".join(["area,city,note", *rows]))
    result = rowsift("predict m.json new.csv")
    expected = model.predict(pd.DataFrame({"area": [50, 80], "city": ["Ulm", "Kiel"]}))
    out = printed(result)
    assert list(out) == ["area", "city", "note", "prediction"]
    np.testing.assert_allclose(out["prediction"], [expected[0], *[np.nan] * 5, expected[1]])
    for words in (
        "Warning: Left 5 of 7",
        "2 with no usable 'area'",
        "'Rom'",
        "undefined",
        "log(rent)",
    ):
        assert words in result.err


@pytest.mark.parametrize("labels", [("no", "yes"), (1, 2), (False, True)])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_classifier(labels, loss, flats, rowsift):
    is_sold = flats.used["sold"].eq("yes").to_numpy()
    frame = flats.used.assign(sold=np.array(labels)[is_sold.astype(int)])
    frame.to_csv("new.csv", index=False)
    model = saved(frame, "sold ~ age", loss)
    out = printed(rowsift("predict m.json new.csv"))
    linear = model.intercept + model.coef[0] * frame["age"].to_numpy()
    predicted, goal = (expit(linear), is_sold) if loss == "logistic" else (linear, 2 * is_sold - 1)
    np.testing.assert_allclose(out["prediction"], predicted, atol=1e-12)
    np.testing.assert_allclose(out["residual"], goal - predicted, atol=1e-12)
    assert out["label"].tolist() == model.predict(frame, kind="label").tolist()


def test_counts_with_an_offset_and_effects(flats, rowsift):
    frame = flats.used.assign(span=np.log(flats.used["area"]))
    model = saved(frame, "copies ~ age | city", "poisson", offset="span")
    frame.rename(columns={"span": "time"}).to_parquet("new.parquet")
    assert "'span', which the model needs" in rowsift("predict m.json new.parquet", 2).err
    out = printed(rowsift("predict m.json new.parquet --offset time"))
    np.testing.assert_allclose(out["prediction"], np.exp(model.predict(frame)))
    np.testing.assert_allclose(out["residual"], out["copies"] - out["prediction"], atol=1e-12)


@pytest.mark.parametrize("name", ["new.csv", "new.parquet"])
def test_a_file_larger_than_memory(name, flats, rowsift, monkeypatch):
    saved(flats.used, "sold ~ bs(age, df=4)", "logistic")
    getattr(flats.frame, f"to_{name[4:]}")(name, index=False)
    whole = printed(rowsift(f"predict m.json {name}"))
    monkeypatch.setattr(_limits, "CHUNK_BYTES", 4096)
    monkeypatch.setattr(_limits, "PART_CELLS", 700)
    pd.testing.assert_frame_equal(printed(rowsift(f"predict m.json {name} --memory 0")), whole)
    assert whole["label"].isna().tolist() == flats.frame["age"].isna().tolist()


def test_a_target_that_is_unknown_costs_only_the_residual(flats, rowsift):
    saved(flats.used, "rent ~ area")
    Path("some.csv").write_text("area,rent\n50,400\n60,\n")
    out = printed(rowsift("predict m.json some.csv"))
    assert out["prediction"].notna().all()
    assert out["residual"].isna().tolist() == [False, True]
    Path("none.csv").write_text("area,rent\n50,open\n60,open\n")
    result = rowsift("predict m.json none.csv")
    assert "No residuals" in result.err
    assert printed(result)["prediction"].notna().all()


def test_a_level_that_looks_missing_is_still_one(rowsift):
    frame = pd.DataFrame({"region": ["EU", "NA", "NA", "EU"], "y": [1.0, 5.0, 7.0, 3.0]})
    saved(frame, "y ~ region")
    Path("new.csv").write_text("k,region\n1,NA\n2,EU\n")
    np.testing.assert_allclose(printed(rowsift("predict m.json new.csv"))["prediction"], [6, 2])


def test_a_spelling_of_missing_is_saved_with_the_model(rowsift):
    Path("t.csv").write_text("x,y\n1,2\n-999,3\n2,4\n3,6\n")
    rowsift("fit t.csv --target y --loss l2 --missing -999 --no-std-errors --save m.json")
    rs.load("m.json").save("m.json")
    out = printed(rowsift("predict m.json t.csv"))
    np.testing.assert_allclose(out["prediction"], [2, np.nan, 4, 6])
    out = printed(rowsift("predict m.json t.csv --not-missing -999"))
    np.testing.assert_allclose(out["prediction"], [2, -1998, 4, 6])


def test_a_model_without_names_takes_columns_in_order(flats, rowsift):
    model = rs.fit(flats.X[:, :2], flats.y, loss="l2")
    model.save("m.json")
    assert "the model has 2" in rowsift("predict m.json flats.csv", 2).err
    out = printed(rowsift("predict m.json flats.csv --features area,age --target rent")).dropna()
    np.testing.assert_allclose(out["residual"], flats.y - model.predict(flats.X[:, :2]), atol=1e-9)


def test_a_libsvm_file_may_omit_the_last_columns(rowsift):
    Path("old").write_text("1 1:1\n2 2:1\n4 3:1\n3 1:1 2:1\n")
    Path("new").write_text("0 1:2\n0 2:3\n")
    rowsift("fit old --loss l2 --no-intercept --no-std-errors --save m.json")
    np.testing.assert_allclose(printed(rowsift("predict m.json new"))["prediction"], [2, 6])


@pytest.mark.parametrize("columns", [["X", "x"], [2, "x"]])
def test_a_lacking_column_is_not_taken_from_another(columns, rowsift):
    frame = pd.DataFrame([[1.0, 2], [2, 1], [4, 7], [3, 3]], columns=columns)
    rs.fit(frame, [1, 2, 3, 5], loss="l2").save("m.json")
    Path("new.csv").write_text("a,x\n1,2\n")
    assert f"no column '{columns[0]}'" in rowsift("predict m.json new.csv", 2).err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("m.json flats.csv -o m.json", "is the model"),
        ("m.json flats.csv -o flats.csv", "is the input"),
        ("flats.csv m.json", "not a saved model"),
        ("m.json flats.csv --json", "standard output"),
        ("m.json flats.csv --features area", "--features"),
        ("m.json flats.csv --offset age", "--offset"),
        ("m.json flats.csv --target age", "--target"),
    ],
)
def test_refusals(line, words, flats, rowsift):
    saved(flats.used, "rent ~ area")
    assert words in rowsift(f"predict {line}", 2).err


@pytest.mark.parametrize("labels", [("FALSE", "TRUE"), (0.0, 1.0)])
def test_labels_that_a_file_would_read_as_numbers(labels, flats, rowsift):
    frame = flats.used.assign(sold=np.where(flats.used["sold"].eq("yes"), labels[1], labels[0]))
    frame.to_csv("new.csv", index=False)
    saved(frame, "sold ~ age", "logistic")
    result = rowsift("predict m.json new.csv")
    assert printed(result)["residual"].notna().all()
    assert {line.split(",")[-2] for line in result.out.split()[1:]} <= {"FALSE", "TRUE", "0", "1"}


def test_rows_that_the_fit_does_not_determine(rowsift):
    x, y = [0, 1, 2, 0, 1, 2, 0, 1, 0, 1], [1, 2, 4, 3, 1, 2, 0, 0, 5, 6]
    frame = pd.DataFrame({"f": list("aaabbbccdd"), "x": x, "y": y, "w": [1] * 8 + [0] * 2})
    frame.to_csv("t.csv", index=False)
    pd.DataFrame({"f": list("acd"), "x": 0.5}).to_csv("new.csv", index=False)
    options = "--loss poisson --weights w --on-separation drop --save m.json"
    rowsift(f"fit t.csv --formula 'y ~ f * x' {options}")
    said = rowsift("predict m.json new.csv -o out.csv").err
    found = pd.read_csv("out.csv")["prediction"]
    assert (found[0] > 1, found[1], np.isnan(found[2])) == (True, 0, True)
    assert "may be arbitrary" in said
    assert "first row 3: values that need 'f[d]'" in said
