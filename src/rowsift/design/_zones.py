"""Times that have a zone. Each is an instant, and also a reading of the local clock.

Elapsed time and equality go by the instant, and the calendar by the clock. A column holds both, in
a record array. A time without a zone counts as UTC.
"""

from collections.abc import Sequence
from datetime import datetime, time, timedelta, timezone
from typing import Any

import numpy as np


def zoned(clock: np.ndarray, utc: np.ndarray, zone: str | None = None) -> np.ndarray:
    """Pair two arrays of datetime64. ``zone`` is the name, if they have one and not just shifts."""
    fields = [("clock", clock.dtype), ("utc", utc.dtype)]
    times = np.empty(len(clock), np.dtype(fields, metadata={"zone": zone}))
    times["clock"], times["utc"] = clock, utc
    return times


def is_zoned(values: Any) -> bool:
    """Tell whether a column was made by `zoned`."""
    return isinstance(values, np.ndarray) and values.dtype.names == ("clock", "utc")


def on_the_clock(values: Any) -> Any:
    """Return zoned times as the local clock shows them, and any other column as it is."""
    return values["clock"] if is_zoned(values) else values


def in_utc(values: Any) -> Any:
    """Return zoned times in UTC, and any other column as it is."""
    return values["utc"] if is_zoned(values) else values


def zone_of(times: np.ndarray) -> str | None:
    """Return the name of the zone, if it is known."""
    return times.dtype.metadata["zone"] if times.dtype.metadata else None


def joined_times(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Join pieces of which some are zoned."""
    zones = {zone_of(piece) for piece in pieces if is_zoned(piece)}
    clock, utc = (np.concatenate(list(map(part, pieces))) for part in (on_the_clock, in_utc))
    return zoned(clock, utc, zones.pop() if len(zones) == 1 else None)


def from_datetimes(dates: Sequence[Any]) -> np.ndarray:
    """Convert Python's dates and times. None is a missing one."""
    naive = [one.replace(tzinfo=None) if isinstance(one, datetime) else one for one in dates]
    shifts = [one.utcoffset() if isinstance(one, datetime) else None for one in dates]
    clock = np.array(naive, "M8[us]")
    if all(shift is None for shift in shifts):
        return clock
    return zoned(clock, clock - np.array([shift or timedelta(0) for shift in shifts], "m8[us]"))


def clock_texts(times: np.ndarray) -> list[str]:
    """Spell out the local clock, with fractions of a second only if some time has one."""
    clock = on_the_clock(times)
    unit: Any = "s" if (clock.astype("M8[s]") == clock).all() else "ns"
    return [text.replace("T", " ") for text in np.datetime_as_string(clock, unit).tolist()]


def zoned_texts(times: np.ndarray) -> list[str]:
    """Spell out zoned times, as in ``2024-12-31 18:00:00-05:00``."""
    shifts = (on_the_clock(times) - in_utc(times)).astype("m8[s]").tolist()
    ends = {one: time(tzinfo=timezone(one)).isoformat().removeprefix("00:00:00") for one in shifts}
    return [text + ends[one] for text, one in zip(clock_texts(times), shifts, strict=True)]
