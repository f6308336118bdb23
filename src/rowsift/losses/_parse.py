"""From a ``loss=`` argument, or a saved description, to a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.messages import Message, PythonOnly


class _Spelling(NamedTuple):
    example: str
    construct: Callable[..., Loss]
    counts: tuple[int, ...]


_SPELLINGS: dict[str, _Spelling] = {}


def register(example: str, construct: Callable[..., Loss], counts: tuple[int, ...] = (0,)) -> None:
    """Let strings like the example name a loss, with any of these numbers of parameters."""
    _SPELLINGS[example.partition(":")[0]] = _Spelling(example, construct, counts)


def _known_names() -> list[str]:
    """Return the shortest first, which are also the commonest."""
    return sorted(_SPELLINGS, key=lambda name: (len(name), name))


def as_loss(loss: Loss | str) -> Loss:
    """Return the loss that an object or a string such as ``"quantile:0.9"`` names."""
    if isinstance(loss, Loss):
        return loss
    name, colon, listed = loss.strip().lower().partition(":") if isinstance(loss, str) else [""] * 3
    if name not in _SPELLINGS:
        raise InputError(
            Message(
                "{$loss} is {loss!r}; {advice} like {examples}.",
                loss=loss,
                advice=PythonOnly("pass an object from rowsift.losses or a string", "write it"),
                examples=", ".join(repr(_SPELLINGS[known].example) for known in _known_names()),
            )
        )
    example, construct, counts = _SPELLINGS[name]
    words = listed.split(",") if colon else []
    try:
        parameters = [None if word.strip() == "auto" else float(word) for word in words]
    except ValueError:
        parameters = None
    if parameters is None or len(parameters) not in counts:
        template = "{$loss} {loss!r} has the wrong parameters; write it like {example!r}."
        raise InputError(Message(template, loss=loss, example=example))
    return construct(*parameters)


def loss_from_json(description: Any) -> Loss:
    """Return the loss that `Loss.to_json` described, or a stand-in that serves for predictions."""
    match description:
        case {"name": str(name), "convex": bool(convex), "growth": [least, greatest]}:
            if all(isinstance(power, int | float) for power in (least, greatest)):
                return _Outline(name, convex, (least, greatest))
        case {"name": str(name), **others} if not others:
            return as_loss(name)
    raise InputError(f"{description!r} does not describe a loss.")


@dataclass(frozen=True)
class _Outline(Loss):
    """What a saved model keeps of a loss that held code, or a threshold for each row."""

    name: str
    is_convex: bool
    powers: tuple[float, float]

    def __str__(self) -> str:
        return self.name

    @property
    def convex(self) -> bool:
        return self.is_convex

    @property
    def growth(self) -> tuple[float, float]:
        return self.powers

    @property
    def refusal(self) -> str:
        return (
            f"The loss {self.name!r} held code or a threshold for each row, which a saved model "
            "does not keep. Fit again with the original loss."
        )

    def to_json(self) -> dict[str, Any]:
        return self._outline()

    def _value(self, t: Floats) -> Floats:
        raise InputError(self.refusal)

    _derivative = _value
