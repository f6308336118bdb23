"""From the text of a formula to tokens, and from those of one variable to a factor."""

from __future__ import annotations

import ast
import re
import warnings
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from rowsift.design._calls import Reader, Unreadable
from rowsift.design._design import Factor
from rowsift.design._expression import Column, columns_in
from rowsift.design._levels import FindLevels
from rowsift.words import shortened

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<quoted>`[^`]+`)
      | (?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>\.?[^\W\d][\w.\u0300-\u036f\u0900-\u0dff]*)
      | (?P<sign>%in%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)
    )""",
    re.VERBOSE,
)
#: Within a function's brackets, what R and pandas write for Python's words.
_IN_PYTHON = {"^": "**", "%%": "%", "%in%": "in", "TRUE": "True", "FALSE": "False"}
_IN_PYTHON |= {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
_WORDS = {"and", "or", "not", "in", "True", "False", "TRUE", "FALSE", "None"}
_MOST_NESTED = 50  # Keeps every walk of an expression well within Python's stack.


@dataclass(frozen=True)
class Token:
    kind: str
    text: str

    @property
    def name(self) -> str | None:
        """The column or function that the token names, if any."""
        if self.kind == "quoted":
            return self.text[1:-1]
        return self.text if self.kind == "name" and self.text not in _WORDS else None


def tokens_of(text: str) -> list[Token]:
    """Cut a text into names, numbers, quoted texts and signs."""
    return [Token(m.lastgroup or "", m[m.lastindex or 0]) for m in _TOKEN.finditer(text)]


def depths_of(tokens: list[Token]) -> list[int]:
    """Return how many brackets are open after each token."""
    depths = list(accumulate((t.text in ("(", "[")) - (t.text in (")", "]")) for t in tokens))
    if depths and (min(depths) < 0 or depths[-1]):
        raise Unreadable("its brackets do not match")
    if max(depths, default=0) > _MOST_NESTED:
        raise Unreadable(f"its brackets are nested more than {_MOST_NESTED} deep")
    return depths


def split(tokens: list[Token], sign: str) -> list[list[Token]]:
    """Split at a sign, wherever it stands outside brackets."""
    sides: list[list[Token]] = [[]]
    for token, depth in zip(tokens, depths_of(tokens), strict=True):
        if token.text == sign and not depth:
            sides.append([])
        else:
            sides[-1].append(token)
    return sides


def variable_of(tokens: list[Token]) -> tuple[Factor, bool]:
    """Read a column or a call, and tell whether it is an offset."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        name = tokens[0].name or tokens[0].text
        return Factor(name, Column(name)), False
    # Any name is replaced, since a column may be called class, or Sepal.Length.
    names = {f"_{k}_": token.name for k, token in enumerate(tokens) if token.name is not None}
    words = (f"_{k}_" if t.name else _IN_PYTHON.get(t.text, t.text) for k, t in enumerate(tokens))
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree: Any = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        written = shortened(" ".join(token.text for token in tokens), 80)
        raise Unreadable(
            f"{written} is no valid expression. A name with spaces goes in `backticks`"
        ) from None
    if _height(tree) > _MOST_NESTED:
        raise Unreadable(f"an expression is nested more than {_MOST_NESTED} deep")
    reader = Reader(names)
    is_offset = reader.function_of(tree) == "offset"
    expression, coding = (reader.only_argument(tree), None) if is_offset else reader.coded(tree)
    if not columns_in(expression):
        raise Unreadable("each variable must use a column. Write names in `backticks`, not quotes")
    shown = tree.args[0] if isinstance(coding, FindLevels) else tree
    return Factor(_written(shown, names), expression, coding), is_offset


def _height(tree: ast.AST) -> int:
    height, level = 0, [tree]
    while level:
        height, level = (
            height + 1,
            [child for node in level for child in ast.iter_child_nodes(node)],
        )
    return height


def _written(tree: ast.expr, names: dict[str, str]) -> str:
    """Write an expression with regular spacing and the user's own names."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword):
            node.arg = names[node.arg or ""]
    return ast.unparse(tree)
