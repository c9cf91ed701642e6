"""Computes a Hessian from finite differences of the gradient, with Richardson extrapolation."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

Gradient = Callable[[np.ndarray], np.ndarray]


def _extrapolated_difference(gradient: Gradient, x: np.ndarray, step: np.ndarray, order: int) -> np.ndarray:
    """Returns the Hessian times ``step``, from central differences at the whole step, half of it, and so on.

    A central difference's error has only even powers of the step. Each round of extrapolation removes the lowest one.
    """
    fractions = 0.5 ** np.arange(order // 2)
    estimates = [(gradient(x + h * step) - gradient(x - h * step)) / (2 * h) for h in fractions]
    for level in range(1, len(estimates)):
        estimates = [fine + (fine - coarse) / (4**level - 1) for coarse, fine in pairwise(estimates)]
    return estimates[0]


def richardson_hessian(gradient: Gradient, x: np.ndarray, steps: np.ndarray, order: int = 4) -> np.ndarray:
    """Returns the symmetric Hessian at x, from differences along the columns of the square matrix ``steps``.

    The error is of the given even ``order`` in the steps' length: 2 takes central differences, and higher orders
    extrapolate from halved steps.
    """
    hessian_times_steps = np.empty_like(steps)
    for column, step in enumerate(steps.T):
        hessian_times_steps[:, column] = _extrapolated_difference(gradient, x, step, order)

    # Symmetry is imposed in the steps' own coordinates, where all errors are of one size.
    in_step_coordinates = steps.T @ hessian_times_steps
    symmetric = 0.5 * (in_step_coordinates + in_step_coordinates.T)
    inverse_steps = np.linalg.inv(steps)
    return inverse_steps.T @ symmetric @ inverse_steps
