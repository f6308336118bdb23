import pickle
from functools import partial

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from support import shared_file, with_ones

import rowsift as rs

RNG = np.random.default_rng(0)
X = RNG.standard_t(5, (600, 3))
ETA = X @ [0.15, 0.5, 0]
Y = ETA + RNG.standard_normal(600)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=Y, firm=RNG.integers(0, 40, 600))
COUNTS, LABELS = RNG.poisson(np.exp(ETA)), RNG.logistic(size=600) < ETA
RESPONSES = {"logistic": LABELS, "hinge": LABELS, "poisson": COUNTS, "gamma": np.exp(Y)}


def kept(found, n_rows=600):
    return ~np.isin(np.arange(n_rows), found.rows)


@pytest.mark.parametrize(
    ("study", "fewest"), [("mexico", 1), ("philippines", 9), ("bosnia", 13), ("mongolia", 15)]
)
def test_microcredit(study, fewest):
    table = rs.scan(shared_file(f"microcredit/{study}.csv"))
    found = rs.audit(table, formula="profit ~ treatment", loss="l2", coefficient="treatment")
    assert found.size == fewest
    assert fewest - 1 <= found.at_least <= fewest


@pytest.mark.parametrize("loss", ["l2", "quantile:0.7", "huber", "lp:1.5", *RESPONSES])
def test_a_fit_of_the_other_rows_has_the_other_sign(loss):
    y, weights, offset = RESPONSES.get(loss, Y), 1 + np.abs(X[:, 2]), X[:, 2] / 10
    found = rs.audit(X, y, loss=loss, coefficient=0, sample_weight=weights, offset=offset)
    rest = kept(found)
    model = rs.fit(X[rest], y[rest], loss=loss, sample_weight=weights[rest], offset=offset[rest])
    assert model.coef[0] * found.estimate < 0
    assert found.estimate_without == pytest.approx(model.coef[0], abs=1e-4)
    assert (found.at_least is None) == (loss != "l2")


def test_every_optimum_of_a_median_has_the_other_sign():
    for seed in range(2):
        rng = np.random.default_rng(seed)
        treated = np.arange(24) % 2
        y = treated / 4 + rng.standard_normal(24)
        found = rs.audit(treated[:, None], y, loss="l1", coefficient=0)
        assert found.size
        rest = kept(found, 24)
        A, n_rows = with_ones(treated[rest]), rest.sum()
        optimum = rs.fit(A[:, 1:], y[rest], loss="l1").objective
        nearest = linprog(
            np.append([0, -np.sign(found.estimate)], np.zeros(2 * n_rows)),
            A_ub=[np.append([0, 0], np.ones(2 * n_rows))],
            b_ub=[optimum + 1e-9],
            A_eq=np.hstack([A, np.eye(n_rows), -np.eye(n_rows)]),
            b_eq=y[rest],
            bounds=[(None, None)] * 2 + [(0, None)] * (2 * n_rows),
        )
        assert nearest.x[1] * found.estimate < 0


@pytest.mark.parametrize(
    ("name", "errors"),
    [("c", {}), ("a", {"vcov": "HC3"}), ("a", {"cluster": "firm", "level": 0.9})],
)
def test_significance_changes_either_way(name, errors):
    model = {"formula": "y ~ a + b + c", "loss": "l2"}
    found = rs.audit(FRAME, **model, coefficient=name, change="significance", **errors)
    before, after = (
        rs.fit(rows, **model).summary(**errors).p_value[1 + "abc".index(name)]
        for rows in (FRAME, FRAME[kept(found)])
    )
    assert (found.p_value, found.p_value_without) == pytest.approx((before, after))
    assert (before < 1 - found.level) != (after < 1 - found.level)
    assert found.at_least is None


def test_storage_does_not_matter(tmp_path, set_block_rows):
    expected = rs.audit(X, Y, loss="l2", coefficient=0)
    set_block_rows(250)
    for given in sparse.csr_array(X), da.from_array(X, (220, -1)):
        found = rs.audit(given, Y, loss="l2", coefficient=0)
        assert (sorted(found.rows), found.at_least) == (sorted(expected.rows), expected.at_least)
    FRAME.to_parquet(tmp_path / "panel.parquet")
    options = {"formula": "y ~ a + b", "loss": "l2", "coefficient": "a", "by": "firm"}
    expected = rs.audit(FRAME, **options)
    for given in rs.scan(tmp_path / "panel.parquet"), dd.from_pandas(FRAME, 2):
        found = rs.audit(given, **options)
        assert list(found.rows) == list(expected.rows)


