"""Fits as JSON files. Every later release must read format 1, so it may only ever be added to.

The page on saved models in the manual describes each field.
"""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rowsift._atomic import replacing
from rowsift._typing import Floats
from rowsift.design import member, plain, require, restored
from rowsift.errors import InputError
from rowsift.losses import loss_from_json
from rowsift.regression._estimability import Estimability
from rowsift.rows import Schema

FORMAT = 1
_KIND = "rowsift fit"
_HEAD_BYTES = 64  # Enough to tell a table from JSON, without reading gigabytes of it.
# The fields of a fit that JSON holds as they are.
_COUNTS = "rank", "n_passes", "n_rows", "n_dropped"
_AMOUNTS = "alpha", "lasso", "objective"
_NAMES = "aliased", "unidentified"


def write(path: str | os.PathLike[str], fields: Mapping[str, Any], coef: Floats) -> None:
    """Write the fields of a fit and the coefficients of all its columns, whole or not at all."""
    schema, recession = fields["_schema"], fields["_recession"]
    estimability = fields["_estimability"]
    record = {
        "format": FORMAT,
        "kind": _KIND,
        "loss": fields["loss"].to_json(),
        "classes": fields["classes"] and plain(fields["classes"]),
        **{key: fields[key] for key in (*_AMOUNTS, "converged", *_COUNTS, *_NAMES)},
        "gap": fields["gap"] if math.isfinite(fields["gap"]) else None,
        "coefficients": list(zip(schema.names, coef.tolist(), strict=True)),
        "separated": fields["separated"].tolist(),
        "separated_in_use": fields["_separated_numbers"].tolist(),
        "estimability": estimability
        and {key: values.tolist() for key, values in vars(estimability).items()},
        "recession": None if recession is None else recession.tolist(),
        "missing": list(fields["_missing"]),
        "columns": schema.to_json(),
    }
    text = _laid_out(record | {"checksum": _checksum(record)}) + "\n"
    with replacing(_as_path(path)) as file:
        file.write(text.encode(errors="backslashreplace"))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Floats]:
    """Return what `write` was given, after checking every field."""
    record = _parsed(_as_path(path))
    version = record.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"{path} is a model of format {version}, but this release of rowsift reads formats "
            f"up to {FORMAT}. Upgrade rowsift."
        )
    try:
        require(member(record, "format", int) == FORMAT, "'format' is no version")
        found = _fields(record)
        checksum = record.pop("checksum", None)
        require(checksum in (None, _checksum(record)), "it does not match its 'checksum'")
    except (InputError, OverflowError, RecursionError) as error:
        cause = str(error).removeprefix("The saved design is damaged: ").rstrip(".")
        raise _damaged(path, cause) from None
    return found


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass the name of a JSON file.")
    return Path(path)


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"The model {path} is damaged: {cause}. Restore it, or fit and save it again."
    )


def _parsed(path: Path) -> dict[str, Any]:
    other_file = InputError(
        f"{path} is not a saved model. Name a file that rowsift saved a fit in."
    )
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if not head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
                raise other_file
            content = head + file.read()
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        raise _damaged(path, "it is cut short, or is no valid JSON") from None
    if "format" not in record or (record["format"] == FORMAT and record.get("kind") != _KIND):
        raise other_file
    return record


def _fields(record: dict[str, Any]) -> tuple[dict[str, Any], Floats]:
    def listed(key: str, kind: type) -> list[Any]:
        values = member(record, key, list)
        require(all(type(value) is kind for value in values), f"{key!r} has the wrong type")
        return values

    def numbers(key: str, values: Any, length: int) -> Floats:
        are_numbers = isinstance(values, list) and all(type(x) in (int, float) for x in values)
        require(
            are_numbers and np.isfinite(np.array(values, float)).all(), f"{key!r} lacks a number"
        )
        require(len(values) == length, f"{key!r} does not have one number for each column")
        return np.array(values, float)

    def amount(key: str) -> float:
        return float(numbers(key, [member(record, key, int, float)], 1)[0])

    def estimability(found: dict[str, Any]) -> Estimability:
        probes, angles = (member(found, key, list) for key in ("probes", "angles"))
        require(len(probes) == 2, "there are not two 'probes'")
        rows = np.array([numbers("probes", row, schema.n_columns) for row in probes])
        return Estimability(rows, np.sort(numbers("angles", angles, len(angles))))

    record = {"separated_in_use": record.get("separated"), "estimability": None} | record
    schema = Schema.from_json(member(record, "columns", dict))
    loss = loss_from_json(member(record, "loss", dict))
    pairs = listed("coefficients", list)
    require(all(len(pair) == 2 for pair in pairs), "a coefficient is not a name and a number")
    coef = numbers("coefficients", [value for _, value in pairs], schema.n_columns)
    classes, recession = (member(record, key, list, None) for key in ("classes", "recession"))
    require(len(classes or ()) == 2 * loss.of_margin, "'classes' does not suit the loss")
    require(len({isinstance(one, list) for one in classes or ()}) < 2, "'classes' are unlike")
    labels = tuple(map(restored, classes)) if classes else None
    tests = member(record, "estimability", dict, None)
    fields = {
        **{key: member(record, key, int) for key in _COUNTS},
        **{key: amount(key) for key in _AMOUNTS},
        **{key: tuple(listed(key, str)) for key in _NAMES},
        "gap": math.inf if member(record, "gap", int, float, None) is None else amount("gap"),
        "converged": member(record, "converged", bool),
        "loss": loss,
        "_missing": tuple(listed("missing", str)),
        "classes": labels,
        "separated": np.array(listed("separated", int), np.int64),
        "_separated_numbers": np.array(listed("separated_in_use", int), np.int64),
        "_estimability": None if tests is None else estimability(tests),
        "_schema": replace(schema, declared_numbers=None if schema.labels else labels),
        "_recession": (
            np.array([numbers("recession", row, len(coef)) for row in recession])
            if recession
            else None
        ),
    }
    return fields, coef


def _checksum(record: Mapping[str, Any]) -> str:
    """Return a digest of the values, which a program that lays them out anew does not change."""
    values = json.loads(json.dumps(record), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _laid_out(value: Any, indent: str = "") -> str:
    """Return JSON with a line for each member, but one line for a container of plain values."""
    members = value.values() if isinstance(value, dict) else value
    nesting = dict | list | tuple
    if not isinstance(value, nesting) or not any(isinstance(one, nesting) for one in members):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    if isinstance(value, dict):
        lines = (f'{inner}"{key}": {_laid_out(one, inner)}' for key, one in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    return "[\n" + ",\n".join(inner + _laid_out(one, inner) for one in value) + f"\n{indent}]"
