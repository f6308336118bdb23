"""Logistic and Poisson fits beside their peers: python benchmarks/glm.py [row ...]."""

import sys

import numpy as np
import workloads
from harness import compare, measure

import rowsift as rs


def ours(*data, **options):
    return lambda: rs.fit(*data, **options), lambda fit: fit.objective


def objective(loss, X, y):
    return lambda model: loss.value(y, X @ np.ravel(model.coef_) + model.intercept_).sum()


def logistic_peers(X, y):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=np.inf, tol=1e-7, max_iter=1000)
    value = objective(rs.losses.Logistic(), X, 2 * y - 1)
    return {"scikit-learn lbfgs": (lambda: model.fit(X, y), value)}


def rare_events():
    X, y = workloads.rare_events()
    vector = np.ones(X.shape[1])
    product = measure(lambda: X @ vector, budget=0.5).seconds
    compare(
        "rare_events, logistic (target 14 products)",
        {"rowsift": ours(X, y, loss="logistic")},
        units={"matrix-vector products": product},
    )


def wide():
    X, _, y = workloads.wide()
    contenders = {"rowsift": ours(X, y, loss="logistic"), **logistic_peers(X, y)}
    compare("wide, logistic (target 1.5x)", contenders, budget=1)


def counts():
    from glum import GeneralizedLinearRegressor
    from sklearn.linear_model import PoissonRegressor

    X, y = workloads.counts()
    peers = {
        "glum": GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-7),
        "scikit-learn newton": PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-7),
        "scikit-learn lbfgs": PoissonRegressor(alpha=0, tol=1e-7, max_iter=1000),
    }
    value = objective(rs.losses.Poisson(), X, y)
    contenders = {name: (lambda m=model: m.fit(X, y), value) for name, model in peers.items()}
    contenders = {"rowsift": ours(X, y, loss="poisson"), **contenders}
    compare("counts, Poisson (target 6x)", contenders, rtol=1e-9, budget=1)


def claims():
    from glum import GeneralizedLinearRegressor

    frame = workloads.claims()
    terms = workloads.CLAIMS_FORMULA.partition(" + offset")[0].replace("log(", "np.log(")
    offset = np.log(frame["Exposure"].to_numpy())
    model = GeneralizedLinearRegressor(
        family="poisson", alpha=0, gradient_tol=1e-7, formula=terms, drop_first=True
    )

    def value(fitted):
        eta = fitted.linear_predictor(frame, offset=offset, context={"np": np})
        return rs.losses.Poisson().value(frame["ClaimNb"], eta).sum()

    contenders = {
        "rowsift": ours(frame, formula=workloads.CLAIMS_FORMULA, loss="poisson"),
        "glum": (lambda: model.fit(frame, offset=offset, context={"np": np}), value),
    }
    compare("claims, Poisson, from the frame (target 3x)", contenders, rtol=1e-9, budget=1)


def widths(entries=10_000_000):
    """Tables of about one size. The cost should follow that of a Gram matrix and some passes."""
    losses = "logistic", "poisson", "huber:1", "huber", "lp:1.5"
    for d in 5, 200:  # Measurements are forked from here, and should find the kernels loaded.
        X, _, labels = workloads.wide(30_000, d)
        for loss in losses:
            rs.fit(X, labels if loss in ("logistic", "poisson") else X[:, 0] ** 2, loss=loss)
    print("\nFits in units of a Gram matrix and 10 products, with their passes")
    print(f"{'d':>5}{'n':>9}{'unit, s':>9}" + "".join(f"{loss:>12}" for loss in losses))
    for d in 5, 20, 50, 90, 120, 200, 500, 2000:
        X, y, labels = workloads.wide(max(entries // d, 8 * d), d)
        counts = np.random.default_rng(0).poisson(np.exp(np.tanh(y / np.sqrt(d))))
        unit = measure(lambda X=X: (X.T @ X, [X @ X[0] for _ in range(10)]), budget=0.1).seconds
        print(f"{d:5}{len(X):9}{unit:9.2f}", end="")
        for loss in losses:
            response = {"logistic": labels, "poisson": counts}.get(loss, y)
            found = measure(ours(X, response, loss=loss)[0], lambda fit: fit.n_passes, budget=0.05)
            print(f"{found.seconds / unit:7.1f} ({found.value:2.0f})", end="", flush=True)
        print()


ROWS = {row.__name__: row for row in (rare_events, wide, counts, claims, widths)}

if __name__ == "__main__":
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
