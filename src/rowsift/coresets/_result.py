"""What `coreset` and `distortion` return."""

from dataclasses import dataclass, field
from typing import Any

from rowsift._typing import Floats, Integers
from rowsift.losses import Loss


@dataclass(frozen=True, eq=False, repr=False)
class Distortion:
    """The largest relative error found in a coreset's weighted loss.

    Attributes
    ----------
    worst : float
        The error, ``|coreset's loss / full loss - 1|``.
    exact : bool
        True if no coefficients give a larger error. Otherwise ``worst`` is a lower estimate.
    coef : ndarray
        Coefficients at which that error occurs.
    intercept : float
        The intercept that goes with them.
    effects : dict
        The effects of any terms after ``|`` in a formula, as in `Fit`.
    """

    worst: float
    exact: bool
    coef: Floats
    intercept: float
    effects: dict[str, dict[Any, float]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Distortion(worst={self.worst:.4g}, {'exact' if self.exact else 'lower estimate'})"


@dataclass(frozen=True, eq=False, repr=False)
class Coreset:
    """Weighted rows that stand in for a table.

    Attributes
    ----------
    indices : ndarray of int
        The rows' positions in the table, ascending and distinct.
    weights : ndarray
        Their weights, any ``sample_weight`` included. They sum to about the table's total weight.
    X
        The rows, with no intercept, response or weight column; with a formula, all the columns
        that it uses. An array, a sparse matrix (as CSR) or a frame keeps its kind and types, and a
        Dask collection gives what it would compute to. A ``Table`` gives a Polars frame.
    y : ndarray or None
        Their responses or labels; None if there are none, or the formula has them on its left.
    loss : Loss
        The loss that the rows were chosen for.
    method : str
        How they were chosen; never ``"auto"``.
    n_rows : int
        The number of rows in the table, without any that were dropped.
    fit_intercept : bool
        Whether the model has an intercept.
    total_weight : float or None
        The sum of the table's sample weights, by which `distortion` recognises the table.
    calibrated : bool
        Whether the weights were tilted so that the table's optimum is the coreset's too.
    distortion : Distortion or None
        The measurement that ``eps=`` accepted; None for ``size=``.
    formula : str or None
        The formula. In another call it keeps the means and knots that it had on the whole table.
    offset : ndarray or None
        The rows' values of the argument ``offset``.
    n_dropped : int
        The rows that were left out for a missing value.
    """

    indices: Integers
    weights: Floats
    X: Any
    y: Any
    loss: Loss
    method: str
    n_rows: int
    fit_intercept: bool = True
    total_weight: float | None = None
    calibrated: bool = False
    distortion: Distortion | None = None
    formula: str | None = None
    offset: Floats | None = None
    n_dropped: int = 0

    @property
    def size(self) -> int:
        """The number of rows kept."""
        return len(self.indices)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        notes = ", calibrated" * self.calibrated
        if self.distortion is not None:
            notes += f", distortion={self.distortion.worst:.3g}"
        return (
            f"Coreset({self.size:,} of {self.n_rows:,} rows, loss={str(self.loss)!r}, "
            f"method={self.method!r}{notes})"
        )
