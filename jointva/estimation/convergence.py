"""The last steps to a maximum, its Hessian, and what is wrong if it is not one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optim.quasi_newton import Curvature
from .climber import Climber
from .diagnosis import parameters_along
from .rules import Choice
from .settings import Settings

_MAX_CHECKS = 6
_FLAT = 1e-5  # information below which a standardised parameter is not determined
_STILL_MOVING = 1e-3  # a Newton step, in standardised units, that convergence should have removed
_WEAK = 1.0  # information at which a standardised parameter's standard error is one
_BOUNDLESS_SPREAD = 10.0  # a hazard ratio of 22,000 for each standard deviation
_FAR = 1e-3  # a gain that shows the maximum not to be reached, whatever the Hessian
_UNCHANGED = 0.01  # a relative change in a column of the information
_ENOUGH_UNCHANGED = 2  # directions in a row, after which the steeper ones are left as they are


class Outcome(NamedTuple):
    """Where a climb ended."""

    curvature: Curvature  # in the chart's coordinates
    problem: str | None  # why this may not be a maximum
    is_stationary: bool  # nothing is left to gain, though a parameter may be undetermined or infinite


def _corrected_hessian(climber: Climber) -> np.ndarray:
    """The bound's, and differences for what the exact likelihood adds. That is little, so a coarse rule will do."""
    objective, theta, root = climber.objective, climber.theta, climber.location.root

    def addition(theta: np.ndarray, root: np.ndarray) -> np.ndarray:
        bound = objective.sums(theta, root, main=Choice(), entry=None)
        objective.keep_sites()
        return (objective.sums(theta, root, main=objective.main_rule.coarse, entry=None) - bound)[1:]

    hessian = climber.chart.hessian(
        climber.gradient - addition(theta, root), objective.hessian(theta, root, accurate=True)
    )
    return hessian + climber.differenced_hessian(hessian, 1, addition)


def _sharpened(climber: Climber, hessian: np.ndarray) -> np.ndarray:
    """Differences a coarse rule's Hessian again with the full rule, along its flattest directions.

    Where the data say little, the coarse rule's small error is a large share of the information.
    """
    rule = climber.objective.main_rule
    if rule.coarse.n_points == rule.n_points or not np.isfinite(hessian).all():
        return hessian
    curvature = Curvature.of(hessian)
    information = np.diag(curvature.values)  # in the basis of its eigenvectors
    scale = np.sqrt(np.maximum(np.abs(curvature.values), _FLAT))
    n_unchanged = 0
    for k, direction in enumerate(curvature.vectors.T):
        column = -curvature.vectors.T @ climber.hessian_times(direction, curvature.values[k])
        change = np.linalg.norm(((column - information[k]) / (scale[k] * scale))[k:])
        information[k, k:] = information[k:, k] = column[k:]
        n_unchanged = n_unchanged + 1 if change < _UNCHANGED else 0
        if n_unchanged == _ENOUGH_UNCHANGED:
            break
    return -curvature.vectors @ information @ curvature.vectors.T


def _final_hessian(climber: Climber, settings: Settings) -> np.ndarray:
    climber.recentre()
    is_given_up = climber.is_out_of_work and climber.gain > _FAR
    if settings.hessian is None or is_given_up:  # it only has to confirm the maximum, or to name what moves
        return climber.analytic_hessian(accurate=False)
    if settings.hessian == "richardson":
        return climber.differenced_hessian(climber.analytic_hessian(accurate=False), order=4)
    return accurate_hessian(climber)


def accurate_hessian(climber: Climber) -> np.ndarray:
    """That of the objective as it is now integrated, at the centre of the chart."""
    objective = climber.objective
    if not objective.has_analytic_hessian:
        with objective.with_main_rule(objective.main_rule.coarse):
            hessian = climber.differenced_hessian(climber.analytic_hessian(accurate=False), order=2)
        return _sharpened(climber, hessian)
    if objective.main_rule.is_bound:
        return climber.analytic_hessian(accurate=True)
    return _sharpened(climber, _corrected_hessian(climber))


