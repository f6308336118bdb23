"""What a row source knows about the columns that the user gave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rowsift.rows._encoding import Encoding

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Schema:
    """The columns of a design.

    Attributes
    ----------
    n_features : int
        The number of columns after encoding, without the intercept.
    intercept : bool
        Whether a column of ones stands first.
    encoding : Encoding or None
        How a frame's columns became numbers; None for an array.
    has_response : bool
        Whether the blocks carry ``y``.
    labels : tuple or None
        For a response that is not numeric: its sorted values, which ``y`` holds as 0, 1, ...
    argument : str
        What error messages call the matrix.
    label_type : type
        What turns a number in ``y`` back into the user's label: ``bool``, ``int`` or ``float``.
    class_weights : tuple or None
        The total weights of the labels -1 and +1, once a pass has found them.
    has_offset : bool
        Whether the blocks carry an offset.
    groups : mapping
        For each of the call's ``groups``, the labels that its codes in ``block.vectors`` stand for.
    """

    n_features: int
    intercept: bool = False
    encoding: Encoding | None = None
    has_response: bool = False
    labels: tuple[Any, ...] | None = None
    argument: str = "X"
    label_type: type = float
    class_weights: tuple[float, float] | None = None
    has_offset: bool = False
    groups: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

    @property
    def n_columns(self) -> int:
        return self.n_features + self.intercept

    @property
    def names(self) -> tuple[str, ...]:
        """The name of every column, the intercept's first."""
        features = (
            self.encoding.names if self.encoding else map("x{}".format, range(self.n_features))
        )
        return (INTERCEPT,) * self.intercept + tuple(features)

    def describe(self, column: int) -> str:
        """Name a column (counted with the intercept) as the user knows it."""
        return repr(self.names[column]) if self.encoding else str(column - self.intercept)
