"""The bound's Hessian from differences of its gradient, for models whose kernels have no second derivatives."""

from collections.abc import Callable

import numpy as np

from ..parameters.layout import ParameterLayout

STEP = 1e-5  # in standardised units
TOLERANCE = 1e-17  # to which the subjects' problems are solved, so that a difference keeps three or four digits
ROUGH_STEP = 1e-4  # for a Hessian that only chooses steps
ROUGH_TOLERANCE = 1e-12


def _directions(layout: ParameterLayout) -> np.ndarray:
    """Returns a direction in theta for each parameter, as the rows of a matrix.

    Psi may be singular, so a step in one covariance could make it indefinite. Its two variances therefore step with it.
    """
    directions = np.eye(len(layout))
    entries = layout.psi_entries
    rows = np.arange(layout.psi.start, layout.psi.stop)
    for variable in (entries.i, entries.j):
        directions[rows, layout.psi_positions[variable, variable]] = 1.0
    return directions


def differenced_hessian(
    gradient_at: Callable[[np.ndarray], np.ndarray],
    layout: ParameterLayout,
    theta: np.ndarray,
    gradient: np.ndarray,
    step: float,
) -> np.ndarray:
    """Returns the Hessian in theta from forward differences, given the gradient there."""
    directions = _directions(layout)
    differences = np.array([gradient_at(theta + step * direction) - gradient for direction in directions]) / step
    if not np.isfinite(differences).all():
        return np.full_like(differences, np.nan)
    hessian = np.linalg.solve(directions, differences)
    return 0.5 * (hessian + hessian.T)
