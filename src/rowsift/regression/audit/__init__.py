"""The rows that a fit rests on."""

from rowsift.regression.audit._influence import Influence, influence
