"""``rowsift predict``."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input, _options
from rowsift.cli._options import option, refuse_unused
from rowsift.cli._terminal import say_json, stage, tell
from rowsift.messages import message_of
from rowsift.words import counted, plain_label

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from rowsift import Fit, Table
    from rowsift._typing import Floats
    from rowsift.rows import Block

#: Failing on more of the rows than this suggests a file that is unlike the model's.
_ALARMING_SHARE = 1 / 3


@click.command(cls=_options.Command, short_help="Apply a saved model to every row of a file.")
@click.argument("model_path", metavar="MODEL")
@click.argument("file")
@option("Columns", "--target", metavar="NAME", help="The true values, if named otherwise here.")
@option("Columns", "--offset", metavar="NAME", help="The offset, if named otherwise here.")
@option(
    "Columns",
    "--features",
    metavar="A,B",
    multiple=True,
    help="For a model of a matrix without names: its columns, in order.",
)
@_options.output_options("the rows with their predictions")
@_options.reading_options
def predict(
    *,
    model_path: str,
    offset: str | None,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
    seed: int,
    **reading: Any,
) -> None:
    """Write every row of FILE with the prediction of MODEL, which rowsift fit --save wrote.

    The column prediction is the mean or the probability if the model has a link. A classifier adds
    label, and residual is the target less the prediction if FILE has the target. A row that cannot
    be predicted gets empty cells. Without -o, the rows go to standard output.

    Example: rowsift predict model.json next_week.csv -o scored.csv
    """
    _input.check_one_result(output or "-", as_json)
    refuse_unused("seed", "has no effect, since nothing in a prediction is random")
    model = rs.load(model_path)
    _check_flags(model, model_path, output)
    from rowsift.files import write_all

    reading |= _spellings(model, reading)
    with _input.opened(output, **reading) as table:
        with stage("Predicting") as progress:
            values = _values(model, table, offset, progress)
        n_failed, first_failed = _failures(values)
        tell(table.guessed, *table.notices, *_meaning(model))
        with stage("Writing"):
            columns = _columns(model, values)
            notices = write_all(table, columns, output, escape_formulas=escape_formulas)
        tell(*notices)
        if n_failed:
            tell(
                f"Left {n_failed:,} of {counted(table.n_rows, 'row')} without a prediction, first "
                f"row {first_failed + 1:,}: {'; '.join(_causes(model, table, n_failed))}.",
                label="Warning" if n_failed > _ALARMING_SHARE * table.n_rows else "",
            )
        if output not in (None, "-"):
            tell(f"Wrote {counted(table.n_rows, 'row')} to {output}.")
        if as_json:
            say_json({"rows_used": table.n_rows - n_failed, "rows_dropped": n_failed})


def _check_flags(model: Fit, model_path: str, output: str | None) -> None:
    schema = model._schema
    if schema.design is not None:
        refuse_unused("features", "is only for a model without names; this one finds its columns")
    if schema.formula and schema.response:
        refuse_unused("target", f"cannot replace {schema.response_name} in the model's formula")
    if not (schema.offset or schema.needs_offset):
        refuse_unused("offset", "is only for a model that was fitted with it")
    with suppress(OSError):
        if output and Path(output).samefile(model_path):
            raise rs.InputError(f"The output {output} is the model. Choose another name for it.")


def _spellings(model: Fit, reading: dict[str, Any]) -> dict[str, list[str]]:
    """Read -999 as missing, and NA as a level, if the model did and no flag says otherwise."""
    from rowsift.files import MISSING_TEXT, listing

    schema = model._schema
    factors = schema.design.factors if schema.design else ()
    found = {level for one in factors for level in one.levels or ()} | set(schema.labels or ())
    missing, not_missing = reading["missing"], reading["not_missing"]
    if inherited := [text for text in model._missing if text not in (*missing, *not_missing)]:
        tell(f"Reading {listing(inherited)} as missing, as the model's fit did.")
    return {
        "missing": [*missing, *inherited],
        "not_missing": [*not_missing, *MISSING_TEXT.intersection(found) - {"", *missing}],
    }


def _values(model: Fit, table: Table, offset: str | None, progress: Any) -> Any:
    """Return each row's prediction, linear predictor and any residual; on disk if they are many."""
    from rowsift.files import with_scores_on_disk
    from rowsift.rows import open_rows

    def computed(with_response: bool) -> Any:
        with open_rows(
            with_scores_on_disk(table),
            offset=offset,
            like=model._schema,
            with_response=with_response,
            lenient=True,
            progress=progress,
        ) as rows:
            if with_response and rows.schema.labels and not model._schema.labels:
                raise rs.InputError(f"{rows.schema.response_name!r} holds text, and not numbers.")
            return rows.per_row(_predictor(model, with_response))

    needed = set(map(str, model._schema.response_columns))
    if table.target is None and not (needed and needed <= set(table.columns)):
        return computed(False)
    try:
        return computed(True)
    except rs.InputError as error:
        # New rows often have a placeholder for the target. Any other fault is raised again.
        values = computed(False)
        tell("No residuals: " + message_of(error))
        return values


