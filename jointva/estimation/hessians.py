"""The Hessian from which standard errors come, for each way in which the objective can be integrated.

Every Hessian here is in the optimiser's free coordinates, at the centre of its parameterisation. That of the exact
likelihood is the bound's, corrected by differences of the gradient. The correction matters in few directions, so only
those are differenced: first under a coarse rule, and then under the full rule where the coarse one errs.
"""

import numpy as np

from ..optim.lanczos import low_rank_matrix
from ..optim.quasi_newton import Curvature
from ..quadrature.rules import QuadratureSpec
from .accuracy import sums_around_sites
from .optimiser import Optimiser

FLAT_INFORMATION = 1e-5  # below this, a standardised parameter is not determined

_WEAK_INFORMATION = 1.0  # below this, a direction is always differenced, and centrally
_OVERSTATEMENT = 3.0  # so is one in which the bound has this many times the exact information
_NEW_DIRECTION = 0.05  # the sine of an angle to the directions that have been differenced
_STEP = 0.01  # of a forward difference, in standard errors
_LONGEST_STEP = 0.003  # in standardised units
_NEGLIGIBLE_CORRECTION = 0.004  # to the bound's information, as a fraction of it in any direction
_NEGLIGIBLE_REFINEMENT = 0.01  # the same for what the full rule changes in a coarse rule's information


class _Gap:
    """What a rule adds to the bound, as a function of the optimiser's free coordinates.

    It is small and nearly quadratic, so forward differences of its gradient are accurate.
    """

    def __init__(self, optimiser: Optimiser, rule: QuadratureSpec) -> None:
        self._optimiser = optimiser
        self._rule = rule
        self.n_points = rule.n_points
        self.theta_gradient = self._theta_gradient_at(optimiser.theta, optimiser.location.root)
        self._gradient = optimiser.parameterisation.gradient(optimiser.location, self.theta_gradient)

    def _theta_gradient_at(self, theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        objective = self._optimiser.objective
        with objective.with_tolerance(1e-4 * objective.default_tolerance):  # differences need many digits
            bound = objective.sums(theta, root, main=QuadratureSpec(), entry=None)
        objective.keep_sites()
        exact = sums_around_sites(objective, theta, root, self._rule)
        return (exact - bound)[1:]

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        """Returns the gap's Hessian times a vector that is one standard error long."""
        optimiser = self._optimiser
        optimiser.report_progress()
        length = min(_STEP, _LONGEST_STEP / float(np.linalg.norm(direction)))
        location = optimiser.parameterisation.locate(optimiser.point.x + length * direction)
        if location is None:
            return np.full(len(direction), np.nan)
        theta_gradient = self._theta_gradient_at(location.theta, location.root)
        return (optimiser.parameterisation.gradient(location, theta_gradient) - self._gradient) / length


def _bound_hessian(optimiser: Optimiser, theta_gradient: np.ndarray) -> np.ndarray:
    """Returns the Hessian with the bound as the main integral, given the gradient that goes with that."""
    theta_hessian = optimiser.objective.hessian(optimiser.theta, optimiser.location.root, accurate=True)
    return optimiser.parameterisation.hessian(theta_gradient, theta_hessian)


def _correct_determined_directions(
    hessian: np.ndarray, bound_hessian: np.ndarray, gap: _Gap, negligible: float
) -> np.ndarray:
    """Returns the bound's Hessian plus the gap's, given an approximate ``hessian`` whose error has a low rank.

    The error is sought in units of the standard errors, and among the directions that the data determine well.
    """
    if not np.isfinite(hessian).all():
        return hessian
    curvature = Curvature.of(hessian)
    is_determined = np.abs(curvature.values) >= _WEAK_INFORMATION
    root_information = np.sqrt(np.abs(curvature.values[is_determined]))
    directions = curvature.vectors[:, is_determined] / root_information
    known_part = bound_hessian - hessian

    def error_times(mixture: np.ndarray) -> np.ndarray:
        direction = directions @ mixture
        return (known_part @ direction + gap.hessian_times(direction)) @ directions

    # Each rule has its own seed, so that what the search under one misses, that under the next does not.
    error = low_rank_matrix(error_times, len(root_information), negligible, seed=gap.n_points)
    to_coordinates = curvature.vectors[:, is_determined] * root_information
    return hessian + to_coordinates @ error @ to_coordinates.T


def _correct_weak_directions(optimiser: Optimiser, hessian: np.ndarray, bound_hessian: np.ndarray) -> np.ndarray:
    """Replaces a Hessian's columns along the directions that the data barely determine, by central differences.

    There a small error is a large share of the information. A new column can weaken a direction that seemed determined,
    so the search goes on until every weak direction lies among those that were differenced.
    """
    differenced = np.empty((len(hessian), 0))  # orthonormal columns
    while np.isfinite(hessian).all():
        curvature = Curvature.of(hessian)
        bound_information = -((bound_hessian @ curvature.vectors) * curvature.vectors).sum(axis=0)
        is_weak = np.abs(curvature.values) < np.maximum(bound_information / _OVERSTATEMENT, _WEAK_INFORMATION)
        weak = curvature.vectors[:, is_weak]
        if not weak.size:
            break
        outside, lengths, _ = np.linalg.svd(weak - differenced @ (differenced.T @ weak), full_matrices=False)
        directions = outside[:, lengths > _NEW_DIRECTION]
        if not directions.size:
            break

        old_columns = hessian @ directions
        curvatures = (directions * old_columns).sum(axis=0)
        change = np.column_stack(list(map(optimiser.hessian_times, directions.T, curvatures))) - old_columns
        half_change = (change - 0.5 * directions @ (directions.T @ change)) @ directions.T
        hessian = hessian + half_change + half_change.T
        differenced = np.hstack([differenced, directions])
    return hessian


def _exact_hessian(optimiser: Optimiser) -> np.ndarray:
    """Returns the Hessian of the exact likelihood."""
    objective = optimiser.objective
    gap = _Gap(optimiser, objective.main_rule)
    bound_hessian = _bound_hessian(optimiser, optimiser.theta_gradient - gap.theta_gradient)
    if objective.costs.coarse_rule_pays(objective.main_rule):
        coarse_gap = _Gap(optimiser, objective.main_rule.coarse)
        hessian = _correct_determined_directions(bound_hessian, bound_hessian, coarse_gap, _NEGLIGIBLE_CORRECTION)
        hessian = _correct_determined_directions(hessian, bound_hessian, gap, _NEGLIGIBLE_REFINEMENT)
    else:
        hessian = _correct_determined_directions(bound_hessian, bound_hessian, gap, _NEGLIGIBLE_CORRECTION)
    return _correct_weak_directions(optimiser, hessian, bound_hessian)


def accurate_hessian(optimiser: Optimiser) -> np.ndarray:
    """Returns the Hessian of the objective under its present quadratures. The optimiser must just have recentred."""
    if optimiser.objective.main_rule.is_bound:
        return optimiser.analytic_hessian(accurate=True)
    if optimiser.objective.design_info.links_have_corners:
        # The bound's second derivatives then ripple too finely for a correction by differences to undo.
        return optimiser.differenced_hessian(optimiser.analytic_hessian(accurate=False), order=2)
    return _exact_hessian(optimiser)
