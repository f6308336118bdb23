"""Whitening: a well-conditioned basis of a table's columns, found from Gram matrices alone.

A Gram matrix squares the condition number, so it is trusted only for the columns that it shows to
be well apart from those before them. Each other column is replaced by its residual against the
trusted ones and the Gram matrix is formed again: block Gram-Schmidt with reorthogonalisation. A
residual no larger than the rounding error of the columns behind it marks an aliased column.

Ordinary data takes one pass and is not touched. Otherwise only the offending columns change, so
sparse data stays sparse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats, Integers
from rowsift.errors import InputError
from rowsift.linalg._cholesky import Cholesky
from rowsift.rows import Block, Metric, RowSource, require_finite

MAX_COLUMNS = 20_000
_MAX_INFLATION = 1e6  # Of a trusted column's variance; rounding errors grow by this factor.
_STORED_NOISE = 4 * EPSILON  # Relative to a column's values: how exactly they can be stored.
_COMPUTED_NOISE = 2e-13  # Relative to its spread: what computing it from others may have left.
_SAFE_SQUARES = 1e-150, 1e150


@dataclass(frozen=True)
class Basis:
    """The same rows in coordinates where the columns are independent and well conditioned.

    Attributes
    ----------
    rows : RowSource
        The rows ``Z = A @ to_original``, with as many columns as the rank. An intercept stays
        the first column.
    gram : ndarray
        ``Z.T @ diag(weights) @ Z``.
    whitener : ndarray
        The upper triangular ``W`` for which ``W.T @ gram @ W`` is the identity.
    to_original : ndarray
        Maps coefficients of ``Z`` to coefficients of ``A``, which are 0 for aliased columns.
    null : ndarray
        One column for each aliased column of ``A``; ``A @ null`` is zero to rounding.
    aliased : ndarray
        The columns of ``A`` that are combinations of the others, as a rule of earlier ones.
    column_norms : ndarray
        The weighted norms of the columns of ``A``.
    terms : ndarray
        Maps coefficients of ``Z`` to the norms of the terms of a prediction, were the columns of
        ``A`` with huge means centred. It shows how much coefficients cancel.
    total_weight : float
        The sum of the sample weights.
    resolution : float
        About the largest absolute error that rounding leaves in a leverage score.
    """

    rows: RowSource
    gram: Floats
    whitener: Floats
    to_original: Floats
    null: Floats
    aliased: Integers
    column_norms: Floats
    terms: Floats
    total_weight: float
    resolution: float

    @property
    def rank(self) -> int:
        return len(self.gram)

    @cached_property
    def metric(self) -> Metric:
        """The metric in which a row's squared norm, times its weight, is its leverage."""
        return Metric(self.whitener)

    def from_original(self, coef: Floats) -> Floats:
        """Return the coefficients of ``Z`` that predict as these coefficients of ``A`` do."""
        # Both maps together are triangular up to the order of the columns.
        solved = np.linalg.solve(np.hstack([self.to_original, self.null]), coef)
        return solved[: self.rank].astype(np.float64)


def whiten(rows: RowSource) -> Basis:
    """Find the rank and a well-conditioned basis, and refuse NaN and infinity.

    The rank does not depend on the number of rows or on the columns' units. It does not depend
    on their offsets either when some column is constant, as an intercept is.
    """
    width = rows.n_columns
    if width > MAX_COLUMNS:
        raise InputError(
            f"{rows.schema.argument} has {width:,} columns, above the limit of {MAX_COLUMNS:,} for "
            "methods that form a square matrix of that size. Use fewer columns."
        )
    gram, total_weight = _gram(rows)
    to_original = np.eye(width)
    norms = sizes = spreads = np.sqrt(gram.diagonal())
    trusted = _Trusted.of(gram) if _is_safe(gram) else None
    if trusted is None or (len(trusted.others) and _has_parallel_columns(gram)):
        rows, to_original, gram = _standardised(rows, gram)
        spreads = np.sqrt(gram.diagonal())
        scale = to_original.diagonal()
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = spreads + np.abs(to_original - np.diag(scale)).T @ (spreads / scale)
            norms = sizes / scale
        if not np.isfinite(norms).all():
            raise InputError(
                f"{rows.schema.argument} is so large that a column's weighted norm overflows; "
                "divide it, or sample_weight, by a constant."
            )
        trusted = _Trusted.of(gram)
    noise = _STORED_NOISE * sizes + _COMPUTED_NOISE * spreads

    origin, terms = np.arange(width), np.diag(spreads)
    null, aliased = np.empty((width, 0)), origin[:0]
    while len(trusted.others) or (np.sqrt(gram.diagonal()) <= noise).any():
        # Columns that are pure noise must not serve as pivots.
        trusted = _Trusted.of(gram, usable=np.sqrt(gram.diagonal()) > noise)
        keep, others, mix = trusted.columns, trusted.others, trusted.residual_map(gram)
        residual_noise = noise @ np.abs(mix)
        residual_gram, _ = _gram(_recombined(rows, keep, mix))
        lost = _unexplained(residual_gram, trusted) <= residual_noise
        polished = mix.copy()
        polished[keep] -= trusted.solve(residual_gram[: len(keep), len(keep) :])
        null = np.hstack([null, to_original @ polished[:, lost]])
        aliased = np.concatenate([aliased, origin[others[lost]]])

        mix, alive = mix[:, ~lost], np.concatenate([np.ones(len(keep), bool), ~lost])
        rows, gram = _recombined(rows, keep, mix), residual_gram[np.ix_(alive, alive)]
        to_original = np.hstack([to_original[:, keep], to_original @ mix])
        terms = np.hstack([terms[:, keep], terms @ mix])
        origin = origin[np.concatenate([keep, others[~lost]])]
        noise = np.concatenate([noise[keep], residual_noise[~lost]])
        trusted = _Trusted.of(gram)

    inflation = float((gram.diagonal() @ trusted.whitener**2).sum())
    cancellation = float((noise / np.sqrt(gram.diagonal())).max(initial=0.0)) / _COMPUTED_NOISE
    order = aliased.argsort()
    return Basis(
        rows=rows,
        gram=gram,
        whitener=trusted.whitener,
        to_original=to_original,
        null=null[:, order],
        aliased=aliased[order],
        column_norms=norms,
        terms=terms,
        total_weight=total_weight,
        resolution=8 * EPSILON * (inflation + cancellation),
    )


