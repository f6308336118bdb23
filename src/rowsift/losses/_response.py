"""Checking that a table's response suits a loss."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.losses._traits import Response
from rowsift.messages import Message
from rowsift.rows import Block, RowSource

_ADVICE = {
    Response.NON_NEGATIVE: "Correct that row, or leave it out.",
    Response.POSITIVE: "For amounts that can be 0, use 'tweedie:1.5'.",
    Response.PROPORTION: Message(
        "Divide the successes by the trials, and pass the trials as {$sample_weight}."
    ),
}


def with_response_for(loss: Loss, rows: RowSource) -> tuple[RowSource, tuple[Any, ...] | None]:
    """Return the rows with ``y`` as the loss takes it and, for a classifier, the two labels.

    For a loss of the residual, any offset is subtracted from ``y`` and leaves the blocks.
    """
    loss._check_length(rows.n_rows)
    if not rows.schema.has_response:
        raise InputError(Message("The {loss} loss needs a response; pass {$y=}.", loss=loss))
    if loss.response is Response.LABELS:
        return with_signed_labels(rows)
    if rows.schema.labels is not None:
        raise InputError(
            Message(
                "{$y} holds text, such as {label!r}, but the {loss} loss needs numbers. "
                "Convert it, or use the logistic loss for two labels.",
                label=rows.schema.labels[0],
                loss=loss,
            )
        )
    require_in_range(loss, rows)
    return rows.transformed(_without_offset) if loss.of_residual else rows, None


def require_in_range(loss: Loss, rows: RowSource) -> None:
    """Make a pass, if the loss takes only some numbers, to refuse the first row with another."""
    if loss.response in (Response.REAL, Response.LABELS):
        return

    def first_outside(block: Block) -> list[tuple[int, float]]:
        outside = np.flatnonzero(loss.response.excludes(block.y) & (block.weights > 0))[:1]
        return [(block.start + row, block.y[row]) for row in outside]

    for row, value in rows.reduce(first_outside, lambda left, right: left or right):
        raise InputError(
            Message(
                "{$y} is {value:g} in row {row}, but the {loss} loss needs {needed}. {advice}",
                value=value,
                row=getattr(rows, "positions", np.asarray)(np.array([row]))[0],
                loss=loss,
                needed=loss.response.value,
                advice=_ADVICE[loss.response],
            )
        )


def _without_offset(block: Block) -> Block:
    if block.offset is None:
        return block
    others = {name: values for name, values in block.vectors.items() if name != "offset"}
    return block.replace(y=block.y - block.offset, vectors=others)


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
        raise InputError(_wrong_count(labels))
    positive = found[1]
    signs = rows.remember(lambda block: 2.0 * (block.y == positive) - 1.0)
    signed = rows.transformed(lambda block: block.replace(y=signs(block)))
    signed.schema = replace(rows.schema, class_weights=(weighed[found[0]], weighed[positive]))
    return signed, labels


def _wrong_count(labels: tuple[Any, ...]) -> Message:
    message = Message(
        "{$y} has {problem} ({listed}) among the rows with positive weight; classification needs "
        "exactly two labels.",
        problem="only one class" if len(labels) < 2 else "more than two classes",
        listed=", ".join(map(repr, labels)),
    )
    if len(labels) < 2:
        return message
    advice = ' To fit one against the rest, use {$formula} "I(y == {label!r}) ~ .".'
    return message + Message(advice, label=labels[0])
