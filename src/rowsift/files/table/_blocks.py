"""Blocks through an `Encoding`, for calls that do not yet go through a design."""

from functools import partial
from typing import Any

import numpy as np

from rowsift import rows as r
from rowsift.design import Categories, Kind
from rowsift.errors import InputError

from ._levels import label


def _blocks(run: Any, start: int, names: Any, coded: Any, encoding: Any, given: Any) -> Any:
    is_matrix = run.matrix is not None
    features = [] if is_matrix else [column.name for column in encoding.columns]
    for whole in run([*features, *names.values()], True):
        for low in range(0, whole.n_rows, 32768):
            batch = whole[low : low + 32768]
            values = {
                name: one.mapped(coded[name], 0) if name in coded else one
                for name, one in batch.columns.items()
            }
            block = (
                r.as_block(batch.matrix)
                if is_matrix
                else encoding.block([values[name] for name in features], batch.n_rows)
            )
            vectors = {role: np.array(values[name], float) for role, name in names.items()}
            vectors |= {role: one[start : start + batch.n_rows] for role, one in given.items()}
            yield block.replace(start=start, intercept=encoding.intercept, **vectors)
            start += batch.n_rows


def row_source(table: Any, request: Any) -> Any:
    y, weights, model = request.y, request.sample_weight, request.like and request.like.encoding
    if request.like is None:
        y, weights = table.target if y is None else y, table.weights if weights is None else weights
    names = {
        role: one for role, one in {"y": y, "weights": weights}.items() if isinstance(one, str)
    }
    columns: Any = dict.fromkeys(names.values())
    for column in model.columns if model else ():
        columns[column.name] = Kind.NUMBER if column.levels is None else Kind.CATEGORY
    found = table._columns(
        r.Wanted(
            columns,
            not model,
            frozenset(names.values()),
            names.get("weights"),
            is_for_model=bool(model),
        )
    )
    known = {column.name: column.levels for column in model.columns} if model else {}
    coded, levels, n_rows = {}, {}, sum(found.heights)
    for name in (name for name, kind in found.kinds.items() if kind is Kind.CATEGORY):
        pieces: list[Categories] = [
            one.columns[name] for run in found.parts for one in run([name], False)
        ]
        labels, is_declared = pieces[0].levels, pieces[0].is_declared
        used = [labels[code] for code in np.unique(np.concatenate([one.codes for one in pieces]))]
        levels[name] = known.get(name) or tuple(used if is_declared else sorted(used))
        positions = {label(level): k for k, level in enumerate(levels[name])}
        for level in set(used) - set(positions):
            raise InputError(f"{name!r} has the level {level!r}, which the model has not seen.")
        coded[name] = np.array([positions.get(one, 0) for one in labels], np.int32)
    encoding = model or r.Encoding(
        tuple(r.Column(name, levels.get(name)) for name in found.features), request.intercept
    )
    given, labels = {}, levels.get(names.get("y"))
    if y is not None and "y" not in names:
        given["y"], labels = r.response_vector(y, n_rows, found.name)
    if weights is not None and "weights" not in names:
        given["weights"] = r.sample_weights(weights, n_rows, found.name)
    schema = r.Schema(
        len(encoding.names), request.intercept, encoding, y is not None, labels, found.name
    )
    starts = np.cumsum([0, *found.heights]).tolist()
    parts = [
        partial(_blocks, run, start, names, coded, encoding, given)
        for run, start in zip(found.parts, starts, strict=False)
    ]
    source = (
        r.FileSource(parts, found.heights, schema, found.is_readable)
        if found.is_readable
        else r.ThreadedSource(parts, n_rows, schema)
    )
    source.allocate = found.allocate
    return source
