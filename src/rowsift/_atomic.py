"""Write a file so that it appears whole or not at all."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from rowsift.errors import InputError

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def check_writable(path: Path) -> None:
    """Refuse a path that plainly cannot be written, before any work is spent on its content."""
    try:
        target = path.resolve()
        if target.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        if not path.exists() and not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if not os.access(path if path.exists() else target.parent, os.W_OK):
            raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a draft that takes the place of `path` once the block ends without an error.

    After an error, Ctrl-C, SIGTERM or a full disk, nothing is left of the draft, and any file
    at `path` is as it was. A device or a pipe is written directly.
    """
    path = Path(path)
    check_writable(path)
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        with scratch_folder(target.parent) as folder:
            draft = folder / "draft"
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed. "
            "Free some space, or choose another place."
        ) from None


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A hidden folder that is removed afterwards, even if a signal ends the process."""
    folder = Path(parent or tempfile.gettempdir(), f".rowsift-{os.urandom(8).hex()}")
    before: dict[int, Any] = {}

    def remove_and_go_on(number: int, frame: Any) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, before[number])
        signal.raise_signal(number)

    remove_and_go_on.is_cleanup = True  # type: ignore[attr-defined]
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDING_SIGNALS:
                # A handler of the program's own decides for itself whether the process ends.
                handler = signal.getsignal(number)
                if handler == signal.SIG_DFL or hasattr(handler, "is_cleanup"):
                    before[number] = handler
                    signal.signal(number, remove_and_go_on)
        folder.mkdir(mode=0o700)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for number, handler in before.items():
            signal.signal(number, handler)
