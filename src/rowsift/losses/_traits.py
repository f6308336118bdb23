"""The things that a loss declares: which responses it takes, and its link."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from rowsift._typing import Flags, Floats


class Response(Enum):
    """The responses that a loss takes. Each value completes "it needs ..."."""

    REAL = "numbers"
    LABELS = "two labels"  # The loss sees them as -1 and +1.
    NON_NEGATIVE = "numbers that are not negative"
    POSITIVE = "positive numbers"
    PROPORTION = "proportions between 0 and 1"

    def excludes(self, y: Floats) -> Flags:
        """Tell which numbers lie outside the range."""
        if self is Response.PROPORTION:
            return (y < 0) | (y > 1)
        if self is Response.POSITIVE:
            return y <= 0
        return y < 0 if self is Response.NON_NEGATIVE else np.zeros(y.shape, bool)


@dataclass(frozen=True)
class Link:
    """How the linear predictor relates to the mean.

    Attributes
    ----------
    name : str
    inverse : callable
        Maps linear predictors to means; for two labels, to the probability of the second.
    ratio : str or None
        What ``exp(coefficient)`` is called, where it has a meaning.
    """

    name: str
    inverse: Callable[[Floats], Floats]
    ratio: str | None = None


def _expit(eta: Floats) -> Floats:
    odds = np.exp(-np.abs(eta))
    return np.where(eta > 0, 1.0, odds) / (1 + odds)


IDENTITY = Link("identity", np.asarray)
LOGIT = Link("logit", _expit, "odds ratio")
LOG = Link("log", np.exp, "rate ratio")
