"""Spelling the arguments that a message names as the flags of the same names."""

from rowsift.messages import Argument, Message

# The arguments whose flag has another name, and those that a command takes from its file.
_FLAGS = {"sample_weight": "--weights", "fit_intercept": "--intercept", "rng": "--seed", "p": "-p"}
_NOUNS = {"X": "the table", "A": "the table", "y": "the target"}


def flag(argument: Argument) -> str:
    """Return what the user of a command types for an argument.

    Examples
    --------
    >>> [flag(Argument(*a)) for a in [["max_passes"], ["header", "False"], ["method", "'sketch'"]]]
    ['--max-passes', '--no-header', '--method sketch']
    """
    name, setting = argument.name, argument.setting
    if name in _NOUNS and setting is None:
        return _NOUNS[name]
    spelled = "--target" if name == "y" else _FLAGS.get(name, "--" + name.replace("_", "-"))
    if setting == "False":
        return f"--no-{spelled[2:]}"
    if setting in (None, "", "True"):
        return spelled
    return spelled + " " + str(setting).strip("[]").strip("'\"")


def with_flags(text: str) -> str:
    """Return a message, or any other text, as a command should print it."""
    if not isinstance(text, Message):
        return text
    rendered = text.rendered(flag)
    opens_with_argument = isinstance(next(filter(None, text.pieces), ""), Argument)
    return rendered[0].upper() + rendered[1:] if opens_with_argument else rendered
