"""Chooses the quadratures, by how much finer ones change the value and would move the estimates."""

from dataclasses import dataclass

import numpy as np

from ..design.joint import available_memory
from ..design.nodes import MAX_LEVEL
from ..kernels.records import Rule
from ..optim.quasi_newton import predicted_gain
from .climber import Climber
from .entry import EntryTerm
from .integral import Integral
from .objective import Objective
from .rules import Choice, choose_rule

ROUGH = 1e-3  # the predicted gain at which the estimates are near enough to judge a quadrature
_ROUGH_STEPS = 150


@dataclass
class Accuracy:
    time_error: float = 0.0  # the change from the next coarser nodes, so it overstates
    time_is_accurate: bool = True
    entry: Choice | None = None
    main: Choice | None = None

    @property
    def error(self) -> float:
        return self.time_error + sum(choice.error for choice in (self.entry, self.main) if choice is not None)

    @property
    def noise(self) -> float:
        """An adaptive rule's gradient is that of its value only to within the rule's error."""
        return sum(1e-4 + 0.5 * choice.error for choice in (self.entry, self.main) if choice is not None)

    @property
    def is_accurate(self) -> bool:
        return self.time_is_accurate and all(
            choice.accurate for choice in (self.entry, self.main) if choice is not None
        )


def _excess(climber: Climber, change: np.ndarray, in_value: float, in_standard_errors: float) -> float:
    """A change in the value and gradient, as a multiple of what is tolerated."""
    if not np.isfinite(change).all() or climber.inverse is None:
        return np.inf
    shift = np.sqrt(2 * abs(predicted_gain(climber.inverse, climber.chart.gradient(climber.location, change[1:]))))
    size = max(1.0, climber.objective.weights.sum() / 10_000)
    return float(max(abs(change[0]) / (in_value * size), shift / in_standard_errors))


def refine_time(climber: Climber, accuracy: Accuracy) -> None:
    """Climbs on ever finer nodes, and stops on the first that differ little from the ones before."""
    objective, start, start_value = climber.objective, climber.theta, climber.value
    while objective.design.events:
        climber.climb(ROUGH, _ROUGH_STEPS)
        coarse = np.append(climber.value, climber.gradient)
        objective.set_level(objective.level + 1)
        climber.refresh()
        change = np.append(climber.value, climber.gradient) - coarse
        accuracy.time_error, accuracy.time_is_accurate = (
            abs(float(change[0])),
            _excess(climber, change, 0.01, 0.02) <= 1,
        )
        if not climber.value >= start_value - 1 and not accuracy.time_is_accurate:  # it had climbed on quadrature error
            objective.forget_sites()
            climber.restart(start)
            start_value = climber.value
        if accuracy.time_is_accurate or objective.level == MAX_LEVEL:
            return
        if objective.design.memory_needed(objective.level + 1) > available_memory():
            return


def choose_for(climber: Climber, term: Integral | EntryTerm, start: Choice | None) -> Choice:
    """Gives one integral the rule that it needs at the current estimates."""
    objective = climber.objective
    integral, n_axes = (term.integral, term.n_axes) if isinstance(term, EntryTerm) else (term, objective.n_axes)
    values = objective.values(climber.theta, climber.location.root)

    def evaluate(rule: Rule) -> np.ndarray:
        integral.rule = rule
        sums = term.evaluate(values, objective.tolerance)
        return np.append(sums[0], objective.pull(climber.theta, sums[1:]))

    choice = choose_rule(evaluate, lambda change: _excess(climber, change, 0.002, 0.005), n_axes, start)
    integral.rule = choice.rule
    return choice


def refine_rules(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Replaces bounds by quadrature: in the entry term always, and in the main integral if ``exact``."""
    objective = climber.objective
    if objective.entry is None and not exact:
        return
    for _ in range(4):
        climber.climb(ROUGH, _ROUGH_STEPS)
        if objective.entry is not None:
            accuracy.entry = choose_for(climber, objective.entry, accuracy.entry)
        if exact:
            accuracy.main = choose_for(climber, objective.main, accuracy.main)
        climber.quadrature_noise = accuracy.noise
        climber.refresh()
        if climber.gain < 0.5:  # the rules will still suit the point that is left to reach
            return


def log_likelihood_gap(objective: Objective, theta: np.ndarray) -> float:
    """The exact log-likelihood less the bound."""
    values, main = objective.values(theta), objective.main
    bound = main.evaluate(values, objective.tolerance)[0]
    main.keep_sites()

    def gap(rule: Rule) -> np.ndarray:
        main.rule = rule
        return main.evaluate(values, objective.tolerance)[:1] - bound

    tolerated = 0.001 * max(1.0, objective.weights.sum() / 10_000)
    choice = choose_rule(gap, lambda change: abs(change[0]) / tolerated, objective.n_axes, None)
    return objective.weight_unit * float(gap(choice.rule)[0])
