"""The MM-estimator: a search on a sample, the S-estimate of all rows, and then the biweight."""

from rowsift.regression.methods._mm._solve import solve_mm
