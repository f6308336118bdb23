"""What limits the errors of single coefficients, and the rule by which each is said only once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from rowsift._typing import Flags
from rowsift.messages import Message


class Topic(Enum):
    """What a doubt is about, in the order of the notes."""

    UNDEFINED = auto()
    FEW_ROWS = auto()
    STEPS = auto()
    VARIANCE = auto()


@dataclass(frozen=True, eq=False)
class Doubt:
    """A sentence on some of the wanted columns, as a template with a place for their ``names``."""

    topic: Topic
    columns: Flags
    template: str

    def only_of(self, columns: Flags) -> "Doubt":
        return Doubt(self.topic, self.columns & columns, self.template)


def sentences(
    doubts: Iterable[Doubt], has_error: Flags, named: Callable[[Flags], str]
) -> Iterator[str]:
    """Say of each column the first doubt on each topic; of one without an error, only why not."""
    unsaid = {topic: has_error ^ (topic is Topic.UNDEFINED) for topic in Topic}
    for doubt in sorted(doubts, key=lambda doubt: doubt.topic.value):
        if np.any(columns := doubt.columns & unsaid[doubt.topic]):
            unsaid[doubt.topic] &= ~columns
            yield Message(doubt.template, names=named(columns))
