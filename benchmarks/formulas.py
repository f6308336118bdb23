"""What a formula costs: a fit from a frame, beside the same fit on a ready-made sparse matrix.

Run every section, or name some: python benchmarks/formulas.py claims levels
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import workloads
from harness import measure
from scipy import sparse

import rowsift as rs
from rowsift.rows import open_rows


def report(name, function, value_of):
    found = measure(function, value_of)
    print(f"{name:30}{1e3 * found.seconds:9.1f} ms  {found.value:.12g}{found.failure}", flush=True)
    return found.seconds


def claims():
    print(f"\nPoisson fit of claims{'time':>21}  objective")
    frame = workloads.claims()
    factors = ["VehPower", "VehBrand", "VehGas", "Region", "Area"]
    dummies = pd.get_dummies(frame[factors], columns=factors, drop_first=True)
    numbers = np.c_[frame[["VehAge", "DrivAge", "BonusMalus"]], np.log(frame.Density)]
    X = sparse.hstack([sparse.csr_array(numbers), sparse.csr_array(dummies.to_numpy())], "csr")
    y, offset = frame.ClaimNb.to_numpy(float), np.log(frame.Exposure.to_numpy())
    fit = partial(rs.fit, loss="poisson")
    unit = report("sparse matrix", partial(fit, X, y, offset=offset), lambda f: f.objective)
    formula = partial(fit, frame, formula=workloads.CLAIMS_FORMULA)
    print(
        f"=> {report('formula', formula, lambda f: f.objective) / unit:.2f} (target: at most 1.5)"
    )


def coded(frame, formula):
    """Learn the levels and code every row once; return the number of columns."""
    with open_rows(frame, formula=formula) as rows:
        rows.reduce(lambda block: block.n_rows)
        return rows.n_columns


def levels():
    print(f"\nCoding levels{'time':>29}  levels")
    firm = np.random.default_rng(0).integers(0, 500_000, 5_000_000)
    columns = {
        "tailnum": lambda: workloads.flights_frame().tailnum,
        "5,000,000 integers": lambda: pd.Series(firm),
        "5,000,000 far integers": lambda: pd.Series(firm * 1_000_003),
        "5,000,000 texts": lambda: "f" + pd.Series(firm).astype(str),
    }
    for name, make in columns.items():
        column = make()
        ours = report(name, partial(coded, column.to_frame("c"), "C(c)"), float)
        unit = report(
            "  pandas.factorize, sorted", partial(column.factorize, True), lambda r: len(r[1])
        )
        print(f"=> {ours / unit:.2f}")


if __name__ == "__main__":
    for section in sys.argv[1:] or ["claims", "levels"]:
        {"claims": claims, "levels": levels}[section]()
