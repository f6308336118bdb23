"""Whitening: a well-conditioned basis of a table's columns, found from Gram matrices alone.

A Gram matrix squares the condition number, so it is trusted only for the columns that it shows to
be well apart from those before them. Each other column is replaced by its residual against the
trusted ones and the Gram matrix is formed again: block Gram-Schmidt with reorthogonalisation. A
residual no larger than the rounding error of the columns behind it marks an aliased column.

Ordinary data takes one pass and is not touched. Otherwise only the offending columns change, so
sparse data stays sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rowsift.errors import InputError
from rowsift.linalg._basis import Basis, weighted_gram
from rowsift.linalg._standardise import Standardisation, has_parallel_columns, is_safe
from rowsift.linalg._trusted import Trusted, column_noise
from rowsift.messages import Argument, Message
from rowsift.rows import Block, RowSource, require_finite, stack
from rowsift.rows.blocks import BorderedGram, LevelBlock

T = TypeVar("T")

MAX_COLUMNS = 20_000  # A square matrix of that size takes 3.2 GB.
_MAX_EXPANDED = 10_000  # The limit on any design's columns, apart from levels that stay codes.
_SAMPLE_SEED = 0x5EED


def whiten(rows: RowSource, *, keep_levels: bool = False, keep: float = 0) -> Basis:
    """Find the rank and a well-conditioned basis, and refuse NaN and infinity.

    The rank does not depend on the number of rows or on the columns' units. It does not depend
    on their offsets either when some column is constant, as an intercept is.

    Parameters
    ----------
    rows : RowSource
    keep_levels : bool
        Whether the caller can work with a `LevelBasis`, should the rows hold a categorical column
        as codes. Otherwise its dummies become ordinary columns.
    keep : float
        About how many rows the first pass should keep as `Basis.sample`, unless it keeps levels.
    """
    return whiten_and_reduce(rows, lambda _: 0, keep_levels=keep_levels, keep=keep)[0]


def whiten_and_reduce(
    rows: RowSource, function: Callable[[Block], T], *, keep_levels: bool = False, keep: float = 0
) -> tuple[Basis, T]:
    """Return `whiten`'s basis and ``rows.reduce(function)``, which share the first pass."""
    first_pass = partial(_first_pass, rows.schema.argument, keep_levels, keep / rows.n_rows)
    with np.errstate(over="ignore", invalid="ignore"):
        (gram, total_weight, samples, found), reduced = rows.reduce(
            lambda block: (first_pass(block), function(block))
        )
    if isinstance(gram, BorderedGram):
        from rowsift.linalg._whiten_levels import whiten_levels

        return whiten_levels(rows, gram, total_weight, found[0]), reduced
    table = _Table(expand_levels(rows) if found else rows, stack(samples) if samples else None)
    return _whiten_dense(table, gram, total_weight), reduced


def expand_levels(rows: RowSource) -> RowSource:
    """Return the rows with any codes as ordinary dummies; a pass refuses too many of those."""
    return rows.transformed(_expanded)


def _expanded(block: Block) -> Block:
    if not isinstance(block, LevelBlock):
        return block
    if block.n_stored > _MAX_EXPANDED:
        raise InputError(
            f"A categorical column has {block.n_dummies:,} dummies, and this method needs a square "
            f"matrix over all {block.n_stored:,} columns, above its limit of {_MAX_EXPANDED:,}. "
            "Leave the column out, or group its rare levels."
        )
    return block.expanded()


def _first_pass(
    argument: str, keep_levels: bool, share: float, block: Block
) -> tuple[Any, float, list[Block], list[slice]]:
    """Return a block's Gram matrix, its weight, its part of the sample, and where levels stand."""
    weights, found = block.weights, [block.levels] if isinstance(block, LevelBlock) else []
    if keep_levels and isinstance(block, LevelBlock):
        return block.with_levels_first().gram(weights), float(weights.sum()), [], found
    block = _expanded(block)
    if block.n_columns > MAX_COLUMNS:
        raise InputError(
            Message(
                "{matrix} has {width:,} columns, above the limit of {limit:,} for methods that "
                "form a square matrix of that size. Use fewer columns.",
                matrix=Argument(argument),
                width=block.n_columns,
                limit=MAX_COLUMNS,
            )
        )
    sample = [block.take((block.uniforms(_SAMPLE_SEED) < share) & (weights > 0))] if share else []
    return block.gram(weights), float(weights.sum()), sample, found


class _Table:
    """Rows and a sample of them, whose columns change together."""

    def __init__(self, rows: RowSource, sample: Block | None) -> None:
        self.rows, self.sample = rows, sample

    def transformed(self, function: Callable[[Block], Block], width: int) -> _Table:
        sample = None if self.sample is None else function(self.sample)
        return _Table(self.rows.transformed(function, width), sample)

    def recombined(self, keep: Any, mix: Any) -> _Table:
        return self.transformed(lambda block: block.recombined(keep, mix), len(keep) + mix.shape[1])


def _whiten_dense(table: _Table, gram: Any, total_weight: float) -> Basis:
    width, squares = len(gram), gram.diagonal()
    trusted = Trusted.of(gram, squares) if is_safe(squares) else None
    to_original = np.eye(width)
    norms = sizes = spreads = np.sqrt(squares)
    if trusted is None or (len(trusted.others) and has_parallel_columns(gram)):
        if not np.isfinite(gram).all():
            require_finite(table.rows)
        if change := Standardisation.of(table.rows):
            table = table.transformed(lambda b: b.rescaled(change.scale, change.shift), width)
            gram = weighted_gram(table.rows)
        to_original, squares = change.to_original, gram.diagonal()
        spreads = np.sqrt(squares)
        sizes, norms = change.sizes(spreads, table.rows.schema.argument)
        trusted = Trusted.of(gram, squares)
    noise = column_noise(sizes, spreads)

    origin, terms = np.arange(width), np.diag(spreads)
    null, aliased = np.empty((width, 0)), origin[:0]
    while len(trusted.others) or (np.sqrt(squares) <= noise).any():
        trusted = Trusted.of(gram, squares, noise)
        keep, others, mix = trusted.columns, trusted.others, trusted.residual_map(gram)
        residual_noise = noise @ np.abs(mix)
        residual_gram = weighted_gram(table.recombined(keep, mix).rows)
        lost = trusted.unexplained(residual_gram, residual_gram.diagonal()) <= residual_noise
        polished = mix.copy()
        polished[keep] -= trusted.solve(residual_gram[: len(keep), len(keep) :])
        null = np.hstack([null, to_original @ polished[:, lost]])
        aliased = np.concatenate([aliased, origin[others[lost]]])

        mix, alive = mix[:, ~lost], np.concatenate([np.ones(len(keep), bool), ~lost])
        table, gram = table.recombined(keep, mix), residual_gram[np.ix_(alive, alive)]
        to_original = np.hstack([to_original[:, keep], to_original @ mix])
        terms = np.hstack([terms[:, keep], terms @ mix])
        origin = origin[np.concatenate([keep, others[~lost]])]
        noise, squares = np.concatenate([noise[keep], residual_noise[~lost]]), gram.diagonal()
        trusted = Trusted.of(gram, squares)

    order = aliased.argsort()
    return Basis(
        rows=table.rows,
        gram=gram,
        whitener=trusted.whitener,
        to_original=to_original,
        null=null[:, order],
        aliased=aliased[order],
        column_norms=norms,
        terms=terms,
        total_weight=total_weight,
        resolution=trusted.resolution(squares, noise),
        sample=table.sample,
    )
