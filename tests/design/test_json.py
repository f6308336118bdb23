"""The design as part of a saved model."""

import copy
import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from design_support import encoded, people, schema_of
from numpy.testing import assert_allclose, assert_array_equal

import rowsift as rs
from rowsift.rows import Schema, open_rows

TABLE = people(60).assign(band=lambda t: pd.cut(t.z, [-9, 0, 9]), month=lambda t: t.day.dt.month)
FORMULA = (
    "log(y) ~ poly(x, 2) + bs(z, df=4):h + cr(u, df=3) + scale(day) + C(g, 'b') + band"
    " + poly(k, 2, raw=True) + I(g == 'a' & x > 1) + offset(u) | h:flag"
)


def as_text(schema):
    return json.dumps(schema.to_json(), allow_nan=False)


def test_a_design_that_was_read_back_gives_the_same_bits():
    schema = schema_of(TABLE, FORMULA)
    loaded = Schema.from_json(json.loads(as_text(schema)))
    assert (loaded.names, as_text(loaded)) == (schema.names, as_text(schema))
    assert_array_equal(encoded(TABLE, like=loaded), encoded(TABLE, FORMULA))


def test_the_size_does_not_grow_with_the_rows():
    formula = "y ~ poly(x, 2) + bs(z, df=4) + cr(u, df=3) + g"
    few, many = (len(as_text(schema_of(people(n), formula))) for n in (100, 10_000))
    assert many < 1.05 * few


def test_format_1_keeps_its_meaning():
    def factor(name, expression, **coding):
        return {"name": name, "expression": expression, "coding": coding or None}

    x, g = {"column": "x", "kind": "number"}, {"column": "g", "kind": "category"}
    factors = [
        factor("g", g, type="levels", values=["b", "a"], baseline=1),
        factor("half", {"function": "/", "arguments": [x, {"constant": 2}]}),
        factor("raw", x, type="powers", degree=2),
        factor("poly", x, type="polynomials", shifts=[1], norms=[4], scale=2),
        factor("bs", x, type="b-splines", knots=[0, 2, 4], degree=1, all=False),
        factor("cr", x, type="natural splines", knots=[0, 4], values=[[1, 0]]),
    ]
    terms = [{"factors": [0, 1], "reduced": [True, False], "effect": False}]
    terms += [{"factors": [k], "reduced": [False], "effect": False} for k in range(2, 6)]
    record = dict.fromkeys(["response", "labels", "offset"]) | {
        "n_features": 7,
        "intercept": False,
        "design": {"formula": "", "factors": factors, "terms": terms, "offsets": [1]},
        "label_type": "float",
        "needs_offset": False,
    }
    table = pd.DataFrame({"x": [1, 3], "g": ["a", "b"]})
    with open_rows(table, like=Schema.from_json(record)) as rows:
        block = rows.whole()
    assert_allclose(block.to_dense(), [[0, 1, 1, 0, 0.5, 0, 0.75], [1.5, 3, 9, 1, 0.5, 0.5, 0.25]])
    assert_array_equal(block.vectors["offset"], [0.5, 1.5])


def places(node, path=()):
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield (*path, key)
            yield from places(child, (*path, key))


def test_any_damage_is_refused_or_leaves_a_design_that_works():
    record, rng = schema_of(TABLE, FORMULA).to_json(), np.random.default_rng(0)
    junk = [None, True, -1, 10**400, 1e308, float("nan"), "eval", [], {}, [[[]]], ...]
    n_refused, few = 0, TABLE[:3]
    for *parents, last in (all_places := list(places(record))):
        damaged = node = copy.deepcopy(record)
        for key in parents:
            node = node[key]
        node[last] = junk[rng.integers(len(junk))]
        if node[last] is ...:
            del node[last]
        try:
            schema = Schema.from_json(damaged)
        except rs.InputError:
            n_refused += 1
            continue
        with suppress(rs.InputError):  # A column or a level may have another name now.
            assert encoded(few, like=schema).shape == (3, record["n_features"] + 1)
    assert n_refused > 0.75 * len(all_places)


@pytest.mark.parametrize(
    ("old", "new"), [('"log"', '"eval"'), ('"b-splines"', '"pickle"'), ('"c"]', '"a"]')]
)
def test_unknown_functions_and_repeated_levels_are_refused(old, new):
    text = as_text(schema_of(TABLE, FORMULA))
    with pytest.raises(rs.InputError, match="damaged"):
        Schema.from_json(json.loads(text.replace(old, new)))
