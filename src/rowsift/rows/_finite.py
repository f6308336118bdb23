"""Finding the NaN or infinity that spoiled a sum over the rows."""

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import spelled
from rowsift.design import DROP_OR_FILL, BadRow
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource
from rowsift.rows.blocks import Block
from rowsift.rows.storage import subject


def require_finite(rows: RowSource) -> None:
    """Make a pass that refuses the first NaN or infinity in the matrix.

    Such a value spoils any sum over the rows, so call this only after a sum came out non-finite.
    """
    schema = rows.schema
    try:
        rows.reduce(lambda block: _refuse_non_finite(block, schema), lambda left, right: None)
    except BadRow as fault:  # The user counts the dropped rows too.
        raise fault.moved(int(rows.positions(np.array([fault.row]))[0])) from None


def finite_rows(values: Floats, block: Block, schema: Schema) -> Floats:
    """Return values computed from a block's rows, unless NaN or infinity in those spoiled them."""
    if not np.isfinite(values).all():
        _refuse_non_finite(block, schema)
    return values


def _refuse_non_finite(block: Block, schema: Schema) -> None:
    if np.isfinite(block.stored_range()).all():
        return
    with np.errstate(invalid="ignore"):
        row = int(np.isfinite(block.matvec(np.full(block.n_columns, 1e-200))).argmin())
    values = block.take(np.array([row])).rmatvec(np.ones(1))
    column = int(np.isfinite(values).argmin())
    template = "{table} has {value} in {place}, column {column}. Drop or fill such rows."
    if schema.design and np.isnan(values[column]):
        template = "{table} has a missing value (NaN in {place}, column {column}). {remedy}"
    raise BadRow.of(
        block.start + row,
        template,
        table=subject(schema.argument),
        value=spelled(values[column]),
        column=schema.describe(column),
        remedy=DROP_OR_FILL,
    )
