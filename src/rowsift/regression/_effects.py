"""Absorbed effects: which level a row has, and which level the others are compared with."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, RowSource, Schema


@dataclass(frozen=True, eq=False)
class Effect:
    """A term after ``|``: its columns, and the coefficients that predict a row's level."""

    columns: Integers
    numbering: Floats

    @property
    def n_levels(self) -> int:
        return len(self.columns) + 1

    def levels(self, block: Block) -> Integers:
        """Number the levels of the rows that have weight, with 0 for the baseline and any other."""
        return np.rint(block.matvec(self.numbering) * (block.weights > 0)).astype(np.int64)


def effects_of(schema: Schema, from_original: Callable[[Floats], Floats]) -> tuple[Effect, ...]:
    """Return the absorbed terms, for blocks in the basis that ``from_original`` maps to."""
    effects = []
    for term, span in schema.design.spans(int(schema.intercept)) if schema.design else ():
        if term.is_effect:
            columns, numbering = np.arange(span.start, span.stop), np.zeros(schema.n_columns)
            numbering[span] = 1 + np.arange(len(columns))
            effects.append(Effect(columns, from_original(numbering)))
    return tuple(effects)


def can_keep_levels(schema: Schema, lasso: float) -> bool:
    """Tell whether the widest categorical may be held as codes: under a lasso, only if absorbed."""
    widest = schema.design and schema.design.widest
    return not lasso or bool(widest and widest.is_effect)


def with_present_baselines(rows: RowSource, coefs: Floats) -> tuple[Schema, Floats]:
    """Replace each absorbed baseline whose rows have no weight by the first level that has some.

    Return the new schema, and each row of ``coefs`` as the coefficients that predict alike in it.
    """
    schema = rows.schema
    if schema.design is None or not len(schema.effect_columns):
        return schema, coefs
    counts = rows.reduce(lambda block: block.rmatvec((block.weights > 0).astype(float)))
    terms, spans = map(list, zip(*schema.design.spans(int(schema.intercept)), strict=True))
    constant, coefs = slice(1) if schema.intercept else spans[0], coefs.copy()
    names = [factor.name for term in terms for factor in term.factors]
    for place, (term, span) in enumerate(zip(terms, spans, strict=True)):
        factor = term.factors[0]
        is_free = term.is_effect and term.reduced[0] and names.count(factor.name) == 1
        if not is_free or counts[span].sum() < counts[constant].sum():
            continue
        old = factor.coding.baseline
        new = int(np.insert(counts[span], old, 0).astype(bool).argmax())
        values = np.insert(coefs[:, span], old, 0.0, axis=1)
        coefs[:, constant] += values[:, [new]]
        coefs[:, span] = np.delete(values - values[:, [new]], new, axis=1)
        factor = replace(factor, coding=replace(factor.coding, baseline=new))
        terms[place] = replace(term, factors=(factor,))
    return replace(schema, design=replace(schema.design, terms=tuple(terms))), coefs
