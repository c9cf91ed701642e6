"""Takes the last steps to a maximum, confirms it with the Hessian, and says what is wrong if it is not one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..optim.quasi_newton import Curvature
from ..parameters.diagnosis import parameters_along
from .hessians import FLAT_INFORMATION, accurate_hessian
from .optimiser import Optimiser
from .settings import FitSettings

_MAX_CHECKS = 6
_STILL_MOVING = 1e-3  # a Newton step, in standardised units, that convergence should have removed
_WEAK_INFORMATION = 1.0  # at which a standardised parameter's standard error is one
_IMPLAUSIBLE_SD = 10.0  # of a log hazard: a hazard ratio of 22,000 for each standard deviation
_FAR_GAIN = 1e-3  # a predicted gain that shows the maximum not to be reached, whatever the Hessian
_SADDLE_STEPS = (0.3, -0.3, 0.05, -0.05, 0.01, -0.01, 0.001, -0.001)  # in standardised units, tried in this order


class ConvergenceResult(NamedTuple):
    """The verdict on the point at which a maximisation ended."""

    curvature: Curvature  # of the final Hessian, in the optimiser's free coordinates
    failure: str | None  # why this may not be a maximum
    is_stationary: bool  # nothing is left to gain, though a parameter may be undetermined or infinite


def least_information(curvature: Curvature) -> float:
    """Returns the smallest eigenvalue of minus the Hessian, or zero if no parameter is free."""
    return curvature.values[0] if len(curvature.values) else 0.0


def leave_saddle(optimiser: Optimiser, curvature: Curvature) -> bool:
    """Tries to move along the direction in which the objective curves upwards most. Returns whether it moved.

    This is needed because a zero variance is always stationary, even where a positive one is better.
    """
    if least_information(curvature) > -FLAT_INFORMATION:
        return False
    direction = curvature.vectors[:, 0]
    return any(optimiser.try_move(length * direction, 1e-7 + optimiser.noise) for length in _SADDLE_STEPS)


def _polish(optimiser: Optimiser, settings: FitSettings) -> None:
    """Takes one more step where that is cheap, since standard errors come from the Hessian at the point reached."""
    is_cheap = optimiser.objective.main_rule.is_bound
    if is_cheap and settings.hessian is not None and optimiser.gain > settings.tolerance / 1000:
        optimiser.try_move(optimiser.newton_step(), -optimiser.noise)


def _final_hessian(optimiser: Optimiser, settings: FitSettings) -> np.ndarray:
    """Recentres the optimiser, and returns the kind of Hessian that the settings ask for."""
    optimiser.recentre()
    is_given_up = optimiser.is_out_of_work and optimiser.gain > _FAR_GAIN
    if settings.hessian is None or is_given_up:  # it only has to confirm the maximum, or to name what moves
        return optimiser.analytic_hessian(accurate=False)
    if settings.hessian == "richardson":
        return optimiser.differenced_hessian(optimiser.analytic_hessian(accurate=False), order=4)
    return accurate_hessian(optimiser)


def _take_last_newton_step(optimiser: Optimiser) -> np.ndarray | None:
    """Takes a last Newton step. Returns it if the next would be about as long, which puts the maximum at infinity."""
    step = optimiser.newton_step()
    optimiser.try_move(step, -optimiser.noise)
    next_length = np.linalg.norm(optimiser.newton_step())
    length = np.linalg.norm(step)
    # On a flat and curved ridge a tiny step can be followed by a long one, though nothing runs off.
    if length > _STILL_MOVING and next_length > max(_STILL_MOVING, 0.2 * length):
        return step
    return None


def _names_along(optimiser: Optimiser, directions: np.ndarray) -> str:
    """Names the parameters that lie along a direction in the free coordinates, or along several as columns."""
    parameterisation = optimiser.parameterisation
    in_theta = parameterisation.jacobian() @ directions.reshape(parameterisation.size, -1)
    return parameters_along(optimiser.objective.layout, in_theta)


def _why_it_stopped(optimiser: Optimiser, settings: FitSettings) -> str:
    """Explains why the optimiser stopped short of a maximum, and names the parameters that were still moving."""
    if optimiser.n_steps >= settings.max_steps:
        cause = f"it reached max_iter={settings.max_steps}"
    elif optimiser.is_exhausted:
        cause = "it used up its allowance of work, which grows with max_iter=,"
    else:
        cause = "it got no further"
    moving = _names_along(optimiser, optimiser.newton_step())
    return f"{cause} with about {optimiser.gain:.2g} still to gain, while moving {moving}"


def _implausible_spread(optimiser: Optimiser) -> str | None:
    """Returns a remark if the random part of a log hazard, or of another family's predictor, varies beyond reason."""
    variances = np.diag(optimiser.objective.covariance_of_x(optimiser.theta))
    largest_sd = np.sqrt(variances.max(initial=0))
    if largest_sd <= _IMPLAUSIBLE_SD:
        return None
    return f"the random effects give a log hazard or a linear predictor a standard deviation of {largest_sd:.0f}"


