"""From one variable of a formula, such as ``bs(log(x), df=5)``, to a factor.

Python's parser gives the syntax tree. Only the nodes that are listed here mean anything.
"""

from __future__ import annotations

import ast
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from rowsift.design._bases import FindBSplines, FindNaturalSplines, FindPolynomials, Knots, Powers
from rowsift.design._batch import Kind
from rowsift.design._expression import STANDARDISERS, Call, Column, Constant, Expression
from rowsift.design._levels import FindLevels

_MOST_DEGREE = 50  # Far beyond any use, and it keeps a slip from filling the memory.
_MOST_DF = 1_000

_ELEMENTWISE = ("log", "log1p", "exp", "sqrt", "abs")
_OF_DATES = ("year", "month", "weekday")
_TREATMENTS = ("Treatment", "contr.treatment")
_OPERATORS: Mapping[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.USub: "negative",
}


class Unreadable(Exception):
    """A formula cannot be read. The argument says why, as a sentence without its capital."""


def _count(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise Unreadable(f"{name} is {value!r}; it must be a whole number from {least} to {most}")
    return value


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise Unreadable(f"{name} has {value!r} where a number belongs")
    return float(value)


def _knots(df: Any, n_without: int, knots: Any, lower: Any, upper: Any) -> Knots:
    """Read a spline's options. With no inner knots it would have ``n_without`` columns."""
    lower = None if lower is None else _number("lower_bound", lower)
    upper = None if upper is None else _number("upper_bound", upper)
    n_inner = 0 if df is None else _count("df", df, max(n_without, 1), _MOST_DF) - n_without
    if knots is None:
        return Knots(n_inner, None, lower, upper)
    inner = tuple(_number("knots", x) for x in (knots if isinstance(knots, tuple) else [knots]))
    if df is not None and n_inner != len(inner):
        raise Unreadable(f"df={df} asks for {n_inner} knots, not {len(inner)}. Give only one")
    return Knots(len(inner), inner, lower, upper)


def _categorical(baseline: Any = None, *, levels: Any = None) -> FindLevels:
    if isinstance(baseline, tuple) or not isinstance(levels, tuple | None):
        raise Unreadable("C takes one baseline and a list of levels, as in C(x, baseline='b')")
    return FindLevels(baseline, levels)


def _polynomial(degree: Any = 1, *, raw: Any = False) -> Powers | FindPolynomials:
    return (Powers if raw else FindPolynomials)(_count("degree", degree, 1, _MOST_DEGREE))


def _b_spline(
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> FindBSplines:
    degree, every = _count("degree", degree, 0, _MOST_DEGREE), bool(include_intercept)
    found = _knots(df, degree + every, knots, lower_bound, upper_bound)
    if not found.n_inner + degree + every:
        raise Unreadable("bs of degree 0 needs df or knots")
    return FindBSplines(found, degree, every)


def _natural_spline(
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
) -> FindNaturalSplines:
    if df is None and knots is None:
        raise Unreadable("cr needs df or knots, as in cr(x, df=4)")
    if constraints not in (None, "center"):
        raise Unreadable("the only constraint of cr is constraints='center'")
    is_centred = constraints is not None
    found = _knots(df, 2 - is_centred, knots, lower_bound, upper_bound)
    return FindNaturalSplines(found, is_centred)


#: The functions that say how a variable is coded, and so can only stand outermost.
_CODINGS: Mapping[str, Callable[..., Any]] = {
    "C": _categorical,
    "poly": _polynomial,
    "bs": _b_spline,
    "cr": _natural_spline,
}
_SYNONYMS = dict.fromkeys(["base", "ref", "reference", "contrasts"], "baseline") | {
    "intercept": "include_intercept"
}
#: What to write for the functions that users of R and patsy most often reach for.
_INSTEAD = dict.fromkeys(["factor", "as.factor", "relevel"], "C(x) or C(x, baseline='b')") | {
    "Q": "the name in `backticks`",
    "ns": "cr(x, df=k, constraints='center') for ns(x, df=k)",
    "standardize": "scale(x)",
    "log2": "I(log(x) / log(2))",
    "log10": "I(log(x) / log(10))",
}
_KNOWN = ", ".join(["I", *_ELEMENTWISE, *STANDARDISERS, *_CODINGS, *_OF_DATES, "offset"])


class Reader:
    """Reads syntax trees in which each name stands for one of ``names``."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names

    def function_of(self, node: ast.expr) -> str | None:
        """Return the name of the function that a node calls, if it is a call."""
        if not isinstance(node, ast.Call):
            return None
        if not isinstance(node.func, ast.Name):
            raise Unreadable(f"only these functions can be called: {_KNOWN}")
        name = self._names[node.func.id]
        module, _, short = name.rpartition(".")
        short = "abs" if short == "absolute" else short
        return short if module in ("np", "numpy") and short in _ELEMENTWISE else name

    def coded(self, node: Any) -> tuple[Expression, Any]:
        """Return a variable's expression, and its coding or the recipe for that."""
        function = self.function_of(node) or ""
        if function not in _CODINGS:
            return self.expression(node), None
        if not node.args:
            raise Unreadable(f"{function} needs a column as its first argument")
        make = _CODINGS[function]
        options = [self._option(argument) for argument in node.args[1:]]
        named = {self._keyword(one): self._option(one.value) for one in node.keywords}
        try:
            inspect.signature(make).bind(*options, **named)
        except TypeError:
            known = ", ".join(inspect.signature(make).parameters)
            raise Unreadable(f"{function} takes one column and the options {known}") from None
        expression = self.expression(node.args[0])
        return as_levels(expression) if function == "C" else expression, make(*options, **named)

    def expression(self, node: ast.expr) -> Expression:
        """Return the expression that a node stands for."""
        match node:
            case ast.Name(id=name):
                return Column(self._names[name])
            case ast.Constant(value=bool() | int() | float() | str()):
                return Constant(self._option(node))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.expression(operand)
            case ast.UnaryOp(op=operator, operand=operand):
                return self._applied(operator, operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return self._applied(operator, left, right)
            case ast.BoolOp(op=operator, values=values):
                return _folded(_OPERATORS[type(operator)], list(map(self.expression, values)))
            case ast.Compare(left=left, ops=operators, comparators=rights):
                return _folded("and", list(map(self._compared, [left, *rights], operators, rights)))
            case ast.Call():
                return self._called(node)
        raise Unreadable("it may only hold columns, numbers, texts, arithmetic and comparisons")

    def only_argument(self, node: Any) -> Expression:
        """Return the argument of a function that takes just one."""
        if len(node.args) != 1 or node.keywords:
            raise Unreadable(f"{self.function_of(node)} takes one argument and no options")
        return self.expression(node.args[0])

    def _called(self, node: ast.Call) -> Expression:
        function = self.function_of(node)
        if function in (*_CODINGS, "offset"):
            raise Unreadable(f"{function}() must be a term of its own, not part of an expression")
        if function not in ("I", *_ELEMENTWISE, *STANDARDISERS, *_OF_DATES):
            instead = _INSTEAD.get(str(function).removeprefix("np."))
            hint = f". Write {instead}" if instead else ""
            raise Unreadable(f"{function} is not among the functions, which are {_KNOWN}{hint}")
        argument = self.only_argument(node)
        if function == "I":
            return argument
        if function in _OF_DATES and isinstance(argument, Column):
            argument = Column(argument.name, Kind.DATE)
        return Call(function, (argument,))

    def _applied(self, operator: ast.AST, *operands: ast.expr) -> Expression:
        if type(operator) not in _OPERATORS:
            raise Unreadable("the operators of I() are + - * / // % **, comparisons, &, | and !")
        return Call(_OPERATORS[type(operator)], tuple(map(self.expression, operands)))

    def _compared(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Expression:
        if isinstance(operator, ast.NotEq | ast.NotIn):
            opposite = ast.Eq() if isinstance(operator, ast.NotEq) else ast.In()
            return Call("not", (self._compared(left, opposite, right),))
        if not isinstance(operator, ast.In):
            return self._applied(operator, left, right)
        choices, value = self._option(right), self.expression(left)
        if not isinstance(choices, tuple) or not choices:
            raise Unreadable("'in' needs a list, as in I(x in ['a', 'b'])")
        return _folded("or", [Call("==", (value, Constant(choice))) for choice in choices])

    def _keyword(self, keyword: ast.keyword) -> str:
        name = self._names.get(keyword.arg or "", "")
        return _SYNONYMS.get(name, name)

    def _option(self, node: Any) -> Any:
        """Return a constant, a tuple of them, or the baseline that a treatment contrast names."""
        function = self.function_of(node)
        match node:
            case ast.Constant(value=bool() | str() | None as value):
                return value
            case ast.Constant(value=int() | float() as value) if value <= sys.float_info.max:
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
                return -self._option(node.operand)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return self._constants(items)
            case ast.Call(args=items, keywords=[]) if function == "c":
                return self._constants(items)
            case ast.Name(id=name) if self._names[name] in _TREATMENTS:
                return None
            case ast.Call(args=items, keywords=keywords) if function in _TREATMENTS:
                given = [*items, *(keyword.value for keyword in keywords)]
                if len(given) <= 1 and all(self._keyword(one) == "baseline" for one in keywords):
                    return self._option(given[0]) if given else None
        raise Unreadable(
            "an option must be a number, a text in quotes, a list of those, or Treatment('level')"
        )

    def _constants(self, items: list[ast.expr]) -> tuple[Any, ...]:
        values = tuple(map(self._option, items))
        if any(isinstance(value, tuple | None) for value in values):
            raise Unreadable("a list may only hold numbers and texts")
        return values


def as_levels(expression: Expression) -> Expression:
    """Ask for a bare column to be read as categories."""
    return Column(expression.name, Kind.CATEGORY) if isinstance(expression, Column) else expression


def _folded(function: str, operands: list[Expression]) -> Expression:
    """Join operands in a balanced tree, so that a long list nests no deeper than a short one."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return Call(function, (_folded(function, operands[:half]), _folded(function, operands[half:])))