def leave_saddle(climber: Climber, curvature: Curvature) -> bool:
    """A zero variance is always stationary, even where a positive one is better."""
    if not len(curvature.values) or curvature.values[0] > -_FLAT:
        return False
    direction = curvature.vectors[:, 0]
    lengths = (sign * length for length in (0.3, 0.05, 0.01, 0.001) for sign in (1, -1))
    return any(climber.try_move(length * direction, 1e-7 + climber.noise) for length in lengths)


def _polish(climber: Climber) -> np.ndarray | None:
    """Takes a last Newton step. Returns its direction if the next would be as long: the maximum is at infinity."""
    assert climber.inverse is not None
    step = climber.inverse @ climber.point.gradient
    climber.try_move(step, -climber.noise)
    following = np.linalg.norm(climber.inverse @ climber.point.gradient)
    return step if following > max(_STILL_MOVING, 0.2 * np.linalg.norm(step)) else None


def _names(climber: Climber, directions: np.ndarray) -> str:
    """The parameters that lie along some directions of the chart."""
    by_theta = climber.chart.jacobian() @ directions.reshape(climber.chart.size, -1)
    return parameters_along(climber.objective.layout, by_theta)


def _why_it_stopped(climber: Climber, settings: Settings) -> str:
    assert climber.inverse is not None
    if climber.n_steps >= settings.max_steps:
        cause = f"it reached max_iter={settings.max_steps}"
    elif climber.is_exhausted:
        cause = "it used up its allowance of work, which grows with max_iter=,"
    else:
        cause = "it got no further"
    moving = _names(climber, climber.inverse @ climber.point.gradient)
    return f"{cause} with about {climber.gain:.2g} still to gain, while moving {moving}"


def _boundless_spread(climber: Climber) -> str | None:
    """Says so if the random part of a log hazard, or of another family's predictor, varies beyond all reason."""
    spread = np.sqrt(np.diag(climber.objective.covariance_of_x(climber.theta)).max(initial=0))
    if spread <= _BOUNDLESS_SPREAD:
        return None
    return f"the random effects give a log hazard or a linear predictor a standard deviation of {spread:.0f}"


def settle(climber: Climber, settings: Settings) -> Outcome:
    """Climbs until the Hessian confirms a maximum, or until that is given up."""
    size = climber.chart.size
    if not np.isfinite(climber.value):
        cause = "the likelihood is not finite" + (f", where {spread}" if (spread := _boundless_spread(climber)) else "")
        return Outcome(Curvature(np.full(size, np.nan), np.eye(size)), cause, False)
    for attempt in range(_MAX_CHECKS):
        reached = climber.climb(settings.tolerance / 10)
        hessian = _final_hessian(climber, settings)
        curvature = climber.use_hessian(hessian)
        if not np.isfinite(hessian).all():
            return Outcome(Curvature(np.full(size, np.nan), curvature.vectors), "the Hessian is not finite", False)
        if attempt + 1 == _MAX_CHECKS or climber.is_exhausted or (attempt and not reached):
            break
        if climber.gain < settings.tolerance and not leave_saddle(climber, curvature):
            break

    is_weak = curvature.values[:1].sum() < _WEAK and climber.n_steps < settings.max_steps
    if is_weak and (spread := _boundless_spread(climber)):
        names = _names(climber, curvature.vectors[:, 0])
        return Outcome(curvature, f"the maximum lies at or near infinity in {names}, where {spread}", False)
    if not climber.gain < settings.tolerance:
        return Outcome(curvature, _why_it_stopped(climber, settings), False)
    problem = None
    if (runaway := _polish(climber)) is not None:
        problem = f"the maximum lies at infinity in {_names(climber, runaway)}, as for a level without events"
    elif (flat := curvature.values < _FLAT).any():
        problem = f"the data do not determine {_names(climber, curvature.vectors[:, flat])}"
    if problem is not None and settings.hessian is None:  # a Hessian that only stands in can raise a false alarm
        return settle(climber, replace(settings, hessian="auto"))
    return Outcome(curvature, problem, True)
