"""The tables that a notebook shows of audits, lasso paths and influence."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import rowsift as rs

NAME, ESCAPED = "<b>$", "&lt;b&gt;<span>$</span>"
FRAME = pd.DataFrame(
    {NAME: [0, 1, 2, 3, 4, 20], "y": [5, 4, 3.2, 2, 1, 30], "g": [*"aabbc", "<i>"]}
)


@pytest.mark.parametrize("change", ["sign", "significance"])
@pytest.mark.parametrize(("by", "listed"), [(None, "Rows, by position: "), ("g", "Groups: ")])
def test_an_audit(change, by, listed):
    frame = FRAME if by else FRAME.drop(columns="g")
    found = rs.audit(frame, "y", loss="l2", coefficient=NAME, change=change, by=by)
    page = found._repr_html_()
    assert ESCAPED in page
    assert "<i>" not in page
    assert listed in page
    assert f">{found.estimate_without:.4g}</td>" in page
    assert ("std. error" in page) == (change == "significance")


def test_an_audit_that_found_nothing():
    X, y = np.arange(9.0)[:, None], np.arange(9) + np.arange(9) % 2 / 9
    for change in "sign", "significance":
        found = rs.audit(X, y, loss="l2", coefficient="x0", change=change, max_share=0.2)
        assert found._repr_html_().count("<tr>") == 2


@pytest.mark.parametrize("cv", [None, 2])
def test_a_lasso_path(cv):
    page = rs.lasso_path(FRAME[[NAME]], FRAME["y"], loss="l2", n_penalties=4, cv=cv)._repr_html_()
    assert page.count("<tr>") == 5
    assert page.count(ESCAPED) == 1
    assert page.count("<mark>") == bool(cv)


def test_influence():
    X, y = FRAME[[NAME]].to_numpy(float), FRAME["y"].to_numpy()
    first_cell = rs.influence(X, y)._repr_html_().split("</td>")[0]
    assert first_cell.endswith(">5")
    assert "undefined in 6 rows" in rs.influence(X, 2 * X[:, 0])._repr_html_()
    assert rs.influence(da.from_array(X), y)._repr_html_() is None
