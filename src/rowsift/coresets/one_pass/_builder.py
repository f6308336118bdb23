"""The public `CoresetBuilder`: merge-and-reduce, for rows that can be read only once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rowsift._typing import ColumnLike, Integers, MatrixLike, RngLike
from rowsift.checks import check_choice, check_count, check_rng
from rowsift.coresets._coreset import coreset
from rowsift.coresets._methods import METHODS, check_suitable
from rowsift.coresets._problem import require_sum_of_rows
from rowsift.coresets._result import Coreset
from rowsift.coresets.one_pass._reduce import capacity, reduced
from rowsift.coresets.one_pass._rows import (
    Layout,
    Rows,
    batch_rows,
    checked_layout,
    complete_rows,
    require_row_wise,
)
from rowsift.errors import InputError
from rowsift.losses import Loss, as_loss
from rowsift.rows import Data, new_seed

_GROWTH = 3  # The rows held grow to this multiple of the reservoir before they are reduced to it.
_SMALL_PIECE = 4096


@dataclass(frozen=True)
class _State:
    """All that a builder knows. It is replaced whole, so a call that fails changes nothing.

    Attributes
    ----------
    pieces : tuple of Rows
        The reservoir, and then every row of positive weight that came after it.
    n_rows, n_dropped : int
        The rows seen, and those of them that lacked a value.
    n_reduced : int
        The size of the reservoir.
    labels : frozenset
        A classifier's labels, among the rows of positive weight.
    """

    layout: Layout | None = None
    pieces: tuple[Rows, ...] = ()
    n_reduced: int = 0
    n_rows: int = 0
    n_dropped: int = 0
    total_weight: float = 0.0
    labels: frozenset[Any] = frozenset()

    def continued(self, later: _State) -> _State:
        """Count more rows, if they belong to the same table. None of them is held yet."""
        if self.layout and later.layout:
            self.layout.require_same(later.layout)
        if len(labels := self.labels | later.labels) > 2:
            raise InputError(
                f"y has more than two classes ({', '.join(map(repr, sorted(labels)[:3]))}) among "
                "the rows with positive weight; classification needs exactly two labels."
            )
        return replace(
            self,
            layout=self.layout or later.layout,
            n_rows=self.n_rows + later.n_rows,
            n_dropped=self.n_dropped + later.n_dropped,
            total_weight=self.total_weight + later.total_weight,
            labels=labels,
        )

    def holding(self, rows: Rows) -> _State:
        pieces = [*self.pieces, rows]
        while len(pieces) > 1 and len(pieces[-2]) <= len(pieces[-1]) < _SMALL_PIECE:
            pieces[-2:] = [Rows.joined(pieces[-2:])]
        return replace(self, pieces=tuple(pieces))


class CoresetBuilder:
    """Build a coreset in one pass, from batches of rows, in bounded memory.

    Parameters
    ----------
    loss : Loss or str
        Any loss that `coreset` takes, but for one with a threshold for each row.
    size : int
        The number of rows in the result.
    method : str
        How `result` draws from the rows held, as in `coreset`.
    fit_intercept : bool
        Whether the model has an intercept.
    rng : int, Generator or None
        A seed gives the same rows however the table is cut into batches.

    Attributes
    ----------
    n_rows : int
        The number of rows seen so far.
    held_indices : ndarray of int
        The rows that `result` can still choose, ascending. A caller who keeps more about each
        row, such as its original cells, can forget all others.

    See Also
    --------
    coreset : For rows that can be read again; it also offers ``eps`` and calibration.

    Notes
    -----
    This is merge-and-reduce with a single level. The builder holds a weighted reservoir of 3 to 16
    times ``size`` rows (and at least 10,000, and 128 times the rank). When new rows have tripled
    it, it is reduced by an importance sample that keeps the rank and both classes. A row of the
    reservoir carries the weight of many, so it mostly outlasts the new ones, and the errors of
    successive reductions do not pile up as they would under equal odds. Every weighted sum is
    unbiased; the accuracy is measured, not proven. Each row costs O(d²), and memory does not grow
    with their number. A builder can be pickled.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> rng = np.random.default_rng(0)
    >>> builder = rs.CoresetBuilder(loss="l1", size=200, rng=0)
    >>> for _ in range(10):
    ...     X = rng.standard_t(3, (5_000, 3))
    ...     builder = builder.update(X, X @ [1, 2, 3] + rng.standard_t(2, 5_000))
    >>> builder.result()
    Coreset(200 of 50,000 rows, loss='l1', method='lewis')
    """

    def __init__(
        self,
        *,
        loss: Loss | str,
        size: int,
        method: str = "auto",
        fit_intercept: bool = True,
        rng: RngLike = None,
    ) -> None:
        self._loss, self._size = as_loss(loss), check_count("size", size)
        self._method = check_choice("method", method, ["auto", *METHODS])
        self._intercept, self._seed = bool(fit_intercept), new_seed(check_rng(rng))
        check_suitable(method, self._loss, has_response=True)
        require_sum_of_rows(self._loss)
        try:
            self._loss._check_length(-1)
        except InputError:
            raise InputError(
                "A loss with a threshold for each row needs the whole table. Use rs.coreset."
            ) from None
        self._state = _State()

    def __repr__(self) -> str:
        return (
            f"CoresetBuilder(loss={str(self._loss)!r}, size={self._size:,}, "
            f"{self.n_rows:,} rows seen, {sum(map(len, self._state.pieces)):,} held)"
        )

    @property
    def n_rows(self) -> int:
        return self._state.n_rows

    @property
    def held_indices(self) -> Integers:
        return np.concatenate([np.empty(0, int), *(rows.indices for rows in self._state.pieces)])

    def update(
        self,
        X: MatrixLike,
        y: ColumnLike = None,
        *,
        formula: str | None = None,
        offset: ColumnLike = None,
        drop_missing: bool = False,
        sample_weight: ColumnLike = None,
    ) -> Self:
        """Take the next rows. They are copied, and a batch that is refused changes nothing.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (m, d)
            With the same columns in every batch. Any batch may bring new levels, or be empty.
        y, offset, sample_weight : array of shape (m,) or str, optional
            Values or a column's name. A batch may hold one class only.
        formula : str, optional
            The same in every batch. Terms that need the whole table's means or knots are refused.
        drop_missing : bool
            Leave out the rows that lack a value. They still count in the result's ``indices``.

        Returns
        -------
        CoresetBuilder
            This builder.
        """
        if formula is not None:
            require_row_wise(formula)
        data = Data(X, y, sample_weight, offset, formula)
        given = batch_rows(data, self.n_rows)
        rows = complete_rows(given, formula) if drop_missing else given
        batch = _State(n_rows=len(given), n_dropped=len(given) - len(rows))
        if len(rows):
            layout, labels = checked_layout(rows, data, self._loss, self._method)
            weight = float(rows.weights.sum())
            batch = replace(batch, layout=layout, total_weight=weight, labels=labels)
        self._state = self._with_rows(self._state.continued(batch), rows)
        return self

    def merge(self, other: CoresetBuilder) -> Self:
        """Take in the rows of another builder, which are numbered as if they came next.

        Parameters
        ----------
        other : CoresetBuilder
            With the same loss, size and intercept. It is not changed.

        Returns
        -------
        CoresetBuilder
            This builder.
        """
        if not isinstance(other, CoresetBuilder) or other is self:
            raise InputError("merge takes another CoresetBuilder, which has seen other rows.")
        for name, own in self._settings.items():
            if other._settings[name] != own:
                raise InputError(
                    f"The builders differ in {name}: {own!r} and {other._settings[name]!r}. "
                    "Make them with the same arguments."
                )
        state = self._state.continued(other._state)
        for rows in other._state.pieces:
            state = self._with_rows(state, rows.shifted(self.n_rows))
        self._state = state
        return self

    def result(self) -> Coreset:
        """Draw the coreset of the rows so far. The builder is unchanged, and can take more.

        Returns
        -------
        Coreset
            Its ``indices`` count all rows that were given, and its ``X`` is of the batches' kind.
        """
        state = self._state
        if state.layout is None or not state.pieces:
            raise InputError("The builder has no rows with positive weight. Call update first.")
        rows = Rows.joined(state.pieces)
        found = coreset(
            rows.X,
            state.layout.declared(rows.y),
            loss=self._loss,
            size=self._size,
            formula=state.layout.formula,
            offset=rows.offset,
            method=self._method,
            fit_intercept=self._intercept,
            sample_weight=rows.weights,
            rng=np.random.default_rng(self._seed),
        )
        return replace(
            found,
            indices=rows.indices[found.indices],
            n_rows=state.n_rows - state.n_dropped,
            n_dropped=state.n_dropped,
            total_weight=state.total_weight,
        )

    @property
    def _settings(self) -> dict[str, Any]:
        return {
            "loss": str(self._loss),
            "the loss's growth": self._loss.growth,
            "size": self._size,
            "fit_intercept": self._intercept,
        }

    def _with_rows(self, state: _State, rows: Rows) -> _State:
        """Hold these rows too, reducing at points that do not depend on where batches end."""
        waiting = np.flatnonzero(rows.weights)
        while len(waiting):
            least = capacity(self._size, rows.X.shape[1])
            room = _GROWTH * max(state.n_reduced, least) - sum(map(len, state.pieces))
            state, waiting = state.holding(rows.take(waiting[:room])), waiting[room:]
            if len(waiting):
                assert state.layout is not None
                held = Rows.joined(state.pieces)
                rng = np.random.default_rng([self._seed, 1 + int(held.indices[-1])])
                held = reduced(held, state.layout, self._loss, self._size, self._intercept, rng)
                state = replace(state, pieces=(held,), n_reduced=len(held))
        return state
