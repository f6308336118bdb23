"""The public `distortion`."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.checks import check_rng
from rowsift.coresets._candidates import Candidates
from rowsift.coresets._problem import Problem, row_losses
from rowsift.coresets._result import Coreset, Distortion
from rowsift.coresets.distortion._search import Search, reference_size
from rowsift.errors import InputError
from rowsift.losses import Loss, as_loss
from rowsift.messages import Message
from rowsift.rows import Block, Data, ProgressLike, RowSource, new_seed

_FAR = 1e8  # Coefficients this many times the residuals stand for infinite ones.


class Gauge:
    """Measures the distortion of any number of samples of ``problem.rows``."""

    def __init__(self, problem: Problem, candidates: Candidates, rng: np.random.Generator) -> None:
        self._problem, self._search = problem, Search(problem, candidates, rng)

    def measure(self, sample: Block) -> Distortion:
        problem = self._problem
        if problem.rank == 0:
            return self._result(self._at_origin(sample), problem.origin, True)
        if problem.loss.quadratic:
            return self._result(*self._spectral(sample), True)
        return self._result(*self._search.worst(sample), False)

    def of_whole_table(self) -> Distortion:
        """Return the distortion of a sample that holds every row with its own weight."""
        return self._result(0.0, self._problem.origin, True)

    def _result(self, worst: float, point: Floats, exact: bool) -> Distortion:
        coef, schema = self._problem.coefficients(point), self._problem.given.schema
        intercept = float(coef[0]) if schema.intercept else 0.0
        return Distortion(worst, exact, coef[schema.penalised], intercept, schema.effects(coef))

    def _at_origin(self, sample: Block) -> float:
        """Measure a design of rank 0, under which no coefficient changes the loss."""
        loss, origin = self._problem.loss, self._problem.origin

        def total(block: Block) -> float:
            return float(block.weights @ row_losses(loss, block, origin))

        full = self._problem.rows.reduce(total)
        return abs(total(sample) / full - 1) if full else 0.0

    def _spectral(self, sample: Block) -> tuple[float, Floats]:
        """Solve for the worst ratio of two quadratic forms, where the table's is the identity."""
        problem, whitener, rank = self._problem, self._problem.basis.whitener, self._problem.rank
        norm, size = problem.residual_norm, problem.dimension
        residuals = (sample.y - sample.matvec(problem.origin)) / (norm or 1.0)
        gram = problem.joined(sample.replace(y=residuals)).gram(sample.weights)

        def excess(vectors: Floats) -> Floats:
            image = gram @ np.concatenate([whitener @ vectors[:rank], vectors[rank:]])
            return np.concatenate([whitener.T @ image[:rank], image[rank:]]) - vectors

        if problem.basis.has_levels:
            operator = LinearOperator((size, size), matvec=excess, dtype=float)
            start = np.random.default_rng(0).standard_normal(size)
            errors, vectors = eigsh(operator, 1, v0=start, tol=1e-10)
        else:
            errors, vectors = np.linalg.eigh(excess(np.eye(size)))
        top = int(np.argmax(np.abs(errors)))
        step = whitener @ vectors[:rank, top]
        if norm:  # Rescale until the response has the coefficient 1.
            share = vectors[rank, top]
            step *= -norm / share if abs(share) * _FAR > 1 else norm * _FAR
        return float(abs(errors[top])), problem.origin + step


def _row_numbers(coreset: Coreset, rows: RowSource) -> Integers:
    """Return the numbers of the coreset's rows in the source, if that can be its table."""
    if rows.n_rows != coreset.n_rows:
        raise InputError(
            Message(
                "{$X} has {given:,} rows but the coreset was drawn from {known:,}. "
                "Pass the whole table that it was drawn from.",
                given=rows.n_rows,
                known=coreset.n_rows,
            )
        )
    numbers = rows.numbers(np.asarray(coreset.indices))
    fenced = np.concatenate([[-1], numbers, [rows.n_rows]])
    if (np.diff(fenced) <= 0).any() or len(coreset.weights) != len(coreset.indices):
        raise InputError(
            "The coreset's indices must be ascending, distinct rows of X, with one weight each."
        )
    if coreset.y is not None and not rows.schema.has_response:
        raise InputError(Message("The coreset was drawn with a response; pass the same {$y}."))
    if coreset.offset is not None and not rows.schema.has_offset:
        raise InputError(Message("The coreset was drawn with an offset; pass the same {$offset}."))
    return numbers


def distortion(
    coreset: Coreset,
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str | None = None,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> Distortion:
    """Find the worst relative error of a coreset's weighted loss over all coefficients.

    Parameters
    ----------
    coreset : Coreset
    X, y, offset, drop_missing, sample_weight
        The table, as it was given to `coreset`.
    loss : Loss or str, optional
        Another loss to measure than the coreset's own.
    formula : str, optional
        Another formula than the coreset's own.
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
    kept and missed, and random ones. From the best, L-BFGS maximises the error itself. On a large
    table that happens on a sample in memory, and as a rule the whole search takes four passes.

    For the Poisson, gamma, Tweedie and binomial losses, the search covers only the coefficients
    under which no row's linear predictor is more than 1 from its value at the table's optimum: a
    factor of e in every mean or odds. That takes an exact fit too.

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
    loss = as_loss(coreset.loss if loss is None else loss)
    # The coreset may have had the same seed, and the search must not draw the same rows.
    generator = np.random.default_rng([new_seed(check_rng(rng)), 1])
    formula = coreset.formula if formula is None else formula
    data = Data(X, y, sample_weight, offset, formula, drop_missing or coreset.n_dropped > 0)
    with data.open(intercept=coreset.fit_intercept, progress=progress) as rows:
        numbers = _row_numbers(coreset, rows)
        problem = Problem.of(rows, loss)
        total = problem.basis.total_weight
        if coreset.total_weight is not None and abs(total / coreset.total_weight - 1) > 1e-9:
            raise InputError(
                f"The table's weights sum to {total:g}, but they summed to "
                f"{coreset.total_weight:g} when the coreset was drawn. Pass the same sample_weight."
            )
        problem = problem.with_threshold()
        expected = reference_size(problem.dimension, coreset.size)
        candidates = Candidates(problem, expected, generator, certain=numbers)
        sample = (problem.rows if loss.quadratic else candidates).take(numbers)
        weights = np.ascontiguousarray(coreset.weights, dtype=np.float64)
        gauge = Gauge(problem, candidates, generator)
        if sample.n_rows == rows.n_rows and np.array_equal(sample.weights, weights):
            return gauge.of_whole_table()
        return gauge.measure(sample.replace(weights=weights))
