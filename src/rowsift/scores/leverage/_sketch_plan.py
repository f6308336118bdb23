"""How large the two projections of sketched leverage must be, and whether they pay.

The sizes in the paper's proofs exceed the number of rows of any real input. Ours come from the
Gaussian case, where an estimate divided by the true score has an F distribution, and are checked
by experiment for the embeddings that are really used.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtr, fdtrc

from rowsift.linalg import Embedding, SparseSigns, SubsampledHadamard
from rowsift.rows import RowSource

_FAILURE = 1e-3  # The probability, in the Gaussian case, that any estimate misses eps.
_MARGIN = 2.5  # On the rows that Gaussians need; checked by benchmarks/sketch_accuracy.py.
_UNLIMITED = 10**9
# Costs are in multiply-adds of a large matrix product; benchmarks/sketch_crossover.py checks them.
_SCATTER = 11  # One multiply-add whose operands stream from memory.
_RANDOM_ACCESS = 70  # One whose target is anywhere in memory.
_SPARSE = 20  # One multiply-add through an index.
_PASS = 25  # Reading an entry.
_SET_UP = 3e7  # Planning, and factoring a sketch of any size.


@dataclass(frozen=True)
class Plan:
    """The sizes of a sketch.

    Attributes
    ----------
    eps : float
        The relative error that they are chosen for.
    embedding : str
        "sparse" or "srht".
    size : int
        The least number of rows of the embedding.
    directions : int
        The columns of the second projection; all of them when it would not pay.
    """

    eps: float
    embedding: str
    size: int
    directions: int

    @classmethod
    def of(cls, n_rows: int, width: int, eps: float, embedding: str, n_estimates: float) -> "Plan":
        """Return the cheapest sizes that keep that many estimates within ``eps``."""
        chance = _FAILURE / n_estimates
        fewest = bisect.bisect(
            range(_UNLIMITED), False, lo=8, key=lambda spare: _miss(np.inf, spare, eps) <= chance
        )
        # Where a few rows carry the matrix, these embeddings have heavier tails than Gaussians.
        fewest = max(int(_MARGIN * fewest), least_size(width, embedding) - width)
        plans = [cls(eps, embedding, width + fewest, width)]
        for spare in np.geomspace(fewest, 100 * fewest, 15).astype(int).tolist():
            # An orthonormal projection to k of d dimensions varies as k / (1 - k/d) Gaussians do.
            directions = bisect.bisect(
                range(width),
                False,
                lo=1,
                key=lambda k, spare=spare: _miss(k / (1 - k / width), spare, eps) <= chance,  # type: ignore[misc]
            )
            if 2 * directions < width and width + spare < n_rows:
                plans.append(cls(eps, embedding, width + spare, directions))
        return min(plans, key=lambda plan: plan.cost(n_rows, width, width))

    @property
    def depth(self) -> int:
        """The nonzeros in a column of sparse signs; a collision can move a score by 1/depth."""
        return max(8, math.ceil(6 / self.eps))

    def draw(self, rng: np.random.Generator) -> Embedding:
        if self.embedding == "srht":
            return SubsampledHadamard(self.size, rng)
        return SparseSigns(self.depth, -(-self.size // self.depth), rng)

    def cost(self, n_rows: int, width: int, entries: float) -> float:
        """Estimate the work on a matrix that stores that many entries in a row."""
        if self.embedding == "srht":
            embed = _SCATTER * width * (9 + self.size / 1400)
        else:
            embed = self.depth * (
                entries * (_SCATTER if entries == width else _RANDOM_ACCESS) + 10 * _PASS
            )
        factor = _SET_UP + self.size * width * (width / 2 + 10 * _PASS) + _factor_cost(width)
        if self.directions == width:
            score = _quadratic_cost(width, entries)
        else:
            score = entries * (self.directions * (0.6 if entries == width else 6) + _PASS)
            factor += 3 * self.directions * width**2
        return n_rows * (embed + score) + factor

    def pays(self, rows: RowSource) -> bool:
        """Tell whether the sketch should be faster than the exact scores."""
        n_rows, width = rows.n_rows, rows.n_columns

        def cheaper(entries: float) -> bool:
            exact = 2 * n_rows * _quadratic_cost(width, entries) + _factor_cost(width)
            return self.cost(n_rows, width, entries) < exact

        # Zeros help the exact method more, so a pass to count them is made only if it may matter.
        return cheaper(width) and cheaper(rows.reduce(lambda block: block.stored().size) / n_rows)


def least_size(width: int, embedding: str) -> int:
    """Return the fewest rows with which an embedding keeps the rank of a coherent matrix."""
    if embedding == "srht":
        # Columns of the identity need every residue of the frequencies: a coupon collector's task.
        return math.ceil(width * (math.log(width) + 9)) + min(30 * width, 1500)
    return 2 * width


def _miss(directions: float, spare: int, eps: float) -> float:
    """Return the chance that an estimate misses, given the rows that a sketch has to spare."""
    directions, unbiased = min(directions, _UNLIMITED), 1 - 2 / spare
    low = fdtr(directions, spare, (1 - eps) / unbiased)
    return float(low + fdtrc(directions, spare, (1 + eps) / unbiased))


def _quadratic_cost(width: int, entries: float) -> float:
    """The work on one row of a Gram matrix, or of a triangular product."""
    return entries * (entries / 2 * (1.15 if entries == width else _SPARSE) + _PASS)


def _factor_cost(width: int) -> float:
    return width**3 / 2
