"""The row source (internal). Every algorithm is a few passes over blocks of rows.

A public function calls `open_rows` and works with the `RowSource` that it gets::

    with open_rows(X, y, sample_weight=w, intercept=True, progress=progress) as rows:
        gram = rows.reduce(lambda block: block.gram(block.weights))

It never asks where the rows live or how a `Block` stores them.
"""

from rowsift.rows._block import Block
from rowsift.rows._checks import (
    as_real_array,
    check_choice,
    check_count,
    check_number,
    check_rng,
    finite_rows,
    finite_vector,
    require_finite,
    weight_vector,
)
from rowsift.rows._deferred import Deferred
from rowsift.rows._dense import DenseBlock
from rowsift.rows._encoding import MAX_ENCODED_COLUMNS, Column, Encoding, require_column
from rowsift.rows._link import Link, Sweep
from rowsift.rows._metric import Metric
from rowsift.rows._open import (
    Named,
    Request,
    Tabular,
    WithIntercept,
    is_lazy,
    open_rows,
    response_vector,
    sample_weights,
)
from rowsift.rows._progress import ProgressLike
from rowsift.rows._random import new_seed, row_uniforms
from rowsift.rows._scheduler import on_scheduler
from rowsift.rows._schema import INTERCEPT, Schema
from rowsift.rows._source import (
    FileSource,
    MemorySource,
    Part,
    RowFunction,
    RowSource,
    ThreadedSource,
    add,
    block_rows,
)
from rowsift.rows._sparse import as_block, stack
from rowsift.rows._threads import run_in_order, single_threaded_blas
