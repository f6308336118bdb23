"""The library's messages name arguments, where the user of a command knows only flags."""

import re

_FLAGS = "alpha|eps|level|loss|max_passes|method|mu|rank|rtol|scheduler|size|threshold|tol"
# Quoted text is the user's own. The look-behind passes over apostrophes, as in "the table's".
_QUOTED = re.compile(r"""((?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"))""")

_ANYWHERE = {
    r"\w+= \((--[^)]+)\)": r"\1",
    r"\by \(or --target\)": "--target",
    r"alpha > 0 \(--alpha\)": "--alpha above 0",
    r"pass an object from rowsift\.losses or a string like": "write it like",
    r", or a Dask Client": "",
    r"\bcalibrate=True": "--calibrate",
    r"\bPass keep_rank=True, or use": "Use",
    r"(?<![-\w])method[= ]$": "--method ",
    r"\bpass y\b": "pass --target",
    rf"\b({_FLAGS})=(?=\d)": r"--\1 ",
    r"\bRaise max_passes or tol\b": "Raise --max-passes or --tol",
    rf"\b([Rr]aise|[Ll]ower) (?:the )?({_FLAGS})\b": r"\1 --\2",
    r",? or (raise )?max_pairs\b": "",
    r"\b(but|of|than) [AX]\b": r"\1 the table",
    r"\b(of|divide) y\b": r"\1 the target",
}
_AT_THE_START = {
    r"^max_passes is\b": "--max-passes is",
    rf"^({_FLAGS}) (?=is\b|only\b|must\b|$)": r"--\1 ",
    r"^calibrate ": "--calibrate ",
    r"^p is\b": "-p is",
    r"^y (has|holds)\b": r"The target \1",
    r"^[AX] (has|is)\b": r"The table \1",
}


def with_flags(message: str) -> str:
    """Reword a message for the command line.

    Examples
    --------
    >>> with_flags("size is 3, below the design's rank. Set header= (--header) for 'Raise size'.")
    "--size is 3, below the design's rank. Set --header for 'Raise size'."
    """
    pieces = _QUOTED.split(message)
    for position in range(0, len(pieces), 2):
        rules = _ANYWHERE if position else _AT_THE_START | _ANYWHERE
        for pattern, replacement in rules.items():
            pieces[position] = re.sub(pattern, replacement, pieces[position])
    return "".join(pieces)
