"""``rowsift audit``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input, _options
from rowsift.cli._options import option, refuse_unused, taken
from rowsift.cli._terminal import say, say_json, say_long_table, stage, tell
from rowsift.tables import Column
from rowsift.words import counted, figure, joined

if TYPE_CHECKING:
    from rowsift import Audit, Table

_MOST_GROUPS = 20  # Named in a sentence.


@click.command(cls=_options.Command, short_help="Find few rows that overturn a conclusion.")
@_options.column_options
@_options.formula_options
@option(
    "Audit",
    "--coefficient",
    "coefficients",
    metavar="NAME",
    multiple=True,
    help="As rowsift fit names it. May be repeated. By default each one gets a line.",
)
@option(
    "Audit",
    "--change",
    type=click.Choice(["sign", "significance"]),
    default="sign",
    metavar="sign|significance",
    help="What to overturn.",
)
@option("Audit", "--by", metavar="NAME", help="A column of groups, such as firms, to drop whole.")
@option(
    "Audit",
    "--max-share",
    type=float,
    help="The largest share to drop.  [default: 0.1, but up to 50 rows of a small table]",
)
@option(
    "Model",
    "--loss",
    "loss_name",
    metavar="LOSS",
    help="Any convex loss of rowsift fit. By default logistic for a target with two values, and "
    "otherwise l2, which comes with a proof.",
)
@_options.alpha_option()
@_options.intercept_option
@_options.separation_option
@_options.error_options
@_options.output_options("the rows found, or the line of each coefficient,")
@option(
    "Output", "--top", type=click.IntRange(1), default=30, metavar="N", help="The rows to list."
)
@_options.reading_options
def audit(
    *, coefficients: tuple[str, ...], loss_name: str | None, by: str | None, **values: Any
) -> None:
    """Find few rows of FILE without which a coefficient changes its sign or its significance.

    An exact refit confirms the set. For l2 and a change of sign, a bound proves how many rows
    cannot do it.

    \b
    Examples:
      rowsift audit trial.csv --formula "profit ~ treatment" --coefficient treatment
      rowsift audit panel.csv --target y --change significance --cluster firm --by firm
    """  # noqa: D301
    terms, errors = taken("formula offset", values), taken(_options.ERROR_NAMES, values)
    search = taken("change max_share alpha on_separation", values)
    search |= {"fit_intercept": values.pop("intercept"), "rng": values.pop("seed")}
    output, as_json, escape, top = taken("output as_json escape_formulas top", values).values()
    _input.check_one_result(output, as_json)
    _refuse_unused(search["change"], errors["vcov"], output, len(coefficients))
    with _input.opened(output, **values) as table:
        target = _input.require_target(table, "An audit", terms["formula"])
        loss = None if loss_name is None else _input.parsed_loss(loss_name)
        errors = _input.with_clusters(table, errors)
        if by is not None:
            from rowsift.files import set_aside

            groups = set_aside(table, "by", [by])
            if len(groups) != 1:
                raise click.UsageError("--by takes one column.")
            search["by"] = groups[0]
        _input.read(table, "rowsift:audit", **terms)
        loss = loss or _input.default_loss(table, **terms, for_numbers="l2")
        with stage("Auditing") as progress:
            arguments: dict[str, Any] = terms | errors | search | {"progress": progress}
            audits = rs.audit(table, loss=loss, coefficient=coefficients or None, **arguments)
        if not audits:
            raise click.UsageError("The model has no feature to audit.")
        is_one = len(coefficients) == 1
        if is_one and audits[0].estimate != audits[0].estimate:
            raise rs.InputError(audits[0].finding())
        if output is not None:
            tell(*_written(table, audits, is_one, output, escape))
        if as_json:
            facts = {"loss": str(loss), **_input.row_counts(table)}
            records = [_record(table, one, top if is_one else 0) | facts for one in audits]
            say_json(records[0] if is_one else records)
        elif output != "-" and is_one:
            _show_one(table, audits[0], search.get("by"), top)
        elif output != "-":
            _show_all(audits, f"the {loss} fit of {target}")


def _refuse_unused(change: str, vcov: str, output: str | None, n_coefficients: int) -> None:
    if change == "sign":
        refuse_unused(_options.ERROR_NAMES, "is only for --change significance")
    if vcov not in ("auto", "bootstrap"):
        refuse_unused("n_boot", "is only for --vcov bootstrap")
    if output is None:
        refuse_unused("escape_formulas", "needs -o")
    if n_coefficients != 1:
        refuse_unused("top", "needs a single --coefficient")


def _figures(found: Audit) -> dict[str, Any]:
    names = "coefficient change estimate estimate_without size at_least n_units limit"
    if found.change == "significance":
        names += " vcov level std_error p_value std_error_without p_value_without"
    return {name: getattr(found, name) for name in names.split()} | {"finding": found.finding()}


def _record(table: Table, found: Audit, n_listed: int) -> dict[str, Any]:
    from rowsift.findings import cell_records

    def numbers(positions: Any) -> list[int] | None:
        return None if positions is None else table.row_numbers(positions).tolist()

    record = _figures(found) | {"rows": numbers(found.rows), "groups": found.groups}
    record["unidentifying"] = numbers(found.unidentifying)
    if n_listed and found.rows is not None:
        record["cells"] = cell_records(table, found.rows[:n_listed])
    return record


def _written(
    table: Table, audits: list[Audit], is_one: bool, output: str, escape_formulas: bool
) -> list[str]:
    import numpy as np

    from rowsift.files import write_chosen, write_columns

    if is_one:
        rows = np.empty(0, np.int64) if audits[0].rows is None else audits[0].rows
        order = {"audit_order": np.arange(1, len(rows) + 1)}
        return write_chosen(table, rows, order, output, escape_formulas=escape_formulas)
    lines = [_figures(one) for one in audits]
    columns = {name: [line[name] for line in lines] for name in lines[0]}
    return write_columns(table, columns, output, escape_formulas=escape_formulas)


def _show_one(table: Table, found: Audit, by: str | None, top: int) -> None:
    from rowsift.cli._rows import say_rows

    say(found.finding(), bold=True)
    say(found._estimates())
    if found.groups is not None:
        say(f"{by}: {joined([str(label) for label in found.groups], _MOST_GROUPS)}.")
    if found.rows is not None:
        say("")
        inputs = [found.coefficient, found.coefficient.partition("[")[0]]
        say_rows(table, found.rows[:top], [], first=[*filter(None, [by]), *inputs])
        if len(found.rows) > top:
            more = counted(len(found.rows) - top, "more row")
            say(f"({more} not shown; --top lists more, and -o writes them all)")


def _show_all(audits: list[Audit], model: str) -> None:
    first = audits[0]
    say(f"How few of {counted(first.n_units, first._unit)} change each {first.change}", bold=True)
    say(f"in {model}", "")

    def column(title: str, name: str, spell: Any = figure) -> list[Column]:
        values = [getattr(one, name) for one in audits]
        cells = [None if value is None or value != value else spell(value) for value in values]
        return [Column(title, cells)] if any(cells) else []

    say_long_table(
        [
            Column("coefficient", [one.coefficient for one in audits], is_text=True),
            *column("estimate", "estimate"),
            *column("p-value", "p_value", "{:.3g}".format),
            Column(f"{first._unit}s to drop", [_size(one) for one in audits]),
            *column("proven least", "at_least", "{:,}".format),
            *column("estimate without", "estimate_without"),
            *column("p-value without", "p_value_without", "{:.3g}".format),
        ]
    )
    say("", *(f"{one.coefficient}: {one.obstacle}" for one in audits if one.obstacle))
    if any(one.size is None and not one.obstacle for one in audits):
        say(f"The search stops at {counted(first.limit, first._unit)}; --max-share moves that.")
    if any(one.size for one in audits):
        say("An exact refit confirmed each set. Add --coefficient NAME to list its rows.")


def _size(found: Audit) -> str | None:
    if found.size is not None:
        return f"{found.size:,}"
    if found.obstacle:
        return None
    return "none found" if found.unidentifying is None else "only to unidentify it"
