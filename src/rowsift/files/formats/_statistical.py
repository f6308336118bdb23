"""Read the files of Stata, SPSS, SAS and R, through pandas, pyreadstat and rdata."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import pyarrow as pa

from rowsift.errors import InputError
from rowsift.files._names import listing, resolve, unused
from rowsift.files.sniff import damaged
from rowsift.messages import Message

from ._arrow import BatchesReader
from ._reader import OpenFile, Reader, optional_module

#: For each column, the label of each of its codes.
_Labels = Mapping[str, Mapping[Any, str]]


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """These libraries raise whatever their parsing runs into."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(name, error) from None


def read_stata(file: OpenFile) -> Reader:
    """Load a .dta file. Every kind of missing value is missing."""

    def read(**settings: Any) -> pd.DataFrame:
        file.seekable.seek(0)
        return pd.read_stata(file.seekable, **settings)

    labels: dict[str, dict[Any, str]] = {}
    with _explained(file.name):
        frame = read(convert_categoricals=False)
        # pandas tells which labels belong to which column only by applying them.
        try:
            parts = [read()]
        except ValueError:  # Some column has one label for two codes.
            parts = []
            for name in frame.select_dtypes("number"):
                with suppress(ValueError):
                    parts.append(read(columns=[name]))
        for part in parts:
            for name, column in part.select_dtypes("category").items():
                firsts = frame[name].dropna().drop_duplicates()
                pairs = zip(firsts, column[firsts.index], strict=True)
                labels[name] = {code: text for code, text in pairs if isinstance(text, str)}
    return _reader(file.name, frame, labels, "Stata")


def read_spss(file: OpenFile) -> Reader:
    """Load a .sav or .zsav file. Values that it declares missing are missing."""
    return _by_readstat(file, "read_sav", "SPSS")


def read_sas(file: OpenFile) -> Reader:
    """Load a .sas7bdat or .xpt file."""
    is_transport = file.stream.head.startswith(b"HEADER RECORD")
    return _by_readstat(file, "read_xport" if is_transport else "read_sas7bdat", "SAS")


def _by_readstat(file: OpenFile, function: str, kind: str) -> Reader:
    read = getattr(optional_module("pyreadstat", kind, "stats"), function)
    with _explained(file.name):
        frame, about = read(file.seekable, encoding=file.options.encoding)
    reader = _reader(file.name, frame, about.variable_value_labels, kind)
    reader.takes = ("encoding",)
    return reader


def read_r(file: OpenFile) -> Reader:
    """Load the data frame in an .rds or .RData file. Nothing in it is run."""
    rdata, name = optional_module("rdata", "R", "stats"), file.name
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _r_times("D"),
        "POSIXct": _r_times("s"),
    }
    extension = ".rda" if file.stream.head.startswith(b"RD") else ".rds"
    with _explained(name), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # Of subclasses, such as tibbles, that it reads as their parents.
        parsed = rdata.parser.parse_data(file.seekable.read(), extension=extension)
        found = rdata.conversion.convert(parsed, constructors)
    objects = found if isinstance(found, dict) else {name: found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} is an R file with no data frame. Save one with saveRDS.")
    chosen = next(iter(frames))
    if file.options.member is not None:
        chosen = resolve(file.options.member, list(frames), "member", name, noun="data frame")
    elif len(frames) > 1:
        raise InputError(
            f"{name} holds {len(frames)} data frames ({listing(list(frames))}). "
            + Message("Choose one with {$member=}.")
        )
    frame = frames[chosen].rename(columns=str)
    if pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(drop=True)
    else:
        frame = frame.rename_axis(unused("rownames", frame.columns))
    reader = _reader(name, frame, {}, "R")
    reader.takes = ("member",)
    return reader


def _r_times(unit: str) -> Any:
    def construct(numbers: Any, attributes: Mapping[str, Any]) -> Any:
        times = pd.to_datetime(pd.array(numbers).to_numpy(float, na_value=math.nan), unit=unit)
        zone = str(attributes.get("tzone", [""])[0])
        return times.tz_localize("UTC").tz_convert(zone) if zone else times

    return construct


def _reader(name: str, frame: pd.DataFrame, labels: _Labels, kind: str) -> Reader:
    """A column whose values all have labels is categorical, in the order of its codes."""
    partly = []
    for column, known in labels.items():
        codes = sorted(frame[column].dropna().unique())
        if codes and all(code in known for code in codes):
            levels = list(dict.fromkeys(known[code] for code in codes))
            frame[column] = pd.Categorical(frame[column].map(known), levels)
        elif any(code in known for code in codes):
            partly.append(column)
    try:
        table = pa.Table.from_pandas(frame, nthreads=1)
    except (pa.ArrowException, ValueError) as error:
        raise InputError(f"{name} has a column that cannot be read: {error}. Remove it.") from None
    reader = BatchesReader(name, table.schema, iter(table.to_batches()), kind)
    if partly:
        reader.notices.append(
            f"Only some values have labels in {listing(partly)}, so the codes are read. "
            + Message("List any that stand for no answer in {$missing=}.")
        )
    return reader
