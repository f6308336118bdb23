"""Checking that a table's response suits a loss."""

from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.rows import Block, RowSource


def with_response_for(loss: Loss, rows: RowSource) -> tuple[RowSource, tuple[Any, ...] | None]:
    """Return the rows with ``y`` as the loss takes it and, for a classifier, the two labels."""
    loss._check_length(rows.n_rows)
    if not rows.schema.has_response:
        raise InputError(f"The {loss} loss needs a response; pass y (or --target).")
    if loss.classifies:
        return with_signed_labels(rows)
    if rows.schema.labels is not None:
        raise InputError(
            f"y holds text, such as {rows.schema.labels[0]!r}, but the {loss} loss needs numbers. "
            "Convert it, or use the logistic loss for two labels."
        )
    return rows, None


def with_signed_labels(rows: RowSource) -> tuple[RowSource, tuple[Any, ...]]:
    """Make one pass to find the two labels; ``y`` becomes -1 for the lesser and +1 otherwise."""

    def some_labels(block: Block) -> Floats:
        values = block.y if block.weights.all() else block.y[block.weights > 0]
        if not len(values):
            return values
        least, greatest = values.min(), values.max()
        return np.append([least, greatest], values[(values != least) & (values != greatest)][:1])

    found = np.unique(rows.reduce(some_labels, lambda left, right: np.union1d(left, right)[:3]))
    text = rows.schema.labels
    labels = (
        tuple(text[int(code)] for code in found)
        if text
        else tuple(map(rows.schema.label_type, found))
    )
    if len(labels) != 2:
        problem = "only one class" if len(labels) < 2 else "more than two classes"
        raise InputError(
            f"y has {problem} ({', '.join(map(repr, labels))}) among the rows with positive weight;"
            " classification needs exactly two labels."
        )
    positive = found[1]
    signs = rows.remember(lambda block: 2.0 * (block.y == positive) - 1.0)
    return rows.transformed(lambda block: block.replace(y=signs(block))), labels
