"""The format options of `scan`."""

import codecs
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, fields

from rowsift.errors import InputError
from rowsift.messages import Argument, Message

_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_COMMON_ENCODINGS = "Common ones are utf-8, utf-16, cp1252, cp1250, cp1251 and shift_jis."


def separator_name(separator: str) -> str:
    """The word for a separator."""
    names = {character: name for name, character in _SEPARATOR_NAMES.items()}
    return names.get(separator, repr(separator))


@dataclass
class Options:
    """What the user has said about the format. None leaves it to be guessed."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | int | None = None
    member: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    fill_short_rows: bool = False

    @property
    def missing_numbers(self) -> list[float]:
        """Those of `missing` that a binary file could hold."""
        numbers = []
        for text in self.missing:
            with suppress(ValueError):
                numbers.append(float(text))
        return numbers

    def refuse_unused(self, taken: Collection[str], name: str) -> None:
        """Refuse any option that was given, but means nothing for this file."""
        for field in fields(self):
            is_given = getattr(self, field.name) != field.default
            if is_given and field.name not in (*taken, "missing", "not_missing"):
                raise _refusal(field.name, f"does not apply to the format of {name}. Leave it out.")

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = (_SEPARATOR_NAMES | {r"\t": "\t"}).get(self.separator, self.separator)
            if len(self.separator.encode()) != 1 or self.separator in '"\r\n':
                choices = f"one ASCII character or one of {', '.join(_SEPARATOR_NAMES)}"
                raise _refusal("separator", f"must be {choices}, not {self.separator!r}.")
        if both := sorted(set(self.missing) & set(self.not_missing)):
            raise _refusal(
                "not_missing", Message("and {$missing=} both have {cell!r}.", cell=both[0])
            )
        if self.decimal not in (None, ".", ","):
            raise _refusal("decimal", f"must be '.' or ',', not {self.decimal!r}.")
        if self.skip_rows is not None and not (
            isinstance(self.skip_rows, int) and self.skip_rows >= 0
        ):
            raise _refusal("skip_rows", f"must be a whole number from 0, not {self.skip_rows!r}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
            except LookupError:
                raise _refusal(
                    "encoding", f"{self.encoding!r} is unknown. {_COMMON_ENCODINGS}"
                ) from None


def _refusal(keyword: str, reason: str) -> InputError:
    return InputError(Message.of(Argument(keyword, ""), " ", reason))
