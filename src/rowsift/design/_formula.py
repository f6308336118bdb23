"""Reading a formula: ``response ~ terms | effects``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from rowsift.design import _grammar
from rowsift.design._bases import depends_on_rows
from rowsift.design._batch import Kind
from rowsift.design._calls import Unreadable, as_levels
from rowsift.design._design import Factor
from rowsift.design._expression import Call, Column, Expression, columns_in, unlearned
from rowsift.design._levels import FindLevels
from rowsift.design._tokens import Token, depths_of, split, tokens_of, variable_of
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.words import shortened

_TERM_SIGNS = {"+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")", "."}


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
    """A formula's text, with the means, the knots and the columns of ``.`` that a table gave it."""

    factors: dict[str, Factor]
    dot: Sequence[Any]

    def __new__(cls, text: str, factors: Iterable[Factor] = (), dot: Sequence[Any] = ()) -> Pinned:
        pinned = super().__new__(cls, text)
        pinned.factors = {factor.name: factor for factor in factors}
        pinned.dot = dot
        return pinned

    def applied(self, factor: Factor) -> Factor:
        """Return a factor with what was learned for it. Levels are left to be found again."""
        known = self.factors.get(factor.name)
        is_basis = not isinstance(factor.coding, FindLevels | None)
        if known is None:
            return factor
        # Some dates come back from a table as text.
        has_dates = any(column.kind is Kind.DATE for column in columns_in(known.expression))
        if not (is_basis or has_dates or unlearned(factor.expression)):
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
        self._numbers: dict[Any, int] = {}
        self._offsets: set[int] = set()
        with self._reading():
            tokens = tokens_of(text)
            *left, right = split(tokens, "~")
            right, *effects = split(right, "|")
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
        if self.has_dot and self.text.dot:
            self._pin_dot()

    def named(self) -> list[Factor]:
        """Return the factors that are written out, and not removed again with ``-``."""
        return self.layout([]).factors

    def learned(self) -> list[str]:
        """Return the names of the factors whose means or knots depend on the table."""
        factors = [*self.named(), *filter(None, [self.response])]
        return [f.name for f in factors if unlearned(f.expression) or depends_on_rows(f.coding)]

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

    def _response(self, tokens: list[Token]) -> Factor:
        if len(split(tokens, "+")) > 1:
            raise Unreadable("there can be only one response. For a sum, write I(a + b) ~ ...")
        factor, is_offset = variable_of(tokens)
        if is_offset or not isinstance(factor.coding, FindLevels | None):
            raise Unreadable("the response must be one column of values")
        return self.text.applied(factor)

    def _outline(self, tokens: list[Token]) -> list[str]:
        """Return the tokens of some terms, with a short name in place of each variable."""
        outline, position, depths = [], 0, depths_of(tokens)
        while position < len(tokens):
            token, stop = tokens[position], position + 1
            if token.kind in ("name", "quoted"):
                if stop < len(tokens) and tokens[stop].text == "(":
                    stop = depths.index(depths[position], stop) + 1
                outline.append(self._numbered(*variable_of(tokens[position:stop])))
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
        key = factor.expression, factor.coding, is_offset
        number = self._numbers.setdefault(key, len(self._variables))
        if number == len(self._variables):
            self._offsets.update([number] * is_offset)
            self._variables.append(factor)
        return _grammar.variable(number)

    def _pin_dot(self) -> None:
        """Write out what ``.`` stood for on the table that the text was pinned on."""
        rest = [self._numbered(Factor(str(name), Column(name)), False) for name in self.text.dot]
        spelled = {".": f"( {' + '.join(rest)} )"}
        self._terms = " ".join(spelled.get(word, word) for word in self._terms).split()
        self.has_dot = False


def _effect(factors: list[Factor]) -> Factor:
    """Return the factor that has a level for each combination that occurs with any weight."""
    if not all(isinstance(factor.coding, FindLevels | None) for factor in factors):
        raise Unreadable("the effects after | must be categories, not polynomials or splines")
    parts = [as_levels(factor.expression) for factor in factors]
    expression: Expression = reduce(lambda left, right: Call("combinations", (left, right)), parts)
    coding = (factors[0].coding if len(factors) == 1 else None) or FindLevels()
    name = ":".join(factor.name for factor in factors)
    return Factor(name, expression, replace(coding, needs_weight=True))
