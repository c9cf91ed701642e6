"""The quadrature over the random parts omega of the log residual standard deviations, for fitting and prediction.

It is refined together with the nodes in time, so the checks that settle those settle it too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .rules import gauss_hermite

# By the number of omegas, the nodes along each axis at each level
_COUNTS = {
    1: (5, 7, 10, 14, 20, 28, 40),
    2: (5, 7, 9, 12, 16, 21, 27),
    3: (4, 5, 7, 9, 11, 13, 15),
}
_NEGLIGIBLE = 1e-4  # a point's weight, relative to that of its most extreme coordinate

# Added to each omega's variance, which can then be divided by. Its effect on a standard deviation is 0.00005%.
LEAST_VARIANCE = 1e-6


@cache
def sigma_rule(n_axes: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the log weights and the (points, axes) of a product rule for a standard normal, without its corners."""
    if not n_axes:
        return np.zeros(1), np.zeros((1, 0))
    nodes, weights = gauss_hermite(_COUNTS[n_axes][level])
    indices = np.indices((len(nodes),) * n_axes).reshape(n_axes, -1).T
    log_weights = np.log(weights)[indices]
    is_kept = log_weights.sum(axis=1) - log_weights.min(axis=1) > np.log(_NEGLIGIBLE)
    return log_weights.sum(axis=1)[is_kept], nodes[indices[is_kept]]


class Split(NamedTuple):
    """Normal random effects, split by a standard normal z that gives omega."""

    root: np.ndarray  # (r, r): omega = root z
    inverse_root: np.ndarray
    shift: np.ndarray  # (d, r): the effects have the mean shift z, and their covariance falls by shift shift'


def split_by_omega(with_effects: np.ndarray, covariance: np.ndarray) -> Split:
    """Conditions on omega, given its (d, r) covariance with the effects and its own, which must be regular."""
    root = np.linalg.cholesky(covariance)
    inverse_root = np.linalg.inv(root)
    return Split(root, inverse_root, with_effects @ inverse_root.T)
