"""What the results that hold several fits of one design share."""

import numpy as np

from rowsift._typing import Floats
from rowsift.regression._result import Fit


class StackedFits:
    """Shows the coefficients of its ``fits`` as arrays."""

    fits: tuple[Fit, ...]

    @property
    def coefs(self) -> Floats:
        """The coefficients, with a row for each fit."""
        return np.array([fit.coef for fit in self.fits])

    @property
    def intercepts(self) -> Floats:
        """The intercept of each fit; 0 if none was fitted."""
        return np.array([fit.intercept for fit in self.fits])

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the columns of ``coefs``."""
        return self.fits[0].feature_names
