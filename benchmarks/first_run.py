"""The first `rowsift fit` after installing, with no kernel cached, beside a later one.

Run every case, or name some: python benchmarks/first_run.py l1 logistic
``mid_sized`` has 5,000 rows, and has to compile; the others are held to a ratio of 3.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

LOSSES = "l1", "quantile:0.9", "l2", "huber", "lp:1.5", "tukey:4.7", "mm", "poisson", "gamma"
CLASSIFIERS = "logistic", "hinge"
TABLES = "engel", "mid_sized"


def table(case):
    """Return a case's table, with its response first."""
    if case == "mid_sized":
        rng = np.random.default_rng(0)
        return pd.DataFrame(rng.standard_t(3, (5000, 11)).cumsum(axis=1)).add_prefix("x")
    if case == "engel":  # Its errors are bootstrapped.
        return sm.datasets.engel.load().data[["foodexp", "income"]]
    stackloss = sm.datasets.stackloss.load().data
    if case in CLASSIFIERS:
        stackloss["STACKLOSS"] %= 2
    return stackloss


def run(arguments, cache):
    """Return a command's seconds, and the objective that it printed."""
    # An installed package has its bytecode cached.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    command = [sys.executable, "-m", "rowsift", "fit", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return time.perf_counter() - start, re.search(r"Objective ([\d.]+)", done.stdout)[1]


def main(cases):
    print(f"{'':14}{'first':>9}{'later':>9}{'ratio':>7}{'kernels':>9}  objectives")
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            path, cache, rows = Path(folder, "table.csv"), Path(folder, "cache"), table(case)
            rows.to_csv(path, index=False)
            loss = "l1" if case in TABLES else case
            arguments = path, "--target", rows.columns[0], "--loss", loss
            if case == cases[0]:
                run(arguments, Path(folder, "other"))  # Writes the bytecode.
            (first, objective), (later, again) = run(arguments, cache), run(arguments, cache)
            compiled = len(list(cache.rglob("*.nbc")))
        print(
            f"{case:14}{first:7.2f} s{later:7.2f} s{first / later:7.2f}{compiled:9}"
            f"  {objective}, {again}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or [*LOSSES, *CLASSIFIERS, *TABLES])
