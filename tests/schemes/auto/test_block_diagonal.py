import numpy as np
import pytest
from scipy.linalg import block_diag

from qiskit_fermionic_shadows.schemes.auto.block_diagonal import BlockDiagonal, Blocks


def positive_matrices(sizes, seed):
    rng = np.random.default_rng(seed)
    return [(a := rng.normal(size=(size, size + 2))) @ a.T for size in sizes]


def of_blocks(matrices):
    blocks = Blocks(np.cumsum([0, *map(len, matrices)]))
    return BlockDiagonal(blocks, np.concatenate([matrix.ravel() for matrix in matrices]))


def dense(blocks):
    return block_diag(*(blocks[b] for b in range(len(blocks.blocks.sizes))))


@pytest.mark.parametrize("sizes", [[3, 1, 9, 20], [3, 1, 100, 100]])
def test_products_inverses_and_solutions_are_those_of_the_dense_matrix(sizes):
    matrices = positive_matrices(sizes, seed=0)
    blocks, matrix = of_blocks(matrices), block_diag(*matrices)
    vectors = np.random.default_rng(1).normal(size=(2, len(matrix)))
    np.testing.assert_allclose(blocks.times(vectors), vectors @ matrix, atol=1e-10)
    np.testing.assert_allclose(dense(blocks.inverse()), np.linalg.inv(matrix), atol=1e-8)
    np.testing.assert_allclose(blocks.solve(vectors), vectors @ np.linalg.inv(matrix), atol=1e-8)
    np.testing.assert_allclose(dense(blocks.plus_diagonal(vectors[0])), matrix + np.diag(vectors[0]))
    np.testing.assert_array_equal(blocks.dense(3, len(matrix)), matrix[3:, 3:])


def test_a_large_block_that_is_not_positive_is_inverted_too():
    matrix = np.ones((70, 70)) - 0.5 * np.eye(70)
    np.testing.assert_allclose(of_blocks([matrix]).inverse()[0], np.linalg.inv(matrix), atol=1e-10)


def test_a_direction_with_no_information_is_solved_as_zero():
    solved = of_blocks([np.diag([2.0, 0.0, 4.0])]).solve(np.ones((1, 3)))
    np.testing.assert_allclose(solved, [[0.5, 0, 0.25]])


def test_places_are_those_of_the_submatrices():
    matrices = positive_matrices([4, 5], seed=2)
    whole, matrix = of_blocks(matrices), block_diag(*matrices)
    groups, blocks = [[0, 2, 3], [5, 8], [2]], Blocks(np.array([0, 3, 5, 6]))
    parts = BlockDiagonal(blocks, whole.data[whole.blocks.places(blocks, np.concatenate(groups))])
    for b, group in enumerate(groups):
        np.testing.assert_array_equal(parts[b], matrix[np.ix_(group, group)])
