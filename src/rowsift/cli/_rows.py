"""Printing rows of the file, beside some figures."""

from collections.abc import Sequence

from rowsift._typing import Integers
from rowsift.cli._terminal import say, say_table
from rowsift.files import Table
from rowsift.findings import Reason, cell_columns
from rowsift.tables import Column
from rowsift.words import counted


def say_rows(
    table: Table,
    indices: Integers,
    figures: list[Column],
    reasons: Sequence[list[Reason]] = (),
    first: Sequence[str] = (),
) -> None:
    """Print rows of the file: their numbers, some figures, and the cells that fit."""
    cells = cell_columns(table, indices, reasons, first)
    left_out = say_table([Column("row", table.row_numbers(indices).tolist()), *figures, *cells])
    if left_out:
        say(f"({counted(left_out, 'more column')} not shown)")
