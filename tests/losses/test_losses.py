import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rowsift as rs
from rowsift.losses import Custom, Hinge, Huber, Logistic, Lp, Quantile, Relu, Tukey
from rowsift.losses._parse import as_loss
from rowsift.losses._response import with_signed_labels
from rowsift.rows import open_rows

T = np.array([-30.0, -2.5, -0.7, -0.01, 0.02, 0.4, 1.3, 6.0, 45.0])


def gamma(z, p):
    return np.where(np.abs(z) <= 1, p / 2 * z**2, np.abs(z) ** p - 1 + p / 2)


DEFINITIONS = {
    "l1": np.abs,
    "l2": np.square,
    "lp:0.5": lambda t: np.abs(t) ** 0.5,
    "lp:3": lambda t: np.abs(t) ** 3,
    "quantile:0.9": lambda t: np.where(t > 0, 0.9 * t, -0.1 * t),
    "huber:2": lambda t: np.where(np.abs(t) <= 2, t**2 / 2, 2 * np.abs(t) - 2),
    "huber:2,0.5": lambda t: 4 * gamma(t / 2, 0.5),
    "huber:2,3": lambda t: 4 * gamma(t / 2, 3),
    "tukey:4.7": lambda t: np.minimum(t**2, 4.7**2),
    "logistic": lambda t: np.logaddexp(0, t),
    "hinge": lambda t: np.maximum(0, 1 + t),
    "relu:1.5": lambda t: np.maximum(0, t) ** 1.5,
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_value_derivative_and_name(name):
    loss, definition = as_loss(name), DEFINITIONS[name]
    assert_allclose(loss(T), definition(T), rtol=1e-13)
    numerical = (definition(T + 1e-6) - definition(T - 1e-6)) / 2e-6
    assert_allclose(loss.derivative(T), numerical, rtol=1e-6, atol=1e-8)
    assert str(loss) == name
    assert pickle.loads(pickle.dumps(loss)) == loss


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if not as_loss(name).classifies])
def test_stated_growth_holds(name):
    loss, t = as_loss(name), 2.0 ** np.arange(-20, 20)
    powers = np.log2(loss(2 * t) / loss(t))
    assert_allclose([powers.min(), powers.max()], loss.growth, atol=0.15)


@pytest.mark.parametrize("loss", [Lp(1.5), Lp(3), Huber(2), Huber(2, 1.5), Logistic()], ids=str)
def test_conjugate_meets_fenchels_equality(loss):
    slope = loss.derivative(T)
    assert_allclose(loss(T) + loss._conjugate(slope), slope * T, rtol=1e-9, atol=1e-12)


def test_thresholds_may_differ_by_row():
    thresholds = np.linspace(0.5, 9, len(T))
    for family in Huber, Tukey:
        separately = [family(c)(t) for c, t in zip(thresholds, T, strict=True)]
        assert_allclose(family(thresholds)(T), separately)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Lp(0), "above 0"),
        (lambda: Quantile(1), "below 1"),
        (lambda: Relu(np.nan), "finite"),
        (lambda: Huber([1, -1]), "row 1"),
        (lambda: Tukey([[1]]), "one for each row"),
        (lambda: Huber()(1.0), "no threshold"),
        (lambda: as_loss("l3"), "'lp:1.5'"),
        (lambda: as_loss("tukey"), "tukey:4.7"),
        (lambda: as_loss(Hinge), "rowsift.losses"),
        (lambda: Custom(np.abs, 1), "two powers"),
        (lambda: Custom(np.abs, (2, 1)), "at least 2"),
        (lambda: Custom("abs", (1, 1)), "fails on an array"),
        (lambda: Custom(lambda r: max(r, -r), (1, 1)), "NumPy"),
        (lambda: Custom(lambda r: np.sum(r**2), (2, 2)), "not their sum"),
        (lambda: Custom(np.cosh, (1, 2)), "subtract"),
        (lambda: Custom(lambda r: r, (1, 1)), "positive"),
        (lambda: Custom(np.square, (1, 1)), "faster"),
        (lambda: Custom(np.abs, (2, 2)), "slower"),
    ],
)
def test_bad_losses_are_refused(build, message):
    with pytest.raises(rs.InputError, match=message):
        build()


@pytest.mark.parametrize("derivative", [None, lambda z: np.clip(z, -1, 1)])
@pytest.mark.parametrize("threshold", [2.0, np.linspace(0.5, 9, len(T))])
def test_a_custom_loss_can_restate_hubers(derivative, threshold):
    own = Custom(lambda z: gamma(z, 1), (1, 2), derivative=derivative, threshold=threshold)
    assert_allclose(own(T), Huber(threshold)(T))
    assert_allclose(own.derivative(T), Huber(threshold).derivative(T), rtol=1e-8)


@pytest.mark.parametrize("family", [Huber, Tukey])
def test_losses_with_a_threshold_for_each_row_compare_by_value(family):
    thresholds = np.array([1.0, 2.0])
    assert len({family(thresholds), family([1, 2]), family(2 * thresholds), family(1)}) == 3
    assert family(1) == family(1.0) != Huber(1, p=2)


def test_the_pass_that_finds_the_labels_also_weighs_them(set_block_rows):
    set_block_rows(7)
    labels, weights = np.repeat([5, 2, 9, 2], 10), np.repeat([1.0, 2.0, 0.0, 0.5], 10)
    with open_rows(np.ones((40, 1)), labels, sample_weight=weights) as rows:
        signed, classes = with_signed_labels(rows)
        assert classes == (2, 5)
        assert_allclose(signed.schema.class_weights, [25, 10])
        assert rows.counter.n_passes == 1
