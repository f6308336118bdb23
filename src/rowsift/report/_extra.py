"""The libraries of the extra ``report``."""

from importlib.util import find_spec

from rowsift.errors import InputError


def require_extra() -> None:
    """Refuse to start if Matplotlib or Jinja is missing."""
    if not (find_spec("matplotlib") and find_spec("jinja2")):
        raise InputError(
            "Reports and plots need the extra 'report': pip install 'rowsift[report]'."
        )
