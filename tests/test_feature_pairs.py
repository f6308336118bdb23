"""Features in combination, against the same model as a dense matrix of only the rows that count."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import rowsift as rs
from rowsift.regression.methods import Folds

N_ROWS, N_FIRMS = 160, 8
TERMS = "x + log(z) + g + offset(o)"
PLAIN = {"sample_weight": "w", "drop_missing": True}


def panel(loss, n_rows=N_ROWS, n_firms=N_FIRMS):
    rng = np.random.default_rng(0)
    x, o, noise = rng.standard_normal((3, n_rows))
    firm, w = np.arange(n_rows) % n_firms, rng.uniform(0.5, 2, n_rows)
    frame = pd.DataFrame({"x": x, "o": o / 3, "firm": firm, "w": w})
    frame["z"], frame["g"] = rng.uniform(1, 3, n_rows), rng.choice(list("abc"), n_rows)
    frame["town"] = rng.integers(20, size=n_rows)
    eta = x / 8 + o / 3 + np.sin(firm) / 3
    responses = {
        "logistic": 1.0 * (rng.random(n_rows) < special.expit(eta)),
        "binomial": rng.binomial(4, special.expit(eta)) / 4,
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
    }
    return frame.assign(y=responses.get(loss, eta + noise))


@dataclass
class Case:
    """A panel with missing cells, zero weights and, where that can be, a separated first firm."""

    loss: str
    frame: pd.DataFrame
    data: object
    options: dict
    separated: np.ndarray

    @property
    def present(self):
        return self.frame.notna().all(axis=1).to_numpy()

    @property
    def used(self):
        return self.present & (self.frame.w > 0).to_numpy() & ~self.separated

    @property
    def rows(self):
        return self.frame[self.used]

    @property
    def matrix(self):
        """Four features, and then the firms' dummies."""
        rows = self.rows
        dummies = pd.get_dummies(rows[["g", "firm"]].astype("category"), drop_first=True)
        return np.column_stack([rows.x, np.log(rows.z), dummies]).astype(float)

    def dense(self, function, **options):
        rows = self.rows
        return function(self.matrix, rows.y, offset=rows.o, sample_weight=rows.w, **options)

    def positions(self, rows):
        """A file counts only its complete rows."""
        return self.data.row_numbers(rows) - 1 if isinstance(self.data, rs.Table) else rows


@pytest.fixture(
    scope="module",
    params=[
        "l2 dask",
        "l2 parquet",
        "quantile:0.3 frame",
        "huber:1 csv",
        "logistic frame",
        "poisson parquet",
        "gamma frame",
        "binomial csv",
    ],
)
def case(request, tmp_path_factory):
    loss, storage = request.param.split()
    frame = panel(loss)
    frame.loc[[3, 50], "x"], frame.loc[20, "y"], frame.loc[[9, 70], "w"] = np.nan, np.nan, 0.0
    separated = (frame.firm == 0).to_numpy() & (loss in ("logistic", "poisson", "binomial"))
    frame.loc[separated, "y"] = 0.0
    data = frame.set_axis(frame.index[::-1])
    if storage == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
    elif storage != "frame":
        path = tmp_path_factory.mktemp("pairs") / f"panel.{storage}"
        getattr(frame, f"to_{storage}")(path, index=False)
        data = rs.scan(path)
    options = PLAIN | {"formula": f"y ~ {TERMS} | firm", "loss": loss, "on_separation": "drop"}
    return Case(loss, frame, data, options, separated)


def test_fit_errors_and_saved_model(case, tmp_path):
    fit, dense = rs.fit(case.data, **case.options), case.dense(rs.fit, loss=case.loss)
    rows = case.rows
    assert_array_equal(case.positions(fit.separated), np.flatnonzero(case.separated))
    assert_allclose(fit.coef, dense.coef[:4], atol=1e-4)
    effects = [value for value in fit.effects["firm"].values() if not np.isnan(value)]
    assert_allclose([fit.intercept, *effects], [dense.intercept, 0, *dense.coef[4:]], atol=1e-4)
    assert fit.unidentified == ("firm[0]",) * int(case.separated.any())

    fit.save(tmp_path / "model.json")
    loaded = rs.load(tmp_path / "model.json")
    assert_allclose(loaded.predict(rows), dense.predict(case.matrix, offset=rows.o), atol=1e-4)
    for vcov, kind, cluster in [
        ("iid", "auto", None),
        ("HC3", "sampling", None),
        ("HC1", "auto", "town"),
    ]:
        options = {"vcov": vcov, "weight_kind": kind}
        found = loaded.summary(case.data, sample_weight="w", cluster=cluster, **options)
        expected = dense.summary(cluster=cluster and rows.town, **options)
        assert_allclose(found.std_error, expected.std_error[:5], rtol=1e-3)


