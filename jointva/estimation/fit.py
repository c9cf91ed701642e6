"""A whole fit: maximise the bound, check it, and go on to the exact likelihood where that is asked for or needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..errors import DataError
from ..parameters.constraints import Constraints
from ..parameters.diagnosis import ADVICE_ON_ENTRY
from ..quadrature.rules import QuadratureSpec
from ..quadrature.time_nodes import MAX_TIME_LEVEL
from .accuracy import QuadratureAccuracy
from .bound_check import check_bound
from .checkpoint import Checkpoint
from .convergence import ConvergenceResult, check_convergence
from .maximum import Maximum
from .modes import rival_maxima
from .objective import Objective
from .optimiser import Optimiser, StepCallback
from .refinement import ROUGH_TOLERANCE, QuadratureRefiner, coarsen_time, has_drifted, maximise_until_drift
from .settings import FitSettings
from .smoothing import choose_smoothing, degrees_removed, first_smoothing

_FEW_STEPS = 10  # with a max_iter this small, the search for other maxima is skipped
_MAX_REFINEMENTS = 8  # times that the quadratures are chosen for one maximum
_STRONG_SELECTION = 0.5  # a probability of surviving to entry
_MANY_ENTRY_POINTS = 150  # in the entry term's rule; a cohort with mild selection needs a few dozen


def _maximise_locally(
    optimiser: Optimiser, refiner: QuadratureRefiner, settings: FitSettings, exact: bool, is_refined: bool = False
) -> ConvergenceResult:
    """Finds a local maximum, with quadratures and smoothing that were chosen near it.

    ``is_refined`` says that the quadratures have just been chosen at the optimiser's point.
    """
    for _ in range(_MAX_REFINEMENTS):
        if not is_refined:
            # The steps that choose the smoothing are unchecked, and could exploit the entry term's crude first rule.
            if not optimiser.objective.n_entry_axes:
                choose_smoothing(optimiser, ROUGH_TOLERANCE)
            refiner.refine(exact)
        refined_at = optimiser.theta
        choose_smoothing(optimiser, ROUGH_TOLERANCE)

        rules_still_do = maximise_until_drift(optimiser, settings.tolerance / 10, refined_at)
        if rules_still_do or optimiser.is_exhausted:
            convergence = check_convergence(optimiser, settings)  # which moves far only if it leaves a saddle
            if optimiser.is_exhausted or not has_drifted(optimiser, refined_at):
                return convergence

        is_refined = False
        coarsen_time(optimiser)
    return check_convergence(optimiser, settings)


def _maximise_with_restarts(
    optimiser: Optimiser, refiner: QuadratureRefiner, settings: FitSettings, exact: bool
) -> tuple[ConvergenceResult, float]:
    """Finds a maximum, searches for others, and leaves the optimiser at the highest.

    The second result is the value at the next highest maximum, or minus infinity if none is found.
    """
    has_just_left_bound = not refiner.accuracy.main.is_bound
    convergence = _maximise_locally(optimiser, refiner, settings, exact, is_refined=has_just_left_bound)
    if convergence.failure is not None or settings.max_steps <= _FEW_STEPS:
        return convergence, -np.inf

    rivals = rival_maxima(optimiser, convergence.curvature)
    if not rivals:
        return convergence, -np.inf
    rival = rivals[0]
    first_value = optimiser.value
    first_theta = optimiser.theta
    if rival.value <= first_value + optimiser.noise:
        return convergence, rival.value

    optimiser.renew_allowance()
    optimiser.restart(rival.theta)
    convergence = _maximise_locally(optimiser, refiner, settings, exact)
    if optimiser.value > first_value + optimiser.noise:
        return convergence, first_value

    # The rival was higher only by the error of quadratures that were chosen elsewhere.
    optimiser.renew_allowance()
    optimiser.restart(first_theta)
    return _maximise_locally(optimiser, refiner, settings, exact), -np.inf


def _failure_with_cause(convergence: ConvergenceResult, optimiser: Optimiser, survival_to_entry: float) -> str | None:
    """Returns what went wrong, if anything. It blames the delayed entry if the fit got lost under strong selection."""
    got_lost = not convergence.is_stationary and optimiser.n_steps < optimiser.max_steps
    if got_lost and (
        survival_to_entry < _STRONG_SELECTION or optimiser.objective.entry_rule.n_points > _MANY_ENTRY_POINTS
    ):
        return f"{convergence.failure}. A likely cause is the delayed entry. {ADVICE_ON_ENTRY}"
    return convergence.failure


def _find_maximum(
    optimiser: Optimiser, refiner: QuadratureRefiner, settings: FitSettings, exact: bool
) -> tuple[Maximum, ConvergenceResult]:
    """Maximises the bound or the ``exact`` likelihood, and records the result on the scale of the user's weights."""
    convergence, rival_value = _maximise_with_restarts(optimiser, refiner, settings, exact)

    objective = optimiser.objective
    weight_unit = objective.weight_unit
    covariance = optimiser.theta_covariance(convergence.curvature)
    survival_to_entry = objective.survival_to_entry(optimiser.theta) if objective.n_entry_axes else 1.0
    maximum = Maximum(
        theta=optimiser.theta,
        value=optimiser.value * weight_unit,
        covariance=None if settings.hessian is None else covariance / weight_unit,
        failure=_failure_with_cause(convergence, optimiser, survival_to_entry),
        n_steps=optimiser.n_steps,
        gain=optimiser.gain,
        time_level=objective.time_level,
        accuracy=refiner.accuracy,
        has_integral=objective.n_axes > 0,
        smoothing=objective.smoothing,
        penalty=weight_unit * objective.penalty(optimiser.theta),
        degrees_removed=degrees_removed(objective, covariance),
        rival_gap=None if rival_value == -np.inf else (optimiser.value - rival_value) * weight_unit,
        survival_to_entry=survival_to_entry,
        bound_check=None,
    )
    return maximum, convergence


