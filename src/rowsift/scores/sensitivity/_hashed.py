"""Sensitivities of signed sums of rows: Algorithms 1 and 6 of Padmanabhan et al. (2023)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import Basis
from rowsift.rows import Block, new_seed
from rowsift.scores.sensitivity._embedding import default_size, embed
from rowsift.scores.sensitivity._exact import ESTIMATE, LOWER, UPPER, Scorer

_SUM_ENTRIES = 1 << 19  # Of the signed sums that one pass forms.
_RTOL = 0.02  # Far below the method's own error.
_EMBEDDED_PER_COLUMN = 64  # Likewise, for the sample's error.


@dataclass(frozen=True)
class _Buckets:
    """A random partition into groups of ``alpha`` rows, by an affine permutation of the rows."""

    n_rows: int
    alpha: int
    stride: int
    offset: int

    @classmethod
    def draw(cls, n_rows: int, alpha: int, rng: np.random.Generator) -> "_Buckets":
        stride = int(rng.integers(1, max(min(n_rows, 2**62 // n_rows), 2)))
        while math.gcd(stride, n_rows) > 1:
            stride += 1
        return cls(n_rows, min(alpha, n_rows), stride, int(rng.integers(n_rows)))

    def of(self, index: Integers) -> Integers:
        return (index.astype(np.int64) * self.stride + self.offset) % self.n_rows // self.alpha


def _signed_sums(
    block: Block, buckets: _Buckets, wanted: Integers, seeds: list[int], p: float
) -> Floats:
    """Return the block's share of each sum: sign vectors by wanted buckets by columns."""
    bucket = buckets.of(block.index)
    slots = np.searchsorted(wanted, bucket).clip(max=len(wanted) - 1)
    inside = (wanted[slots] == bucket) & (block.weights > 0)
    members = block.take(inside)
    values = members.to_dense() * members.weights[:, None] ** (1 / p)
    sums = np.zeros((len(seeds), len(wanted), block.n_columns))
    for target, seed in zip(sums, seeds, strict=True):
        signs = np.where(members.uniforms(seed) < 0.5, -1.0, 1.0)
        np.add.at(target, slots[inside], signs[:, None] * values)
    return sums


@dataclass(frozen=True)
class Hashed:
    """Gives each row the largest sensitivity among the signed sums that hold it."""

    scorer: Scorer
    buckets: _Buckets
    norms: Floats

    def bracket(self, block: Block) -> Floats:
        bracket = self.scorer.free(block)
        shared = self.scorer.powers(self.norms[self.buckets.of(block.index)])
        shared[bracket[:, UPPER] == 0] = 0.0
        bracket[:, ESTIMATE] = np.clip(shared, bracket[:, LOWER], 1.0)
        bracket[:, UPPER] = bracket.max(axis=1)
        return bracket

    def estimate(self, block: Block) -> Floats:
        return self.bracket(block)[:, ESTIMATE]

    def lower(self, block: Block) -> Floats:
        return self.scorer.free(block)[:, LOWER]

    def upper(self, block: Block) -> Floats:
        return self.bracket(block)[:, UPPER]


def hash_rows(
    basis: Basis,
    scorer: Scorer,
    indices: Integers | None,
    alpha: int,
    n_signs: int,
    size: int | None,
    rng: np.random.Generator,
) -> Hashed:
    """Solve the sums that hold the rows with these numbers, or all sums."""
    p = scorer.frame.p
    embedding = embed(basis, scorer, size or default_size(basis.rank, p, _EMBEDDED_PER_COLUMN), rng)
    buckets = _Buckets.draw(basis.rows.n_rows, alpha, rng)
    seeds = [new_seed(rng) for _ in range(n_signs)]
    norms = np.zeros(-(-buckets.n_rows // buckets.alpha))
    needed = np.arange(len(norms)) if indices is None else np.unique(buckets.of(indices))
    step = max(_SUM_ENTRIES // (n_signs * basis.rank), 1)
    for start in range(0, len(needed), step):
        wanted = needed[start : start + step]
        sums = basis.rows.reduce(
            partial(_signed_sums, buckets=buckets, wanted=wanted, seeds=seeds, p=p)
        )
        solved = embedding.dual_norms(sums.reshape(-1, basis.rank), _RTOL)
        norms[wanted] = solved.upper.reshape(n_signs, -1).max(axis=0)
    return Hashed(scorer, buckets, norms)
