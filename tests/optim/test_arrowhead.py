import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jointva.optim.psqn.arrowhead import Arrowhead


def random_system(n, p, q):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(n, p + q, 2 * (p + q)))
    return roots @ roots.transpose(0, 2, 1), rng.normal(size=(n, p + q))


def arrowhead(blocks, p):
    n, size, _ = blocks.shape
    matrix = Arrowhead(n, p, size - p, 1)
    matrix.set_blocks(blocks, np.ones((n, size), dtype=bool))
    return matrix


@pytest.mark.parametrize(("n", "p", "q"), [(1, 1, 1), (7, 5, 4), (12, 30, 9), (5, 0, 3), (5, 3, 0)])
def test_the_step_is_within_a_few_percent_of_a_dense_solve(n, p, q):
    blocks, gradients = random_system(n, p, q)
    dense, gradient = np.zeros((p + n * q, p + n * q)), np.zeros(p + n * q)
    for i in range(n):
        own = np.r_[:p, p + i * q : p + (i + 1) * q]
        dense[np.ix_(own, own)] += blocks[i]
        gradient[own] += gradients[i]
    step = arrowhead(blocks, p).solve(gradients)
    found, exact = np.append(step.shared, step.private), np.linalg.solve(dense, gradient)
    assert step.solved
    assert (found - exact) @ dense @ (found - exact) <= 0.02**2 * (exact @ gradient)
    assert_allclose((dense @ found)[p:], gradient[p:], atol=1e-12)


def test_an_update_is_that_of_bfgs():
    blocks, moves = random_system(4, 3, 2)
    images = np.einsum("ijk,ik->ij", blocks, moves)
    falls = images + moves
    matrix = arrowhead(blocks, 3)
    matrix.update(moves, falls.copy())
    for found, block, s, y, image in zip(matrix.blocks(), blocks, moves, falls, images, strict=True):
        assert_allclose(found, block + np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image), atol=1e-12)


def test_wrong_curvature_leaves_the_blocks_positive_definite():
    blocks, moves = random_system(20, 3, 2)
    matrix = arrowhead(blocks, 3)
    matrix.update(moves, -5 * moves)
    assert np.linalg.eigvalsh(matrix.blocks()).min() > 0
    before, after = (np.einsum("ij,ijk,ik->i", moves, b, moves) for b in (blocks, matrix.blocks()))
    assert (after < before).all()


def test_an_element_that_did_not_move_keeps_its_block():
    blocks, falls = random_system(3, 2, 2)
    matrix = arrowhead(blocks, 2)
    matrix.update(np.zeros_like(falls), falls)
    assert_array_equal(matrix.blocks(), blocks)


def test_a_singular_private_block_falls_back_on_its_diagonal():
    step = arrowhead(np.full((1, 3, 3), 2.0), 1).solve(np.array([[2.0, 4.0, 6.0]]))
    assert_allclose(np.append(step.shared, step.private), [1, 2, 3])


def test_an_indefinite_system_is_reported():
    assert not arrowhead(np.array([[[1.0, 2.0], [2.0, 1.0]]]), 1).solve(np.array([[1.0, 0.0]])).solved