def test_lasso_path_meets_the_optimality_conditions(case):
    path = rs.lasso_path(case.data, penalties=[2.0], alpha=3, **case.options)
    fit, rows = path.fits[0], case.rows
    single = rs.fit(case.data, lasso=2, alpha=3, **case.options)
    assert fit.converged
    assert fit.objective == pytest.approx(single.objective, rel=1e-8)
    assert_array_equal(fit.separated, single.separated)
    if case.loss.startswith("quantile"):
        return  # Its gradient is not unique.
    residuals = rows.y - fit.predict(
        rows, kind="linear" if case.loss in ("l2", "huber:1") else "mean"
    )
    duals = {
        "l2": 2 * residuals,
        "huber:1": residuals.clip(-1, 1),
        "gamma": residuals / (rows.y - residuals),
    }.get(case.loss, residuals)
    descent = case.matrix.T @ (rows.w * duals)
    assert_allclose(descent[4:], 0, atol=1e-3)
    slack = (descent[:4] - 3 * fit.coef) / 2
    assert_allclose(slack, np.where(fit.coef, np.sign(fit.coef), slack.clip(-1, 1)), atol=1e-3)


def test_influence(case):
    found, dense = rs.influence(case.data, **case.options), case.dense(rs.influence, loss=case.loss)
    places = case.positions(np.arange(len(found.leverage)))
    used = case.used[places]
    assert_allclose(np.asarray(found.cooks_distance)[used], dense.cooks_distance, atol=1e-4)
    assert_allclose(np.asarray(found.dfbetas)[used, 1:], dense.dfbetas[:, 1:5], atol=1e-3)


def test_audit_is_confirmed_on_the_users_rows(case):
    options = case.options | {"by": "town" if isinstance(case.data, rs.Table) else None}
    found = rs.audit(case.data, coefficient="x", max_share=0.5, **options)
    gone = case.positions(found.rows)
    refit = rs.fit(case.frame.drop(gone), **case.options)
    assert found.estimate_without == pytest.approx(refit.coef[0], abs=1e-4)
    assert found.estimate * refit.coef[0] < 0
    assert not options["by"] or set(found.groups) == set(case.frame.town[gone])


def test_coreset_keeps_the_model(case):
    options = {key: value for key, value in case.options.items() if key != "on_separation"}
    core = rs.coreset(case.data, size=100, rng=0, **options)
    rows = case.frame.loc[case.positions(core.indices)]
    assert_allclose(core.X["x"], rows.x)
    assert (rows.w > 0).all()
    if case.loss == "l2":
        assert rs.distortion(core, case.data, sample_weight="w").worst < 1


@pytest.mark.parametrize("loss", ["l2", "mm", "poisson"])
def test_hundreds_of_levels(loss):
    frame = panel(loss, 1050, 210).astype({"firm": "category"})
    options = PLAIN | {"loss": loss, "on_separation": "drop"}
    absorbed = rs.fit(frame, formula=f"y ~ {TERMS} | firm", **options)
    plain = rs.fit(frame, formula=f"y ~ {TERMS} + firm", **options)
    assert_allclose(absorbed.coef, plain.coef[:4], atol=0.1 if loss == "mm" else 1e-5)
    matrix = np.column_stack([frame.x, pd.get_dummies(frame.firm)]).astype(float)
    expected = (np.linalg.qr(matrix * np.sqrt(frame.w.to_numpy())[:, None])[0] ** 2).sum(axis=1)
    assert_allclose(rs.leverage_scores(frame, formula="~ x | firm", **PLAIN), expected)


