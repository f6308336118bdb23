"""Count the rows that are used and dropped, and tell the user of all that was left out."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from rowsift.errors import InputError
from rowsift.files._names import listing, quoted
from rowsift.files.dataset import Dataset
from rowsift.messages import Argument, Message

from ._columns import IDENTIFIER, ColumnReader
from ._content import Content

#: Dropping more of the rows than this is seldom what the user meant.
_ALARMING_SHARE = 1 / 3
_WEIGHTS_NAME = re.compile(r"(?i)(sample|sampling|survey|case|freq)[ ._]?(weights?|wt)|[pf]weight")
# Elsewhere in a table, "weight" is more likely that of a person or a car.
_LAST_WEIGHTS_NAME = re.compile(r"weights?(_\d+)?")


class Tally:
    """What became of a table's columns and rows in one use.

    Attributes
    ----------
    readers : list of ColumnReader
        The columns that were considered.
    vectors : collection of str
        Those of them that are no features, such as the response.
    has_weights : bool
    """

    def __init__(
        self,
        dataset: Dataset,
        readers: list[ColumnReader],
        vectors: Collection[str | None],
        *,
        has_weights: bool,
    ) -> None:
        self._dataset, self.readers, self.vectors = dataset, readers, vectors
        self.has_weights = has_weights
        self.n_rows = self.n_dropped = 0
        self.n_missing: Counter[str] = Counter()
        #: The features with gaps, worst first, and the further rows that excluding each regains.
        self._regained: dict[str, int] = {}

    def expect(self, n_missing: Mapping[str, int]) -> None:
        """Rank the features that have gaps, after any that are ranked already."""
        for name in sorted(n_missing, key=lambda name: -n_missing[name]):
            if name not in self.vectors:
                self._regained.setdefault(name, 0)

    def add(self, height: int, gaps: Sequence[tuple[str, np.ndarray]]) -> np.ndarray:
        """Count rows from the missing values of some columns, and flag the complete ones."""
        counts = {name: int(flags.sum()) for name, flags in gaps}
        self.n_missing.update(counts)
        self.expect(+Counter(counts))
        ranks = {name: rank for rank, name in enumerate(self._regained, 1)}
        last_gap = np.zeros(height, np.int16)
        for name, flags in gaps:
            np.maximum(last_gap, flags * np.int16(ranks.get(name, len(ranks) + 1)), out=last_gap)
        n_complete, *regained = (
            np.bincount(last_gap, minlength=len(ranks) + 1).tolist() if gaps else [height]
        )
        for name, count in zip(ranks, regained, strict=False):
            self._regained[name] += count
        self.n_rows += n_complete
        self.n_dropped += height - n_complete
        return last_gap == 0

    def require_rows(self) -> None:
        """Refuse a table with nothing to use."""
        name = self._dataset.name
        if not self.n_rows + self.n_dropped:
            raise InputError(f"{name} has no rows of data. Check how it was exported.")
        if not self.n_rows:
            remedy = self._remedy() or Message(" Choose fuller columns with {$features=}.")
            raise InputError(f"Every row of {name} has a missing value: {self._gaps()}." + remedy)

    @property
    def guessed(self) -> str:
        """One line on everything that was guessed about the format."""
        numbers = sorted({guess for reader in self.readers for guess in reader.parser.guesses})
        guesses = dict.fromkeys([*self._dataset.guesses, *numbers])
        return f"Read {self._dataset.name} as: {', '.join(guesses) or 'specified'}."

    @property
    def notices(self) -> tuple[str, ...]:
        """Everything that was left out or looks doubtful, and why."""
        by_reason, found = defaultdict(list), self._dataset.notices
        for reader in self.readers:
            if reader.left_out:
                by_reason[reader.left_out].append(reader.name)
            elif doubt := reader.doubt():
                found.append(doubt)
        if by_reason:
            left_out = "; ".join(f"{listing(names)} ({why})" for why, names in by_reason.items())
            found.append(
                f"Left out of the features: {left_out}. " + Message("Choose with {$features=}.")
            )
        if weights := self._unused_weights():
            found.append(
                Message(
                    "Column {name!r} is not used as weights. If it holds them, as in a sample that "
                    "rowsift has drawn, set {weights}.",
                    name=weights,
                    weights=Argument("weights", repr(weights)),
                )
            )
        if self.n_dropped:
            found.append(self.alarm or self.dropped)
        return tuple(found)

    @property
    def identifiers(self) -> list[str]:
        """The columns of text that were left out for their many values."""
        return [one.name for one in self.readers if (one.left_out or "").startswith(IDENTIFIER)]

    @property
    def alarm(self) -> str | None:
        """The warning, if too many rows were dropped."""
        if self.n_dropped <= _ALARMING_SHARE * (self.n_rows + self.n_dropped):
            return None
        return self.dropped + self._remedy()

    @property
    def dropped(self) -> str:
        """A sentence on the rows that were dropped."""
        n_in_file = self.n_rows + self.n_dropped
        return (
            f"Dropped {self.n_dropped:,} of {n_in_file:,} rows with missing values: {self._gaps()}."
        )

    def _gaps(self) -> str:
        counts = (+self.n_missing).most_common()
        shown = ", ".join(f"{count:,} in {quoted(name)}" for name, count in counts[:4])
        return shown + (", and others" if len(counts) > 4 else "")

    def _remedy(self) -> str:
        """Name the fewest of the worst features whose exclusion brings most rows back."""
        remaining = self.n_rows + np.cumsum([0, *self._regained.values()])
        if remaining[-1] == self.n_rows:
            return ""
        count = max(int(np.argmax(remaining >= (1 - _ALARMING_SHARE) * remaining[-1])), 1)
        count = max(count, int(np.argmax(remaining > self.n_rows)))
        return Message(
            " Without {names}, {n_rows:,} rows would remain; see {$exclude=}.",
            names=listing(list(self._regained)[:count], 12),
            n_rows=remaining[count],
        )

    def _unused_weights(self) -> str | None:
        columns = self._dataset.columns
        names = [name for name in columns if _WEIGHTS_NAME.fullmatch(name)]
        names += filter(_LAST_WEIGHTS_NAME.fullmatch, columns[-1:])
        words = {one.name for one in self.readers if one.content is Content.LEVELS}
        names = [name for name in names if name not in self.vectors and name not in words]
        return names[-1] if names and not self.has_weights else None
