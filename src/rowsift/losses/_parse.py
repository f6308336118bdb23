"""From a ``loss=`` argument to a loss."""

from collections.abc import Callable

from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.losses._margin import Hinge, Logistic, Relu
from rowsift.losses._power import Lp
from rowsift.losses._quantile import Quantile
from rowsift.losses._robust import Huber, Tukey

# Each name with its constructor, the numbers of parameters that it takes, and an example.
_FAMILIES: dict[str, tuple[Callable[..., Loss], tuple[int, ...], str]] = {
    "l1": (lambda: Lp(1), (0,), "l1"),
    "l2": (lambda: Lp(2), (0,), "l2"),
    "lp": (Lp, (1,), "lp:1.5"),
    "quantile": (Quantile, (0, 1), "quantile:0.9"),
    "huber": (Huber, (0, 1, 2), "huber:2"),
    "tukey": (Tukey, (1,), "tukey:4.7"),
    "logistic": (Logistic, (0,), "logistic"),
    "hinge": (Hinge, (0,), "hinge"),
    "relu": (Relu, (0, 1), "relu:1.5"),
}


def as_loss(loss: Loss | str) -> Loss:
    """Return the loss that an object or a string such as ``"quantile:0.9"`` names."""
    if isinstance(loss, Loss):
        return loss
    name, colon, listed = loss.strip().lower().partition(":") if isinstance(loss, str) else [""] * 3
    if name not in _FAMILIES:
        examples = ", ".join(repr(example) for *_, example in _FAMILIES.values())
        raise InputError(
            f"loss is {loss!r}; pass an object from rowsift.losses or a string like {examples}."
        )
    construct, counts, example = _FAMILIES[name]
    words = listed.split(",") if colon else []
    try:
        parameters = [None if word.strip() == "auto" else float(word) for word in words]
    except ValueError:
        parameters = None
    if parameters is None or len(parameters) not in counts:
        raise InputError(f"loss {loss!r} has the wrong parameters; write it like {example!r}.")
    return construct(*parameters)