def _predictor(model: Fit, with_residual: bool) -> Callable[[Block], Floats]:
    import numpy as np

    from rowsift.rows import warn

    predictor = model._predictor
    linear = predictor.linear()
    mean = predictor.transform("linear" if model.loss.link is None else "mean")
    # What a block has for each class, and the value that the prediction aims at for it.
    codes = (0, 1) if model._schema.labels else model.classes or ()
    goals: Any = (-1, 1) if model.loss.link is None else (0, 1)
    is_classifier = model.classes is not None
    estimability, doubt = predictor.estimability, predictor.doubt

    def predict_block(block: Block) -> Floats:
        with np.errstate(all="ignore"):
            predictors = linear(block)
            predicted = mean(predictors)
        is_known = np.isfinite(predicted) & ~np.isnan(predictors)
        if estimability:
            is_open = estimability.lacking(block)
            is_known &= ~(is_open & np.isfinite(predictors))
            if (is_open & is_known).any():  # A limit after separation is often right.
                warn(doubt)
        found = [predicted, predictors]
        if with_residual:
            y = block.y
            y = np.select([y == code for code in codes], goals, np.nan) if is_classifier else y
            found.append(y - predicted)
        return np.where(is_known[:, None], np.column_stack(found), np.nan)

    return predict_block


@dataclass(frozen=True)
class _Column:
    """One column of the values, loaded a slice at a time, with an empty cell for NaN."""

    values: Any
    spelled: Callable[[Floats], Any] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Any:
        import numpy as np
        import polars as pl

        numbers = np.asarray(self.values[rows])
        cells = pl.Series(self.spelled(numbers) if self.spelled else numbers)
        return cells.scatter(np.flatnonzero(np.isnan(numbers)), None)


def _columns(model: Fit, values: Any) -> dict[str, _Column]:
    import numpy as np

    columns = {"prediction": _Column(values[:, 0])}
    if model.classes is not None:
        labels = np.array(list(map(plain_label, model.classes)))
        columns["label"] = _Column(values[:, 1], lambda linear: labels[(linear > 0).astype(int)])
    if values.shape[1] > 2:
        columns["residual"] = _Column(values[:, 2])
    return columns


def _meaning(model: Fit) -> Iterator[str]:
    """Say what the prediction is, where the column's name could mislead."""
    response = model._schema.response
    if model.classes is not None:
        what = "the margin in favour" if model.loss.link is None else "the probability"
        yield f"The prediction is {what} of {plain_label(model.classes[1])!r}."
    elif response is not None and response.column is None:
        yield f"The prediction is of {response.name}, and is not transformed back."


def _failures(values: Any) -> tuple[int, int]:
    """Count the rows without a prediction, and find the first."""
    import numpy as np

    from rowsift.files import slices

    count, first = 0, len(values)
    for rows, predicted in slices(values[:, 0]):
        failed = rows.start + np.flatnonzero(np.isnan(predicted))
        count, first = count + len(failed), failed.min(initial=first)
    return count, int(first)


def _causes(model: Fit, table: Table, n_failed: int) -> list[str]:
    """Say which cells are at fault. A row may have several."""
    from rowsift.files import level_counts, listing, missing_counts

    design, response = model._schema.design, model._schema.response_columns
    counts = missing_counts(table)
    gaps = {name: counts[name] for name in counts if name not in (*response, table.target)}
    causes = [f"{count:,} with no usable {name!r}" for name, count in gaps.items()]
    n_explained = sum(gaps.values())
    for factor in design.factors if design else ():
        if factor.levels and factor.column is not None:
            levels = level_counts(table, factor.column)
            places = factor.coding.matched(list(levels))
            if new := [level for level, place in zip(levels, places, strict=True) if place < 0]:
                n_explained += (count := sum(levels[level] for level in new))
                causes.append(f"{count:,} with a new level of {factor.name!r} ({listing(new, 3)})")
    if n_explained < n_failed:
        cause = "values for which a term of the model is undefined or overflows"
        if model._estimability:
            names = listing(list(model._predictor.unestimated), 3)
            cause = f"values that need {names}, for which the fit has no estimate, or {cause}"
        causes.append(cause)
    return causes
