"""Messages that name arguments as data, so that the command line can spell them as flags.

A message is a string, and goes wherever one does: into an error, a warning, a notice or a note.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from string import Formatter
from typing import Any, Self


@dataclass(frozen=True)
class Argument:
    """An argument of a public function.

    Attributes
    ----------
    name : str
    setting : str or None
        None for the argument itself, as in "raise tol". Otherwise a value that the user should
        pass, as Python source; empty where the choice is theirs, as in "set header=".
    """

    name: str
    setting: str | None = None

    def __str__(self) -> str:
        return self.name if self.setting is None else f"{self.name}={self.setting}"


@dataclass(frozen=True)
class PythonOnly:
    """Advice that only a caller of the library can follow, and what a command says instead."""

    text: str
    otherwise: str = ""

    def __str__(self) -> str:
        return self.text


Piece = str | Argument | PythonOnly


class Message(str):
    """A string that remembers where it names arguments.

    The template is that of `str.format`, with one more kind of field: ``{$tol}``, ``{$header=}``
    and ``{$method='sketch'}`` are each an `Argument`. A value may be an `Argument`, a
    `PythonOnly` or another message. Users' own text belongs in the values, never in the template.
    ``+`` and `joined` keep the arguments; an f-string or ``str.join`` flattens them.

    Examples
    --------
    >>> message = Message("{$size} is {size:,}; pass {$keep_rank=True}.", size=1200)
    >>> message
    'size is 1,200; pass keep_rank=True.'
    >>> message.rendered(lambda argument: f"--{argument.name}")
    '--size is 1,200; pass --keep_rank.'
    """

    pieces: tuple[Piece, ...]

    def __new__(cls, template: str, /, **values: Any) -> Self:
        """Fill in a template."""
        formatter = Formatter()
        pieces: list[Piece] = []
        for literal, field, spec, conversion in formatter.parse(template):
            pieces.append(literal)
            if field is None:
                continue
            if field.startswith("$"):
                name, equals, setting = field[1:].partition("=")
                pieces.append(Argument(name, setting if equals else None))
                continue
            value = formatter.convert_field(formatter.get_field(field, (), values)[0], conversion)
            is_piece = isinstance(value, Argument | PythonOnly | Message)
            pieces.append(value if is_piece else format(value, spec or ""))
        return cls.of(*pieces)

    @classmethod
    def of(cls, *pieces: Piece) -> Self:
        """Return the pieces one after another; text is taken as it is."""
        flat = tuple(
            part
            for piece in pieces
            for part in (piece.pieces if isinstance(piece, Message) else [piece])
        )
        message = str.__new__(cls, "".join(map(str, flat)))
        message.pieces = flat
        return message

    @classmethod
    def joined(cls, separator: str, items: Iterable[Piece]) -> Self:
        """Return the items with a separator between them."""
        return cls.of(*[piece for item in items for piece in (separator, item)][1:])

    def __add__(self, other: str) -> Message:
        return Message.of(self, other)

    def __radd__(self, other: str) -> Message:
        return Message.of(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Message.of, self.pieces

    def rendered(self, spell: Callable[[Argument], str]) -> str:
        """Return the text for the user of a command, with each argument spelled anew."""

        def text(piece: Piece) -> str:
            if isinstance(piece, Argument):
                return spell(piece)
            return piece.otherwise if isinstance(piece, PythonOnly) else piece

        return "".join(map(text, self.pieces))


def message_of(problem: BaseException | str) -> Message:
    """Return what an error or a warning says; ``str(problem)`` would flatten its arguments."""
    said = getattr(problem, "args", [problem])
    return Message.of(said[0] if len(said) == 1 and isinstance(said[0], Message) else str(problem))
