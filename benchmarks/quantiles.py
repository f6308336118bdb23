"""Quantile fits: tall, wide, and many at once. See also many_levels.py and parquet.py.

Name the rows to run, as in ``python benchmarks/quantiles.py heavy process``; by default, all but
``sweep`` and ``coverage``, which take a minute or two each.
"""

import sys

import numpy as np
import workloads
from harness import measure

import rowsift as rs


def seconds(function):
    found = measure(function, budget=0.5)
    assert not found.failure, found.failure
    return found.seconds


def show(title, ours, unit, name, target):
    print(f"{title:44}{ours:8.3f} s{ours / unit:8.1f} {name} (target {target})", flush=True)


def median(X, y, optimum=None):
    model = rs.fit(X, y, loss="quantile:0.5")
    assert model.converged
    if optimum:
        print(f"Objective {model.objective:.12g}, gap {model.gap:.0e}; peers reach {optimum}")
    return model


def heavy():
    X, y = workloads.heavy()
    median(X, y, 707680.110151)
    ones = np.ones(X.shape[1])
    show("Median of heavy", seconds(lambda: median(X, y)), seconds(lambda: X @ ones), "matvecs", 14)


def wide():
    X, y, _ = workloads.wide()
    median(X, y, 70028.2272718)
    show("Median of wide", seconds(lambda: median(X, y)), seconds(lambda: X.T @ X), "Grams", 9)


def sweep():
    """Tables of 40 million entries, or of 20 rows a column if that is more."""
    for d in 5, 10, 20, 50, 100, 160, 200, 300, 500, 1000, 2000:
        X, y = workloads.heavy(max(40_000_000 // d, 20 * d), d)
        ones = np.ones(d)
        unit = seconds(lambda: (X.T @ X, X @ ones))  # noqa: B023
        ours = seconds(lambda: median(X, y))  # noqa: B023
        show(f"Median of {len(X):,} x {d}", ours, unit, "Grams and matvecs", "no cliff")


def process():
    X, y = workloads.flights()
    rs.fit(X, y, loss=[f"quantile:{level / 10}" for level in range(1, 10)])

    def percentiles():
        assert rs.quantile_process(X, y, quantiles=np.arange(1, 100) / 100).converged

    ours = seconds(percentiles)
    show("99 quantiles of flights", ours, seconds(lambda: median(X, y)), "fits", 35)


def bootstrap():
    X, y = workloads.flights()
    model = median(X, y, 1737424.94667)
    model.summary(vcov="bootstrap", n_boot=2)
    ours = seconds(lambda: model.summary(vcov="bootstrap", n_boot=200))
    show("200 draws of the median of flights", ours, seconds(lambda: median(X, y)), "fits", 60)


def coverage(n_tables=250):
    """The share of tables in which 95% bands hold the truth, and in which a 5% test rejects."""
    from scipy.special import ndtri

    levels = np.arange(1, 10, 2) / 10
    truth = np.column_stack([ndtri(levels), np.ones(5), np.zeros(5)])
    cases = {
        "300 rows": (300, {}),
        "50 clusters": (300, {"cluster": np.arange(300) // 6}),
        "sampling weights": (300, {"weight_kind": "sampling"}),
        "linearised, 2,000 rows": (2000, {"vcov": "robust"}),
    }
    for name, (n_rows, options) in cases.items():
        results = []
        for seed in range(n_tables):
            rng = np.random.default_rng(seed)
            values = rng.standard_normal((n_rows, 3))
            if "cluster" in options:
                values = (values + rng.standard_normal((50, 3))[options["cluster"]]) / np.sqrt(2)
            X, y = values[:, :2], values[:, 0] + values[:, 2]
            weights = rng.lognormal(3, 0.7, n_rows) if "weight_kind" in options else None
            fitted = rs.quantile_process(X, y, quantiles=levels, sample_weight=weights)
            bands = fitted.summary(rng=seed, **options)
            pointwise = ((bands.lower <= truth) & (truth <= bands.upper)).mean(axis=0)
            uniform = ((bands.uniform_lower <= truth) & (truth <= bands.uniform_upper)).all(axis=0)
            results.append([*pointwise, *uniform, bands.p_equal_slopes <= 0.05])
        shares = np.mean(results, axis=0).round(3)
        print(
            f"{name:24} pointwise {shares[:3]}, uniform {shares[3:6]}, size {shares[6]}", flush=True
        )


if __name__ == "__main__":
    rows = [heavy, wide, sweep, process, bootstrap, coverage]
    for row in rows:
        if row.__name__ in sys.argv[1:] or (len(sys.argv) == 1 and row not in (sweep, coverage)):
            row()
