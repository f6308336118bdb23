"""Where a table's columns lie. Each storage supplies typed batches, and knows no design."""

from rowsift.rows.storage._arrays import as_matrix, matrix_storage, require_matrix
from rowsift.rows.storage._frames import (
    ROW_LABELS,
    as_frame,
    chosen_columns,
    frame_storage,
)
from rowsift.rows.storage._labels import lost_orders, with_order
from rowsift.rows.storage._lazy_frames import lazy_frame_storage
from rowsift.rows.storage._series import MODEL_ROLES, Mistyped, is_text, typed_column, typed_vector
from rowsift.rows.storage._storage import (
    Given,
    Loads,
    Storage,
    given_columns,
    positions_among_all,
    subject,
    with_gaps,
)
from rowsift.rows.storage._tabular import PartsStorage, TableColumns, Tabular, Wanted
