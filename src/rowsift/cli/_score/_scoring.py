"""Each kind of score, in the one form that ``rowsift score`` prints and writes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import rowsift as rs
from rowsift.files import Table, slices
from rowsift.findings import rewritten
from rowsift.losses import Loss
from rowsift.regression import require_distinct
from rowsift.rows import ProgressLike, WithIntercept


@dataclass(frozen=True)
class Request:
    """What every kind of score takes."""

    table: Table
    formula: str | None
    n_terms: int
    intercept: bool
    method: str
    seed: int
    progress: ProgressLike

    @property
    def matrix(self) -> Any:
        return WithIntercept(self.table) if self.intercept else self.table

    @property
    def common(self) -> dict[str, Any]:
        """The keywords that every score takes."""
        return {"formula": self.formula, "progress": self.progress}


@dataclass(frozen=True)
class Scores:
    """A score for each row in use. Those of a long table are on disk, to be read in `slices`.

    Attributes
    ----------
    title, meaning : str
        The score's name, and a sentence on how to read it.
    columns : dict
        What to write. The first column ranks the rows.
    n_shown : int
        How many of the columns to print.
    facts : dict
        For JSON. The ``total`` and ``maximum`` are those of the first column, unless given here.
    can_explain : bool
        False for the methods that avoid a d x d matrix, which explaining a row would need.
    """

    title: str
    meaning: str
    columns: dict[str, Any]
    facts: dict[str, Any] = field(default_factory=dict)
    n_shown: int = 1
    can_explain: bool = True


def totals(values: Any) -> dict[str, Any]:
    """Return the total and the maximum of scores, and how many of them are undefined."""
    total, maximum, undefined = 0.0, np.nan, 0
    for _, part in slices(values):
        total += float(np.nansum(part))
        maximum = float(np.fmax.reduce(part, initial=maximum))
        undefined += int(np.isnan(part).sum())
    return {"total": total, "maximum": maximum, "undefined": undefined}


def leverage(request: Request, eps: float | None, rank: int | None) -> Scores:
    """Score by leverage."""
    values = rs.leverage_scores(
        request.matrix,
        method=request.method,
        eps=eps,
        rank=rank,
        rng=request.seed,
        **request.common,
    )
    is_exact = request.method == "exact" or (request.method == "auto" and eps is None)
    return Scores(
        ("" if rank is None else f"rank-{rank} ") + ("" if is_exact else "estimated ") + "leverage",
        "Leverage is a row's weight in its own prediction, from 0 to 1. "
        "Rows that are unusual in the same way share it; --pairs finds those.",
        {"leverage": values},
        {"score": "leverage", "eps": eps, "rank": rank},
        can_explain=is_exact and rank is None,
    )


def lewis(request: Request, p: float) -> Scores:
    """Score by Lewis weight."""
    return Scores(
        f"Lewis weight at p = {p:g}",
        f"A Lewis weight is the leverage that suits the loss |residual|^{p:g}, from 0 to 1.",
        {"lewis": rs.lewis_weights(request.matrix, p, **request.common)},
        {"score": "lewis", "p": p},
    )


def sensitivity(request: Request, p: float) -> Scores:
    """Score by sensitivity. Where the rows are only estimated, the maximum is still exact."""
    matrix = request.matrix
    common: dict[str, Any] = {"rng": request.seed, **request.common}
    found = rs.sensitivities(matrix, p, method=request.method, **common)
    brackets = [found.estimate, found.lower, found.upper]
    if found.method == "exact":
        sums = [totals(values)["total"] for values in brackets]
        is_certified = True
    else:
        total = rs.total_sensitivity(matrix, p, **common)
        largest = rs.max_sensitivity(matrix, p, **common)
        sums, is_certified = [total.estimate, total.lower, total.upper], total.certified
        # Both calls give certain bounds, so each can tighten the other's.
        top = slice(largest.row, largest.row + 1)
        for values in brackets:
            rewritten(values, lambda part: np.minimum(part, largest.upper))
            values[top] = np.maximum(values[top], largest.lower)
    maxima = [totals(values)["maximum"] for values in brackets]
    return Scores(
        f"sensitivity at p = {p:g} (method: {found.method})",
        f"Sensitivity is the largest share of the loss |residual|^{p:g} that a row can hold. "
        "The lower and upper bounds are certain.",
        dict(zip(["sensitivity", "lower", "upper"], brackets, strict=True)),
        {
            "score": "sensitivity",
            "p": p,
            "method": found.method,
            "total": sums[0],
            "total_bounds": sums[1:],
            "total_certified": is_certified,
            "maximum": maxima[0],
            "maximum_bounds": maxima[1:],
        },
        n_shown=3,
    )


def influence(
    request: Request, target: str, loss: Loss, offset: str | None, dfbetas: bool
) -> Scores:
    """Score by Cook's distance, with the other deletion diagnostics."""
    found = rs.influence(
        request.table,
        loss=loss,
        offset=offset,
        fit_intercept=request.intercept,
        dfbetas=dfbetas,
        **request.common,
    )
    names = ["cooks_distance", "leverage", "studentized", "dffits"]
    names += ["deviance_residuals"] * (not loss.quadratic)
    columns = {name: getattr(found, name) for name in names}
    if dfbetas:
        require_distinct(found.names)
        columns |= {f"dfbetas_{name}": found.dfbetas[:, k] for k, name in enumerate(found.names)}
    kind = "least-squares" if loss.quadratic else str(loss)
    return Scores(
        f"influence on the {kind} fit of {target}",
        "Cook's distance is how far deleting the row would move the fit; near 1 is far. "
        "A studentized residual beyond 3 marks an unexpected target."
        + " The effects of deleting a row are estimated by one Newton step."
        * (not found.exact),
        columns,
        {"score": "influence", "loss": str(loss), "exact": found.exact},
        n_shown=3,
    )
