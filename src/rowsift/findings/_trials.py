"""How well coresets and uniform samples of several sizes stand in for a table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import rowsift as rs
from rowsift._typing import Floats, Integers
from rowsift.errors import ConvergenceWarning, InputError, SeparationError
from rowsift.findings._reasons import WIDEST
from rowsift.linalg import Basis, whiten
from rowsift.losses import Lp, with_response_for
from rowsift.rows import Block, Data, ProgressLike, RowSource

#: The penalty for classes that are separable. Beside a sum over all rows it is slight.
FALLBACK_ALPHA = 1.0
_N_SIZES = 5
_LARGEST_SIZE = 20_000


@dataclass(frozen=True)
class Trials:
    """Errors with one row for each size and one column for each draw.

    Attributes
    ----------
    is_excess : bool
        Whether an error is the relative excess, on all rows, of the objective of the sample's fit.
        Otherwise it is the sample's ℓ2 distortion.
    """

    sizes: Integers
    coreset: Floats
    uniform: Floats
    is_excess: bool


def usual_sizes(n_rows: int, rank: int) -> Integers:
    """Return round sizes from a few times the rank to a third of the rows; none if too few fit."""
    least = max(5 * rank, 10)
    most = min(n_rows // 3, max(_LARGEST_SIZE, 4 * least))
    if most < 1.5 * least:
        return np.empty(0, np.int64)
    return np.unique([int(float(f"{size:.2g}")) for size in np.geomspace(least, most, _N_SIZES)])


def run_trials(
    data: Data,
    model: rs.Fit | None,
    *,
    sizes: Sequence[int] | None = None,
    draws: int | None = None,
    rng: np.random.Generator,
    progress: ProgressLike = False,
) -> Trials:
    """Draw both kinds of sample, and compare each one's fit with `model`.

    Without a model, or with one that leaves no loss to compare with, measure the distortion.
    """
    with data.open(intercept=True, progress=progress) as rows:
        if sizes is None and rows.n_columns > WIDEST:
            return Trials(np.empty(0, np.int64), np.empty((0, 0)), np.empty((0, 0)), False)
        basis = whiten(rows)
        chosen = usual_sizes(rows.n_rows, basis.rank) if sizes is None else np.unique(sizes)
        if draws is None:
            work = rows.n_rows * basis.rank**2
            draws = 9 if work < 1e8 else 5 if work < 2e9 else 3 if work < 1e11 else 1
        # The fit of a sample does not know which of its columns are effects, and free of a penalty.
        if model is not None and model.alpha and model.effects:
            model = None
        if model is not None:
            rows, _ = with_response_for(model.loss, rows)
            at_zero = _objectives(rows, model, np.zeros((1, rows.n_columns)))[0]
            model = model if model.objective > 1e-12 * at_zero else None
        source = basis.rows if model is None else rows
        has_labels = rows.schema.labels is not None
        loss = model.loss if model else rs.losses.Logistic() if has_labels else Lp(2)
        results = []
        for size in np.repeat(chosen, draws).tolist():
            coreset = rs.coreset(**vars(data), loss=loss, size=size, rng=rng, progress=progress)
            kept = source.take(rows.numbers(coreset.indices)).replace(weights=coreset.weights)
            for sample in kept, uniform_sample(source, size, rng):
                results.append(fitted(sample, model) if model else _distortion(sample, basis))
        errors = np.array(results)
        if model is not None and results:
            errors = excess(rows, model, errors)
    errors = errors.reshape(len(chosen), draws, 2)
    return Trials(chosen, errors[..., 0], errors[..., 1], is_excess=model is not None)


def uniform_sample(rows: RowSource, size: int, rng: np.random.Generator) -> Block:
    """Draw rows with equal chances, and weight them to stand for all."""
    size = min(size, rows.n_rows)
    sample = rows.take(np.sort(rng.choice(rows.n_rows, size, replace=False)))
    return sample.replace(weights=sample.weights * (rows.n_rows / size))


def _distortion(sample: Block, basis: Basis) -> float:
    ratios = np.linalg.eigvalsh(basis.whitener.T @ sample.gram(sample.weights) @ basis.whitener)
    return float(np.abs(ratios - 1).max())


def fitted(sample: Block, model: rs.Fit) -> Floats:
    """Fit a sample of the model's columns; NaN if it cannot be fitted at all."""
    first = int(model._schema.intercept)
    for alpha in model.alpha, FALLBACK_ALPHA:
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                found = rs.fit(
                    sample.stored()[:, first:],
                    sample.y,
                    loss=model.loss,
                    offset=sample.offset,
                    fit_intercept=bool(first),
                    alpha=alpha,
                    tol=1e-7,
                    sample_weight=sample.weights,
                )
            return found._all_coef
        except SeparationError:
            continue
        except InputError:  # It has only one class, or no weight.
            break
    return np.full(sample.n_columns, np.nan)


def excess(rows: RowSource, model: rs.Fit, coefs: Floats) -> Floats:
    """Return how far above the model's objective each row of `coefs` is, relatively."""
    return np.maximum(_objectives(rows, model, coefs) / model.objective - 1, 0.0)


def _objectives(rows: RowSource, model: rs.Fit, coefs: Floats) -> Floats:
    """Return the model's objective at each row of `coefs`, in one pass; infinite for NaN."""
    loss, finite = model.loss, np.nan_to_num(coefs)
    totals = rows.reduce(lambda block: np.array([loss._total(block, coef) for coef in finite]))
    totals += (
        model.alpha / 2 * (finite[:, rows.schema.penalised] ** 2).sum(axis=1)
        if model.alpha
        else 0.0
    )
    return np.where(np.isnan(coefs[:, 0]), np.inf, totals)
