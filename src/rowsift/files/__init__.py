"""Files in and out (internal, apart from `scan` and `Table`).

A command goes like this::

    with scan(path, target=..., separator=...) as table:  # Reads only the first lines.
        check_output(output, table)                       # Refuses before the long work.
        show(table.guessed, *table.notices)               # The first use reads the file.
        scores = leverage_scores(table)
        show(table.row_numbers(top), table.cells(top))
        show(*write_all(table, {"leverage": scores}, output))

`write_chosen` writes a sample. For input that can be read only once, iterate over
``batches(table)``, which then stands in for the table. `replacing` writes any other file
atomically.
A closed pipe raises BrokenPipeError; every other failure is an `InputError` of one line.
"""

from rowsift._atomic import replacing

from ._disk_array import DiskArray, slices
from ._names import listing, unused
from ._scratch import ScratchFile
from .sniff import MISSING_TEXT
from .table import (
    Batches,
    CompleteRows,
    Table,
    batches,
    declared_orders,
    identifiers,
    is_matrix,
    level_counts,
    missing_counts,
    name_of,
    quiet_notices,
    read_ahead,
    scan,
    set_aside,
    with_scores_on_disk,
)
from .write import check_output, keeps_orders, write_all, write_chosen, write_columns
