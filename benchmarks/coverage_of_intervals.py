"""How often 95% intervals cover the truth, for each coefficient on its own.

    python benchmarks/coverage_of_intervals.py [CASE | CASE/LOSS ...] [--draws N]

Without a name it runs every case. The target is 92 to 98%, or at least 92% for a coreset.
"""

import argparse
import time
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import rowsift as rs

TRUTH = np.array([0.5, 1.0, -0.5, 0.0])


class Draw(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray = TRUTH
    weights: np.ndarray | None = None
    options: dict = {}  # noqa: RUF012


def response(loss, X, normal, spread=1.0):
    """Turn standard normal noise into a response of which the loss estimates `TRUTH`."""
    eta, uniform = TRUTH[0] + X @ TRUTH[1:], special.ndtr(normal)
    if loss == "logistic":
        return uniform < special.expit(eta)
    if loss == "poisson":
        return stats.poisson.ppf(uniform, np.exp(eta))
    if loss == "gamma":
        return special.gammaincinv(2, uniform) * np.exp(eta) / 2
    level = float(loss.partition(":")[2]) if loss.startswith("quantile") else 0.5
    return eta + spread * (normal - special.ndtri(level))


def clustered(rng, loss, **options):
    """80 clusters of 8 rows, which share half of the noise, all of one column and half of one."""
    cluster = np.arange(640) // 8
    shared, own = rng.standard_normal((80, 4))[cluster], rng.standard_normal((640, 4))
    mixed = (shared + own) / np.sqrt(2)
    X = 0.7 * np.column_stack([shared[:, 0], mixed[:, 1], own[:, 2]])
    return Draw(X, response(loss, X, mixed[:, 3]), options={"cluster": cluster, **options})


def two_way(rng, loss):
    """40 firms over 30 years, each with its own shock to the noise and to the columns."""
    firm, year = np.divmod(np.arange(1200), 30)
    shocks = rng.standard_normal((40, 4))[firm] + rng.standard_normal((30, 4))[year]
    values = (shocks + np.sqrt(2) * rng.standard_normal((1200, 4))) / 2
    X = values[:, :3]
    return Draw(X, response(loss, X, values[:, 3]), options={"cluster": [firm, year]})


def survey(rng, loss):
    """About 800 rows with whole weights; the chance to be asked depends on the answer."""
    X, normal = 0.7 * rng.standard_normal((2000, 3)), rng.standard_normal(2000)
    weights = np.where(normal > 0.5, 500, 2500) * np.where(X[:, 0] > 0, 1, 2)
    asked = rng.random(2000) < 500 / weights
    X, normal, weights = X[asked], normal[asked], weights[asked]
    return Draw(X, response(loss, X, normal), TRUTH, weights, {"weight_kind": "sampling"})


def _rounded_rows(rng, n, step):
    X = rng.standard_normal((n, 3))
    return X, step * np.round(response("l2", X, rng.standard_normal(n)) / step)


@cache
def _rounded_truth(loss, step):
    fit = rs.fit(*_rounded_rows(np.random.default_rng(1), 1_000_000, step), loss=loss)
    return np.append(fit.intercept, fit.coef)


def rounded(rng, loss, step=1.0):
    """400 responses that are rounded to the size of their noise, which leaves about ten values."""
    return Draw(*_rounded_rows(rng, 400, step), _rounded_truth(loss, step))


def lognormal(rng, loss, **options):
    """1,000 rows, in which a lognormal column scales the noise."""
    X = rng.standard_normal((1000, 3))
    X[:, 0] = np.exp(X[:, 0])
    options = {"vcov": "robust", **options} if loss == "l2" else options
    return Draw(X, response(loss, X, rng.standard_normal(1000), X[:, 0]), options=options)


def outliers(rng, loss):
    """300 rows, of which a fifth are bad leverage points."""
    X = rng.standard_normal((300, 3))
    y = response(loss, X, rng.standard_normal(300))
    X[:60, 0] += 10
    y[:60] -= 30
    return Draw(X, y)


@cache
def _table(loss):
    rng = np.random.default_rng(2)
    X = 0.4 * rng.standard_t(5, (20_000, 3))
    y = response(loss, X, rng.standard_normal(20_000), 0.5 + np.abs(X[:, 0]))
    fit = rs.fit(X, y, loss=loss)
    return X, y, np.append(fit.intercept, fit.coef)


def coreset(rng, loss):
    """600 weighted rows of 20,000. The truth is the fit of all rows."""
    X, y, truth = _table(loss)
    core = rs.coreset(X, y, loss=loss, size=600, rng=rng)
    return Draw(core.X, core.y, truth, core.weights, {"weight_kind": "sampling"})


def bootstrap(rng, loss):
    """The rows of `clustered`, with percentile intervals from a bootstrap of the clusters."""
    return clustered(rng, loss, vcov="bootstrap")


COMMON = ["l2", "l1", "quantile:0.9", "huber", "logistic", "poisson"]
CASES = {
    clustered: [*COMMON, "gamma"],
    two_way: ["l2", "l1"],
    survey: [*COMMON, "gamma"],
    rounded: ["l2", "l1", "quantile:0.9", "huber"],
    lognormal: ["l2", "l1", "quantile:0.9", "huber", "lp:1.5", "tukey:4.7", "mm"],
    outliers: ["mm"],
    coreset: COMMON,
    bootstrap: ["l2", "l1", "logistic"],
}


def run(case, loss, n_draws):
    """Print the coverage, and how often a summary had a note beyond its routine ones."""
    rng, hits, doubts, start = np.random.default_rng(0), [], 0, time.process_time()
    for _ in range(n_draws):
        draw = case(rng, loss)
        fit = rs.fit(draw.X, draw.y, loss=loss, sample_weight=draw.weights)
        summary = fit.summary(**draw.options)
        hits.append((summary.lower <= draw.truth) & (draw.truth <= summary.upper))
        doubts += any(word in summary for word in ("too small", "rough", "undefined", "in steps"))
    shares = np.mean(hits, axis=0)
    is_met = shares.min() >= 0.92 and (case is coreset or shares.max() <= 0.98)
    print(
        f"{case.__name__ + '/' + loss:26}{'  '.join(f'{share:6.1%}' for share in shares)}"
        f"{doubts / n_draws:9.0%}{time.process_time() - start:7.0f} s{'  MISSED' * (not is_met)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(case.__name__ for case in CASES))
    parser.add_argument("--draws", type=int, default=1000)
    given = parser.parse_args()
    print(f"{'':26}{'const.':>6}{'x0':>8}{'x1':>8}{'x2':>8}{'warned':>9}")
    for case, losses in CASES.items():
        for loss in losses:
            if not given.names or {case.__name__, f"{case.__name__}/{loss}"} & {*given.names}:
                run(case, loss, given.draws)
