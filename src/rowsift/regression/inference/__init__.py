"""Standard errors, intervals and the table that shows them."""

from rowsift.regression.inference._choice import standard_errors
from rowsift.regression.inference._errors import Errors
from rowsift.regression.inference._inference import summary_in, summary_of
from rowsift.regression.inference._options import VCOV_KINDS, WEIGHT_KINDS, Options
from rowsift.regression.inference._summary import Summary


def summarise(fit, data, *arguments) -> Summary:  # type: ignore[no-untyped-def]
    """Take ``options, progress``, or a level and a kind of weights in place of options."""
    *given, progress = arguments
    options = given[0] if len(given) == 1 else Options(level=given[0], weight_kind=given[1])
    return summary_of(fit, data, options, progress)
