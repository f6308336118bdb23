"""Time whole commands on the flights CSV, from the start of the process to its end.

`rowsift fit` runs beside the scripts that it replaces: pandas, then a quantile regression package.
Run: python benchmarks/commands.py
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workloads import FACTORS, NUMERIC, flights_csv

ROUNDS = 3

SCRIPT = f"""
import sys
import numpy as np, pandas as pd
numeric, factors = {NUMERIC}, {FACTORS}
table = pd.read_csv(sys.argv[1], usecols=[*numeric, *factors, "arr_delay"]).dropna()
coded = pd.get_dummies(table[numeric + factors], columns=factors, drop_first=True)
X, y = coded.to_numpy(float), table["arr_delay"].to_numpy(float)
{{fit}}
print("Objective", np.abs(y - X @ coef[1:] - coef[0]).sum() / 2)
"""
PYQREG = """
from pyqreg import QuantReg
coef = np.asarray(QuantReg(y, np.column_stack([np.ones(len(y)), X])).fit(0.5, seed=0).params)
"""
PINBALL = """
from pinball import QuantileRegressor
model = QuantileRegressor(tau=0.5, method="{}").fit(X, y)
coef = np.append(model.intercept_, model.coef_)
"""
PEERS = {
    "pandas + pyqreg2": PYQREG,
    "pandas + pinball-qr pfn": PINBALL.format("pfn"),
    "pandas + pinball-qr fn": PINBALL.format("fn"),
}


def run(arguments):
    """Return the seconds, the processor seconds and any objective printed; None after a failure."""
    # An installed package has its bytecode cached.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    before = os.times()
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment
    )
    seconds, after = time.perf_counter() - start, os.times()
    if done.returncode:
        return None
    found = re.search(r"Objective ([\d.]+)", done.stdout)
    return seconds, sum(after[2:4]) - sum(before[2:4]), float(found[1]) if found else None


def measure(commands, rounds):
    """Take turns, so that a busy moment slows all alike. The first round only warms the caches."""
    results = {name: [] for name in commands}
    for _ in range(rounds + 1):
        for name, arguments in commands.items():
            results[name].append(None if None in results[name] else run(arguments))
    medians = {}
    for name, (_, *runs) in results.items():
        if None in runs:
            print(f"{name:28}  failed")
            continue
        seconds, processor, objectives = zip(*runs, strict=True)
        medians[name] = statistics.median(seconds), objectives[0]
        objective = "" if objectives[0] is None else f"{objectives[0]:.12g}"
        print(
            f"{name:28}{medians[name][0]:8.2f} s{statistics.median(processor):8.2f} s  {objective}"
        )
    return medians


def main():
    path, rowsift = flights_csv(), ["-m", "rowsift"]
    model = [path, "--target", "arr_delay", "--features", ",".join(NUMERIC + FACTORS)]
    model += ["--categorical", "month", "--loss", "quantile:0.5"]
    print(f"{'':28}{'time':>10}{'processor':>10}  objective")
    scripts = {name: ["-c", SCRIPT.format(fit=fit), path] for name, fit in PEERS.items()}
    fits = measure({"rowsift fit": [*rowsift, "fit", *model], **scripts}, ROUNDS)
    ours, optimum = fits.pop("rowsift fit")
    correct = {name: t for name, (t, value) in fits.items() if value <= optimum * (1 + 1e-7)}
    if correct:
        fastest = min(correct, key=correct.get)
        print(f"=> {correct[fastest] / ours:.2f}x the speed of the fastest correct peer, {fastest}")

    with tempfile.TemporaryDirectory() as folder:
        page, rows = Path(folder, "report.html"), Path(folder, "rows.csv")
        others = {
            "rowsift --help": [*rowsift, "--help"],
            "rowsift score": [*rowsift, "score", *model[:-2]],
            "rowsift sample": [*rowsift, "sample", *model, "-o", rows],
            "rowsift report": [*rowsift, "report", *model, "-o", page],
        }
        print()
        if report := measure(others, 1).get("rowsift report"):
            megabytes = page.stat().st_size / 1e6
            print(f"=> the report: {report[0] / ours:.1f}x the fit's time, {megabytes:.2f} MB")


if __name__ == "__main__":
    main()
