"""Table formats that keep the files of old or failed writes beside the current ones."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from rowsift.errors import InputError

_Test = Callable[[Path], bool]


def _delta(root: Path) -> _Test | None:
    """Replay a log that is whole, if its files hold their rows and columns as they are."""
    commits = sorted((root / "_delta_log").glob("[0-9]" * 20 + ".json"))
    if [int(commit.stem) for commit in commits] != list(range(len(commits))):
        return None
    live: set[Path] = set()
    for commit in commits:
        for action in map(json.loads, commit.read_bytes().splitlines()):
            settings = action.get("metaData", {}).get("configuration", {})
            is_mapped = settings.get("delta.columnMapping.mode", "none") != "none"
            if is_mapped or action.get("add", {}).get("deletionVector"):
                return None
            if "add" in action:
                live.add(root / unquote(action["add"]["path"]))
            if "remove" in action:
                live.discard(root / unquote(action["remove"]["path"]))
    return live.__contains__ if live and all(path.is_file() for path in live) else None


def _spark_stream(root: Path) -> _Test | None:
    """Each batch lists its files, below a line with the version."""
    logs = (root / "_spark_metadata").glob("[0-9]*")
    entries = [json.loads(line) for log in logs for line in log.read_bytes().splitlines()[1:]]
    names = {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
    return (lambda path: path.name in names) if names else None


def _databricks(root: Path) -> _Test | None:
    """Each write lists the files that it has added to its folder, and those that it replaced."""
    commits = [json.loads(path.read_bytes()) for path in root.glob("_committed_*")]
    added, removed = (
        {name for one in commits for name in one[key]} for key in ("added", "removed")
    )
    live = added - removed
    return lambda path: path.parent != root or path.name in live or "-tid-" not in path.name


#: What each format keeps in a table's folder, its name, and how to tell its current files.
_FORMATS: list[tuple[str, str, Callable[[Path], _Test | None] | None]] = [
    ("_delta_log", "Delta Lake", _delta),
    ("_spark_metadata", "Spark streaming", _spark_stream),
    ("_committed_*", "Databricks", _databricks),
    ("metadata/*.metadata.json", "Apache Iceberg", None),
    ("metadata/version-hint.text", "Apache Iceberg", None),
    (".hoodie", "Apache Hudi", None),
    ("snapshot/LATEST", "Apache Paimon", None),
    ("_versions/*.manifest", "Lance", None),
    ("delta_[0-9]*_[0-9]*/bucket_*", "Hive ACID", None),
]


def current_files(files: list[Path], folders: list[Path]) -> list[Path]:
    """The files without those that their table has replaced; a refusal if that is unknown."""
    full = {file: Path(os.path.abspath(file)) for file in [*files, *folders]}  # noqa: PTH100
    # A pattern may name some partitions, or a data folder, below the table's root.
    roots = {folder for path in full.values() for folder in path.parents}
    for root in sorted(roots | {full[folder] for folder in folders}):
        for sign, name, current in _FORMATS:
            if "=" in root.name and current is not _databricks:  # There may be thousands.
                continue
            if next(root.glob(sign), None):
                try:
                    is_current = current(root) if current else None
                except (OSError, ValueError, KeyError, AttributeError, TypeError):
                    is_current = None
                if is_current is None:
                    raise InputError(
                        f"{root} is a table in the {name} format, whose files may hold old or "
                        "deleted rows. Export its current rows to Parquet, and read those."
                    )
                files = [
                    one for one in files if root not in full[one].parents or is_current(full[one])
                ]
    return files
