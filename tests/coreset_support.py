"""Inputs and plain NumPy measurements for the tests of coresets."""

import numpy as np
from support import heavy_table

from rowsift.losses import as_loss


def labelled_table(n, d, seed, offset=-3.0):
    """Heavy-tailed rows with labels from a logistic model; a lower offset makes ones rarer."""
    X, _ = heavy_table(n, d, seed)
    noise = np.random.default_rng(seed + 1).logistic(size=n)
    return X, (X.sum(axis=1) / np.sqrt(d) + offset > noise).astype(int)


def table_for(loss, n, d, seed):
    return (labelled_table if as_loss(loss).of_margin else heavy_table)(n, d, seed)


def row_losses(loss, X, y, coef, intercept):
    """Each row's loss, along the last axis; ``coef`` may hold one vector a row."""
    prediction = coef @ X.T + intercept
    return loss((1 - 2 * y) * prediction if loss.of_margin else y - prediction)


def relative_errors(core, X, y, coef, intercept):
    values = row_losses(core.loss, X, y, coef, intercept)
    return np.abs(values[..., core.indices] @ core.weights / values.sum(axis=-1) - 1)


def worst_on_a_grid(core, X, y):
    """Brute force for one column and an intercept: circles of all sizes about two centres."""
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    radii = [1e-4, 0.01, 0.1, 0.3, 0.6, 1, 2, 4, 10, 100, 1e4]
    centres = np.zeros(2), np.polyfit(X[:, 0], y, 1)
    rings = (centre + radius * circle for centre in centres for radius in radii)
    return max(relative_errors(core, X, y, ring[:, :1], ring[:, 1:]).max() for ring in rings)
