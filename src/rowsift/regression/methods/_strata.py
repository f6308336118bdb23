"""Samples that hold every row near a loss's kink, and ever fewer further away.

Rows are ranked by how far they are from the kink for their leverage. The nearest form the band,
and are all kept. Each further stratum has twice the rows of the last and half the inclusion
probability, so the sample is equally detailed at every scale, and its size does not depend on the
data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import FLOAT, OUT_VECTOR, VECTOR, kernel
from rowsift.rows import Block
from rowsift.sampling import Sample

_FIRST_PROBABILITY = 0.14  # All strata together then hold about as many rows as the band.
_ROWS_PER_COLUMN = 30  # Sampled by leverage wherever they lie, so that no direction goes unseen.
_STRETCH = 512  # Rows that stay in the first cache between the kernel's loops.


@kernel(VECTOR, FLOAT, VECTOR, VECTOR, VECTOR, FLOAT, FLOAT, FLOAT, OUT_VECTOR)
def _rates(
    gaps: Floats,
    unit: float,
    norms: Floats,
    weights: Floats,
    edges: Floats,
    first_probability: float,
    below: float,
    above: float,
    out: Floats,
) -> None:
    squares = np.empty(_STRETCH)
    for first in range(0, len(out), _STRETCH):
        stretch = slice(first, first + _STRETCH)
        rates, gap, norm, weight = out[stretch], gaps[stretch], norms[stretch], weights[stretch]
        for i in range(len(rates)):
            squares[i], rates[i] = (gap[i] / unit) ** 2, 1.0
        for stratum in range(len(edges)):
            edge, probability = edges[stratum] ** 2, first_probability * 0.5**stratum
            for i in range(len(rates)):
                rates[i] = probability if squares[i] > edge * norm[i] else rates[i]
        for i in range(len(rates)):
            floor = _ROWS_PER_COLUMN * norm[i] * weight[i] * (above if gap[i] > 0 else below)
            rates[i] = floor if floor > rates[i] else rates[i]


@dataclass(frozen=True)
class Strata:
    """The outer edges of the band and the strata, in distance per unit of a row's norm."""

    edges: Floats
    unit: float  # The gaps are divided by it, so that their squares stay in range.
    first_probability: float

    @classmethod
    def estimate(
        cls,
        sample: Sample,
        gaps: Floats,
        norms: Floats,
        size: float,
        rank: int,
        thinning: float = 1.0,
    ) -> Strata:
        """Place the edges so that the table's band has about ``size`` rows.

        ``gaps`` are the sample's signed distances to the kink, and ``norms`` its squared norms.
        ``thinning`` multiplies the inclusion probabilities beyond the band.
        """
        distances = np.abs(gaps) / np.sqrt(norms + 1e-300)
        order = np.argsort(distances)
        counts = 1 / sample.probabilities[order]
        counts[:rank] = 1  # A fit passes through that many rows; they stand for no others.
        ranks = np.cumsum(counts)
        n_strata = max(int(np.ceil(np.log2(ranks[-1] / size))), 0)
        edges = distances[order[np.searchsorted(ranks, size * 2.0 ** np.arange(n_strata))]]
        unit = float(edges[0]) if n_strata and edges[0] > 0 else 1.0
        return cls(np.minimum(edges / unit, 1e100), unit, thinning * _FIRST_PROBABILITY)

    @property
    def band_width(self) -> float:
        return float(self.edges[0]) * self.unit if len(self.edges) else np.inf

    def draw(
        self,
        block: Block,
        gaps: Floats,
        norms: Floats,
        seed: int,
        emphasis: tuple[float, float] = (1.0, 1.0),
    ) -> Sample:
        """Sample a block. ``emphasis`` scales the leverage of rows below and above the kink."""
        rates, strata = np.empty(block.n_rows), (self.edges, self.first_probability)
        _rates(gaps, self.unit, norms, block.weights, *strata, *emphasis, rates)
        return Sample.of(block, rates, seed)
