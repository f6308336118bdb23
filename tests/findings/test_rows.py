import numpy as np
import pandas as pd
import pytest

from rowsift.files import DiskArray, _disk_array
from rowsift.findings._groups import rows_apart
from rowsift.findings._phrases import reason_phrase
from rowsift.findings._reasons import Geometry
from rowsift.findings._rows import largest
from rowsift.findings._vectors import ascending, median
from rowsift.rows import open_rows


@pytest.mark.parametrize("seed", range(10))
def test_largest_is_a_stable_sort_for_any_slicing(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(_disk_array, "_SLICE_ROWS", int(rng.integers(1, 60)))
    values, count = rng.integers(0, 12, 50) / 8, int(rng.integers(1, 70))
    assert largest(values, count).tolist() == np.argsort(-values, kind="stable")[:count].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_reasons_are_the_planted_ones_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = rng.uniform(-1, 1, (4, 2000))
    twin, kind = b + 0.01 * rng.normal(size=2000), rng.choice(["m", "n"], 2000)
    a[0], c[1], kind[2], kind[3] = 30, -30, "z", "a"  # The last is the baseline level.
    b[4], twin[4] = 0.4, -0.4  # Each is ordinary by itself.
    a[5], c[5] = 20, -20
    a[6] = b[6] = c[6] = d[6] = twin[6] = 0
    frame = pd.DataFrame({"a": a * 1e-9, "b": b, "c": c + 1e9, "d": d * 1e160, "twin": twin})
    frame = frame.assign(kind=kind, constant=3.0, copy=frame["a"])
    found = [reason_phrase(reasons) for reasons in Geometry.reasons_in(frame, np.arange(7))]
    assert found[:4] == ["high a", "low c", "rare kind", "rare kind"]
    assert found[4] in ("mix of b, twin", "mix of twin, b")
    assert found[5] in ("high a, low c", "low c, high a")
    assert found[6] == ""


@pytest.mark.parametrize("seed", range(10))
def test_only_a_gap_sets_rows_apart(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.exponential(size=(800, 2)), rng.integers(0, 4, (800, 2))])
    with open_rows(X, intercept=True) as rows:
        assert not len(rows_apart(rows, rng))
    planted = np.sort(rng.choice(800, 150, replace=False))
    X[planted, :2] += 60
    with open_rows(X * [1e6, 1, 1, 1e-6], intercept=True) as rows:
        assert rows_apart(rows, rng).tolist() == planted.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_values_on_disk_are_sorted_as_in_memory(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(_disk_array, "_SLICE_ROWS", int(rng.integers(20, 400)))
    values = rng.choice([0.0, 1.0, np.nan, np.inf], 300, p=[0.7, 0.1, 0.1, 0.1])
    values = np.where(rng.random(300) < seed / 9, rng.normal(size=300), values)
    on_disk = DiskArray(values.shape, float)
    on_disk[:] = values
    ordered, count = ascending(on_disk)
    np.testing.assert_array_equal(ordered[:], np.sort(values))
    assert count == (~np.isnan(values)).sum()
    assert median(on_disk) == np.nanmedian(values)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("cells", "expected"),
    [({2: 40}, "high c"), ({0: -9}, "low a"), ({1: 60, 3: -30}, "high b, low d")],
)
def test_outlying_cells_among_correlated_columns_are_no_mix(seed, cells, expected):
    rng = np.random.default_rng(seed)
    values = rng.normal(5, 1, (5000, 1)) + 0.05 * rng.standard_normal((5000, 4))
    values[7, list(cells)] = list(cells.values())
    (reasons,) = Geometry.reasons_in(pd.DataFrame(values, columns=list("abcd")), np.array([7]))
    assert reason_phrase(reasons) == expected
