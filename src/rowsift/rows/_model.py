"""From a storage and a request to a row source: the same steps for every kind of table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import Floats
from rowsift.design import (
    BadRow,
    Batch,
    Completeness,
    Design,
    Factor,
    Faults,
    FindLevels,
    Kind,
    Layout,
    Learner,
    Levels,
    Survey,
    are_numbers,
    design_of,
    inputs_of,
    kind_of,
    typed,
)
from rowsift.errors import InputError
from rowsift.messages import Argument, Message
from rowsift.rows._loader import Loader, coded_term, entries_per_row, vector
from rowsift.rows._notices import FormulaInspection, Inspection, heavy_loss, warn
from rowsift.rows._origin import TableOrigin
from rowsift.rows._request import Request, Roles
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource, block_rows
from rowsift.rows.storage import MODEL_ROLES, Given, Storage, subject
from rowsift.words import counted

_HOLDS = {Kind.DATE: "dates", Kind.DURATION: "durations", Kind.CATEGORY: "text"}
_LABEL_TYPES = {Kind.TRUTH: bool, Kind.INTEGER: int}
_ROWS_PER_LEVEL = 2  # The least in a block, since what a pass makes of it grows with the levels.
_GRAM_ENTRIES_PER_ROW = 32  # Clearing and adding that many costs about as much as a row.


def source_of(storage: Storage, request: Request, roles: Roles) -> RowSource:
    """Learn whatever the request leaves open, give any warnings, and return the source."""
    model = _Model(storage, request, roles)
    survey = model.learn()
    dropped = np.concatenate([np.empty(0, np.int64), *(survey.dropped if survey else ())])
    schema = model.schema()
    loader = model.loader(schema)
    for notice in model.notices(survey):
        warn(notice)
    rows = storage.source(loader, schema, dropped)
    rows.n_dropped = storage.n_dropped + len(dropped)
    rows.origin = TableOrigin(storage, loader, dropped, roles.has_left_side)
    return rows


def _checked_weights(vectors: Mapping[str, Factor], batch: Batch) -> Floats | None:
    """Refuse a bad value in these vectors under its argument's name, and return any weights."""
    faults = Faults(batch.n_rows)
    found = {role: vector(role, factor, batch, faults) for role, factor in vectors.items()}
    return found.get("sample_weight")


