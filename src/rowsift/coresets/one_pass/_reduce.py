"""The reducing step of the one-pass builder.

A reservoir does the job of `coreset`'s pool, and is drawn by the same cheap scores. At least half
of those are Lewis weights, which later rows can only lower: a row that is dropped now as
ordinary cannot turn out to be one of a kind, in whatever order the rows come.
"""

from dataclasses import replace

import numpy as np

from rowsift.coresets._candidates import Candidates, uniform_share
from rowsift.coresets._draw import draw_sample, essential_rows
from rowsift.coresets._methods import METHODS, Options, best_method, tail_power
from rowsift.coresets._pool import least_pool
from rowsift.coresets._problem import Problem
from rowsift.coresets.one_pass._rows import Layout, Rows
from rowsift.losses import Loss, Lp
from rowsift.rows import Block, Data

# The oversampling falls from 16 to 3 to keep within this, and so is never below the pool's.
_RESERVOIR_ENTRIES = 1 << 24


def capacity(size: int, width: int) -> int:
    """Return the least size of the reservoir for a coreset of rows with this many cells."""
    return int(max(np.clip(_RESERVOIR_ENTRIES / (width + 1), 3 * size, 16 * size), least_pool(1)))


def reduced(
    rows: Rows,
    layout: Layout,
    loss: Loss,
    wanted: int,
    intercept: bool,
    rng: np.random.Generator,
) -> Rows:
    """Thin weighted rows to the reservoir for a coreset of the ``wanted`` size."""
    data = Data(rows.X, layout.declared(rows.y), rows.weights, rows.offset, layout.formula)
    with data.open(intercept=intercept) as source:
        has_one_class = loss.of_margin and np.ptp(source.per_row(lambda block: block.y)) == 0
        if has_one_class:
            loss, source = Lp(tail_power(loss)), source.transformed(_without_response)
            source.schema = replace(source.schema, has_response=False, labels=None)
        problem = Problem.of(source, loss)
        problem.require_room(wanted)  # Now, and not when a stream has been used up.
        size = max(capacity(wanted, rows.X.shape[1]), least_pool(problem.dimension))
        if 2 * size > len(rows):
            return rows
        candidates = Candidates(problem, len(rows), rng)
        plan = METHODS[best_method(loss, source.schema.has_response)](candidates, Options(rng))
        pool = candidates.take(np.arange(len(rows)))
        # With one class so far, the boundary may yet fall anywhere: half goes to all rows alike.
        scores = plan.share(pool) + has_one_class * uniform_share(problem)(pool)
        certain = essential_rows(problem, pool, 1 + rng.random(pool.n_rows))
        # Balancing a sample this large would triple the cost and gain little.
        sample = draw_sample(problem, pool, scores, size, certain, rng)
    return replace(rows.take(sample.index), weights=sample.weights)


def _without_response(block: Block) -> Block:
    return block.replace(y=np.empty(0), vectors={})
