"""The Hessian from which standard errors come, for each way in which the objective can be integrated.

Every Hessian here is in the optimiser's free coordinates, at the centre of its parameterisation.
"""

import numpy as np

from ..optim.quasi_newton import Curvature
from ..quadrature.rules import QuadratureSpec
from .optimiser import Optimiser

FLAT_INFORMATION = 1e-5  # below this, a standardised parameter is not determined

_NEGLIGIBLE_CHANGE = 0.01  # relative, in a column of the information
_ENOUGH_UNCHANGED = 2  # directions in a row, after which the steeper ones are left as they are


def _corrected_hessian(optimiser: Optimiser) -> np.ndarray:
    """Returns the bound's analytic Hessian, plus differences of what the exact likelihood adds to the gradient.

    That addition is small, so a coarse rule will do for it.
    """
    objective = optimiser.objective

    def added_gradient(theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        bound = objective.sums(theta, root, main=QuadratureSpec(), entry=None)
        objective.keep_sites()
        exact = objective.sums(theta, root, main=objective.main_rule.coarse, entry=None)
        return (exact - bound)[1:]

    theta = optimiser.theta
    root = optimiser.location.root
    bound_gradient = optimiser.theta_gradient - added_gradient(theta, root)
    bound_hessian = optimiser.parameterisation.hessian(bound_gradient, objective.hessian(theta, root, accurate=True))
    return bound_hessian + optimiser.differenced_hessian(bound_hessian, order=1, gradient=added_gradient)


def _refine_flat_directions(optimiser: Optimiser, hessian: np.ndarray) -> np.ndarray:
    """Differences a coarse rule's Hessian again with the full rule, along its flattest directions.

    Where the data say little, the coarse rule's small error is a large share of the information.
    """
    rule = optimiser.objective.main_rule
    if rule.coarse.n_points == rule.n_points or not np.isfinite(hessian).all():
        return hessian

    curvature = Curvature.of(hessian)
    information = np.diag(curvature.values)  # in the basis of its eigenvectors, the flattest first
    scale = np.sqrt(np.maximum(np.abs(curvature.values), FLAT_INFORMATION))
    n_unchanged = 0
    for index, direction in enumerate(curvature.vectors.T):
        column = -curvature.vectors.T @ optimiser.hessian_times(direction, curvature.values[index])
        relative_change = (column - information[index]) / (scale[index] * scale)
        information[index, index:] = column[index:]
        information[index:, index] = column[index:]

        if np.linalg.norm(relative_change[index:]) < _NEGLIGIBLE_CHANGE:
            n_unchanged += 1
        else:
            n_unchanged = 0
        if n_unchanged == _ENOUGH_UNCHANGED:
            break
    return -curvature.vectors @ information @ curvature.vectors.T


def accurate_hessian(optimiser: Optimiser) -> np.ndarray:
    """Returns the Hessian of the objective under its present quadratures. The optimiser must just have recentred."""
    objective = optimiser.objective
    if not objective.has_analytic_hessian:
        with objective.with_main_rule(objective.main_rule.coarse):
            hessian = optimiser.differenced_hessian(optimiser.analytic_hessian(accurate=False), order=2)
        return _refine_flat_directions(optimiser, hessian)
    if objective.main_rule.is_bound:
        return optimiser.analytic_hessian(accurate=True)
    return _refine_flat_directions(optimiser, _corrected_hessian(optimiser))
