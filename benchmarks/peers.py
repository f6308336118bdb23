"""Other tools, each as a function from (X, y) to the intercept and the coefficients."""

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from pinball import QuantileRegressor
from pyqreg import QuantReg
from sklearn.linear_model import HuberRegressor, LogisticRegression


def with_ones(X, order="C"):
    A = np.ones((len(X), X.shape[1] + 1), order=order)
    A[:, 1:] = X
    return A


def _estimator(make):
    def fit(X, y):
        model = make().fit(X, y)
        return np.append(model.intercept_, model.coef_)

    return fit


def quantile(q):
    return {
        "pinball-qr fn": _estimator(lambda: QuantileRegressor(tau=q, method="fn")),
        "pinball-qr pfn": _estimator(lambda: QuantileRegressor(tau=q, method="pfn")),
        "pyqreg2 ipm": lambda X, y: QuantReg(y, with_ones(X, "F")).fit_ipm(q),
        "pyqreg2 preprocessed": lambda X, y: QuantReg(y, with_ones(X, "F")).fit_preproc_ipm(
            q, np.random.default_rng(0)
        ),
    }


def logistic():
    def scikit_learn(solver, tol):
        return _estimator(lambda: LogisticRegression(C=np.inf, solver=solver, tol=tol))

    return {
        "glum": _estimator(lambda: GeneralizedLinearRegressor(family="binomial", alpha=0)),
        "scikit-learn lbfgs": scikit_learn("lbfgs", 1e-4),
        "scikit-learn lbfgs, 1e-6": scikit_learn("lbfgs", 1e-6),
        "scikit-learn Newton": scikit_learn("newton-cholesky", 1e-4),
        "scikit-learn Newton, 1e-6": scikit_learn("newton-cholesky", 1e-6),
        "statsmodels Logit": lambda X, y: sm.Logit(y, with_ones(X)).fit(disp=0).params,
    }


def huber():
    return {
        "scikit-learn Huber": _estimator(lambda: HuberRegressor(alpha=0)),
        "statsmodels RLM": lambda X, y: sm.RLM(y, with_ones(X)).fit().params,
    }


def lp(p):
    def reweighted(X, y, stretch):
        """Full-data steps in NumPy: IRLS at a stretch of 1, and Newton's at 1 / (p - 1)."""
        A = with_ones(X)
        coef = np.linalg.solve(A.T @ A, A.T @ y)
        residual = y - A @ coef
        objective = np.sum(np.abs(residual) ** p)
        while True:
            root = np.maximum(np.abs(residual), 1e-10) ** (p / 2 - 1)
            scaled = A * root[:, None]
            step = stretch * np.linalg.solve(scaled.T @ scaled, (root * residual) @ scaled)
            moved = A @ step
            while (reached := np.sum(np.abs(residual - moved) ** p)) > objective * (1 + 1e-14):
                step, moved = step / 2, moved / 2
            coef, residual = coef + step, residual - moved
            if objective - reached <= 1e-9 * objective:
                return coef
            objective = reached

    return {
        "NumPy Newton": lambda X, y: reweighted(X, y, 1 / (p - 1)),
        "NumPy IRLS": lambda X, y: reweighted(X, y, 1),
    }
