"""The earlier interface, for callers that have not yet moved to `open_rows` and `Design`."""

from typing import Any, NamedTuple

from rowsift.checks import refuse_name, sample_weights  # noqa: F401
from rowsift.design import MAX_ENCODED_COLUMNS  # noqa: F401
from rowsift.rows._open import open_rows


class Column(NamedTuple):
    name: Any
    levels: tuple[Any, ...] | None = None


class Encoding(NamedTuple):
    columns: tuple[Column, ...]
    widths: list[int]

    @property
    def _widths(self) -> list[int]:
        return self.widths


class Request(NamedTuple):
    y: Any = None
    intercept: bool = False
    first_row: int = 0


def memory_source(X: Any, request: Request) -> Any:
    with open_rows(X, request.y, intercept=request.intercept, first_row=request.first_row) as rows:
        return rows


def is_dask(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] == "dask"
