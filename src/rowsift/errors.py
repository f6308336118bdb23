"""The exceptions and warnings that rowsift raises."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the place and the remedy."""


class SeparationError(InputError):
    """A hyperplane separates the two classes, so the unpenalised fit has no unique optimum."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DataWarning(UserWarning):
    """The input is accepted, but is probably not what was meant."""
