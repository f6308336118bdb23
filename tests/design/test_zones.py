"""Times with a zone, on a night when the clocks go back and a month ends, from every storage."""

import pickle
from datetime import datetime
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import with_ones

import rowsift as rs

HOURS = np.arange(120) % 12
TIMES = pd.Timestamp("2020-10-31 20:00", tz="America/New_York") + pd.to_timedelta(HOURS, "h")
NOISE = np.random.default_rng(0).standard_normal((2, 120))
FRAME = pd.DataFrame({"t": TIMES, "x": NOISE[0] + HOURS, "y": NOISE[1] + HOURS**2})
STORAGES = ["pandas", "objects", "polars", "dask", "csv", "parquet"]


@pytest.fixture
def stored(tmp_path):
    def store(storage, frame=FRAME):
        if storage in ("csv", "parquet"):
            path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{storage}"
            getattr(frame, f"to_{storage}")(path, index=False)
            return rs.scan(path, memory=0)
        if storage == "objects":
            zone = ZoneInfo(str(frame["t"].dt.tz))
            times = [datetime.fromtimestamp(one.timestamp(), zone) for one in frame["t"]]
            return frame.assign(t=pd.Series(times, dtype=object))
        if storage == "dask":
            return dd.from_pandas(frame, npartitions=3)
        return pl.from_pandas(frame) if storage == "polars" else frame

    return store


def least_squares(*columns):
    A = with_ones(np.column_stack([FRAME["x"], *columns]))
    return A @ np.linalg.lstsq(A, FRAME["y"])[0]


@pytest.mark.parametrize("storage", STORAGES)
def test_numbers_and_levels_go_by_the_instant_in_any_zone(stored, storage):
    elsewhere = FRAME.assign(t=TIMES.tz_convert("Asia/Kolkata"))
    elapsed = [("+ t", HOURS), ("+ I(t - '2020-11-01')", HOURS)]
    for terms, columns in *elapsed, ("| t", np.eye(12)[HOURS]), ("+ C(t)", np.eye(12)[HOURS]):
        model = rs.fit(stored(storage), formula=f"y ~ x {terms}", loss="l2")
        for table in FRAME, elsewhere, stored(storage, elsewhere):
            assert_allclose(model.predict(table), least_squares(columns), atol=1e-6)
    assert model.summary(cluster="t").n_clusters == (12,)


@pytest.mark.parametrize("storage", STORAGES)
def test_the_calendar_goes_by_the_local_clock(stored, storage):
    for term in "month(t)", "I(t >= '2020-11-01')", "I(t >= '2020-11-01T04:00Z')":
        model = rs.fit(stored(storage), formula=f"y ~ x + {term}", loss="l2")
        assert_allclose(model.predict(FRAME), least_squares(HOURS >= 4), atol=1e-6)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_coreset_s_rows_keep_both(stored, storage):
    core = rs.coreset(stored(storage), formula="y ~ x + t + month(t)", loss="l2", size=120)
    core = pickle.loads(pickle.dumps(core))
    model = rs.fit(core.X, formula=core.formula, loss="l2", sample_weight=core.weights)
    assert_allclose(model.predict(FRAME), least_squares(HOURS, HOURS >= 4), atol=1e-6)


def test_a_difference_between_zones_is_the_elapsed_time():
    arrivals = (TIMES + pd.to_timedelta(FRAME["y"].round(), "min")).dt.tz_convert("Asia/Tokyo")
    frame = FRAME.assign(arrival=arrivals, minutes=FRAME["y"].round())
    model = rs.fit(frame, formula="I(1440 * (arrival - t)) ~ minutes", loss="l2")
    assert_allclose([model.intercept, *model.coef], [0, 1], atol=1e-6)


def test_a_missing_time_drops_its_row_and_a_time_without_a_zone_is_another_level(stored):
    gaps = FRAME.assign(t=FRAME["t"].where(FRAME.index > 1))
    for storage in "pandas", "polars", "csv", "parquet":
        model = rs.fit(stored(storage, gaps), formula="y ~ t", loss="l2", drop_missing=True)
        assert (model.n_rows, model.n_dropped) == (118, 2)
    model = rs.fit(FRAME, formula="y ~ x | t", loss="l2")
    with pytest.raises(rs.InputError, match="has not seen"):
        model.predict(FRAME.assign(t=TIMES.tz_localize(None)))
