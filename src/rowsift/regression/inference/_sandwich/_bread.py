"""The bread of a sandwich: the objective's expected curvature, ready to be solved with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from rowsift._typing import Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.regression.inference._sandwich._scores import Scorer
from rowsift.regression.inference._setting import Setting
from rowsift.rows import Block

_FLAT = 1e-8  # Of the mean curvature: a direction that has less has no row near the loss's bend.
_MAIN_PART = 0.1  # Of a direction's largest term: a column with more is said to be in it.


@dataclass(frozen=True, eq=False)
class Bread:
    """A factored curvature.

    Attributes
    ----------
    system : Cholesky
        It includes any ridge.
    rough, undefined : ndarray of bool
        The wanted columns that lie in a direction without curvature, which was either estimated
        from a wider window, or left out.
    """

    system: Cholesky
    rough: Flags
    undefined: Flags


def factor_bread(setting: Setting, scorer: Scorer, matrix: Any, mean_curvature: float) -> Bread:
    """Factor a curvature that is not negative. A category of two distant rows makes it singular."""
    problem, none = setting.problem, np.zeros(len(setting.columns), bool)
    gram = problem.basis.gram
    matrix = matrix + problem.penalty.matrix if problem.penalty else matrix
    system = Cholesky(matrix)
    if not system.shifted and (
        setting.loss.dispersion or system.trace_of_solve(gram) * mean_curvature < 1 / _FLAT
    ):
        return Bread(system, none, none)
    if setting.loss.convex and not (problem.basis.has_levels or setting.loss.dispersion):
        try:
            return _filled_in(setting, scorer, matrix)
        except linalg.LinAlgError:
            pass
    if not mean_curvature > 0:
        return Bread(Cholesky(gram), none, ~none)
    # A trace of the design's own curvature leaves the other directions as they are.
    padding = gram * (_FLAT * mean_curvature)
    system = Cholesky(matrix + padding)
    real, added = (system.sandwich_diagonal(part, setting.to_columns) for part in (matrix, padding))
    return Bread(system, none, added > real)


def _filled_in(setting: Setting, scorer: Scorer, matrix: Floats) -> Bread:
    """Give the flat directions the curvature of windows that reach past each row's residual."""
    basis = setting.problem.basis

    def widened(block: Block) -> Floats:
        scores = scorer(block)
        reach = np.maximum(2 * np.abs(block.y - scores.eta), scorer.window.width)
        curvatures = scores.loss.curvature(block.y, scores.eta, reach)
        return block.gram(block.weights * np.maximum(curvatures, 0.0))

    wide = setting.passes.reduce(widened)
    shares, directions = linalg.eigh(matrix, wide)
    flat = directions[:, shares < 10 * _FLAT]
    terms = np.abs(basis.to_original @ flat) * basis.column_norms[:, None]
    rough = (terms > _MAIN_PART * terms.max(axis=0)).any(axis=1)[setting.columns]
    return Bread(Cholesky(matrix + wide @ flat @ flat.T @ wide), rough, np.zeros(len(rough), bool))
