"""How named columns become a matrix (internal)."""

from rowsift.design._batch import Batch, Categories, Kind, Values