@pytest.mark.parametrize("errors", [{}, {"cluster": FRAME["firm"].to_numpy()}])
def test_significance_on_dask(errors):
    options = {"loss": "poisson", "coefficient": 0, "change": "significance", **errors}
    found = rs.audit(da.from_array(X, (300, -1)), COUNTS, **options)
    assert found.p_value < 0.05 < found.p_value_without


def test_rows_are_counted_with_those_that_lack_a_value():
    frame = FRAME.assign(b=FRAME["b"].where(FRAME.index % 7 > 0))
    model = {"formula": "y ~ a + b", "loss": "l2", "drop_missing": True}
    found = rs.audit(frame, **model, coefficient="a")
    assert rs.fit(frame[kept(found)], **model).coef[0] == pytest.approx(found.estimate_without)


def test_many_absorbed_levels_and_the_curves():
    frame = FRAME.assign(firm=np.random.default_rng(1).integers(0, 260, 600))
    model = {"formula": "y ~ a + b | firm", "loss": "l2", "alpha": 30}
    found = rs.audit(frame, **model, coefficient="a", trace=2)
    assert 1 <= found.at_least <= found.size
    assert found.trace[[0, -1], 0].tolist() == [0, found.size]
    for size, estimate in found.trace:
        rest = frame.drop(found.rows[: int(size)])
        assert rs.fit(rest, **model).coef[0] == pytest.approx(estimate)
        assert size == found.size or found.bound[int(size)] <= estimate


def test_it_says_when_nothing_is_found():
    proven, unproven = (
        rs.audit(X, Y, loss=loss, coefficient=1, max_share=0.02) for loss in ("l2", "huber")
    )
    assert proven.rows is unproven.rows is None
    assert proven.finding() == "No 12 of the 600 rows can change the sign."
    assert unproven.finding().startswith("No set of up to 12 of the 600 rows (2%) was found")
    assert repr(pickle.loads(pickle.dumps(proven))) == repr(proven)


@pytest.mark.parametrize("loss", ["l2", "poisson"])
def test_a_set_that_leaves_no_coefficient_does_not_count(loss):
    is_rare = np.arange(600) < 2
    found = rs.audit(is_rare[:, None], COUNTS + 90 * is_rare, loss=loss, coefficient=0)
    assert found.rows is None
    assert sorted(found.unidentifying) == [0, 1]
    assert "unidentified, which does not count" in found.finding()


def test_a_list_goes_on_past_an_aliased_column():
    twins = np.column_stack([X[:, 0], X[:, 0]])
    first, second = rs.audit(twins, Y, loss="l2", coefficient=None)
    assert first.size
    assert second.rows is None
    with pytest.raises(rs.InputError, match="combination of other columns"):
        rs.audit(twins, Y, loss="l2", coefficient="x1")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coefficient": "x9"}, "'x0'"),
        ({"coefficient": 3}, "only 3"),
        ({"change": "size"}, "significance"),
        ({"loss": "tukey:3"}, "convex"),
        ({"by": [1, 2]}, "by"),
        ({"vcov": "HC1"}, "significance"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(rs.InputError, match=message):
        rs.audit(X, Y, **{"loss": "l2", "coefficient": 0} | changes)


@pytest.mark.parametrize("options", [{"by": "g"}, {"cluster": "g", "change": "significance"}])
def test_drop_missing_drops_the_rows_that_have_no_group(options, tmp_path):
    rng = np.random.default_rng(0)
    x, group = rng.standard_normal(80), np.where(np.arange(80) < 3, np.nan, np.arange(80) % 20)
    frame = pd.DataFrame({"x": x, "y": 0.2 * x + rng.standard_normal(80), "g": group})
    frame.to_csv(tmp_path / "t.csv", index=False)
    audit = partial(rs.audit, formula="y ~ x", loss="l2", coefficient="x", **options)
    expected = audit(frame[3:])
    for table in frame, rs.scan(tmp_path / "t.csv"):
        with pytest.warns(rs.DataWarning, match="missing in 3 rows"):
            found = audit(table, drop_missing=True)
        assert found.estimate == pytest.approx(expected.estimate)
        assert found.rows.tolist() == (expected.rows + 3).tolist()


@pytest.mark.parametrize("seed", range(12))
def test_a_median_fit_of_mostly_zeros_has_no_sign(seed):
    rng = np.random.default_rng(seed)
    X, y = 30 + 9 * rng.standard_normal((600, 2)), rng.poisson(5, 600) * (rng.random(600) < 0.25)
    assert "is zero" in rs.audit(X, y, loss="l1", coefficient=0).obstacle
