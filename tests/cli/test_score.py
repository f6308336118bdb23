import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import qr_leverage, shared_file, with_ones

from rowsift.files import ScratchFile, _disk_array, _limits


def test_top_rows_have_file_numbers_cells_and_reasons(rowsift, flats):
    lines = rowsift(f"score {flats.model} --top 3").out.splitlines()
    first, *rare = (line.split() for line in lines[3:6])
    assert (first[0], first[2:4]) == ("10", ["high", "area"])
    assert {"900.0", "F010"} <= set(first)
    assert {(row[0], *row[2:4]) for row in rare} == {(n, "rare", "city") for n in ("21", "121")}
    assert "Total 6, maximum" in lines[7]


@pytest.mark.parametrize("memory", ["1G", "1K"])
def test_output_has_every_row_with_its_leverage(rowsift, flats, memory):
    rowsift(f"score {flats.model} --memory {memory} -o scored.csv")
    scored = pd.read_csv("scored.csv")
    pd.testing.assert_frame_equal(scored.drop(columns="leverage"), flats.frame)
    assert np.isnan(scored["leverage"][2])
    np.testing.assert_allclose(scored["leverage"].dropna(), qr_leverage(with_ones(flats.X)))


@pytest.mark.parametrize(
    ("flags", "intercept"),
    [
        ("", False),
        ("--intercept", True),
        ("--target rent", True),
        ("--target rent --no-intercept", False),
    ],
)
def test_a_target_brings_an_intercept(rowsift, flats, flags, intercept):
    out = rowsift(f"score flats.csv --features area,age {flags} -o -").out
    X = flats.X[:, :2]
    found = pd.read_csv(io.StringIO(out))["leverage"].dropna()
    np.testing.assert_allclose(found, qr_leverage(with_ones(X) if intercept else X))


def test_lewis_weights_are_a_fixed_point(rowsift, flats):
    rowsift(f"score {flats.model} --score lewis -p 1.5 -o scored.parquet")
    weights = pd.read_parquet("scored.parquet")["lewis"].dropna().to_numpy()
    scaled = with_ones(flats.X) * weights[:, None] ** (1 / 2 - 1 / 1.5)
    np.testing.assert_allclose(weights, qr_leverage(scaled), rtol=1e-5)


@pytest.mark.parametrize("method", ["exact", "embedding", "hashed"])
def test_sensitivity_of_one_column_is_its_share(rowsift, flats, method):
    line = f"score flats.csv --features area --score sensitivity -p 3 --method {method} --json"
    found, area = rowsift(line).json, flats.frame["area"]
    assert found["total"] == pytest.approx(1, rel=0.05)
    assert found["maximum"] == pytest.approx(900**3 / (area**3).sum(), rel=1e-3)
    assert 10 in [row["row"] for row in found["top"]]
    assert all(row["lower"] <= row["sensitivity"] <= found["maximum"] for row in found["top"])


def test_total_sensitivity_of_wine(rowsift):
    found = rowsift(f"score {shared_file('uci/wine.data')} --score sensitivity -p 3 --json").json
    assert found["total_bounds"][0] <= 29.311660 <= found["total_bounds"][1]


def test_influence_agrees_with_statsmodels(rowsift, flats):
    found = rowsift(f"score {flats.model} --score influence --dfbetas -o scored.csv --json").json
    scored = pd.read_csv("scored.csv").dropna()
    expected = sm.OLS(flats.y, with_ones(flats.X)).fit().get_influence()
    np.testing.assert_allclose(scored["cooks_distance"], expected.cooks_distance[0], rtol=1e-6)
    np.testing.assert_allclose(scored["dfbetas_age"], expected.dfbetas[:, 2], atol=1e-8)
    assert found["top"][0]["row"] == flats.rows[expected.cooks_distance[0].argmax()]


def test_a_lone_category_comes_first_and_is_called_undefined(rowsift, tmp_path):
    (tmp_path / "t.csv").write_text("c,y\na,1\na,2\nb,7\na,4\na,3\n")
    out = rowsift("score t.csv --target y --score influence").out
    assert out.splitlines()[3].split()[:2] == ["3", "undefined"]
    assert "Undefined in 1 row" in out


def test_pairs_are_the_strongest_of_the_hat_matrix(rowsift, flats):
    basis = np.linalg.qr(with_ones(flats.X))[0]
    hat = np.abs(np.triu(basis @ basis.T, 1))
    top = rowsift(f"score {flats.model} --pairs --top 3 --json").json["top"]
    assert (top[0]["row"], top[0]["other_row"]) == (21, 121)
    strongest = np.sort(hat, None)[:-4:-1]
    assert [abs(pair["cross_leverage"]) for pair in top] == pytest.approx(strongest)
    out = rowsift(f"score {flats.model} --pairs --threshold 0.02 -o pairs.csv").out
    assert len(pd.read_csv("pairs.csv")) == (hat >= 0.02).sum()
    assert "F121" in out
    assert "Found 0 pairs" in rowsift(f"score {flats.model} --pairs --threshold 0.9").out


def test_rank_and_sketch(rowsift):
    A = np.random.default_rng(0).standard_t(3, (20_000, 12)) * np.geomspace(100, 1, 12)
    np.save("A.npy", A)
    rowsift("score A.npy --rank 2 -o low.parquet")
    expected = (np.linalg.svd(A, full_matrices=False)[0][:, :2] ** 2).sum(axis=1)
    np.testing.assert_allclose(pd.read_parquet("low.parquet")["leverage"], expected, atol=1e-10)
    rowsift("score A.npy --method sketch --eps 0.3 --intercept -o rough.parquet")
    errors = pd.read_parquet("rough.parquet")["leverage"] / qr_leverage(with_ones(A)) - 1
    assert 1e-6 < errors.abs().max() < 0.3


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--rank 2",
        "--pairs",
        "--score lewis",
        "--score influence --dfbetas",
        "--score sensitivity -p 2",
        "--score sensitivity --method embedding",
    ],
)
def test_scores_beyond_the_memory_are_never_loaded_whole(rowsift, flats, flags, monkeypatch):
    line = f"score {flats.model} {flags} --json -o"
    expected = rowsift(f"{line} held.csv").json
    flats.frame.to_parquet("flats.parquet")
    monkeypatch.setattr(_limits, "PART_CELLS", 500)
    monkeypatch.setattr(_disk_array, "_SLICE_ROWS", 90)
    sizes, read = [], ScratchFile.read
    monkeypatch.setattr(ScratchFile, "read", lambda *call: sizes.append(call[2]) or read(*call))
    found = rowsift(f"{line} spilled.csv --memory 1K".replace("flats.csv", "flats.parquet")).json
    assert 0 < max(sizes) <= 8 * 90
    assert [row["row"] for row in found["top"]] == [row["row"] for row in expected["top"]]
    assert found.get("total", 0) == pytest.approx(expected.get("total", 0), rel=1e-3)
    pd.testing.assert_frame_equal(pd.read_csv("spilled.csv"), pd.read_csv("held.csv"), rtol=1e-3)


@pytest.mark.parametrize(
    ("flags", "heading"),
    [
        ("--formula '~ 0 + bs(area, df=4) * age'", "(3 features, no intercept)"),
        ("--formula '~ . - rent - sold | city'", "(4 features, with intercept)"),
        ("--score influence --target rent --offset age", "(4 features, with intercept)"),
    ],
)
def test_the_heading_counts_what_was_scored(flags, heading, rowsift, flats):
    assert heading in rowsift(f"score flats.csv {flags}").out
