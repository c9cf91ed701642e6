"""A whole fit: climb the bound, check it, and go on to the exact likelihood where that is asked for or needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataError
from ..parameters.constraints import Constraints
from ..parameters.diagnosis import ADVICE_ON_ENTRY
from ..quadrature.rules import QuadratureSpec
from ..quadrature.time_nodes import MAX_TIME_LEVEL
from .accuracy import ROUGH, QuadratureAccuracy, climb_nearby, has_drifted, leave_bound, refine_quadrature, reopen_time
from .bound_check import BoundCheck, check_bound
from .checkpoint import Checkpoint
from .convergence import ConvergenceResult, check_convergence
from .modes import rival_maxima
from .objective import Objective
from .optimiser import Optimiser
from .settings import FitSettings
from .smoothing import choose_smoothing, degrees_removed, first_smoothing

_FEW_STEPS = 10  # with a max_iter this small, the search for other maxima is skipped
_MAX_APPROACHES = 8
_STRONG_SELECTION = 0.5  # a probability of surviving to entry
_HARD_ENTRY = 150  # points in the entry term's rule; a cohort with mild selection needs a few dozen


@dataclass(frozen=True)
class Maximum:
    theta: np.ndarray
    value: float  # the log-likelihood or bound, less any penalty
    covariance: np.ndarray | None  # of theta
    failure: str | None  # why this may not be a maximum
    n_steps: int
    gain: float
    time_level: int
    accuracy: QuadratureAccuracy
    has_integral: bool  # without random effects in a hazard, the bound is the likelihood
    smoothing: np.ndarray  # each penalty's weight
    penalty: float
    degrees_removed: tuple[float, ...]  # by each penalty
    rival_gap: float | None  # by how much another maximum is lower, if one was found
    survival_to_entry: float  # as the estimates have it; one unless the conditioning on it matters
    bound_check: BoundCheck | None  # made at the bound's maximum, even if the fit then went on

    @property
    def is_bound(self) -> bool:
        """Whether the value is a lower bound, and not the log-likelihood itself."""
        return self.has_integral and self.accuracy.main.is_bound


def _reach(
    optimiser: Optimiser, accuracy: QuadratureAccuracy, settings: FitSettings, exact: bool, is_near: bool = False
) -> ConvergenceResult:
    """Climbs to a maximum. With ``is_near``, the quadratures have just been chosen where the climber stands."""
    for _ in range(_MAX_APPROACHES):
        if not is_near:
            if not optimiser.objective.n_entry_axes:  # an unchecked climb could feed on the entry term's first rule
                choose_smoothing(optimiser, ROUGH)
            refine_quadrature(optimiser, accuracy, exact)
        chosen_at = optimiser.theta
        choose_smoothing(optimiser, ROUGH)
        if climb_nearby(optimiser, settings.tolerance / 10, chosen_at) or optimiser.is_exhausted:
            outcome = check_convergence(optimiser, settings)  # which moves far only if it leaves a saddle
            if optimiser.is_exhausted or not has_drifted(optimiser, chosen_at):
                return outcome
        is_near = False
        reopen_time(optimiser)
    return check_convergence(optimiser, settings)


def _reach_highest(
    optimiser: Optimiser, accuracy: QuadratureAccuracy, settings: FitSettings, exact: bool
) -> tuple[ConvergenceResult, float]:
    """The second result is the value at the next highest maximum, or minus infinity if none is found."""
    outcome = _reach(optimiser, accuracy, settings, exact, is_near=not accuracy.main.is_bound)
    if outcome.failure is not None or settings.max_steps <= _FEW_STEPS:
        return outcome, -np.inf
    rivals = rival_maxima(optimiser, outcome.curvature)
    if not rivals:
        return outcome, -np.inf
    rival_value, rival_theta = rivals[0]
    first_value, first_theta = optimiser.value, optimiser.theta
    if rival_value <= first_value + optimiser.noise:
        return outcome, rival_value

    optimiser.renew_allowance()
    optimiser.restart(rival_theta)
    outcome = _reach(optimiser, accuracy, settings, exact)
    if optimiser.value > first_value + optimiser.noise:
        return outcome, first_value
    optimiser.renew_allowance()
    optimiser.restart(first_theta)  # the rival was higher only by the error of quadratures chosen elsewhere
    return _reach(optimiser, accuracy, settings, exact), -np.inf


def _with_cause(outcome: ConvergenceResult, optimiser: Optimiser, survival_to_entry: float) -> str | None:
    """The outcome's problem, and the delayed entry as its cause where a climb got lost under strong selection."""
    got_lost = not outcome.is_stationary and optimiser.n_steps < optimiser.max_steps
    if got_lost and (survival_to_entry < _STRONG_SELECTION or optimiser.objective.entry_rule.n_points > _HARD_ENTRY):
        return f"{outcome.failure}. A likely cause is the delayed entry. {ADVICE_ON_ENTRY}"
    return outcome.failure


