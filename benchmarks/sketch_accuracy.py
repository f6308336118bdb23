"""How often sketched leverage meets eps, and how well pairs and streams are answered."""

import time
import tracemalloc

import numpy as np
from scipy import stats

import rowsift as rs

SEEDS = range(20)


def matrices(n, d, rng):
    """Yield each kind of matrix with its leverage, which is known from its construction."""
    gaussian = rng.standard_normal((n, d))
    coherent = np.vstack([np.eye(d), 1e-4 * gaussian[d:]])
    flat, peaked = np.linalg.qr(gaussian)[0], np.linalg.qr(coherent)[0]
    rotation = np.linalg.qr(rng.standard_normal((d, d)))[0]
    for name, A, basis in (
        ("incoherent", gaussian, flat),
        ("coherent", coherent, peaked),
        ("rank-deficient", coherent @ rng.standard_normal((d, d + 10)), peaked),
        ("condition 1e10", flat * np.logspace(0, -10, d) @ rotation, flat),
    ):
        yield name, A, np.sum(basis**2, axis=1)


def scores(n, d, settings):
    print(f"\n{n:,} x {d}: seeds of {len(SEEDS)} with every score within eps (worst error)")
    print(" " * 16 + "".join(f"{f'{embedding} {eps}':>14}" for embedding, eps in settings))
    for name, A, exact in matrices(n, d, np.random.default_rng(0)):
        line = f"{name:16}"
        for embedding, eps in settings:
            options = {"method": "sketch", "eps": eps, "embedding": embedding}
            runs = np.array([rs.leverage_scores(A, rng=seed, **options) for seed in SEEDS])
            errors = np.abs(runs / exact - 1).max(axis=1)
            line += f"{np.sum(errors <= eps):7} ({errors.max():.2f})"
        print(line, flush=True)


def pairs(n=1_000_000, d=50):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    planted = np.sort(rng.choice(n, (20, 2), replace=False), axis=1)
    A[planted, np.arange(20)[:, None]] = 3000
    print(f"\n{n:,} x {d}: 20 planted pairs")
    for method in ("exact", "sketch"):
        start = time.perf_counter()
        found = rs.cross_leverage(A, threshold=0.2, method=method, rng=0)
        seconds = time.perf_counter() - start
        hits = set(zip(found.rows, found.cols, strict=True)) & set(map(tuple, planted))
        print(f"{method:8}{len(hits)} found, {len(found) - len(hits)} others, {seconds:.2f} s")


def stream(n=1_000_000, d=10, seeds=range(5)):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    planted, deleted = rng.choice(n, (2, 20), replace=False)
    A[planted] *= 100
    exact = rs.leverage_scores(A)
    passing = (deleted[:, None] * d + np.arange(d)).ravel()
    wild = rng.normal(0, 1e5, len(passing))
    order = rng.permutation(n * d + 2 * len(passing))
    rows, cols = np.divmod(np.concatenate([np.arange(n * d), passing, passing])[order], d)
    changes = np.concatenate([A.ravel(), wild, -wild])[order]
    print(f"\n{n:,} x {d}: 20 planted rows, {len(order):,} shuffled updates and deletions")
    for seed in seeds:
        tracemalloc.start()
        sketch, start = rs.LeverageSketch(n, d, rng=seed), time.perf_counter()
        sketch.update(rows, cols, changes)
        seconds = time.perf_counter() - start
        heavy, entropy = sketch.heavy_rows(), sketch.entropy()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        hits = np.isin(heavy.indices, planted).sum()
        print(
            f"{hits} found, {len(heavy) - hits} others, scores within "
            f"{np.abs(heavy.scores / exact[heavy.indices] - 1).max():.0%}, entropy off by "
            f"{entropy - stats.entropy(exact, base=2):+.3f} bits, {sketch.nbytes / A.nbytes:.1%} "
            f"of the memory ({peak / A.nbytes:.1%} during queries), updates {seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    scores(50_000, 50, [(kind, eps) for kind in ("sparse", "srht") for eps in (0.5, 0.2)])
    scores(20_000, 500, [("sparse", 0.5)])  # Wide enough for the second projection.
    pairs()
    stream()
