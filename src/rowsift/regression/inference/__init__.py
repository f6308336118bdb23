"""Standard errors, intervals and the table that shows them."""

from rowsift.regression.inference._inference import summarise
from rowsift.regression.inference._summary import Summary
