"""The exceptions and warnings that rowsift raises."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the place and the remedy."""


class SeparationError(InputError):
    """Some labels, counts or proportions can be fitted perfectly, so that no optimum exists."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DataWarning(UserWarning):
    """The input is accepted, but is probably not what was meant."""
