"""Plot the excess loss of a fit on a coreset against its size, for each method and loss.

The picture is written to the path given, or to coresets.png.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import workloads
from coresets import SEEDS, excess
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import rowsift as rs

SIZES = 100, 300, 1000
METHODS = "uniform", "leverage", "sensitivity", "augmented", "lewis", "multiscale", "pilot"
LOSSES = "l2", "l1", "lp:1.5", "lp:3", "quantile:0.9", "huber:2", "tukey:5", "logistic", "hinge"
LOSSES += ("relu:1.5",)


def medians(name, method):
    """Return the median error at each size: for relu, which has no fit, the distortion."""
    classifies = name.startswith(("logistic", "hinge", "relu"))
    if classifies and method == "multiscale":
        return None
    X, y = (workloads.rare_events if classifies else workloads.heavy)(6000, 5)
    if name == "hinge":  # With so few ones, its optimum would ignore X and any sample would do.
        y = 1.0 * (X.sum(axis=1) - 2 > np.random.default_rng(0).logistic(size=len(X)))
    best = None if name.startswith("relu") else rs.fit(X, y, loss=name, rng=0)

    def error(size, seed):
        keep_rank = method != "uniform"
        core = rs.coreset(X, y, loss=name, size=size, method=method, keep_rank=keep_rank, rng=seed)
        if best is None:
            return rs.distortion(core, X, y).worst
        return np.inf if classifies and np.ptp(core.y) == 0 else excess(core, X, y, best)

    return [np.median([error(size, seed) for seed in SEEDS]) for size in SIZES]


if __name__ == "__main__":
    os.environ.update(ROWSIFT_NUM_THREADS="1")
    figure = Figure(figsize=(16, 7), layout="constrained")
    print(f"{'':26}" + "".join(f"{size:>10}" for size in SIZES))
    with threadpool_limits(1), ProcessPoolExecutor() as pool:
        for axis, loss in zip(figure.subplots(2, 5).flat, LOSSES, strict=True):
            curves = pool.map(medians, [loss] * len(METHODS), METHODS)
            for number, (method, curve) in enumerate(zip(METHODS, curves, strict=True)):
                if curve is not None:
                    axis.loglog(SIZES, curve, "o-", color=f"C{number}", label=method)
                    print(f"{loss:14}{method:12}" + "".join(f"{x:10.2e}" for x in curve))
            measure = "distortion" if loss.startswith("relu") else "relative excess loss"
            axis.set(title=loss, xlabel="rows", ylabel=measure)
            axis.set_xticks(SIZES, labels=SIZES)
            axis.set_xticks([], minor=True)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.suptitle(f"Coresets of 6,000 x 5 heavy-tailed rows: medians over {len(SEEDS)} seeds")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "coresets.png", dpi=100)
