"""The MM-estimator on the numeric columns of `flights`. The target is at most 10 Huber fits."""

import numpy as np
import workloads
from harness import measure

import rowsift as rs

if __name__ == "__main__":
    X, y = workloads.flights()
    X = np.ascontiguousarray(X[:, : len(workloads.NUMERIC)])
    huber = measure(lambda: rs.fit(X, y, loss="huber"), lambda fit: fit.coef[0], budget=1)
    mm = measure(lambda: rs.fit(X, y, loss="mm"), lambda fit: fit.coef[0], budget=1)
    for name, found in ("huber", huber), ("mm", mm):
        print(f"{name:6}{1e3 * found.seconds:8.1f} ms, dep_delay {found.value:.6f} {found.failure}")
    print(f"=> {mm.seconds / huber.seconds:.1f} Huber fits (target: at most 10)")
