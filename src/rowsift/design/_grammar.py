"""Which terms a formula's operators give, and which baselines they omit: all that formulaic does.

It would evaluate a term as Python, so it only ever sees the names ``v0``, ``v1``, ...
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import takewhile

#: A product of variables, by their numbers. The empty one is the intercept.
Product = tuple[int, ...]

_NO_TERM = "a number is no term. For arithmetic, write it in I(), as in I(2 * x)"
_MOST_PRODUCTS = 200_000  # Seconds of work, and mostly more terms than a design may have columns.


def variable(number: int) -> str:
    """Return the name that stands for a variable."""
    return f"v{number}"


def _n_products(tokens: Iterator[str], n_rest: int) -> int:
    """Bound the products that formulaic forms, up to a closing bracket, before it drops repeats."""
    total, chain, last, sign = 0, 0, 0, "+"
    for token in takewhile(")".__ne__, tokens):
        if token in ("+", "-", "*", ":", "/", "%in%", "**"):
            sign = token
        elif sign == "**" and token.isdecimal():
            chain *= last ** min(max(int(token[:9]) - 1, 0), _MOST_PRODUCTS.bit_length())
        else:
            last = _n_products(tokens, n_rest) if token == "(" else n_rest if token == "." else 1
            if sign in "+-":
                total, chain = total + chain, last
            else:
                chain = chain * last + (chain + last) * (sign != ":")
        chain = min(chain, _MOST_PRODUCTS + 1)
    return total + chain


@lru_cache(maxsize=64)
def expanded(text: str, rest: tuple[int, ...]) -> tuple[Product, ...]:
    """Return the terms of a right side, by degree, where ``.`` is the sum of ``rest``.

    Raises ValueError with a reason if the operators make no sense.
    """
    if _n_products(iter(text.split()), len(rest)) > _MOST_PRODUCTS:
        raise ValueError("it has too many interactions. Cross fewer terms, or lower the power")
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    context = {"__formulaic_variables_available__": list(map(variable, rest))}
    try:
        terms = list(DefaultFormulaParser(feature_flags=set()).get_terms(text, context=context))
    except (FormulaicError, SyntaxError, StopIteration, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(_NO_TERM if "literal" in reason else reason) from None
    products = []
    for term in terms:
        names = [factor.expr for factor in term.factors if factor.expr != "1"]
        if not all(name.startswith("v") for name in names):
            raise ValueError(_NO_TERM)
        products.append(tuple(int(name[1:]) for name in names))
    return tuple(sorted(dict.fromkeys(products), key=len))


def of_full_rank(
    products: Sequence[Product], categorical: frozenset[int], has_constant: bool
) -> list[tuple[Product, tuple[bool, ...]]]:
    """Return terms that span the same space once, and whether each variable omits its baseline."""
    if any(len(product) > 1 and categorical.intersection(product) for product in products):
        return _by_formulaic(tuple(products), categorical, has_constant)
    # Without a constant the first categorical keeps all its levels, as in R.
    first = None if has_constant else next((p for p in products if p[0] in categorical), None)
    return [(p, tuple(v in categorical and p != first for v in p)) for p in products]


@lru_cache(maxsize=64)
def _by_formulaic(
    products: tuple[Product, ...], categorical: frozenset[int], has_constant: bool
) -> list[tuple[Product, tuple[bool, ...]]]:
    import pandas as pd
    from formulaic import Formula

    columns = {
        variable(number): pd.Categorical([0, 1]) if number in categorical else [0.0, 1.0]
        for product in products
        for number in product
    }
    text = " + ".join([str(int(has_constant)), *(":".join(map(variable, p)) for p in products)])
    matrix = Formula(text).get_model_matrix(pd.DataFrame(columns), context={}, output="numpy")
    return [
        (
            tuple(int(part.factor.expr[1:]) for part in term.factors),
            tuple(part.reduced for part in term.factors),
        )
        for written in matrix.model_spec.structure
        for term in written.scoped_terms
        if term.factors
    ]
