"""The public `audit`."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, MatrixLike, RngLike
from rowsift.checks import check_choice, check_count, check_number
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.messages import Message
from rowsift.regression._fitting import open_problem
from rowsift.regression.audit._auditor import Auditor
from rowsift.regression.audit._refits import GROUP, convex_loss
from rowsift.regression.inference import Options, reported_columns
from rowsift.rows import ProgressLike, Schema
from rowsift.words import joined

_MOST_NAMES = 8  # In a message.


def audit(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str,
    coefficient: str | int | Sequence[str | int] | None,
    change: str = "sign",
    by: ColumnLike = None,
    max_share: float | None = None,
    vcov: str = "auto",
    cluster: ColumnLike = None,
    level: float = 0.95,
    n_boot: int = 200,
    weight_kind: str = "auto",
    trace: int = 0,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    on_separation: str = "raise",
    alpha: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> Any:
    """Find few rows whose removal overturns a conclusion, and confirm it by an exact refit.

    Parameters
    ----------
    X, y : as in `fit`
    loss : Loss or str
        Any convex loss.
    coefficient : str or int, a list of them, or None
        A name among the fit's ``coefficients``, or a position in its ``coef``. A list gives a list
        of audits that share the first fit, and None gives one for each of ``coef``.
    change : {"sign", "significance"}
        Reverse the coefficient's sign, or carry its p-value across ``1 - level`` either way.
    by : array of shape (n,) or str, optional
        Labels of groups, such as firms, that are removed whole. A named column is no feature.
    max_share : float, optional
        The largest share of the rows, or groups, to remove. By default a tenth, but up to a half
        where that is no more than 50.
    vcov, cluster, level, n_boot, weight_kind : as in `Fit.summary`
        The test of significance. A bootstrap's must change by more than its own noise.
    trace : int
        Also refit without this many leading parts of the set, to plot the estimate's way.
    formula, offset, drop_missing, on_separation, alpha, fit_intercept : as in `fit`
        A set that makes the rest separable counts only with ``on_separation="drop"``.
    sample_weight, rng, progress : as in `fit`
        A row goes with all its weight.

    Returns
    -------
    Audit, or a list of them
        Its set is known to work, but a smaller one may exist. For ``"l2"`` and a change of sign,
        ``at_least`` is a proven lower bound on the size of any set that works.

    Notes
    -----
    Rows are ranked by their one-step influence (Broderick, Giordano and Meager 2020), dropped
    greedily on a quadratic model that is updated as they go, and exchanged for better ones. Each
    plan is checked by a refit, which gives the next model. On a tall table that takes the time of
    5 to 25 fits. A refit keeps the columns of the full fit, such as a formula's means and knots.
    Where a quantile or hinge loss has many optima, a feature must change its sign in all of them.

    Examples
    --------
    >>> import rowsift as rs
    >>> X, y = [[0], [1], [2], [3], [4], [20]], [5, 4, 3, 2, 1, 30]
    >>> found = rs.audit(X, y, loss="l2", coefficient="x0")
    >>> found
    Dropping this 1 of 6 rows changes the sign.
    x0 is 1.411, and -1 without it.
    >>> found.rows
    array([5])
    """
    loss = convex_loss(loss, "An audit")
    check_choice("change", change, ["sign", "significance"])
    if max_share is not None:
        max_share = check_number("max_share", max_share, above=0, below=1)
    check_choice("on_separation", on_separation, ["raise", "drop"])
    trace = check_count("trace", trace, at_least=0)
    options = Options(vcov, cluster, n_boot, rng, weight_kind, level)
    if change == "sign" and (options.groups or options.vcov != "auto"):
        template = (
            "{$vcov} and {$cluster} are for {$change='significance'}. To remove whole groups, "
            "pass {$by}."
        )
        raise InputError(Message(template))
    with open_problem(
        X,
        y,
        [loss],
        formula=formula,
        offset=offset,
        drop_missing=drop_missing,
        alpha=alpha,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        rng=rng,
        progress=progress,
        groups=options.groups | ({} if by is None else {GROUP: by}),
    ) as fitting:
        schema = fitting.rows.schema
        is_list = coefficient is None or (np.ndim(coefficient) > 0)
        wanted: Any = coefficient if is_list else [coefficient]
        columns = reported_columns(schema)[int(schema.intercept) :].tolist()
        columns = columns if wanted is None else [_column(schema, one) for one in wanted]
        auditor = Auditor(fitting, loss, max_share, on_separation == "drop", trace)
        audits = (
            auditor.of_signs(columns) if change == "sign" else auditor.of_tests(columns, options)
        )
    if not is_list and audits[0].obstacle and np.isnan(audits[0].estimate):
        raise InputError(audits[0].obstacle)
    audits = [replace(one, level=options.level) for one in audits]
    return audits if is_list else audits[0]


def _column(schema: Schema, coefficient: Any) -> int:
    """Find a coefficient among the schema's columns."""
    reported = reported_columns(schema)
    features = reported[int(schema.intercept) :]
    if isinstance(coefficient, numbers.Integral) and not isinstance(coefficient, bool):
        if -len(features) <= int(coefficient) < len(features):
            return int(features[int(coefficient)])
        template = "{$coefficient} is {given}, but there are only {count:,}, counted from 0."
        raise InputError(Message(template, given=coefficient, count=len(features)))
    all_names = schema.names
    names = [all_names[column] for column in reported]
    if names.count(coefficient) == 1:
        return int(reported[names.index(coefficient)])
    if coefficient in names:
        raise InputError(f"Two coefficients are named {coefficient!r}. Rename one of the columns.")
    near = [name for name in names if name.startswith(f"{coefficient}[")]
    near = near or difflib.get_close_matches(str(coefficient), names) or names
    template = "{$coefficient} is {given!r}, which the model does not have. It has {names}."
    listed = joined([repr(name) for name in near], _MOST_NAMES)
    raise InputError(Message(template, given=coefficient, names=listed))
