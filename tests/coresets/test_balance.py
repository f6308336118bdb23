import numpy as np
import pytest
from numpy.testing import assert_allclose

from rowsift.coresets._balance import balanced_draw
from rowsift.sampling import inclusion_probabilities, on_grid


@pytest.mark.parametrize("seed", range(10))
def test_probabilities_are_capped_proportional_and_sum_to_the_size(seed):
    rng = np.random.default_rng(seed)
    scores, size = rng.pareto(0.5, 50) + 1e-9, int(rng.integers(1, 50))
    probabilities = inclusion_probabilities(scores, size)
    factor = np.max(probabilities / scores)
    assert_allclose(probabilities, np.minimum(factor * scores, 1))
    assert_allclose(probabilities.sum(), size)


def test_the_grid_hides_last_bits_of_round_scores():
    scores = 1 / np.arange(1.0, 3000)
    assert (on_grid(scores * (1 + 1e-12)) == on_grid(scores * (1 - 1e-12))).all()
    assert ((on_grid(scores) >= scores) & (on_grid(scores) < 1.1 * scores)).all()


@pytest.mark.simulation
def test_each_row_is_drawn_with_its_probability():
    rng = np.random.default_rng(0)
    probabilities = inclusion_probabilities(rng.exponential(size=15), 6)
    features, strata = rng.exponential(size=(15, 2)), np.arange(15.0) % 2
    draws = np.array(
        [balanced_draw(probabilities, strata, features, features, rng) for _ in range(3000)]
    )
    assert (draws.sum(axis=1) == 6).all()
    spread = np.sqrt(probabilities * (1 - probabilities) / len(draws))
    assert (np.abs(draws.mean(axis=0) - probabilities) <= 4 * spread).all()


def test_balanced_sums_vary_far_less():
    rng = np.random.default_rng(0)
    probabilities, strata = inclusion_probabilities(rng.uniform(1, 3, 4000), 500), np.zeros(4000)
    linear, quadratic = rng.standard_normal((2, 4000, 4)) / 2

    def variances(*features):
        misses = [
            balanced_draw(probabilities, strata, *features, rng) - probabilities for _ in range(20)
        ]
        first = np.mean([(miss @ linear) ** 2 for miss in misses])
        second = np.mean([(quadratic.T * miss @ quadratic) ** 2 for miss in misses])
        return np.array([first, second])

    nothing = np.empty((4000, 0))
    assert (variances(linear, quadratic) < variances(nothing, nothing) / 5).all()
