import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import dummy_table, heavy_table, with_ones

import rowsift as rs
from rowsift import report


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")


def test_concentration_is_the_share_of_the_largest(ax):
    scores = np.random.default_rng(0).pareto(1, 5000)
    assert report.plot_concentration(scores, ax) is ax
    for count, share in zip(*ax.lines[0].get_data(), strict=True):
        assert share == pytest.approx(np.sort(scores)[-count:].sum() / scores.sum())


def test_a_crowded_plot_keeps_and_labels_lone_rows(ax):
    rng = np.random.default_rng(0)
    leverage, residuals = rng.uniform(1e-5, 2e-5, 100_000), rng.normal(100, 5, 100_000)
    leverage[7], residuals[7] = 0.5, 200
    report.plot_leverage_residual(leverage, residuals, ax, labels=np.arange(100_000) + 1)
    points = ax.collections[0].get_offsets()
    assert len(points) < 2000
    assert points[points[:, 0].argmax()].tolist() == pytest.approx([0.5, 20], rel=0.02)
    assert ax.texts[0].get_text() == "8"


def test_rare_categories_count_baselines_and_skip_zero_weights(ax):
    frame = pd.DataFrame({"c": list("abbbcccccd"), "x": range(10), "e": list("$$$$$$$$yy")})
    report.plot_rare_categories(frame, ax, top=3, sample_weight=[5] * 9 + [0])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c = a", "e = y", "c = b"]
    assert [bar.get_width() for bar in ax.patches] == [1, 1, 3]


def test_coreset_error_is_the_excess_of_its_fit(ax):
    X, y = dummy_table(4000, 30, 0)
    report.plot_coreset_error(X, y, loss="l2", ax=ax, sizes=[300], draws=1, rng=5)
    kept = rs.coreset(X, y, loss="l2", size=300, rng=5)
    root = np.sqrt(kept.weights)
    coef = np.linalg.lstsq(with_ones(kept.X) * root[:, None], kept.y * root)[0]
    best = np.linalg.lstsq(with_ones(X), y)[1][0]
    uniform, coreset = (line.get_ydata()[0] for line in ax.lines)
    assert coreset == pytest.approx(((y - with_ones(X) @ coef) ** 2).sum() / best - 1, rel=1e-6)
    assert uniform > 0


def test_samples_with_one_class_leave_a_gap_in_the_line(ax):
    X, _ = heavy_table(5000, 2, 0)
    y = np.arange(5000) < 5
    report.plot_coreset_error(X, y, loss="logistic", ax=ax, sizes=[20, 2500], draws=3, rng=0)
    uniform, coreset = (line.get_ydata() for line in ax.lines)
    assert np.isinf(uniform[0])
    assert np.isfinite([uniform[1], *coreset]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: report.plot_concentration([1, -1]), "no negative value"),
        (lambda: report.plot_concentration(np.eye(2)), "one value for each row"),
        (lambda: report.plot_leverage_residual([1, 1], [0, np.nan]), "row 1"),
        (lambda: report.plot_leverage_residual([1, 1], [0]), "lengths must match"),
        (lambda: report.plot_rare_categories(np.eye(2)), "no categories"),
        (lambda: report.plot_coreset_error(np.eye(3), [1, 2, 3]), "needs a loss"),
        (lambda: report.plot_coreset_error(np.eye(3)), "too few rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()
