"""A symmetric matrix of low rank, found from its products with vectors."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jointva.optim.lanczos import low_rank_matrix


def recover(matrix, negligible):
    """Returns the estimate, and the number of products that it took."""
    vectors = []

    def times(vector):
        vectors.append(vector)
        return matrix @ vector

    return low_rank_matrix(times, len(matrix), negligible, seed=0), len(vectors)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 120), st.integers(0, 12), st.booleans(), st.integers(0, 2**31))
def test_large_eigenvalues_are_found_among_many_small_ones(size, rank, is_diagonal, seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(-2e-4, 2e-4, size)
    values[:rank] = (rng.choice([-1, 1], size) * 10 ** rng.uniform(-2, 1, size))[:rank]
    vectors = rng.permutation(np.eye(size)) if is_diagonal else np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = (vectors * values) @ vectors.T
    estimate, n_products = recover(matrix, negligible=0.004)
    assert np.linalg.norm(estimate - matrix, 2) < 0.004
    assert n_products <= 2 * rank + 4


def test_a_lone_eigenvalue_is_found_though_the_first_vector_all_but_misses_it():
    size = 13
    first = np.random.default_rng(0).standard_normal(size)
    rng = np.random.default_rng(1)
    vectors = np.linalg.qr(np.column_stack([first, rng.normal(size=(size, size - 1))]))[0]
    lone = vectors[:, 1] + 0.001 * vectors[:, 0]
    noise = 1e-4 * rng.normal(size=(size, size))
    blind = np.eye(size) - np.outer(lone, lone)
    matrix = 0.02 * np.outer(lone, lone) + blind @ (noise + noise.T) @ blind
    assert np.linalg.norm(recover(matrix, negligible=0.004)[0] - matrix, 2) < 0.002


def test_a_repeated_eigenvalue_is_found_in_all_its_directions():
    matrix = np.diag([0.3] * 5 + [0.0] * 20)
    np.testing.assert_allclose(recover(matrix, negligible=0.004)[0], matrix, atol=1e-10)


def test_a_matrix_of_full_rank_is_found_exactly():
    half = np.random.default_rng(1).normal(size=(15, 15))
    np.testing.assert_allclose(recover(half + half.T, negligible=0.004)[0], half + half.T, atol=1e-10)


def test_a_product_that_is_not_finite_spoils_the_result():
    assert np.isnan(recover(np.full((3, 3), np.nan), negligible=0.004)[0]).all()
    assert recover(np.zeros((0, 0)), negligible=0.004)[0].shape == (0, 0)
