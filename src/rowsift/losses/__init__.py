"""The losses. Wherever one is wanted, its string will do as well."""

from rowsift.losses._base import Loss, SmoothLoss
from rowsift.losses._binomial import Binomial
from rowsift.losses._biweight import MM, Biweight
from rowsift.losses._custom import Custom
from rowsift.losses._huber import Huber, RoundedLp
from rowsift.losses._margin import Hinge, Logistic, Relu
from rowsift.losses._parse import as_loss, loss_from_json
from rowsift.losses._power import Lp
from rowsift.losses._quantile import Quantile
from rowsift.losses._response import (
    coding_for,
    inspector,
    with_response_for,
    with_signed_labels,
)
from rowsift.losses._traits import Link, Response
from rowsift.losses._tukey import Tukey
from rowsift.losses._tweedie import Gamma, Poisson, Tweedie

__all__ = [
    "MM",
    "Binomial",
    "Biweight",
    "Custom",
    "Gamma",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Lp",
    "Poisson",
    "Quantile",
    "Relu",
    "Tukey",
    "Tweedie",
]
