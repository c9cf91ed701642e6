"""The last steps to a maximum, its Hessian, and what is wrong if it is not one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optim.quasi_newton import Curvature
from ..parameters.diagnosis import parameters_along
from ..quadrature.rules import QuadratureSpec
from .optimiser import Optimiser
from .settings import FitSettings

_MAX_CHECKS = 6
_FLAT = 1e-5  # information below which a standardised parameter is not determined
_STILL_MOVING = 1e-3  # a Newton step, in standardised units, that convergence should have removed
_WEAK = 1.0  # information at which a standardised parameter's standard error is one
_BOUNDLESS_SPREAD = 10.0  # a hazard ratio of 22,000 for each standard deviation
_FAR = 1e-3  # a gain that shows the maximum not to be reached, whatever the Hessian
_UNCHANGED = 0.01  # a relative change in a column of the information
_ENOUGH_UNCHANGED = 2  # directions in a row, after which the steeper ones are left as they are


class ConvergenceResult(NamedTuple):
    """Where a climb ended."""

    curvature: Curvature  # in the chart's coordinates
    failure: str | None  # why this may not be a maximum
    is_stationary: bool  # nothing is left to gain, though a parameter may be undetermined or infinite


def _corrected_hessian(optimiser: Optimiser) -> np.ndarray:
    """The bound's, and differences for what the exact likelihood adds. That is little, so a coarse rule will do."""
    objective, theta, root = optimiser.objective, optimiser.theta, optimiser.location.root

    def addition(theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        bound = objective.sums(theta, root, main=QuadratureSpec(), entry=None)
        objective.keep_sites()
        return (objective.sums(theta, root, main=objective.main_rule.coarse, entry=None) - bound)[1:]

    hessian = optimiser.parameterisation.hessian(
        optimiser.gradient - addition(theta, root), objective.hessian(theta, root, accurate=True)
    )
    return hessian + optimiser.differenced_hessian(hessian, 1, addition)


def _sharpened(optimiser: Optimiser, hessian: np.ndarray) -> np.ndarray:
    """Differences a coarse rule's Hessian again with the full rule, along its flattest directions.

    Where the data say little, the coarse rule's small error is a large share of the information.
    """
    rule = optimiser.objective.main_rule
    if rule.coarse.n_points == rule.n_points or not np.isfinite(hessian).all():
        return hessian
    curvature = Curvature.of(hessian)
    information = np.diag(curvature.values)  # in the basis of its eigenvectors
    scale = np.sqrt(np.maximum(np.abs(curvature.values), _FLAT))
    n_unchanged = 0
    for k, direction in enumerate(curvature.vectors.T):
        column = -curvature.vectors.T @ optimiser.hessian_times(direction, curvature.values[k])
        change = np.linalg.norm(((column - information[k]) / (scale[k] * scale))[k:])
        information[k, k:] = information[k:, k] = column[k:]
        n_unchanged = n_unchanged + 1 if change < _UNCHANGED else 0
        if n_unchanged == _ENOUGH_UNCHANGED:
            break
    return -curvature.vectors @ information @ curvature.vectors.T


def _final_hessian(optimiser: Optimiser, settings: FitSettings) -> np.ndarray:
    optimiser.recentre()
    is_given_up = optimiser.is_out_of_work and optimiser.gain > _FAR
    if settings.hessian is None or is_given_up:  # it only has to confirm the maximum, or to name what moves
        return optimiser.analytic_hessian(accurate=False)
    if settings.hessian == "richardson":
        return optimiser.differenced_hessian(optimiser.analytic_hessian(accurate=False), order=4)
    return accurate_hessian(optimiser)


def accurate_hessian(optimiser: Optimiser) -> np.ndarray:
    """That of the objective as it is now integrated, at the centre of the chart."""
    objective = optimiser.objective
    if not objective.has_analytic_hessian:
        with objective.with_main_rule(objective.main_rule.coarse):
            hessian = optimiser.differenced_hessian(optimiser.analytic_hessian(accurate=False), order=2)
        return _sharpened(optimiser, hessian)
    if objective.main_rule.is_bound:
        return optimiser.analytic_hessian(accurate=True)
    return _sharpened(optimiser, _corrected_hessian(optimiser))


def leave_saddle(optimiser: Optimiser, curvature: Curvature) -> bool:
    """A zero variance is always stationary, even where a positive one is better."""
    if not len(curvature.values) or curvature.values[0] > -_FLAT:
        return False
    direction = curvature.vectors[:, 0]
    lengths = (sign * length for length in (0.3, 0.05, 0.01, 0.001) for sign in (1, -1))
    return any(optimiser.try_move(length * direction, 1e-7 + optimiser.noise) for length in lengths)


def _polish(optimiser: Optimiser) -> np.ndarray | None:
    """Takes a last Newton step. Returns its direction if the next would be as long: the maximum is at infinity."""
    assert optimiser.inverse is not None
    step = optimiser.inverse @ optimiser.point.gradient
    optimiser.try_move(step, -optimiser.noise)
    following = np.linalg.norm(optimiser.inverse @ optimiser.point.gradient)
    return step if following > max(_STILL_MOVING, 0.2 * np.linalg.norm(step)) else None


def _names(optimiser: Optimiser, directions: np.ndarray) -> str:
    """The parameters that lie along some directions of the chart."""
    by_theta = optimiser.parameterisation.jacobian() @ directions.reshape(optimiser.parameterisation.size, -1)
    return parameters_along(optimiser.objective.layout, by_theta)


def _why_it_stopped(optimiser: Optimiser, settings: FitSettings) -> str:
    assert optimiser.inverse is not None
    if optimiser.n_steps >= settings.max_steps:
        cause = f"it reached max_iter={settings.max_steps}"
    elif optimiser.is_exhausted:
        cause = "it used up its allowance of work, which grows with max_iter=,"
    else:
        cause = "it got no further"
    moving = _names(optimiser, optimiser.inverse @ optimiser.point.gradient)
    return f"{cause} with about {optimiser.gain:.2g} still to gain, while moving {moving}"


def _boundless_spread(optimiser: Optimiser) -> str | None:
    """Says so if the random part of a log hazard, or of another family's predictor, varies beyond all reason."""
    spread = np.sqrt(np.diag(optimiser.objective.covariance_of_x(optimiser.theta)).max(initial=0))
    if spread <= _BOUNDLESS_SPREAD:
        return None
    return f"the random effects give a log hazard or a linear predictor a standard deviation of {spread:.0f}"


def check_convergence(optimiser: Optimiser, settings: FitSettings) -> ConvergenceResult:
    """Climbs until the Hessian confirms a maximum, or until that is given up."""
    size = optimiser.parameterisation.size
    if not np.isfinite(optimiser.value):
        cause = "the likelihood is not finite" + (
            f", where {spread}" if (spread := _boundless_spread(optimiser)) else ""
        )
        return ConvergenceResult(Curvature(np.full(size, np.nan), np.eye(size)), cause, False)
    for attempt in range(_MAX_CHECKS):
        reached = optimiser.climb(settings.tolerance / 10)
        hessian = _final_hessian(optimiser, settings)
        curvature = optimiser.use_hessian(hessian)
        if not np.isfinite(hessian).all():
            return ConvergenceResult(
                Curvature(np.full(size, np.nan), curvature.vectors), "the Hessian is not finite", False
            )
        if attempt + 1 == _MAX_CHECKS or optimiser.is_exhausted or (attempt and not reached):
            break
        if optimiser.gain < settings.tolerance and not leave_saddle(optimiser, curvature):
            break

    is_weak = curvature.values[:1].sum() < _WEAK and optimiser.n_steps < settings.max_steps
    if is_weak and (spread := _boundless_spread(optimiser)):
        names = _names(optimiser, curvature.vectors[:, 0])
        return ConvergenceResult(curvature, f"the maximum lies at or near infinity in {names}, where {spread}", False)
    if not optimiser.gain < settings.tolerance:
        return ConvergenceResult(curvature, _why_it_stopped(optimiser, settings), False)
    problem = None
    if (runaway := _polish(optimiser)) is not None:
        problem = f"the maximum lies at infinity in {_names(optimiser, runaway)}, as for a level without events"
    elif (flat := curvature.values < _FLAT).any():
        problem = f"the data do not determine {_names(optimiser, curvature.vectors[:, flat])}"
    if problem is not None and settings.hessian is None:  # a Hessian that only stands in can raise a false alarm
        return check_convergence(optimiser, replace(settings, hessian="auto"))
    return ConvergenceResult(curvature, problem, True)
