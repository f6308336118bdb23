"""From whatever the user passed to a row source."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.errors import InputError
from rowsift.rows._encoding import Column, Encoding, require_column
from rowsift.rows._progress import ProgressLike, progress_callback
from rowsift.rows._scheduler import chosen_client
from rowsift.rows._schema import Schema
from rowsift.rows._source import MemorySource, RowSource, ThreadedSource, block_rows
from rowsift.rows._threads import single_threaded_blas
from rowsift.rows.blocks import SPARSE_DENSITY, Block, as_block, canonical, sampled_density


@dataclass(frozen=True)
class Request:
    """What a call wants of a table.

    Attributes
    ----------
    y, sample_weight
        As the user gave them: None, a column's name, or one value for each row.
    intercept : bool
        Whether the blocks get a leading column of ones.
    like : Schema or None
        The schema of a fitted model, whose encoding must be used; a response is not wanted.
    argument : str
        What error messages call the matrix.
    first_row : int
        What they call its first row, when it is a piece of a larger table.
    """

    y: ColumnLike = None
    sample_weight: ColumnLike = None
    intercept: bool = False
    like: Schema | None = None
    argument: str = "X"
    first_row: int = 0
    offset: ColumnLike = None
    groups: Mapping[str, ColumnLike] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Data:
    """The data arguments of a call, kept so that its rows can be opened again."""

    X: MatrixLike
    y: ColumnLike = None
    sample_weight: ColumnLike = None
    offset: ColumnLike = None
    formula: str | None = None
    drop_missing: bool = False

    def open(self, **options: Any) -> AbstractContextManager[RowSource]:
        """Call `open_rows`. With ``like=``, the rows keep their response, weights and offset."""
        arguments = dict(vars(self))
        if isinstance(self.X, Tabular):
            for role, column in {"y": "target", "sample_weight": "weights"}.items():
                if arguments[role] is None:
                    arguments[role] = getattr(self.X, column)
        return open_rows(**arguments, **options)


class Tabular(ABC):
    """A table that provides its own row source, as files do."""

    @abstractmethod
    def _row_source(self, request: Request) -> ThreadedSource:
        """Return a new source; its blocks have ``start``, ``intercept``, ``y`` and weights set."""


@dataclass(frozen=True)
class WithIntercept:
    """A matrix with a leading column of ones, for the scores, which add none themselves."""

    matrix: MatrixLike


@dataclass(frozen=True)
class Named:
    """A numeric matrix with its columns' names, as the estimators have them after validation."""

    matrix: MatrixLike
    names: Sequence[str]


@contextmanager
def open_rows(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    formula: str | None = None,
    sample_weight: ColumnLike = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    groups: Mapping[str, ColumnLike] | None = None,
    intercept: bool = False,
    like: Schema | None = None,
    argument: str = "X",
    progress: ProgressLike = False,
) -> Iterator[RowSource]:
    """Check the data of a public call and provide them as a row source; see `Request`.

    The responses and weights are checked here. The matrix is checked for NaN and infinity by the
    first pass that sums over it (see `require_finite`), which saves a pass.
    """
    with single_threaded_blas(), progress_callback(progress) as callback:
        if formula is not None or drop_missing:
            raise NotImplementedError("formula and drop_missing")
        if (offset is not None or groups) and is_lazy(X):
            raise NotImplementedError("offset and groups for files and Dask")
        intercept = like.intercept if like else bool(intercept)
        rows = _source(
            X, Request(y, sample_weight, intercept, like, argument, 0, offset, groups or {})
        )
        if like is not None and rows.n_columns != like.n_columns:
            raise InputError(
                f"{argument} has {rows.schema.n_features} columns but the model has "
                f"{like.n_features}. Pass the same columns, without one for the intercept."
            )
        rows.counter.callback = callback
        yield rows


