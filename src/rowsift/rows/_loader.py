"""From batches of typed columns to blocks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, takewhile
from operator import is_not
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.checks import spelled
from rowsift.design import (
    DROP_OR_FILL,
    BadRow,
    Batch,
    Categories,
    Column,
    Completeness,
    Design,
    Entries,
    Factor,
    Faults,
    Kind,
    Term,
    are_numbers,
    as_numbers,
    inputs_of,
    is_missing,
)
from rowsift.errors import InputError
from rowsift.messages import Argument, Message
from rowsift.rows.blocks import (
    MANY_LEVELS,
    SPARSE_DENSITY,
    Block,
    CodedBlock,
    LevelBlock,
    SparseBlock,
    as_block,
    from_columns,
)
from rowsift.rows.storage import MODEL_ROLES, Given, subject

#: The vector that flags the rows of weight 0 whose level has no effect, and so no prediction.
UNSEEN_LEVEL = "unseen_level"
_FEW_DUMMIES = 4  # As booleans, they take no more room than a code.


def coded_term(design: Design | None) -> Term | None:
    """Return the term that blocks hold as codes, if one has enough levels for that."""
    widest = design.widest if design else None
    return widest if widest and widest.width >= MANY_LEVELS else None


def _coded_terms(design: Design) -> list[Term]:
    """Return all terms that blocks hold as codes, with the `coded_term` last.

    Beside that one, a fit holds the whole table, so other factors stay codes too, and numbers stay
    where they are.
    """
    if (widest := coded_term(design)) is None:
        return []
    plain = [term for term in design.terms if term.is_categorical]
    return [*(term for term in plain if term.width > _FEW_DUMMIES and term is not widest), widest]


def entries_per_row(design: Design) -> int:
    """Return how many numbers a block stores for each row."""
    apart = _coded_terms(design)
    others = [term for term in design.terms if not any(term is other for other in apart)]
    n_entries, width = sum(term.n_entries for term in others), sum(term.width for term in others)
    return (n_entries if _is_sparse(n_entries, width) else width) + len(apart)


def _is_sparse(n_entries: int, width: int) -> bool:
    return n_entries < SPARSE_DENSITY * width


@dataclass(frozen=True)
class Loader:
    """Checks and encodes batches. It can be pickled, and holds none of the data.

    Attributes
    ----------
    design : Design or None
        None if the features are the batches' matrix.
    vectors : mapping
        By argument: ``y``, ``sample_weight``, ``offset``, and any groups.
    completeness : Completeness
        The rows that lack these values are dropped.
    lenient : bool
        Whether a row that cannot be encoded gets an offset of NaN, and is not refused.
    table : str
        What errors call the table.
    first_row : int
        What they call its first row.
    """

    design: Design | None
    vectors: Mapping[str, Factor]
    intercept: bool
    completeness: Completeness
    lenient: bool
    height: int
    entries_per_row: float
    table: str
    first_row: int

    @cached_property
    def names(self) -> list[Any]:
        factors = [*(self.design.factors if self.design else ()), *self.vectors.values()]
        return list(dict.fromkeys([*inputs_of(factors), *self.completeness.names]))

    @cached_property
    def _apart(self) -> list[Term]:
        return _coded_terms(self.design) if self.design else []

    @cached_property
    def _excuses(self) -> bool:
        """Whether rows of weight 0 may have levels of their own, which get no absorbed effect."""
        has_effects = self.design and any(term.is_effect for term in self.design.terms)
        return bool(has_effects and "sample_weight" in self.vectors and not self.lenient)

    def blocks(self, batches: Iterable[Batch], first_row: int, start: int) -> Iterator[Block]:
        for batch in batches:
            count = max(1, round(batch.n_rows / self.height))
            for low, high in pairwise(batch.n_rows * step // count for step in range(count + 1)):
                block = self.block(batch[low:high], first_row + low, start)
                start += block.n_rows
                yield block
            first_row += batch.n_rows

    def block(self, batch: Batch, first_row: int, start: int) -> Block:
        batch, kept = self.completeness.complete(batch, self.completeness.gaps(batch))
        try:
            faults = Faults(batch.n_rows, self.lenient)
            vectors = self._arguments(batch, faults)
            if self._excuses:
                faults.allow(vectors["sample_weight"] == 0)
            block = (
                self._matrix(batch, faults) if self.design is None else self._encoded(batch, faults)
            )
            vectors |= self._of_design(batch, faults, vectors)
        except BadRow as fault:
            row = self.first_row + first_row + kept[fault.row]
            raise fault.moved(row, table=subject(self.table)) from None
        return self._carrying(block.replace(start=start), vectors)

    def sample(self, n_features: int) -> Block:
        block = (
            self._assembled([], 1, [np.full(1, -1)] * len(self._apart))
            if self.design
            else as_block(np.zeros((1, n_features)))
        )
        vectors = {
            role: np.ones(1) if role in MODEL_ROLES else np.zeros(1, np.int32)
            for role in self.vectors
        }
        if self._excuses:
            vectors[UNSEEN_LEVEL] = np.zeros(1, bool)
        has_offset = self.lenient or (self.design and self.design.offsets)
        return self._carrying(block, vectors | ({"offset": np.zeros(1)} if has_offset else {}))

    def _carrying(self, block: Block, vectors: dict[str, Any]) -> Block:
        own = {"y": "y", "sample_weight": "weights"}
        fields = {field: vectors.pop(role) for role, field in own.items() if role in vectors}
        return block.replace(intercept=self.intercept, vectors=vectors, **fields)

    def _matrix(self, batch: Batch, faults: Faults) -> Block:
        matrix = batch.matrix
        if self.lenient:
            with np.errstate(invalid="ignore"):
                faults.rows |= ~np.isfinite(matrix @ np.zeros(matrix.shape[1]))
            if faults.rows.any():
                matrix = matrix.copy()
                stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
                np.nan_to_num(stored, copy=False, posinf=0, neginf=0)
        return as_block(matrix)

    def _encoded(self, batch: Batch, faults: Faults) -> Block:
        assert self.design is not None
        entries, codes = self.design.encode(batch, faults, self._apart)
        if self.lenient:  # A product or a basis may overflow.
            for values, _ in entries:
                faults.rows |= ~np.isfinite(values)
            entries = [Entries(np.where(faults.rows, 0.0, x), columns) for x, columns in entries]
        return self._assembled(entries, batch.n_rows, codes)

    def _assembled(self, entries: list[Entries], n_rows: int, codes: Any) -> Block:
        assert self.design is not None
        absent = {id(term) for term in self._apart}
        block = _block_of(entries, n_rows, self.design.width - sum(t.width for t in self._apart))
        for term, own in zip(self._apart, codes, strict=True):
            absent.remove(id(term))
            before = takewhile(partial(is_not, term), self.design.terms)
            position = sum(other.width for other in before if id(other) not in absent)
            block = (CodedBlock if absent else LevelBlock)(block, own, term.width, position)
        return block

    def _arguments(self, batch: Batch, faults: Faults) -> dict[str, Any]:
        vectors = {}
        for role, factor in self.vectors.items():
            own = Faults(batch.n_rows, self.lenient) if role == "y" else faults
            vectors[role] = vector(role, factor, batch, own)
            if role == "y":
                vectors[role] = _blanked(np.ascontiguousarray(vectors[role], float), own.rows)
        return vectors

    def _of_design(self, batch: Batch, faults: Faults, given: dict[str, Any]) -> dict[str, Any]:
        """Return the whole offset and the excused rows, once the features have been encoded."""
        vectors = {UNSEEN_LEVEL: faults.excused} if self._excuses else {}
        offsets = (
            [one.values(batch, faults, False) for one in self.design.offsets] if self.design else []
        )
        if not (offsets or self.lenient):
            return vectors
        total = sum(offsets, given.get("offset", np.zeros(batch.n_rows)))
        return vectors | {"offset": _blanked(total, faults.rows)}


def _blanked(values: Floats, rows: Flags) -> Floats:
    return np.where(rows, np.nan, values) if rows.any() else values


def vector(role: str, factor: Factor, batch: Batch, faults: Faults) -> Any:
    """Return an argument's numbers in float64, or its codes if it has levels."""
    column = factor.expression
    if not isinstance(column, Column):
        return factor.codes(batch, faults) if factor.levels else factor.values(batch, faults, False)
    values, argument = batch.columns[column.name], Argument(role)
    named = "" if isinstance(column.name, Given) else f", column {column.name!r}"

    def unusable(row: int) -> BadRow:
        is_number = column.kind is Kind.NUMBER and isinstance(values, np.ndarray)
        value = spelled(values[row]) if is_number else "a missing value"  # type: ignore[arg-type]
        may_drop = role in MODEL_ROLES and value != "infinity"
        return BadRow.of(
            row,
            "{argument} has {value} in {place}{named}. {remedy}",
            argument=argument,
            value=value,
            named=named,
            remedy=DROP_OR_FILL if may_drop else "Drop or fill such rows.",
        )

    if factor.coding is not None:
        faults.report(is_missing(values), unusable)
        return factor.codes(batch, faults) if factor.levels else values
    if (
        isinstance(values, Categories)
        and column.kind is not Kind.DATE
        and not are_numbers(values.levels)
    ):
        template = "{argument}{named} holds text, where numbers are needed. Convert it."
        raise InputError(Message(template, argument=argument, named=named and f" ({named[2:]})"))
    numbers = np.ascontiguousarray(as_numbers(values))
    faults.report(~np.isfinite(numbers), unusable)
    if role == "sample_weight":
        template = (
            "{argument} is negative ({weight:g}) in {place}{named}. Weights cannot be "
            "negative; use 0 to leave a row out."
        )
        faults.report(
            numbers < 0,
            lambda row: BadRow.of(
                row, template, argument=argument, weight=numbers[row], named=named
            ),
        )
    return numbers


