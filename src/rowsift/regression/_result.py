"""The result of a fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.checks import check_choice
from rowsift.errors import InputError
from rowsift.losses import Loss, Response
from rowsift.messages import Message
from rowsift.regression._problem import Problem, Solution
from rowsift.rows import Block, Data, ProgressLike, RowFunction, Schema, finite_rows, open_rows

if TYPE_CHECKING:
    from rowsift.regression.inference import Summary


TrainingData = Data


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted linear model, with the evidence that it is optimal.

    It refers to its training data, for `summary`, but is pickled and copied without them.

    Attributes
    ----------
    coef : ndarray of shape (d,)
        One for each of ``feature_names``. Without a penalty, an aliased column's is 0.
    intercept : float
        0 if none was fitted.
    objective : float
        The weighted sum of the losses, plus the penalty.
    gap : float
        An upper bound on ``(objective - optimum) / objective``, not counting what changing the
        last bits of ``y`` could cause. Infinite when the optimum is only ``local``.
    converged : bool
        Whether ``gap`` met the tolerance or, for a local optimum, the descent came to rest.
    rank : int
        The rank of the design, the intercept included.
    n_passes : int
        How often the rows were read.
    loss : Loss
        The loss, with an estimated threshold filled in.
    alpha, lasso : float
        The penalties.
    n_rows, n_dropped : int
        The rows that were fitted, and those dropped for a missing value.
    aliased : tuple of str
        The columns that are combinations of others.
    classes : tuple or None
        A classifier's two labels; a positive prediction favours the second.
    separated : ndarray of int
        The rows that ``on_separation="drop"`` left out.
    unidentified : tuple of str
        The coefficients that the other rows do not determine.
    """

    coef: Floats
    intercept: float
    objective: float
    gap: float
    converged: bool
    rank: int
    n_passes: int
    loss: Loss
    alpha: float
    n_rows: int
    aliased: tuple[str, ...]
    classes: tuple[Any, ...] | None
    _schema: Schema = field(repr=False)
    _data: Data | None = field(repr=False)
    lasso: float = 0.0
    n_dropped: int = 0
    separated: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    unidentified: tuple[str, ...] = ()
    #: Directions in which the objective of all rows falls for ever, one a row.
    _recession: Floats | None = None

    @classmethod
    def _of(
        cls,
        problem: Problem,
        solution: Solution,
        alpha: float,
        n_passes: int,
        classes: tuple[Any, ...] | None,
        data: Data,
    ) -> Fit:
        schema, coef = problem.rows.schema, problem.coefficients(solution)
        return cls(
            coef=coef[int(schema.intercept) :],
            intercept=float(coef[0]) if schema.intercept else 0.0,
            objective=float(solution.objective),
            gap=float(solution.gap),
            converged=bool(solution.converged),
            rank=problem.rank,
            n_passes=n_passes,
            loss=solution.loss,
            alpha=alpha,
            n_rows=problem.rows.n_rows,
            aliased=tuple(schema.names[column] for column in problem.basis.aliased),
            classes=classes,
            _schema=schema,
            _data=data,
            lasso=problem.penalty.lasso,
            n_dropped=problem.rows.n_dropped,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_data": None}

    def __repr__(self) -> str:
        evidence = "local optimum" if self.local else f"gap={self.gap:.1e}"
        coef = np.array2string(self.coef, precision=6, threshold=8, max_line_width=1000)
        return (
            f"Fit(loss='{self.loss}', intercept={self.intercept:.6g}, coef={coef}, "
            f"objective={self.objective:.12g}, {evidence}, converged={self.converged}, "
            f"rank={self.rank}, n_passes={self.n_passes})"
        )

    @property
    def local(self) -> bool:
        """Whether the loss is not convex, so that a better optimum may lie elsewhere."""
        return not self.loss.convex

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names that go with ``coef``: ``column``, ``column[level]``, or ``x0``, ``x1``, ..."""
        return self._schema.names[int(self._schema.intercept) :]

    @property
    def coefficients(self) -> dict[str, float]:
        """Every coefficient by name, starting with any ``(Intercept)``."""
        names = self._schema.names
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"Two coefficients are named {repeated[0]!r}. Rename that column, or use coef."
            )
        return dict(zip(names, self._all_coef.tolist(), strict=True))

    @property
    def _all_coef(self) -> Floats:
        return np.append(self.intercept, self.coef) if self._schema.intercept else self.coef

    def predict(self, X: MatrixLike, *, kind: str = "linear", offset: ColumnLike = None) -> Any:
        """Predict for new rows, in one pass.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Table or Dask collection
            If the model was fitted on named columns, they are matched by name, and levels by
            value. A formula reuses the means and knots of the fit.
        kind : {"linear", "mean", "probability", "label"}
            The linear predictor, with any offset; its inverse link, such as an expected count;
            the same for a logistic or binomial fit; or a classifier's likelier label.
        offset : array of shape (n,) or str, optional
            Needed if the fit's offset was given as values. One that it took from a column or a
            formula is found in ``X``.

        Returns
        -------
        ndarray of shape (n,)
            Lazy for Dask input.

        Examples
        --------
        >>> import rowsift as rs
        >>> model = rs.fit([[0], [0], [1], [1], [1], [1]], list("ababbb"), loss="logistic")
        >>> model.predict([[1]], kind="mean").round(4), model.predict([[1]], kind="label").tolist()
        (array([0.75]), ['b'])
        """
        transform, linear = self._transform(kind), self._linear_predictor
        schema = self._schema

        def predict_block(block: Block) -> Any:
            with np.errstate(invalid="ignore", over="ignore"):
                return transform(finite_rows(linear(block), block, schema))

        with open_rows(X, offset=offset, like=schema) as rows:
            if schema.has_offset and not rows.schema.has_offset:
                raise InputError(
                    Message("The model was fitted with an offset. Pass {$offset=} for these rows.")
                )
            return rows.per_row(predict_block)

    @property
    def _linear_predictor(self) -> RowFunction:
        coef = self._all_coef
        return lambda block: block.linear_predictor(coef)

    def _transform(self, kind: str) -> Callable[[Floats], Any]:
        """Return the function that turns linear predictors into a kind of prediction."""
        kinds: dict[str, Callable[[Floats], Any]] = {"linear": np.asarray}
        if self.classes is not None:
            classes = np.array(self.classes)
            kinds["label"] = lambda linear: classes[(linear > 0).astype(int)]
        if (link := self.loss.link) is not None:
            kinds["mean"] = link.inverse
            if self.loss.response in (Response.LABELS, Response.PROPORTION):
                kinds["probability"] = link.inverse
        return kinds[check_choice("kind", kind, kinds)]

    def summary(
        self,
        X: MatrixLike = None,
        y: ColumnLike = None,
        *,
        sample_weight: ColumnLike = None,
        level: float = 0.95,
        weight_kind: str = "auto",
        progress: ProgressLike = False,
    ) -> Summary:
        """Compute standard errors and confidence intervals, in a few more passes.

        ℓ2 and logistic fits get the usual model-based errors. Every other loss gets the sandwich
        estimator, which allows the noise to differ between rows.

        Parameters
        ----------
        X, y, sample_weight : optional
            The training data; needed only after the fit was pickled or copied.
        level : float
            The coverage of the intervals.
        weight_kind : {"auto", "frequency", "precision"}
            Whether a sample weight counts repeated rows, or says how precise one row is. The
            default takes whole numbers for frequencies.
        progress : bool or callable

        Returns
        -------
        Summary
            Prints as a table.
        """
        from rowsift.regression.inference import summarise

        if X is None and not (y is None and sample_weight is None):
            raise InputError(
                "summary takes y and sample_weight only beside X, as the data that were fitted. "
                "For other weights or another response, fit again."
            )
        data = self._data if X is None else Data(X, y, sample_weight)
        if data is None:
            raise InputError(
                "This fit was pickled or copied without its data. Pass them: summary(X, y)."
            )
        return summarise(self, data, level, weight_kind, progress)
