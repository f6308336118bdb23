"""Saved models. The files in ``saved/`` are format 1: never rewrite them, only add others."""

import errno
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rowsift as rs

SAVED = Path(__file__).with_name("saved")
STORED = sorted(path.stem for path in SAVED.glob("*.json"))


def shops(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, size = rng.normal(size=n), rng.uniform(1, 9, n)
    city, shop = rng.integers(3, size=n), rng.integers(12, size=n)
    linear = 0.5 * x + 0.1 * size + 0.3 * city
    return pd.DataFrame(
        {
            "x": x,
            "size": size,
            "city": np.array(["Oslo", "Zürich", '<b>"$1"\\'])[city],
            "shop": shop,
            "open": rng.random(n) < 0.5,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D"),
            "y": linear + rng.standard_t(3, n),
            "count": rng.poisson(np.exp(linear)),
            "cost": rng.gamma(2, np.exp(linear)),
            "share": rng.binomial(5, 1 / (1 + np.exp(-linear)), n) / 5,
            "sold": np.where(rng.logistic(linear - 0.8) > 0, "yes", "no"),
            "rare": np.where(shop == 0, 0, rng.poisson(3, n)),
        }
    )


MODELS = {
    "l1": {"formula": "y ~ x + city + open", "loss": "l1"},
    "l2_ridge": {"formula": "y ~ 0 + x * city", "loss": "l2", "alpha": 2.0},
    "quantile_effects": {"formula": "y ~ x + size | shop + city", "loss": "quantile:0.8"},
    "huber_splines": {"formula": "y ~ bs(size, df=5) + cr(x, df=4)", "loss": "huber"},
    "lp_functions": {
        "formula": "log(cost) ~ poly(x, 2) + scale(size) + center(sqrt(size)) + I(abs(x)**3)",
        "loss": "lp:1.5",
    },
    "tukey_dates": {"formula": "y ~ day + C(month(day)) + weekday(day)", "loss": "tukey:4"},
    "biweight": {"formula": "y ~ x + C(city, Treatment('Zürich'))", "loss": "biweight:4.685"},
    "mm": {"formula": "y ~ x + size", "loss": "mm"},
    "logistic": {"formula": "sold ~ x + city", "loss": "logistic"},
    "hinge": {"formula": "I(count > 1) ~ x + size", "loss": "hinge", "alpha": 1.0},
    "poisson_offset": {"formula": "count ~ x + offset(log(size))", "loss": "poisson"},
    "poisson_separated": {
        "formula": "rare ~ x + C(shop)",
        "loss": "poisson",
        "on_separation": "drop",
    },
    "gamma": {"formula": "cost ~ x", "offset": "size", "loss": "gamma"},
    "tweedie": {"formula": "count ~ x + size", "loss": "tweedie:1.5"},
    "binomial": {"formula": "share ~ x + city", "loss": "binomial"},
    "lasso": {"formula": "y ~ x + size + C(shop)", "loss": "l1", "lasso": 6.0},
}
FIELDS = [
    "intercept", "objective", "gap", "converged", "rank", "n_passes", "alpha", "lasso", "n_rows",
    "n_dropped", "aliased", "classes", "unidentified", "feature_names", "coefficients", "effects",
]  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_saved_one_to_the_bit(name, tmp_path):
    frame, new = shops(), shops(40, seed=1)
    model = rs.fit(frame, **MODELS[name])
    model.save(tmp_path / "model.json")
    loaded = rs.load(tmp_path / "model.json")
    assert loaded.loss == model.loss
    assert {key: getattr(loaded, key) for key in FIELDS} == {k: getattr(model, k) for k in FIELDS}
    assert_array_equal(loaded.separated, model.separated)
    assert loaded.predict(new).tobytes() == model.predict(new).tobytes()
    assert_allclose(loaded.predict(pl.from_pandas(new)), model.predict(new), rtol=1e-12)
    assert_allclose(loaded.summary(frame).std_error, model.summary().std_error, rtol=1e-9)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


@pytest.mark.parametrize("name", STORED)
def test_the_files_of_format_1_still_predict_what_they_did(name):
    rows = pd.read_csv(SAVED / "rows.csv", parse_dates=["day"])
    expected = pd.read_csv(SAVED / "predictions.csv")[name]
    X = rows[["x", "size"]].to_numpy() if name == "array" else rows
    assert_allclose(rs.load(SAVED / f"{name}.json").predict(X), expected, rtol=1e-12)


def test_every_kind_of_model_has_a_stored_file():
    assert {*MODELS, "array", "frame", "file"} <= set(STORED)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.json"
    rs.fit(shops(), **MODELS["logistic"]).save(path)
    return path


def test_the_file_is_readable_and_does_not_grow_with_the_rows(saved, tmp_path):
    record = json.loads(saved.read_text("utf-8"))
    assert record["format"] == 1
    assert dict(record["coefficients"]) == rs.load(saved).coefficients
    assert "Zürich" in saved.read_text("utf-8")
    rs.fit(shops(6000), **MODELS["logistic"]).save(tmp_path / "long.json")
    assert (tmp_path / "long.json").stat().st_size < 1.05 * saved.stat().st_size


def test_a_file_laid_out_anew_still_opens(saved):
    before = rs.load(saved).coefficients
    record = json.loads(saved.read_text("utf-8"))
    saved.write_text(json.dumps(record, sort_keys=True, indent=8), encoding="utf-16")
    assert rs.load(saved).coefficients == before


def test_a_newer_format_says_to_upgrade(saved):
    saved.write_text('{"format": 2, "anything": []}')
    with pytest.raises(rs.InputError, match=r"format 2.*Upgrade rowsift"):
        rs.load(saved)


def test_a_changed_digit_and_a_cut_are_found(saved):
    text = saved.read_text("utf-8")
    slope = repr(rs.load(saved).coefficients["x"])
    for damaged in text.replace(slope, slope[:3] + "9" + slope[3:]), text[: len(text) // 2]:
        saved.write_text(damaged, "utf-8")
        with pytest.raises(rs.InputError, match="is damaged"):
            rs.load(saved)


def paths_in(value, path=()):
    members = value.items() if isinstance(value, dict) else enumerate(value)
    for key, member in members:
        yield (*path, key)
        if isinstance(member, dict | list):
            yield from paths_in(member, (*path, key))


@pytest.mark.parametrize("name", ["logistic", "huber_splines", "lp_functions", "poisson_separated"])
def test_any_wrong_member_gives_a_model_or_a_clear_error(name, tmp_path):
    original = json.loads((SAVED / f"{name}.json").read_text("utf-8"))
    del original["checksum"]
    rng, paths, new = np.random.default_rng(0), list(paths_in(original)), shops(20)
    wrong = [None, True, -1, 1e308, "__import__('os')", [], {}, [[]], {"kind": "eval"}]
    n_refused = 0
    for _ in range(150):
        *parents, key = paths[rng.integers(len(paths))]
        record = inner = json.loads(json.dumps(original))
        for parent in parents:
            inner = inner[parent]
        inner[key] = wrong[rng.integers(len(wrong))]
        (tmp_path / "model.json").write_text(json.dumps(record))
        try:
            assert rs.load(tmp_path / "model.json").predict(new).shape == (20,)
        except rs.InputError:
            n_refused += 1
    assert n_refused > 100


@pytest.mark.parametrize(
    "content", [b"", b"x,y\n1,2\n", b"[1]", b"{}", pickle.dumps({"format": 1})]
)
def test_another_kind_of_file_is_refused(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(rs.InputError, match="not a saved model"):
        rs.load(tmp_path / "other")


def test_a_custom_loss_is_saved_without_its_code(tmp_path):
    loss = rs.losses.Custom(lambda r: r**2, growth=(2, 2), derivative=lambda r: 2 * r)
    model = rs.fit(frame := shops(), formula="y ~ x", loss=loss)
    model.save(tmp_path / "model.json")
    loaded = rs.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict(frame), model.predict(frame))
    with pytest.raises(rs.InputError):
        loaded.summary(frame)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(rs.InputError, match="No space left"):
        rs.fit(shops(), formula="y ~ x", loss="l2").save(saved)
    assert saved.read_bytes() == before
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]
    with pytest.raises(rs.InputError, match="folder does not exist"):
        rs.load(saved).save(saved.parent / "absent" / "model.json")


def test_effects_stand_apart_and_add_up_to_the_prediction():
    frame = shops()
    model = rs.fit(frame, formula="y ~ x + size | shop + city", loss="l2")
    dummies = rs.fit(frame, formula="y ~ x + size + C(shop) + city", loss="l2")
    assert model.feature_names == ("x", "size")
    assert list(model.coefficients) == ["(Intercept)", "x", "size"]
    assert_allclose(model.coef, dummies.coef[:2])
    effects = sum(frame[column].map(levels) for column, levels in model.effects.items())
    by_hand = model.intercept + frame[["x", "size"]] @ model.coef + effects
    assert_allclose(by_hand, dummies.predict(frame), atol=1e-10)
    assert dummies.effects == {}


def test_rows_like_the_separated_ones_have_a_mean_of_zero():
    frame = shops()
    means = rs.fit(frame, **MODELS["poisson_separated"]).predict(frame, kind="mean")
    assert_array_equal(means == 0, frame.shop == 0)


def test_a_notebook_shows_names_as_text():
    page = rs.fit(shops(), **MODELS["l1"])._repr_html_()
    assert "city[Oslo]" in page
    assert '<b>"' not in page
    assert "<table>" in page
