"""Moved."""

from rowsift.words import percent  # noqa: F401
