"""What a call asks for, in terms of a table's columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rowsift._typing import ColumnLike
from rowsift.design import Column, Factor, FindLevels, Formula, Kind, inputs_of
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows._schema import Schema
from rowsift.rows.storage import MODEL_ROLES, Given, Tabular, Wanted


@dataclass(frozen=True)
class Request:
    """The arguments of `open_rows`, but for the table.

    Attributes
    ----------
    vectors : mapping
        The arguments that have a value for each row, as the user gave them: a name, or values.
    is_prediction : bool
        Whether the call needs no response or weights but those that it is given.
    """

    vectors: Mapping[str, ColumnLike] = field(default_factory=dict)
    formula: str | None = None
    drop_missing: bool = False
    intercept: bool | None = None
    like: Schema | None = None
    lenient: bool = False
    is_prediction: bool = False
    argument: str = "X"
    first_row: int = 0

    @property
    def given(self) -> dict[str, ColumnLike]:
        """The vectors that are values."""
        return {role: x for role, x in self.vectors.items() if not isinstance(x, str)}


class Roles:
    """The part that each column plays, as far as that is known before the table is read.

    Attributes
    ----------
    formula : Formula or None
        None also if a fitted model's design takes its place.
    vectors : dict
        A factor for each vector: the call's own, or else the formula's, the model's or the table's.
    has_left_side : bool
        Whether the formula gives the response.
    wanted : Wanted
    """

    def __init__(self, request: Request, X: Any) -> None:
        like = request.like
        self.formula = None if like or request.formula is None else Formula(request.formula)
        self.vectors = {role: _factor(role, values) for role, values in request.vectors.items()}
        if self.formula and (response := self.formula.response):
            if self.vectors.get("y", response).expression != response.expression:
                template = "{$formula} has the response {name}, so {$y} is one too many. Omit it."
                raise InputError(Message(template, name=response.name))
            self.vectors["y"] = response
        self.has_left_side = bool(self.formula and self.formula.response)
        if like:
            self._inherit(like, request, X)
        if isinstance(X, Tabular) and not request.is_prediction:
            defaults = {"y": X.target, "sample_weight": None if request.lenient else X.weights}
            for role, name in defaults.items():
                if name is not None:
                    self.vectors.setdefault(role, _factor(role, name))
        self.wanted = self._wanted(request, X.weights if isinstance(X, Tabular) else None)

    def _inherit(self, like: Schema, request: Request, X: Any) -> None:
        """Take from a fitted model what the call does not say."""
        if like.needs_offset and "offset" not in self.vectors:
            raise InputError(
                Message(
                    "The model was fitted with {$offset} given as values, so these rows need "
                    "theirs too. Pass {$offset=}, which may be 0."
                )
            )
        in_formula = like.design.offsets if like.design else ()
        if in_formula and "offset" in self.vectors and not (like.offset or like.needs_offset):
            template = (
                "The model takes its offset from {name} in its formula, so {$offset} would be "
                "added to that. Omit it, or set those columns to the values that you want."
            )
            raise InputError(Message(template, name=in_formula[0].name))
        if like.offset:
            self.vectors.setdefault("offset", _afresh(like.offset))
        has_own = isinstance(X, Tabular) and X.target and not (like.design and like.design.formula)
        if like.response and not (request.is_prediction or has_own):
            # Labels are read as they are spelled, or a file's TRUE would become the number 1.
            kind = Kind.CATEGORY if like.labels else None
            self.vectors.setdefault("y", _afresh(like.response, kind))

    def _wanted(self, request: Request, default_weights: str | None) -> Wanted:
        design = request.like.design if request.like else None
        named = list(design.factors) if design else self.formula.named() if self.formula else []
        model = [factor for role, factor in self.vectors.items() if role in MODEL_ROLES]
        columns = _stored(inputs_of([*named, *self.vectors.values()]))
        # A column that a table has both as a feature and as its weights stays a feature.
        excluded = set(_stored(inputs_of(self.vectors.values()))) - {default_weights}
        features = design is None and (self.formula is None or self.formula.has_dot)
        if self.formula and features:
            excluded |= self.formula.not_in_dot()
            # What the dot stands for keeps its own kind, though it may stand in C() too.
            for name in (self.formula.as_levels() - excluded) & columns.keys():
                columns[name] = None if columns[name] is Kind.CATEGORY else columns[name]
        weights = self.vectors.get("sample_weight")
        return Wanted(
            columns,
            features,
            frozenset(excluded),
            weights.column if weights and weights.column in columns else None,
            frozenset(columns).difference(inputs_of([*named, *model])),
            is_for_model=design is not None,
            is_prediction=request.is_prediction,
            every_row=request.lenient,
        )


def _stored(inputs: Mapping[Any, Kind | None]) -> dict[Any, Kind | None]:
    return {name: kind for name, kind in inputs.items() if not isinstance(name, Given)}


def _afresh(factor: Factor, kind: Kind | None = None) -> Factor:
    """Forget how a model's table stored a column, since this one may have another type for it."""
    return factor if factor.column is None else Factor(factor.name, Column(factor.column, kind))


def _factor(role: str, values: ColumnLike) -> Factor:
    is_named = isinstance(values, str)
    column = Column(values if is_named else Given(role))
    if role in MODEL_ROLES:
        return Factor(values if is_named else role, column)
    return Factor(values if is_named else role, replace(column, kind=Kind.CATEGORY), FindLevels())
