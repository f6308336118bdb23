"""From a file, a folder or a glob to a list of files."""

import difflib
import glob
import os
import re
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from rowsift.errors import InputError
from rowsift.files.formats import BINARY_FORMATS, TEXT_FORMATS

#: A folder's files of the first kind that it has are its table.
_KINDS = [
    re.compile(rf"\.({'|'.join(suffixes.split())})(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
    for suffixes in (
        BINARY_FORMATS[0].suffixes,
        " ".join(one.suffixes for one in BINARY_FORMATS + TEXT_FORMATS),
    )
]
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def find_files(pattern: str) -> tuple[list[Path], list[Path]]:
    """The files that `pattern` means, with part-2 before part-10, and a folder's other files."""
    path = Path(os.path.expanduser(pattern))  # noqa: PTH111 (Path's raises on an unknown user.)
    if os.path.isdir(path):  # noqa: PTH112 (Path's raises on a name that is too long.)
        return _in_folder(path)
    if os.path.exists(path):  # noqa: PTH110
        return [path], []
    if "://" in pattern:
        raise InputError(f"{pattern} is an address, and rowsift reads local files. Download it.")
    if re.search(r"[*?[]", pattern):
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        files = [match for match in matches if match.is_file() and not _is_marker(match.name)]
        if files:
            return sorted(files, key=_natural_order), []
        raise InputError(f"No file matches {pattern}. Check the pattern and the working folder.")

    beside = [entry.name for entry in path.parent.glob("*")]
    nearest = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.7)
    hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check the path."
    raise InputError(f"{pattern} does not exist. {hint}")


def _is_marker(name: str) -> bool:
    """Spark and its kin leave _SUCCESS, _metadata and .crc files among the data."""
    return name.startswith(("_", ".", "~$"))


def _in_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    files = [
        path
        for path in folder.rglob("*")
        if not any(map(_is_marker, path.relative_to(folder).parts)) and path.is_file()
    ]
    for kind in _KINDS:
        if tables := [path for path in files if kind.search(path.name)]:
            return sorted(tables, key=_natural_order), sorted(set(files) - set(tables))
    raise InputError(f"The folder {folder} has no Parquet or CSV files. Name a file or a glob.")


def _natural_order(path: Path) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def partition_columns(pattern: str, files: list[Path]) -> list[dict[str, pl.Series]]:
    """For each file, the values that key=value folders below the pattern's root give it."""
    fixed = re.split(r"[*?[]", os.path.expanduser(pattern))[0]  # noqa: PTH111
    depth = len(Path(fixed if fixed == pattern else fixed + "*").parts) - (fixed != pattern)
    found = [
        dict(part.split("=", 1) for part in path.parts[depth:-1] if "=" in part) for path in files
    ]
    columns = []
    for key in found[0]:
        texts = [keys.get(key, _HIVE_NULL) for keys in found]
        column = pl.Series(key, [None if t == _HIVE_NULL else unquote(t) for t in texts], pl.String)
        numbers = column.cast(pl.Int64, strict=False)
        columns.append(numbers if numbers.count() == column.count() else column)
    return [{column.name: column[row : row + 1] for column in columns} for row in range(len(files))]