def _find_maximum(
    optimiser: Optimiser, accuracy: QuadratureAccuracy, settings: FitSettings, exact: bool
) -> tuple[Maximum, ConvergenceResult]:
    outcome, rival_value = _reach_highest(optimiser, accuracy, settings, exact)
    objective = optimiser.objective
    unit = objective.weight_unit
    jacobian = optimiser.parameterisation.jacobian()
    covariance = jacobian @ outcome.curvature.inverse() @ jacobian.T
    survival_to_entry = objective.survival_to_entry(optimiser.theta) if objective.n_entry_axes else 1.0
    maximum = Maximum(
        theta=optimiser.theta,
        value=optimiser.value * unit,
        covariance=None if settings.hessian is None else covariance / unit,
        failure=_with_cause(outcome, optimiser, survival_to_entry),
        n_steps=optimiser.n_steps,
        gain=optimiser.gain,
        time_level=objective.time_level,
        accuracy=replace(accuracy),
        has_integral=objective.n_axes > 0,
        smoothing=objective.smoothing,
        penalty=unit * objective.penalty(optimiser.theta),
        degrees_removed=degrees_removed(objective, covariance),
        rival_gap=None if rival_value == -np.inf else (optimiser.value - rival_value) * unit,
        survival_to_entry=survival_to_entry,
        bound_check=None,
    )
    return maximum, outcome


def _go_on_to_exact(
    optimiser: Optimiser, accuracy: QuadratureAccuracy, settings: FitSettings, bound: Maximum
) -> Maximum:
    """The exact fit; or the bound's, with the reason, if the exact one is out of reach."""
    assert bound.bound_check is not None
    if not leave_bound(optimiser, accuracy):
        obstacle = "it would take long, with so many subjects, parameters or dimensions to integrate over"
    else:
        exact, outcome = _find_maximum(optimiser, accuracy, settings, exact=True)
        if exact.failure is None or (bound.failure is not None and outcome.is_stationary):
            return replace(exact, bound_check=bound.bound_check)
        obstacle = f"it did not converge: {exact.failure}"
    objective = optimiser.objective
    objective.time_level, objective.smoothing = bound.time_level, bound.smoothing
    objective.main_rule, objective.entry_rule = QuadratureSpec(), bound.accuracy.entry
    objective.forget_sites()
    optimiser.restart(bound.theta)
    return replace(bound, bound_check=bound.bound_check._replace(obstacle=obstacle))


def _maximum_asked_for(optimiser: Optimiser, settings: FitSettings, weights_are_counts: bool) -> Maximum:
    objective = optimiser.objective
    accuracy = QuadratureAccuracy(entry=objective.entry_rule)
    optimiser.quadrature_noise = accuracy.noise
    maximum, outcome = _find_maximum(optimiser, accuracy, settings, exact=settings.likelihood == "exact")
    if not (maximum.is_bound and outcome.is_stationary):
        return maximum
    # Weights with a mean below one can only be relative.
    n_copies = max(objective.weight_unit, 1.0) if weights_are_counts else 1.0
    is_automatic = settings.likelihood == "auto"
    check = check_bound(optimiser, outcome.curvature.inverse(), n_copies, needs_value=is_automatic)
    maximum = replace(maximum, bound_check=check)
    if check.is_sound or not is_automatic:
        return maximum
    return _go_on_to_exact(optimiser, accuracy, settings, maximum)


@contextmanager
def _kept_in(checkpoint: Checkpoint | None, optimiser: Optimiser) -> Iterator[None]:
    """Writes the checkpoint as the climb goes on, and when it ends for whatever reason."""
    if checkpoint is None:
        yield
        return
    report = optimiser.on_step

    def on_step(value: float, gain: float) -> None:
        checkpoint.write(optimiser.latest_theta(), optimiser.objective.time_level)
        report(value, gain)

    optimiser.on_step = on_step
    checkpoint.write(optimiser.theta, optimiser.objective.time_level)
    try:
        yield
    finally:
        checkpoint.write(optimiser.latest_theta(), optimiser.objective.time_level, now=True)


def _solver(name: str) -> type[Optimiser]:
    if name != "psqn":
        return Optimiser
    from .psqn_optimiser import PsqnOptimiser  # few fits need its kernels

    return PsqnOptimiser


def maximise(
    objective: Objective,
    constraints: Constraints,
    start: np.ndarray,
    settings: FitSettings,
    on_step: Callable[[float, float], None],
    checkpoint: Checkpoint | None = None,
    weights_are_counts: bool = True,
) -> Maximum:
    """The objective is left with the quadratures and smoothing of the result.

    Weights that count subjects narrow the standard errors by which the bound is judged; sampling weights do not.
    """
    objective.time_level = 0 if checkpoint is None else int(np.clip(checkpoint.time_level - 1, 0, MAX_TIME_LEVEL - 1))
    objective.smoothing = first_smoothing(objective)
    optimiser = _solver(settings.solver)(objective, constraints, start, settings.max_steps, on_step)
    if not np.isfinite(optimiser.value):
        raise DataError(
            "The likelihood is zero or undefined at the starting values. Check start=, fixed= and any offset."
        )
    with _kept_in(checkpoint, optimiser):
        return _maximum_asked_for(optimiser, settings, weights_are_counts)
