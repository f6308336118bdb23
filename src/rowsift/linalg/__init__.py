"""Whitening, sketches and small factorisations (internal)."""

from rowsift.linalg._basis import Basis
from rowsift.linalg._cholesky import Cholesky, plus_diagonal
from rowsift.linalg._row_space import in_row_space
from rowsift.linalg._sketches import Embedding, SparseSigns, SubsampledHadamard
from rowsift.linalg._whiten import expand_levels, whiten, whiten_and_reduce
from rowsift.linalg._wide import narrowed
