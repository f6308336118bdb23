"""The public `distortion`."""

from functools import cached_property

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_rng
from rowsift.coresets._problem import Problem, arguments
from rowsift.coresets._result import Coreset, Distortion
from rowsift.coresets.distortion._search import Search
from rowsift.errors import InputError
from rowsift.losses import Loss, Lp, as_loss
from rowsift.rows import Block, ProgressLike, RowSource, open_rows


class Gauge:
    """Measures the distortion of any number of samples of ``problem.basis.rows``."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng

    @cached_property
    def _search(self) -> Search:
        return Search(self._problem, self._rng)

    def measure(self, sample: Block) -> Distortion:
        problem = self._problem
        if problem.rank == 0:
            return self._result(self._at_origin(sample), True, problem.origin)
        if isinstance(problem.loss, Lp) and problem.loss.p == 2:
            worst, point = self._spectral(sample)
            return self._result(worst, True, point)
        worst, point = self._search.worst(sample)
        return self._result(worst, False, point)

    def of_whole_table(self) -> Distortion:
        """Return the distortion of a sample that holds every row with its own weight."""
        return self._result(0.0, True, self._problem.origin)

    def _result(self, worst: float, exact: bool, point: Floats) -> Distortion:
        coef, lead = self._problem.coefficients(point), int(self._problem.rows.schema.intercept)
        return Distortion(worst, exact, coef[lead:], float(coef[:lead].sum()))

    def _at_origin(self, sample: Block) -> float:
        """Measure a design of rank 0, under which no coefficient changes the loss."""
        loss, origin = self._problem.loss, self._problem.origin

        def total(block: Block) -> float:
            return float(block.weights @ loss._on(block)._value(arguments(loss, block, origin)))

        full = self._problem.basis.rows.reduce(total)
        return abs(total(sample) / full - 1) if full else 0.0

    def _spectral(self, sample: Block) -> tuple[float, Floats]:
        """Solve for the worst ratio of two quadratic forms."""
        problem, basis = self._problem, self._problem.basis
        ratios, vectors = np.linalg.eigh(
            basis.whitener.T @ sample.gram(sample.weights) @ basis.whitener
        )
        extreme = int(np.argmax(np.abs(ratios - 1)))
        point = basis.whitener @ vectors[:, extreme]
        if problem.origin.any():
            # Rescale to a response coefficient of 1. One of 0 is a limit of large coefficients.
            pull, size = basis.gram @ problem.origin, problem.origin @ basis.gram @ problem.origin
            response, floor = point @ pull / size, 1e-8 / np.sqrt(size)
            divisor = response if abs(response) > floor else floor
            point = problem.origin + (point - response * problem.origin) / divisor
        return float(abs(ratios[extreme] - 1)), point


def _check_same_table(coreset: Coreset, rows: RowSource) -> None:
    if rows.n_rows != coreset.n_rows:
        raise InputError(
            f"X has {rows.n_rows:,} rows but the coreset was drawn from {coreset.n_rows:,}. "
            "Pass the whole table that it was drawn from."
        )
    fenced = np.concatenate([[-1], coreset.indices, [rows.n_rows]])
    if (np.diff(fenced) <= 0).any() or len(coreset.weights) != len(coreset.indices):
        raise InputError(
            "The coreset's indices must be ascending, distinct rows of X, with one weight each."
        )
    if coreset.y is not None and not rows.schema.has_response:
        raise InputError("The coreset was drawn with a response; pass the same y.")


def distortion(
    coreset: Coreset,
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str | None = None,
    sample_weight: ColumnLike = None,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> Distortion:
    """Find the worst relative error of a coreset's weighted loss over all coefficients.

    Parameters
    ----------
    coreset : Coreset
    X, y, sample_weight
        The table, as it was given to `coreset`.
    loss : Loss or str, optional
        Another loss to measure than the coreset's own.
    rng : int, Generator or None
        Seeds the search. The default gives the same figure every time.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    Distortion
        ``worst`` is the largest ``|coreset's loss / full loss - 1|`` found, at ``coef`` and
        ``intercept``. For ``"l2"`` it is the true maximum, and ``exact`` is set. For other losses
        it is a lower estimate: that error does occur, and a larger one may.

    Notes
    -----
    For ``"l2"`` this is an eigenvalue problem, and takes two passes. For other losses several
    hundred candidates, at scales from below the loss's threshold to far beyond it, are screened:
    the worst directions of a quadratic model, single columns, the directions of the heaviest rows
    kept and missed, and random ones. The best climb the ratio itself by L-BFGS. On a large table
    they first climb on a sample in memory; the whole search takes at most about 25 passes.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> X = np.random.default_rng(0).standard_t(3, (20_000, 3))
    >>> found = rs.distortion(rs.coreset(X, loss="l2", size=500, rng=0), X)
    >>> found.exact, found.worst < 0.1
    (True, True)
    """
    if not isinstance(coreset, Coreset):
        raise InputError(
            f"coreset is a {type(coreset).__name__}; pass the result of rs.coreset first, then X."
        )
    loss, generator = as_loss(coreset.loss if loss is None else loss), check_rng(rng)
    with open_rows(
        X, y, sample_weight=sample_weight, intercept=coreset.fit_intercept, progress=progress
    ) as rows:
        _check_same_table(coreset, rows)
        problem = Problem.of(rows, loss)
        total = problem.basis.total_weight
        if coreset.total_weight is not None and abs(total / coreset.total_weight - 1) > 1e-9:
            raise InputError(
                f"The table's weights sum to {total:g}, but they summed to "
                f"{coreset.total_weight:g} when the coreset was drawn. Pass the same sample_weight."
            )
        problem = problem.with_threshold()
        sample = problem.basis.rows.take(coreset.indices)
        weights = np.ascontiguousarray(coreset.weights, dtype=np.float64)
        gauge = Gauge(problem, generator)
        if sample.n_rows == rows.n_rows and np.array_equal(sample.weights, weights):
            return gauge.of_whole_table()
        return gauge.measure(sample.replace(weights=weights))
