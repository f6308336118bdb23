"""What each section of a report says, in plain words."""

from bisect import bisect_left

import numpy as np

from rowsift import Fit
from rowsift._typing import Integers
from rowsift.design import inputs_of
from rowsift.findings import (
    FALLBACK_ALPHA,
    FAR,
    WIDEST,
    Findings,
    Fragility,
    Level,
    Masking,
    Model,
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
        "masked": model and model.masking and _masked(findings, model.masking),
        "categories": _categories(findings.levels, findings.rare_levels),
        "samples": _samples(findings),
        "fit": model and _fit(model),
        "fragility": findings.fragility and _fragility(findings.fragility),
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
    return (
        f"Far from all others in the numeric features: {counted(len(apart), 'row')}. Leverage "
        f"misses {len(hidden):,} of them: {_named(findings, hidden)}."
    )


def _named(findings: Findings, indices: Integers) -> str:
    """Return "row 4" or "rows 4, 7 and 20 more"."""
    rows = [f"{row:,}" for row in findings.table.row_numbers(indices[:_MOST_NAMED])]
    rows += [f"{len(indices) - len(rows):,} more"] * (len(indices) > len(rows))
    return f"row{'s' * (len(indices) > 1)} {joined(rows)}"


def _masked(findings: Findings, masking: Masking) -> str | None:
    """Name the outliers that have drawn the fit to themselves, if there are any."""
    if masking.obstacle:
        return "No search for masked outliers was made. " + masking.obstacle
    if not len(masked := masking.masked):
        return None
    text = (
        f"The fit passes near {counted(len(masked), 'row')} that a more resistant fit (MM) rejects "
        f"as {'an outlier' if len(masked) == 1 else 'outliers'}: {_named(findings, masked)}."
    )
    if not len(masking.swamped):
        return text
    return f"{text} It is far from {_named(findings, masking.swamped)}, which MM finds ordinary."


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


def _samples(findings: Findings) -> str:
    """Compare the two kinds of sample at the middle size."""
    trials = findings.trials
    if findings.n_columns > WIDEST:
        return f"No samples were tried, since the model has over {WIDEST:,} coefficients."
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


def _fit(model: Model) -> str:
    """Read out the coefficient that is best established."""
    fit, summary = model.fit, model.summary
    cause = "separate the two classes" if fit.classes else "predict some rows perfectly"
    penalty = (
        f"Some features {cause}, so no plain fit exists; this one has a ridge "
        f"penalty of {FALLBACK_ALPHA:g}. "
    ) * model.was_separable
    errors = summary.std_error[int(fit._schema.intercept) :]
    if len(errors) and np.isnan(errors).all():
        return f"{penalty}The fit has no standard errors, so it cannot tell which effects are real."
    if not len(model.clearest):
        return f"{penalty}No feature has an effect that is clearly different from zero."
    name, value = summary.names[model.clearest[0]], summary.estimate[model.clearest[0]]
    if (change := _change(fit, name)) is None:
        return (
            f"{penalty}The clearest coefficient is that of {name}, {figure(value)}. It shares a "
            "column with others, so it cannot be read by itself."
        )
    outcome = fit.loss.outcome(positive_class(fit, model.target) if fit.classes else model.target)
    return (
        f"{penalty}The clearest link: with the other features equal, {change} goes "
        f"with a {'rise' if value > 0 else 'fall'} of {figure(abs(value))} in {outcome}."
    )


def _change(fit: Fit, name: str) -> str | None:
    """Say what it is to raise a coefficient's column by one, if the others can stay as they are."""
    schema = fit._schema
    terms = [term for term in schema.design.terms if not term.is_effect] if schema.design else []
    if (term := next((term for term in terms if name in term.names()), None)) is not None:
        elsewhere = inputs_of(one for other in terms if other is not term for one in other.factors)
        if inputs_of(term.factors).keys() & elsewhere or (term.width > 1 and not term.levels):
            return None
        if term.levels:
            level = term.levels[list(term.names()).index(name)]
            return f"{term.name} = {level} in place of {schema.baselines[term.name]}"
    return f"one more unit of {name}"


def _fragility(fragility: Fragility) -> str:
    """Name the main conclusion that the fewest rows overturn."""
    if fragility.obstacle:
        return fragility.obstacle
    weakest = min(fragility.audits, key=lambda audit: audit.size or audit.n_units + 1)
    which = "The most fragile" if weakest.size and len(fragility.audits) > 1 else "The clearest"
    return f"{which} of the main conclusions is that on {weakest.coefficient}. {weakest.finding()}"