def _gram(rows: RowSource) -> tuple[Floats, float]:
    with np.errstate(over="ignore", invalid="ignore"):
        return rows.reduce(lambda block: (block.gram(block.weights), float(block.weights.sum())))


def _recombined(rows: RowSource, keep: Integers, mix: Floats) -> RowSource:
    return rows.transformed(lambda block: block.recombined(keep, mix), len(keep) + mix.shape[1])


def _is_safe(gram: Floats) -> bool:
    """Tell whether no column's squares are NaN or near overflow or underflow."""
    squares = gram.diagonal()
    return bool(squares.min() > _SAFE_SQUARES[0] and squares.max() < _SAFE_SQUARES[1])


def _has_parallel_columns(gram: Floats) -> bool:
    """Look for what a column with a huge mean shows beside a constant one."""
    norms = np.sqrt(gram.diagonal())
    return int(np.sum(np.abs(gram) > (1 - 1e-4) * np.outer(norms, norms))) > len(gram)


def _standardised(rows: RowSource, gram: Floats) -> tuple[RowSource, Floats, Floats]:
    """Rescale columns of extreme size and centre those with a huge mean, without rounding."""

    def extent(block: Block) -> tuple[Floats, Floats]:
        present = block.weights > 0
        used = block if present.all() else block.take(present)
        least, greatest = used.stored_range()
        if used.intercept:
            return np.append(1.0, least), np.append(1.0, greatest)
        return least, greatest

    if not np.isfinite(gram).all():
        require_finite(rows)
    least, greatest = rows.reduce(
        extent, lambda left, right: (np.minimum(left[0], right[0]), np.maximum(left[1], right[1]))
    )
    peak = np.maximum(-least, greatest)
    exponent = np.clip(np.frexp(peak)[1], -1000, 1000)
    scale = np.where(np.abs(exponent) > 100, np.ldexp(1.0, -exponent), 1.0)
    least, greatest = least * scale, greatest * scale
    to_original, shift = np.diag(scale), np.zeros(len(scale))
    constants = np.flatnonzero((least == greatest) & (peak > 0))
    if len(constants):
        anchor = constants[0]
        shift = np.where(greatest - least < 0.05 * peak * scale, (least + greatest) / 2, 0.0)
        shift[anchor] = 0.0
        to_original[anchor] -= scale[anchor] * shift / least[anchor]
    if shift.any() or (scale != 1).any():
        rows = rows.transformed(lambda block: block.rescaled(scale, shift))
        gram, _ = _gram(rows)
    if not np.isfinite(gram).all():
        raise InputError("sample_weight is so large that sums overflow; divide it by a constant.")
    return rows, to_original, gram


@dataclass(frozen=True)
class _Trusted:
    """The columns that a Gram matrix shows to be well apart, their whitener, and the others."""

    columns: Integers
    whitener: Floats
    others: Integers

    @classmethod
    def of(cls, gram: Floats, usable: Flags | None = None) -> _Trusted:
        squares, everything = gram.diagonal(), np.arange(len(gram))
        usable = squares > 0 if usable is None else usable
        if len(gram) and usable.all() and not (factor := Cholesky(gram)).shifted:
            whitener = factor.whitener()
            if (squares @ whitener**2).max() <= _MAX_INFLATION:
                return cls(everything, whitener, everything[:0])

        # Taking the columns in order makes the later of two aliased columns the one to go.
        whitener = np.zeros(gram.shape)
        chosen: list[int] = []
        for column in np.flatnonzero(usable).tolist():
            count = len(chosen)
            known = whitener[:count, :count]
            overlap = gram[column, chosen] @ known
            residual = np.append(-(known @ overlap), 1.0)
            left = squares[column] - overlap @ overlap
            if squares[[*chosen, column]] @ residual**2 <= _MAX_INFLATION * left:
                whitener[: count + 1, count] = residual / np.sqrt(left)
                chosen.append(column)
        count = len(chosen)
        columns = np.array(chosen, dtype=np.intp)
        return cls(columns, whitener[:count, :count].copy(), np.setdiff1d(everything, columns))

    def solve(self, right: Floats) -> Floats:
        return self.whitener @ (self.whitener.T @ right)

    def residual_map(self, gram: Floats) -> Floats:
        """Return the matrix that maps rows to the other columns' residuals against the trusted."""
        mix = np.zeros((len(gram), len(self.others)))
        mix[self.columns] = -self.solve(gram[np.ix_(self.columns, self.others)])
        mix[self.others, np.arange(len(self.others))] = 1.0
        return mix


def _unexplained(residual_gram: Floats, trusted: _Trusted) -> Floats:
    """Bound the norms of the residual columns after projecting out the trusted ones again."""
    count = len(trusted.columns)
    squares = residual_gram.diagonal()[count:]
    explained = np.sum((trusted.whitener.T @ residual_gram[:count, count:]) ** 2, axis=0)
    return np.sqrt(np.maximum(squares - explained, 0.0) + 1e-9 * squares)
