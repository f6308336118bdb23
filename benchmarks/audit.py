"""Audits, in units of one fit: python benchmarks/audit.py [claims] [logistic] [microcredit]."""

import sys

import numpy as np
import pandas as pd
import workloads
from harness import measure

import rowsift as rs

FEWEST = {"mexico": 1, "philippines": 9, "bosnia": 13, "mongolia": 15}  # Freund and Hopkins (2023).


def audit_beside_fit(title, X, y, loss, coefficients):
    print(f"\n{title}")
    fit = measure(lambda: rs.fit(X, y, loss=loss), budget=0.5).seconds
    print(f"one fit {1e3 * fit:.1f} ms\n{'':14}{'set':>8}{'bound':>8}{'ratio':>8}{'fits':>8}")
    for name, coefficient in coefficients.items():

        def run(coefficient=coefficient):
            return rs.audit(X, y, loss=loss, coefficient=coefficient)

        # Both counts travel in one number, since only that comes back from the measuring process.
        timed = measure(run, lambda one: (one.size or 0) * 2**24 + (one.at_least or 0), budget=0.3)
        size, bound = divmod(int(timed.value), 2**24)
        ratio = f"{size / bound:.2f}" if size and bound else ""
        print(f"{name:14}{size or 'none':>8}{bound or '':>8}{ratio:>8}{timed.seconds / fit:8.1f}")


def claims():
    frame = workloads.claims().assign(Density=lambda frame: np.log(frame["Density"]))
    names = ["Exposure", "VehPower", "VehAge", "DrivAge", "BonusMalus", "Density"]
    X, y = np.ascontiguousarray(frame[names], float), frame["ClaimNb"].to_numpy(float)
    title = "claims, least squares (targets: ratio 1.6, 30 fits)"
    audit_beside_fit(title, X, y, "l2", {name: place for place, name in enumerate(names)})


def logistic():
    title = "rare_events, logistic (target: 30 fits)"
    audit_beside_fit(title, *workloads.rare_events(), "logistic", {"x0": 0, "x1": 1, "x2": 2})


def microcredit():
    print(f"\n{'microcredit':14}{'set':>8}{'bound':>8}{'fewest':>8}")
    for study, fewest in FEWEST.items():
        frame = pd.read_csv(workloads.PUBLIC_DATA / "microcredit" / f"{study}.csv")
        found = rs.audit(frame, formula="profit ~ treatment", loss="l2", coefficient="treatment")
        print(f"{study:14}{found.size:8}{found.at_least:8}{fewest:8}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (claims, logistic, microcredit)}
    for name in sys.argv[1:] or cases:
        cases[name]()
