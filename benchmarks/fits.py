"""Fits and leverage scores beside their peers, and in units of the machine's limits.

Run every section, or name some: python benchmarks/fits.py quantile logistic
"""

import os
import sys
from functools import cache, partial

import numpy as np
import peers
import scipy.linalg
import workloads
from harness import compare, measure
from scipy import sparse

import rowsift as rs


@cache
def workload(name):
    return getattr(workloads, name)()


@cache
def limits(name):
    """Time what any method must pay: NumPy's product of X with a vector, and its Gram matrix."""
    X = workload(name)[0]
    vector = np.ones(X.shape[1])
    product = measure(lambda: X @ vector, budget=0.5).seconds
    gram = measure(lambda: X.T @ X, budget=0.5).seconds
    print(
        f"\n{name}: {X.nbytes / 1e6:.0f} MB; one product takes {1e3 * product:.1f} ms, "
        f"one Gram matrix {1e3 * gram:.1f} ms"
    )
    return {"products": product, "Gram matrices": gram}


def compare_fits(title, X, y, loss, others, **options):
    """Every objective is computed here from the coefficients, with the same loss."""
    ours = rs.fit(X, y, loss=loss)

    def objective(coef):
        prediction = X @ coef[1:] + coef[0]
        return ours.loss((1 - 2 * y) * prediction if ours.loss.classifies else y - prediction).sum()

    def rowsift():
        fit = rs.fit(X, y, loss=loss)
        return np.append(fit.intercept, fit.coef)

    contenders = {"rowsift": (rowsift, objective)}
    contenders |= {name: (partial(fit, X, y), objective) for name, fit in others.items()}
    compare(
        f"{loss} on {title} ({ours.n_passes} passes, gap {ours.gap:.0e})", contenders, **options
    )


def on_workload(name, loss, others, **options):
    compare_fits(name, *workload(name), loss, others, units=limits(name), **options)


def quantile():
    for name in "flights", "flights_wide", "heavy":
        on_workload(name, "quantile:0.5", peers.quantile(0.5), timeout=60)


def tails():
    for q in 0.01, 0.99:
        on_workload("heavy", f"quantile:{q}", peers.quantile(q), timeout=60)


def logistic():
    on_workload("rare_events", "logistic", peers.logistic())


def huber():
    # scikit-learn estimates the scale in another way, so its optimum is a little different.
    for name in "heavy", "flights":
        on_workload(name, "huber", peers.huber(), rtol=1e-4, timeout=90)


def lp():
    on_workload("heavy", "lp:1.5", peers.lp(1.5))


def small():
    for n, d in (1000, 10), (20_000, 20):
        title, (X, y) = f"{n:,} x {d}", workloads.heavy(n, d)
        compare_fits(title, X, y, "quantile:0.5", peers.quantile(0.5), budget=0.7)
        compare_fits(title, X, y, "huber", peers.huber(), rtol=1e-3, budget=0.7)
        compare_fits(title, *workloads.rare_events(n, d), "logistic", peers.logistic(), budget=0.7)


def leverage():
    def by_qr(A):
        dense = A.toarray() if sparse.issparse(A) else A
        basis = scipy.linalg.qr(dense, mode="economic", check_finite=False)[0]
        return np.einsum("ij,ij->i", basis, basis)

    for name, storage in ("heavy", np.asarray), ("flights_wide", sparse.csr_array):
        A = storage(workload(name)[0])
        contenders = {
            "rowsift": (partial(rs.leverage_scores, A), np.linalg.norm),
            "SciPy economic QR": (partial(by_qr, A), np.linalg.norm),
        }
        title = f"leverage of {name} as {type(A).__name__} (the objective is the scores' norm)"
        compare(title, contenders, units=limits(name))


def threads():
    def on_threads(count, function):
        os.environ["ROWSIFT_NUM_THREADS"] = str(count)
        return function()

    (X, y), labels = workload("heavy"), workload("rare_events")[1]
    print("\nheavy on 1 and 2 threads")
    for name, function in {
        "leverage": partial(rs.leverage_scores, X),
        "quantile:0.5": partial(rs.fit, X, y, loss="quantile:0.5"),
        "huber": partial(rs.fit, X, y, loss="huber"),
        "lp:1.5": partial(rs.fit, X, y, loss="lp:1.5"),
        "logistic": partial(rs.fit, X, labels, loss="logistic"),
    }.items():
        one, two = (measure(partial(on_threads, count, function)).seconds for count in (1, 2))
        print(f"{name:28}{1e3 * one:9.0f} ms{1e3 * two:9.0f} ms{one / two:8.2f}x", flush=True)


def several():
    X, y = workload("heavy")
    losses = [f"quantile:{k / 10}" for k in range(1, 10)]

    def total(fits):
        return sum(fit.objective for fit in fits)

    contenders = {
        "one call": (lambda: rs.fit(X, y, loss=losses), total),
        "nine calls": (lambda: [rs.fit(X, y, loss=loss) for loss in losses], total),
    }
    compare("the nine deciles of heavy", contenders)


SECTIONS = {
    section.__name__: section
    for section in (quantile, tails, logistic, huber, lp, small, leverage, threads, several)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}.")
    for chosen in sys.argv[1:] or SECTIONS:
        SECTIONS[chosen]()
