"""How good a fit on a coreset is, what the rank survives, and what a coreset costs."""

import numpy as np
import workloads
from harness import measure
from scipy.linalg import block_diag

import rowsift as rs

SEEDS = range(20)
SIZE = 5000


def excess(core, X, y, best):
    """Return how far the fit on a coreset is above the full optimum, relative to it."""
    try:
        model = rs.fit(core.X, core.y, sample_weight=core.weights, loss=best.loss, rng=0)
    except rs.SeparationError:
        return np.inf
    prediction = X @ model.coef + model.intercept
    t = (1 - 2 * y) * prediction if best.loss.classifies else y - prediction
    return best.loss(t).sum() / best.objective - 1


def median_regression():
    X, y = workloads.flights()
    best = rs.fit(X, y, loss="l1")
    print(f"flights, l1, {SIZE} rows")
    distortions = []
    for calibrate, target in (False, "0.6%"), (True, "0.02%"):
        cores = [rs.coreset(X, y, loss="l1", size=SIZE, calibrate=calibrate, rng=s) for s in SEEDS]
        errors = [excess(core, X, y, best) for core in cores]
        distortions.append(np.median([rs.distortion(core, X, y).worst for core in cores]))
        print(
            f"  calibrate={calibrate!s:6}excess loss {np.median(errors):.5%} (target {target}, "
            f"worst seed {max(errors):.5%}), distortion {distortions[-1]:.4f}"
        )
    print(f"  ratio of the distortions {distortions[1] / distortions[0]:.2f} (target 1.25)")


def rare_categories():
    X, y = workloads.flights_wide()
    samples = (rs.coreset(X, y, loss="l1", size=SIZE, rng=seed).X for seed in SEEDS)
    lost = sum(np.linalg.matrix_rank(rows - rows[0]) < X.shape[1] for rows in samples)
    print(f"flights_wide: {lost} of {len(SEEDS)} draws lose a category (target 0)")


def rare_events():
    X, y = workloads.rare_events()
    best, medians = rs.fit(X, y, loss="logistic"), []
    print(f"rare_events, logistic, {SIZE} rows")
    for method in "uniform", "auto":
        cores = [rs.coreset(X, y, loss="logistic", size=SIZE, method=method, rng=s) for s in SEEDS]
        medians.append(np.median([excess(core, X, y, best) for core in cores]))
        drift = np.median([abs(np.average(c.y, weights=c.weights) / y.mean() - 1) for c in cores])
        print(f"  {cores[0].method:8}excess loss {medians[-1]:.3%}, base rate off by {drift:.1%}")
    print(f"  {medians[0] / medians[1]:.0f}x below uniform sampling (target 10)")


def two_blocks(d=40, size=220):
    """Theorem B.1 of Munteanu and Omlor. No rows are forced in, so only the scores count."""
    gaussian = np.random.default_rng(0).standard_normal((2000, d))
    A = block_diag(gaussian, np.tile(np.eye(d), (50, 1)))
    print(f"two-block matrix of rank {2 * d}, l1, {size} rows")
    for method, keep_rank in ("sensitivity", False), ("augmented", False), ("augmented", None):
        options = {"method": method, "keep_rank": keep_rank, "fit_intercept": False}
        samples = (rs.coreset(A, loss="l1", size=size, rng=seed, **options).X for seed in SEEDS)
        ranks = np.array([np.linalg.matrix_rank(rows) for rows in samples])
        print(
            f"  {method:12}keep_rank={keep_rank!s:6}median rank {np.median(ranks):g}, "
            f"full in {np.sum(ranks == 2 * d)} of {len(ranks)}"
        )


def cost():
    X, y = workloads.heavy()
    unit = measure(lambda: rs.leverage_scores(X)).seconds
    print(f"heavy, {SIZE} rows; leverage_scores takes {unit:.3f} s (target: at most 10 of them)")
    for loss in "l2", "l1", "quantile:0.9", "huber", "huber:2":
        found = measure(lambda loss=loss: rs.coreset(X, y, loss=loss, size=SIZE, rng=0), budget=1.5)
        print(
            f"  {loss:14}{found.seconds:.3f} s = {found.seconds / unit:.1f}, "
            f"{found.extra_megabytes:.0f} MB extra"
        )


def weight_scheme():
    A = np.column_stack(workloads.heavy(100_000, 20))
    for loss in "huber:1", "huber:1,0.5", "huber:1,3", "tukey:3":
        scheme = rs.multiscale_weights(A, loss)
        print(f"{loss:12}{scheme}, scores sum to {scheme.scores.sum() / A.shape[1]:.2f} ranks")


if __name__ == "__main__":
    for part in cost, median_regression, rare_categories, rare_events, two_blocks, weight_scheme:
        part()
