"""For the one caller that does not yet import this from `checks`."""

from rowsift.checks import sample_weights  # noqa: F401
