"""The first pass of a summary: counts, clusters and a sample of the residuals."""

from rowsift.regression.inference._survey._clusters import Clusters
from rowsift.regression.inference._survey._survey import Survey, Surveyor
from rowsift.regression.inference._survey._tally import distinct
