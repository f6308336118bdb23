"""The sentences that say how errors were estimated, and what limits them."""

from collections.abc import Iterator, Sequence

import numpy as np

from rowsift._typing import Flags
from rowsift.messages import Message
from rowsift.regression.inference._sandwich import Sandwich, excess
from rowsift.regression.inference._setting import Setting
from rowsift.words import figure

LASSO = (
    "No standard errors or p-values: the lasso chose these columns from the same data and shrank "
    "their coefficients, so the usual tests would be far too optimistic. To test them, fit the "
    "chosen columns without a penalty on other rows."
)
EXACT = "The fit is exact: every residual is rounding error, so there are no p-values."
NO_SCALE = (
    "Standard errors: undefined, since half of the rows or more lie exactly on the fit, which "
    "treats all others as outliers. If the response has few values, choose another loss."
)
BECAUSE_OF_TIES = ", since ties or few distinct responses make a kernel estimate unsound"

_FEW_CLUSTERS = 40  # With fewer, clustered tests reject too often (Cameron and Miller 2015).
_FEW_EFFECTIVE_CLUSTERS = 8.0
_FEW_EFFECTIVE_ROWS = 5.0


def of_sandwich(setting: Setting, vcov: str, found: Sandwich) -> Iterator[str]:
    """Describe errors that come from a formula."""
    yield f"Standard errors: {_method(setting, vcov, found)}."
    wanted = setting.are_of_interest
    if (undefined := found.bread.undefined & wanted).any():
        yield (
            f"They are undefined for {setting.named(undefined)}, where too few residuals lie where "
            "the loss curves upward."
        )
    if setting.survey.census and setting.are_levels.any():
        yield "The dummies of a large categorical column get no clustered errors."
    if (cancelled := (found.variances.sum(axis=0) < 0) & wanted).any():
        yield (
            f"The two-way variance of {setting.named(cancelled)} is negative, so the larger "
            "one-way error is shown."
        )
    if vcov != "iid":
        yield from _of_support(setting, found, wanted & ~undefined)
    elif setting.options.vcov == "auto":
        ratios = np.where(wanted, excess(found.support, found.variances[0]), 1.0)
        if (ratios > 1).any():
            yield Message(
                "The noise does not follow this model, so the errors of {names} are too small, by "
                "a factor of up to about {factor}. Pass {$vcov='robust'}.",
                names=setting.named(ratios > 1),
                factor=figure(np.sqrt(ratios.max()), 2),
            )


def of_kernel(setting: Setting, is_coarse: bool, weak: Flags) -> list[str]:
    """Warn of a kernel estimate that is kept although it is unsound."""
    if not (is_coarse or weak.any()):
        return []
    doubt = "with ties or few distinct responses" if is_coarse else f"for {setting.named(weak)}"
    return [Message("A kernel estimate is unsound {doubt}; pass {$vcov='bootstrap'}.", doubt=doubt)]


def of_bootstrap(
    setting: Setting, found: Sandwich, reason: str, remarks: Sequence[str], lone: Flags
) -> Iterator[str]:
    """Describe errors that all come from the bootstrap."""
    units = _clusters(setting) if setting.survey.census else "rows"
    yield (
        f"Standard errors: bootstrap of {units}, {setting.options.n_boot:,} draws, with percentile "
        f"intervals{reason}."
    )
    yield from remarks
    if (lone & setting.are_of_interest).any():
        unit = "cluster" if setting.survey.census else "row"
        names = setting.named(lone & setting.are_of_interest)
        yield f"They are undefined for {names}, which a single {unit} determines."
    yield from _of_support(setting, found, setting.are_of_interest & ~lone)


def of_partial_bootstrap(setting: Setting, replaced: Flags) -> str:
    """Name the coefficients whose kernel estimate gave way to the bootstrap."""
    return (
        f"Few rows determine {setting.named(replaced)}, so a kernel estimate is unsound there, and "
        f"the error comes from a bootstrap of {setting.options.n_boot:,} draws."
    )


def _method(setting: Setting, vcov: str, found: Sandwich) -> str:
    loss = setting.loss
    kernel = " with a kernel estimate of the density" * loss.piecewise_linear
    if setting.survey.census:
        return f"sandwich{kernel}, clustered in {_clusters(setting)}"
    if vcov != "iid":
        return f"sandwich{kernel}" + f" ({vcov})" * (vcov != "robust")
    if loss.quadratic:
        return "least squares, for noise of equal variance"
    if loss.dispersion == "estimated":
        return f"inverse information, with a dispersion of {figure(found.dispersion)} (Pearson)"
    return (
        "inverse information"
        if loss.dispersion
        else f"for noise that is alike in all rows,{kernel}".rstrip(",")
    )


def _clusters(setting: Setting) -> str:
    given = setting.options.groups.values()
    return " and ".join(
        f"{way.count:,} groups" + (f" by {column}" if isinstance(column, str) else "")
        for way, column in zip(setting.survey.census.ways, given, strict=True)
    )


def _of_support(setting: Setting, found: Sandwich, wanted: Flags) -> Iterator[str]:
    census, support = setting.survey.census, found.support
    if census and census.fewest < _FEW_CLUSTERS:
        yield (
            f"With as few as {census.fewest} clusters, the errors are noisy and tend to be too "
            "small."
        )
    if census:
        bar = min(_FEW_EFFECTIVE_CLUSTERS, census.fewest / 4)
        if (few := (support.clusters < bar) & wanted).any():
            yield (
                f"A few clusters determine {setting.named(few)}, so the error there can be far too "
                "small."
            )
    elif (few := ((support.rows < _FEW_EFFECTIVE_ROWS) | found.bread.rough) & wanted).any():
        yield f"They are only rough for {setting.named(few)}, which very few rows determine."