def _block_of(entries: list[Entries], n_rows: int, width: int) -> Block:
    if _is_sparse(len(entries), width):
        values, places = (
            np.empty((len(entries), n_rows)),
            np.empty((len(entries), n_rows), np.int32),
        )
        for slot, entry in enumerate(entries):  # Filled by rows and transposed once, for the cache.
            values[slot], places[slot] = entry
        starts = np.arange(n_rows + 1) * len(entries)
        return SparseBlock(values.T.ravel(), places.T.ravel(), starts, width)
    columns: dict[int, np.ndarray] = {}
    for values, where in entries:
        if isinstance(where, int):
            columns[where] = values
            continue
        for column in np.flatnonzero(np.bincount(where)).tolist():
            is_here = where == column
            columns[column] = (
                values & is_here if values.dtype == bool else np.where(is_here, values, 0)
            )
    zeros = np.zeros(n_rows, bool)
    found = [columns.get(column, zeros) for column in range(width)]
    matrix = _shared_rows(found)
    return from_columns(found, n_rows) if matrix is None else as_block(matrix)


def _shared_rows(columns: list[np.ndarray]) -> np.ndarray | None:
    """Return the row-major matrix that these columns are, as in a frame that wraps an array."""
    row_bytes = 8 * len(columns)
    if len(columns) < 2 or any(x.dtype != float or x.strides != (row_bytes,) for x in columns):
        return None
    addresses = [column.ctypes.data for column in columns]
    if addresses != list(range(addresses[0], addresses[0] + row_bytes, 8)):
        return None
    shape = len(columns[0]), len(columns)
    return np.lib.stride_tricks.as_strided(columns[0], shape, (row_bytes, 8), writeable=False)