def _without_curvature(directions: np.ndarray, failure: str) -> ConvergenceResult:
    """Returns the verdict on a point that has no finite Hessian, whose standard errors are therefore NaN."""
    curvature = Curvature(np.full(len(directions), np.nan), directions)
    return ConvergenceResult(curvature, failure, is_stationary=False)


def _judge(optimiser: Optimiser, settings: FitSettings, curvature: Curvature) -> ConvergenceResult:
    """Returns the verdict on the optimiser's point, given the curvature there."""
    if least_information(curvature) < _WEAK_INFORMATION and optimiser.n_steps < settings.max_steps:
        spread = _implausible_spread(optimiser)
        if spread is not None:
            names = _names_along(optimiser, curvature.vectors[:, 0])
            failure = f"the maximum lies at or near infinity in {names}, where {spread}"
            return ConvergenceResult(curvature, failure, is_stationary=False)

    if not optimiser.gain < settings.tolerance:  # which includes a gain of NaN
        return ConvergenceResult(curvature, _why_it_stopped(optimiser, settings), is_stationary=False)

    runaway = _take_last_newton_step(optimiser)
    if runaway is not None:
        failure = f"the maximum lies at infinity in {_names_along(optimiser, runaway)}, as for a level without events"
        return ConvergenceResult(curvature, failure, is_stationary=True)

    is_flat = curvature.values < FLAT_INFORMATION
    if is_flat.any():
        failure = f"the data do not determine {_names_along(optimiser, curvature.vectors[:, is_flat])}"
        return ConvergenceResult(curvature, failure, is_stationary=True)
    return ConvergenceResult(curvature, None, is_stationary=True)


def check_convergence(optimiser: Optimiser, settings: FitSettings) -> ConvergenceResult:
    """Maximises until the Hessian confirms a maximum, or until that is given up, and returns the verdict."""
    if not np.isfinite(optimiser.value):
        failure = "the likelihood is not finite"
        spread = _implausible_spread(optimiser)
        if spread is not None:
            failure += f", where {spread}"
        return _without_curvature(np.eye(optimiser.parameterisation.size), failure)

    for attempt in range(1, _MAX_CHECKS + 1):
        has_converged = optimiser.maximise(settings.tolerance / 10)
        if has_converged:
            _polish(optimiser, settings)
        hessian = _final_hessian(optimiser, settings)
        curvature = optimiser.use_hessian(hessian)
        if not np.isfinite(hessian).all():
            return _without_curvature(curvature.vectors, "the Hessian is not finite")

        has_stalled = attempt > 1 and not has_converged  # though it had the final Hessian to start from
        if attempt == _MAX_CHECKS or optimiser.is_exhausted or has_stalled:
            break
        if optimiser.gain < settings.tolerance and not leave_saddle(optimiser, curvature):
            break

    result = _judge(optimiser, settings, curvature)
    if result.is_stationary and result.failure is not None and settings.hessian is None:
        # An approximate Hessian can raise a false alarm, so an accurate one has the last word.
        return check_convergence(optimiser, replace(settings, hessian="auto"))
    return result
