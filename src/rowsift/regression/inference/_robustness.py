"""How much say a robust fit gives each row."""

from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses import with_response_for
from rowsift.messages import Message
from rowsift.regression.inference._inference import Fitted
from rowsift.rows import UNSEEN_LEVEL, Block, Data, ProgressLike, finite_rows

_NEAR_ZERO = 1e-9  # Of the threshold: every such loss is a square there.


def robustness_weights(fit: Fitted, data: Data, progress: ProgressLike = False) -> Any:
    """Return ``ψ(r) / r`` for each row of the user's table, relative to that of a residual of 0."""
    loss, coef, schema = fit.loss, fit._all_coef, fit._schema
    if loss.threshold is None or not loss.of_residual:
        template = "Robustness weights need a {$loss} with a threshold, such as mm or huber."
        raise InputError(loss.refusal or Message(template))

    def weights(block: Block) -> Floats:
        own = loss._on(block)
        least = _NEAR_ZERO * own.threshold
        sizes = np.maximum(np.abs(block.y - finite_rows(block.matvec(coef), block, schema)), least)
        found = np.minimum(own.derivative(sizes) / sizes * (least / own.derivative(least)), 1.0)
        return np.where(block.vectors.get(UNSEEN_LEVEL, False), np.nan, found)

    with data.open(like=schema, progress=progress) as rows:
        return rows.aligned(with_response_for(loss, rows)[0].per_row(weights))
