"""``rowsift fit``."""

from rowsift.cli._fit._command import fit
