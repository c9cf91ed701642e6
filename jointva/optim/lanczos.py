"""Finds a symmetric matrix of low rank from a few of its products with vectors, by Lanczos's method."""

from collections.abc import Callable

import numpy as np

_ENOUGH_NEGLIGIBLE = 2  # products in a row, after which the rest of the matrix counts as zero
_FEWEST_PRODUCTS = 4  # the first vector may all but miss a lone eigenvalue, which then takes a few products to show


def _orthogonal_part(vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Returns what is left of a vector outside the span of orthonormal rows. A second pass removes the rounding."""
    for _ in range(2):
        vector = vector - (basis @ vector) @ basis
    return vector


def low_rank_matrix(times: Callable[[np.ndarray], np.ndarray], size: int, negligible: float, seed: int) -> np.ndarray:
    """Returns a symmetric matrix, given the function that multiplies it with a unit vector.

    Each product is taken along what the last one newly showed, which finds the large eigenvalues first. By symmetry, a
    product gives a row as well as a column, so only the block between untried directions stays unknown. It is left at
    zero once the products show no more than is ``negligible`` in it. A product that is not finite makes the result NaN.

    The first direction is drawn from ``seed``, as is a fresh one whenever a product shows nothing new.
    """
    rng = np.random.default_rng(seed)
    basis = np.empty((size, size))
    products = np.empty((size, size))
    n_tried = 0
    n_negligible = 0
    lead = np.zeros(size)
    while n_tried < size and (n_tried < _FEWEST_PRODUCTS or n_negligible < _ENOUGH_NEGLIGIBLE):
        is_fresh = np.linalg.norm(lead) < 1e-6 * negligible
        if is_fresh:
            lead = _orthogonal_part(rng.standard_normal(size), basis[:n_tried])
        basis[n_tried] = lead / np.linalg.norm(lead)
        products[n_tried] = times(basis[n_tried])
        if not np.isfinite(products[n_tried]).all():
            return np.full((size, size), np.nan)

        news = _orthogonal_part(products[n_tried], basis[:n_tried])
        n_tried += 1
        lead = _orthogonal_part(news, basis[:n_tried])

        # A fresh vector has only a small share in any one direction, so it understates a lone eigenvalue.
        understatement = np.sqrt(size) if is_fresh else 1.0
        n_negligible = n_negligible + 1 if understatement * np.linalg.norm(news) < negligible else 0

    basis = basis[:n_tried]
    products = products[:n_tried]
    among_tried = basis @ products.T
    half = basis.T @ (products - 0.5 * among_tried @ basis)
    return half + half.T
