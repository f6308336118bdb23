"""Checking that a table's response suits a loss, and putting it as the loss takes it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from keyword import iskeyword
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.losses._margin import Logistic
from rowsift.losses._traits import Response
from rowsift.messages import Message, PythonOnly
from rowsift.rows import Block, RowSource, Schema, warn

_ADVICE = {
    Response.NON_NEGATIVE: "Correct that row, or leave it out.",
    Response.POSITIVE: "For amounts that can be 0, use 'tweedie:1.5'.",
    Response.PROPORTION: Message(
        "Divide the successes by the trials, and pass the trials as {$sample_weight}."
    ),
}


@dataclass(frozen=True)
class Coding:
    """How the given response becomes the one that a loss takes.

    Attributes
    ----------
    subtracts_offset : bool
        Whether the offset is taken from ``y``, and leaves the blocks.
    labels, class_weights : tuple or None
        A classifier's two labels, which become -1 and +1, and their total weights.
    positive : float or None
        The value of ``y`` that stands for the second label.
    """

    subtracts_offset: bool = False
    labels: tuple[Any, ...] | None = None
    class_weights: tuple[float, float] | None = None
    positive: float | None = None

    def block(self, block: Block) -> Block:
        if self.positive is not None:
            return block.replace(y=self._signs(block))
        if block.offset is None or not self.subtracts_offset:
            return block
        others = {name: values for name, values in block.vectors.items() if name != "offset"}
        return block.replace(y=block.y - block.offset, vectors=others)

    def rows(self, rows: RowSource) -> RowSource:
        if self.positive is None:
            has_work = self.subtracts_offset and rows.schema.has_offset
            return rows.transformed(self.block) if has_work else rows
        signs = rows.remember(self._signs)
        signed = rows.transformed(lambda block: block.replace(y=signs(block)))
        signed.schema = replace(rows.schema, class_weights=self.class_weights)
        return signed

    def _signs(self, block: Block) -> Floats:
        return 2.0 * (block.y == self.positive) - 1.0


def with_response_for(loss: Loss, rows: RowSource) -> tuple[RowSource, tuple[Any, ...] | None]:
    """Return the rows with ``y`` as the loss takes it and, for a classifier, the two labels.

    It makes a pass, unless the loss takes any number.
    """
    inspect = inspector([loss], rows)
    coding = coding_for(loss, rows, [] if loss.response is Response.REAL else rows.reduce(inspect))
    return coding.rows(rows), coding.labels


def with_signed_labels(rows: RowSource) -> tuple[RowSource, tuple[Any, ...]]:
    """Make one pass to find the two labels; ``y`` becomes -1 for the first and +1 otherwise.

    The pass ends at the first block that has a third.
    """
    inspect, schema = inspector([Logistic()], rows), rows.schema

    def at_most_two(block: Block) -> list[Any]:
        if len(answers := inspect(block)) > 2:
            raise _not_two(schema, _labels(schema, sorted(value for value, _ in answers)))
        return answers

    coding = _label_coding(schema, rows.reduce(at_most_two))
    assert coding.labels is not None
    return coding.rows(rows), coding.labels


def inspector(losses: Sequence[Loss], rows: RowSource) -> Callable[[Block], list[Any]]:
    """Refuse what the schema shows to be unsuitable, and return what to ask of each block.

    The answers go to `coding_for`. They can be collected by a pass that is made anyway.
    """
    for loss in losses:
        loss._check_length(rows.n_rows)
    loss, labels = losses[0], rows.schema.labels
    if not rows.schema.has_response:
        raise InputError(Message("The {loss} loss needs a response; pass {$y=}.", loss=loss))
    if loss.response is Response.LABELS:
        return _some_labels
    if labels is not None:
        template = (
            "{$y} holds text, such as {label!r}, but the {loss} loss needs numbers. "
            "Convert it, or use the logistic loss for two labels."
        )
        message = Message(template, label=labels[0], loss=loss)
        if len(labels) > 2:
            message += _one_against_the_rest(rows.schema, labels[0])
        raise InputError(message)
    return partial(_out_of_range, [loss for loss in losses if loss.response in _ADVICE])


def coding_for(loss: Loss, rows: RowSource, answers: list[Any]) -> Coding:
    """Decide from the blocks' answers to `inspector`, or refuse the response."""
    if loss.response is Response.LABELS:
        return _label_coding(rows.schema, answers)
    for refusing, row, value in answers:
        raise rows.bad_row(
            row,
            "{$y} is {value:g} in {place}, but the {loss} loss needs {needed}. {advice}",
            value=value,
            loss=refusing,
            needed=refusing.response.value,
            advice=_ADVICE[refusing.response],
        )
    return Coding(subtracts_offset=loss.of_residual)


