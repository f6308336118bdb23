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


def widths(entries=20_000_000):
    """Tables of one size. The cost should follow that of a Gram matrix and some passes."""
    print("\nLogistic fits\n    d        n  seconds  passes  in (Gram + 10 products)")
    for d in 5, 10, 20, 50, 80, 120, 200, 500, 1000, 2000:
        X, _, y = workloads.wide(max(entries // d, 15 * d), d)
        unit = measure(lambda X=X: (X.T @ X, [X @ X[0] for _ in range(10)]), budget=0.2).seconds
        found = measure(ours(X, y, loss="logistic")[0], lambda fit: fit.n_passes, budget=0.5)
        print(f"{d:5}{len(X):9}{found.seconds:9.2f}{found.value:8.0f}{found.seconds / unit:8.1f}")


ROWS = {row.__name__: row for row in (rare_events, wide, counts, claims, widths)}

if __name__ == "__main__":
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
