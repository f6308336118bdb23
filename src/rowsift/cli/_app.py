"""The group of commands, and how each outcome becomes a message and an exit status."""

import warnings
from collections.abc import Sequence

import click

import rowsift as rs
from rowsift.cli._audit import audit
from rowsift.cli._demo import demo
from rowsift.cli._fit import fit
from rowsift.cli._predict import predict
from rowsift.cli._report import report
from rowsift.cli._sample import sample
from rowsift.cli._score import score
from rowsift.cli._terminal import tell
from rowsift.errors import ConvergenceWarning, DataWarning, InputError
from rowsift.messages import message_of

BAD_INPUT = 2
NOT_CONVERGED = 3
# As a shell reports the signals.
INTERRUPTED = 130
PIPE_CLOSED = 141


@click.group(
    commands=[score, sample, fit, predict, audit, report, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="See rowsift COMMAND --help for the options of each.",
)
@click.version_option(rs.__version__, message="rowsift %(version)s")
def commands() -> None:
    """Find the rows that matter in a tall table, keep only those, and still get the exact fit."""


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    failure: str | None = None
    status = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", DataWarning)
        try:
            with commands.make_context("rowsift", list(arguments) or ["--help"]) as context:
                commands.invoke(context)
        except click.exceptions.Exit as request:
            status = request.exit_code
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else "rowsift"
            message = " ".join(error.format_message().split())
            click.echo(f"Error: {message} See {command} --help.", err=True)
            return BAD_INPUT
        except BrokenPipeError:
            return PIPE_CLOSED
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            return INTERRUPTED
        except InputError as error:
            failure = message_of(error)
        except OSError as error:
            failure = f"Cannot go on: {error.strerror or error}."
        except MemoryError:
            failure = "Out of memory. Choose fewer columns with --features, or lower --memory."
    for message in dict.fromkeys(message_of(warning.message) for warning in caught):
        tell(message, label="Warning")
    if failure is not None:
        tell(failure, label="Error")
        return BAD_INPUT
    if any(issubclass(warning.category, ConvergenceWarning) for warning in caught):
        return NOT_CONVERGED
    return status
