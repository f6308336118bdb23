"""One table of random column types gives one model, however it is stored."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from design_support import FRAMES, in_csv, in_parquet
from numpy.testing import assert_allclose

import rowsift as rs

N = 80
WORDS = ["red", "Blue", "a b", "x,y", 'say "hi"', "été", "=1+1", "3+", "東京"]


def words(rng):
    return rng.choice(rng.choice(WORDS, rng.integers(2, 5), replace=False), N)


#: Values are exact in every format: a spreadsheet keeps 15 digits, and text has no float32.
COLUMNS = {
    "float": lambda rng: rng.normal(0, 100, N).round(6),
    "float32": lambda rng: (rng.integers(-999, 999, N) / 8).astype("f4"),
    "int": lambda rng: rng.integers(0, 20, N).astype(rng.choice(["i1", "u2", "i4", "u8"])),
    "nullable": lambda rng: pd.array(rng.integers(-9, 9, N), "Int64"),
    "arrow": lambda rng: pd.array(rng.random(N).round(4), "double[pyarrow]"),
    "bool": lambda rng: pd.array(rng.random(N) < 0.5, rng.choice(["bool", "boolean"])),
    "text": lambda rng: pd.array(words(rng), rng.choice(["object", "string"])),
    "category": lambda rng: pd.Categorical(words(rng)),
    "date": lambda rng: pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 999, N), "D"),
}


def random_table(rng, with_dates):
    kinds = rng.choice(list(COLUMNS)[: None if with_dates else -1], 6)
    frame = pd.DataFrame({f"{kind} {j}": COLUMNS[kind](rng) for j, kind in enumerate(kinds)})
    frame["y"] = rng.normal(size=N).round(6)
    for name in frame:
        is_plain = isinstance(frame[name].dtype, np.dtype) and frame[name].dtype.kind in "biu"
        if not is_plain and rng.random() < 0.5:
            frame[name] = frame[name].mask(rng.random(N) < 0.03)
    return frame


def by_hand(complete):
    """Least squares on the dummies of pandas."""
    X = complete.drop(columns="y")
    for name in X.filter(like="date"):
        X[name] = (X[name] - pd.Timestamp(0)).dt.days
    A = pd.get_dummies(X, drop_first=True).assign(one=1).to_numpy(float)
    return A @ np.linalg.lstsq(A, complete.y)[0]


def storages(frame, folder):
    yield from ((name, convert(frame)) for name, convert in FRAMES.items())
    yield "csv", in_csv(frame, folder)
    yield "parquet", in_parquet(frame, folder)
    pl.from_pandas(frame).write_excel(folder / "table.xlsx")
    yield "xlsx", rs.scan(folder / "table.xlsx")


@pytest.mark.parametrize("seed", range(4))
def test_every_storage_gives_the_same_fit_and_predictions(seed, tmp_path):
    rng, has_formula = np.random.default_rng(seed), seed % 2
    frame = random_table(rng, with_dates=has_formula)
    complete = frame.dropna(ignore_index=True)
    # In a file the dot stands for the default features, which dates are not.
    dates = "".join(f" + `{name}`" for name in frame.filter(like="date"))
    options = {"formula": f"y ~ .{dates}"} if has_formula else {"y": "y"}
    models = {
        name: rs.fit(table, loss="l2", drop_missing=True, **options)
        for name, table in storages(frame, tmp_path)
    }
    for name, model in models.items():
        assert model.n_dropped == N - len(complete), name
        assert model.coefficients == pytest.approx(models["pandas"].coefficients, abs=1e-9), name
    (tmp_path / "new").mkdir()
    expected, fits = by_hand(complete), rng.permutation(list(models))
    for fitted_on, (name, table) in zip(fits, storages(complete, tmp_path / "new"), strict=True):
        found = np.asarray(models[fitted_on].predict(table))
        assert_allclose(found, expected, atol=1e-8, err_msg=f"from {fitted_on} to {name}")
