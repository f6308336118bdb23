"""``rowsift score``."""

from rowsift.cli._score._command import score
