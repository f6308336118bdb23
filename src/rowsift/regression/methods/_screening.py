"""The former home of `solve_kinked`."""

from rowsift.regression.methods._kinked import solve_kinked as solve_kinked
