"""Speed and accuracy of the sensitivity functions.

Usage: python benchmarks/sensitivities.py [winequality-white.csv]

The file is the UCI wine quality table; without it a generated table of that shape stands in.
"""

import argparse

import numpy as np
import workloads
from harness import measure
from scipy.optimize import linprog

import rowsift as rs


def highs(A, row, presolve):
    """One ℓ1 sensitivity by its dual linear program, which HiGHS solves faster than the primal."""
    n, d = A.shape
    bounds = np.vstack([np.tile([-1.0, 1.0], (n, 1)), [0.0, np.inf]])
    cost, equations = np.append(np.zeros(n), -1.0), np.column_stack([A.T, -A[row]])
    options = {"presolve": presolve}
    return -1 / linprog(cost, A_eq=equations, b_eq=np.zeros(d), bounds=bounds, options=options).fun


def against_highs(A):
    print(f"\nExact ℓ1 sensitivities of all rows of a {len(A):,} x {A.shape[1]} table")
    rows = np.random.default_rng(0).choice(len(A), 20, replace=False)
    ours = measure(lambda: rs.sensitivities(A, 1, method="exact"))
    print(f"  rowsift{ours.seconds:30.2f} s, {ours.extra_megabytes:.0f} MB")
    for presolve in True, False:
        peer = measure(lambda on=presolve: [highs(A, row, on) for row in rows], budget=1)
        seconds = peer.seconds * len(A) / len(rows)
        print(f"  HiGHS, presolve={presolve!s:5}{seconds:16.2f} s, {seconds / ours.seconds:.0f}x")
    found, truth = rs.sensitivities(A, 1, rows=rows), [highs(A, row, False) for row in rows]
    inside = np.sum((found.lower <= truth) & (truth <= found.upper))
    print(f"  {inside} of {len(rows)} HiGHS values are inside their brackets")


def all_rows(A, p, leverage_seconds):
    timing = measure(lambda: rs.sensitivities(A, p, rng=0))
    found = rs.sensitivities(A, p, rng=0)
    top = np.argsort(found.upper)[-20:]
    others = np.random.default_rng(0).choice(np.setdiff1d(np.arange(len(A)), top), 180, False)
    rows = np.append(top, others)
    ratio = found.estimate[rows] / rs.sensitivities(A, p, rows=rows, method="exact").estimate
    print(
        f"  {found.method}: {timing.seconds:.2f} s = {timing.seconds / leverage_seconds:.0f} x "
        f"leverage_scores, {timing.extra_megabytes:.0f} MB; on 200 rows the median error is "
        f"{np.median(np.abs(ratio - 1)):.1%} and the worst {np.max([ratio, 1 / ratio]):.2f}x"
    )


def summaries(A, p):
    for name, function in ("maximum", rs.max_sensitivity), ("total", rs.total_sensitivity):
        timing = measure(lambda f=function: f(A, p, rng=0), lambda r: r.n_solved, budget=0.2)
        print(f"  {name}: {timing.seconds:.2f} s, {timing.value:.0f} of {len(A):,} rows solved")


def totals_over_seeds(A):
    print(f"\nℓ1 totals within rtol=0.05 in 100 seeds, on {len(A):,} rows of flights")
    truth = rs.total_sensitivity(A, 1, method="exact").estimate
    for method in "lewis", "recursive":
        totals = [rs.total_sensitivity(A, 1, method=method, rng=seed) for seed in range(100)]
        errors = np.abs([total.estimate / truth - 1 for total in totals])
        covered = sum(total.lower <= truth <= total.upper for total in totals)
        print(
            f"  {method}: {np.sum(errors <= 0.05)} (worst error {errors.max():.1%}); "
            f"the interval held the total in {covered}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("winequality", nargs="?")
    path = parser.parse_args().winequality
    against_highs(
        np.loadtxt(path, delimiter=";", skiprows=1) if path else workloads.heavy(4898, 12)[0]
    )

    flights = workloads.flights()[0]
    leverage = measure(lambda: rs.leverage_scores(flights), budget=1).seconds
    for p in 1, 1.5:
        print(f"\nflights at p={p}", flush=True)
        all_rows(flights, p, leverage)
        summaries(flights, p)
    totals_over_seeds(flights[::40, :10])


if __name__ == "__main__":
    main()
