"""Plain words for a fit, and for what makes a row unusual."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rowsift import Fit
    from rowsift.findings._reasons import Reason


def reason_phrase(reasons: Sequence[Reason]) -> str:
    """Say what makes a row unusual, as in "high delay, rare carrier"."""
    if len(reasons) > 1 and not all(reason.is_extreme for reason in reasons):
        return "mix of " + ", ".join(reason.column for reason in reasons)
    return ", ".join(f"{reason.quality} {reason.column}" for reason in reasons)


def positive_class(model: Fit, target: str) -> str:
    """Name the outcome that a classifier's positive prediction favours."""
    assert model.classes is not None
    label = model.classes[1]
    return f"{target} = {label:g}" if isinstance(label, float) else f"{target} = {label}"


def model_name(model: Fit, target: str) -> str:
    """Name a fit, as in "Median regression of rent (l1)"."""
    loss = model.loss
    if model.classes is not None:
        return f"{loss.model_name} for {positive_class(model, target)}"
    # An estimated threshold is spelled to the last bit.
    brief = re.sub(r"\d+\.\d{7,}", lambda number: f"{float(number[0]):.6g}", str(loss))
    return f"{loss.model_name} of {target} ({brief})"


def evidence(model: Fit) -> str:
    """Say how good a fit's objective is known to be."""
    if not model.converged:
        verdict = f"not converged (gap {model.gap:.1e})"
    elif model.local:
        verdict = "a local optimum"
    else:
        verdict = f"proven optimal to a relative gap of {model.gap:.1e}"
    return f"Objective {model.objective:.12g}, {verdict}."
