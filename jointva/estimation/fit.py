"""A whole fit: climb the bound, check it, and go on to the exact likelihood where that is asked for or needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..design.nodes import MAX_LEVEL
from ..errors import DataError
from .accuracy import ROUGH, Accuracy, approach, climb_nearby, has_drifted, leave_bound, reopen_time
from .bound_check import BoundCheck, check_bound
from .checkpoint import Checkpoint
from .climber import Climber
from .constraints import Constraints
from .convergence import Outcome, settle
from .diagnosis import ADVICE_ON_ENTRY
from .modes import rival_maxima
from .objective import Objective
from .rules import Choice
from .settings import Settings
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
    problem: str | None  # why this may not be a maximum
    n_steps: int
    gain: float
    level: int
    accuracy: Accuracy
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


def _reach(climber: Climber, accuracy: Accuracy, settings: Settings, exact: bool, is_near: bool = False) -> Outcome:
    """Climbs to a maximum. With ``is_near``, the quadratures have just been chosen where the climber stands."""
    for _ in range(_MAX_APPROACHES):
        if not is_near:
            if not climber.objective.n_entry_axes:  # an unchecked climb could feed on the entry term's first rule
                choose_smoothing(climber, ROUGH)
            approach(climber, accuracy, exact)
        chosen_at = climber.theta
        choose_smoothing(climber, ROUGH)
        if climb_nearby(climber, settings.tolerance / 10, chosen_at) or climber.is_exhausted:
            outcome = settle(climber, settings)  # which moves far only if it leaves a saddle
            if climber.is_exhausted or not has_drifted(climber, chosen_at):
                return outcome
        is_near = False
        reopen_time(climber)
    return settle(climber, settings)


def _reach_highest(climber: Climber, accuracy: Accuracy, settings: Settings, exact: bool) -> tuple[Outcome, float]:
    """The second result is the value at the next highest maximum, or minus infinity if none is found."""
    outcome = _reach(climber, accuracy, settings, exact, is_near=not accuracy.main.is_bound)
    if outcome.problem is not None or settings.max_steps <= _FEW_STEPS:
        return outcome, -np.inf
    rivals = rival_maxima(climber, outcome.curvature)
    if not rivals:
        return outcome, -np.inf
    rival_value, rival_theta = rivals[0]
    first_value, first_theta = climber.value, climber.theta
    if rival_value <= first_value + climber.noise:
        return outcome, rival_value

    climber.renew_allowance()
    climber.restart(rival_theta)
    outcome = _reach(climber, accuracy, settings, exact)
    if climber.value > first_value + climber.noise:
        return outcome, first_value
    climber.renew_allowance()
    climber.restart(first_theta)  # the rival was higher only by the error of quadratures chosen elsewhere
    return _reach(climber, accuracy, settings, exact), -np.inf


def _with_cause(outcome: Outcome, climber: Climber, survival_to_entry: float) -> str | None:
    """The outcome's problem, and the delayed entry as its cause where a climb got lost under strong selection."""
    got_lost = not outcome.is_stationary and climber.n_steps < climber.max_steps
    if got_lost and (survival_to_entry < _STRONG_SELECTION or climber.objective.entry_rule.n_points > _HARD_ENTRY):
        return f"{outcome.problem}. A likely cause is the delayed entry. {ADVICE_ON_ENTRY}"
    return outcome.problem


def _find_maximum(climber: Climber, accuracy: Accuracy, settings: Settings, exact: bool) -> tuple[Maximum, Outcome]:
    outcome, rival_value = _reach_highest(climber, accuracy, settings, exact)
    objective = climber.objective
    unit = objective.weight_unit
    jacobian = climber.chart.jacobian()
    covariance = jacobian @ outcome.curvature.inverse() @ jacobian.T
    survival_to_entry = objective.survival_to_entry(climber.theta) if objective.n_entry_axes else 1.0
    maximum = Maximum(
        theta=climber.theta,
        value=climber.value * unit,
        covariance=None if settings.hessian is None else covariance / unit,
        problem=_with_cause(outcome, climber, survival_to_entry),
        n_steps=climber.n_steps,
        gain=climber.gain,
        level=objective.level,
        accuracy=replace(accuracy),
        has_integral=objective.n_axes > 0,
        smoothing=objective.smoothing,
        penalty=unit * objective.penalty(climber.theta),
        degrees_removed=degrees_removed(objective, covariance),
        rival_gap=None if rival_value == -np.inf else (climber.value - rival_value) * unit,
        survival_to_entry=survival_to_entry,
        bound_check=None,
    )
    return maximum, outcome


