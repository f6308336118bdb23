"""One reader for each format. `_registry` lists them."""

from ._excel import excel_module
from ._matrices import MatrixCells, MatrixReader
from ._reader import Cells, FileVersion, InMemory, Part, Reader
from ._registry import BINARY_FORMATS, TEXT_FORMATS, open_reader
