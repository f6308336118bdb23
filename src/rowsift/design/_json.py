"""Designs as plain JSON values, in format 1 of saved models. Every later release must read it.

======================  =========================================================================
design                  ``{"formula", "factors", "terms", "offsets"}``; offsets are positions in
                        the factors
term                    ``{"factors": [position, ...], "reduced": [bool, ...], "effect": bool}``
factor                  ``{"name", "expression", "coding"}``
expression              ``{"column", "kind"}``, ``{"constant"}`` or ``{"function", "arguments"}``
coding                  null, or ``{"type", ...}`` with the fields that `_CODINGS` lists
======================  =========================================================================

Floats survive exactly, since JSON is written with the shortest digits that identify them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from rowsift.design._bases import BSplines, NaturalSplines, Polynomials, Powers
from rowsift.design._batch import Kind
from rowsift.design._design import Design, Factor, Term
from rowsift.design._expression import (
    FUNCTIONS,
    Call,
    Column,
    Constant,
    Expression,
    columns_in,
    kind_of,
)
from rowsift.design._levels import Levels
from rowsift.errors import InputError

_MOST_NESTED = 200  # Above anything that a formula can give, and well within Python's stack.
_MOST_DEGREE = 1_000

_CODINGS: dict[str, tuple[type, tuple[str, ...]]] = {
    "levels": (Levels, ("values", "baseline")),
    "powers": (Powers, ("degree",)),
    "polynomials": (Polynomials, ("shifts", "norms", "scale")),
    "b-splines": (BSplines, ("knots", "degree", "all")),
    "natural splines": (NaturalSplines, ("knots", "values")),
}


def plain(value: Any) -> Any:
    """Return a level, a label or a name as JSON holds it.

    One of any other type, such as a date or an interval, becomes the text that it is matched by.
    """
    if isinstance(value, tuple):
        return list(map(plain, value))
    value = value.item() if isinstance(value, np.bool_ | np.number) else value
    is_plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def design_to_json(design: Design) -> dict[str, Any]:
    """Return a design as lists, dicts, texts and numbers."""
    place = {id(factor): position for position, factor in enumerate(design.factors)}
    return {
        "formula": design.formula,
        "factors": list(map(factor_to_json, design.factors)),
        "terms": [
            {
                "factors": [place[id(factor)] for factor in term.factors],
                "reduced": list(term.reduced),
                "effect": term.is_effect,
            }
            for term in design.terms
        ],
        "offsets": [place[id(factor)] for factor in design.offsets],
    }


def factor_to_json(factor: Factor) -> dict[str, Any]:
    """Return a learned factor as lists, dicts, texts and numbers."""
    coding = None
    for name, (kind, fields) in _CODINGS.items():
        if isinstance(factor.coding, kind):
            coding = {"type": name} | {key: plain(getattr(factor.coding, key)) for key in fields}
    return {"name": factor.name, "expression": _written(factor.expression), "coding": coding}


def _written(expression: Expression) -> dict[str, Any]:
    if isinstance(expression, Column):
        return {"column": plain(expression.name), "kind": str(expression.kind)}
    if isinstance(expression, Constant):
        return {"constant": expression.value}
    return {"function": expression.function, "arguments": list(map(_written, expression.arguments))}


def require(condition: Any, what: str) -> None:
    """Refuse a saved design of which something is not so."""
    if not condition:
        raise InputError(f"The saved design is damaged: {what}.")


def member(record: Any, key: str, *types: type | None) -> Any:
    """Return a field that has exactly one of these types."""
    require(isinstance(record, dict) and key in record, f"{key!r} is missing")
    value = record[key]
    require((None if value is None else type(value)) in types, f"{key!r} has the wrong type")
    return value


def restored(value: Any, may_nest: bool = True) -> Any:
    """Return the level, label or name that `plain` wrote."""
    if isinstance(value, list) and may_nest:
        return tuple(restored(part, may_nest=False) for part in value)
    require(
        isinstance(value, str | int) or _is_number(value), "a level or a name is no plain value"
    )
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= float(np.finfo(float).max)


def design_from_json(record: Any) -> Design:
    """Return the design that `design_to_json` wrote, after checking every field."""
    factors = list(map(factor_from_json, member(record, "factors", list)))

    def chosen(owner: Any, key: str) -> tuple[Factor, ...]:
        places = member(owner, key, list)
        require(
            all(type(k) is int and 0 <= k < len(factors) for k in places), "a factor is missing"
        )
        return tuple(factors[k] for k in places)

    def term(saved: Any) -> Term:
        parts, reduced = chosen(saved, "factors"), member(saved, "reduced", list)
        require(0 < len(parts) == len(reduced), "a term is incomplete")
        for factor, omits in zip(parts, reduced, strict=True):
            require(omits is False or (omits is True and factor.levels), "a baseline is misplaced")
        is_effect = member(saved, "effect", bool)
        require(not is_effect or (len(parts) == 1 and parts[0].levels), "an effect has no levels")
        return Term(parts, tuple(reduced), is_effect)

    offsets = chosen(record, "offsets")
    require(all(factor.coding is None for factor in offsets), "an offset is not one column")
    terms = tuple(map(term, member(record, "terms", list)))
    are_effects = [one.is_effect for one in terms]
    require(are_effects == sorted(are_effects, reverse=True), "an effect is misplaced")
    return Design(terms, offsets, member(record, "formula", str, None))


def factor_from_json(record: Any) -> Factor:
    """Return the factor that `factor_to_json` wrote, after checking every field."""
    name, coding = member(record, "name", str), member(record, "coding", dict, None)
    expression = _read(member(record, "expression", dict), _MOST_NESTED)
    coding = None if coding is None else _coding(coding)
    is_categorical = kind_of(expression, name) is Kind.CATEGORY
    require(columns_in(expression), f"{name!r} reads no column")
    require(isinstance(coding, Levels) or not is_categorical, f"{name!r} has no levels")
    return Factor(name, expression, coding)


def _read(record: Any, depth: int) -> Expression:
    require(isinstance(record, dict) and depth, "an expression cannot be read")
    if "column" in record:
        kind = member(record, "kind", str)
        require(kind in list(Kind), f"{kind!r} is no kind of column")
        return Column(restored(record["column"]), Kind(kind))
    if "constant" in record:
        value = restored(record["constant"], may_nest=False)
        require(isinstance(value, str | bool) or _is_number(value), "a constant is too large")
        return Constant(value)
    function, arguments = member(record, "function", str), member(record, "arguments", list)
    require(function in FUNCTIONS, f"there is no function {function!r}")
    require(len(arguments) == FUNCTIONS[function].n_arguments, f"{function!r} lacks its arguments")
    return Call(function, tuple(_read(argument, depth - 1) for argument in arguments))


def _numbers(values: Any) -> tuple[float, ...]:
    require(
        isinstance(values, list) and values and all(map(_is_number, values)), "a number is lost"
    )
    return tuple(map(float, values))


def _coding(record: dict[str, Any]) -> Any:
    def whole(key: str, least: int, most: int) -> int:
        require(least <= member(record, key, int) <= most, f"{key!r} is out of range")
        return record[key]

    def knots(in_order: Callable[[float, float], bool]) -> tuple[float, ...]:
        found = _numbers(member(record, "knots", list))
        is_sorted = all(in_order(*pair) for pair in pairwise(found))
        require(is_sorted and found[0] < found[-1], "the knots are out of order")
        return found

    name = member(record, "type", str)
    require(name in _CODINGS, f"there is no coding {name!r}")
    if name == "levels":
        values = tuple(map(restored, member(record, "values", list)))
        require(len(set(values)) == len(values), "a level is repeated")
        return Levels(values, whole("baseline", 0, len(values) - 1))
    if name == "powers":
        return Powers(whole("degree", 1, _MOST_DEGREE))
    if name == "polynomials":
        shifts, norms = (_numbers(member(record, key, list)) for key in ("shifts", "norms"))
        require(len(shifts) == len(norms) and min(norms) > 0, "a recurrence is incomplete")
        return Polynomials(shifts, norms, *_numbers([member(record, "scale", int, float)]))
    if name == "b-splines":
        degree, every = whole("degree", 0, _MOST_DEGREE), member(record, "all", bool)
        return BSplines(knots(float.__le__), degree, every)
    found, splines = knots(float.__lt__), tuple(map(_numbers, member(record, "values", list)))
    require({len(spline) for spline in splines} == {len(found)}, "a spline is incomplete")
    basis = NaturalSplines(found, splines)
    require(_can_evaluate(basis), "a spline overflows")
    return basis


def _can_evaluate(basis: NaturalSplines) -> bool:
    try:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(basis(np.array(basis.knots))).all())
    except ValueError:
        return False
