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


def _choose_for(climber: Climber, term: str, n_axes: int, ranked: bool) -> Choice:
    """The rule that the main integral or the entry term needs at the current estimates."""

    def evaluate(choice: Choice) -> np.ndarray:
        climber.on_step(climber.value, climber.gain)
        return climber.objective.sums(
            climber.theta, climber.location.root, **{"main": None, "entry": None, term: choice}
        )

    return choose_rule(evaluate, lambda change: _excess(climber, change, 0.001, 0.004), n_axes, ranked)


def _choose_rules(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Replaces bounds by quadrature: in the entry term always, and in the main integral if ``exact``."""
    objective = climber.objective
    if (objective.n_entry_axes or (exact and objective.n_axes)) and np.isfinite(climber.value):
        objective.entry_rule = accuracy.entry = _choose_for(climber, "entry", objective.n_entry_axes, True)
        if exact:
            ranked = objective.has_analytic_hessian
            objective.main_rule = accuracy.main = _choose_for(climber, "main", objective.n_axes, ranked)
        climber.quadrature_noise = accuracy.noise
        climber.refresh()


def approach(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Climbs to near the maximum, where the nodes in time differ little from coarser ones and the rules are chosen.

    A long climb is checked on its way too, since it can feed on the error of a coarse quadrature.
    """
    objective, patience, time_is_settled = climber.objective, climber.patience, False
    for _ in range(_MAX_ROUNDS):
        anchor, anchor_value, first_step, level = climber.theta, climber.value, climber.n_steps, objective.level
        arrived = climber.climb(ROUGH, patience) or climber.n_steps < first_step + patience
        if time_is_settled and climber.value - anchor_value > _NEAR * 10 and objective.level:
            objective.level, time_is_settled = objective.level - 1, False  # checks the same pair again
            climber.refresh()
        if not time_is_settled and (objective.level == 0 or _can_refine_time(objective)):
            suffices = _refine_time(climber, accuracy, 1 if arrived else _MISLEADING)
            time_is_settled = arrived and suffices
            if suffices and not arrived and objective.level > max(level, 1):
                objective.level -= 1
                climber.refresh()
        elif arrived:
            time_is_settled = True
        if time_is_settled or not arrived:
            _choose_rules(climber, accuracy, exact and (time_is_settled or not accuracy.main.is_bound))
        if not climber.value >= anchor_value - 1 and not time_is_settled:
            objective.forget_sites()
            climber.restart(anchor)
        elif time_is_settled and arrived and (climber.gain < _NEAR or climber.n_steps == first_step):
            return
        patience += 0 if arrived else patience // 2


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
