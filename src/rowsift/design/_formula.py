"""Reading a formula: ``response ~ terms | effects``."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any

from rowsift.design import _grammar
from rowsift.design._calls import Reader, Unreadable, as_levels
from rowsift.design._design import Factor
from rowsift.design._expression import Call, Column, Expression, columns_in, unlearned
from rowsift.design._levels import FindLevels
from rowsift.errors import InputError
from rowsift.messages import Message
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
_TERM_SIGNS = {"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")", "."}
_MOST_NESTED = 50  # Keeps every walk of an expression well within Python's stack.


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str

    @property
    def name(self) -> str | None:
        """The column or function that the token names, if any."""
        if self.kind == "quoted":
            return self.text[1:-1]
        return self.text if self.kind == "name" and self.text not in _WORDS else None


@dataclass(frozen=True)
class Layout:
    """The terms of a model, before anything is known of the data.

    Attributes
    ----------
    factors : list of Factor
    products : list of tuple
        Each term, as positions in ``factors``.
    effects, offsets : list of int
        The positions of the factors that stand after ``|``, and in ``offset()``.
    intercept : bool
        False if the formula removes it.
    """

    factors: list[Factor]
    products: list[_grammar.Product]
    effects: list[int]
    offsets: list[int]
    intercept: bool = True

    @classmethod
    def of_columns(cls, names: Sequence[Any]) -> Layout:
        """Return the layout that has a term for each column."""
        factors = [Factor(str(name), Column(name)) for name in names]
        return cls(factors, [(k,) for k in range(len(names))], [], [])


class Pinned(str):
    """A formula's text, with the means and knots that it was given on some table."""

    factors: dict[str, Factor]

    def __new__(cls, text: str, factors: Iterable[Factor] = ()) -> Pinned:
        pinned = super().__new__(cls, text)
        pinned.factors = {factor.name: factor for factor in factors}
        return pinned

    def applied(self, factor: Factor) -> Factor:
        """Return a factor with what was learned for it. Levels are left to be found again."""
        known = self.factors.get(factor.name)
        is_basis = not isinstance(factor.coding, FindLevels | None)
        if known is None or not (is_basis or unlearned(factor.expression)):
            return factor
        return Factor(factor.name, known.expression, known.coding if is_basis else factor.coding)


