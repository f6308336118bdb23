"""Pieces of a block, for work whose scratch arrays would be too large for all of it."""

from collections.abc import Iterator

import numpy as np

from rowsift.rows.blocks._block import Block


def tiles(block: Block, height: int) -> Iterator[tuple[slice, Block]]:
    """Cut a block into pieces that store any intercept, each with its place in the block."""
    for start in range(0, block.n_rows, height):
        stop = min(start + height, block.n_rows)
        yield slice(start, stop), block.take(np.arange(start, stop))
