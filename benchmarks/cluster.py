"""Fits on a local Dask cluster beside dask-glm, what each call moves, and one-pass quality.

Name parts to run only those: ``python benchmarks/cluster.py glm traffic one-pass``.
"""

import logging
import pickle
import statistics
import sys
import time
import warnings
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pandas as pd
import workloads
from distributed import Client, LocalCluster, wait

import rowsift as rs
from rowsift.rows.dask._graph import Runner

PARTITIONS = 4
SEEDS = range(5)


@contextmanager
def local_cluster():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_workers(client, array):
    """Place equal shares of the rows on the workers, as if they had loaded them."""
    workers = sorted(client.nthreads())
    parts = [
        da.from_delayed(client.scatter(part, [workers[k % 2]], hash=False), part.shape, float)
        for k, part in enumerate(np.array_split(array, PARTITIONS))
    ]
    placed = da.concatenate(parts).persist()
    wait(placed)
    return placed


def timed(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def objective(loss, X, y, coef):
    prediction = X @ coef[1:] + coef[0]
    return loss((1 - 2 * y) * prediction if loss.classifies else y - prediction).sum()


def beside_dask_glm(client):
    from dask_glm import algorithms

    X, y = workloads.rare_events()
    features, labels = on_workers(client, X), on_workers(client, y)
    design = on_workers(client, np.column_stack([np.ones(len(X)), X]))

    def ours():
        model = rs.fit(features, labels, loss="logistic")
        return np.append(model.intercept, model.coef)

    ours()
    contenders = {
        "rowsift": (ours, 5),
        "dask-glm newton": (lambda: algorithms.newton(design, labels), 3),
        "dask-glm lbfgs": (lambda: algorithms.lbfgs(design, labels), 3),
    }
    print(
        f"rare_events, logistic, two workers, {PARTITIONS} partitions in their memory (target 5x)"
    )
    times = []
    for name, contender in contenders.items():
        with warnings.catch_warnings(action="ignore"):
            seconds, coef = timed(*contender)
        times.append(seconds)
        value = objective(rs.losses.Logistic(), X, y, np.asarray(coef))
        print(f"  {name:18}{seconds:7.2f} s{seconds / times[0]:7.1f}x  {value:.12g}", flush=True)


def traffic(client):
    """Count the passes of each call, and the bytes of all results that reach the client."""
    X, y = workloads.heavy()
    A, b, labels = (on_workers(client, one) for one in (X, y, workloads.rare_events()[1]))
    calls = {
        "leverage_scores": lambda **k: rs.leverage_scores(A, **k),
        "lewis_weights, p = 1": lambda **k: rs.lewis_weights(A, 1, **k),
        "sensitivities, p = 1": lambda **k: rs.sensitivities(A, 1, method="embedding", rng=0, **k),
        "coreset, l1": lambda **k: rs.coreset(A, b, loss="l1", size=5000, rng=0, **k),
        "coreset, logistic": lambda **k: rs.coreset(
            A, labels, loss="logistic", size=5000, rng=0, **k
        ),
        "fit, logistic": lambda **k: rs.fit(A, labels, loss="logistic", **k),
    }
    for loss in "l2", "quantile:0.5", "lp:1.5", "huber":
        calls[f"fit, {loss}"] = lambda loss=loss, **k: rs.fit(A, b, loss=loss, **k)
    calls["summary, quantile:0.5"] = rs.fit(A, b, loss="quantile:0.5").summary

    fetched, passes, compute = [], [], Runner.compute

    def counting(*arguments):
        results = compute(*arguments)
        fetched.append(len(pickle.dumps(results)))
        return results

    print(f"heavy, {X.nbytes / 1e6:.0f} MB; lazy scores take one more pass when computed")
    Runner.compute = counting
    try:
        for name, call in calls.items():
            fetched.clear()
            call(progress=lambda number, done, total: passes.append(number))
            print(f"  {name:24}{passes[-1]:3} passes{sum(fetched) / 1e6:8.2f} MB to the client")
    finally:
        Runner.compute = compute


def one_pass(name, X, y, loss, size=2000, height=20_000):
    """Sort the rows by response, and give the last 60 a category of their own."""
    order = np.argsort(y, kind="stable")
    X, y = X[order], y[order]
    is_late = np.arange(len(y)) >= len(y) - 60
    y[is_late] = np.random.default_rng(0).choice([y[0], y[-1]], 60)
    frame = pd.DataFrame(X).assign(group=np.where(is_late, "late", "early"))
    best, design = rs.fit(frame, y, loss=loss), np.column_stack([X, is_late])

    def excess(core):
        # A faint penalty keeps a category whose sampled rows have one label from separating.
        alpha = 1e-2 * best.loss.classifies
        model = rs.fit(core.X, core.y, sample_weight=core.weights, loss=best.loss, alpha=alpha)
        coef = np.append(model.intercept, model.coef)
        return objective(best.loss, design, y, coef) / best.objective - 1

    def streamed(seed, rows):
        builder = rs.CoresetBuilder(loss=loss, size=size, rng=seed)
        for batch in np.split(rows, range(height, len(rows), height)):
            builder.update(frame.iloc[batch], y[batch])
        return builder.result()

    offline = np.mean([excess(rs.coreset(frame, y, loss=loss, size=size, rng=s)) for s in SEEDS])
    print(f"  {name + ', ' + loss:24}offline {offline:.3%}", end="")
    rows = np.arange(len(y))
    for label, order in ("sorted", rows), ("shuffled", np.random.default_rng(0).permutation(rows)):
        seconds, cores = timed(lambda order=order: [streamed(s, order) for s in SEEDS], 1)
        ratio = np.mean([excess(core) for core in cores]) / offline
        print(f"; {label} {ratio:.2f}x", end="")
    print(f"; {len(SEEDS) * len(y) / seconds:,.0f} rows/s", flush=True)


def main(parts):
    if parts & {"glm", "traffic"}:
        with local_cluster() as client:
            if "glm" in parts:
                beside_dask_glm(client)
            if "traffic" in parts:
                traffic(client)
    if "one-pass" in parts:
        print("Excess loss of a one-pass coreset of 2,000 rows over the offline one's (target 3x)")
        one_pass("flights", *workloads.flights(), "l1")
        one_pass("heavy", *workloads.heavy(400_000), "quantile:0.9")
        one_pass("rare_events", *workloads.rare_events(400_000), "logistic")


if __name__ == "__main__":
    main(set(sys.argv[1:]) or {"glm", "traffic", "one-pass"})
