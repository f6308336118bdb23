"""K-fold cross-validation, with folds from a hash of the row numbers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.messages import Message
from rowsift.regression._effects import Effect, effects_of
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods import Folds, Target, arguments
from rowsift.rows import Block, new_seed
from rowsift.solvers import ElasticNet


class CrossValidation:
    """A split of a problem's rows. A fold that the hash leaves empty is passed over."""

    def __init__(self, problem: Problem, loss: Loss, count: int) -> None:
        self._problem = problem
        self._folds = folds = _with_idle_rows(problem, loss, Folds(count, new_seed(problem.rng)))

        def by_fold(block: Block) -> Floats:
            """Sum the weight, and that of the rows that hold the intercept up and down."""
            sides, numbers = loss.recession(block.y), folds.of(block)
            parts = 1.0, sides >= 0, sides <= 0
            return np.array([np.bincount(numbers, block.weights * part, count) for part in parts])

        def by_use(block: Block) -> Floats:
            """Sum the weight that each fold is judged by, and all that it uses."""
            numbers, sums = folds.of(block), np.empty((2, count))
            for fold in range(count):
                weights = folds.weights(block, fold)
                sums[:, fold] = weights @ (numbers == fold), weights.sum()
            return sums

        totals = problem.rows.reduce(by_fold)
        total = totals[0].sum()
        held, used = problem.rows.reduce(by_use) if folds.idle else (totals[0], total)
        self._used = np.flatnonzero(held)
        self._weights, self._shares = held[self._used], ((used - held) / total)[self._used]
        if len(self._used) < 2:
            rows = "rows in each absorbed level" if folds.idle else "rows"
            template = "There are too few {rows} for {$cv} folds; leave it out."
            raise InputError(Message(template, rows=rows))
        if problem.rows.schema.intercept and (np.count_nonzero(totals[1:], axis=1) < 2).any():
            raise InputError(
                Message(
                    "One fold has all the rows of a class, or all the counts above zero, so the "
                    "others cannot be fitted. Raise {$cv} or change {$rng}, or leave {$cv} out."
                )
            )

    def targets(self, penalties: Sequence[ElasticNet]) -> list[Target]:
        """Return each fold's fits. The objective is a sum, so the penalties shrink with it."""
        return [
            Target(ElasticNet(share * lasso, share * alpha), self._folds, int(fold))
            for fold, share in zip(self._used, self._shares, strict=True)
            for lasso, alpha in penalties
        ]

    def losses(self, solutions: Sequence[Solution], loss: Loss) -> tuple[Floats, Floats]:
        """Return the mean held-out loss at each penalty, and its standard error, from one pass."""
        folds, used, weights = self._folds, self._used, self._weights
        coefs = np.array([found.coef for found in solutions])
        coefs = coefs.reshape(len(used), -1, self._problem.rank)

        def held_out(block: Block) -> Floats:
            numbers, totals = folds.of(block), np.zeros(coefs.shape[:2])
            for place, fold in enumerate(used.tolist()):
                rows = block.take((numbers == fold) & (folds.weights(block, fold) > 0))
                with np.errstate(over="ignore"):
                    values = loss._on(rows)._value(arguments(rows, loss, coefs[place]))
                totals[place] = values @ rows.weights
            return totals

        means = self._problem.rows.reduce(held_out) / weights[:, None]
        mean = np.average(means, axis=0, weights=weights)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = np.average((means - mean) ** 2, axis=0, weights=weights)
        return mean, np.sqrt(variance / (len(used) - 1))


def _with_idle_rows(problem: Problem, loss: Loss, folds: Folds) -> Folds:
    """Set aside in each fold the absorbed levels to which its training rows give no finite effect.

    Those have no such rows, or only rows of one class or with counts of 0. Their held-out loss
    would be arbitrary, and could outweigh all the rest.
    """
    effects = effects_of(problem.rows.schema, problem.basis.from_original)
    if not effects:
        return folds
    folds = replace(folds, idle=(np.empty(0, np.int64),) * folds.count)
    while True:
        before = sum(map(len, folds.idle))
        for effect in effects:
            counts = problem.rows.reduce(partial(_training_counts, folds, effect, loss))
            found = problem.rows.reduce(partial(_rows_of, effect, counts.min(axis=1) == 0))
            more = map(np.concatenate, found)
            folds = replace(folds, idle=tuple(map(np.union1d, folds.idle, more)))
        # Rows that go with a level of one effect may have held up a level of another.
        if len(effects) == 1 or sum(map(len, folds.idle)) == before:
            return folds


def _training_counts(folds: Folds, effect: Effect, loss: Loss, block: Block) -> Integers:
    """Count for each fold the training rows that hold each level up, and that hold it down."""
    levels, sides, numbers = effect.levels(block), loss.recession(block.y), folds.of(block)
    counts = np.empty((folds.count, 2, effect.n_levels), np.int64)
    for fold in range(folds.count):
        trains = (numbers != fold) & (folds.weights(block, fold) > 0)
        for side, holds in enumerate([sides >= 0, sides <= 0]):
            counts[fold, side] = np.bincount(levels[trains & holds], minlength=effect.n_levels)
    return counts


def _rows_of(effect: Effect, marked: Flags, block: Block) -> tuple[list[Integers], ...]:
    """List for each fold the rows of the levels that it marks."""
    levels, has_weight = effect.levels(block), block.weights > 0
    return tuple([block.index[own[levels] & has_weight]] for own in marked)
