import json
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from rowsift.cli._app import run


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rowsift(capsys):
    """Return a function that runs a command line in this process and checks its status."""

    def run_line(line, status=0):
        found = run(shlex.split(line))
        out, err = capsys.readouterr()
        assert found == status, err
        result = json.loads(out, parse_constant=pytest.fail) if "--json" in line and out else None
        return SimpleNamespace(out=out, err=err, json=result)

    return run_line


@pytest.fixture
def flats():
    """Save flats.csv, in which row 3 lacks a value, row 10 is huge and row 21 has a rare city."""
    rng = np.random.default_rng(0)
    n_rows = 400
    area, age = rng.normal(80, 15, n_rows).round(1), rng.normal(30, 8, n_rows).round()
    city = rng.choice(["Bonn", "Kiel", "Ulm"], n_rows)
    area[9], city[[20, 120]] = 900, "Zug"
    rent = (8 * area - 2 * age + 50 * (city == "Ulm") + 20 * rng.standard_t(3, n_rows)).round(2)
    frame = pd.DataFrame({"area": area, "age": age, "city": city, "rent": rent})
    frame.insert(0, "flat", [f"F{row:03}" for row in range(1, n_rows + 1)])
    frame["sold"] = np.where(rng.logistic(size=n_rows) < (age - 30) / 10, "yes", "no")
    frame["copies"] = rng.integers(1, 4, n_rows)
    frame.loc[2, "age"] = np.nan
    frame.to_csv("flats.csv", index=False)
    used = frame.dropna()
    coded = pd.get_dummies(used[["area", "age", "city"]], drop_first=True)
    return SimpleNamespace(
        frame=frame,
        used=used,
        rows=used.index.to_numpy() + 1,
        X=coded.to_numpy(float),
        y=used["rent"].to_numpy(),
        model="flats.csv --target rent --features area,age,city",
    )
