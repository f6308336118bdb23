"""From files to the rows in use: what each column is, and the blocks that algorithms see."""

from ._batches import Batches, CompleteRows, batches
from ._columns import ColumnReader
from ._commands import (
    declared_orders,
    identifiers,
    is_matrix,
    level_counts,
    missing_counts,
    name_of,
    quiet_notices,
    read_ahead,
    set_aside,
    with_scores_on_disk,
)
from ._content import Content
from ._numbers import NumberParser
from ._scan import scan
from ._scanned import Scanned
from ._table import Table
