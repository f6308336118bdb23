"""The options that commands share, and how ``--help`` groups them."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class _Option(click.Option):
    def __init__(self, *declarations: Any, section: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.section = section


class Command(click.Command):
    """A command whose help lists the options in sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Other"), []).append(record)
        for name, records in sections.items():
            with formatter.section(name):
                formatter.write_dl(records)


class _Bytes(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", str(value).upper())
        if not found:
            self.fail(f"{value!r} is not a size like 500M or 2G.", param, ctx)
        return int(float(found[1]) * 1024 ** ["", "K", "M", "G", "T"].index(found[2]))


def option(section: str, *flags: str, **settings: Any) -> Callable[[F], F]:
    """Declare an option in a section of the help."""
    return click.option(*flags, cls=_Option, section=section, show_default=True, **settings)


def _together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def was_given(name: str) -> bool:
    """Tell whether the user typed the option with this parameter name."""
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def taken(names: str, values: dict[str, Any]) -> dict[str, Any]:
    """Move the parameters with these names out of a command's values."""
    return {name: values.pop(name) for name in names.split()}


def refuse_unused(names: str, reason: str) -> None:
    """Refuse the options with these parameter names, rather than ignore them."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names.split() and was_given(parameter.name):
            flags = "/".join([parameter.opts[-1], *parameter.secondary_opts])
            raise click.UsageError(f"{flags} {reason}.")


LOSSES = (
    "l1 (median), l2, quantile:0.9, huber, lp:1.5, mm, biweight:4.685, tukey:4.7, logistic, hinge, "
    "poisson, gamma, tweedie:1.5 or binomial"
)
DEFAULT_LOSS = "By default logistic for a target with two values, and otherwise l1."

column_options = _together(
    click.argument("file"),
    option("Columns", "--target", metavar="NAME", help="The column to predict."),
    option(
        "Columns",
        "--features",
        metavar="A,B",
        multiple=True,
        help="The columns to use. By default all others but dates and identifiers.",
    ),
    option("Columns", "--exclude", metavar="A,B", multiple=True, help="Columns to leave out."),
    option(
        "Columns",
        "--categorical",
        metavar="A,B",
        multiple=True,
        help="Columns whose numbers or dates are categories. Text always is.",
    ),
    option("Columns", "--weights", metavar="NAME", help="A column of row weights."),
    option(
        "Columns",
        "--drop-missing",
        is_flag=True,
        expose_value=False,
        help="Drop and count the rows that lack a value. With a file that is always so.",
    ),
)

formula_options = _together(
    option(
        "Columns",
        "--formula",
        metavar="TEXT",
        help="The target and the features in R's grammar, as in 'log(price) ~ carat * cut | shop'.",
    ),
    option("Columns", "--offset", metavar="NAME", help="A column to add to the linear predictor."),
)

_ERRORS = "Standard errors"
#: The parameters of `error_options`.
ERROR_NAMES = "vcov cluster weight_kind n_boot level"

error_options = _together(
    option(
        _ERRORS,
        "--vcov",
        default="auto",
        metavar="NAME",
        help="iid, HC0 to HC3, robust (the best sandwich for the loss) or bootstrap.",
    ),
    option(
        _ERRORS,
        "--cluster",
        metavar="A,B",
        multiple=True,
        help="One or two columns within which rows may be dependent.",
    ),
    option(
        _ERRORS,
        "--weight-kind",
        default="auto",
        metavar="NAME",
        help="What --weights are: frequency, precision, or sampling for a survey or a coreset.",
    ),
    option(_ERRORS, "--n-boot", default=200, metavar="N", help="The number of bootstrap draws."),
    option(
        _ERRORS,
        "--level",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        default=0.95,
        metavar="FLOAT",
        help="The coverage of the confidence intervals.",
    ),
)

intercept_option = option(
    "Model", "--intercept/--no-intercept", default=True, help="Whether the model has a constant."
)

separation_option = option(
    "Model",
    "--on-separation",
    type=click.Choice(["raise", "drop"]),
    default="raise",
    metavar="raise|drop",
    help="Whether to refuse rows that a model could fit perfectly, or to fit the others.",
)

top_option = option(
    "Output", "--top", type=click.IntRange(1), default=10, metavar="N", help="The rows to list."
)


def alpha_option(text: str = "The ridge penalty, which spares the intercept.") -> Callable[[F], F]:
    """Declare ``--alpha``."""
    return option("Model", "--alpha", type=float, default=0.0, help=text)


def output_option(text: str, **settings: Any) -> Callable[[F], F]:
    """Declare ``-o``."""

    def named(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
        # As a path, it would replace the file that the shell is appending to.
        return "-" if path in ("/dev/stdout", "/dev/fd/1") else path

    text += "; - is standard output."
    return option("Output", "-o", "--output", metavar="PATH", help=text, callback=named, **settings)


def output_options(what: str) -> Callable[[F], F]:
    """Declare the options of a command that can write a table."""
    return _together(
        output_option(f"Write {what} as .csv, .tsv, .parquet or .xlsx"),
        option("Output", "--json", "as_json", is_flag=True, help="Print the result as JSON."),
        option(
            "Output",
            "--escape-formulas",
            is_flag=True,
            help="In CSV, put ' before cells that a spreadsheet would run.",
        ),
    )


_FORMAT = "File format (guessed unless given)"

reading_options = _together(
    option(_FORMAT, "--separator", metavar="CHAR", help="One character, tab or space."),
    option(_FORMAT, "--decimal", metavar="CHAR", help="The decimal mark, . or ,"),
    option(_FORMAT, "--encoding", metavar="NAME", help="Such as utf-8 or cp1252."),
    option(_FORMAT, "--header/--no-header", default=None, help="Whether the first row has names."),
    option(_FORMAT, "--skip-rows", type=int, metavar="N", help="The lines above the table."),
    option(_FORMAT, "--sheet", metavar="NAME", help="A worksheet's name, or its number from 1."),
    option(_FORMAT, "--member", metavar="NAME", help="The file to read in a zip archive."),
    option(
        _FORMAT,
        "--missing",
        metavar="TEXT",
        multiple=True,
        help="Another spelling of a missing value, such as -999. May be repeated.",
    ),
    option(
        _FORMAT,
        "--not-missing",
        metavar="TEXT",
        multiple=True,
        help="A usual spelling of a missing value, such as NA, to keep as a level.",
    ),
    option(
        _FORMAT,
        "--fill-short-rows",
        is_flag=True,
        help="Accept rows that leave out their last cells.",
    ),
    option("Other", "--scheduler", metavar="ADDRESS", help="Run the passes on a Dask cluster."),
    option("Other", "--memory", type=_Bytes(), help="The parsed data to hold.  [default: 768M]"),
    option(
        "Other",
        "--seed",
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="Seeds whatever is random.",
    ),
)
