"""Fit and sample a Parquet file without loading it: time, passes and peak resident memory.

    python benchmarks/out_of_core.py --rows 30000000

Each job runs in a fresh process, on the full size and on a tenth of it. The yardstick is one plain
read of the same file with PyArrow. The files take 280 bytes a row in the temporary folder.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

FEATURES = [f"x{j}" for j in range(30)]
ROW_GROUP = 1 << 20  # PyArrow's default.


def write_table(path, n_rows):
    """Heavy-tailed features, a response with t(2) noise, and labels of which about 3% are 1."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    d = len(FEATURES)
    coef = rng.standard_normal(d)
    schema = pa.schema([*((name, pa.float64()) for name in [*FEATURES, "y"]), ("label", pa.int8())])
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for start in range(0, n_rows, ROW_GROUP):
            n = min(ROW_GROUP, n_rows - start)
            columns = rng.standard_normal((d, n)) / np.sqrt(rng.chisquare(3, n) / 3)
            signal = coef @ columns
            y = signal + 1 + rng.standard_t(2, n)
            label = rng.logistic(size=n) < signal / np.sqrt(d) - 4.5
            writer.write_table(pa.table([*columns, y, label.astype(np.int8)], schema=schema))


def read_once(path):
    import pyarrow.parquet as pq

    start = time.perf_counter()
    for _ in pq.ParquetFile(path, pre_buffer=False).iter_batches(columns=[*FEATURES, "y"]):
        pass
    return time.perf_counter() - start


def run(job, path):
    """Return the seconds, the passes, the peak resident bytes and a word on the result."""
    import rowsift as rs
    from rowsift.files import write_chosen

    passes = set()

    def count(number, done, total):
        passes.add(number)

    fit, coreset = rs.fit, rs.coreset  # Imported before the clock starts.
    start = time.perf_counter()
    # memory=0 streams a small file too, so that both sizes take the same path.
    target = "label" if job == "logistic" else "y"
    with rs.scan(path, target=target, features=FEATURES, memory=0) as table:
        if job == "sample":
            sample = coreset(table, target, loss="l1", size=5000, rng=0, progress=count)
            output = path.with_name("sample.parquet")
            write_chosen(table, sample.indices, {"weight": sample.weights}, output)
            passes.add("write")
            outcome = f"{len(sample.indices):,} rows written"
        else:
            model = fit(table, target, loss=job, rng=0, progress=count)
            outcome = f"objective {model.objective:.10g}, gap {model.gap:.0e}"
            outcome += "" if model.converged else ", NOT CONVERGED"
    passes.add("check")  # The pass in which scan looks for missing values.
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, len(passes), peak * (1 if sys.platform == "darwin" else 1024), outcome


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--jobs", nargs="+", default=["quantile:0.5", "logistic", "sample"])
    arguments = parser.parse_args()

    seconds_on_tenth = {}
    print(
        f"{'rows':>11} {'job':13}{'seconds':>8}{'reads':>7}{'passes':>7}{'peak MB':>8}{'growth':>7}"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.parquet")
        for n_rows in (arguments.rows // 10, arguments.rows):
            in_fresh_process(write_table, path, n_rows)
            one_read = in_fresh_process(read_once, path)
            for job in arguments.jobs:
                seconds, passes, peak, outcome = in_fresh_process(run, job, path)
                growth = seconds / seconds_on_tenth.setdefault(job, seconds)
                print(
                    f"{n_rows:11,} {job:13}{seconds:8.1f}{seconds / one_read:7.1f}{passes:7}"
                    f"{peak / 1e6:8.0f}{growth:7.1f}  {outcome}",
                    flush=True,
                )
    print("reads: the time over that of one plain read. growth: over that for a tenth of the rows.")


if __name__ == "__main__":
    main()
