"""Standard errors, intervals and the table that shows them."""

from rowsift.regression.inference._choice import EXACT_ETA, reported_columns, standard_errors
from rowsift.regression.inference._errors import Errors, critical_value
from rowsift.regression.inference._inference import summary_in, summary_of
from rowsift.regression.inference._options import Options
from rowsift.regression.inference._robustness import robustness_weights
from rowsift.regression.inference._summary import Summary
