"""Opening the matrix of a score, and refusing one that a method cannot scale to."""

from collections.abc import Iterator
from contextlib import contextmanager

from rowsift._typing import ColumnLike, MatrixLike
from rowsift.design import Formula
from rowsift.errors import InputError
from rowsift.messages import Message, Piece
from rowsift.rows import ProgressLike, RowSource, open_rows

# Beyond both, a method that is dense in the dummies takes hours. The work is that of one pass.
_MOST_DENSE_LEVELS, _MOST_DENSE_WORK = 1000, 1e11


@contextmanager
def open_matrix(
    A: MatrixLike,
    formula: str | None,
    drop_missing: bool,
    sample_weight: ColumnLike,
    progress: ProgressLike,
) -> Iterator[RowSource]:
    """Provide the rows of ``A``, or of a formula's right side."""
    if formula is not None and (response := Formula(formula).response):
        raise InputError(
            Message(
                "{$formula} has the left side {name}, but these scores have no response. Start it "
                "with ~, and to score that column too, add it on the right.",
                name=response.name,
            )
        )
    with open_rows(
        A,
        formula=formula,
        drop_missing=drop_missing,
        sample_weight=sample_weight,
        argument="A",
        progress=progress,
    ) as rows:
        yield rows


def require_few_levels(rows: RowSource, method: str, instead: Piece = "") -> None:
    """Refuse a categorical too large for a method that needs square matrices over its dummies."""
    widest = rows.schema.design and rows.schema.design.widest
    work = rows.n_rows * min(rows.n_columns, rows.n_rows) ** 2
    if widest and widest.width > _MOST_DENSE_LEVELS and work > _MOST_DENSE_WORK:
        raise InputError(
            Message(
                "Column {name!r} makes {count:,} dummies, too many for {method}, whose cost grows "
                "with their square. Leave it out or group its rare levels{instead}.",
                name=widest.name,
                count=widest.width,
                method=method,
                instead=instead and Message(", or use {instead}", instead=instead),
            )
        )
