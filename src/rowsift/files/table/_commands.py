"""What the commands and the report need of a `Table`, beyond its public members."""

import copy
from typing import Any

from rowsift.design import number_in
from rowsift.rows import Wanted

from ._roles import Names, exact_names
from ._scanned import Scanned
from ._table import Table


def name_of(table: Scanned) -> str:
    """What messages call the table: its path as given, or the kind of stream."""
    return table._dataset.name


def is_matrix(table: Table) -> bool:
    """Whether the file holds one matrix of numbers, which may take SciPy to read."""
    return table._dataset.first.is_matrix


def set_aside(table: Table, keyword: str, names: Names) -> list[str]:
    """Before the first use, name columns that group the rows, and return their exact names.

    They are no features by default, and a row that lacks one of them is not used.
    """
    found = exact_names(table._dataset, keyword, names)
    table._roles = table._roles.with_groups(found)
    return found


def read_ahead(table: Table, wanted: Wanted) -> list[str]:
    """Read the columns that a call will want. Return the table's choice of features for it."""
    return list(table._columns(wanted).features)


def with_scores_on_disk(table: Table) -> Table:
    """The same table, for a caller that can take long scores as a `DiskArray`."""
    view = copy.copy(table)
    view._spills_scores = True
    return view


def quiet_notices(table: Table) -> list[str]:
    """The notices that the table has not given as warnings too."""
    return [notice for notice in table.notices if notice != table._tally().alarm]


def identifiers(table: Scanned) -> list[str]:
    """The columns of text that were left out for their many values."""
    return table._tally().identifiers


def missing_counts(table: Table) -> dict[str, int]:
    """How many values each column of the latest call lacks, if any; the most first."""
    counts = table._survey.count_gaps([one for one in table._tally().readers if not one.left_out])
    return {reader.name: counts[reader] for reader in sorted(counts, key=lambda r: -counts[r])}


def level_counts(table: Table, column: Any) -> dict[str, int]:
    """How often each value occurs in a column that the latest call read as categories."""
    name = table._dataset.column(column, "model")
    codebook = next(one.codebook for one in table._tally().readers if one.name == name)
    return dict(zip(codebook.labels, codebook.counts.tolist(), strict=True))


def declared_orders(table: Scanned) -> list[str]:
    """The columns of the latest call whose levels the file declares, and not in sorted order."""
    readers = (one for one in table._tally().readers if not one.left_out)
    return [one.name for one in readers if not _are_sorted(one.declared)]


def _are_sorted(levels: list[str]) -> bool:
    numbers: list[Any] = list(map(number_in, levels))
    keys = levels if None in numbers else numbers
    return keys == sorted(keys)