def _go_on_to_exact(climber: Climber, accuracy: Accuracy, settings: Settings, bound: Maximum) -> Maximum:
    """The exact fit; or the bound's, with the reason, if the exact one is out of reach."""
    assert bound.bound_check is not None
    if not leave_bound(climber, accuracy):
        obstacle = "it would take long, with so many subjects, parameters or dimensions to integrate over"
    else:
        exact, outcome = _find_maximum(climber, accuracy, settings, exact=True)
        if exact.problem is None or (bound.problem is not None and outcome.is_stationary):
            return replace(exact, bound_check=bound.bound_check)
        obstacle = f"it did not converge: {exact.problem}"
    objective = climber.objective
    objective.level, objective.smoothing = bound.level, bound.smoothing
    objective.main_rule, objective.entry_rule = Choice(), bound.accuracy.entry
    objective.forget_sites()
    climber.restart(bound.theta)
    return replace(bound, bound_check=bound.bound_check._replace(obstacle=obstacle))


def _maximum_asked_for(climber: Climber, settings: Settings, weights_are_counts: bool) -> Maximum:
    objective = climber.objective
    accuracy = Accuracy(entry=objective.entry_rule)
    climber.quadrature_noise = accuracy.noise
    maximum, outcome = _find_maximum(climber, accuracy, settings, exact=settings.likelihood == "exact")
    if not (maximum.is_bound and outcome.is_stationary):
        return maximum
    # Weights with a mean below one can only be relative.
    n_copies = max(objective.weight_unit, 1.0) if weights_are_counts else 1.0
    is_automatic = settings.likelihood == "auto"
    check = check_bound(climber, outcome.curvature.inverse(), n_copies, needs_value=is_automatic)
    maximum = replace(maximum, bound_check=check)
    if check.is_sound or not is_automatic:
        return maximum
    return _go_on_to_exact(climber, accuracy, settings, maximum)


@contextmanager
def _kept_in(checkpoint: Checkpoint | None, climber: Climber) -> Iterator[None]:
    """Writes the checkpoint as the climb goes on, and when it ends for whatever reason."""
    if checkpoint is None:
        yield
        return
    report = climber.on_step

    def on_step(value: float, gain: float) -> None:
        checkpoint.write(climber.latest_theta(), climber.objective.level)
        report(value, gain)

    climber.on_step = on_step
    checkpoint.write(climber.theta, climber.objective.level)
    try:
        yield
    finally:
        checkpoint.write(climber.latest_theta(), climber.objective.level, now=True)


def _solver(name: str) -> type[Climber]:
    if name != "psqn":
        return Climber
    from .psqn_climber import PsqnClimber  # few fits need its kernels

    return PsqnClimber


def maximise(
    objective: Objective,
    constraints: Constraints,
    start: np.ndarray,
    settings: Settings,
    on_step: Callable[[float, float], None],
    checkpoint: Checkpoint | None = None,
    weights_are_counts: bool = True,
) -> Maximum:
    """The objective is left with the quadratures and smoothing of the result.

    Weights that count subjects narrow the standard errors by which the bound is judged; sampling weights do not.
    """
    objective.level = 0 if checkpoint is None else int(np.clip(checkpoint.level - 1, 0, MAX_LEVEL - 1))
    objective.smoothing = first_smoothing(objective)
    climber = _solver(settings.solver)(objective, constraints, start, settings.max_steps, on_step)
    if not np.isfinite(climber.value):
        raise DataError(
            "The likelihood is zero or undefined at the starting values. Check start=, fixed= and any offset."
        )
    with _kept_in(checkpoint, climber):
        return _maximum_asked_for(climber, settings, weights_are_counts)