def _source(X: MatrixLike, request: Request) -> RowSource:
    if isinstance(X, WithIntercept):
        return _source(X.matrix, replace(request, intercept=True))
    if isinstance(X, Named):
        rows = _source(X.matrix, request)
        encoding = Encoding(tuple(map(Column, X.names)), request.intercept)
        rows.schema = replace(rows.schema, encoding=encoding)
        return rows
    client = chosen_client.get()
    if isinstance(X, Tabular):
        if client is None:
            return X._row_source(request)
        from rowsift.rows.dask import table_source

        return table_source(X._row_source(request), client)
    if is_dask(X):
        from rowsift.rows.dask import collection_source

        return collection_source(X, request, client)
    return memory_source(X, request)


def is_dask(values: Any) -> bool:
    """Tell whether this is a Dask collection, without importing Dask."""
    return type(values).__module__.partition(".")[0] == "dask"


def is_lazy(X: MatrixLike) -> bool:
    """Tell whether the rows are read anew in each pass, and so cannot be indexed."""
    return isinstance(X, Tabular) or is_dask(X)


def memory_source(X: MatrixLike, request: Request) -> MemorySource:
    """Return the source of an array, a sparse matrix or a frame."""
    if not isinstance(X, np.ndarray):
        if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X):
            return _sparse_source(X, request)
        if hasattr(type(X), "columns"):
            return _frame_source(X, request)
    return _array_source(checks.as_real_array(request.argument, X, request.first_row), request)


def require_matrix(shape: tuple[int, ...], argument: str) -> None:
    """Refuse a shape that is not rows by columns."""
    if len(shape) != 2:
        remedy = "For one column, use reshape(-1, 1)." if len(shape) == 1 else "Reshape it."
        raise InputError(
            f"{argument} is {len(shape)}-D with shape {shape}; it must be 2-D, rows by columns. "
            + remedy
        )


def _array_source(array: Any, request: Request) -> MemorySource:
    require_matrix(array.shape, request.argument)
    n_rows, width = array.shape
    density = sampled_density(array)
    # A block that will be compressed can be taller, unless it must first be converted.
    compressed = density <= SPARSE_DENSITY and array.dtype == float and array.flags.c_contiguous
    height = block_rows(2 * density * width if compressed else width)
    return _in_memory(
        lambda first, stop: as_block(array[first:stop]), n_rows, width, height, request
    )


def _sparse_source(matrix: Any, request: Request) -> MemorySource:
    from scipy.sparse import csr_array

    require_matrix(matrix.shape, request.argument)
    checks.as_real_array(request.argument, np.empty(0, matrix.dtype))
    matrix = canonical(matrix)
    n_rows, width = matrix.shape

    def load(first: int, stop: int) -> Block:
        starts = matrix.indptr[first : stop + 1]
        entries = slice(starts[0], starts[-1])
        # Set directly, since the constructor would copy these views and check them again.
        part = csr_array((stop - first, width))
        part.data, part.indices = matrix.data[entries], matrix.indices[entries]
        part.indptr, part.has_canonical_format = starts - starts[0], True
        return as_block(part)

    return _in_memory(load, n_rows, width, block_rows(2 * matrix.nnz / max(n_rows, 1)), request)


