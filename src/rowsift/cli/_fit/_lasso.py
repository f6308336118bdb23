"""``rowsift fit --lasso cv``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import rowsift as rs
from rowsift.cli._fit._plot import check_plot, write_plot
from rowsift.cli._terminal import stage, tell
from rowsift.words import counted, figure

if TYPE_CHECKING:
    from rowsift import Fit, Table
    from rowsift.losses import Loss


def cross_validated(
    table: Table, loss: Loss, arguments: dict[str, Any], plot: str | None
) -> tuple[list[Fit], dict[str, Any]]:
    """Choose the penalty, say which, and write any plot. Return the fit, and keys for its JSON.

    ``arguments`` are keywords of `lasso_path`.
    """
    if plot is not None:
        check_plot(plot)
    with stage("Cross-validating") as progress:
        path: Any = rs.lasso_path(table, loss=loss, **arguments, progress=progress)
    best, simplest = path.best, path.simplest
    units = " on standardised columns" if path.standardized else ""
    tell(
        f"{arguments['cv']}-fold cross-validation chose the penalty {figure(best.lasso)}{units}, "
        f"which keeps {_kept(best):,} of {counted(len(best.coef), 'column')}."
    )
    if _kept(simplest) < _kept(best):
        tell(
            f"The penalty {figure(simplest.lasso)} keeps {_kept(simplest):,}, and predicts as well "
            "to within a standard error."
        )
    if best is path.fits[-1] and len(path.fits) > 1:
        tell("That is the least penalty tried, so a fit without one may predict as well.")
    if plot is not None:
        from matplotlib.figure import Figure

        write_plot(path.plot(Figure()), plot)
    record = {
        "folds": arguments["cv"],
        "standardized": path.standardized,
        "best": best.lasso,
        "simplest": simplest.lasso,
        "penalties": path.penalties.tolist(),
        "n_nonzero": path.n_nonzero.tolist(),
        "cv_loss": path.cv_loss.tolist(),
        "cv_error": path.cv_error.tolist(),
    }
    return [best], {"cross_validation": record}


def _kept(model: Fit) -> int:
    return int((model.coef != 0).sum())
