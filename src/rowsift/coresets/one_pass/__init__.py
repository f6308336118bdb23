"""Coresets of rows that can be read only once."""

from rowsift.coresets.one_pass._builder import CoresetBuilder
