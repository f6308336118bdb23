import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import hadamard

from rowsift.linalg._sketches import SparseSigns, SubsampledHadamard
from rowsift.rows import RowSource, open_rows
from rowsift.rows.blocks.kernels.sketch import walsh_hadamard

EMBEDDINGS = {
    "sparse": lambda rng: SparseSigns(4, 10, rng),
    "srht": lambda rng: SubsampledHadamard(40, rng),
}


def matrix_of(embedding, n):
    return embedding.transposed_times(0, n, np.eye(embedding.size)).T


@pytest.mark.parametrize("height", [1, 2, 8, 256])
def test_the_fast_transform_is_the_hadamard_matrix(height):
    values = np.random.default_rng(0).standard_normal((height, 3))
    expected = hadamard(height) @ values
    walsh_hadamard(values)
    np.testing.assert_allclose(values, expected, atol=1e-12)


def test_the_blocked_srht_is_rows_of_one_hadamard_matrix_with_random_signs():
    embedding = SubsampledHadamard(40, np.random.default_rng(0))
    signs = matrix_of(embedding, 333) * np.sqrt(40)
    signs *= hadamard(512)[embedding._frequencies % 512, :333]
    np.testing.assert_allclose(signs, np.tile(np.sign(signs[0]), (40, 1)))
    assert abs(signs[0].mean()) < 0.2


def test_sparse_signs_have_one_entry_in_each_table():
    S = matrix_of(SparseSigns(4, 10, np.random.default_rng(0)), 500)
    assert (np.count_nonzero(S.reshape(4, 10, 500), axis=1) == 1).all()
    assert set(np.unique(S)) == {-0.5, 0, 0.5}


@pytest.mark.parametrize("kind", EMBEDDINGS)
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("height", [1, 37, 64, 1000])
def test_a_sketch_is_the_same_product_however_rows_are_split(kind, storage, height, set_block_rows):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((333, 9)) * (rng.random((333, 9)) < 0.2)
    weights = rng.integers(0, 4, 333)
    embedding = EMBEDDINGS[kind](rng)
    scaled = np.column_stack([np.ones(333), A]) * np.sqrt(weights)[:, None]
    expected = matrix_of(embedding, 333) @ scaled
    set_block_rows(height)
    with open_rows(storage(A), sample_weight=weights, intercept=True) as rows:
        np.testing.assert_allclose(embedding.sketch(rows), expected, atol=1e-12)
        by_reduce = RowSource.accumulate(rows, embedding.add_block, expected.shape)
        np.testing.assert_allclose(by_reduce, expected, atol=1e-12)
        assert rows.counter.n_passes == 2
