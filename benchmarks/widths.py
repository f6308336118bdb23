"""Fits and leverage from 5 to 2,000 columns, to show that no width is a cliff.

Run all work, or name some, and perhaps widths: python benchmarks/widths.py l1 leverage 190 200
The unit is what NumPy takes for one Gram matrix and ten matrix-vector products of the same table.
A cliff is a cost, in those units, of more than twice that at the width before.
"""

import sys
from functools import partial

import numpy as np
import workloads
from harness import measure

import rowsift as rs

# With neighbours on both sides of each width at which a kernel or a method changes.
WIDTHS = 5, 7, 9, 16, 30, 45, 90, 110, 190, 200, 350, 600, 1000, 2000
ENTRIES, LEAST_ROWS_PER_COLUMN = 10_000_000, 15
WORK = {
    "l2": lambda X, y, labels: rs.fit(X, y, loss="l2"),
    "leverage": lambda X, y, labels: rs.leverage_scores(X),
    "logistic": lambda X, y, labels: rs.fit(X, labels, loss="logistic"),
    "l1": lambda X, y, labels: rs.fit(X, y, loss="l1"),
}


def unit(X):
    x = np.ones(X.shape[1])
    return X.T @ X, [X @ x for _ in range(10)]


def is_right(width, result):
    """Check a fit's certificate, or that the scores add up to the rank."""
    return result.converged if isinstance(result, rs.Fit) else abs(result.sum() - width) < 1e-6


def main(names, widths):
    print(f"{'d':>5}{'n':>10}{'unit':>9}" + "".join(f"{name:>21}" for name in names))
    costs = {name: [] for name in names}
    for table in workloads.wide(200_000, 5), workloads.wide(20_000, 200):
        for name in names:  # A slow call is timed only once, so its kernels must be loaded.
            WORK[name](*table)
    for d in widths:
        n = max(ENTRIES // d, LEAST_ROWS_PER_COLUMN * d)
        table = workloads.wide(n, d)
        seconds = measure(partial(unit, table[0]), budget=1.5).seconds
        line = f"{d:5}{n:10,}{seconds:7.3f} s"
        for name in names:
            found = measure(partial(WORK[name], *table), partial(is_right, d), budget=1.5)
            costs[name].append(found.seconds / seconds)
            mark = " " if found.value == 1 else "!"
            line += f"{found.seconds:10.3f} s{costs[name][-1]:6.1f} x{mark}"
        print(line, flush=True)
    for name, cost in costs.items() if len(widths) > 1 else ():
        rises = np.divide(cost[1:], cost[:-1])
        print(f"{name}: the steepest rise is {rises.max():.2f}, at {widths[rises.argmax() + 1]}")


if __name__ == "__main__":
    given = sys.argv[1:]
    names, widths = [x for x in given if not x.isdigit()], [int(x) for x in given if x.isdigit()]
    main(names or list(WORK), widths or WIDTHS)
