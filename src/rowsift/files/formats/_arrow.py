"""Read Arrow's own files and streams, which are also called Feather."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import pyarrow as pa

from rowsift.errors import InputError
from rowsift.files import _limits

from ._arrow_schema import ArrowReader, explained, recut
from ._reader import InMemory, OpenFile, Part


class BatchesReader(ArrowReader):
    """Record batches that can be read once."""

    def __init__(
        self, name: str, schema: pa.Schema, batches: Iterator[pa.RecordBatch], kind: str
    ) -> None:
        super().__init__(name, schema, kind)
        first = next(batches, None)
        self._batches = batches if first is None else chain([first], batches)
        if first is not None:
            self._take_levels(first)

    def parts(self) -> Iterator[Part]:
        start, frames = 0, map(self._columns.frame, self._batches)
        with explained(self.name):
            for frame in recut(frames, _limits.rows_per_part(len(self.columns))):
                yield Part(InMemory(frame), frame.height, self.name, start)
                start += frame.height


def read_arrow(file: OpenFile) -> BatchesReader:
    """Open a file or a stream. Each of its record batches is loaded whole, in turn."""
    with explained(file.name), _explained_extensions(file.name):
        if file.stream.head.startswith(b"ARROW1"):
            source = pa.ipc.open_file(file.seekable)
            batches = map(source.get_batch, range(source.num_record_batches))
        elif file.stream.head.startswith(b"FEA1"):
            from pyarrow import feather

            batches = source = feather.read_table(file.seekable).to_reader()
        else:
            batches = source = pa.ipc.open_stream(file.seekable)
        return BatchesReader(file.name, source.schema, map(_validated, batches), "Arrow")


@contextmanager
def _explained_extensions(name: str) -> Iterator[None]:
    """Once pandas has registered its types, it fails on its own categories of intervals."""
    try:
        yield
    except TypeError as error:
        raise InputError(
            f"{name} has a column of a type that Arrow cannot restore ({error}), as pandas.cut "
            "gives. Convert that column to text, and export it again."
        ) from None


def _validated(batch: pa.RecordBatch) -> pa.RecordBatch:
    batch.validate(full=True)  # Arrow trusts the offsets in its own files.
    return batch
