"""Cutting and stacking the data frames that a one-pass builder holds."""

from collections.abc import Sequence
from typing import Any

from rowsift._typing import Integers
from rowsift.rows import as_frame


def frame_rows(native: Any, positions: Integers) -> Any:
    """Copy some rows."""
    import narwhals as nw

    frame = as_frame(native, "X")[positions]
    if frame.implementation.is_polars():
        # Gathered text would keep the buffers of the whole batch alive.
        text = [name for name, dtype in frame.schema.items() if dtype == nw.String]
        frame = frame.with_columns(frame.get_column(name) + "" for name in text)
    return frame.to_native()


def joined_frames(natives: Sequence[Any]) -> Any:
    """Stack frames whose columns may differ in their order, precision and declared levels."""
    import narwhals as nw

    frames = [as_frame(native, "X") for native in natives]
    if frames[0].implementation.is_pandas():
        return _joined_pandas(natives)
    schemas = [frame.schema for frame in frames]
    common = {
        name: nw.Float64 if dtype.is_numeric() or dtype == nw.Boolean else nw.String
        for name, dtype in schemas[0].items()
        if any(schema[name] != dtype for schema in schemas)
    }
    frames = [
        frame.select(
            frame.get_column(name).cast(common[name]) if name in common else frame.get_column(name)
            for name in schemas[0]
        )
        for frame in frames
    ]
    return nw.concat(frames).to_native()


def _joined_pandas(frames: Sequence[Any]) -> Any:
    import pandas as pd

    common: dict[Any, Any] = {}
    for name in frames[0].columns:
        dtypes = [frame[name].dtype for frame in frames]
        if all(dtype == dtypes[0] for dtype in dtypes):
            continue
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            # Left to itself, pandas would turn categories that are numbers into a numeric column.
            levels = dict.fromkeys(level for dtype in dtypes for level in dtype.categories)
            common[name] = pd.CategoricalDtype(list(levels))
        else:
            common[name] = float if any(dtype.kind in "biuf" for dtype in dtypes) else str
    return pd.concat([frame.astype(common) for frame in frames] if common else frames)
