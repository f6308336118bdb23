"""The number of columns from which a sketch beats exact leverage, and what ``auto`` chooses."""

import numpy as np
from harness import measure
from scipy import sparse

import rowsift as rs

N_ROWS = 50_000
CASES = [(width, 1.0) for width in (50, 100, 200, 400, 800, 1200)] + [(1000, 0.01), (1000, 0.2)]


def seconds(A, **options):
    return measure(lambda: rs.leverage_scores(A, rng=0, **options), budget=0.15).seconds


def main():
    rng = np.random.default_rng(0)
    print(f"{N_ROWS:,} rows; speed-ups are over the exact method")
    print(
        f"{'columns':>8}{'density':>9}{'exact':>9}"
        + f"{'eps':>7}{'speed-up':>10}{'auto':>8}" * 2
        + "   srht at 0.5"
    )
    for width, density in CASES:
        if density < 1:
            A = sparse.random_array((N_ROWS, width), density=density, format="csr", rng=rng)
        else:
            A = rng.standard_normal((N_ROWS, width))
        scores, exact = rs.leverage_scores(A), seconds(A)
        line = f"{width:8,}{density:9g}{exact:7.2f} s"
        for eps in (0.5, 0.2):
            sketched = not np.array_equal(rs.leverage_scores(A, eps=eps, rng=0), scores)
            speed_up = exact / seconds(A, method="sketch", eps=eps)
            line += f"{eps:7g}{speed_up:9.2f}x{'sketch' if sketched else 'exact':>8}"
        print(f"{line}{exact / seconds(A, method='sketch', embedding='srht'):13.2f}x", flush=True)


if __name__ == "__main__":
    main()
