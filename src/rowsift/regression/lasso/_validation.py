"""K-fold cross-validation, with folds from a hash of the row numbers."""

from collections.abc import Sequence

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.messages import Message
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods import Folds, Target, arguments
from rowsift.rows import Block, new_seed
from rowsift.solvers import ElasticNet


class CrossValidation:
    """A split of a problem's rows. A fold that the hash leaves empty is passed over."""

    def __init__(self, problem: Problem, loss: Loss, count: int) -> None:
        self._problem = problem
        self._folds = folds = Folds(count, new_seed(problem.rng))

        def by_fold(block: Block) -> Floats:
            """Sum the weight, and that of the rows that hold the intercept up and down."""
            sides, numbers = loss.recession(block.y), folds.of(block)
            parts = 1.0, sides >= 0, sides <= 0
            return np.array([np.bincount(numbers, block.weights * part, count) for part in parts])

        totals = problem.rows.reduce(by_fold)
        self._used = np.flatnonzero(totals[0])
        self._weights = totals[0, self._used]
        if len(self._used) < 2:
            raise InputError(Message("There are too few rows for {$cv} folds; leave it out."))
        if problem.rows.schema.intercept and (np.count_nonzero(totals[1:], axis=1) < 2).any():
            raise InputError(
                Message(
                    "One fold has all the rows of a class, or all the counts above zero, so the "
                    "others cannot be fitted. Raise {$cv} or change {$rng}, or leave {$cv} out."
                )
            )

    def targets(self, penalties: Sequence[ElasticNet]) -> list[Target]:
        """Return each fold's fits. The objective is a sum, so the penalties shrink with it."""
        shares = 1 - self._weights / self._weights.sum()
        return [
            Target(ElasticNet(share * lasso, share * alpha), self._folds, int(fold))
            for fold, share in zip(self._used, shares, strict=True)
            for lasso, alpha in penalties
        ]

    def losses(self, solutions: Sequence[Solution], loss: Loss) -> tuple[Floats, Floats]:
        """Return the mean held-out loss at each penalty, and its standard error, from one pass."""
        folds, used, weights = self._folds, self._used, self._weights
        coefs = np.array([found.coef for found in solutions])
        coefs = coefs.reshape(len(used), -1, self._problem.rank)

        def held_out(block: Block) -> Floats:
            numbers, totals = folds.of(block), np.zeros(coefs.shape[:2])
            for place, fold in enumerate(used):
                rows = block.take((numbers == fold) & (block.weights > 0))
                with np.errstate(over="ignore"):
                    values = loss._on(rows)._value(arguments(rows, loss, coefs[place]))
                totals[place] = values @ rows.weights
            return totals

        means = self._problem.rows.reduce(held_out) / weights[:, None]
        mean = np.average(means, axis=0, weights=weights)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.average((means - mean) ** 2, axis=0, weights=weights)
        return mean, np.sqrt(variance / (len(used) - 1))
