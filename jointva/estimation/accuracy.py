"""The record of how accurate a fit's quadratures are, and the measurement of the bound's own error."""

from dataclasses import dataclass, field

import numpy as np

from ..quadrature.grid_search import choose_rule
from ..quadrature.rules import QuadratureSpec
from .objective import Objective


@dataclass(frozen=True)
class QuadratureAccuracy:
    """The rules that were chosen for the integrals over the random effects, and the error of the nodes in time."""

    time_error: float = 0.0  # the change in the value from the next coarser nodes, which overstates the error
    time_is_accurate: bool = True
    entry: QuadratureSpec = field(default_factory=QuadratureSpec)  # the rule of the delayed-entry term
    main: QuadratureSpec = field(default_factory=QuadratureSpec)  # the rule of the main integral, or the bound

    @property
    def error(self) -> float:
        """The estimated error in the objective's value, from all three quadratures."""
        return self.time_error + self.entry.error + self.main.error

    @property
    def noise(self) -> float:
        """The change in the value that an optimiser cannot rely on.

        An adaptive rule's gradient is that of its value only to within the rule's error.
        """
        return sum(1e-4 + 0.5 * rule.error for rule in (self.entry, self.main) if not rule.is_bound)

    @property
    def is_accurate(self) -> bool:
        return self.time_is_accurate and self.entry.accurate and self.main.accurate


def tolerance_unit(objective: Objective) -> float:
    """Returns the factor on tolerances for the value, which in large data are per 10,000 subjects."""
    return max(1.0, objective.n_subjects / 10_000)


def sums_around_sites(
    objective: Objective, theta: np.ndarray, root: np.ndarray | None, rule: QuadratureSpec
) -> np.ndarray:
    """Returns the main integral's value and gradient under a rule. The kept sites must be those solved for at theta."""
    return objective.sums(theta, root, main=rule, entry=None, tolerance=np.inf)


def log_likelihood_gap(objective: Objective, theta: np.ndarray, tolerated: float = 0.0005) -> float:
    """Returns the exact log-likelihood less the bound at theta, from a rule whose error is about ``tolerated``."""
    bound = objective.sums(theta, main=QuadratureSpec(), entry=None)[0]
    objective.keep_sites()
    tolerance = tolerated * tolerance_unit(objective)

    def gap_under(rule: QuadratureSpec) -> np.ndarray:
        return sums_around_sites(objective, theta, None, rule)[:1] - bound

    def excess(change: np.ndarray) -> float:
        return abs(change[0]) / tolerance

    is_non_linear = objective.design_info.specs.has_non_linear_links
    rule = choose_rule(gap_under, excess, objective.n_axes, not objective.has_densities, has_far_modes=is_non_linear)
    return objective.weight_unit * float(gap_under(rule)[0])
