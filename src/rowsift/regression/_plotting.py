"""What the results' own plots share. Matplotlib is imported on use."""

from importlib.util import find_spec

from rowsift.errors import InputError

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#7a828a"


def require_matplotlib() -> None:
    """Refuse to start a plot if Matplotlib is missing."""
    if not find_spec("matplotlib"):
        raise InputError("Plots need the extra 'report': pip install 'rowsift[report]'.")
