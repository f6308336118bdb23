"""A block of rows: all that an algorithm sees of the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows._threads import run_in_order
from rowsift.rows.blocks._loss_kernel import LossKernel, Sweep
from rowsift.rows.blocks._metric import Metric
from rowsift.rows.blocks._random import row_uniforms

if TYPE_CHECKING:
    from scipy import sparse

B = TypeVar("B", bound="Block")

loss_calls = Deferred("rowsift.rows.blocks.kernels.loss_calls")
_WORTH_THREADS = 10_000_000  # Multiplications; half a millisecond.
_STRIPS = 4  # Not the number of threads, on which no sum may depend.
_TALL = 16  # Rows a column. With fewer, adding up the strips costs too, so there are fewer.
_ONES = np.ones(1 << 17)
_ONES.flags.writeable = False
_long_ones: WeakValueDictionary[int, Floats] = WeakValueDictionary()


def _ones(count: int) -> Floats:
    """Return weights of 1, which all blocks of that height share."""
    ones = _ONES[:count] if count <= len(_ONES) else _long_ones.get(count)
    if ones is None:
        ones = _long_ones[count] = np.ones(count)
        ones.flags.writeable = False
    return ones


class Block(ABC):
    """Some rows in float64, with their responses, weights and row numbers.

    A block is never modified: `replace` makes another that shares its storage.

    Attributes
    ----------
    n_rows, n_stored : int
        The shape of the stored matrix.
    intercept : bool
        Whether a column of ones, which is not stored, stands before the stored columns.
    y : ndarray
        The responses; empty when the rows have none.
    weights : ndarray
        The sample weights; ones when none were given.
    vectors : mapping
        Any other values that go with the rows, by name, such as ``offset`` and ``cluster``.
    start : int
        The number of the first row, for a block of consecutive rows.
    """

    def __init__(self, n_rows: int, n_stored: int) -> None:
        self.n_rows = n_rows
        self.n_stored = n_stored
        self.intercept = False
        self.y: Floats = _ONES[:0]
        self.weights: Floats = _ones(n_rows)
        self.vectors: Mapping[str, Any] = {}
        self.start = 0
        self._index: Integers | None = None

    @property
    def n_columns(self) -> int:
        """The number of columns, the intercept included."""
        return self.n_stored + self.intercept

    @property
    def index(self) -> Integers:
        """Each row's number in the whole table."""
        if self._index is None:
            return np.arange(self.start, self.start + self.n_rows)
        return self._index

    @property
    def offset(self) -> Floats | None:
        """The known part of each row's linear predictor, if there is one."""
        return self.vectors.get("offset")

    def linear_predictor(self, coef: Floats) -> Floats:
        """Return ``η = A @ coef + offset`` in a new array."""
        eta = self.matvec(coef)
        return eta if self.offset is None else np.add(eta, self.offset, out=eta)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values for any of the attributes, or another ``index``."""
        if "index" in changes:
            changes["_index"] = changes.pop("index")
        block = object.__new__(type(self))
        block.__dict__.update(self.__dict__, **changes)
        return block

    def uniforms(self, seed: int) -> Floats:
        """Return each row's random number in (0, 1) for this seed."""
        return row_uniforms(seed, self.index)

    def locate(self, index: Integers) -> tuple[slice, Integers]:
        """Find which of these ascending row numbers are in a block of consecutive rows.

        Return their stretch of ``index``, and their positions in the block.
        """
        stretch = slice(*np.searchsorted(index, [self.start, self.start + self.n_rows]))
        return stretch, index[stretch] - self.start

    def take(self, rows: Integers | Flags) -> Block:
        """Copy the rows at these positions in the block. The copy stores its intercept."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.int64)
        block = self._take(positions)
        block.y = self.y[positions] if len(self.y) else self.y
        block.weights = self.weights[positions]
        block.vectors = {name: values[positions] for name, values in self.vectors.items()}
        block._index = positions + self.start if self._index is None else self._index[positions]
        return block

    def sliced(self, first: int, stop: int) -> Block:
        """Return consecutive rows without a copy."""
        rows = slice(first, min(stop, self.n_rows))
        return self._sliced(rows).replace(
            intercept=self.intercept,
            y=self.y[rows],
            weights=self.weights[rows],
            vectors={name: values[rows] for name, values in self.vectors.items()},
            start=self.start + first,
            index=None if self._index is None else self._index[rows],
        )

    def recombined(self, keep: Integers, mix: Floats) -> Block:
        """Return the columns ``keep`` (ascending, with any intercept) and then ``A @ mix``."""
        stored = keep[1:] - 1 if self.intercept else keep
        return self._with_rows_of_self(self._joined(stored, self.matmul(mix)))

    def with_response_column(self) -> Block:
        """Return the block with ``y`` as one more column, the last."""
        return self._with_rows_of_self(self._joined(np.arange(self.n_stored), self.y[:, None]))

    def rescaled(self, scale: Floats, shift: Floats) -> Block:
        """Return ``A * scale - shift``, with one of each a column. An intercept stays as it is."""
        lead = int(self.intercept)
        return self._with_rows_of_self(self._rescaled(scale[lead:], shift[lead:]))

    def _with_rows_of_self(self, block: B) -> B:
        block.intercept, block.y, block.weights = self.intercept, self.y, self.weights
        block.vectors, block.start, block._index = self.vectors, self.start, self._index
        return block

    @abstractmethod
    def matvec(self, x: Floats) -> Floats:
        """Return ``A @ x`` in a new array."""

    @abstractmethod
    def rmatvec(self, v: Floats) -> Floats:
        """Return ``A.T @ v``."""

    @abstractmethod
    def gram(self, weights: Floats) -> Floats:
        """Return ``A.T @ diag(weights) @ A`` for weights that are not negative."""

    @abstractmethod
    def row_norms(self, metric: Metric) -> Floats:
        """Return the squared norm of each row of ``A @ metric.factor``."""

    @abstractmethod
    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        """Add ``scales[k] * A[sources[k]]`` to ``out[targets[k]]``; positions are not checked."""

    def gram_on_threads(self, weights: Floats) -> Floats:
        """Return `gram`, for a caller outside any pass, where the other threads are idle."""
        if self.gram_cost < _WORTH_THREADS:
            return self.gram(weights)
        n_strips = _STRIPS if self.n_rows >= _TALL * self.n_columns else _STRIPS // 2
        cuts = [self.n_rows * number // n_strips for number in range(n_strips + 1)]
        parts: list[Floats] = []

        def strip(number: int) -> Floats:
            rows = slice(cuts[number], cuts[number + 1])
            return self._sliced(rows).replace(intercept=self.intercept).gram(weights[rows])

        run_in_order(strip, n_strips, parts.append)
        return sum(parts[1:], parts[0])

    @property
    def gram_cost(self) -> int:
        """About how many multiplications of `gram` would be shared among strips of rows."""
        return self.n_rows * self.n_columns**2

    def sweep(self, x: Floats, loss: LossKernel) -> Sweep:
        """Apply a compiled loss to the `linear_predictor` at x, and sum the duals that it gives."""
        t, duals, totals = self.linear_predictor(x), np.empty(self.n_rows), np.zeros(2)
        given = t, self._operand(self.y, self.n_rows), self.weights, loss.parameters, duals, totals
        if loss.function.interpreted(self.n_rows, *given) is NotImplemented:
            loss_calls.apply_loss(loss.function.address, *given)
        return Sweep(t, totals[0], totals[1], self.rmatvec(duals))

    def _fused_sweep(self, kernel: Any, matrix: tuple, x: Floats, loss: LossKernel) -> Sweep:
        """Run a kernel that does all of `sweep` while each few rows are in the cache."""
        x, y = self._operand(x, self.n_columns), self._operand(self.y, self.n_rows)
        offset = _ONES[:0] if self.offset is None else self._operand(self.offset, self.n_rows)
        t, totals, negative_gradient = np.empty(self.n_rows), np.zeros(2), np.zeros(self.n_columns)
        given = x, int(self.intercept), offset, loss.function.address, loss.parameters
        kernel(*matrix, *given, y, self.weights, t, totals, negative_gradient)
        return Sweep(t, totals[0], totals[1], negative_gradient)

    def _operand(self, vector: Floats, length: int) -> Floats:
        """Prepare a vector for a kernel, which checks no bounds."""
        if len(vector) != length:
            raise IndexError(f"the vector has {len(vector)} entries, not {length}")
        return np.ascontiguousarray(vector, dtype=np.float64)

    def matmul(self, matrix: Floats) -> Floats:
        """Return ``A @ matrix``, dense."""
        if not self.intercept:
            return self.stored() @ matrix
        product = self.stored() @ matrix[1:]
        product += matrix[0]
        return product

    def rmatmul(self, matrix: Floats) -> Floats:
        """Return ``A.T @ matrix``, dense."""
        product = self.stored().T @ matrix
        return np.vstack([matrix.sum(axis=0), product]) if self.intercept else product

    def transposed(self) -> Floats | None:
        """Return ``A.T`` as an array that must not be modified, if that takes no rearranging."""
        return None

    def to_dense(self) -> Floats:
        """Return every column as an array, which must not be modified."""
        stored = self.stored()
        values = stored if isinstance(stored, np.ndarray) else stored.toarray()
        return np.column_stack([np.ones(self.n_rows), values]) if self.intercept else values

    @abstractmethod
    def stored(self) -> Floats | sparse.csr_array:
        """Return the stored columns, if possible without a copy; they must not be modified."""

    @abstractmethod
    def stored_range(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each stored column."""

    @property
    @abstractmethod
    def owned_bytes(self) -> int:
        """The memory that keeping this block would hold on to."""

    @abstractmethod
    def _take(self, positions: Integers) -> Block: ...

    @abstractmethod
    def _sliced(self, rows: slice) -> Block: ...

    @abstractmethod
    def _joined(self, keep: Integers, extra: Floats) -> Block: ...

    @abstractmethod
    def _after(self, column: Flags) -> Block:
        """Return the stored columns after one more."""

    @abstractmethod
    def _rescaled(self, scale: Floats, shift: Floats) -> Block: ...