class Formula:
    """A formula that has been read, as far as that is possible without a table.

    Attributes
    ----------
    text : str
    response : Factor or None
    has_dot : bool
        Whether it stands in part for the table's other columns.
    """

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(
                Message("{$formula} is {text!r}; it must be a text like 'y ~ x + z'.", text=text)
            )
        self.text = text if isinstance(text, Pinned) else Pinned(text)
        self._variables: list[Factor] = []
        self._offsets: set[int] = set()
        with self._reading():
            tokens = [_Token(m.lastgroup or "", m[m.lastindex or 0]) for m in _TOKEN.finditer(text)]
            *left, right = _split(tokens, "~")
            right, *effects = _split(right, "|")
            if len(left) > 1 or len(effects) > 1:
                raise Unreadable("it may have one ~ and one |, as in y ~ x | firm + year")
            if not right or [] in effects:
                raise Unreadable("a side is empty. For an intercept alone, write y ~ 1")
            self.response = self._response(left[0]) if left and left[0] else None
            self._terms = self._outline(right)
            absorbed = self._outline(effects[0]) if effects else []
            self._effects = [":" if word == "**" else word for word in absorbed]  # As in fixest.
            self.has_dot = "." in self._terms
            if "." in self._effects:
                raise Unreadable("the effects after | must be named")

    def named(self) -> list[Factor]:
        """Return the factors that are written out, and not removed again with ``-``."""
        return self.layout([]).factors

    def not_in_dot(self) -> set[Any]:
        """Return the columns that ``.`` does not stand for: the response's, and removed ones."""
        bare = {factor.column for factor in self._variables if factor.coding is None} - {None}
        layout = self.layout(sorted(bare))
        removed = bare - {layout.factors[k].column for product in layout.products for k in product}
        apart = [layout.factors[k] for k in layout.effects + layout.offsets]
        apart += [self.response] if self.response else []
        return removed | {column.name for one in apart for column in columns_in(one.expression)}

    def idle_powers(self) -> list[tuple[str, str]]:
        """Return each single variable that is crossed with itself, as in ``x^2``, and the power."""
        names = {_grammar.variable(k): one.name for k, one in enumerate(self._variables)}
        triples = zip(self._terms, self._terms[1:], self._terms[2:], strict=False)
        return [
            (names[base], power) for base, sign, power in triples if sign == "**" and base in names
        ]

    def as_levels(self) -> set[Any]:
        """Return the columns that stand in ``C()``."""
        return {one.column for one in self._variables if isinstance(one.coding, FindLevels)}

    def mentioned(self) -> list[Any]:
        """Return every column that the right side names."""
        return [column.name for one in self._variables for column in columns_in(one.expression)]

    def layout(self, others: Sequence[Any]) -> Layout:
        """Expand the operators, with ``.`` standing for these columns."""
        variables = list(self._variables)
        bare = {
            factor.column: k
            for k, factor in enumerate(variables)
            if factor.coding is None and k not in self._offsets
        }
        for name in others if self.has_dot else ():
            if name not in bare:
                bare[name] = len(variables)
                variables.append(Factor(str(name), Column(name)))
        with self._reading():
            products = self._expanded(self._terms, (bare[n] for n in others if self.has_dot))
            effects = [product for product in self._expanded(self._effects, ()) if product]
            crossed = [product for product in products if len(product) > 1] + effects
            if any(self._offsets.intersection(product) for product in crossed):
                raise Unreadable("offset() must be added to the terms, before any |")
            absorbed = [_effect([variables[k] for k in product]) for product in effects]
        used = list(dict.fromkeys(k for product in products for k in product))
        place = {k: position for position, k in enumerate(used)}
        return Layout(
            [variables[k] for k in used] + absorbed,
            [tuple(place[k] for k in p) for p in products if p and p[0] not in self._offsets],
            list(range(len(used), len(used) + len(absorbed))),
            [place[k] for k in used if k in self._offsets],
            () in products,
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Unreadable as reason:
            template = "{$formula} {text!r} cannot be read: {reason}."
            text = shortened(self.text, 200)
            raise InputError(Message(template, text=text, reason=reason)) from None

    def _expanded(self, outline: list[str], rest: Iterable[int]) -> tuple[_grammar.Product, ...]:
        try:
            return _grammar.expanded(" ".join(outline), tuple(rest))
        except ValueError as error:
            reason = re.sub(r"\bv([0-9]+)\b", lambda m: self._variables[int(m[1])].name, str(error))
            hint = ". A name with spaces goes in `backticks`" * reason.startswith(
                "Missing operator"
            )
            raise Unreadable(reason[:1].lower() + reason[1:].rstrip(".") + hint) from None

    def _response(self, tokens: list[_Token]) -> Factor:
        if len(_split(tokens, "+")) > 1:
            raise Unreadable("there can be only one response. For a sum, write I(a + b) ~ ...")
        factor, is_offset = _variable(tokens)
        if is_offset or not isinstance(factor.coding, FindLevels | None):
            raise Unreadable("the response must be one column of values")
        return self.text.applied(factor)

    def _outline(self, tokens: list[_Token]) -> list[str]:
        """Return the tokens of some terms, with a short name in place of each variable."""
        outline, position, depths = [], 0, _depths(tokens)
        while position < len(tokens):
            token, stop = tokens[position], position + 1
            if token.kind in ("name", "quoted"):
                if stop < len(tokens) and tokens[stop].text == "(":
                    stop = depths.index(depths[position], stop) + 1
                outline.append(self._numbered(*_variable(tokens[position:stop])))
            elif token.kind == "number" or token.text in _TERM_SIGNS:
                outline.append("**" if token.text == "^" else token.text)
            elif token.text == "|":
                raise Unreadable("there are no random effects. Fixed ones follow: y ~ x | firm")
            else:
                raise Unreadable(
                    f"{token.text} cannot stand among the terms. Write arithmetic and comparisons "
                    "in I(), and unusual names in `backticks`"
                )
            position = stop
        return outline

    def _numbered(self, factor: Factor, is_offset: bool) -> str:
        factor = self.text.applied(factor)
        for number, known in enumerate(self._variables):
            is_same = (known.expression, known.coding) == (factor.expression, factor.coding)
            if is_same and is_offset == (number in self._offsets):
                return _grammar.variable(number)
        self._offsets.update([len(self._variables)] * is_offset)
        self._variables.append(factor)
        return _grammar.variable(len(self._variables) - 1)


def _depths(tokens: list[_Token]) -> list[int]:
    """Return how many brackets are open after each token."""
    depths = list(accumulate((t.text in ("(", "[")) - (t.text in (")", "]")) for t in tokens))
    if depths and (min(depths) < 0 or depths[-1]):
        raise Unreadable("its brackets do not match")
    if max(depths, default=0) > _MOST_NESTED:
        raise Unreadable(f"its brackets are nested more than {_MOST_NESTED} deep")
    return depths


def _split(tokens: list[_Token], sign: str) -> list[list[_Token]]:
    """Split at a sign, wherever it stands outside brackets."""
    sides: list[list[_Token]] = [[]]
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if token.text == sign and not depth:
            sides.append([])
        else:
            sides[-1].append(token)
    return sides


def _variable(tokens: list[_Token]) -> tuple[Factor, bool]:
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


def _effect(factors: list[Factor]) -> Factor:
    """Return the factor that has a level for each combination that occurs."""
    if not all(isinstance(factor.coding, FindLevels | None) for factor in factors):
        raise Unreadable("the effects after | must be categories, not polynomials or splines")
    parts = [as_levels(factor.expression) for factor in factors]
    expression: Expression = reduce(lambda left, right: Call("combinations", (left, right)), parts)
    coding = factors[0].coding if len(factors) == 1 else None
    return Factor(":".join(factor.name for factor in factors), expression, coding or FindLevels())