class _Model:
    """The features and vectors of one call, first as recipes and then as they were learned."""

    def __init__(self, storage: Storage, request: Request, roles: Roles) -> None:
        self._storage, self._request, self._formula = storage, request, roles.formula
        self._table = subject(storage.name)
        self._design = self._known_design()
        self._layout = None if self._design or storage.width is not None else self._new_layout()
        self._vectors = {role: self._vector(role, one) for role, one in roles.vectors.items()}
        self._require_kinds([*self._features, *self._vectors.values()])
        self._needed = self._completeness()
        self._inspections = list(self._new_inspections())

    @property
    def _features(self) -> list[Factor]:
        """The factors of the design; none if the features come as a matrix."""
        if self._layout:
            return self._layout.factors
        return list(self._design.factors) if self._design and self._storage.width is None else []

    def _known_design(self) -> Design | None:
        """Return a fitted model's design, or that of a matrix whose columns have names."""
        storage, like = self._storage, self._request.like
        if storage.matrix_names is not None:
            return Design.of_numbers(storage.matrix_names)
        return like.design if like and storage.width is None else None

    def _new_layout(self) -> Layout:
        storage, formula = self._storage, self._formula
        layout = (
            formula.layout(storage.features) if formula else Layout.of_columns(storage.features)
        )
        if not formula:
            for name in storage.features:
                if (kind := storage.kinds[name]) in (Kind.DATE, Kind.DURATION):
                    template = (
                        "Column {name!r} has type {kind}, which is neither numeric nor "
                        "categorical. Leave it out, or use {$formula=}, where {holds} are in days."
                    )
                    raise InputError(Message(template, name=name, kind=kind, holds=_HOLDS[kind]))
        return replace(layout, factors=[typed(one, storage.kinds) for one in layout.factors])

    def _vector(self, role: str, factor: Factor) -> Factor:
        like, kind = self._request.like, self._storage.kinds.get(factor.column)
        if role in MODEL_ROLES and kind in (Kind.DATE, Kind.DURATION) and not self._has_formula:
            template = "{name} holds {holds}, not real numbers. Convert them."
            raise InputError(Message(template, name=factor.name, holds=_HOLDS[kind]))
        factor = typed(factor, self._storage.kinds)
        if role == "y" and like and like.labels:
            return replace(factor, coding=Levels(like.labels))
        # Categories that are numbers may serve as such; `vector` refuses any others.
        return replace(factor, coding=None) if role in ("sample_weight", "offset") else factor

    @property
    def _has_formula(self) -> bool:
        return bool(self._formula or (self._design and self._design.formula))

    def _require_kinds(self, factors: Iterable[Factor]) -> None:
        """Refuse a column that is not what a model, or a function of dates, takes it for."""
        for name, wanted in inputs_of(factors).items():
            found = self._storage.kinds[name]
            if wanted is None or wanted in (found, Kind.CATEGORY):
                continue
            if (wanted.is_numeric and found.is_numeric) or (wanted, found) == (
                Kind.DATE,
                Kind.CATEGORY,
            ):
                continue
            raise InputError(
                Message(
                    "{table} has {found} in column {name!r}; it must be {wanted}. Convert it.",
                    table=self._table,
                    found=_HOLDS.get(found, "numbers"),
                    name=name,
                    wanted=_HOLDS.get(wanted, "numeric"),
                )
            )

    @property
    def _groups(self) -> dict[str, Factor]:
        """The groups that may cost rows. Those of a fitted model are settled."""
        vectors = {} if self._request.like else self._vectors
        return {role: factor for role, factor in vectors.items() if role not in MODEL_ROLES}

    def _completeness(self) -> Completeness:
        if not self._request.drop_missing or self._request.lenient:
            return Completeness()
        vectors = [factor for role, factor in self._vectors.items() if role in MODEL_ROLES]
        names = tuple(inputs_of([*self._features, *vectors, *self._groups.values()]))
        if self._storage.is_curated:  # It has dropped rows for the columns of the model already.
            groups = inputs_of(self._groups.values())
            return Completeness(tuple(n for n in names if isinstance(n, Given) or n in groups))
        return Completeness(names, matrix=self._storage.width is not None)

    def _new_inspections(self) -> Iterator[Inspection | FormulaInspection]:
        """A model's columns were judged in its fit, and a stream's formula in its first batch."""
        storage, layout = self._storage, self._layout
        if self._formula and not self._request.first_row:
            factors = [*self._features, *self._vectors.values()]
            yield FormulaInspection(self._formula, factors, self._table)
        if self._request.like or not (storage.is_surveyed or storage.is_curated):
            return
        plain = [layout.factors[p[0]] for p in layout.products if len(p) == 1] if layout else []
        names = [one.column for one in plain if one.column is not None]
        yield Inspection(storage, names, self._formula, self._vectors)

    def learn(self) -> Survey | None:
        """Make the passes that are needed, if any, and refuse a table with no row to use."""
        storage, features = self._storage, self._features
        checked = {
            role: factor
            for role, factor in self._vectors.items()
            if role == "sample_weight" or (isinstance(factor.coding, FindLevels) and factor.column)
        }
        weigh = (
            partial(_checked_weights, checked) if checked and not self._request.lenient else None
        )
        learner = Learner(storage.reduce, self._needed, weigh, tuple(inputs_of(checked.values())))
        extra = {key: job for one in self._inspections for key, job in one.summarisers.items()}
        names = [name for one in self._inspections for name in one.names]
        try:
            learned, survey = learner.learn([*features, *self._vectors.values()], extra, names)
        except BadRow as fault:
            row = self._request.first_row + fault.row
            raise fault.moved(row, table=self._table, place=storage.place(row)) from None
        self._require_rows(survey)
        if self._layout:
            self._layout = replace(self._layout, factors=learned[: len(features)])
        self._vectors = dict(zip(self._vectors, learned[len(features) :], strict=True))
        return survey

    def _require_rows(self, survey: Survey | None) -> None:
        n_rows = self._storage.n_rows
        if not n_rows:
            raise self._empty(self._storage.width or len(self._features))
        if survey and sum(map(len, survey.dropped)) == n_rows:
            advice = heavy_loss(self._storage, survey, self._needed, inputs_of(self._features))
            template = "Every row of {table} has a missing value: {advice}"
            raise InputError(Message(template, table=self._table, advice=advice))
        if survey and not survey.has_weight:
            raise InputError(checks.NO_WEIGHT)

    def _empty(self, width: int) -> InputError:
        if self._storage.is_curated and self._storage.n_rows and not self._formula:
            template = "{table} has no columns to use. Choose some with {$features=}."
        else:
            template = "{table} has {n_rows} rows and {width} columns; it needs one of each."
        return InputError(
            Message(template, table=self._table, n_rows=self._storage.n_rows, width=width)
        )

    def schema(self) -> Schema:
        """Settle the design, and describe the blocks."""
        request, like, layout = self._request, self._request.like, self._layout
        intercept = like.intercept if like else bool(request.intercept)
        if layout:
            if self._formula:
                intercept = layout.intercept and request.intercept is not False
            text = str(self._formula.text) if self._formula else None
            self._design = design_of(layout, intercept, text)
        design = self._design
        width = design.width if design else self._storage.width or 0
        if not width + intercept:
            raise self._empty(width)
        if like and width != like.n_features:
            template = (
                "{table} has {width} columns but the model has {expected}. Pass the same columns, "
                "without one for the intercept."
            )
            raise InputError(
                Message(template, table=self._table, width=width, expected=like.n_features)
            )
        offset = self._vectors.get("offset")
        return Schema(
            width,
            intercept,
            design,
            argument=self._storage.name,
            has_offset=bool(offset or (design and design.offsets) or request.lenient),
            groups={
                role: factor.levels or ()
                for role, factor in self._vectors.items()
                if role not in MODEL_ROLES
            },
            offset=_unless_given(offset),
            needs_offset=offset is not None and _unless_given(offset) is None,
            dot=tuple(self._formula.text.dot or self._storage.features) if self._formula else (),
            **self._response(),
        )

    def _response(self) -> dict[str, Any]:
        """Return what the schema says of ``y``. Categories that are numbers stay numbers."""
        if (factor := self._vectors.get("y")) is None:
            return {}
        labels, like = factor.levels, self._request.like
        fields: dict[str, Any] = {"has_response": True, "labels": labels}
        kind = kind_of(factor.expression, factor.name)
        if labels and not are_numbers(labels) and like and like.has_response and not like.labels:
            template = "{name} holds text such as {label!r}, but the model's response is a number."
            raise InputError(Message(template + " Convert it.", name=factor.name, label=labels[0]))
        if labels and are_numbers(labels) and not (like and like.labels):
            kind = {"b": Kind.TRUTH, "i": Kind.INTEGER}.get(
                np.array(labels).dtype.kind, Kind.NUMBER
            )
            fields |= {"labels": None, "declared_numbers": labels}
            self._vectors["y"] = replace(factor, coding=None)
        if like:  # The model's positive class stays so, however these rows are stored.
            fields["declared_numbers"] = like.declared_numbers
        return fields | {
            "label_type": _LABEL_TYPES.get(kind, float),
            "response": _unless_given(factor),
            "has_lost_order": not like and self._is_unordered(factor),
        }

    def _is_unordered(self, response: Factor) -> bool:
        """Tell whether the table has lost the order of the labels, and no formula lists them."""
        written = self._formula and self._formula.response
        is_listed = bool(written and written.coding and written.coding.order)
        return response.column in self._storage.lost_orders and not is_listed

    def loader(self, schema: Schema) -> Loader:
        """Return what makes the blocks."""
        storage, request = self._storage, self._request
        design = schema.design if storage.width is None else None
        entries = entries_per_row(design) if design else storage.entries_per_row
        height = block_rows(entries)
        if apart := coded_term(design):
            corner = (schema.n_columns - apart.width) ** 2
            height = max(height, _ROWS_PER_LEVEL * apart.width, corner // _GRAM_ENTRIES_PER_ROW)
        return Loader(
            design,
            self._vectors,
            schema.intercept,
            self._needed,
            request.lenient,
            height,
            entries,
            storage.name,
            request.first_row,
        )

    def notices(self, survey: Survey | None) -> Iterator[Message]:
        """Yield the doubts about the input."""
        yield from dict.fromkeys(self._storage.notices)
        for inspection in self._inspections:
            yield from inspection.notices(survey, self._features)
        if self._request.like or survey is None:
            return
        for role, factor in self._groups.items():
            if count := survey.n_missing[factor.column]:
                template = (
                    "{role} is missing in {rows}, so they are dropped, and the estimates may "
                    "differ from those of a plain fit. To keep them, give them a group."
                )
                yield Message(template, role=Argument(role), rows=counted(count, "row"))
        if notice := heavy_loss(self._storage, survey, self._needed, inputs_of(self._features)):
            yield notice


def _unless_given(factor: Factor | None) -> Factor | None:
    return None if factor is None or isinstance(factor.column, Given) else factor