def _out_of_range(losses: list[Loss], block: Block) -> list[tuple[Loss, int, float]]:
    for loss in losses:
        outside = loss.response.excludes(block.y)
        if outside.any() and len(rows := np.flatnonzero(outside & (block.weights > 0))):
            return [(loss, block.start + rows[0], block.y[rows[0]])]
    return []


def _some_labels(block: Block) -> list[tuple[float, float]]:
    """Weigh the least and the greatest label, and name a third if there is one."""
    values, weights = block.y, block.weights
    if not weights.min() > 0:
        values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return []
    rows_of = {end: values == end for end in (values.min(), values.max())}
    weighed = [(end, float(weights @ rows)) for end, rows in rows_of.items()]
    others = ~np.logical_or.reduce(list(rows_of.values()))
    return [*weighed, (values[others.argmax()], 0.0)] if others.any() else weighed


def _label_coding(schema: Schema, answers: list[tuple[float, float]]) -> Coding:
    weighed: dict[float, float] = defaultdict(float)
    for value, weight in answers:
        weighed[value] += weight
    found = sorted(weighed)[:3]
    if (declared := schema.declared_numbers) and set(found) <= set(declared):
        found.sort(key=declared.index)
    labels = _labels(schema, found)
    if len(labels) != 2:
        raise _not_two(schema, labels)
    if schema.has_lost_order:
        warn(_lost_order(schema, *labels))
    return Coding(False, labels, (weighed[found[0]], weighed[found[1]]), found[1])


def _labels(schema: Schema, values: Sequence[float]) -> tuple[Any, ...]:
    """Return the user's labels for some values of ``y``."""
    text = schema.labels
    return tuple(text[int(value)] if text else schema.label_type(value) for value in values)


def _not_two(schema: Schema, labels: tuple[Any, ...]) -> InputError:
    message = Message(
        "{$y} has {problem} ({listed}) among the rows with positive weight; classification needs "
        "exactly two labels.",
        problem="only one class" if len(labels) < 2 else "more than two classes",
        listed=", ".join(map(repr, labels)),
    )
    if len(labels) > 2:
        message += _one_against_the_rest(schema, labels[0])
    return InputError(message)


def _test_for(schema: Schema, label: Any) -> str:
    """Write, for a formula, that the response has this label."""
    name = schema.response_name or "y"
    if name in map(str, schema.response_columns) and (iskeyword(name) or not name.isidentifier()):
        name = f"`{name}`"
    return f"{name} == {label!r}"


def _lost_order(schema: Schema, negative: Any, positive: Any) -> Message:
    return Message(
        "Column {name!r} was an ordered categorical, but Parquet keeps the order only of text, so "
        '{positive!r} is taken for the positive class. To choose, use a {$formula} like "I({test}) '
        '~ .".',
        name=schema.response_name,
        positive=positive,
        test=_test_for(schema, negative),
    )


def _one_against_the_rest(schema: Schema, label: Any) -> Message:
    return Message(
        ' To fit one against the rest, {directly}use a {$formula} like "I({test}) ~ .".',
        directly="" if schema.response else PythonOnly(f"pass y == {label!r}, or "),
        test=_test_for(schema, label),
    )
