"""``rowsift score --pairs``."""

import numpy as np

import rowsift as rs
from rowsift.cli._rows import say_rows
from rowsift.cli._score._ranking import Delivery, heading, scored
from rowsift.cli._score._scoring import Request
from rowsift.cli._terminal import say, say_json, tell
from rowsift.files import write_columns
from rowsift.findings import largest
from rowsift.rows import open_rows
from rowsift.scores import CrossLeverage, exact_basis, exact_leverage
from rowsift.tables import Column
from rowsift.words import counted

_CANDIDATES = 500
_MAX_PAIRS = 5_000_000


def find(request: Request, threshold: float | None, eps: float | None, top: int) -> CrossLeverage:
    """Find the pairs above the threshold, or else about the `top` strongest."""
    return rs.cross_leverage(
        request.matrix,
        threshold=_threshold_for(request, top) if threshold is None else threshold,
        method=request.method,
        eps=eps,
        max_pairs=_MAX_PAIRS,
        rng=request.seed,
        **request.common,
    )


def _threshold_for(request: Request, count: int) -> float:
    """Return a value that `count` pairs reach even among the rows of highest leverage alone."""
    with open_rows(request.matrix, **request.common) as rows:
        basis = exact_basis(rows)
        leverage = basis.rows.per_row(exact_leverage(basis))
        # A row of leverage 1 is like no other.
        block = basis.rows.take(np.sort(largest(leverage * (leverage < 1), _CANDIDATES)))
    points = block.matmul(basis.metric.factor) * np.sqrt(block.weights)[:, None]
    values = np.abs(points @ points.T)[np.triu_indices(len(points), 1)]
    # Weaker pairs mask nothing, and a search for them would compare every row with every other.
    floor = min(2 * max(basis.rank, 1) / rows.n_rows, 0.1)
    reached = np.sort(values)[-count:].min(initial=0.5)
    return max(float(reached) * (1 - 1e-6), floor)


def deliver(found: CrossLeverage, request: Request, to: Delivery) -> None:
    """Write all pairs if asked to, and print the strongest."""
    table, order = to.table, largest(np.abs(found.values), len(found) if to.output else to.top)
    first, second, values = found.rows[order], found.cols[order], found.values[order]
    pairs = {
        "row": table.row_numbers(first),
        "other_row": table.row_numbers(second),
        "cross_leverage": values,
    }
    if to.output is not None:
        tell(*write_columns(table, pairs, to.output))
    count = min(to.top, len(found))
    if to.as_json:
        top = [{name: column[k].item() for name, column in pairs.items()} for k in range(count)]
        facts = {"score": "pairs", "threshold": found.threshold, "n_pairs": len(found)}
        say_json({**facts, **scored(request), "top": top})
    elif to.output != "-":
        say(f"Pairs that mask each other, among {heading(request)}", "", bold=True)
        if count:
            labels = [label for value in values[:count] for label in (f"{value:#.4g}", "")]
            both = np.column_stack([first, second])[:count].ravel()
            say_rows(table, both, [Column("cross-leverage", labels)])
            say("")
        say(
            f"Found {counted(len(found), 'pair')} with a cross-leverage of {found.threshold:.4g} "
            "or more in size. It is one row's weight in the other's prediction, at most 0.5. "
            "Deleting only one row of a strong pair changes little."
        )
