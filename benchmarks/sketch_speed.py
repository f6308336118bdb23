"""Sketched leverage against our exact scores and SciPy's QR, on a dense 100,000 x 2,000 matrix.

The last column is the worst relative error over all rows. The QR needs about 4 GB.
"""

import argparse

import numpy as np
from harness import measure
from scipy import linalg
from workloads import heavy

import rowsift as rs


def by_qr(A):
    Q = linalg.qr(A, mode="economic", check_finite=False)[0]
    return np.einsum("ij,ij->i", Q, Q)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=2000)
    parser.add_argument("--no-qr", action="store_true", help="leave out the slowest contender")
    options = parser.parse_args()
    A = heavy(options.rows, options.columns)[0]
    exact = rs.leverage_scores(A)
    rs.leverage_scores(A[:, :2], method="sketch")  # Loads the kernels before the fork.
    contenders = {
        "sketch, eps 0.5": lambda: rs.leverage_scores(A, eps=0.5, rng=0),
        "exact": lambda: rs.leverage_scores(A),
    }
    if not options.no_qr:
        contenders["scipy.linalg.qr"] = lambda: by_qr(A)
    print(f"{len(A):,} x {A.shape[1]:,}{'time':>14}{'ratio':>8}{'extra MB':>10}{'error':>9}")
    fastest = None
    for name, function in contenders.items():
        budget = 0.5 if fastest else 2.5  # The slow ones run once.
        found = measure(function, lambda scores: np.abs(scores / exact - 1).max(), budget=budget)
        fastest = fastest or found.seconds
        print(
            f"{name:20}{found.seconds:7.2f} s{found.seconds / fastest:7.1f}x"
            f"{found.extra_megabytes:10.0f}{found.value:9.2g} {found.failure}",
            flush=True,
        )


if __name__ == "__main__":
    main()
