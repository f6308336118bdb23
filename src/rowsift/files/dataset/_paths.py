"""From a file, a folder or a glob to a list of files."""

import difflib
import glob
import os
import re
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from rowsift.errors import InputError
from rowsift.files.formats import BINARY_FORMATS, TEXT_FORMATS

from ._lakes import current_files

#: The names of Parquet files, and of any tables.
_KINDS = [
    re.compile(rf"\.({'|'.join(suffixes.split())})(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
    for suffixes in (
        BINARY_FORMATS[0].suffixes,
        " ".join(one.suffixes for one in BINARY_FORMATS + TEXT_FORMATS),
    )
]
_WILDCARD = re.compile(r"[*?[]")
_UNFINISHED = re.compile(r"(?i)\.(te?mp|part|partial|inprogress|pending|crdownload|_COPYING_|crc)$")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def find_files(pattern: str) -> tuple[list[Path], list[Path]]:
    """The files that `pattern` means, with part-2 before part-10, and a folder's other files."""
    path = Path(os.path.expanduser(pattern))  # noqa: PTH111 (Path's raises on an unknown user.)
    is_folder = os.path.isdir(path)  # noqa: PTH112 (Path's raises on a name that is too long.)
    if os.path.exists(path) and not is_folder:  # noqa: PTH110
        return [path], []
    if "://" in pattern:
        raise InputError(f"{pattern} is an address, and rowsift reads local files. Download it.")
    if is_folder or _WILDCARD.search(pattern):
        files, others = _in_folder(path) if is_folder else _matched(str(path))
        files = current_files(files, [path] if is_folder else [])
        if not files and is_folder:
            raise InputError(
                f"The folder {path} has no Parquet or CSV files. Name a file or a glob."
            )
        if not files:
            raise InputError(
                f"No file matches {pattern}. Check the pattern and the working folder."
            )
        # A link such as "latest" must not double the rows that it points to.
        distinct: dict[Path, Path] = {}
        for file in sorted(files, key=lambda one: (_count_links(one), _natural_order(one))):
            distinct.setdefault(file.resolve(), file)
        others += set(files) - set(distinct.values())
        return sorted(distinct.values(), key=_natural_order), sorted(others)

    beside = [entry.name for entry in path.parent.glob("*")]
    nearest = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.7)
    hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check the path."
    raise InputError(f"{pattern} does not exist. {hint}")


def _is_marker(name: str) -> bool:
    """Spark and its kin leave _SUCCESS, _temporary and .crc among the data."""
    return name.startswith(("_", ".", "~$")) and "=" not in name


def _matched(pattern: str) -> tuple[list[Path], list[Path]]:
    """A glob's files and folders of parts, but for markers that only a wildcard has matched."""
    pieces = Path(pattern).parts
    depth, named = _fixed_depth(pattern), [piece for piece in pieces if _is_marker(piece)]

    def is_hidden(name: str) -> bool:
        return _is_marker(name) and not any(fnmatch(name, piece) for piece in named)

    matches = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
    visible = [path for path in matches if not any(map(is_hidden, path.parts[depth:]))]
    _require_targets(visible)
    files = [path for path in visible if path.is_file()]
    is_asked_for = _UNFINISHED.search(pattern)
    others = [path for path in files if _UNFINISHED.search(path.name) and not is_asked_for]
    files = list(set(files) - set(others))
    has_files = bool(files)
    for folder in (path for path in visible if path.is_dir() and "**" not in pattern):
        if has_files and not ("=" in folder.name or _KINDS[-1].search(folder.name)):
            others.append(folder)
        else:
            inside, passed_over = _in_folder(folder)
            files, others = files + inside, others + passed_over
    return files, others


def _in_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    files = list(_below(folder, frozenset()))
    _require_targets(files)
    for is_table in (_is_parquet, lambda path: _KINDS[-1].search(path.name)):
        if tables := list(filter(is_table, files)):
            return tables, list(set(files) - set(tables))
    return [], files


def _below(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    """All files, through links to other folders but not round in a circle."""
    if (real := folder.resolve()) not in above:
        try:
            entries = [path for path in folder.iterdir() if not _is_marker(path.name)]
        except OSError as error:
            raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None
        for path in entries:
            yield from _below(path, above | {real}) if path.is_dir() else [path]


def _is_parquet(path: Path) -> bool:
    if path.suffix or not path.is_file() or not os.access(path, os.R_OK):
        return bool(_KINDS[0].search(path.name))
    with path.open("rb") as file:  # Hive and Athena give their parts no extension.
        return bool(re.match(BINARY_FORMATS[0].signature, file.read(8)))


def _require_targets(paths: list[Path]) -> None:
    for path in paths:
        if not path.exists() and ("=" in path.name or _KINDS[-1].search(path.name)):
            raise InputError(
                f"{path} is a link to nothing, so rows may be lacking. Mend or remove it."
            )


def _fixed_depth(pattern: str) -> int:
    """How many of a pattern's leading parts have no wildcard."""
    pieces = Path(pattern).parts
    return next((k for k, piece in enumerate(pieces) if _WILDCARD.search(piece)), len(pieces))


def _count_links(path: Path) -> int:
    return sum(one.is_symlink() for one in (path, *path.parents))


def _natural_order(path: Path) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def partition_columns(pattern: str, files: list[Path]) -> list[dict[str, pl.Series]]:
    """For each file, the values that key=value folders below the pattern's root give it."""
    expanded = os.path.expanduser(pattern)  # noqa: PTH111
    depth = len(Path(expanded).parts) if os.path.exists(expanded) else _fixed_depth(expanded)  # noqa: PTH110
    found = [
        dict(part.split("=", 1) for part in path.parts[depth:-1] if "=" in part) for path in files
    ]
    columns = []
    for key in dict.fromkeys(key for keys in found for key in keys):
        texts = [keys.get(key, _HIVE_NULL) for keys in found]
        values = [None if text == _HIVE_NULL else unquote(text) for text in texts]
        column = pl.Series(unquote(key), values, pl.String)
        numbers = column.cast(pl.Int64, strict=False)
        # Codes such as 01067 are not the numbers that they spell.
        columns.append(numbers if numbers.cast(pl.String).equals(column) else column)
    return [{column.name: column[row : row + 1] for column in columns} for row in range(len(files))]
