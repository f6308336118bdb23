"""The losses. Wherever one is wanted, its string will do as well."""

from rowsift.losses._base import Loss
from rowsift.losses._custom import Custom
from rowsift.losses._margin import Hinge, Logistic, Relu
from rowsift.losses._power import Lp
from rowsift.losses._quantile import Quantile
from rowsift.losses._robust import Huber, Tukey

__all__ = ["Custom", "Hinge", "Huber", "Logistic", "Loss", "Lp", "Quantile", "Relu", "Tukey"]
