"""Saying which columns separate, and what can be done about it."""

import numpy as np

from rowsift._typing import Flags
from rowsift.errors import SeparationError
from rowsift.losses import Response
from rowsift.messages import Message
from rowsift.regression._problem import Problem
from rowsift.regression.methods._separation._sides import Plane, involved
from rowsift.rows import Schema
from rowsift.words import counted

_MOST_NAMED = 5
_ENDS = {
    Response.LABELS: "the two classes",
    Response.NON_NEGATIVE: "zeros from the other responses",
    Response.PROPORTION: "proportions of 0 or 1 from the others",
}


def separation_error(problem: Problem, plane: Plane, count: int) -> SeparationError:
    """Name the columns behind a direction that separates so many rows, and the remedies."""
    schema, direction = problem.rows.schema, problem.to_original @ plane.direction
    blamed = involved(problem.basis, direction)
    if blamed[int(schema.intercept) :].any():
        blamed[: int(schema.intercept)] = False
    order = np.argsort(-np.abs(direction) * problem.basis.column_norms, kind="stable")
    partial = count < problem.n_weighted_rows
    remedies: list[str] = []
    if partial:
        drop = Message("Pass {$on_separation='drop'} to fit the other rows.")
        remedies.append(drop if problem.can_drop else "Leave those rows out.")
    if problem.penalised[blamed].all():
        advice = "{start} {$alpha} above 0 for a penalised fit, or leave the column out."
        remedies.append(Message(advice, start="Or set" if partial else "Set"))
    return SeparationError(
        Message(
            "{cause} {what} in {where}, so the coefficients can grow without bound. {fix}",
            cause=_cause(schema, blamed, order[blamed[order]].tolist()),
            what=_ENDS[plane.loss.response],
            where=counted(count, "row") if partial else "all rows",
            fix=Message.joined(" ", remedies or ["No row is left to fit."]),
        )
    )


def _cause(schema: Schema, blamed: Flags, columns: list[int]) -> str:
    if len(columns) == 1:
        return f"Column {schema.describe(columns[0])} separates"
    spans = schema.design.spans(int(schema.intercept)) if schema.design else ()
    terms = [term for term, span in spans if blamed[span].any()]
    if len(columns) > _MOST_NAMED and terms and all(term.levels for term in terms):
        return f"Some levels of {' and '.join(repr(term.name) for term in terms)} separate"
    listed = ", ".join(map(schema.describe, columns[:_MOST_NAMED]))
    return f"Together, columns {listed}{' and others' * (len(columns) > _MOST_NAMED)} separate"
