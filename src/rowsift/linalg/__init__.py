"""Whitening, sketches and small factorisations (internal)."""

from rowsift.linalg._cholesky import Cholesky
from rowsift.linalg._row_space import in_row_space
from rowsift.linalg._sketches import Embedding, SparseSigns, SubsampledHadamard
from rowsift.linalg._whiten import Basis, whiten
from rowsift.linalg._wide import narrowed
