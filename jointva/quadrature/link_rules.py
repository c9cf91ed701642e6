"""Rules for a mean over the arguments of a hazard's non-linear associations, which are normal."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .rules import normal_rule

# For an argument whose functions have up to some sharpness, its nodes by the number of arguments
_NODES = (
    (0.0, {1: 8, 2: 5, 3: 4, 4: 3}),  # cubics
    (0.015, {1: 10, 2: 6, 3: 4, 4: 3}),  # such as a spline with a few knots
    (0.05, {1: 20, 2: 12, 3: 7, 4: 5}),  # such as the probability of a binary marker
    (np.inf, {1: 48, 2: 24, 3: 12, 4: 7}),  # corners
)


@cache
def product_rule(n_nodes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weights and the (arguments, points) nodes of a rule for independent standard normals."""
    nodes, weights = zip(*(normal_rule(n, for_bends=True) for n in n_nodes), strict=True)
    return np.prod(np.meshgrid(*weights), axis=0).ravel(), np.reshape(np.meshgrid(*nodes), (len(n_nodes), -1))


def link_rule(sharpness: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `product_rule` for the arguments' whole spread, given how sharply the functions of each one bend."""
    by_number = (next(nodes for most, nodes in _NODES if of_argument <= most) for of_argument in sharpness)
    return product_rule(tuple(nodes[len(sharpness)] for nodes in by_number))
