"""How few rows would overturn a fit's main conclusions."""

import warnings
from dataclasses import dataclass

import rowsift as rs
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.findings._model import Model
from rowsift.messages import message_of
from rowsift.rows import Data, ProgressLike

_MOST_CONCLUSIONS = 3
_TRACE_POINTS = 6  # Each is an exact refit.
_COSTLY = 2e10  # Rows times columns squared. Beyond it an audit's 20 fits take minutes.


@dataclass(frozen=True)
class Fragility:
    """An audit of the sign of each main conclusion, or else why there is none."""

    audits: list[rs.Audit]
    obstacle: str | None = None

    @classmethod
    def of(cls, data: Data, model: Model, progress: ProgressLike) -> "Fragility":
        fit = model.fit
        if not fit.loss.convex:
            return cls([], "An audit needs a convex loss, whose refits are exact.")
        count = 1 if fit.n_rows * len(fit.coef) ** 2 > _COSTLY else _MOST_CONCLUSIONS
        if not (names := [model.summary.names[k] for k in model.clearest[:count]]):
            return cls(
                [], "No effect is clearly different from zero, so there is none to overturn."
            )
        try:
            with warnings.catch_warnings(action="error", category=ConvergenceWarning):
                audits = rs.audit(
                    **vars(data),
                    loss=model.requested_loss,
                    coefficient=names,
                    alpha=fit.alpha,
                    trace=_TRACE_POINTS,
                    progress=progress,
                )
        except (InputError, ConvergenceWarning) as error:
            return cls([], "No audit was made. " + message_of(error))
        return cls(audits)
