"""The lasso beside its peers: python benchmarks/lasso.py [median] [logistic] [path]."""

import sys

import numpy as np
from harness import compare
from workloads import few_matter

import rowsift as rs

# From R's rq.fit.lasso, and from glum and skglm, which agree.
MEDIAN_OBJECTIVE, LOGISTIC_OBJECTIVE = 154597.663399, 41775.3096998


def check(results, reference):
    print(f"=> objective / reference - 1 = {results['rowsift'].value / reference - 1:.1e}")


def median(X, y, _, lasso=1000):
    from quantes.linear import high_dim

    def objective(intercept, coef):
        return np.abs(y - intercept - X @ coef).sum() / 2 + lasso * np.abs(coef).sum()

    def ours():
        return rs.fit(X, y, loss="quantile:0.5", lasso=lasso)

    def smoothed():
        return high_dim(X, y).l1(tau=0.5, Lambda=lasso / len(y), standardize=False)["beta"]

    contenders = {
        "rowsift": (ours, lambda model: objective(model.intercept, model.coef)),
        "quantes": (smoothed, lambda beta: objective(beta[0], beta[1:])),
    }
    # quantes smooths the loss, so it ends above the optimum. Its time counts all the same.
    results = compare("few_matter, lasso median (target 10x)", contenders, rtol=1e-2, budget=1)
    check(results, MEDIAN_OBJECTIVE)


def logistic_objectives(X, labels, penalties, intercepts, coefs):
    margins = (X @ coefs.T + intercepts) * (1 - 2 * labels)[:, None]
    return np.logaddexp(0, margins).sum(axis=0) + penalties * np.abs(coefs).sum(axis=1)


def glum_path(X, labels, penalties):
    from glum import GeneralizedLinearRegressor

    options = {"family": "binomial", "l1_ratio": 1, "alpha_search": True, "gradient_tol": 1e-6}
    model = GeneralizedLinearRegressor(alpha=list(penalties / len(X)), **options).fit(X, labels)
    return model.intercept_path_, model.coef_path_


def logistic(X, _, labels):
    penalties = np.array([200.0])

    def value(found):
        return logistic_objectives(X, labels, penalties, *found)[0]

    def ours():
        model = rs.fit(X, labels, loss="logistic", lasso=200)
        return model.intercept, model.coef[None]

    contenders = {
        "rowsift": (ours, value),
        "glum": (lambda: glum_path(X, labels, penalties), value),
    }
    check(compare("few_matter, logistic lasso", contenders, budget=0.5), LOGISTIC_OBJECTIVE)


def path(X, _, labels):
    first = np.abs((labels - labels.mean()) @ X).max()
    penalties = np.geomspace(first, first / 1000, 50)

    def total(found):
        return logistic_objectives(X, labels, penalties, *found).sum()

    def ours():
        found = rs.lasso_path(X, labels, loss="logistic")
        return found.intercepts, found.coefs

    contenders = {
        "rowsift": (ours, total),
        "glum": (lambda: glum_path(X, labels, penalties), total),
    }
    compare("few_matter, logistic path of 50 penalties (target 5x)", contenders)


if __name__ == "__main__":
    cases, data = {case.__name__: case for case in (median, logistic, path)}, few_matter()
    for name in sys.argv[1:] or cases:
        cases[name](*data)
