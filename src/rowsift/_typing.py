"""Type aliases that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

#: An array, a sparse matrix, a data frame, a ``Table``, or a Dask array or frame.
MatrixLike: TypeAlias = Any
#: One value a row: a sequence, an array, a series, or the name of a column.
ColumnLike: TypeAlias = Any
RngLike: TypeAlias = int | np.integer[Any] | np.random.SeedSequence | np.random.Generator | None

EPSILON = float(np.finfo(np.float64).eps)
