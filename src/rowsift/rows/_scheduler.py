"""Choosing a Dask scheduler for the passes over tables."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

import rowsift
from rowsift.errors import InputError
from rowsift.messages import Message, PythonOnly

#: The Dask client of the innermost `on_scheduler`, or None.
chosen_client: ContextVar[Any] = ContextVar("chosen_client", default=None)

_CONNECT_SECONDS = 10


@contextmanager
def on_scheduler(scheduler: Any) -> Iterator[None]:
    """Run the passes over every `Table` on a Dask cluster, within a ``with`` block.

    Results are as without it, to rounding: scores, for example, come back as NumPy arrays. Dask
    collections use this cluster too. Arrays and frames in memory stay in this process.

    Parameters
    ----------
    scheduler : str, distributed.Client or None
        An address such as ``"tcp://10.0.0.5:8786"``, which is connected for the length of the
        block, or a client, which is left open. With None the block runs as usual.

    Raises
    ------
    InputError
        If Dask is not installed, the scheduler does not answer, it has no workers, or they do not
        have this version of rowsift.

    Notes
    -----
    This process reads the table once, to find its levels and complete rows. Workers then read a
    large Parquet or ``.npy`` file themselves, if all of them see it at the same path. Any other
    table is sent to them once in each call, and a lost worker's rows are sent again.

    Examples
    --------
    >>> import rowsift as rs
    >>> with rs.on_scheduler("tcp://10.0.0.5:8786"):  # doctest: +SKIP
    ...     model = rs.fit(rs.scan("trips/*.parquet"), "fare", loss="l1")
    """
    if scheduler is None:
        yield
        return
    if find_spec("distributed") is None:
        raise InputError("A scheduler needs Dask. Install it: pip install 'rowsift[dask]'.")
    from distributed import Client

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            client = _connected(scheduler)
            stack.callback(client.close)
        _require_rowsift(client)
        stack.callback(chosen_client.reset, chosen_client.set(client))
        yield


def _connected(address: Any) -> Any:
    from distributed import Client

    if not isinstance(address, str) or ":" not in address:
        template = "{$scheduler} is {address!r}; it must be an address such as {example}{client}."
        example, client = "tcp://10.0.0.5:8786", PythonOnly(", or a Dask Client")
        raise InputError(Message(template, address=address, example=example, client=client))
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({reason}). Check the address, and that "
            "'dask scheduler' is running there."
        ) from None


def _require_rowsift(client: Any) -> None:
    from rowsift.rows.dask import workers_of

    # A local function travels as code, so a worker without rowsift can still answer.
    def version() -> str | None:
        from importlib import import_module

        try:
            return import_module("rowsift").__version__
        except ImportError:
            return None

    workers_of(client)
    for worker, found in client.run(version, on_error="ignore").items():
        if found != rowsift.__version__:
            raise InputError(
                f"The Dask worker at {worker} has {f'rowsift {found}' if found else 'no rowsift'}. "
                f"Install rowsift {rowsift.__version__} on the scheduler and on every worker."
            )
