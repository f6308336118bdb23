"""What the sensitivity functions return."""

from dataclasses import dataclass
from typing import Any

import numpy as np


def _span(values: Any) -> str:
    if not isinstance(values, np.ndarray):
        return "lazy"
    known = values[~np.isnan(values)]
    return f"{known.min():.4g} to {known.max():.4g}" if known.size else "none"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """One sensitivity for each row or query, with a bracket around it.

    Attributes
    ----------
    estimate, lower, upper : ndarray
        ``lower <= estimate <= upper``. The approximate methods leave them lazy for Dask input.
    certified : bool
        Whether ``lower`` and ``upper`` are deterministic bounds for the matrix itself.
    method : str
        The method that ran; never ``"auto"``.
    p : float
    """

    estimate: Any
    lower: Any
    upper: Any
    certified: bool
    method: str
    p: float

    def __repr__(self) -> str:
        return (
            f"Sensitivities({self.estimate.shape[0]:,} values, {_span(self.estimate)}, "
            f"p={self.p:g}, method={self.method!r}, certified={self.certified})"
        )


@dataclass(frozen=True)
class TotalSensitivity:
    """The sum of all rows' sensitivities.

    Attributes
    ----------
    estimate, lower, upper : float
    certified : bool
        Whether ``lower`` and ``upper`` are deterministic bounds. If not, they are a 99% confidence
        interval.
    method : str
        The method that ran; never ``"auto"``.
    p : float
    n_solved : int
        How many rows' sensitivities were computed.
    """

    estimate: float
    lower: float
    upper: float
    certified: bool
    method: str
    p: float
    n_solved: int


@dataclass(frozen=True)
class MaxSensitivity:
    """The largest sensitivity of any row.

    Attributes
    ----------
    estimate, lower, upper : float
    row : int
        The number of a row whose sensitivity is at least ``lower``.
    certified : bool
        Whether ``lower`` and ``upper`` are deterministic bounds for the matrix itself.
    method : str
    p : float
    n_solved : int
        How many rows went to the solver; the others were ruled out by bounds.
    """

    estimate: float
    lower: float
    upper: float
    row: int
    certified: bool
    method: str
    p: float
    n_solved: int


@dataclass(frozen=True, eq=False)
class RegressionCost:
    """The least sum of ``|residual|^p`` of one regression, or of one for each column.

    Attributes
    ----------
    estimate, lower, upper : float or ndarray
        Deterministic bounds, and between them a cost that some coefficients attain.
    p : float
    """

    estimate: Any
    lower: Any
    upper: Any
    p: float