def test_quantile_process_and_audit_agree_with_a_single_fit():
    frame, options = panel("l1"), PLAIN | {"formula": f"y ~ {TERMS} | firm"}
    fit = rs.fit(frame, loss="quantile:0.3", lasso=1, **options)
    process = rs.quantile_process(frame, quantiles=[0.3, 0.6], lasso=1, **options)
    assert process.fits[0].objective == pytest.approx(fit.objective, rel=1e-8)
    options["loss"] = "quantile:0.3"
    for test in {"n_boot": 20}, {"cluster": "town", "vcov": "robust"}:
        found = rs.audit(
            frame, coefficient="x", change="significance", max_share=1e-3, **test, **options
        )
        expected = rs.fit(frame, **options).summary(**test).p_value[1]
        assert found.p_value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("loss", ["l2", "logistic"])
def test_folds_leave_out_the_levels_that_they_cannot_estimate(loss, monkeypatch):
    monkeypatch.setattr(Folds, "of", lambda self, block: block.index % 7 % 3)
    frame = panel(loss, 240, 80)
    options = {"formula": "y ~ x + z | firm", "loss": loss, "on_separation": "drop"}
    path = rs.lasso_path(frame, penalties=[1.0], cv=3, **options)
    frame, losses = frame.drop(path.fits[0].separated), []
    for fold in range(3):
        is_held = frame.index % 7 % 3 == fold
        train = (
            frame[~is_held]
            .groupby("firm")
            .filter(lambda rows: loss == "l2" or rows.y.nunique() > 1)
        )
        held = frame[is_held & frame.firm.isin(train.firm)]
        eta = rs.fit(train, lasso=len(train) / len(frame), **options).predict(held)
        losses += list((held.y - eta) ** 2 if loss == "l2" else np.logaddexp(0, eta) - held.y * eta)
    assert path.cv_loss[0] == pytest.approx(np.mean(losses), rel=1e-4)


def test_a_lasso_summary_refuses_other_data():
    frame, options = panel("l2"), {"formula": "y ~ x + z", "loss": "l2", "sample_weight": "w"}
    fit = rs.lasso_path(frame, n_penalties=3, alpha=1, standardize=True, **options).fits[1]
    assert fit.summary(frame, sample_weight="w").r_squared == fit.summary().r_squared
    with pytest.raises(rs.InputError, match="not the data"):
        fit.summary(frame[:100], sample_weight="w")


def test_a_lasso_with_nothing_to_penalise():
    frame, options = panel("l1"), {"formula": "y ~ 1 | firm", "loss": "l1"}
    expected = rs.fit(frame, **options).objective
    assert rs.fit(frame, lasso=1, **options).objective == pytest.approx(expected)


@pytest.mark.parametrize("shift", [1e5, 1e7])
def test_a_weak_lasso_of_a_huge_response_converges(shift):
    frame, options = panel("l2"), {"formula": "y ~ x + z", "loss": "l2"}
    moved = frame.assign(y=frame.y + shift)
    assert rs.fit(moved, lasso=0.01, **options).converged
    near, far = (rs.lasso_path(one, n_penalties=4, cv=3, **options) for one in (frame, moved))
    assert far.gaps.max() <= 1e-9
    assert_allclose(far.cv_loss, near.cv_loss, rtol=1e-6)


def test_a_coreset_offers_only_its_own_remedies_for_separation():
    frame = panel("poisson")
    frame.loc[frame.firm == 1, "y"] = 0.0
    with pytest.raises(rs.SeparationError, match="Leave those rows out"):
        rs.coreset(frame, formula="y ~ x | firm", loss="poisson", size=80, calibrate=True)


@pytest.mark.parametrize("seed", range(3))
def test_hubers_threshold_settles_under_a_lasso_that_samples(seed):
    frame = panel("huber", 20_000)
    fit = rs.fit(frame, formula=f"y ~ 0 + {TERMS}", loss="huber", lasso=2, alpha=3, rng=seed)
    assert fit.converged
    assert fit.n_passes <= 60
    median = np.median(np.abs(frame.y - fit.predict(frame)))
    assert fit.loss.threshold == pytest.approx(1.345 * median / special.ndtri(0.75), rel=1e-4)
