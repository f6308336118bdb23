"""What each section of a report says, in plain words."""

from bisect import bisect_left

import numpy as np

from rowsift.findings import (
    FALLBACK_ALPHA,
    FAR,
    Findings,
    Level,
    Model,
    Trials,
    Vector,
    positive_class,
    total,
)
from rowsift.report._drawing import high_leverage, spread
from rowsift.words import counted, figure, joined, percent

_MOST_NAMED = 12


def of(findings: Findings) -> dict[str, str]:
    """Return the main sentence of each section that has one, in the page's order."""
    model = findings.model
    sentences = {
        "rows": _top_rows(findings),
        "group": _group(findings),
        "concentration": _concentration(findings.shares),
        "residuals": model and _residuals(findings, model),
        "categories": _categories(findings.levels, findings.rare_levels),
        "samples": _samples(findings.trials),
        "fit": model and _fit(model, str(findings.table.target)),
    }
    return {section: text for section, text in sentences.items() if isinstance(text, str)}


def _top_rows(findings: Findings) -> str:
    """Say which row can pull hardest, and why."""
    first, reasons = findings.top.indices[0], findings.top.reasons[0]
    leverage, limit = findings.leverage[first], high_leverage(findings.leverage)
    if leverage <= limit and limit >= 1:
        return "There are so few rows for each column that most of them can pull hard on a model."
    if leverage <= limit:
        return "No row stands out: none has more than twice the average pull on a model."
    text = (
        f"Row {findings.table.row_numbers([first])[0]:,} can pull hardest on a model, "
        f"{leverage / limit * 2:,.{1 if leverage < 5 * limit else 0}f} times as hard as the average"
    )
    if not reasons:
        return f"{text}."
    if len(reasons) > 1 and not all(reason.is_extreme for reason in reasons):
        return f"{text}, because of its mix of {joined([reason.column for reason in reasons])}."
    return f"{text}, because of its {joined([f'{r.quality} {r.column}' for r in reasons])}."


def _group(findings: Findings) -> str | None:
    """Name the rows that lie far out although their leverage is ordinary, if there are any."""
    apart = findings.apart
    hidden = apart[findings.leverage[apart] <= high_leverage(findings.leverage)]
    if not len(hidden):
        return None
    rows = [f"{row:,}" for row in findings.table.row_numbers(hidden[:_MOST_NAMED])]
    rows += [f"{len(hidden) - len(rows):,} more"] * (len(hidden) > len(rows))
    return (
        f"Far from all others in the numeric features: {counted(len(apart), 'row')}. Leverage "
        f"misses {len(hidden):,} of them: row{'s' * (len(hidden) > 1)} {joined(rows)}."
    )


def _concentration(shares: Vector) -> str:
    """Say how unequal the rows are."""
    count = max(round(len(shares) / 100), 1)
    half = bisect_left(shares, 0.5 - 1e-9) + 1
    ratio = shares[count - 1] * len(shares) / count
    verdict = "spread evenly" if ratio < 3 else "uneven" if ratio < 10 else "highly concentrated"
    top = "row holds" if count == 1 else f"{count:,} rows (1%) hold"
    return (
        f"Importance is {verdict}. The top {top} {percent(shares[count - 1])} of it, and half of "
        f"it lies in {counted(half, 'row')} ({percent(half / len(shares))})."
    )


def _residuals(findings: Findings, model: Model) -> str:
    """Count the rows that are far from the fit, and those that can pull on it too."""
    is_far = np.abs(model.residuals) > FAR
    n_far = int(total(is_far))
    n_both = int(total(is_far & (findings.leverage > high_leverage(findings.leverage))))
    if not n_far:
        return "No row lies far from the fit."
    text = (
        f"{counted(n_far, 'row')} ({percent(n_far / len(is_far))}) "
        f"{'lies' if n_far == 1 else 'lie'} far from the fit"
    )
    if not n_both:
        return f"{text}, but none has high leverage as well."
    return (
        f"{text}, and {n_both:,} of those {'has' if n_both == 1 else 'have'} high leverage as "
        "well. Check such rows first: they can bend a model."
    )


def _categories(levels: list[Level], rare: list[Level]) -> str:
    """Say which categories a sample could lose."""
    if not levels:
        return "None of the features is a category."
    rarest = levels[0]
    name = f"{rarest.column} = {rarest.value}, with {counted(rarest.count, 'row')}"
    if not rare:
        return f"No category is rare. The smallest is {name}."
    if len(rare) == 1:
        text = f"One category is rare: {name}."
    else:
        text = f"{len(rare):,} categories are rare. The rarest is {name}."
    if (missed := 0.99**rarest.count) < 0.005:
        return text
    return f"{text} A uniform sample of 1% of the rows would miss it {percent(missed)} of the time."


def _samples(trials: Trials) -> str:
    """Compare the two kinds of sample at the middle size."""
    if not len(trials.sizes):
        return "This table has too few rows for each column to gain from sampling. Use all of it."
    middle = len(trials.sizes) // 2
    coreset, uniform = (spread(draws)[1, middle] for draws in (trials.coreset, trials.uniform))
    size = f"{trials.sizes[middle]:,} rows"
    if trials.is_excess:
        text = f"A fit on a coreset of {size} comes within {percent(coreset)} of the best loss."
    else:
        text = f"A coreset of {size} keeps every sum of squares to within {percent(coreset)}."
    if np.isinf(uniform):
        return f"{text} Most uniform samples of that size cannot be fitted at all."
    return f"{text} For a uniform sample of that size the figure is {percent(uniform)}."


def _fit(model: Model, target: str) -> str:
    """Read out the coefficient that is best established."""
    summary, loss = model.summary, model.fit.loss
    penalty = (
        "Some features separate the two classes, so no plain fit exists; this one has a ridge "
        f"penalty of {FALLBACK_ALPHA:g}. "
    ) * model.was_separable
    if len(summary.names) > 1 and np.isnan(summary.std_error[1:]).all():
        return f"{penalty}The fit has no standard errors, so it cannot tell which effects are real."
    is_clear = ((summary.lower > 0) | (summary.upper < 0))[1:]
    if not is_clear.any():
        return f"{penalty}No feature has an effect that is clearly different from zero."
    best = 1 + int(np.argmax(np.where(is_clear, np.abs(summary.statistic[1:]), 0)))
    name, value = summary.names[best], summary.estimate[best]
    encoding = model.fit._schema.encoding
    change = f"one more unit of {name}"
    for column in encoding.columns if encoding else ():
        for level in column.levels or ():
            if column.levels and name == f"{column.name}[{level}]":
                change = f"{column.name} = {level} in place of {column.levels[0]}"
    outcome = loss.outcome(positive_class(model.fit, target) if model.fit.classes else target)
    return (
        f"{penalty}The clearest link: with the other features equal, {change} goes with a "
        f"{'rise' if value > 0 else 'fall'} of {figure(abs(value))} in {outcome}."
    )
