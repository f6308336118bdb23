"""How near a smoothed descent should come to a kinked minimum before interior point takes over."""

from typing import NamedTuple

from rowsift.regression.methods._kinked._rows import Stacked
from rowsift.rows import Block


class Resolution(NamedTuple):
    """How near a descent comes to the minimum. The counts are of rows for each column.

    Attributes
    ----------
    smoothed : float
        The rows that the kink is spread over. About the root of that many end on the wrong side.
    working : float
        The rows that are then solved.
    hessian : float
        The rows of the preconditioner.
    settled : float
        A step that moves the rows by this share of the window ends the descent.
    max_steps : int
        They cost about as much as the interior point that takes over after them.
    pays : float
        The descent saves time once there are this many times the working rows.
    """

    smoothed: float
    working: float
    hessian: float
    settled: float
    max_steps: int
    pays: float


# In trials, the rows that changed sides were among the nearest 7.5 and 2.3 for each column.
COARSE = Resolution(smoothed=4, working=18, hessian=32, settled=0.05, max_steps=30, pays=3)
_FINE = Resolution(smoothed=1.4, working=3.3, hessian=3, settled=0.02, max_steps=60, pays=2)
# From this many multiplications for each row of a Gram matrix, more steps on fewer rows pay.
_DEAR_ROW = 80**2
_WHEN_DEAR = COARSE._replace(hessian=10, pays=2), _FINE
FEWEST_COLUMNS = 25  # Narrower tables get as many rows: below that, calls cost more than rows.


def resolution_for(rows: Block | Stacked, rank: int) -> Resolution | None:
    """Return the coarsest resolution at which a descent beats interior point on these rows."""
    is_dear = rows.gram_cost >= _DEAR_ROW * rows.n_rows
    for resolution in _WHEN_DEAR if is_dear else (COARSE,):
        if rows.n_rows > resolution.pays * resolution.working * max(rank, FEWEST_COLUMNS):
            return resolution
    return None
