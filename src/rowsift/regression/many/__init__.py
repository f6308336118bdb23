"""Many exact fits of one table, which share their passes."""

from rowsift.regression.many._bootstrap import Draws, bootstrap
from rowsift.regression.many._losses import solve_many
from rowsift.regression.many._sharing import run_together
from rowsift.regression.many._weights import DrawWeights
