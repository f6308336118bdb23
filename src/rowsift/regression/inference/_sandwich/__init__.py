"""Covariances from a formula, and the figures that tell whether to trust them."""

from rowsift.regression.inference._sandwich._sandwich import Sandwich, sandwich
from rowsift.regression.inference._sandwich._support import excess
from rowsift.regression.inference._sandwich._window import Window, has_few_values
