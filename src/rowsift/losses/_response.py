"""Checking that a table's response suits a loss."""

from collections import Counter
from dataclasses import replace
from typing import Any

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

    def some_labels(block: Block) -> Counter[float]:
        """Weigh the least and the greatest label, and name a third if there is one."""
        values = block.y if block.weights.all() else block.y[block.weights > 0]
        if not len(values):
            return Counter()
        ends = {values.min(), values.max()}
        third = values[(values != min(ends)) & (values != max(ends))][:1]
        return Counter({y: block.weights @ (block.y == y) for y in [*ends, *third]})

    weighed = rows.reduce(some_labels, lambda a, b: Counter(dict(sorted((a + b).items())[:3])))
    found = sorted(weighed)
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
    signed = rows.transformed(lambda block: block.replace(y=signs(block)))
    signed.schema = replace(rows.schema, class_weights=(weighed[found[0]], weighed[positive]))
    return signed, labels
