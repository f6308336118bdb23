"""Many regression quantiles of one table, and inference on all of them together."""

from rowsift.regression.process._process import QuantileProcess, quantile_process
from rowsift.regression.process._summary import ProcessSummary
