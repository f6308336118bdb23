"""Clusters: how many there are, which effects they contain, and the variance of their scores.

A cluster that lies within one block is finished there. Only the others keep a running sum, and if
those would not fit in memory they are taken some at a time, in more passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.regression._effects import Effect, effects_of
from rowsift.regression.inference._survey._tally import Tally, distinct
from rowsift.rows import Block, Schema

_MOST_SUMS = 12_000_000  # Entries of running sums in one pass: about 100 MB, thrice that to merge.


@dataclass(frozen=True)
class Clustering:
    """One way to group the rows: by a vector of codes, or by the pairs of two."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]

    @property
    def sign(self) -> int:
        """Its sign in the two-way variance of Cameron, Gelbach and Miller (2011)."""
        return 1 if len(self.names) == 1 else -1

    def keys(self, block: Block) -> Integers:
        """Return a number for each row's cluster."""
        keys = block.vectors[self.names[0]].astype(np.int64, copy=False)
        for name, size in zip(self.names[1:], self.sizes[1:], strict=True):
            keys = keys * size + block.vectors[name]
        return keys


@dataclass(frozen=True, eq=False)
class Clusters:
    """A clustering, the number of its clusters, and the keys of those in several blocks."""

    clustering: Clustering
    count: int
    spread: Integers

    def n_rounds(self, width: int) -> int:
        """Return the number of passes that scores of this width need."""
        return max(-(-len(self.spread) * width // _MOST_SUMS), 1)

    def sum_scores(
        self, block: Block, rows: Block, scores: Floats, round_: int
    ) -> tuple[Floats, Tally]:
        """Sum ``scores[i] * rows[i]`` by the block's clusters.

        Return the Gram matrix of the sums that are complete, and this round's share of the rest.
        """
        used = np.flatnonzero(block.weights)
        keys = self.clustering.keys(block)[used]
        # Sums that list the same clusters in every block merge fastest.
        listed = self.spread if len(self.spread) <= len(keys) else self.spread[:0]
        keys, places = distinct(np.concatenate([keys, listed]))
        places = places[: len(used)]
        sums = np.zeros((len(keys), rows.n_columns))
        rows.scatter(used, places, scores[used], sums)
        numbers = np.searchsorted(self.spread, keys)
        is_spread = numbers < len(self.spread)
        is_spread[is_spread] = self.spread[numbers[is_spread]] == keys[is_spread]
        due = is_spread & (numbers % self.n_rounds(rows.n_columns) == round_)
        complete = sums[~is_spread & (round_ == 0)]
        return complete.T @ complete, Tally.of(numbers[due], sums[due])


@dataclass(frozen=True, eq=False)
class _Owners:
    """The cluster of each level of an effect, or -1 if unseen; None once a level has had two."""

    clusters: Integers | None

    @classmethod
    def of(cls, levels: Integers, keys: Integers, n_levels: int) -> _Owners:
        clusters = np.full(n_levels, -1)
        clusters[levels] = keys
        return cls(clusters if np.array_equal(clusters[levels], keys) else None)

    def __add__(self, other: _Owners) -> _Owners:
        left, right = self.clusters, other.clusters
        if left is None or right is None or ((left != right) & (left >= 0) & (right >= 0)).any():
            return _Owners(None)
        return _Owners(np.maximum(left, right))


@dataclass(frozen=True, eq=False)
class Census:
    """The clusters of a table, if it has any.

    Attributes
    ----------
    terms : tuple of Clusters
        One for one-way clusters; for two-way, each way and then their intersection.
    nested : ndarray
        The columns of the absorbed effects whose levels each lie within one cluster.
    """

    terms: tuple[Clusters, ...]
    nested: Integers

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def ways(self) -> tuple[Clusters, ...]:
        """The one or two clusterings that the user gave."""
        return self.terms[:2]

    @property
    def fewest(self) -> int:
        return min(way.count for way in self.ways)


@dataclass(frozen=True, eq=False)
class Clusterings:
    """Takes a `Census`: `count` each block, add the results, and hand the sum to `census`.

    Attributes
    ----------
    terms : tuple of Clustering
    effects : tuple of Effect
    """

    terms: tuple[Clustering, ...]
    effects: tuple[Effect, ...]

    @classmethod
    def of(cls, schema: Schema, from_original: Callable[[Floats], Floats]) -> Clusterings:
        names: list[tuple[str, ...]] = [
            (name,) for name in ("cluster", "cluster2") if name in schema.groups
        ]
        names += [names[0] + names[1]] if len(names) == 2 else []
        terms = [Clustering(way, tuple(len(schema.groups[n]) for n in way)) for way in names]
        return cls(tuple(terms), effects_of(schema, from_original) if terms else ())

    def count(self, block: Block) -> tuple[tuple[Tally, ...], tuple[_Owners, ...]]:
        """Note which clusters a block has, and in which of them each level lies."""
        used = block.weights > 0
        keys = [term.keys(block)[used] for term in self.terms]
        present = [distinct(some)[0] for some in keys]
        owners = []
        for effect in self.effects:
            levels = effect.levels(block)[used]
            owners += [_Owners.of(levels, some, effect.n_levels) for some in keys[:2]]
        return tuple(Tally.of(some, np.ones((len(some), 1))) for some in present), tuple(owners)

    def census(self, counted: tuple[Any, Any]) -> Census:
        """Turn the sum of the blocks' counts into a census."""
        tallies, owners = counted
        terms = []
        for clustering, tally in zip(self.terms, tallies, strict=True):
            keys, n_blocks = tally.totals()
            if len(keys) < 2:
                raise InputError(
                    Message("{$cluster} puts all rows in one cluster; errors need two or more.")
                )
            terms.append(Clusters(clustering, len(keys), keys[n_blocks[:, 0] > 1]))
        n_ways = len(self.terms[:2])
        nested = [
            effect.columns
            for number, effect in enumerate(self.effects)
            if any(one.clusters is not None for one in owners[number * n_ways :][:n_ways])
        ]
        return Census(tuple(terms), np.concatenate([np.empty(0, np.int64), *nested]))
