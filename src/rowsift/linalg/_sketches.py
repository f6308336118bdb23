"""Subspace embeddings: random matrices ``S``, with few rows, for which ``|S A x| ≈ |A x|``.

Column ``i`` of ``S`` is a function of the seeds and ``i`` alone, so ``S`` is never stored and
``S @ A`` does not depend on how the rows of ``A`` are split up.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, DenseBlock, RowSource, new_seed, row_uniforms, walsh_hadamard

_SCRATCH_ENTRIES = 1 << 22  # 32 MB for each thread.


class Embedding(ABC):
    """A random matrix ``S`` with ``size`` rows, for which ``S.T @ S`` averages to the identity."""

    size: int

    @abstractmethod
    def add_block(self, block: Block, out: Floats) -> None:
        """Add the block's share of ``S @ diag(sqrt(weights)) @ A`` to ``out``."""

    @abstractmethod
    def transposed_times(self, first: int, stop: int, matrix: Floats) -> Floats:
        """Return ``(S.T @ matrix)[first:stop]``."""

    def sketch(self, rows: RowSource) -> Floats:
        """Return ``S @ diag(sqrt(weights)) @ A``, in one pass."""
        return rows.accumulate(self.add_block, (self.size, rows.n_columns))


class SparseSigns(Embedding):
    """A stack of ``depth`` CountSketches of ``buckets`` rows each (Kane and Nelson 2014).

    Applying it costs ``depth`` additions for each nonzero of the matrix.
    """

    def __init__(self, depth: int, buckets: int, rng: np.random.Generator) -> None:
        self.depth, self.buckets, self.size = depth, buckets, depth * buckets
        self.seeds = tuple(new_seed(rng) for _ in range(depth))

    def entries(self, index: Integers) -> tuple[Integers, Floats]:
        """Return the positions and the values of the nonzeros in these columns, a row for each."""
        codes = np.empty((len(index), self.depth), np.int64)
        for table, seed in enumerate(self.seeds):
            codes[:, table] = row_uniforms(seed, index) * (2 * self.buckets)
        values = (np.array([1.0, -1.0]) / math.sqrt(self.depth))[codes & 1]
        codes >>= 1
        codes += self.buckets * np.arange(self.depth)
        return codes, values

    def columns(self, index: Integers) -> sparse.csc_array:
        """Return ``S[:, index]``."""
        targets, values = self.entries(index)
        starts = self.depth * np.arange(len(index) + 1)
        shape = self.size, len(index)
        return sparse.csc_array((values.ravel(), targets.ravel(), starts), shape=shape)

    def add_block(self, block: Block, out: Floats) -> None:
        targets, values = self.entries(block.index)
        values *= np.sqrt(block.weights)[:, None]
        sources = np.repeat(np.arange(block.n_rows), self.depth)
        block.scatter(sources, targets.ravel(), values.ravel(), out)

    def transposed_times(self, first: int, stop: int, matrix: Floats) -> Floats:
        return self.columns(np.arange(first, stop)).T @ matrix


class SubsampledHadamard(Embedding):
    """Random signs, a Walsh-Hadamard transform, and a uniform sample of its rows (the SRHT).

    Entry ``(f, i)`` of a Hadamard matrix is the parity of the bits that ``f`` and ``i`` share. So
    an aligned chunk of ``2**k`` rows needs only a transform of that length, read at the low bits
    of each sampled ``f`` and signed by its high bits. The sum over chunks is the transform of the
    whole zero-padded matrix, for any number of rows and any chunk length.
    """

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.size = size
        self._seed = new_seed(rng)
        self._frequencies = rng.integers(2**62, size=size)

    def _chunks(
        self, first: int, stop: int, width: int
    ) -> Iterator[tuple[slice, slice, Floats, Integers, Floats]]:
        """Yield the aligned chunks that cover some rows.

        Each is given as the rows' places in the range and in the chunk, a zeroed array for it,
        and the position and the factor with which each sampled row reads its transform.
        """
        longest = min(stop - first, self.size, max(_SCRATCH_ENTRIES // width, 1))
        length = 1 << (longest.bit_length() - 1)
        positions = self._frequencies & (length - 1)
        for origin in range(first - first % length, stop, length):
            low, high = max(origin, first), min(origin + length, stop)
            odd = np.bitwise_count(self._frequencies & origin) & 1
            yield (
                slice(low - first, high - first),
                slice(low - origin, high - origin),
                np.zeros((length, width)),
                positions,
                np.where(odd, -1.0, 1.0) / math.sqrt(self.size),
            )

    def _signs(self, index: Integers) -> Floats:
        return np.where(row_uniforms(self._seed, index) < 0.5, -1.0, 1.0)

    def add_block(self, block: Block, out: Floats) -> None:
        scales = self._signs(block.index) * np.sqrt(block.weights)
        chunks = self._chunks(block.start, block.start + block.n_rows, block.n_columns)
        for rows, places, chunk, positions, factors in chunks:
            block.scatter(np.r_[rows], np.r_[places], scales[rows], chunk)
            walsh_hadamard(chunk)
            DenseBlock(chunk).scatter(positions, np.arange(self.size), factors, out)

    def transposed_times(self, first: int, stop: int, matrix: Floats) -> Floats:
        out, sampled = np.empty((stop - first, matrix.shape[1])), DenseBlock(matrix)
        for rows, places, chunk, positions, factors in self._chunks(first, stop, matrix.shape[1]):
            sampled.scatter(np.arange(self.size), positions, factors, chunk)
            walsh_hadamard(chunk)
            out[rows] = chunk[places]
        out *= self._signs(np.arange(first, stop))[:, None]
        return out
