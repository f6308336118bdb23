"""Rerun the experiments of Padmanabhan, Woodruff and Zhang (2023) on the files that you name.

The paper uses three UCI tables: wine.data, forestfires.csv and slump_test.data. Text columns are
left out, and no intercept is added.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rowsift as rs

POWERS = 1, 1.5, 2.5, 3
ALPHAS = 2, 5, 10, 20, 40


def numeric_columns(path):
    """Read a delimited file, with or without a header."""
    cells = pd.read_csv(path, sep=None, engine="python", header=None, dtype=str)
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    return numbers.loc[:, numbers.iloc[1:].notna().all()].dropna().to_numpy(float)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def error_against_alpha(A, n_signs):
    """Figures 1 and 2, with the embedding method beside them."""
    print(f"\nMean (largest) |log(estimate / exact)|; {n_signs} sign vectors a group")
    methods = {f"α={a}": {"method": "hashed", "alpha": a, "n_signs": n_signs} for a in ALPHAS}
    methods["embedding"] = {"method": "embedding"}
    print("p".rjust(5) + "".join(name.rjust(14) for name in methods))
    for p in POWERS:
        exact, cells = rs.sensitivities(A, p, method="exact").estimate, []
        for options in methods.values():
            estimate = rs.sensitivities(A, p, rng=0, **options).estimate
            errors = np.abs(np.log(estimate[exact > 0] / exact[exact > 0]))
            cells.append(f"{errors.mean():.2f} ({errors.max():.2f})".rjust(14))
        print(f"{p:5}" + "".join(cells), flush=True)


def totals(A):
    """Tables 1 to 3."""
    rank = rs.total_sensitivity(A, 2).estimate
    print(f"\n{'p':>5}{'d^max(1,p/2)':>14}{'exact':>10}{'seconds':>9}{'lewis':>10}{'seconds':>9}")
    for p in POWERS:
        line = f"{p:5}{rank ** max(1, p / 2):14.1f}"
        for method in "exact", "lewis":
            total, seconds = timed(rs.total_sensitivity, A, p, method=method, rng=0)
            line += f"{total.estimate:10.3f}{seconds:9.3f}"
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--signs", type=int, default=4, help="sign vectors; the paper has 100")
    arguments = parser.parse_args()
    for path in arguments.files:
        A = numeric_columns(path)
        print(f"\n== {path.name}: {len(A):,} x {A.shape[1]}")
        error_against_alpha(A, arguments.signs)
        totals(A)


if __name__ == "__main__":
    main()
