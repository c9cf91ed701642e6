"""The quadrature over the random parts omega of the log residual standard deviations, for fitting and prediction.

It is refined together with the nodes in time, so the checks that settle those settle it too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .rules import gauss_hermite

# By the number of omegas, the nodes along each axis at each level. The first is for level -1, which only serves a
# Hessian that chooses steps.
_COUNTS = {
    1: (3, 7, 10, 14, 20, 28, 40, 56),
    2: (3, 5, 7, 9, 12, 16, 21, 27),
    3: (3, 4, 5, 7, 9, 11, 13, 15),
}
_NEGLIGIBLE = 1e-4  # a point's weight, relative to that of its most extreme coordinate
_LEAST_WEIGHT = 1e-11  # of any point; those that lie further out would add nothing but rounding errors

# Added to each omega's variance, which can then be divided by. Its effect on a standard deviation is 0.00005%.
LEAST_VARIANCE = 1e-6


@cache
def sigma_rule(n_axes: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the log weights and the (points, axes) of a product rule for a standard normal, without its corners."""
    if not n_axes:
        return np.zeros(1), np.zeros((1, 0))
    nodes, weights = gauss_hermite(_COUNTS[n_axes][1 + level])
    indices = np.indices((len(nodes),) * n_axes).reshape(n_axes, -1).T
    log_weights = np.log(weights)[indices]
    is_kept = log_weights.sum(axis=1) - log_weights.min(axis=1) > np.log(_NEGLIGIBLE)
    is_kept &= log_weights.sum(axis=1) > np.log(_LEAST_WEIGHT)
    return log_weights.sum(axis=1)[is_kept], nodes[indices[is_kept]]


class Split(NamedTuple):
    """Normal random effects, split by a standard normal z that gives omega."""

    root: np.ndarray  # (r, r): omega = root z
    inverse_root: np.ndarray
    shift: np.ndarray  # (d, r): the effects have the mean shift z, and their covariance falls by shift shift'


def split_by_omega(with_effects: np.ndarray, covariance: np.ndarray) -> Split:
    """Conditions on omega, given its (d, r) covariance with the effects and its own. A singular one gives NaN."""
    root, failed = lapack.dpotrf(covariance, lower=True)
    inverse_root = np.nan * root if failed else lapack.dtrtri(root, lower=True)[0]
    return Split(root, inverse_root, with_effects @ inverse_root.T)
