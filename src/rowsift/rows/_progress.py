"""Counting passes, and showing them to the user."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from rowsift.errors import InputError

#: Called with the number of the pass (from 1), the rows done in it, and the rows in all.
ProgressCallback: TypeAlias = Callable[[int, int, int], object]
ProgressLike: TypeAlias = bool | ProgressCallback | None


class PassCounter:
    """Counts the passes of one call, over a row source and all that are derived from it."""

    def __init__(self) -> None:
        self.n_passes = 0
        self.callback: ProgressCallback | None = None
        self._rows_done = 0

    def start_pass(self) -> None:
        self.n_passes += 1
        self.rewind()

    def rewind(self) -> None:
        self._rows_done = 0

    def advance(self, rows: int, total: int) -> None:
        self._rows_done += rows
        if self.callback is not None:
            self.callback(self.n_passes, self._rows_done, total)


@contextmanager
def progress_callback(progress: ProgressLike) -> Iterator[ProgressCallback | None]:
    """Turn a ``progress=`` argument into a callback; ``True`` draws a bar on standard error."""
    if callable(progress):
        yield progress
    elif progress is True:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Starting", total=None)
            yield lambda number, done, total: bar.update(
                task, description=f"Pass {number}", completed=done, total=total
            )
    elif not progress:
        yield None
    else:
        raise InputError(
            f"progress is {progress!r}; pass True, False, or a function of "
            "(pass_number, rows_done, n_rows)."
        )