def as_frame(native: Any, argument: str) -> Any:
    """Return any data frame as an eager Narwhals frame."""
    import narwhals as nw

    try:
        frame = nw.from_native(native)
    except (TypeError, nw.exceptions.DuplicateError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{argument} cannot be read as a data frame: {reason}") from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def _frame_source(native: Any, request: Request) -> MemorySource:
    frame = as_frame(native, request.argument)
    given = {"y": request.y, "sample_weight": request.sample_weight, "offset": request.offset}
    given |= request.groups
    for role, values in given.items():
        checks.require_same_order(role, values, native, request.argument)
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    for role, name in named.items():
        require_column(name, frame.columns, request.argument)
        given[role] = frame.get_column(name).to_numpy()
    encoding = request.like.encoding if request.like else None
    if encoding is None:
        features = [name for name in frame.columns if name not in named.values()]
        encoding = Encoding.of_frame(frame, features, request.intercept)
    groups = {role: given.pop(role) for role in request.groups}
    request = replace(request, groups=groups, **given)
    load = encoding.loader(frame, request.argument, request.first_row)
    height = block_rows(encoding.entries_per_row)
    return _in_memory(load, len(frame), len(encoding.names), height, request, encoding)


def require_cells(n_rows: int, width: int, request: Request) -> None:
    """Refuse an empty design."""
    if n_rows == 0 or width + request.intercept == 0:
        raise InputError(
            f"{request.argument} has {n_rows} rows and {width} columns; it needs one of each."
        )


def _in_memory(
    load: Callable[[int, int], Block],
    n_rows: int,
    width: int,
    height: int,
    request: Request,
    encoding: Encoding | None = None,
) -> MemorySource:
    argument = request.argument
    require_cells(n_rows, width, request)
    vectors: dict[str, Floats] = {}
    labels = None
    if request.y is not None:
        vectors["y"], labels = response_vector(request.y, n_rows, argument, request.first_row)
    if request.sample_weight is not None:
        vectors["weights"] = sample_weights(request.sample_weight, n_rows, argument)

    others, groups = {}, {}
    if request.offset is not None:
        refuse_name("offset", request.offset, argument)
        offset = checks.as_real_array("offset", request.offset)
        offset = checks.as_column("offset", offset, n_rows, argument)
        others["offset"] = checks.finite_vector("offset", offset)
    for role, values in request.groups.items():
        refuse_name(role, values, argument)
        values = checks.as_column(role, checks.as_array(role, values), n_rows, argument)
        found, others[role] = np.unique(values, return_inverse=True)
        groups[role] = tuple(found.tolist())

    def load_with_vectors(first: int, stop: int) -> Block:
        slices = {name: vector[first:stop] for name, vector in vectors.items()}
        named = {name: vector[first:stop] for name, vector in others.items()}
        block = load(first, stop)
        return block.replace(start=first, intercept=request.intercept, vectors=named, **slices)

    kind = label_type(request.y)
    schema = Schema(width, request.intercept, encoding, "y" in vectors, labels, argument, kind)
    schema = replace(schema, has_offset="offset" in others, groups=groups)
    return MemorySource(load_with_vectors, n_rows, schema, height)


def refuse_name(name: str, values: ColumnLike, matrix: str) -> None:
    """Refuse a column's name where the matrix has none."""
    if isinstance(values, str):
        raise InputError(
            f"{name} is the column name {values!r}, but {matrix} has no named columns. "
            "Pass the values themselves, or a data frame."
        )


def sample_weights(values: ColumnLike, n_rows: int, matrix: str) -> Floats:
    """Check sample weights that are held in memory."""
    refuse_name("sample_weight", values, matrix)
    array = checks.as_real_array("sample_weight", values)
    weights = checks.weight_vector(checks.as_column("sample_weight", array, n_rows, matrix))
    if not weights.any():
        raise InputError("sample_weight is zero in every row; give some row a positive weight.")
    return weights


def label_type(response: ColumnLike) -> type:
    """Return the Python type that a response's numeric labels have."""
    kind = getattr(getattr(response, "dtype", None), "kind", None)
    if kind is None:  # A list, or a series of a library with types of its own.
        kind = "f" if is_dask(response) else np.asarray(response).dtype.kind
    return {"b": bool, "i": int, "u": int}.get(kind, float)


def response_vector(
    values: ColumnLike, n_rows: int, matrix: str, first_row: int = 0
) -> tuple[Floats, tuple[Any, ...] | None]:
    """Check a response held in memory. Text is coded as 0, 1, ... and its labels are returned."""
    refuse_name("y", values, matrix)
    array = checks.as_column("y", checks.as_array("y", values), n_rows, matrix)
    if array.dtype.kind == "O" and any(isinstance(value, str) for value in array):
        for row, value in enumerate(array, first_row):
            if not isinstance(value, str):
                raise InputError(f"y has {value!r} among text in row {row}. Drop or fill that row.")
        array = array.astype(str)
    if array.dtype.kind in "UST":
        labels, codes = np.unique(array, return_inverse=True)
        return codes.astype(np.float64), tuple(labels.tolist())
    return checks.finite_vector("y", checks.as_real_array("y", array), first_row), None
