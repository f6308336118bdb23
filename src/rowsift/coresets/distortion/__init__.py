"""Measuring how far a sample's loss can stray from its table's."""

from rowsift.coresets.distortion._distortion import Gauge, distortion
from rowsift.coresets.distortion._search import reference_size
