"""Everything that a report says about a table, as numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rowsift._typing import Integers
from rowsift.files import Table, slices
from rowsift.findings._features import Level, count_levels
from rowsift.findings._fragility import Fragility
from rowsift.findings._groups import rows_apart
from rowsift.findings._model import Model
from rowsift.findings._reasons import Geometry, Reason
from rowsift.findings._rows import largest
from rowsift.findings._trials import Trials, run_trials
from rowsift.findings._vectors import Vector, ascending
from rowsift.losses import Loss
from rowsift.rows import Data, ProgressLike

_RARE_SHARE = 0.01
_CANDIDATES = 500
_MOST_ALIKE = 2


@dataclass(frozen=True)
class TopRows:
    """Rows of high leverage, with what makes each unusual, and how many others were passed over."""

    indices: Integers
    reasons: list[list[Reason]]
    n_passed_over: int


@dataclass(frozen=True)
class Findings:
    """The content of a report. With a target, there is a ``model`` and its ``fragility``."""

    table: Table
    features: list[str]
    n_columns: int
    leverage: Vector
    top: TopRows
    apart: Integers
    levels: list[Level]
    trials: Trials
    model: Model | None
    fragility: Fragility | None

    @classmethod
    def of(
        cls,
        data: Data,
        loss: Loss,
        alpha: float,
        errors: Mapping[str, Any],
        n_top: int,
        rng: np.random.Generator,
        progress: ProgressLike,
    ) -> Findings:
        """Study the table in ``data``; ``errors`` are arguments for the summary of its fit."""
        table = data.X
        with data.open(intercept=True, progress=progress) as rows:
            has_model = rows.schema.has_response
            model = Model.of(data, rows, loss, alpha, errors, progress) if has_model else None
            geometry = Geometry(rows)
            top, levels = varied_top_rows(table, geometry, n_top), count_levels(rows)
            apart = rows_apart(rows, rng)
        trials = run_trials(data, model.fit if model else None, rng=rng, progress=progress)
        fragility = Fragility.of(data, model, progress) if model else None
        features = [feature.name for feature in geometry.features]
        return cls(
            table,
            features,
            rows.n_columns,
            geometry.leverage,
            top,
            apart,
            levels,
            trials,
            model,
            fragility,
        )

    @cached_property
    def shares(self) -> Vector:
        """The `cumulative_shares` of the leverage."""
        return cumulative_shares(self.leverage)

    @property
    def rare_levels(self) -> list[Level]:
        """The levels with under 1% of the rows, or with just one."""
        limit = max(_RARE_SHARE * self.table.n_rows, 2)
        return [level for level in self.levels if level.count < limit]


def varied_top_rows(table: Table, geometry: Geometry, count: int) -> TopRows:
    """Return the rows of highest leverage, without letting one rare category fill the list."""
    candidates = largest(geometry.leverage, max(_CANDIDATES, count))
    cells, seen = table.cells(candidates), Counter[tuple[str, str]]()
    positions, reasons = [], []
    for position, found in enumerate(geometry.reasons(candidates)):
        if len(found) == 1 and found[0].quality == "rare":
            level = found[0].column, str(cells[position, found[0].inputs[0]])
            seen[level] += 1
            if seen[level] > _MOST_ALIKE:
                continue
        positions.append(position)
        reasons.append(found)
        if len(positions) == count:
            break
    return TopRows(candidates[positions], reasons, positions[-1] + 1 - len(positions))


def cumulative_shares(scores: Vector) -> Vector:
    """Return the share of the total that the k largest scores hold, for k from 1."""
    totals, before = ascending(-scores)[0], 0.0
    for rows, part in slices(totals):
        totals[rows] = sums = before + np.cumsum(part)
        before = sums[-1]
    return totals / before
