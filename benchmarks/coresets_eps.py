"""Whether ``eps=0.1`` holds against a search that shares no code with rowsift's own."""

import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import workloads
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import rowsift as rs

EPS = 0.1
SEEDS = range(20)
LOSSES = "l1", "l2", "lp:1.5", "lp:3", "huber", "quantile:0.9", "logistic"
SCALES = 10.0 ** np.arange(-4, 5)


def independent_search(core, X, y, rng):
    """Climb the error with SciPy from the best of many random starts, at every scale."""
    loss, design = core.loss, np.column_stack([np.ones(len(X)), X])
    design = np.linalg.qr(design)[0] * np.sqrt(len(X))
    offset = np.zeros(len(y)) if loss.classifies else y
    if loss.classifies:
        design *= (2 * y - 1)[:, None]
    weights = np.zeros(len(y))
    weights[core.indices] = core.weights
    fitted = np.linalg.lstsq(design, offset)[0]

    def error(coef):
        values = loss(offset - design @ coef)
        return weights @ values / values.sum() - 1

    def descent(step, start, scale, sign):
        t = offset - design @ (start + scale * step)
        values = loss(t)
        ratio = weights @ values / values.sum()
        slope = ((weights - ratio) * loss.derivative(t)) @ design / values.sum()
        return -sign * (ratio - 1), sign * scale * slope

    worst = 0.0
    for scale in SCALES:
        steps = scale * rng.standard_normal((24, design.shape[1]))
        starts = steps + np.outer(np.arange(24) % 2, fitted)
        errors = np.array([error(start) for start in starts])
        for sign in -1, 1:
            arguments = starts[np.argmax(sign * errors)], scale, sign
            found = minimize(descent, 0 * fitted, arguments, "BFGS", True, options={"maxiter": 25})
            worst = max(worst, -found.fun)
    return worst


def trial(loss, seed):
    X, y = (workloads.rare_events if loss == "logistic" else workloads.heavy)(20_000, 5, seed)
    core = rs.coreset(X, y, loss=loss, eps=EPS, rng=seed)
    found = independent_search(core, X, y, np.random.default_rng(seed))
    return core.size, core.distortion.worst, found


if __name__ == "__main__":
    os.environ.update(ROWSIFT_NUM_THREADS="1")
    print(f"eps={EPS} on 20,000 x 5 heavy-tailed rows (target: within eps in 19 of 20 seeds)")
    print(f"{'':14}{'rows':>6}{'measured':>10}{'independent':>13}{'its worst':>11}  within eps")
    with threadpool_limits(1), ProcessPoolExecutor() as pool:
        for loss in LOSSES:
            results = np.array(list(pool.map(trial, [loss] * len(SEEDS), SEEDS)))
            size, measured, found = np.median(results, axis=0)
            print(
                f"{loss:14}{size:6.0f}{measured:10.4f}{found:13.4f}{results[:, 2].max():11.4f}"
                f"  {np.sum(results[:, 2] <= EPS)} of {len(SEEDS)}",
                flush=True,
            )