def _return_to_bound(optimiser: Optimiser, bound: Maximum, obstacle: str) -> Maximum:
    """Restores the state of the bound's fit, and returns that fit with the reason why the exact one was given up."""
    objective = optimiser.objective
    objective.use_time_level(bound.time_level)
    objective.use_smoothing(bound.smoothing)
    objective.use_rules(main=QuadratureSpec(), entry=bound.accuracy.entry)
    objective.forget_sites()
    optimiser.restart(bound.theta)
    assert bound.bound_check is not None
    return replace(bound, bound_check=bound.bound_check._replace(obstacle=obstacle))


def _go_on_to_exact(optimiser: Optimiser, refiner: QuadratureRefiner, settings: FitSettings, bound: Maximum) -> Maximum:
    """Returns the exact fit that starts from the bound's; or the bound's, with the reason, if that is out of reach."""
    if not refiner.leave_bound():
        obstacle = "it would take long, with so many subjects, parameters or dimensions to integrate over"
        return _return_to_bound(optimiser, bound, obstacle)

    exact, convergence = _find_maximum(optimiser, refiner, settings, exact=True)
    is_no_worse = bound.failure is not None and convergence.is_stationary
    if exact.failure is None or is_no_worse:
        return replace(exact, bound_check=bound.bound_check)
    return _return_to_bound(optimiser, bound, f"it did not converge: {exact.failure}")


def _fit_requested_likelihood(optimiser: Optimiser, settings: FitSettings, weights_are_counts: bool) -> Maximum:
    """Maximises the likelihood that the settings ask for. A bound is checked, and by default left if it is loose."""
    objective = optimiser.objective
    refiner = QuadratureRefiner(optimiser, QuadratureAccuracy(entry=objective.entry_rule))
    maximum, convergence = _find_maximum(optimiser, refiner, settings, exact=settings.likelihood == "exact")
    if not (maximum.is_bound and convergence.is_stationary):
        return maximum

    # Weights with a mean below one can only be relative.
    n_copies = max(objective.weight_unit, 1.0) if weights_are_counts else 1.0
    is_automatic = settings.likelihood == "auto"
    check = check_bound(optimiser, convergence.curvature.inverse(), n_copies, needs_value=is_automatic)
    maximum = replace(maximum, bound_check=check)
    if check.is_sound or not is_automatic:
        return maximum
    return _go_on_to_exact(optimiser, refiner, settings, maximum)


@contextmanager
def _checkpointing(checkpoint: Checkpoint | None, optimiser: Optimiser) -> Iterator[None]:
    """Writes the checkpoint as the fit goes on, and when it ends for whatever reason."""
    if checkpoint is None:
        yield
        return

    def write(value: float, gain: float) -> None:
        checkpoint.write(optimiser.latest_theta(), optimiser.objective.time_level)

    optimiser.prepend_callback(write)
    checkpoint.write(optimiser.theta, optimiser.objective.time_level)
    try:
        yield
    finally:
        checkpoint.write(optimiser.latest_theta(), optimiser.objective.time_level, force=True)


def _first_time_level(checkpoint: Checkpoint | None) -> int:
    """Returns the level of the first nodes in time. A resumed fit starts one below its last, and so checks it again."""
    if checkpoint is None:
        return 0
    return int(np.clip(checkpoint.time_level - 1, 0, MAX_TIME_LEVEL - 1))


def _optimiser_class(solver: str) -> type[Optimiser]:
    """Returns the class that implements a ``solver=``."""
    if solver != "psqn":
        return Optimiser
    from .psqn_optimiser import PsqnOptimiser  # imported late, as few fits need its kernels

    return PsqnOptimiser


def maximise(
    objective: Objective,
    constraints: Constraints,
    start: np.ndarray,
    settings: FitSettings,
    on_step: StepCallback,
    checkpoint: Checkpoint | None = None,
    weights_are_counts: bool = True,
) -> Maximum:
    """Fits a model from theta = ``start``. The objective is left with the quadratures and smoothing of the result.

    Weights that count subjects narrow the standard errors by which the bound is judged; sampling weights do not.
    """
    objective.use_time_level(_first_time_level(checkpoint))
    objective.use_smoothing(first_smoothing(objective))
    optimiser_class = _optimiser_class(settings.solver)
    optimiser = optimiser_class(objective, constraints, start, settings.max_steps, on_step, starts_far=True)
    if not np.isfinite(optimiser.value):
        raise DataError(
            "The likelihood is zero or undefined at the starting values. Check start=, fixed= and any offset."
        )
    with _checkpointing(checkpoint, optimiser):
        return _fit_requested_likelihood(optimiser, settings, weights_are_counts)
