"""What a coreset and its distortion cost beside the exact fit, and what the coreset is worth.

Run every section, or name some: python benchmarks/coresets_speed.py heavy claims tailnum
``rowsift sample`` on a large file is in parquet.py.
"""

import sys
from functools import partial

import numpy as np
import workloads
from harness import measure

import rowsift as rs

SIZE = 5000
SEEDS = range(9)


def costs(X, y, size, targets=("", ""), **model):
    """Time the fit, a coreset and its distortion. The values are objectives, and the distortion."""
    draw = partial(rs.coreset, X, y, size=size, rng=0, **model)
    fit = measure(partial(rs.fit, X, y, **model), lambda found: found.objective, budget=1.5)
    print(f"  {'exact fit':12}{fit.seconds:7.3f} s{'':30}{fit.value:.12g}{fit.failure}")

    def objective(core):
        own = {"formula": core.formula, "sample_weight": core.weights}
        small = rs.fit(core.X, core.y, loss=core.loss, **own)
        return core.loss.value(y, small.predict(X)).sum()

    calls = {
        "coreset": (draw, objective),
        "distortion": (partial(rs.distortion, draw(), X, y), lambda found: found.worst),
    }
    for (name, call), target in zip(calls.items(), targets, strict=True):
        found = measure(*call, budget=1.5)
        ratio = f"{found.seconds / fit.seconds:5.2f} fits{target and f' (target {target})':14}"
        print(f"  {name:12}{found.seconds:7.3f} s  {ratio}    {found.value:.12g}{found.failure}")


def heavy():
    print(f"heavy, l1, {SIZE:,} rows")
    costs(*workloads.heavy(), SIZE, (1.5, 5), loss="l1")


def tailnum(size=30_000):
    print(f"flights with the 4,037 levels of tailnum, l1, {size:,} rows")
    frame = workloads.flights_frame()
    costs(frame[[*workloads.NUMERIC, "tailnum"]], frame["arr_delay"].to_numpy(), size, loss="l1")


def claims():
    frame, model = workloads.claims(), {"formula": workloads.CLAIMS_FORMULA, "loss": "poisson"}
    best, medians = rs.fit(frame, **model), []
    print(f"claims, Poisson, {SIZE:,} rows: excess deviance over {len(SEEDS)} seeds")

    def excess(method, seed):
        # Without keep_rank, a uniform sample has levels with no claim, and so no optimum.
        core = rs.coreset(frame, size=SIZE, method=method, keep_rank=True, rng=seed, **model)
        small = rs.fit(core.X, sample_weight=core.weights, **model)
        return best.loss.value(frame["ClaimNb"], small.predict(frame)).sum() / best.objective - 1

    for method in "uniform", "auto":
        errors = [excess(method, seed) for seed in SEEDS]
        medians.append(np.median(errors))
        print(f"  {method:12}median {medians[-1]:.4%}, worst {max(errors):.4%}", flush=True)
    print(f"  {medians[1] / medians[0]:.3f} of a uniform sample's (target 0.2)")


SECTIONS = {"heavy": heavy, "claims": claims, "tailnum": tailnum}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
