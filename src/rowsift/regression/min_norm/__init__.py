"""Solutions of least norm to under-determined systems."""

from rowsift.regression.min_norm._min_norm import MinNorm, min_norm
