"""One reader for each format. `_registry` lists them."""

from ._matrices import MatrixCells, MatrixReader
from ._reader import (
    METADATA_KEY,
    ArrayCells,
    Cells,
    InMemory,
    Part,
    Reader,
    columns_of,
    optional_module,
)
from ._registry import BINARY_FORMATS, TEXT_FORMATS, open_reader
