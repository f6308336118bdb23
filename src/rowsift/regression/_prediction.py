"""Applying a fit to new rows, and warning where it cannot vouch for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.checks import check_choice
from rowsift.losses import Loss, Response
from rowsift.messages import Message
from rowsift.regression._estimability import Estimability
from rowsift.regression._recession import limits
from rowsift.rows import Block, RowFunction, Schema, finite_rows, open_rows, warn
from rowsift.words import joined

_MOST_NAMES = 5  # In a warning.


@dataclass(frozen=True, eq=False)
class Predictor:
    """What a prediction needs of a `Fit`.

    Attributes
    ----------
    coef : ndarray
        Of all columns, the intercept's first.
    unestimated : tuple of str
        The aliased and the unidentified coefficients.
    missing : tuple of str
        The further spellings of a missing value in the fitted file.
    """

    schema: Schema
    coef: Floats
    loss: Loss
    classes: tuple[Any, ...] | None
    recession: Floats | None
    estimability: Estimability | None
    unestimated: tuple[str, ...]
    missing: tuple[str, ...]

    def predict(self, X: MatrixLike, kind: str, offset: ColumnLike) -> Any:
        """See `Fit.predict`."""
        transform, linear = self.transform(kind), self.linear(checked=True)

        def predict_block(block: Block) -> Any:
            with np.errstate(over="ignore"):
                return transform(linear(block))

        return self.per_row(predict_block, X, offset)

    def per_row(self, function: RowFunction, X: MatrixLike, offset: ColumnLike) -> Any:
        """Apply a function to rows that are to be predicted, with any warnings that are due."""
        given = getattr(X, "_missing_spellings", self.missing)
        if lacking := [repr(text) for text in self.missing if text not in given]:
            template = "The fit read {texts} as missing, but this table does not. Set {$missing=}."
            warn(Message(template, texts=joined(lacking)))
        with open_rows(X, offset=offset, like=self.schema) as rows:
            return rows.per_row(self._doubting(function))

    def _doubting(self, function: RowFunction) -> RowFunction:
        if (estimability := self.estimability) is None:
            return function
        doubt = self.doubt

        def checked(block: Block) -> Any:
            values = function(block)
            if estimability.lacking(block).any():
                warn(doubt)
            return values

        return checked

    @property
    def doubt(self) -> Message:
        """The warning for rows that are not estimable."""
        return Message(
            "Some predictions may be arbitrary, since the fit has no estimate for {names}. That "
            "happens for a level, or a combination of columns, that the fit had no rows of. Drop "
            "such rows, or fit on data that has them.",
            names=joined(self.unestimated, _MOST_NAMES),
        )

    def linear(self, *, checked: bool = False) -> RowFunction:
        """Return the function from a block to its linear predictors; it may refuse bad numbers."""
        coef, recession, schema = self.coef, self.recession, self.schema

        def linear(block: Block) -> Floats:
            with np.errstate(invalid="ignore", over="ignore"):
                values = block.linear_predictor(coef)
                values = finite_rows(values, block, schema) if checked else values
                return values if recession is None else values + limits(block, recession)

        return linear

    def transform(self, kind: str) -> Callable[[Floats], Any]:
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
