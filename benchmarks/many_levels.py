"""Fits and leverage with a categorical column of many levels, beside pyfixest.

Run every section, or name some: python benchmarks/many_levels.py tailnum two_factors
The panels have 5,000,000 rows and 500,000 levels, and take a minute or so each.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import workloads
from harness import measure

import rowsift as rs


def report(name, function, value_of, unit=None, **options):
    """Print a call's time, in seconds and in a unit of (name, seconds); return the measurement."""
    found = measure(function, value_of, **options)
    ratio = f"{found.seconds / unit[1]:6.2f} x {unit[0]}" if unit else ""
    print(
        f"{name:22}{found.seconds:9.3f} s{found.extra_megabytes:7.0f} MB  {found.value:<18.12g}"
        f"{ratio}{found.failure}",
        flush=True,
    )
    return found


def objective(fit):
    return fit.objective if fit.converged else float("nan")


def peer(formula, table, **options):
    """Time pyfixest's least squares; its value is the sum of squared residuals."""
    fit = partial(pyfixest.feols, formula, table, fixef_rm="none")
    found = report("pyfixest l2", fit, lambda model: (model.resid() ** 2).sum(), **options)
    return "pyfixest", found.seconds


def tailnum():
    print("\nflights: four numeric columns and tailnum")
    table = workloads.flights_frame()
    X, y = table[[*workloads.NUMERIC, "tailnum"]], table["arr_delay"]
    unit = peer(f"arr_delay ~ {' + '.join(workloads.NUMERIC)} | tailnum", table)
    ours = report("l2", partial(rs.fit, X, y, loss="l2"), objective, unit)
    report("leverage", partial(rs.leverage_scores, X), np.sum, ("l2", ours.seconds))
    report("median", partial(rs.fit, X, y, loss="quantile:0.5"), objective, unit)


def two_factors():
    formula, table = (
        "arr_delay ~ dep_delay + air_time + hour | tailnum + dest",
        workloads.flights_frame(),
    )
    print(f"\nflights: {formula}")
    unit = peer(formula, table)
    for loss in "l2", "quantile:0.5":
        report(loss, partial(rs.fit, table, formula=formula, loss=loss), objective, unit)


def panel(effects, n_rows=5_000_000, n_columns=5):
    """Firms with ten rows each on average, in no order, whose effects shift the columns too."""
    rng = np.random.default_rng(0)
    firm = rng.integers(0, n_rows // 10, n_rows)
    effect = rng.standard_normal(n_rows // 10)[firm]
    columns = {f"x{j}": rng.standard_normal(n_rows) + effect / 2 for j in range(n_columns)}
    y = sum(columns.values()) + effect + rng.standard_t(3, n_rows)
    factors = {"firm": firm, "year": rng.integers(2015, 2025, n_rows)}
    table = pd.DataFrame({"y": y, **columns, **{name: factors[name] for name in effects}})
    formula = f"y ~ {' + '.join(columns)} | {' + '.join(effects)}"
    megabytes = table.memory_usage().sum() / 1e6
    print(f"\n{n_rows:,} rows, {n_rows // 10:,} firms, {megabytes:.0f} MB: {formula}")
    unit = peer(formula, table, budget=0.5)
    for loss in "l2", "quantile:0.5":
        fit = partial(rs.fit, formula=formula, loss=loss)
        fit(table[firm < n_rows // 100])  # Loads the kernels.
        found = report(loss, partial(fit, table), objective, unit, budget=0.5)
        print(f"{'':22}extra memory: {found.extra_megabytes / megabytes:.2f} x the table")


SECTIONS = {
    "tailnum": tailnum,
    "two_factors": two_factors,
    "panel": partial(panel, ["firm"]),
    "two_way_panel": partial(panel, ["firm", "year"]),
}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
