"""Give text cells their types back, for output formats that have types."""

from collections.abc import Iterable
from dataclasses import replace

import polars as pl

from rowsift.errors import InputError
from rowsift.files.dataset import Dataset
from rowsift.files.formats import Part
from rowsift.files.sniff import plain_text
from rowsift.files.table import ColumnReader, Content, NumberParser

# Postcodes, phone numbers and long account numbers would lose digits as numbers.
_CODE = r"^(0[0-9]+|\+[0-9]{7,})$"
_TOO_LONG_FOR_FLOAT = r"^-?[0-9]{16,}$"


class Retyper:
    """Finds one type for each column that holds all of `parts` without loss."""

    def __init__(
        self, dataset: Dataset, readers: Iterable[ColumnReader], parts: Iterable[Part]
    ) -> None:
        self._dataset = dataset
        self._readers = {reader.name: reader for reader in readers if not reader.left_out}
        self.schema: dict[str, pl.DataType] = {}
        if dataset.first.is_text:
            self._find_text_types(parts)
            return
        # Each binary file has one schema, but they may differ from file to file.
        firsts = {}
        for part in parts:
            if part.file not in firsts:
                firsts[part.file] = part.cells(dataset.columns).clear()
        try:
            self.schema = dict(pl.concat(firsts.values(), how="vertical_relaxed").schema)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"The files of {dataset.name} give a column types that cannot be joined. "
                "Give it one type in all of them."
            ) from None

    def __call__(self, part: Part) -> pl.DataFrame:
        cells = part.cells(self._dataset.columns)
        if self._dataset.first.is_text:
            return pl.DataFrame(
                [self._as(self.schema[c.name], c, part).alias(c.name) for c in cells]
            )
        return pl.DataFrame([c.alias("").cast(self.schema[c.name]).alias(c.name) for c in cells])

    def _find_text_types(self, parts: Iterable[Part]) -> None:
        candidates: dict[str, list[pl.DataType]] = {}
        for name in self._dataset.columns:
            reader = self._readers.get(name)
            is_text = reader and reader.content is Content.LEVELS and not reader.as_levels
            candidates[name] = [] if is_text else [pl.Int64(), pl.Float64()]
        for part in parts:
            for cells in part.cells([name for name, dtypes in candidates.items() if dtypes]):
                candidates[cells.name] = self._possible(candidates[cells.name], cells, part)
        self.schema = {name: [*dtypes, pl.String()][0] for name, dtypes in candidates.items()}

    def _possible(
        self, dtypes: list[pl.DataType], cells: pl.Series, part: Part
    ) -> list[pl.DataType]:
        text = plain_text(cells, self._dataset.options.missing)
        if text.str.contains(_CODE).any():
            return []
        if text.str.contains(_TOO_LONG_FOR_FLOAT).any() and not text.str.contains("[.,]").any():
            dtypes = [dtype for dtype in dtypes if dtype != pl.Float64]
        if text.cast(pl.Int64, strict=False).count() == text.count():
            return dtypes
        try:
            self._as(pl.Float64(), cells, part)
        except InputError:
            return []
        return [dtype for dtype in dtypes if dtype == pl.Float64]

    def _as(self, dtype: pl.DataType, cells: pl.Series, part: Part) -> pl.Series:
        options = self._dataset.options
        if dtype == pl.Int64:
            return plain_text(cells, options.missing).cast(pl.Int64)
        if dtype == pl.String:
            text = cells.alias("").str.strip_chars()
            return text.set(text.is_in(list(self._dataset.missing_text)), None)
        if (reader := self._readers.get(cells.name)) and len(self._dataset.files) < 2:
            # A few chosen rows may not show the decimal mark that the whole column did.
            options = replace(options, decimal=reader.parser.decimal or options.decimal)
        parser = NumberParser(cells.name, options, self._dataset.first.separator)
        return pl.Series(cells.name, parser(cells.alias(""), part), pl.Float64, nan_to_null=True)
