"""Time whole commands on a large file, in reads: Polars' streaming sum of all its columns.

    python benchmarks/parquet.py [parquet | csv] [--keep FOLDER] [--jobs fit errors sample predict]

The Parquet file is `write_big_parquet`: 10,000,000 rows of 31 columns, 2.5 GB. The CSV file is
its first 2,000,000 rows with six decimals, 600 MB. Each run is a fresh process; the best counts.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

#: The most reads that each job may take on the Parquet file.
TARGETS = {"fit": 9, "errors": 13, "sample": 18}
CSV_ROWS = 2_000_000

WRITE = "import sys, workloads; workloads.write_big_parquet(sys.argv[1], int(sys.argv[2]))"
TO_CSV = """
import sys, polars as pl
pl.scan_parquet(sys.argv[1]).sink_csv(sys.argv[2], float_precision=6)
"""
READ = """
import sys, time, polars as pl
scan = pl.scan_csv if sys.argv[1].endswith(".csv") else pl.scan_parquet
for _ in range(3):
    start = time.perf_counter()
    scan(sys.argv[1]).sum().collect(engine="streaming")
    print(time.perf_counter() - start)
"""
OBJECTIVE = """
import json, sys, polars as pl
scan = pl.scan_csv if sys.argv[1].endswith(".csv") else pl.scan_parquet
coef = json.loads(sys.argv[2])
fitted = coef.pop("(Intercept)") + pl.sum_horizontal(b * pl.col(x) for x, b in coef.items())
objective = scan(sys.argv[1]).select((pl.col("y") - fitted).abs().sum())
print(objective.collect(engine="streaming").item())
"""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def python(*arguments):
    """Run Python. This process stays small, since a child starts with its peak memory."""
    # An installed package has its bytecode cached.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=out,
            stderr=err,
            env=environment,
            cwd=Path(__file__).parent,
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0), err.seek(0)
        if status:
            sys.exit(err.read())
        return Run(
            seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), out.read()
        )


def written(kind, folder):
    path = folder / f"big.{kind}"
    if not path.exists():
        draft = folder / "draft.parquet"
        python("-c", WRITE, draft, 10 if kind == "parquet" else CSV_ROWS // 1_000_000)
        if kind == "csv":
            python("-c", TO_CSV, draft, path)
            draft.unlink()
        else:
            draft.rename(path)
    return path


def evidence(job, run, path):
    """Compare a fit's objective with Polars' own sum at its coefficients."""
    if job not in ("fit", "errors"):
        return ""
    fit = json.loads(run.output)
    text = f"objective {fit['objective']:.12g}, gap {fit['gap']:.0e}, {fit['n_passes']} passes"
    if job == "fit":
        summed = python("-c", OBJECTIVE, path, json.dumps(fit["coefficients"])).output
        text += f"; by Polars {float(summed):.12g}"
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("kind", nargs="?", default="parquet", choices=["parquet", "csv"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the file between runs")
    parser.add_argument("--jobs", nargs="+", default=list(TARGETS), choices=[*TARGETS, "predict"])
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        path = written(arguments.kind, (arguments.keep or Path(scratch)).resolve())
        model, out = Path(scratch, "model.json"), Path(scratch, f"out.{arguments.kind}")
        fit = ["fit", path, "--target", "y", "--json"]
        commands = {
            "fit": [*fit, "--no-std-errors"],
            "errors": fit,
            "sample": ["sample", path, "--target", "y", "-o", out],
            "predict": ["predict", model, path, "-o", out],
        }
        if "predict" in arguments.jobs:
            python("-m", "rowsift", *commands["fit"], "--save", model)
        read = min(map(float, python("-c", READ, path).output.split()))
        print(f"{path.name}, {path.stat().st_size / 1e9:.1f} GB: one read takes {read:.2f} s")
        print(f"{'':8}{'seconds':>8}{'reads':>7}{'target':>7}{'peak MB':>9}")
        for job in arguments.jobs:
            runs = [python("-m", "rowsift", *commands[job]) for _ in range(arguments.rounds)]
            best, target = min(runs), TARGETS.get(job, "") if arguments.kind == "parquet" else ""
            print(
                f"{job:8}{best.seconds:8.1f}{best.seconds / read:7.1f}{target:>7}"
                f"{best.megabytes:9.0f}  {evidence(job, best, path)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
