"""The fits of many quantiles, their predictions and their plot."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from support import heavy_table, highs_quantile, shared_file

import rowsift as rs
from rowsift.regression import _plotting

LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    x, firm, base = rng.random(300), rng.integers(6, size=300), rng.random(300)
    y = x + firm + base + (1 + 3 * x) * rng.standard_normal(300)
    columns = {"x": x, "firm": np.array(list("abcdef"))[firm], "base": base, "y": y}
    return pd.DataFrame(columns | {"w": rng.lognormal(size=300)})


def test_engel():
    engel = pd.read_csv(shared_file("classic/engel.csv"))
    process = rs.quantile_process(engel, formula="foodexp ~ income", quantiles=[0.9, 0.5, 0.9])
    assert_array_equal(process.quantiles, [0.5, 0.9])
    assert_allclose(process.intercepts, [81.4822474, 67.3508721], rtol=1e-7)
    assert_allclose(process.coefs, [[0.56018055], [0.68629948]], rtol=1e-7)


def test_a_formula_with_everything_gives_the_linear_programs(panel):
    frame = panel.assign(x=panel.x.where(panel.index != 3))
    options = {"offset": "base", "sample_weight": "w", "drop_missing": True}
    process = rs.quantile_process(frame, formula="y ~ x | firm", quantiles=LEVELS, **options)
    used = frame.dropna()
    X = pd.get_dummies(used[["x", "firm"]], drop_first=True).to_numpy(float)
    for level, fit in zip(LEVELS, process.fits, strict=True):
        expected = highs_quantile(X, (used.y - used.base).to_numpy(), level, used.w.to_numpy())
        assert fit.objective == pytest.approx(expected, rel=1e-9)
        assert list(fit.effects["firm"]) == list("abcdef")
    assert (process.feature_names, process.coefs.shape) == (("x",), (3, 1))
    assert process.summary(n_boot=40).names == ("(Intercept)", "x")
    each = np.column_stack([fit.predict(used) for fit in process.fits])
    assert_allclose(process.predict(used), np.sort(each, axis=1))


@pytest.mark.parametrize("penalty", [{"alpha": 5.0}, {"lasso": 20.0}])
def test_penalties_give_the_separate_fits(penalty):
    X, y = heavy_table(300, 3, 0)
    process = rs.quantile_process(X, y, quantiles=LEVELS, **penalty)
    for fit in process.fits:
        assert fit.objective == pytest.approx(rs.fit(X, y, loss=fit.loss, **penalty).objective)
    assert np.isnan(process.summary(n_boot=40).uniform_lower).all() == ("lasso" in penalty)


@pytest.mark.parametrize("vcov", ["bootstrap", "robust"])
def test_every_storage_gives_the_same_bands(vcov, tmp_path):
    X, y = heavy_table(600, 2, 0)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(tmp_path / "table.parquet")
    lazy = da.from_array(X, (250, 2)), da.from_array(y, 250)
    with rs.scan(tmp_path / "table.parquet", target="y") as table:
        first, *others = (
            rs.quantile_process(*data, quantiles=LEVELS).summary(vcov=vcov, n_boot=40)
            for data in [(X, y), (table,), lazy]
        )
    for other in others:
        assert_allclose(other.uniform_upper, first.uniform_upper, rtol=1e-6)


def test_predictions_never_cross_where_the_lines_do(panel):
    process = rs.quantile_process(panel[["x"]].to_numpy(), panel.y, quantiles=LEVELS)
    far = np.array([[-50.0], [0.5], [50.0]])
    lines = process.intercepts + far @ process.coefs.T
    assert (np.diff(lines[0]) < 0).all()
    assert_allclose(process.predict(far), np.sort(lines, axis=1))
    assert_allclose(process.predict(da.from_array(far, (2, 1))).compute(), process.predict(far))
    with pytest.raises(rs.InputError, match="NaN"):
        process.predict([[np.nan]])


def test_an_offset_given_as_values_is_needed_again(panel):
    process = rs.quantile_process(panel[["x"]], panel.y, quantiles=LEVELS, offset=panel.base.values)
    with pytest.raises(rs.InputError, match="offset"):
        process.predict(panel)


@pytest.mark.parametrize("bad", [[], [0, 0.5], [0.5, 1], [np.nan], [[0.5]], "median", None, 9])
def test_bad_quantiles_are_refused(bad):
    with pytest.raises(rs.InputError, match="quantiles"):
        rs.quantile_process([[0], [1]], [0, 1], quantiles=bad)


def test_a_pickled_process_needs_its_data_again():
    X, y = heavy_table(100, 2, 0)
    process = rs.quantile_process(X, y, quantiles=LEVELS)
    copy = pickle.loads(pickle.dumps(process))
    with pytest.raises(rs.InputError, match="without its data"):
        copy.summary()
    with pytest.raises(rs.InputError, match="not the data"):
        copy.summary(X, y + 1)
    bands = pickle.loads(pickle.dumps(copy.summary(X, y)))
    assert_array_equal(bands.lower, process.summary().lower)


def test_names_stay_text_in_tables_and_plots(panel):
    name = "<b>$\\x$"
    process = rs.quantile_process(panel[["x"]].set_axis([name], axis=1), panel.y, quantiles=LEVELS)
    bands = process.summary()
    for result in process, bands:
        assert "&lt;b&gt;<span>$</span>" in result._repr_html_()
        assert pd.DataFrame(result.to_dict()).estimate[1::2].tolist() == [*process.coefs[:, 0]]
    assert name in repr(bands)
    assert "Test of equal slopes at all 3 quantiles: p " in repr(bands)
    figure = process.plot(name, figure=Figure())
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert_array_equal(ax.lines[0].get_xydata(), np.column_stack([LEVELS, process.coefs]))
    assert_allclose(ax.lines[1].get_ydata(), np.polyfit(panel.x, panel.y, 1)[0])
    assert len(ax.collections) == 2
    with pytest.raises(rs.InputError, match="No coefficient is named 'z'"):
        process.plot("z")


def test_a_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setattr(_plotting, "find_spec", lambda name: None)
    with pytest.raises(rs.InputError, match=r"rowsift\[report\]"):
        rs.quantile_process([[0], [1], [2]], [0, 1, 3], quantiles=LEVELS).plot()
