"""The result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.regression._coefficients import require_distinct, split_coef
from rowsift.regression._estimability import Estimability
from rowsift.regression._prediction import Predictor
from rowsift.regression._problem import Problem, Solution
from rowsift.rows import INTERCEPT, Data, ProgressLike, Schema
from rowsift.tables import Column, as_document
from rowsift.words import counted

if TYPE_CHECKING:
    from rowsift.regression.inference import Summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted linear model, with the evidence that it is optimal.

    It refers to its training data, for `summary`, but is saved, pickled and copied without them.

    Attributes
    ----------
    coef : ndarray of shape (d,)
        One for each of ``feature_names``. Without a penalty, an aliased column's is 0.
    intercept : float
        0 if none was fitted. With `effects`, it is that of their first levels.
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
    #: The separated rows, counted among those in use: the same from a frame and from a file.
    _separated_numbers: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    _estimability: Estimability | None = None
    #: The user's own spellings of a missing value in the fitted file, for ``rowsift predict``.
    _missing: tuple[str, ...] = ()
    #: The coefficients of the terms after "|", which stand between the intercept and the others.
    _absorbed: Floats = field(default_factory=lambda: np.empty(0))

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
        schema, aliased = problem.rows.schema, problem.basis.aliased
        names = schema.names if len(aliased) else ()
        return cls(
            **split_coef(problem.coefficients(solution), schema),
            objective=float(solution.objective),
            gap=float(solution.gap),
            converged=bool(solution.converged),
            rank=problem.rank,
            n_passes=n_passes,
            loss=solution.loss,
            alpha=alpha,
            n_rows=problem.rows.n_rows,
            aliased=tuple(names[column] for column in aliased),
            classes=classes,
            _schema=schema,
            _data=data,
            _missing=getattr(data.X, "_missing_spellings", ()),
            _estimability=Estimability.of(problem),
            lasso=problem.penalty.lasso,
            n_dropped=problem.rows.n_dropped,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_data": None}

    def __repr__(self) -> str:
        coef = np.array2string(self.coef, precision=6, threshold=8, max_line_width=1000)
        left_out = {"n_dropped": self.n_dropped, "n_separated": len(self.separated)}
        return (
            f"Fit(loss='{self.loss}', intercept={self.intercept:.6g}, coef={coef}, "
            f"objective={self.objective:.12g}, {self._evidence}, converged={self.converged}, "
            f"rank={self.rank}, n_passes={self.n_passes}"
            f"{''.join(f', {name}={count}' for name, count in left_out.items() if count)})"
        )

    def _repr_html_(self) -> str:
        names, values = self._reported
        estimates = [
            "-" if name in self.unidentified else f"{value:.6g}"
            for name, value in zip(names, values, strict=True)
        ]
        title = (
            f"{self.loss} on {counted(self.n_rows, 'row')}: objective {self.objective:.12g}, "
            f"{self._evidence}{'' if self.converged else ', not converged'}"
        )
        return as_document(title, [Column("", names, is_text=True), Column("estimate", estimates)])

    @property
    def _evidence(self) -> str:
        return "local optimum" if self.local else f"gap={self.gap:.1e}"

    @property
    def local(self) -> bool:
        """Whether the loss is not convex, so that a better optimum may lie elsewhere."""
        return not self.loss.convex

    @property
    def scale(self) -> float | None:
        """For ``loss="mm"``, the S-estimate of the noise's standard deviation; otherwise None."""
        return self.loss.scale

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names that go with ``coef``: ``column``, ``column[level]``, or ``x0``, ``x1``, ..."""
        names = self._schema.names
        return names[len(names) - len(self.coef) :]

    @property
    def coefficients(self) -> dict[str, float]:
        """Every coefficient by name, starting with any ``(Intercept)``; `effects` stand apart."""
        names, values = self._reported
        require_distinct(names)
        return dict(zip(names, values, strict=True))

    @cached_property
    def effects(self) -> dict[str, dict[Any, float]]:
        """The terms after ``|`` in the formula, as ``{column: {level: value}}``.

        With an intercept, each column's first level that was fitted has the value 0. A level that
        separation left unidentified has NaN, and one whose rows all have weight 0 is absent.
        """
        coef = self._all_coef
        if self.unidentified and len(self._absorbed):
            coef[np.isin(self._schema.names, self.unidentified)] = np.nan
        return self._schema.effects(coef)

    @property
    def _reported(self) -> tuple[tuple[str, ...], list[float]]:
        first = int(self._schema.intercept)
        return (INTERCEPT,) * first + self.feature_names, [
            self.intercept
        ] * first + self.coef.tolist()

    @property
    def _all_coef(self) -> Floats:
        return np.concatenate(
            [[self.intercept] * self._schema.intercept, self._absorbed, self.coef]
        )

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
            Needed if the fit's offset was given as values. One that it took from a column is found
            in ``X``, unless this replaces it. A formula's ``offset()`` always comes from ``X``.

        Returns
        -------
        ndarray of shape (n,)
            Lazy for Dask input. After ``on_separation="drop"``, a row like the separated ones has
            an infinite linear predictor, and so a mean of 0 or 1.

        Warns
        -----
        DataWarning
            If the fitted rows do not determine some prediction, as for a level that had no weight.

        Examples
        --------
        >>> import rowsift as rs
        >>> model = rs.fit([[0], [0], [1], [1], [1], [1]], list("ababbb"), loss="logistic")
        >>> model.predict([[1]], kind="mean").round(4), model.predict([[1]], kind="label").tolist()
        (array([0.75]), ['b'])
        """
        return self._predictor.predict(X, kind, offset)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(
            schema=self._schema,
            coef=self._all_coef,
            loss=self.loss,
            classes=self.classes,
            recession=self._recession,
            estimability=self._estimability,
            unestimated=tuple(dict.fromkeys(self.aliased + self.unidentified)),
            missing=self._missing,
        )

    def summary(
        self,
        X: MatrixLike = None,
        y: ColumnLike = None,
        *,
        sample_weight: ColumnLike = None,
        offset: ColumnLike = None,
        level: float = 0.95,
        vcov: str = "auto",
        cluster: ColumnLike = None,
        weight_kind: str = "auto",
        n_boot: int = 200,
        rng: RngLike = 0,
        progress: ProgressLike = False,
    ) -> Summary:
        """Compute standard errors, tests and confidence intervals, as a rule in two more passes.

        Parameters
        ----------
        X, y, sample_weight, offset : optional
            The training data; needed only after the fit was saved, pickled or copied.
        level : float
            The coverage of the intervals.
        vcov : {"auto", "iid", "HC0", "HC1", "HC2", "HC3", "robust", "bootstrap"}
            ``"iid"`` trusts the model's noise. The sandwiches let it differ between rows, and
            ``"robust"`` is the best of them for the loss. ``"bootstrap"`` refits exactly under
            random weights, and gives percentile intervals. The default is ``"iid"`` for least
            squares and other likelihoods, unless there are clusters or sampling weights, and else
            ``"robust"``; it bootstraps where a quantile's kernel estimate is unsound.
        cluster : str or array of shape (n,), or a list of two, optional
            Rows in one cluster may be dependent. A named column need not be a feature.
        weight_kind : {"auto", "frequency", "precision", "sampling"}
            Whether a sample weight counts repeated rows, says how precise one row is, or is one
            over its chance to be in a survey or a coreset. The default takes whole numbers for
            counts, and others for precisions.
        n_boot : int
            The number of bootstrap draws.
        rng : int, Generator or None
            Seeds the bootstrap.
        progress : bool or callable

        Returns
        -------
        Summary
            Prints as a table. Its notes say how the errors were found, and where to doubt them.

        Warns
        -----
        DataWarning
            If taking the weights for counts was a guess, and more than halves the errors.

        Examples
        --------
        >>> import rowsift as rs
        >>> model = rs.fit([[0], [1], [2], [3], [4], [5]], [1, 2, 2, 5, 4, 7], loss="l2")
        >>> model.summary(vcov="HC1").std_error.round(3)
        array([0.4  , 0.189])
        """
        from rowsift.regression.inference import Options, summary_of

        options = Options(vcov, cluster, n_boot, rng, weight_kind, level)
        return summary_of(self, self._training_data(X, y, sample_weight, offset), options, progress)

    def robustness_weights(
        self,
        X: MatrixLike = None,
        y: ColumnLike = None,
        *,
        offset: ColumnLike = None,
        progress: ProgressLike = False,
    ) -> Any:
        """Compute how much a robust fit trusts each row, in one pass.

        Parameters
        ----------
        X, y, offset : optional
            The rows to weigh; by default the training data.
        progress : bool or callable

        Returns
        -------
        ndarray of shape (n,)
            ``ψ(r) / r``, from 1 for a row on the fit to 0 for one that it rejects; NaN for a row
            that was dropped, or whose level is not among the `effects`. The loss must have a
            threshold: ``mm``, ``biweight``, ``huber`` or ``tukey``.

        Examples
        --------
        >>> import rowsift as rs
        >>> y = [0.1, 0.9, 2.1, 2.9, 4.1, 4.9, 6.1, -40]
        >>> model = rs.fit([[0], [1], [2], [3], [4], [5], [6], [30]], y, loss="mm")
        >>> (model.robustness_weights() == 0).nonzero()
        (array([7]),)
        """
        from rowsift.regression.inference import robustness_weights

        return robustness_weights(self, self._training_data(X, y, None, offset), progress)

    def _training_data(
        self, X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike, offset: ColumnLike
    ) -> Data:
        """Return the data that are passed anew, or else those that the fit refers to."""
        if X is not None:
            return Data(X, y, sample_weight, offset, drop_missing=self.n_dropped > 0)
        if not (y is None and sample_weight is None and offset is None):
            raise InputError(
                "A fit takes y, sample_weight and offset only beside X, as the data that were "
                "fitted. For other weights or another response, fit again."
            )
        if self._data is None:
            raise InputError(
                "This fit was saved, pickled or copied without its data. Pass them: summary(X, y)."
            )
        return self._data

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as readable JSON, which `load` opens in this and every later release.

        The file holds the design, the loss, the coefficients and their evidence, and no row of
        the data. It is written whole or not at all.

        Parameters
        ----------
        path : str or path
            An existing file is replaced.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from rowsift.regression._saved import write

        write(path, vars(self), self._all_coef)
