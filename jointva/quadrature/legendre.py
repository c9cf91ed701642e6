"""Gauss-Legendre rules on (0, 1), and the polynomials that pass through their nodes.

Fitting needs only the sums. Prediction also needs the integral up to each node, and simulation the polynomial itself.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre

from ..kernels.placing import place_nodes


@cache
def _on_standard_interval(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights on (-1, 1), where the Legendre polynomials are defined."""
    return legendre.leggauss(n_nodes)


@cache
def gauss_legendre(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights on (0, 1)."""
    nodes, weights = _on_standard_interval(n_nodes)
    return (nodes + 1) / 2, weights / 2


@cache
def legendre_table(most_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the rules with 1, 2, ... nodes, end to end. That with n starts at n (n - 1) / 2."""
    rules = [gauss_legendre(n_nodes) for n_nodes in range(1, most_nodes + 1)]
    return np.concatenate([nodes for nodes, _ in rules]), np.concatenate([weights for _, weights in rules])


def legendre_nodes(
    start: np.ndarray, stop: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's interval, place and weight, for a rule with ``counts`` nodes on each of some intervals."""
    most_nodes = 8 * int(counts.max(initial=1) // 8 + 1)  # rounded up, so that few tables are cached
    if counts.min(initial=0) < 0:
        raise ValueError("An interval has a negative number of nodes.")
    n_nodes = counts.sum()
    interval = np.empty(n_nodes, dtype=np.int64)
    nodes = np.empty(n_nodes)
    weights = np.empty(n_nodes)
    start = np.ascontiguousarray(start, dtype=float)
    stop = np.ascontiguousarray(stop, dtype=float)
    place_nodes(counts, start, stop, *legendre_table(most_nodes), interval, nodes, weights)
    return interval, nodes, weights


@cache
def values_to_coefficients(n_nodes: int) -> np.ndarray:
    """The matrix from a polynomial's values at the nodes to its coefficients in the Legendre polynomials."""
    nodes, weights = _on_standard_interval(n_nodes)
    return (legendre.legvander(nodes, n_nodes - 1) * weights[:, None] * (np.arange(n_nodes) + 0.5)).T


@cache
def coefficients_to_powers(n_nodes: int) -> np.ndarray:
    """The matrix from those coefficients to the coefficients of 1, x, x^2, ... on (0, 1)."""
    matrix = np.zeros((n_nodes, n_nodes))
    for degree in range(n_nodes):
        matrix[: degree + 1, degree] = Legendre.basis(degree, domain=[0, 1]).convert(kind=Polynomial).coef
    return matrix


@cache
def partial_integrals(n_nodes: int) -> np.ndarray:
    """The matrix from the nodes' masses (weight times value) to the polynomial's integral up to each node."""
    nodes, _ = _on_standard_interval(n_nodes)
    masses_to_coefficients = legendre.legvander(nodes, n_nodes - 1).T * (np.arange(n_nodes) + 0.5)[:, None]
    return legendre.legvander(nodes, n_nodes) @ legendre.legint(masses_to_coefficients, lbnd=-1)


def partial_integral_tables(node_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `partial_integrals` of each number of nodes in use, end to end, and where each number's starts."""
    is_used = np.bincount(node_counts) > 0
    matrices = [partial_integrals(int(n_nodes)).ravel() for n_nodes in np.flatnonzero(is_used)]
    sizes = is_used * np.arange(len(is_used)) ** 2
    return np.concatenate([[], *matrices]), np.cumsum(sizes) - sizes
