"""The report's masked outliers and its section on fragility."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rowsift as rs
from rowsift.report import plot_fragility, write_report


def page_of(frame, tmp_path, **options):
    frame.to_csv(tmp_path / "t.csv", index=False)
    write_report(rs.scan(tmp_path / "t.csv", target="y"), tmp_path / "t.html", **options)
    return " ".join((tmp_path / "t.html").read_text("utf-8").split())


def line(n=40, noise=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": x + rng.normal(0, noise, n)})


def test_a_group_that_captures_the_median_is_named(tmp_path):
    frame = line(noise=0.2)
    assert "Masked outliers" not in page_of(frame, tmp_path)
    frame.loc[:4, "x"] += 30
    frame.loc[:4, "y"] -= 15
    assert "rejects as outliers: rows 1, 2, 3, 4 and 5." in page_of(frame, tmp_path)


def test_the_rows_that_it_lists_change_the_sign(tmp_path):
    frame = line(30)
    section = page_of(frame, tmp_path, loss="l2", top=30).split('id="fragility"')[1]
    rows = np.array(re.findall(r"<tr><td[^>]*>(\d+)<", section), int) - 1
    rest = frame.drop(rows)
    assert f"Dropping these {len(rows)} of 30 rows" in section
    assert np.polyfit(rest.x, rest.y, 1)[0] < 0 < np.polyfit(frame.x, frame.y, 1)[0]
    assert "data:image/svg+xml" in section


def test_a_loss_that_cannot_be_audited_says_so(tmp_path):
    assert "An audit needs a convex loss" in page_of(line(), tmp_path, loss="mm")


def test_the_plot_has_exact_refits_that_stay_within_the_bound():
    frame = line(30)
    found = rs.audit(frame, "y", loss="l2", coefficient="x", trace=4)
    _, refits, bound = plot_fragility(found, Figure().subplots()).lines
    for count, estimate in refits.get_xydata():
        rest = frame.drop(found.rows[: int(count)])
        assert estimate == pytest.approx(np.polyfit(rest.x, rest.y, 1)[0])
    within = np.interp(bound.get_xdata(), *refits.get_data())
    assert (bound.get_ydata() <= within + 1e-9).all()
    with pytest.raises(rs.InputError, match="no set to plot"):
        plot_fragility(rs.audit(line(400), "y", loss="l2", coefficient="x", max_share=0.01))
