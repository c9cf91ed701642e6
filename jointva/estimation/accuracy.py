"""Chooses the quadratures, by how much finer ones change the value and would move the estimates."""

from dataclasses import dataclass, field

import numpy as np

from ..design.nodes import MAX_LEVEL
from ..optim.quasi_newton import predicted_gain
from .climber import Climber
from .objective import Objective
from .rules import Choice, choose_rule

ROUGH = 1e-3  # the predicted gain at which the estimates are near enough to judge a quadrature
_NEAR = 0.5  # the gain within which a quadrature will still suit the maximum
_MAX_ROUNDS = 30
_MISLEADING = 50  # times the tolerance; an error of this size is removed even on the way


@dataclass
class Accuracy:
    time_error: float = 0.0  # the change from the next coarser nodes, so it overstates
    time_is_accurate: bool = True
    entry: Choice = field(default_factory=Choice)
    main: Choice = field(default_factory=Choice)

    @property
    def error(self) -> float:
        return self.time_error + self.entry.error + self.main.error

    @property
    def noise(self) -> float:
        """An adaptive rule's gradient is that of its value only to within the rule's error."""
        return sum(1e-4 + 0.5 * choice.error for choice in (self.entry, self.main) if not choice.is_bound)

    @property
    def is_accurate(self) -> bool:
        return self.time_is_accurate and self.entry.accurate and self.main.accurate


def _excess(climber: Climber, change: np.ndarray, in_value: float, in_standard_errors: float) -> float:
    """A change in the value and gradient, as a multiple of what is tolerated."""
    if not np.isfinite(change).all():
        return np.inf
    inverse = climber.renew_curvature().inverse() if climber.inverse is None else climber.inverse
    shift = np.sqrt(2 * abs(predicted_gain(inverse, climber.chart.gradient(climber.location, change[1:]))))
    size = max(1.0, climber.objective.size / 10_000)
    return float(max(abs(change[0]) / (in_value * size), shift / in_standard_errors))


def _refine_time(climber: Climber, accuracy: Accuracy, allowed: float) -> bool:
    """Moves to finer nodes and notes the change. Returns whether that is within ``allowed`` times the tolerance."""
    objective = climber.objective
    if not objective.blueprint.specs.events:
        return True
    coarse = np.append(climber.value, climber.gradient)
    objective.level += 1
    climber.refresh()
    with np.errstate(invalid="ignore"):
        change = np.append(climber.value, climber.gradient) - coarse
    excess = _excess(climber, change, 0.01, 0.02)
    accuracy.time_error, accuracy.time_is_accurate = abs(float(change[0])), excess <= 1
    return excess <= allowed


def _can_refine_time(objective: Objective) -> bool:
    return (
        objective.level < MAX_LEVEL and objective.blueprint.footprint.at(objective.level + 1) <= objective.design.memory
    )


def _choose_rule(climber: Climber, accuracy: Accuracy, term: str) -> None:
    """Gives the main integral or the entry term the rule that it needs at the current estimates."""
    objective = climber.objective
    n_axes, ranked = (
        (objective.n_axes, objective.has_analytic_hessian) if term == "main" else (objective.n_entry_axes, True)
    )
    if not n_axes or not np.isfinite(climber.value):
        return

    def evaluate(choice: Choice) -> np.ndarray:
        climber.on_step(climber.value, climber.gain)
        return objective.sums(climber.theta, climber.location.root, **{"main": None, "entry": None, term: choice})

    setattr(
        accuracy, term, choose_rule(evaluate, lambda change: _excess(climber, change, 0.001, 0.004), n_axes, ranked)
    )
    objective.main_rule, objective.entry_rule, climber.quadrature_noise = accuracy.main, accuracy.entry, accuracy.noise
    climber.refresh()


def _check_time(climber: Climber, accuracy: Accuracy, arrived: bool) -> bool:
    """Whether the nodes in time are now settled. On the way, they are refined only if they mislead."""
    objective = climber.objective
    if objective.level and not _can_refine_time(objective):
        return arrived
    suffices = _refine_time(climber, accuracy, 1 if arrived else _MISLEADING)
    if suffices and not arrived and objective.level > 1:
        objective.level -= 1
        climber.refresh()
    return arrived and suffices


def approach(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Climbs to near the maximum, where the nodes in time differ little from coarser ones and the rules are chosen.

    A long climb is checked on its way too, since it can feed on the error of a coarse quadrature.
    """
    objective, patience, settled = climber.objective, climber.patience, False
    for _ in range(_MAX_ROUNDS):
        anchor, anchor_value, first_step = climber.theta, climber.value, climber.n_steps
        climber.climb(ROUGH, patience)
        _choose_rule(climber, accuracy, "entry")
        if settled and climber.value > anchor_value + 10 * _NEAR and objective.level:  # far enough to check again
            objective.level, settled = objective.level - 1, False
            climber.refresh()
        is_stuck, is_long = climber.n_steps == first_step, climber.n_steps >= first_step + patience
        settled = settled or _check_time(climber, accuracy, is_stuck or (climber.gain < _NEAR and not is_long))
        if exact and (settled or not accuracy.main.is_bound):
            _choose_rule(climber, accuracy, "main")
        if not np.isfinite(climber.value) or (not settled and not is_stuck and climber.value < anchor_value - 1):
            climber.restart(anchor)
            patience = max(patience // 2, 4)
        elif settled and (is_stuck or (climber.gain < _NEAR and not is_long)):
            return
        elif is_long:
            patience += patience // 2
    accuracy.time_is_accurate = accuracy.time_is_accurate and settled
    if exact:
        _choose_rule(climber, accuracy, "main")


def log_likelihood_gap(objective: Objective, theta: np.ndarray, tolerated: float = 0.0005) -> float:
    """The exact log-likelihood less the bound."""
    bound = objective.sums(theta, main=Choice(), entry=None)[0]
    objective.keep_sites()

    def gap(choice: Choice) -> np.ndarray:
        return objective.sums(theta, main=choice, entry=None)[:1] - bound

    tolerated *= max(1.0, objective.size / 10_000)
    choice = choose_rule(
        gap, lambda change: abs(change[0]) / tolerated, objective.n_axes, objective.has_analytic_hessian
    )
    return objective.weight_unit * float(gap(choice)[0])
