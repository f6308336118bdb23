"""The sentences that say how errors were estimated, and what limits them."""

from collections.abc import Iterator

import numpy as np

from rowsift._typing import Flags
from rowsift.messages import Message
from rowsift.regression.inference._doubts import Doubt, Topic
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
NO_PERCENTILES = Message("Percentile intervals at this level need a larger {$n_boot}.")
BECAUSE_OF_TIES = ", since ties or few distinct responses make a kernel estimate unsound"
BECAUSE_OF_FEW = ", since so few rows make a kernel estimate unsound"
UNSOUND = Message(
    "A kernel estimate is unsound with ties or few distinct responses; pass {$vcov='bootstrap'}."
)

_FEW_CLUSTERS = 40  # With fewer, clustered tests reject too often (Cameron and Miller 2015).
_FEW_EFFECTIVE_CLUSTERS = 8.0
_FEW_EFFECTIVE_ROWS = 5.0


def of_sandwich(setting: Setting, vcov: str, found: Sandwich) -> Iterator[str]:
    """Describe errors that come from a formula."""
    yield f"Standard errors: {_method(setting, vcov, found)}."
    if setting.survey.census and setting.are_levels.any():
        yield "The dummies of a large categorical column get no clustered errors."
    yield from _of_clusters(setting)


def sandwich_doubts(setting: Setting, vcov: str, found: Sandwich) -> Iterator[Doubt]:
    """Name the coefficients for which that formula fails."""
    yield Doubt(
        Topic.UNDEFINED,
        found.bread.undefined,
        "The errors are undefined for {names}, where too few residuals lie where the loss curves "
        "upward.",
    )
    yield Doubt(
        Topic.VARIANCE,
        found.variances.sum(axis=0) < 0,
        "The two-way variance of {names} is negative, so the larger one-way error is shown.",
    )
    yield of_flattening(found, is_widened=vcov == "robust")
    if vcov != "iid":
        yield of_support(setting, found)
    elif setting.options.vcov == "auto":
        ratios = np.where(setting.are_of_interest, excess(found.support, found.variances[0]), 1.0)
        yield Doubt(
            Topic.VARIANCE,
            ratios > 1,
            "The noise does not follow this model, so the errors of {names} are too small, by a "
            f"factor of up to about {figure(np.sqrt(ratios.max(initial=1.0)), 2)}. "
            "Pass {$vcov='robust'}.",
        )


def of_flattening(found: Sandwich, is_widened: bool = False) -> Doubt:
    """Name the coefficients for which a bounded loss is far from quadratic."""
    factor = figure(found.widening.max(initial=1.0), 2)
    verdict = f"were widened, by a factor of up to {factor}, and are rough"
    template = (
        "The objective flattens within the intervals of {names}, since rows with much say lie near "
        f"the threshold. The errors there {verdict if is_widened else 'can be far too small'}."
    )
    return Doubt(Topic.VARIANCE, found.widening > 1, template)


def of_kernel(weak: Flags, has_tried_bootstrap: bool = False) -> Doubt:
    """Warn of a kernel estimate that is kept although it is unsound."""
    remedy = ", and a bootstrap fails." if has_tried_bootstrap else "; pass {$vcov='bootstrap'}."
    return Doubt(Topic.FEW_ROWS, weak, "A kernel estimate is unsound for {names}" + remedy)


def of_bootstrap(setting: Setting, reason: str, has_percentiles: bool) -> Iterator[str]:
    """Describe errors that all come from the bootstrap."""
    units = _clusters(setting) if setting.survey.census else "rows"
    yield (
        f"Standard errors: bootstrap of {units}, {setting.options.n_boot:,} draws, with "
        f"{'percentile' if has_percentiles else 't'} intervals{reason}."
    )
    yield from _of_clusters(setting)


def of_lone(setting: Setting, lone: Flags) -> Doubt:
    """Name the coefficients that no weights can move."""
    unit = "cluster" if setting.survey.census else "row"
    template = f"The errors are undefined for {{names}}, which a single {unit} determines."
    return Doubt(Topic.UNDEFINED, lone, template)


def of_partial_bootstrap(setting: Setting, found: Sandwich, replaced: Flags) -> Iterator[Doubt]:
    """Name the coefficients whose kernel estimate gave way to the bootstrap."""
    source = f"comes from a bootstrap of {setting.options.n_boot:,} draws."
    worst = of_support(setting, found)
    yield Doubt(worst.topic, worst.columns & replaced, f"{worst.template} Each {source}")
    yield Doubt(
        Topic.FEW_ROWS,
        replaced,
        "Few rows determine {names}, so a kernel estimate is unsound there, and the error "
        + source,
    )


def of_support(setting: Setting, found: Sandwich) -> Doubt:
    """Name the coefficients that rest on too few rows or clusters for any estimate."""
    if census := setting.survey.census:
        few = found.support.clusters < min(_FEW_EFFECTIVE_CLUSTERS, census.fewest / 4)
        template = "A few clusters determine {names}, so the errors there can be far too small."
    else:
        few = (found.support.rows < _FEW_EFFECTIVE_ROWS) | found.bread.rough
        template = "The errors are only rough for {names}, which very few rows determine."
    return Doubt(Topic.FEW_ROWS, few, template)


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


def _of_clusters(setting: Setting) -> Iterator[str]:
    if (census := setting.survey.census) and census.fewest < _FEW_CLUSTERS:
        yield (
            f"With as few as {census.fewest} clusters, the errors are noisy and tend to be too "
            "small."
        )
