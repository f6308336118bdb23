"""What a row source knows about the columns that the user gave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.design import (
    Design,
    Factor,
    Pinned,
    design_from_json,
    design_to_json,
    factor_from_json,
    factor_to_json,
    inputs_of,
    member,
    plain,
    require,
    restored,
)

INTERCEPT = "(Intercept)"

_LABEL_TYPES: Mapping[str, type] = {"bool": bool, "int": int, "float": float}


@dataclass(frozen=True)
class Schema:
    """The columns of a source's blocks, and the vectors that go with them.

    Attributes
    ----------
    n_features : int
        The number of columns after encoding, without the intercept.
    intercept : bool
        Whether a column of ones stands first.
    design : Design or None
        How named columns became numbers; None for a bare matrix.
    has_response, has_offset : bool
        Whether the blocks carry ``y``, and an offset.
    labels : tuple or None
        For a response that is not numeric: its values in their declared order, or else sorted.
        ``y`` holds them as 0, 1, ...
    argument : str
        What error messages call the matrix.
    label_type : type
        What turns a number in ``y`` back into the user's label: ``bool``, ``int`` or ``float``.
    class_weights : tuple or None
        The total weights of the labels -1 and +1, once a pass has found them.
    groups : mapping
        For each of the call's ``groups``, the labels that its codes in ``block.vectors`` stand for.
    response, offset : Factor or None
        How ``y`` and the argument ``offset`` follow from the columns, if they do.
    needs_offset : bool
        Whether ``offset`` was given as values, so that a prediction needs new ones.
    declared_numbers : tuple or None
        For a response whose declared categories are numbers, which ``y`` holds as they are: their
        order.
    has_lost_order : bool
        Whether the response was of ordered categories, in an order that the table did not store.
    dot : tuple
        The columns that ``.`` stood for in the formula.
    """

    n_features: int
    intercept: bool = False
    design: Design | None = None
    has_response: bool = False
    labels: tuple[Any, ...] | None = None
    argument: str = "X"
    label_type: type = float
    class_weights: tuple[float, float] | None = None
    has_offset: bool = False
    groups: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    response: Factor | None = None
    offset: Factor | None = None
    needs_offset: bool = False
    declared_numbers: tuple[Any, ...] | None = None
    dot: tuple[Any, ...] = ()
    has_lost_order: bool = False

    @property
    def n_columns(self) -> int:
        return self.n_features + self.intercept

    @property
    def names(self) -> tuple[str, ...]:
        """The name of every column, the intercept's first. Many levels make it slow to build."""
        features = self.design.names if self.design else map("x{}".format, range(self.n_features))
        return (INTERCEPT,) * self.intercept + tuple(features)

    @property
    def formula(self) -> str | None:
        """The formula, as the user wrote it."""
        return self.design.formula if self.design else None

    @property
    def pinned_formula(self) -> str | None:
        """The same text, which as the argument of another call keeps its means and knots."""
        if self.design is None or self.design.formula is None:
            return None
        factors = [*self.design.factors, *filter(None, [self.response])]
        return Pinned(self.design.formula, factors, self.dot)

    @property
    def response_name(self) -> str | None:
        """The response's column or, in a formula, its left side."""
        return self.response.name if self.response else None

    @property
    def response_columns(self) -> list[Any]:
        """The columns that the response is computed from."""
        return list(inputs_of([self.response] if self.response else []))

    @property
    def baselines(self) -> dict[str, Any]:
        """The level that each categorical's coefficients are compared with; effects aside."""
        return self.design.baselines if self.design else {}

    @property
    def effect_columns(self) -> Integers:
        """The columns of the terms after ``|``. They follow the intercept."""
        terms = self.design.terms if self.design else ()
        return int(self.intercept) + np.arange(sum(term.width for term in terms if term.is_effect))

    @property
    def penalised(self) -> Flags:
        """Which columns a penalty acts on: all but the intercept and the effects."""
        return np.arange(self.n_columns) >= self.intercept + len(self.effect_columns)

    def effects(self, coef: Floats) -> dict[str, dict[Any, float]]:
        """Return the coefficient of each level of the terms after ``|``; a baseline's is 0."""
        return {
            term.name: dict.fromkeys(term.factors[0].levels or (), 0.0)
            | dict(zip(term.levels or (), coef[columns].tolist(), strict=True))
            for term, columns in (self.design.spans(int(self.intercept)) if self.design else ())
            if term.is_effect
        }

    def describe(self, column: int) -> str:
        """Name a column (counted with the intercept) as the user knows it."""
        for term, columns in self.design.spans(int(self.intercept)) if self.design else ():
            if columns.start <= column < columns.stop:
                name = next(islice(term.names(), column - columns.start, None))
                return name if isinstance(term.factors[0].column, int) else repr(name)
        return repr(INTERCEPT) if self.design else str(column - self.intercept)

    def to_json(self) -> dict[str, Any]:
        """Return what a saved model needs, as plain values. It holds no row of the data."""
        return {
            "n_features": self.n_features,
            "intercept": self.intercept,
            "design": self.design and design_to_json(self.design),
            "response": self.response and factor_to_json(self.response),
            "labels": self.labels and plain(self.labels),
            "label_type": self.label_type.__name__,
            "offset": self.offset and factor_to_json(self.offset),
            "needs_offset": self.needs_offset,
        }

    @classmethod
    def from_json(cls, record: Any) -> Schema:
        """Return the schema that `to_json` wrote. Raises `InputError` if any field is amiss."""

        def optional(key: str, kind: type, read: Any) -> Any:
            value = member(record, key, kind, None)
            return None if value is None else read(value)

        n_features = member(record, "n_features", int)
        label_type = member(record, "label_type", str)
        design = optional("design", dict, design_from_json)
        offset = optional("offset", dict, factor_from_json)
        needs_offset = member(record, "needs_offset", bool)
        require(n_features == design.width if design else n_features >= 0, "its width is wrong")
        require(label_type in _LABEL_TYPES, "'label_type' is unknown")
        require(offset is None or offset.coding is None, "an offset is not one column")
        response = optional("response", dict, factor_from_json)
        require(not response or response.levels or not response.coding, "the response is a basis")
        labels = optional("labels", list, lambda values: tuple(restored(x, False) for x in values))
        require(
            labels is None or 0 < len(labels) == len(set(labels)), "the labels are not distinct"
        )
        return cls(
            n_features,
            member(record, "intercept", bool),
            design,
            has_response=True,
            labels=labels,
            label_type=_LABEL_TYPES[label_type],
            has_offset=bool(needs_offset or offset or (design and design.offsets)),
            response=response,
            offset=offset,
            needs_offset=needs_offset,
        )
