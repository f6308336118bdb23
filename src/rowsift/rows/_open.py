"""From whatever the user passed to a row source."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from rowsift import checks
from rowsift._typing import ColumnLike, MatrixLike
from rowsift.design import BadRow
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows._model import source_of
from rowsift.rows._progress import ProgressLike, progress_callback
from rowsift.rows._request import Request, Roles
from rowsift.rows._scheduler import chosen_client
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource
from rowsift.rows._threads import single_threaded_blas
from rowsift.rows.storage import (
    PartsStorage,
    Storage,
    Tabular,
    Wanted,
    frame_storage,
    lazy_frame_storage,
    matrix_storage,
    subject,
)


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
        return open_rows(**vars(self), **options, with_response=True)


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
    intercept: bool | None = None,
    like: Schema | None = None,
    with_response: bool = False,
    lenient: bool = False,
    argument: str = "X",
    first_row: int = 0,
    progress: ProgressLike = False,
) -> Iterator[RowSource]:
    """Check the data of a public call and provide them as a row source.

    Vectors, levels and a formula's values are checked as each block is loaded. Plain numbers in
    the matrix are checked for NaN and infinity by the first pass that sums over them (see
    `require_finite`), which saves a pass.

    Parameters
    ----------
    X, y, formula, sample_weight, offset, drop_missing, progress
        As the user gave them. A vector is None, a column's name, or one value for each row.
    groups : mapping, optional
        More vectors, which the blocks carry as codes, with their labels on the schema.
    intercept : bool, optional
        Whether the blocks get a leading column of ones, unless a formula removes it. By default
        only a formula gives one.
    like : Schema, optional
        That of a fitted model, whose design is used. Columns and levels are matched by name and
        value, whatever the storage.
    with_response : bool
        Whether, with ``like``, to look for the model's response and for the table's weights.
    lenient : bool
        Whether to keep the rows that cannot be encoded. Their offset is NaN, as is an
        unknown ``y``.
    argument, first_row
        What error messages call the matrix, and its first row.
    """
    if isinstance(X, WithIntercept):
        X, intercept = X.matrix, True
    vectors = {"y": y, "sample_weight": sample_weight, "offset": offset, **(groups or {})}
    request = Request(
        {role: values for role, values in vectors.items() if values is not None},
        formula,
        bool(drop_missing),
        intercept if intercept is None else bool(intercept),
        like,
        lenient,
        like is not None and not with_response,
        argument,
        first_row,
    )
    with single_threaded_blas(), progress_callback(progress) as callback:
        roles = Roles(request, X)
        storage = _storage(X, request, roles)
        if not storage.notices:  # A frame's own index has given no cause for doubt.
            storage.notices = list(checks.vector_index_notices(request.given))
        rows = source_of(storage, request, roles)
        if isinstance(X, Tabular) and (client := chosen_client.get()) is not None:
            from rowsift.rows.dask import table_source

            rows = table_source(rows, client)
        rows.counter.callback = callback
        try:
            yield rows
        except BadRow as fault:  # Only here is it known on which line of a file that row stands.
            if not (isinstance(X, Tabular) and fault.is_about(subject(storage.name))):
                raise
            raise fault.moved(fault.row, place=storage.place(fault.row)) from None


def wanted_by(data: Data) -> Wanted:
    """Return the columns that a call would ask a table for, without reading any."""
    vectors = {"y": data.y, "sample_weight": data.sample_weight, "offset": data.offset}
    given = {role: values for role, values in vectors.items() if values is not None}
    return Roles(Request(given, data.formula), data.X).wanted


def _storage(X: MatrixLike, request: Request, roles: Roles) -> Storage:
    name, wanted, given = request.argument, roles.wanted, request.given
    if isinstance(X, Tabular):
        table = X._columns(wanted)
        if table.matrix is not None and not _takes_as_they_are(table.matrix, request, roles):
            table = replace(table, matrix=None)
        return PartsStorage(table, given)
    is_dask = type(X).__module__.partition(".")[0] == "dask"
    is_frame = hasattr(type(X), "columns") and getattr(X, "ndim", 2) == 2
    if not is_frame:
        _require_no_names(request, roles)
    if is_dask:
        from rowsift.rows.dask import collection_storage

        return collection_storage(X, wanted, given, name, chosen_client.get())
    if is_frame:
        is_query = (polars := sys.modules.get("polars")) and isinstance(X, polars.LazyFrame)
        return (lazy_frame_storage if is_query else frame_storage)(X, wanted, given, name)
    n_features = request.like.n_features if request.like else None
    matrix = X.matrix if isinstance(X, Named) else X
    storage = matrix_storage(matrix, given, name, request.first_row, n_features)
    if isinstance(X, Named):
        storage.matrix_names = tuple(X.names)
    return storage


def _takes_as_they_are(names: Sequence[Any], request: Request, roles: Roles) -> bool:
    """Tell whether the design would be just these numeric columns."""
    design = request.like.design if request.like else None
    if design is None:
        return roles.formula is None
    columns = [None if one.coding else one.column for one in design.factors]
    return design.formula is None and columns == list(names)


def _require_no_names(request: Request, roles: Roles) -> None:
    """Refuse whatever refers to a column by its name, for a matrix that has none."""
    like, table = request.like, subject(request.argument)
    if roles.formula or (like and like.formula):
        template = (
            "A formula needs named columns, and {table} has none. Pass a data frame, or a file "
            "from rs.scan; for one row of a frame, pass to_frame().T."
        )
        raise InputError(Message(template, table=table))
    for role, values in request.vectors.items():
        checks.refuse_name(role, values, request.argument)
    for role, factor in roles.vectors.items():
        if role not in request.vectors:
            template = "The model has its {role} from column {name!r}, but {table} has no names. "
            raise InputError(
                Message(template + "Pass its values.", role=role, name=factor.name, table=table)
            )


def is_lazy(X: MatrixLike) -> bool:
    """Tell whether the rows are read anew in each pass, and so cannot be indexed."""
    return isinstance(X, Tabular) or type(X).__module__.partition(".")[0] == "dask"
